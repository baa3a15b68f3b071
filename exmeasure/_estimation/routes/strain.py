"""Signs in the data that an extrapolant leaves bias, which its own check seldom shows.

The thresholds were set on the designs of benchmarks/stress.py.
"""

import numpy as np

from exmeasure._estimation.curves.path import standard_errors
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.mixture.build import MOST_AXES
from exmeasure._estimation.mixture.rows import MixtureBlock, full_error, mixture_rows
from exmeasure._estimation.solving.noise_fraction import NoiseFraction
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Block, Objective, Point
from exmeasure._objectives.index import IndexObjective
from exmeasure._objectives.integrated.quadrature import QuadratureObjective
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._types import Array
from exmeasure.losses._integrated import Binomial
from exmeasure.losses._kinked import Expectile, KinkedLoss

# What a curve leaves is a fraction of the correction, so a correction must be this many standard
# errors before that can matter.
_NOTABLE_CORRECTION = 1.5
# A departure counts if it is this many standard errors from none, and is also large: this skewness
# or excess kurtosis in a true covariate, or a spread that changes by this share of itself over a
# standard deviation of the observed one.
_CLEAR, _SKEW, _KURTOSIS, _SPREAD_CHANGE = 3.3, 0.6, 0.9, 0.1
# The error's share of the residual variance from which a quantile's path, and a nonlinear mean's,
# can bend more than the curve.
_QUANTILE_SHARE, _NONLINEAR_SHARE = 0.1, 0.3
# The variance that the error gives a binary model's index, on the probit scale, at which an effect
# is very strong: for a normal covariate, and for any other.
_STRONG, _STRONG_IF_NOT_NORMAL = 1.0, 0.45


def strains(objective: Objective, fit: Fit, fraction: NoiseFraction) -> list[str]:
    """The warnings for an extrapolated fit."""
    correction = np.abs(fit.estimate.coefs - fit.naive)
    if fit.weak or not (correction > _NOTABLE_CORRECTION * standard_errors(fit.estimate.cov)).any():
        return []
    if isinstance(objective, VersionedObjective) and objective.normal:
        objective = objective.inner
    if isinstance(objective, QuadratureObjective) and objective.traits.fragile:
        return _nonlinear_mean(objective, fit)
    if not isinstance(objective, IndexObjective):
        return []
    theta = objective.coordinates.theta(fit.estimate.coefs)
    from_error = float(theta @ fraction.error @ theta)
    if isinstance(objective.loss, Binomial):
        return _binary(objective, from_error)
    if isinstance(objective.loss, (KinkedLoss, Expectile)):
        return _kinked(objective, from_error)
    return []


def _left(reason: str, instead: str = "Use method='likelihood', or compare with it.") -> list[str]:
    return [f"{reason}. Extrapolation then leaves bias, and the intervals may miss. {instead}"]


def _left_if_few(objective: Objective, reason: str) -> list[str]:
    """The same, for a model whose likelihood takes only a few noisy variables."""
    if objective.noise.count <= MOST_AXES:
        return _left(reason)
    return _left(reason, "Report the result as approximate, with sensitivity().")


def _nonlinear_mean(objective: Objective, fit: Fit) -> list[str]:
    theta = objective.coordinates.theta(fit.naive)
    plain, noisier = objective.evaluate([Point(theta, 0.0), Point(theta, 1.0)])
    if not noisier.value > (1 + _NONLINEAR_SHARE) * plain.value:
        return []
    return _left_if_few(
        objective,
        f"The mean is so steep that the error in {quoted(objective.sample.noise.names)} accounts "
        "for much of the scatter about it",
    )


def _binary(objective: IndexObjective, from_error: float) -> list[str]:
    steepness = np.ravel(objective.loss.mean(np.zeros(1))[1])[0]
    strength = from_error * 2 * np.pi * steepness**2
    if strength < _STRONG_IF_NOT_NORMAL:
        return []
    signs = [] if strength > _STRONG else _signs(objective, False)
    if strength <= _STRONG and not signs:
        return []
    strong = (
        f"The effect of {quoted(objective.sample.noise.names)} is so strong that the error moves "
        f"the index by {np.sqrt(from_error):.2g} (a standard deviation)"
    )
    return _left(", and ".join([strong, *signs]), "Compare with method='likelihood'.")


def _kinked(objective: IndexObjective, from_error: float) -> list[str]:
    def squares(block: Block) -> float:
        return float(_residuals(objective, block) ** 2 @ block.w)

    in_units = objective.loss._in_response_units
    variance = objective.coordinates.unit**2 if in_units else objective.rows.sum(squares)
    if from_error < _QUANTILE_SHARE * variance or not (signs := _signs(objective, True)):
        return []
    reason = ", and ".join(signs)
    reason = reason[0].upper() + reason[1:]
    return _left_if_few(objective, reason) if in_units else _left(reason, "Compare with ex_lpre.")


def _residuals(objective: IndexObjective, block: Block) -> Array:
    """Those of least squares, which do not depend on the quantile."""
    fitted = objective.index(block, objective.coordinates.start)
    return objective.loss.start(block.table.endog) - fitted


def _signs(objective: IndexObjective, spread: bool) -> list[str]:
    """How each noisy covariate is far from normal, or changes the response's `spread`."""
    try:
        rows = mixture_rows(objective.subsampled() or objective)
    except NoSolutionError:  # the low reliability has a warning of its own
        return []
    used, signal = rows.modelled, np.diag(rows.signal)

    def moments(block: Block) -> list[Array]:
        assert isinstance(block, MixtureBlock)
        u, w, size = block.residual, block.w, np.abs(_residuals(objective, block))
        variance = (
            signal[:, None] + full_error(objective, block)[used, used] / rows.scales[:, None] ** 2
        )
        terms = [u**3, u**4 - 3 * variance**2, u * size, u * u * size, (u * size) ** 2]
        return [np.array(terms) @ w, size @ w, w @ w]

    sums, size, per_row = rows.blocks.sum(moments)
    found = []
    for m, true, (third, fourth, tilt, cross, square) in zip(used, signal, sums.T, strict=True):
        name, noise = objective.sample.noise.names[m], _CLEAR * np.sqrt(per_row)
        if abs(third) > max(noise * np.sqrt(6), _SKEW * true**1.5):
            found.append(f"the true `{name}` is skewed (skewness about {third / true**1.5:.1f})")
        elif abs(fourth) > max(noise * np.sqrt(24), _KURTOSIS * true**2):
            tails = "heavier" if fourth > 0 else "lighter"
            found.append(f"the true `{name}` has far {tails} tails than a normal variable")
        deviation = np.sqrt(abs(square - 2 * size * cross + size**2))
        if spread and abs(tilt) > max(noise * deviation, _SPREAD_CHANGE * size):
            change = "grows" if tilt > 0 else "falls"
            found.append(f"the spread of the response {change} with `{name}`")
    return found
