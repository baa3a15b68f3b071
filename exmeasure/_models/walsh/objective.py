"""Walsh averages: the sum over i <= j of |r_i + r_j|, divided by 2 n (n + 1).

That is half the sum over all ordered pairs with independent noise, plus a term for each row that
puts right the pair of the row with itself, whose two noises are one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._models.walsh.pair_sums import PairSums, exact_signs
from exmeasure._objectives.base import Block, Derivatives, Point, Traits, jackknifed, quadratic_form
from exmeasure._objectives.index import LinearObjective, linear_blocks
from exmeasure._objectives.linear_noise import design_noise
from exmeasure._objectives.protocols import Kinked
from exmeasure._objectives.row_loss import loss_coordinates
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._types import Array
from exmeasure.losses import Quantile

# The grid resolves noise down to this share of the median residual; less is rounded up to it.
_FINEST = 2e-3


@dataclass(frozen=True, kw_only=True)
class WalshObjective(LinearObjective, Kinked):
    """`count` is the n of the definition: the number of rows, or the sum of whole weights."""

    count: float

    def residuals(self, block: Block, theta: Array) -> Array:
        return block.table.endog - self.index(block, theta)

    @property
    def _norm(self) -> float:
        return self.count / (2 * (self.count + 1))

    def _pairs(self, r: Array, s: Array) -> PairSums:
        least = max((_FINEST * np.median(np.abs(r[:: r.size // 1000 + 1]))) ** 2, 1e-8 * s.max())
        return PairSums(r, np.maximum(s, least))

    def sums(self, block: Block, point: Point) -> Derivatives:
        r, z, w = self.residuals(block, point.theta), block.z, block.w
        s, pull = self.smoothing(block, point)
        if not s.any():
            signs = w * (exact_signs(r, w) + np.sign(r) / self.count) * self._norm
            return Derivatives(float(signs @ r), -z @ signs, np.zeros((len(z), len(z))))
        pairs = self._pairs(r, s)
        spectra = pairs.transform(np.vstack([w, w * z, w * pull]))
        field = [(-1) ** j * pairs.derivative(w, spectra[0], j) for j in range(5)]
        field[0] = field[0] / 2 - field[1] * pairs.moved
        value, score, hessian = self.assemble(block, point.lam, pull, field)
        hessian += pairs.coupling(
            -spectra[1 : len(z) + 1], self.noise.basis.T @ spectra[len(z) + 1 :]
        )
        # The median loss is |r| / 2, so k(2r, 4s) - k(2r, 2s) / 2 is 4 K(r, s) - 2 K(r, s / 2).
        for multiple, part in ((4 / self.count, 1.0), (-2 / self.count, 0.5)):
            kernel = Quantile().kernel(r, np.zeros(1), part * s)
            own = self.assemble(block, part * point.lam, part * pull, kernel)
            value += multiple * own.value
            score += multiple * own.score
            hessian += multiple * own.hessian
        return Derivatives(value * self._norm, score * self._norm, hessian * self._norm)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        r, z, w = self.residuals(block, point.theta), block.z, block.w
        s, pull = self.smoothing(block, point)
        a = np.broadcast_to(self.noise.basis.T @ pull, z.shape)
        pairs = self._pairs(r, s) if s.any() else None

        def field(masses: Array, order: int) -> Array:
            if pairs is None:
                return exact_signs(r, masses) if order == 1 else np.zeros(r.size)
            return pairs.derivative(masses, pairs.transform(masses[None])[0], order)

        # A row is one half of each of its pairs, and the partner's terms move with it too.
        bend = field(w, 2)
        partners = [field(w * a_j, 2) - field(w * z_j, 1) for z_j, a_j in zip(z, a, strict=True)]
        scores = self._norm * w * (a * bend - z * field(w, 1) + np.array(partners))
        if inverse is None:
            return scores
        return jackknifed(scores, self._norm * w * bend * quadratic_form(inverse, z))


def walsh_objective(table: Table, sample: SampleSummary, names: Sequence[str]) -> WalshObjective:
    coordinates = loss_coordinates(LocalRows([table]), sample, names, Quantile())
    return WalshObjective(
        rows=LocalRows([linear_blocks(sample, coordinates.basis)(table)]),
        coordinates=coordinates,
        count=table.count,
        sample=sample,
        noise=design_noise(sample.noise, names, coordinates.basis),
        traits=Traits(degree=2),
    )
