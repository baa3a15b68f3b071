"""Synthetic data for every model, each with a known coefficient."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.genmod import families

import exmeasure.formula.api as smf

Rng = np.random.Generator
Log = families.links.Log
#: Distributions for a true covariate, each with mean 0 and variance 1.
SHAPES: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "bounded": lambda rng, n: rng.uniform(-np.sqrt(3), np.sqrt(3), n),
    "two-valued": lambda rng, n: rng.choice([-1.0, 1.0], n),
    "heavy-tailed": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
}


@dataclass(frozen=True)
class Problem:
    """`respond(rng, eta)` draws the response, or a dict of columns that includes it as "y"."""

    function: str
    respond: Callable[[Rng, np.ndarray], Any]
    options: dict[str, Any] = field(default_factory=dict)
    fit: dict[str, Any] = field(default_factory=dict)
    term: str = "z"
    truth: float = 1.0

    def data(self, rng: Rng, eta: np.ndarray, **columns: Any) -> pd.DataFrame:
        drawn = self.respond(rng, eta)
        return pd.DataFrame((drawn if isinstance(drawn, dict) else {"y": drawn}) | columns)

    def simple(self, rng: Rng, n: int, variance: float, slope: float = 1.0) -> Any:
        """The model of a standard normal covariate seen with this error variance."""
        x = rng.normal(size=n)
        data = self.data(rng, slope * x, z=x + np.sqrt(variance) * rng.normal(size=n))
        return self.model(f"y ~ me(z, var={variance})", data)

    def model(self, formula: str, data: Any, **options: Any) -> Any:
        return getattr(smf, self.function)(formula, data, **self.options, **options)


def _normal(rng: Rng, eta: np.ndarray) -> np.ndarray:
    return eta + rng.normal(size=eta.size)


def _lognormal(rng: Rng, eta: np.ndarray) -> np.ndarray:
    return np.exp(eta + 0.5 * rng.normal(size=eta.size))


def _binary(chance: Callable[[np.ndarray], np.ndarray]) -> Callable[[Rng, np.ndarray], Any]:
    return lambda rng, eta: 1.0 * (rng.random(eta.size) < chance(eta))


def _tweedie(rng: Rng, eta: np.ndarray) -> np.ndarray:
    """Poisson sums of exponentials, whose variance is the mean to the power 1.5."""
    return rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)


def _survival(rng: Rng, eta: np.ndarray) -> dict[str, Any]:
    event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, eta.size)
    return {"y": np.minimum(event, censoring), "event": 1 * (event < censoring)}


def _partially_linear(rng: Rng, eta: np.ndarray) -> dict[str, Any]:
    t = special.ndtr(0.3 * eta + rng.normal(size=eta.size))
    return {"y": _normal(rng, eta + np.sin(2 * np.pi * t)), "t": t}


def _single_index(rng: Rng, eta: np.ndarray) -> dict[str, Any]:
    w1, w2 = rng.uniform(-1.5, 1.5, (2, eta.size))
    u = 0.6 * w1 + 0.8 * w2
    return {
        "y": np.sin(1.5 * u) + eta * (1 + u * u / 2) + 0.5 * rng.normal(size=u.size),
        "w1": w1,
        "w2": w2,
    }


PROBLEMS = {
    "linear": Problem("ex_ols", _normal),
    "Poisson": Problem("ex_poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
    "logit": Problem("ex_logit", _binary(special.expit)),
    "probit": Problem("ex_probit", _binary(special.ndtr)),
    "cloglog": Problem(
        "ex_glm",
        _binary(lambda eta: -np.expm1(-np.exp(eta))),
        {"family": families.Binomial(families.links.CLogLog())},
    ),
    "gamma": Problem(
        "ex_glm", lambda rng, eta: rng.gamma(2, np.exp(eta) / 2), {"family": families.Gamma(Log())}
    ),
    "negative binomial": Problem(
        "ex_glm",
        lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        {"family": families.NegativeBinomial(alpha=0.5)},
    ),
    "Tweedie": Problem("ex_glm", _tweedie, {"family": families.Tweedie(Log(), 1.5)}),
    "median": Problem("ex_quantreg", _normal),
    "0.9 quantile": Problem("ex_quantreg", _normal, fit={"q": 0.9}),
    "0.8 expectile": Problem("ex_expectile", _normal, fit={"q": 0.8}),
    "LARE": Problem("ex_lare", _lognormal),
    "LPRE": Problem("ex_lpre", _lognormal),
    "Walsh": Problem("ex_walsh", lambda rng, eta: eta + rng.standard_t(3, eta.size)),
    "exponential mean": Problem("ex_exp", lambda rng, eta: _normal(rng, np.exp(eta))),
    "sine mean": Problem("ex_sine", lambda rng, eta: np.sin(eta) + 0.5 * rng.normal(size=eta.size)),
    "Cox": Problem("ex_phreg", _survival, {"status": "event"}),
    "partially linear": Problem("ex_plm", _partially_linear, {"smooth": "t"}),
    "single index": Problem("ex_vcsim", _single_index, {"index": "w1 + w2"}, term="w1", truth=0.6),
}
