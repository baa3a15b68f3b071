"""Quantile regression on the rows near its kink, with the others pooled.

The loss is linear on each side of the kink. So the rows that stay on one side act as one row, their
mean (Portnoy and Koenker 1997, Statistical Science 12, 279-300). If they are all still on their
sides at the end, the minimum is exactly that of the whole data.
"""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._objectives.base import Block
from exmeasure._objectives.index import KinkedIndexObjective
from exmeasure._objectives.protocols import Kinked
from exmeasure._rows.pieces import LocalRows
from exmeasure._types import Array
from exmeasure.losses import Quantile

# Pooling is worth while if no more than this share of the rows is left.
_MOST_KEPT = 0.3


@dataclass(frozen=True)
class Pooling:
    """Pools the rows that stay on their side while the coefficients are within `radius`."""

    objective: Kinked
    centre: Array
    radius: float

    def _sides(self, block: Block) -> Array:
        """1 above the kink, -1 below it, and 0 for a row that is near."""
        residuals = self.objective.residuals(block, self.centre)
        reach = self.radius * np.sqrt(np.einsum("jn,jn->n", block.z, block.z))
        return np.sign(residuals) * (np.abs(residuals) > reach)

    def _pooled(self, block: Block) -> list[Block]:
        sides, table = self._sides(block), block.table
        near, target = np.flatnonzero(sides == 0), table.endog - table.offset
        weights = np.array([block.w * (sides == side) for side in (-1, 1)])
        totals = weights.sum(axis=1)
        shares = weights[totals > 0] / totals[totals > 0, None]
        z = np.hstack([block.z[:, near], block.z @ shares.T])
        # Without noise, only the response and the offset of a table are read.
        kept = table.take(np.append(near, np.zeros(len(shares), int))).with_columns(
            endog=np.append(target[near], shares @ target), offset=np.zeros(z.shape[1])
        )
        return [Block(kept, np.append(block.w[near], totals[totals > 0]), z, z, kept.loadings)]

    def smaller(self) -> Kinked | None:
        """The pooled objective, for lambda = 0 only. None if it would save little."""
        objective = self.objective
        plain = type(objective) is KinkedIndexObjective and type(objective.loss) is Quantile
        # Rows that are read again in every pass would be pooled again too.
        if not plain or objective.subsample is None or not isinstance(objective.rows, LocalRows):
            return None
        rows = objective.rows.map(self._pooled)
        few = rows.sum(lambda block: block.w.size) <= _MOST_KEPT * objective.sample.nobs
        return replace(objective, rows=rows) if few else None

    def holds_at(self, theta: Array) -> bool:
        """Whether every pooled row is still on its side."""

        def crossed(block: Block) -> int:
            return int(
                np.count_nonzero(self._sides(block) * self.objective.residuals(block, theta) < 0)
            )

        return bool(self.objective.rows.sum(crossed) == 0)
