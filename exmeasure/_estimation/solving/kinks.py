"""Losses with a kink: their exact uncorrected minimum, and how much to smooth them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from exmeasure._estimation.solving.newton import Solver, inverse
from exmeasure._estimation.solving.pooling import Pooling
from exmeasure._objectives.base import Block, Point
from exmeasure._objectives.protocols import Kinked
from exmeasure._types import Array

# The rounding of the kink shrinks by this factor at a time, to this share of a typical residual.
_SHRINK, _NARROWEST = 8.0, 5e-9
# Residuals below this share of the least-squares unit cannot be told from zero.
_TIED = 1e-14
# Absolute residuals are counted in bins of a sixteenth of an octave, from 2**-50 units up.
_BINS_PER_OCTAVE, _LOWEST_OCTAVE, _OCTAVES = 16, -50, 64
# The estimate's smoothing is the bandwidth for this many rows, whatever their real number, so that
# weighting a row and repeating it give the same fit.
_NOMINAL_ROWS = 500


@dataclass(frozen=True)
class Smoothing:
    """Variances by which to smooth the kink.

    Attributes
    ----------
    floor : the least that any row's loss should have, for the path to be smooth in lambda
    density : what a Hessian needs, being an estimate of the residuals' density at the kink
    unit : the size of a typical residual
    inflation : what HC3 multiplies influences by, for the fit's own effect on that density
    """

    floor: float
    density: float
    unit: float
    inflation: float


def _window(q: float, n: int) -> float:
    """The share of rows to estimate a density from: Hall and Sheather (1988), JRSS B 50, 381."""
    z = special.ndtri(q)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return min(2 * (1.96**2 * 1.5 * density**2 / (2 * z * z + 1) / n) ** (1 / 3), 0.8)


def _residual_sizes(objective: Kinked, theta: Array, shares: list[float], least: float) -> Array:
    """Quantiles of the absolute residuals above `least`, from a histogram so that sums suffice."""
    unit, count = objective.coordinates.unit, _BINS_PER_OCTAVE * _OCTAVES

    def histogram(block: Block) -> Array:
        size = np.abs(objective.residuals(block, theta))
        place = np.clip((np.log2(size / unit) - _LOWEST_OCTAVE) * _BINS_PER_OCTAVE, 0, count - 1)
        return np.bincount(place.astype(np.intp), block.w * (size > least), count)

    below = np.cumsum(objective.rows.sum(histogram))
    if below[-1] == 0:
        return np.full(len(shares), unit)
    place = np.interp(shares, np.append(0.0, below / below[-1]), np.arange(count + 1))
    return unit * 2 ** (place / _BINS_PER_OCTAVE + _LOWEST_OCTAVE)


def smoothing(objective: Kinked, theta: Array, typical: float) -> Smoothing:
    # In small samples a window must also hold a few rows for each coefficient.
    n = objective.sample.nobs
    window = max(_window(objective.below, n), min(2 * theta.size / n, 0.8))
    shares = [_window(objective.below, _NOMINAL_ROWS), window, 0.5]
    # The rows that the fit passes through, and those tied with them, say nothing about spread.
    floor, density, unit = _residual_sizes(objective, theta, shares, 1e-4 * typical)
    # A fit draws as many residuals as it has coefficients to the kink, where they overstate the
    # density; a normal kernel's whole mass is that of 1.25 windows. Pair sums are far too many for
    # that to matter.
    drawn = 0.0 if objective.rounded(1.0) is None else min(theta.size / (1.25 * window * n), 0.5)
    return Smoothing(floor**2, density**2, unit, 1 / (1 - drawn))


def _central_path(
    objective: Kinked, solver: Solver, theta: Array, may_pool: bool = True
) -> tuple[Array, float, bool]:
    """Round the kink less and less. Returns the minimum, a typical residual, and success."""
    unit = objective.coordinates.unit
    width, typical, start, converged, settled = unit / 2, unit, theta, False, False
    working, pooling = objective, None
    while width > max(_NARROWEST * typical, _TIED * unit, 1e-14 * np.linalg.norm(theta)):
        rounded = working.rounded(width)
        assert rounded is not None
        found = replace(solver, tolerance=0.1 * width / unit).one(rounded, Point(start, 0.0))
        if may_pool and working is objective and converged and found.converged:
            # The path has less far to go than it came in this stage.
            pooling = Pooling(objective, found.theta, float(np.linalg.norm(found.theta - theta)))
            working = pooling.smaller() or objective
        if np.isfinite(found.value):
            # The central path ends in a straight line, whose limit is the exact minimum.
            start, theta = found.theta + (found.theta - theta) / _SHRINK, found.theta
        converged = found.converged or (converged and width < 1e-6 * unit)
        if not settled and width < 1e-2 * unit:
            # Outliers inflate the least-squares unit, so the median residual is watched until it
            # stops shrinking with the width. It never does if most rows are tied on the fit.
            typical = _residual_sizes(objective, theta, [0.5], 0.0)[0]
            settled = typical > 200 * width
        width /= _SHRINK
    if pooling and working is not objective and not (converged and pooling.holds_at(start)):
        return _central_path(objective, solver, pooling.centre, may_pool=False)
    # Just short of the limit, the rows on the fit still have residuals of a definite sign.
    return start, typical if settled else 1e-2 * unit, converged


def _quasi_newton(objective: Kinked, solver: Solver, theta: Array) -> tuple[Array, float, bool]:
    """Minimise the exact objective by BFGS, starting from a smoothed fit and its Hessian.

    With a line search that asks only the weak Wolfe conditions, BFGS converges on kinked convex
    functions (Lewis and Overton 2013, Mathematical Programming 141, 135); SciPy's asks for more.
    """
    typical = np.inf
    while (size := _residual_sizes(objective, theta, [0.5], 0.0)[0]) < typical / 2:
        typical = max(size, 1e-6 * objective.coordinates.unit)
        local = replace(objective, coordinates=replace(objective.coordinates, unit=typical))
        smooth = replace(solver, tolerance=1e-3).one(local, Point(theta, 0.0, (typical / 2) ** 2))
        theta = smooth.theta
        if size < typical:
            break
    metric = inverse(objective, smooth.hessian)
    (at,) = objective.evaluate([Point(theta, 0.0)])
    for _ in range(100 + 30 * theta.size):
        direction, low, high, length = -metric @ at.score, 0.0, np.inf, 1.0
        slope = direction @ at.score
        while np.linalg.norm(direction) * min(length, high - low) > _NARROWEST * typical:
            (there,) = objective.evaluate([Point(theta + length * direction, 0.0)])
            if not there.value <= at.value + 1e-4 * length * slope:
                high = length
            elif direction @ there.score < 0.9 * slope:
                low = length
            else:
                break
            length = (low + high) / 2 if high < np.inf else 2 * length
        else:
            break
        step, change = length * direction, there.score - at.score
        turn = np.eye(theta.size) - np.outer(step, change) / (step @ change)
        metric = turn @ metric @ turn.T + np.outer(step, step) / (step @ change)
        theta, at = theta + step, there
    return theta, typical, smooth.converged


def exact_minimum(objective: Kinked, solver: Solver, start: Array) -> tuple[Array, Smoothing, bool]:
    """The uncorrected estimate, the smoothing that its residuals call for, and success."""
    search = _quasi_newton if objective.rounded(1.0) is None else _central_path
    theta, typical, converged = search(objective, solver, start)
    return theta, smoothing(objective, theta, typical), converged
