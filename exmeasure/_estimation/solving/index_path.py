"""An index objective at all K points of a path at once, for data with many rows.

`IndexObjective` gives the same sums one point at a time. Here the points share their products with
the design. Scores are in double precision. The costly sums of outer products are in single
precision, after the points have been turned into contrasts: a level, a trend, a bend and so on.
Rounding then errs by a share of each contrast, which an extrapolant does not magnify.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from exmeasure._objectives.base import Block, Objective, Point
from exmeasure._objectives.index import IndexObjective
from exmeasure._rows.table import weighted_gram, weighted_sum
from exmeasure._types import Array

# With no more columns than this, it is cheapest to form the products of all pairs of them.
_NARROW = 12
#: The relative change in an estimated error variance over which its effect is differenced.
VARIANCE_STEP = 1e-4


def has_smooth_path(objective: Objective) -> TypeGuard[IndexObjective]:
    """Whether this is a plain index model whose loss bends over about one unit of the index."""
    # A subclass has sums of its own, which this module would pass over.
    if type(objective) is not IndexObjective or np.any(objective.noise.fixed):
        return False
    loss = objective.loss
    return loss.convex and not (loss.direct or loss._in_response_units or objective.finer())


def nudged(objective: Objective, variable: int) -> tuple[Any, Any]:
    """The objective with a variable's error variance a little larger, and a little smaller."""
    step = VARIANCE_STEP * (np.arange(objective.noise.count) == variable)
    return objective.rescaled(1 + step), objective.rescaled(1 - step)


class PathSums(NamedTuple):
    """Sums over rows at each point.

    Attributes
    ----------
    scores, hessians : (K, p) and (K, p, p)
    score_changes, error_changes : (m, K, p) and (m, p, p)
        How the scores and the mean error differ between the two `nudged` objectives, for each
        of the m estimated error variances.
    """

    scores: Array
    hessians: Array
    score_changes: Array
    error_changes: Array


class RowScores(NamedTuple):
    """Each row's score at each point is ``slopes * z + noise.basis.T @ pulls``.

    Attributes
    ----------
    slopes, pulls : (K, n) and (K, q, n)
    bends : (K, n), the weighted second derivatives
    """

    slopes: Array
    pulls: Array
    bends: Array


@dataclass(frozen=True)
class IndexPath:
    """`thetas` has a row for each of `lambdas`. `abscissa` is what the path is smooth in."""

    objective: IndexObjective
    thetas: Array
    lambdas: Array
    abscissa: Array

    @cached_property
    def contrasts(self) -> Array:
        """An orthogonal matrix whose rows are polynomials of rising degree in the abscissa."""
        spread = (self.abscissa - self.abscissa.mean()) / (np.ptp(self.abscissa) or 1.0)
        return np.linalg.qr(np.vander(spread, increasing=True))[0].T

    def _kernels(self, block: Block) -> Any:
        for theta, lam in zip(self.thetas, self.lambdas, strict=True):
            point = Point(theta, lam)
            s, pull = self.objective.smoothing(block, point)
            eta = self.objective.index(block, theta)
            yield point, pull, self.objective.loss.kernel(block.table.endog, eta, s)

    def scores(self, block: Block) -> Array:
        """One block's part of the (K, p) scores."""
        z, w, basis = block.z, block.w, self.objective.noise.basis
        return np.array(
            [z @ (w * k[1]) + weighted_sum(a, w * k[2]) @ basis for _, a, k in self._kernels(block)]
        )

    def sums(self, block: Block) -> tuple[PathSums, RowScores]:
        objective, z, w = self.objective, block.z, block.w
        basis, error, (count, size) = (
            objective.noise.basis,
            objective.error(block),
            self.thetas.shape,
        )
        pairs = [nudged(objective, m) for m in objective.sample.noise.estimated]
        slopes, bends = np.empty((2, count, w.size))
        pulls = np.empty((count, len(basis), w.size))
        scores, hessians = np.empty((count, size)), np.zeros((count, size, size))
        score_changes = np.zeros((len(pairs), count, size))
        for j, (point, pull, k) in enumerate(self._kernels(block)):
            np.multiply(w, k[1], out=slopes[j])
            np.multiply(w, k[2], out=bends[j])
            np.multiply(pull, bends[j], out=pulls[j])
            scores[j] = z @ slopes[j] + pulls[j].sum(axis=1) @ basis
            if point.lam == 0:
                continue
            third, fourth = w * k[3], w * k[4]
            cross = weighted_gram(z, pull, third) @ basis
            hessians[j] = cross + cross.T + basis.T @ weighted_gram(pull, pull, fourth) @ basis
            hessians[j] += point.lam * objective.noise.total(block.table.loadings, error, bends[j])
            for change, pair in zip(score_changes, pairs, strict=True):
                (s_up, up), (s_down, down) = (each.smoothing(block, point) for each in pair)
                half = (s_up - s_down) / 2
                pulled = weighted_sum(pull, half * fourth) + weighted_sum(up - down, bends[j])
                change[j] = z @ (half * third) + pulled @ basis
        hessians += self._design_grams(z, bends)
        changes = [up.block_error(block) - down.block_error(block) for up, down in pairs]
        sums = PathSums(scores, hessians, score_changes, np.array(changes))
        return sums, RowScores(slopes, pulls, bends)

    def _design_grams(self, z: Array, bends: Array) -> Array:
        """The sum over rows of bend z z', at each point."""
        size, scale = len(z), self.objective.sample.nobs
        if size <= _NARROW:
            first, second = np.triu_indices(size)
            products = np.concatenate([z[j] * z[j:] for j in range(size)])
            grams = np.empty((len(bends), size, size))
            grams[:, first, second] = grams[:, second, first] = bends @ products.T
            return grams
        single, turned = z.astype(np.float32), (scale * self.contrasts @ bends).astype(np.float32)
        grams = np.array([(single * each) @ single.T for each in turned], float)
        return np.tensordot(self.contrasts.T / (2 * scale), grams + grams.swapaxes(1, 2), 1)

    def contrast_scores(self, block: Block, rows: RowScores, factor: Array, out: Array) -> None:
        """Fill the (K, p, n) `out` with the contrasts of the rows' scores, times `factor`."""
        single, basis = block.z.astype(out.dtype), self.objective.noise.basis.astype(out.dtype)
        factor = factor.astype(out.dtype)
        slopes = (self.contrasts @ rows.slopes).astype(out.dtype)
        pulls = (self.contrasts @ rows.pulls.reshape(len(out), -1)).astype(out.dtype)
        for part, slope, pull in zip(out, slopes, pulls.reshape(rows.pulls.shape), strict=True):
            np.multiply(single, slope * factor, out=part)
            part += np.dot(basis.T, pull * factor)
