"""Generalised linear models."""

from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

from exmeasure._messages import strict_keywords
from exmeasure._models.model import ExtrapolationModel, index_model
from exmeasure.formula._design.build import Request
from exmeasure.losses._base import Loss
from exmeasure.losses._closed import Exponential, Gamma, Poisson, SquaredError, Tweedie
from exmeasure.losses._integrated import CLogLog, Logit, NegativeBinomial, Probit

_SUPPORTED = (
    "Use Gaussian with the Identity or Log link, Binomial with Logit, Probit or CLogLog, or "
    "Poisson, Gamma, InverseGaussian, NegativeBinomial or Tweedie with link=links.Log(); or write "
    "the loss with exmeasure.losses.Custom."
)


def _link_name(link: Any) -> str:
    # Links subclass one another (LogLog is a Logit), so isinstance would mislead.
    if type(link) is links.Power and link.power == 1:
        return "identity"
    return type(link).__name__.lower() if type(link).__module__ == links.__name__ else "custom"


def _power_loss(power: float) -> Loss:
    named = {0: Exponential, 1: Poisson, 2: Gamma}
    return named[int(power)]() if power in named else Tweedie(power)


def loss_for(family: Any) -> Loss:
    """The loss whose minimum is the family's maximum likelihood or quasi-likelihood fit."""
    if family is None:
        return SquaredError()
    if not isinstance(family, families.Family):
        raise ValueError(
            "`family` must be a statsmodels family object, such as sm.families.Poisson() with "
            f"its parentheses, not {family!r}."
        )
    link = _link_name(family.link)
    binomial = {"logit": Logit, "probit": Probit, "cloglog": CLogLog}
    powers = {
        families.Gaussian: 0,
        families.Poisson: 1,
        families.Gamma: 2,
        families.InverseGaussian: 3,
        families.Tweedie: getattr(family, "var_power", None),
    }
    kind = type(family)
    if kind is families.Gaussian and link == "identity":
        return SquaredError()
    if kind is families.Binomial and link in binomial:
        return binomial[link]()
    if kind is families.NegativeBinomial and link == "log":
        return NegativeBinomial(family.alpha)
    if kind in powers and link == "log":
        return _power_loss(powers[kind])  # type: ignore[arg-type]
    pair = f"The {kind.__name__} `family` with the {type(family.link).__name__} link"
    if isinstance(family.link, (links.Power, links.Log, links.LogC, links.NegativeBinomial)):
        raise ValueError(
            f"{pair} cannot be corrected: normal noise can move the index anywhere, and so out of "
            f"the domain where this link gives a valid mean. {_SUPPORTED}"
        )
    raise ValueError(f"{pair} is not supported. {_SUPPORTED}")


@strict_keywords
def ex_glm(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    family: Any = None,
    error_cov: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """A generalised linear model, corrected for measurement error.

    The other arguments are those of `ex_ols`.

    Parameters
    ----------
    family : statsmodels family, optional
        Gaussian (the default) with the identity or log link; Binomial with the logit, probit or
        cloglog link; Poisson, Gamma, InverseGaussian, NegativeBinomial or Tweedie with the log
        link. A binomial response may be ``successes + failures``.
    offset, exposure : str or array_like, optional
        Added to the index; the exposure, which needs a log link, as its logarithm.
    """
    loss = loss_for(family)
    title = None if family is None else f"{type(family).__name__} ({type(family.link).__name__})"
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights)
    return index_model(loss, request, offset, exposure, title)


@strict_keywords
def ex_poisson(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Poisson regression for counts or rates, corrected for measurement error.

    The arguments are those of `ex_glm`, without `family`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights)
    return index_model(Poisson(), request, offset, exposure)


@strict_keywords
def ex_logit(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Logistic regression, corrected for measurement error.

    The response is 0 or 1, a proportion, a boolean, or two categories of which the second is the
    event.

    The arguments are those of `ex_glm`, without `family`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights)
    return index_model(Logit(), request, offset, exposure)


@strict_keywords
def ex_probit(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Probit regression, corrected for measurement error. The response is as in `ex_logit`.

    The arguments are those of `ex_glm`, without `family`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights)
    return index_model(Probit(), request, offset, exposure)
