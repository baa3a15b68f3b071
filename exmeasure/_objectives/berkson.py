"""Berkson error under a log link.

If the true index is normal about eta with variance s, the response has the mean exp(eta + s / 2).
So the model holds in the assigned values, with an offset that depends on the coefficients.
"""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._objectives.base import Block, Derivatives, Point
from exmeasure._objectives.index import IndexObjective
from exmeasure._types import Array


@dataclass(frozen=True, kw_only=True)
class BerksonLogMean(IndexObjective):
    def _variances(self, block: Block) -> Array:
        return block.table.columns["berkson"] * np.reshape(self.noise.factors, (-1, 1))

    def _tangent(self, block: Block, theta: Array) -> Block:
        """Rows whose linear index has the value and the gradient of eta + s / 2 at `theta`."""
        s, pull = self.noise.spread(block.table.loadings, self._variances(block), theta)
        table = block.table.with_columns(offset=block.table.offset - s / 2)
        return replace(block, table=table, z=block.z + self.noise.basis.T @ pull)

    def sums(self, block: Block, point: Point) -> Derivatives:
        moved = self._tangent(block, point.theta)
        s, pull = self.smoothing(moved, point)
        kernel = self.loss.kernel(moved.table.endog, self.index(moved, point.theta), s)
        value, score, hessian = self.assemble(moved, point.lam, pull, kernel)
        bend = self.noise.total(block.table.loadings, self._variances(block), block.w * kernel[1])
        return Derivatives(value, score, hessian + bend)

    def losses(self, block: Block, point: Point) -> Array:
        return super().losses(self._tangent(block, point.theta), point)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        return super().scores(self._tangent(block, point.theta), point, inverse)

    def influences(self, block: Block, point: Point, inverse: Array, jackknife: bool) -> Array:
        # Without the jackknife the rows are moved by `scores`.
        moved = self._tangent(block, point.theta) if jackknife else block
        return super().influences(moved, point, inverse, jackknife)
