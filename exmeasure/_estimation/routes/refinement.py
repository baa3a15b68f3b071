"""Choosing a quadrature rule by what the next finer one would change."""

import numpy as np

from exmeasure._estimation.curves.path import Path, standard_errors
from exmeasure._estimation.curves.polynomial import polynomial
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.newton import inverse
from exmeasure._objectives.base import Objective
from exmeasure._objectives.protocols import Refinable, finer

#: A rule whose successor moves an estimate by more standard errors than this is unsettled.
UNSETTLED = 0.1
# Rules are refined until the move is very small while they are cheap, and negligible after that.
_CHEAP_NODES, _CHEAP_TOLERANCE, _COSTLY_TOLERANCE = 20, 1e-6, 1e-2
_MOST_REFINEMENTS = 6
# Finer rules reach further. If their moves grow by this factor they are meeting a pole, where the
# integral does not exist, and a coarser rule is the better guide.
_DIVERGING = 3.0


def refined(objective: Objective, times: int) -> Objective:
    for _ in range(times):
        objective = finer(objective) or objective
    return objective


def choose_rule(
    objective: Objective, solved: GridSolutions, path: Path, degree: int
) -> tuple[int, float]:
    """How many times to refine, and the error that is then left, in standard errors.

    Each rule is judged by one Newton step from the solutions in hand.
    """
    if not isinstance(objective, Refinable) or objective.finer() is None:
        return 0, 0.0
    curve, points = polynomial(path, degree, True), [each.point for each in solved.solutions]
    # A calibrated solution moves about as far as the solution itself.
    weights = curve.weights.reshape(-1, *path.coefs.shape).sum(axis=0)
    bse = standard_errors(path.propagate(curve.weights, curve.by_fraction))
    inverses = [inverse(objective, each.hessian) for each in solved.solutions]

    def estimate(rule: Objective) -> np.ndarray:
        steps = [
            solve @ at.score for solve, at in zip(inverses, rule.evaluate(points), strict=True)
        ]
        move = (weights * (np.array(steps) @ rule.coordinates.basis.T)).sum(axis=0)
        return move / np.maximum(bse, 1e-300)

    errors: list[float] = []
    last = np.zeros(bse.size) if solved.converged else estimate(objective)
    while len(errors) < _MOST_REFINEMENTS and (successor := objective.finer()) is not None:
        current = estimate(successor)
        errors.append(float(np.nan_to_num(np.abs(current - last).max(), nan=np.inf)))
        cheap = objective.nodes < successor.nodes and objective.nodes <= _CHEAP_NODES
        tolerance = _CHEAP_TOLERANCE if cheap else _COSTLY_TOLERANCE
        if errors[-1] < tolerance or errors[-1] > _DIVERGING * min(errors):
            break
        objective, last = successor, current
    return int(np.argmin(errors)), min(errors)
