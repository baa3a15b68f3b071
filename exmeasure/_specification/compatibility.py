"""Which models take which errors, routes and data, and the advice for those that do not."""

from collections.abc import Collection, Iterable, Mapping
from enum import Enum


class Feature(Enum):
    """Something that only some families take: its name in a sentence, and what to do instead."""

    DASK = (
        "a Dask DataFrame",
        "It needs all rows together. Pass a pandas one, such as data.compute() or a sample of it.",
    )
    NONLINEAR_TERMS = (
        "terms that are not linear in the noisy variables",
        "It corrects only terms that are linear. State the error on the scale that enters the "
        "model, as in me(np.log(z), sigma=...), or use ex_ols or ex_glm.",
    )
    LIKELIHOOD = (
        "method='likelihood'",
        "That route is for linear, binary, quantile, expectile, exponential-mean and nonlinear "
        "models. Leave `method` out.",
    )
    RESPONSE_ERROR = (
        "error in the response",
        "Error there that is independent of the covariates' needs no correction in a model for "
        "the mean: leave me() out. Error that is shared or correlated is corrected by ex_ols.",
    )
    LIMITS = ("upper or lower limits on the response", "Use ex_ols, without `absorb`.")
    PROPORTIONAL = (
        "`cv`",
        "On the log scale such an error is additive: write me(np.log(z), sigma=0.1) for cv=0.1.",
    )
    BERKSON = (
        "Berkson error",
        "If it is small, the uncorrected fit is close to right: leave me() out there.",
    )
    LAPLACE = (
        "Laplace error",
        "Its correction needs a smooth loss. Take the error as normal, and report sensitivity().",
    )
    REFERENCE = (
        "`reference`",
        "Estimate the error from the validated rows first, and state it: `sigma` in me(), or the "
        "rates in mc().",
    )
    MISCLASSIFIED = (
        "a misclassified covariate",
        "mc() is for models of one linear index, nonlinear means and Cox models, without `absorb`.",
    )
    MISCLASSIFIED_RESPONSE = (
        "a misclassified response",
        "That is for a binary response, in ex_logit, ex_probit or a binomial ex_glm.",
    )
    HC2 = ("cov_type='HC2'", "That is for linear terms in ex_ols. Use 'HC3'.")
    NONROBUST = (
        "cov_type='nonrobust'",
        "That is for ex_york with errors of known size. Leave `cov_type` out.",
    )

    def __init__(self, label: str, instead: str) -> None:
        self.label, self.instead = label, instead


#: What any sum over rows of a loss of one index can take.
INDEX_FEATURES = frozenset({Feature.DASK, Feature.NONLINEAR_TERMS, Feature.MISCLASSIFIED})

#: Features that a model may take one at a time, but not together. The first one's advice is given.
CONFLICTS = [
    (Feature.PROPORTIONAL, Feature.NONLINEAR_TERMS),
    (Feature.PROPORTIONAL, Feature.LIKELIHOOD),
    (Feature.LAPLACE, Feature.LIKELIHOOD),
    (Feature.LAPLACE, Feature.BERKSON),
    (Feature.DASK, Feature.LIKELIHOOD),
    (Feature.HC2, Feature.NONLINEAR_TERMS),
    (Feature.HC2, Feature.LIKELIHOOD),
    (Feature.HC2, Feature.MISCLASSIFIED),
    (Feature.NONROBUST, Feature.REFERENCE),
    (Feature.REFERENCE, Feature.DASK),
    (Feature.PROPORTIONAL, Feature.LAPLACE),
]


def check_features(
    title: str,
    taken: Collection[Feature],
    used: Mapping[Feature, str],
    advice: Mapping[Feature, str],
) -> None:
    """Refuse what the model called `title` does not take.

    `used` says where each feature is used. `advice` replaces the usual, where the model knows
    better.
    """
    for feature, where in used.items():
        if feature not in taken:
            raise ValueError(
                f"The {title} model cannot take {feature.label}{where and f' ({where})'}. "
                + advice.get(feature, feature.instead)
            )
    for first, second in CONFLICTS:
        if first in used and second in used:
            why = used[second] and f" ({used[second]})"
            raise ValueError(
                f"No model takes {first.label} together with {second.label}{why}. {first.instead}"
            )


# The keywords of ``fit`` that belong to some families only, and the models that take each.
_SETTINGS = {
    "q": "quantile and expectile regression",
    "reml": "ex_mixedlm",
    "small_sample": "linear and Cox models, and those with `absorb`",
}


def check_settings(title: str, taken: Collection[str], given: Iterable[str]) -> None:
    for name in given:
        if name not in taken:
            raise ValueError(f"`{name}` is for {_SETTINGS[name]}, not for {title}.")
