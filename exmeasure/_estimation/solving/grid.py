"""Solutions at several lambdas, ready for their covariance to be taken together.

A kink is smoothed by the added noise, unless the noisy covariates have little effect or little
error. Then a `blur` is added to every row's variance, and what that alone does to the fit at
lambda = 0 is taken off again at every lambda. So the path stays smooth, and is the exact
uncorrected fit when there is no error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._estimation.solving.branch import Tracer
from exmeasure._estimation.solving.calibration import Calibration
from exmeasure._estimation.solving.naive import Naive
from exmeasure._estimation.solving.newton import Solution, Solver
from exmeasure._estimation.solving.noise_fraction import NoiseFraction
from exmeasure._objectives.base import Objective, Point
from exmeasure._objectives.protocols import Kinked
from exmeasure._types import Array

# An effect of this share of a typical residual is the exact solver's rounding.
_NO_EFFECT = 1e-6


@dataclass(frozen=True)
class GridSolutions:
    """Solutions, in the order in which their lambdas were given.

    Attributes
    ----------
    anchor : the exact uncorrected fit and the blurred one, where a blur was needed
    pinned : whether the exact fit gives the noisy covariates no effect at all, as tied responses
        can. Added noise then changes nothing, so that fit is the minimum at every lambda.
    """

    solutions: list[Solution]
    noise_fraction: NoiseFraction
    continuous: bool
    anchor: tuple[Solution, Solution] | None = None
    inflation: float = 1.0
    pinned: bool = False

    @property
    def converged(self) -> bool:
        return all(s.converged for s in [*self.solutions, *(self.anchor or ())])

    @property
    def lambdas(self) -> Array:
        return np.array([solution.point.lam for solution in self.solutions])

    @property
    def thetas(self) -> Array:
        thetas = np.array([solution.theta for solution in self.solutions])
        if self.anchor is None:
            return thetas
        exact, blurred = self.anchor
        return exact.theta + (thetas - blurred.theta) * (not self.pinned)

    def calibration(self, wanted: bool | None = None) -> Calibration | None:
        """Needed by a path with several reliabilities, but not by a direct fit."""
        wanted = self.noise_fraction.several and self.lambdas[0] >= 0 if wanted is None else wanted
        return Calibration(self.noise_fraction.error, self.lambdas, self.thetas) if wanted else None


def _with_hessians(
    objective: Objective, solutions: list[Solution], blurs: list[float]
) -> list[Solution]:
    points = [replace(s.point, blur=blur) for s, blur in zip(solutions, blurs, strict=True)]
    pairs = zip(solutions, objective.evaluate(points), strict=True)
    return [replace(solution, hessian=at.hessian) for solution, at in pairs]


def solve_grid(
    objective: Objective,
    solver: Solver,
    naive: Naive,
    fraction: NoiseFraction,
    lambdas: Sequence[float],
) -> GridSolutions | None:
    """None if the minimum is lost on the way to a negative lambda."""
    base, smoothing, anchor = Point(naive.theta, 0.0), naive.smoothing, None
    if smoothing is not None:
        assert isinstance(objective, Kinked)
        objective = replace(
            objective, coordinates=replace(objective.coordinates, unit=smoothing.unit)
        )
        spread = min(lambdas) * objective.least_spread(naive.theta)
        blur = smoothing.floor - spread
        if blur > 1e-4 * smoothing.floor:
            blurred = _blurred(objective, solver, base, blur, smoothing.floor)
            exact = replace(blurred, point=base, converged=naive.converged)
            first, second = _with_hessians(
                objective, [exact, blurred], [smoothing.density, max(smoothing.density, blur)]
            )
            base, anchor = blurred.point, (first, second)
    order = sorted(range(len(lambdas)), key=lambdas.__getitem__)
    branch = Tracer(objective, solver, fraction.value).trace(base, [lambdas[j] for j in order])
    if branch is None:
        return None
    solutions = [branch.solutions[order.index(j)] for j in range(len(order))]
    if smoothing is not None and smoothing.density - spread > base.blur:
        wider = [smoothing.density - spread] * len(solutions)
        solutions = _with_hessians(objective, solutions, wider)
    if smoothing is None:
        return GridSolutions(solutions, fraction, branch.continuous)
    least = (_NO_EFFECT * smoothing.unit) ** 2 * fraction.value
    pinned = objective.noise.linear and naive.theta @ fraction.error @ naive.theta < least
    return GridSolutions(
        solutions, fraction, branch.continuous, anchor, smoothing.inflation, bool(pinned)
    )


def solve_again(
    objective: Objective, solver: Solver, naive: Naive, solved: GridSolutions
) -> GridSolutions:
    """The same solutions for a slightly different objective."""
    points = [solution.point for solution in solved.solutions]
    if naive.smoothing is None:
        return replace(solved, solutions=solver.minimise(objective, points))
    return (
        solve_grid(objective, solver, naive, solved.noise_fraction, [p.lam for p in points])
        or solved
    )


def _blurred(
    objective: Objective, solver: Solver, exact: Point, blur: float, floor: float
) -> Solution:
    """The minimum under `blur`. A narrow one is approached in stages, as few rows curve it."""
    start, stage = exact, floor / 9
    while stage > 4 * blur:
        start = replace(solver, tolerance=1e-3).one(objective, replace(start, blur=stage)).point
        stage /= 9
    return solver.one(objective, replace(start, blur=blur))
