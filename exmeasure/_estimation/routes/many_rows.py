"""A smooth path and its covariance in two passes over many rows.

A subsample gives the path's shape. The first pass corrects every point with scores alone. The
second takes a full Newton step, and adds up the sandwich on the way. That step is then checked: it
must be too short to matter, even after extrapolation. If it is not, the pass is repeated.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from exmeasure._estimation.covariance.sandwich import path_with, sandwich_path
from exmeasure._estimation.covariance.shared_pass import RowTerms, can_share
from exmeasure._estimation.covariance.totals import Sandwich
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.solving.branch import Tracer
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.index_path import IndexPath, PathSums, has_smooth_path
from exmeasure._estimation.solving.naive import Naive
from exmeasure._estimation.solving.newton import Solution, Solver
from exmeasure._estimation.solving.noise_fraction import NoiseFraction
from exmeasure._objectives.base import Block, Objective, Point
from exmeasure._objectives.index import IndexObjective
from exmeasure._rows.pieces import spare_heap
from exmeasure._types import Array

# The subsample's path errs by about this much in any case, so it need not be solved more closely.
_GUIDE_TOLERANCE = 2e-2
# The sandwich is made before the last step. A step this long, after extrapolation, moves a
# standard error by less than a thousandth of itself.
_LONGEST_LAST_STEP = 2e-3
# What the last step leaves undone must be below this many standard errors, by a generous bound.
_NEGLIGIBLE = 5e-3
# Single precision is safe if the Hessian's eigenvalues span no more than this, and if the
# extrapolant multiplies errors by no more than this.
_CONDITION, _MAGNIFICATION = 1e3, 3e4
_MOST_PASSES = 3


def _abscissa(lambdas: Any, fraction: NoiseFraction) -> Array:
    return np.divide(lambdas, 1 + fraction.value * np.asarray(lambdas))


def _polynomial_weights(known: Array, wanted: Array, degree: int) -> Array:
    """The map from values at `known` to their least-squares polynomial at `wanted`."""
    fitted, read = (np.vander(t / np.abs(known).max(), degree + 1) for t in (known, wanted))
    return read @ np.linalg.pinv(fitted)


def _guide(
    objective: IndexObjective, naive: Naive, fraction: NoiseFraction, lambdas: Array
) -> tuple[Array, Array] | None:
    """Rough thetas and inverse Hessians: the uncorrected fit's, changed as the subsample's change.

    Both are quadratics in the abscissa. Their errors are then smooth, so no curve magnifies them.
    """
    sample, last = objective.subsampled(), lambdas.max()
    assert sample is not None and naive.hessian is not None
    anchors = [0.0, last / (2 + fraction.value * last), last]
    solver = Solver(30, _GUIDE_TOLERANCE, watchful=True)
    branch = Tracer(sample, solver, fraction.value).trace(Point(naive.theta, 0.0), anchors)
    if branch is None or not all(each.converged for each in branch.solutions):
        return None
    weights = _polynomial_weights(_abscissa(anchors, fraction), _abscissa(lambdas, fraction), 2)
    first = branch.solutions[0]
    moves = [each.theta - first.theta for each in branch.solutions]
    ratios = [np.linalg.solve(each.hessian, first.hessian) for each in branch.solutions]
    inverses = np.tensordot(weights, ratios, 1) @ np.linalg.inv(naive.hessian)
    return naive.theta + weights @ moves, inverses


def _corrected(path: IndexPath, inverses: Array) -> IndexPath:
    """After a step with the given inverse Hessians, from scores that cost little.

    The subsample's scores differ smoothly from those of all rows. So all rows are asked only at
    the middle and the end of the path; at lambda = 0 their score is known to be zero.
    """
    objective, count = path.objective, len(path.lambdas)
    assert objective.subsample is not None
    order = np.argsort(path.lambdas)
    anchors = np.unique(order[[0, count // 2, -1]])
    noisy = anchors[path.lambdas[anchors] > 0]
    part = IndexPath(objective, path.thetas[noisy], path.lambdas[noisy], path.abscissa[noisy])
    weight, sampled = objective.subsample.sum(lambda block: (block.w.sum(), path.scores(block)))
    gaps = -sampled / weight
    gaps[noisy] += objective.rows.sum(part.scores)
    spread = _polynomial_weights(path.abscissa[anchors], path.abscissa, anchors.size - 1)
    scores = sampled / weight + spread @ gaps[anchors]
    return replace(path, thetas=path.thetas - np.einsum("kab,kb->ka", inverses, scores))


def _full_pass(path: IndexPath, terms: RowTerms | None) -> tuple[PathSums, float, Any, int]:
    """The sums, a bound on the rows' lengths, and what `RowTerms.outer` gives."""

    def work(block: Block) -> list[Any]:
        sums, rows = path.sums(block)
        # The 16-norm of the blocks' longest rows is a sum, and little above the longest of all.
        longest = np.einsum("jn,jn->n", block.z, block.z).max() ** 8
        return [sums, longest, *((0.0, 0) if terms is None else terms.outer(block, rows))]

    sums, longest, outer, leveraged = path.objective.rows.sum(work)
    return PathSums(*sums), longest ** (1 / 16), outer, leveraged


def _settled(steps: Array, weights: Array, longest: float, least_error: float) -> bool:
    """Whether Newton steps were short enough, once `weights` have carried them to lambda = -1.

    A step d leaves about (z'd)^2 / 2 in the index of a row z, as the loss bends over one unit.
    """
    squares = np.abs(np.linalg.eigvalsh(steps.T * weights @ steps)).sum()
    left = longest * (squares + np.square(steps).sum(axis=1).max()) / 2
    short = np.linalg.norm(weights @ steps) <= _LONGEST_LAST_STEP
    return bool(short and left <= _NEGLIGIBLE * least_error)


def solve_many_rows(
    objective: Objective,
    solver: Solver,
    naive: Naive,
    fraction: NoiseFraction,
    lambdas: Sequence[float],
    shown: int,
    sandwich: Sandwich,
) -> tuple[GridSolutions, Path] | None:
    """The solutions and their covariance, or None where the general search has to be used."""
    if not has_smooth_path(objective) or objective.subsample is None or fraction.value == 0:
        return None
    if naive.hessian is None or not naive.converged or np.linalg.cond(naive.hessian) > _CONDITION:
        return None
    with spare_heap():
        return _solve(objective, solver, naive, fraction, np.array(lambdas, float), shown, sandwich)


def _solve(
    objective: IndexObjective,
    solver: Solver,
    naive: Naive,
    fraction: NoiseFraction,
    grid: Array,
    shown: int,
    sandwich: Sandwich,
) -> tuple[GridSolutions, Path] | None:
    assert naive.hessian is not None
    abscissa = _abscissa(grid, fraction)
    weights, degree = np.zeros(grid.size), min(objective.traits.degree, shown - 1)
    weights[:shown] = _polynomial_weights(abscissa[:shown], _abscissa([-1.0], fraction), degree)
    if np.abs(weights).sum() > _MAGNIFICATION:
        return None
    if (guide := _guide(objective, naive, fraction, grid)) is None:
        return None
    solver.progress.say("Score pass")
    path = _corrected(IndexPath(objective, guide[0], grid, abscissa), guide[1])
    naive_inverse = np.linalg.inv(naive.hessian) if sandwich.jackknife else None
    shared = can_share(objective, fraction, sandwich)
    for _ in range(_MOST_PASSES):
        if not np.linalg.norm(path.thetas - guide[0], axis=1).max() < 1:
            return None
        solver.progress.say("Newton and covariance pass" if shared else "Newton pass")
        terms = RowTerms(path, fraction, naive_inverse) if shared else None
        sums, longest, outer, leveraged = _full_pass(path, terms)
        if not np.isfinite(sums.hessians).all() or np.linalg.eigvalsh(sums.hessians).min() <= 0:
            return None
        inverses = np.linalg.inv(sums.hessians)
        steps = -np.einsum("kab,kb->ka", inverses, sums.scores)
        path = replace(path, thetas=path.thetas + steps)
        points = zip(path.thetas, grid.tolist(), sums.hessians, strict=True)
        solved = GridSolutions(
            [Solution(Point(theta, lam), np.nan, h, True) for theta, lam, h in points],
            fraction,
            True,
        )
        if terms is None or leveraged:
            solver.progress.say("Covariance pass")
            found = sandwich_path(objective, solved, shown, sandwich)
        else:
            cov = terms.covariance(solved, list(inverses), sums, outer)
            found = path_with(objective, solved, shown, cov, None)
        back, size = objective.coordinates.inverse, naive.theta.size
        least_variance = np.diag(back @ found.cov[:size, :size] @ back.T).min()
        if _settled(steps, weights, longest, np.sqrt(least_variance)):
            return solved, found
    return None
