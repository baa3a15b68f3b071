"""Which parameters of a least-squares curve the data barely determine."""

from collections.abc import Sequence

import numpy as np

from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.naive import Naive
from exmeasure._estimation.solving.newton import inverse
from exmeasure._objectives.base import Objective, Point
from exmeasure._types import Array

# Two standard errors out, the sum of squares should have risen as its quadratic predicts. If it is
# out by more than this factor, the parameter's interval means little.
_MISMATCH = 6.0
# A Hessian with unit diagonal is nearly singular if its eigenvalues span more than this.
_CONDITION = 1e7


def _flattest(hessian: Array) -> tuple[Array, bool]:
    """The parameters in the flattest direction, and whether it is nearly singular."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(hessian)), 1e-300))
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    return np.abs(vectors[:, 0]) > 0.1, bool(values[0] * _CONDITION < values[-1])


def weak_parameters(
    objective: Objective, naive: Naive, solved: GridSolutions, names: Sequence[str]
) -> list[str]:
    (at,) = objective.evaluate([Point(naive.theta, 0.0)])
    variance = max(at.value, (1e-3 * objective.coordinates.unit) ** 2) / objective.sample.nobs
    cov = 2 * variance * inverse(objective, at.hessian)
    moves = 2 * cov / np.sqrt(np.diag(cov))[:, None]
    probes = objective.evaluate([Point(naive.theta + move, 0.0) for move in [*moves, *-moves]])
    ratios = np.array([(probe.value - at.value) / (4 * variance) for probe in probes])
    below, above = np.split((ratios > 1 / _MISMATCH) & (ratios < _MISMATCH), 2)
    weak = ~(below & above)
    for hessian in [at.hessian, *(solution.hessian for solution in solved.solutions)]:
        members, singular = _flattest(hessian)
        weak |= members & (singular or not solved.continuous)
    return [name for name, flagged in zip(names, weak, strict=True) if flagged]
