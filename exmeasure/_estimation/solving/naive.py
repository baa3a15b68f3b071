"""The uncorrected fit, from which every branch starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._estimation.solving.kinks import Smoothing, exact_minimum
from exmeasure._estimation.solving.newton import Solver
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Objective, Point
from exmeasure._objectives.protocols import Kinked, Multimodal
from exmeasure._types import Array

# Another minimum replaces the nearest only if it lowers n log(loss) by more than chance would.
_CLEARLY_LOWER = 12.0
# A last step of this size leaves about its square, and on large data saves a pass.
_LARGE_DATA_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Naive:
    """`hessian` is that of a smooth loss, taken within a last short step of `theta`."""

    theta: Array
    converged: bool
    smoothing: Smoothing | None = None
    hessian: Array | None = None


def _no_minimum(objective: Objective, direction: Array, names: Sequence[str]) -> NoSolutionError:
    coordinates = objective.coordinates
    effect = np.abs(coordinates.basis @ direction) * np.linalg.norm(coordinates.inverse, axis=0)
    guilty = [name for name, e in zip(names, effect, strict=True) if e > 0.1 * effect.max()]
    guilty = [name for name in guilty if name not in ("Intercept", "const")] or guilty
    return NoSolutionError(
        f"The coefficients of {quoted(guilty)} run off to infinity: the response is perfectly "
        "predicted in some or all rows (separation), as when a category has no events. Remove the "
        "term, merge rare categories, or drop those rows."
    )


def fit_naive(
    objective: Objective, solver: Solver, start: Array | None, names: Sequence[str]
) -> Naive:
    """Minimise at lambda = 0, from the coefficients `start` if they are given."""
    theta = objective.coordinates.start if start is None else objective.coordinates.theta(start)
    if isinstance(objective, Kinked):
        theta, smoothing, converged = exact_minimum(objective, solver, theta)
        return Naive(theta, converged, smoothing)
    solver = replace(solver, watchful=objective.traits.convex and start is None)
    sample = objective.subsampled()
    if sample is not None:
        rough = Solver(30, 1e-3, watchful=objective.traits.convex).one(sample, Point(theta, 0.0))
        if rough.converged:
            theta, solver = rough.theta, replace(solver, tolerance=_LARGE_DATA_TOLERANCE)
    found = solver.one(objective, Point(theta, 0.0))
    if (
        start is not None
        and objective.traits.convex
        and not (found.converged and _curved(found.hessian))
    ):
        # A convex loss has one minimum, and only the usual start can tell why none was found.
        return fit_naive(objective, solver, None, names)
    if found.escape is not None:
        raise _no_minimum(objective, found.escape, names)
    if start is None and isinstance(objective, Multimodal) and (others := objective.other_starts()):
        rivals = solver.minimise(objective, [Point(other, 0.0) for other in others])
        margin = np.exp(-_CLEARLY_LOWER / objective.sample.nobs)
        for rival in sorted(rivals, key=lambda rival: float(np.linalg.norm(rival.theta))):
            if rival.converged and (rival.value < margin * found.value or not found.converged):
                found = rival
    if not np.isfinite(found.value + found.hessian.sum()):
        raise NoSolutionError(
            "The loss is not finite where the search starts. Give other `start_params`, or check "
            "the response and the offset for extreme values."
        )
    return Naive(found.theta, found.converged, hessian=found.hessian)


def _curved(hessian: Array) -> bool:
    values = np.linalg.eigvalsh(hessian)
    return bool(values[0] > 1e-9 * max(values[-1], 1e-3))
