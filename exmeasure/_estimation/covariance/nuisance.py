"""What the uncertainty of an estimated measurement model adds to that of a fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from exmeasure._estimation.covariance.totals import Influences, Sandwich, add_up
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.newton import inverse
from exmeasure._estimation.solving.noise_fraction import noise_fraction, path_fraction
from exmeasure._objectives.base import Objective, Point
from exmeasure._types import Array

# In standard errors. A step this long is not misled by a kinked loss.
_STEP = 0.2


def nuisance_slopes(objective: Objective, measure: Callable[[Objective], Array]) -> Array:
    """(m, r): how the m values of `measure` move along each direction of the nuisance."""
    nuisance = objective.nuisance
    assert nuisance is not None
    return np.transpose(
        [
            (measure(nuisance.at(step)) - measure(nuisance.at(-step))) / (2 * _STEP)
            for step in _STEP * np.eye(len(nuisance.outside))
        ]
    )


def same_point(point: Point, objective: Objective, other: Objective) -> Point:
    """`point` of `objective`, in the working coordinates of `other`."""
    coefs = objective.coordinates.coefficients(point.theta)
    return replace(point, theta=other.coordinates.theta(coefs))


def solution_slopes(objective: Objective, solved: GridSolutions) -> Array:
    """The slopes of the stacked thetas, any calibrated ones, and rho."""
    points, calibration = [solution.point for solution in solved.solutions], solved.calibration()
    inverses = [inverse(objective, solution.hessian) for solution in solved.solutions]

    def measure(other: Objective) -> Array:
        turn = other.coordinates.inverse @ objective.coordinates.basis
        found = other.evaluate([same_point(point, objective, other) for point in points])
        moves = np.array(
            [-solve @ turn.T @ at.score for solve, at in zip(inverses, found, strict=True)]
        )
        fraction = noise_fraction(other)
        if calibration is not None:
            error = np.linalg.solve(turn, fraction.error @ turn)
            carried = calibration.carried(moves[..., None])[..., 0]
            moves = np.vstack([moves, carried + calibration.by_error(error.T)])
        fraction = fraction if points[0].lam < 0 else path_fraction(other, fraction)
        return np.append(moves, fraction.value)

    return nuisance_slopes(objective, measure)


def add_up_with_nuisance(
    objective: Objective,
    influences: Influences,
    sandwich: Sandwich,
    size: int,
    slopes: Callable[[], Array],
) -> tuple[Array, int | None]:
    """As `add_up`. If a measurement model was estimated, `slopes` carry its uncertainty in."""
    if objective.nuisance is None:
        return add_up(objective, influences, sandwich, size)
    carry = slopes()
    cov, clusters = add_up(
        objective, lambda b: influences(b) + carry @ b.table.columns["nuisance"], sandwich, size
    )
    return cov + carry @ objective.nuisance.outside @ carry.T, clusters
