"""Berkson error under a log link.

If the true index is normal about eta with variance s, the response has the mean exp(eta + s / 2).
So the model holds in the assigned values, with an offset that depends on the coefficients. That
offset is -lambda s / 2, so that the path starts from the uncorrected fit as any other does.
"""

from dataclasses import dataclass, replace

from exmeasure._objectives.base import Block, Derivatives, Point
from exmeasure._objectives.index import IndexObjective
from exmeasure._types import Array


@dataclass(frozen=True, kw_only=True)
class BerksonLogMean(IndexObjective):
    def _tangent(self, block: Block, point: Point) -> Block:
        """Rows whose linear index has the value and the gradient of the offset one at `point`."""
        s, pull = self.noise.spread(block.table.loadings, self.berkson(block), point.theta)
        s, pull = -point.lam * s, -point.lam * pull
        table = block.table.with_columns(offset=block.table.offset - s / 2)
        return replace(block, table=table, z=block.z + self.noise.basis.T @ pull)

    def sums(self, block: Block, point: Point) -> Derivatives:
        moved = self._tangent(block, point)
        s, pull = self.smoothing(moved, point)
        kernel = self.loss.kernel(moved.table.endog, self.index(moved, point.theta), s)
        value, score, hessian = self.assemble(moved, point.lam, pull, kernel)
        bend = self.noise.total(block.table.loadings, self.berkson(block), block.w * kernel[1])
        return Derivatives(value, score, hessian - point.lam * bend)

    def losses(self, block: Block, point: Point) -> Array:
        return super().losses(self._tangent(block, point), point)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        return super().scores(self._tangent(block, point), point, inverse)

    def influences(self, block: Block, point: Point, inverse: Array, jackknife: bool) -> Array:
        # Without the jackknife the rows are moved by `scores`.
        moved = self._tangent(block, point) if jackknife else block
        return super().influences(moved, point, inverse, jackknife)
