"""The loss that goes with a statsmodels family and link."""

from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod.families import links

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
