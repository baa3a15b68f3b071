"""An index objective at all K points of a path at once, for data with many rows.

`IndexObjective` gives the same sums one point at a time. Here the points share their products with
the design. Scores are in double precision. The costly sums of outer products are in single
precision, after the points have been turned into contrasts: a level, a trend, a bend and so on.
A sum's rounding error is then a share of its contrast, which an extrapolant does not magnify.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeGuard

import numpy as np

from exmeasure._objectives.base import Block, Objective, Point, nudged
from exmeasure._objectives.index import IndexObjective
from exmeasure._rows.table import weighted_gram, weighted_sum
from exmeasure._types import Array
from exmeasure.losses._base import Kernel

# With no more columns than this, it is cheapest to form the products of all pairs of them.
_NARROW = 12


def has_smooth_path(objective: Objective) -> TypeGuard[IndexObjective]:
    """Whether this is a plain index model whose loss bends over about one unit of the index."""
    # A subclass has sums of its own, which this module would pass over.
    if type(objective) is not IndexObjective or np.any(objective.noise.fixed):
        return False
    loss = objective.loss
    return loss.convex and not (loss.direct or loss._in_response_units or objective.finer())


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

    All are in single precision. To be safe from underflow, all but `z` are multiplied by the
    number of rows in the data.

    Attributes
    ----------
    slopes, pulls : (K, n) and (K, q, n)
    bends : (K, n), the weighted second derivatives
    """

    z: Array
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
        """A square matrix whose rows are orthogonal polynomials in the abscissa."""
        spread = (self.abscissa - self.abscissa.mean()) / (np.ptp(self.abscissa) or 1.0)
        return np.linalg.qr(np.vander(spread, increasing=True))[0].T.astype(np.float32)

    @cached_property
    def from_contrasts(self) -> Array:
        """The map back from contrasts of `RowScores` to the points."""
        return np.linalg.inv(self.contrasts.astype(float)) / self.objective.sample.nobs

    def _kernels(self, block: Block) -> Iterator[tuple[Point, Array, Kernel]]:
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
        """One block's part of the sums, and its rows' scores."""
        objective, z, scale = self.objective, block.z, self.objective.sample.nobs
        noise, error, w = objective.noise, objective.error(block), scale * block.w
        (count, size), basis = self.thetas.shape, noise.basis
        pairs = [nudged(objective, m) for m in objective.sample.noise.estimated]
        slopes, bends = np.empty((2, count, w.size), np.float32)
        pulls = np.empty((count, len(basis), w.size), np.float32)
        scores, hessians = np.empty((count, size)), np.zeros((count, size, size))
        score_changes = np.zeros((len(pairs), count, size))
        for j, (point, pull, k) in enumerate(self._kernels(block)):
            slopes[j] = first = w * k[1]
            bends[j] = second = w * k[2]
            np.multiply(pull.astype(np.float32), bends[j], out=pulls[j])
            scores[j] = z @ first + weighted_sum(pull, second) @ basis
            if point.lam == 0:
                continue
            third, fourth = w * k[3], w * k[4]
            cross = weighted_gram(z, pull, third) @ basis
            hessians[j] = cross + cross.T + basis.T @ weighted_gram(pull, pull, fourth) @ basis
            hessians[j] += point.lam * noise.total(block.table.loadings, error, second)
            for change, pair in zip(score_changes, pairs, strict=True):
                (s_up, up), (s_down, down) = (each.smoothing(block, point) for each in pair)
                half = (s_up - s_down) / 2
                pulled = weighted_sum(pull, half * fourth) + weighted_sum(up - down, second)
                change[j] = z @ (half * third) + pulled @ basis
        rows = RowScores(z.astype(np.float32), slopes, pulls, bends)
        hessians = hessians / scale + self._design_grams(rows)
        changes = np.array([up.block_error(block) - down.block_error(block) for up, down in pairs])
        return PathSums(scores / scale, hessians, score_changes / scale, changes), rows

    def _design_grams(self, rows: RowScores) -> Array:
        """The sum over rows of bend z z', at each point."""
        z, turned = rows.z, self.contrasts @ rows.bends
        if len(z) <= _NARROW:
            first, second = np.triu_indices(len(z))
            products = np.empty((first.size, z.shape[1]), z.dtype)
            for a, b, product in zip(first, second, products, strict=True):
                np.multiply(z[a], z[b], out=product)
            grams = np.empty((len(turned), len(z), len(z)))
            grams[:, first, second] = grams[:, second, first] = turned @ products.T
        else:
            grams = np.array([(z * each) @ z.T for each in turned], float)
        return np.tensordot(self.from_contrasts, (grams + grams.swapaxes(1, 2)) / 2, 1)

    def contrast_scores(self, rows: RowScores, factor: Array, out: Array) -> None:
        """Fill the (K, p, n) `out` with the contrasts of the rows' scores, times `factor`."""
        basis = self.objective.noise.basis.astype(np.float32)
        slopes = self.contrasts @ rows.slopes
        pulls = (self.contrasts @ rows.pulls.reshape(len(out), -1)).reshape(rows.pulls.shape)
        slopes *= factor
        pulls *= factor
        for part, slope, pull in zip(out, slopes, pulls, strict=True):
            np.multiply(rows.z, slope, out=part)
            part += basis.T * pull if len(basis) == 1 else basis.T @ pull
