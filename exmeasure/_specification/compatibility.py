"""Which models take which errors, routes and data. Every such refusal is written here."""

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

    def __init__(self, label: str, instead: str) -> None:
        self.label, self.instead = label, instead


def check_features(title: str, taken: Collection[Feature], used: Mapping[Feature, str]) -> None:
    """Refuse what the model called `title` does not take. `used` says where each is used."""
    for feature, where in used.items():
        if feature not in taken:
            raise ValueError(
                f"The {title} model cannot take {feature.label}{where and f' ({where})'}. "
                + feature.instead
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
