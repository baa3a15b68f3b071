"""The intrinsic scatter: the spread of the true response about the line, with all error removed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from exmeasure._estimation.covariance.nuisance import (
    add_up_with_nuisance,
    nuisance_slopes,
    same_point,
    solution_slopes,
)
from exmeasure._estimation.covariance.sandwich import path_influences
from exmeasure._estimation.covariance.totals import Influences
from exmeasure._estimation.curves.polynomial import polynomial
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.newton import Solution
from exmeasure._estimation.solving.noise_fraction import noise_fraction
from exmeasure._objectives.base import LEAST_SLACK, VARIANCE_STEP, Block, Objective, Point, nudged
from exmeasure._types import Array, PerRow


class Scatter(NamedTuple):
    """Its square, that square's standard error, and what error adds to a residual's variance."""

    variance: float
    se: float
    from_error: float

    def bounds(self, critical: float) -> Array:
        """An interval for the scatter, by way of a cube root, which makes a variance normal."""
        total = max(self.variance, 0.0) + self.from_error
        if total <= 0:
            return np.zeros(2)
        roots = 1 + np.array([-critical, critical]) * self.se / (3 * total)
        return np.sqrt(np.maximum(total * roots**3 - total + self.variance, 0.0))


def _berkson_part(objective: Objective, block: Block, theta: Array) -> PerRow:
    if "berkson" not in block.table.columns or not objective.noise.linear:
        return 0.0
    return (
        block.w * objective.noise.spread(block.table.loadings, objective.berkson(block), theta)[0]
    )


def _berkson_moves(
    objective: Objective, theta: Array, options: Options
) -> tuple[Influences, Callable[[], Array]]:
    """How the Berkson variance moves with the slopes: by each row, and by any measurement model.

    The rest of the scatter is a minimum over the slopes, so it does not move with them.
    """
    if not np.any(objective.sample.berkson) or not objective.noise.linear:
        return lambda block: np.zeros(1), lambda: np.zeros(1)

    def gradient(block: Block) -> Array:
        pull = objective.noise.spread(block.table.loadings, objective.berkson(block), theta)[1]
        return 2 * (pull * block.w).sum(axis=1) @ objective.noise.basis

    point, slope = Point(theta, -1.0), np.append(objective.rows.sum(gradient), 0.0)
    (at,) = objective.evaluate([point])
    solution = Solution(point, at.value, at.hessian, True)
    solved = GridSolutions([solution], noise_fraction(objective), True)
    of_theta = path_influences(objective, solved, options.sandwich)
    return lambda block: slope @ of_theta(block), lambda: slope @ solution_slopes(objective, solved)


def measure_scatter(objective: Objective, options: Options, fit: Fit, freedom: int) -> Scatter:
    """The residuals' mean square on `freedom` degrees, less what the error adds to it."""
    theta, n = objective.coordinates.theta(fit.estimate.coefs), objective.sample.nobs
    points, weights = [Point(theta, -1.0)], np.ones(1)
    if not objective.traits.direct and fit.path is not None:
        path = fit.path
        points = [
            Point(objective.coordinates.theta(c), lam)
            for c, lam in zip(path.coefs, path.lambdas, strict=True)
        ]
        weights = polynomial(path, fit.degree, True).weights[:, 0]

    # The share of the error that the objective holds; `small_sample` takes the rest out.
    kept = objective.rows.sum(lambda b: (b.w * b.table.columns.get("kept", 1.0)).sum())

    def losses(of: Objective, block: Block) -> Array:
        plain, *own = (same_point(point, objective, of) for point in [Point(theta, 0.0), *points])
        squares, berkson = of.losses(block, plain), _berkson_part(of, block, plain.theta)
        total = sum(w * of.losses(block, point) for w, point in zip(weights, own, strict=True))
        return squares * n / freedom - (squares - total) / kept - berkson

    larger = [nudged(objective, m)[0] for m in objective.sample.noise.estimated]

    def totals(block: Block) -> Array:
        plain = objective.losses(block, Point(theta, 0.0)).sum() * n / freedom
        return np.array([plain, *(losses(of, block).sum() for of in [objective, *larger])])

    observed, variance, *moved = objective.rows.sum(totals)
    slopes = (np.array(moved) - variance) / VARIANCE_STEP
    by_row, by_nuisance = _berkson_moves(objective, theta, options)

    def influences(block: Block) -> Array:
        # The residuals of a row's group, or dummy, repeat that share of its own.
        share = block.table.columns.get("kept", 1.0)
        own = losses(objective, block) - variance * block.w * share / kept
        own = own if options.clustered else own / np.sqrt(np.maximum(share, LEAST_SLACK))
        return (own + slopes @ objective.sample.influence(block.table) - by_row(block))[None]

    def carry() -> Array:
        def total(of: Objective) -> Array:
            return of.rows.sum(lambda block: losses(of, block).sum()[None])

        return nuisance_slopes(objective, total) - by_nuisance()

    cov = add_up_with_nuisance(objective, influences, options.sandwich, theta.size, carry)[0]
    return Scatter(
        float(variance), float(np.sqrt(abs(cov[0, 0]))), float(max(observed - variance, 0.0))
    )
