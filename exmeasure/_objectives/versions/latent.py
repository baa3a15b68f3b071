"""The likelihood of a model whose only errors are misclassified columns.

The Hessian is that of the complete data, averaged over the levels, less the variance of the
complete score (Louis 1982, Journal of the Royal Statistical Society B 44, 226-233).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from exmeasure._measurement.validation.model import MeasurementModel, Move
from exmeasure._objectives.base import (
    Block,
    Derivatives,
    Objective,
    Point,
    Traits,
    left_out,
    with_table,
)
from exmeasure._objectives.versions.levels import Levels, Summed
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._rows.table import weighted_gram
from exmeasure._types import Array


@dataclass(frozen=True, kw_only=True)
class LatentLevels(Objective):
    """`inner` is minus the log likelihood of a row whose levels are known. Its parameters come
    first, and then those of `levels`."""

    inner: Objective
    levels: Levels

    def _summed(self, block: Block, theta: Array) -> tuple[list[Block], Point, Summed]:
        own, logits = np.split(theta, [self.inner.coordinates.start.size])
        point, once = Point(own, 0.0), replace(block, w=np.ones(block.w.size))
        tables = self.levels.weighting.levels(block.table)
        versions = [with_table(once, table, self.inner.coordinates.basis) for table in tables]
        given = [(self.inner.losses(v, point), self.inner.scores(v, point)) for v in versions]
        return versions, point, replace(self.levels, params=logits).summed(block, given)

    def sums(self, block: Block, point: Point) -> Derivatives:
        (versions, own, found), w = self._summed(block, point.theta), block.w
        mean = np.einsum("vn,vpn->pn", found.posterior, found.complete)
        ridge = (np.arange(point.theta.size) >= own.theta.size) * self.levels.ridge * w.sum()
        hessian = weighted_gram(mean, mean, w) + np.diag(2 * ridge)
        for v, (version, weight) in enumerate(zip(versions, found.posterior * w, strict=True)):
            factors = zip(self.levels.factors, found.chances[v], strict=True)
            hessian += linalg.block_diag(
                self.inner.sums(replace(version, w=weight), own).hessian,
                *(factor.hessian(*chances, weight) for factor, chances in factors),
            )
            hessian -= weighted_gram(found.complete[v], found.complete[v], weight)
        return Derivatives(float(w @ found.losses), found.scores @ w, hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        scores = block.w * self._summed(block, point.theta)[2].scores
        return scores if inverse is None else left_out(block, scores)

    def under(self, model: MeasurementModel, move: Move) -> "LatentLevels":
        return replace(self, levels=self.levels.under(model))


def latent_levels(objective: VersionedObjective, start: Array) -> LatentLevels:
    """The likelihood of `objective`'s rows, from the model's coefficients `start`."""
    levels, plain = Levels.of(objective), replace(objective.coordinates, unit=1.0)
    return LatentLevels(
        rows=objective.rows,
        sample=objective.sample,
        coordinates=plain.extended(np.append(plain.theta(start), levels.params)),
        noise=objective.noise,
        traits=Traits(direct=True, convex=False),
        inner=objective.inner,
        levels=levels,
    )
