"""The versions of a block, and their weights at each lambda.

A misclassified row has a version for each level, weighted by a power of the rates. For Laplace
error the corrected loss is f + lambda sigma**2 f'' / 2 (Hong and Tamer 2003, Journal of
Econometrics 117, 1-19), so a row has a version for each node of a second difference.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._measurement.validation.model import MeasurementModel, Move
from exmeasure._measurement.validation.versions import version, version_count
from exmeasure._messages import quoted
from exmeasure._objectives.base import Block, with_table
from exmeasure._rows.table import Table, as_variances
from exmeasure._types import Array

# The nodes, in standard deviations of the error, and their weights in half a second derivative.
_STEP = 0.25
_NODES = _STEP * np.arange(-2, 3)
_HALF_CURVATURE = np.array([-1, 16, -30, 16, -1]) / (24 * _STEP**2)

_MOST_VERSIONS = 625


@dataclass(frozen=True)
class Weighting:
    """How the versions are made.

    Attributes
    ----------
    laplace : the noisy variables whose error is Laplace's
    variances : for every noisy variable, what multiplies `Table.error`
    basis : maps the design's columns to working coordinates; None if the model has no design
    strength : multiplies the power of the rates
    held : from this lambda on, these errors stay undone while normal noise is added. None if they
        follow lambda too.
    """

    measurement: MeasurementModel
    laplace: list[int]
    variances: Array
    move: Move
    basis: Array | None
    strength: float = 1.0
    held: float | None = None

    def rescaled(self, factors: Array | float) -> "Weighting":
        """A single factor scales every error, and one for each noisy variable only theirs."""
        strength = self.strength * (1.0 if np.ndim(factors) else float(factors))
        return replace(self, variances=self.variances * factors, strength=strength)

    @property
    def is_normal(self) -> Array:
        """For each noisy variable, whether its error is left to the objective itself."""
        return ~np.isin(np.arange(self.variances.size), self.laplace)

    def _own(self, lam: float) -> float:
        if self.held is None:
            return lam
        return -1.0 if lam >= self.held else -lam / self.held

    def tables(self, table: Table, lam: float) -> Iterator[tuple[Table, Array]]:
        """Each version, and its weight in each row once `lam` times the errors are added."""
        columns = self.measurement.columns
        for v, weight in enumerate(self.measurement.weights(table, lam * self.strength)):
            if not weight.any():
                continue
            at_level = version(table, v, columns) if self.measurement.rates else table
            if not self.laplace or lam == 0:
                yield at_level, weight
                continue
            sigma = np.sqrt(as_variances(table.error) * self.variances[:, None])[self.laplace]
            stencil = (_NODES == 0) + lam * _HALF_CURVATURE
            for nodes in map(list, np.ndindex(*[_NODES.size] * len(self.laplace))):
                noisy = table.noisy.copy()
                noisy[self.laplace] += sigma * _NODES[nodes, None]
                yield self.move(at_level, noisy), weight * stencil[nodes].prod()

    def blocks(self, block: Block, lam: float) -> Iterator[Block]:
        """The versions, whose weights sum in each row to the block's own."""
        for table, weight in self.tables(block.table, self._own(lam)):
            yield self._block(block, table, block.w * weight)

    def levels(self, table: Table) -> list[Table]:
        """The rows at each combination of levels."""
        return [version(table, v, self.measurement.columns) for v in range(version_count(table))]

    def _block(self, block: Block, table: Table, w: Array) -> Block:
        block = (
            replace(block, table=table)
            if self.basis is None
            else with_table(block, table, self.basis)
        )
        return replace(block, w=w)


def check_version_count(levels: Mapping[str, int]) -> None:
    """`levels` has the number of versions that each variable calls for."""
    if (count := math.prod(levels.values())) > _MOST_VERSIONS:
        raise ValueError(
            f"The errors of {quoted(levels)} would need {count} versions of each row, and the "
            f"most is {_MOST_VERSIONS}: one for each combination of levels, times five for each "
            "Laplace error. Merge levels, or correct fewer variables."
        )
