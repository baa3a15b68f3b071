"""Least squares, allowing for the error that the exact columns and absorbed factors take away.

Projecting those out of a noisy column removes the share h of each row's error too, where h is the
row's leverage on them. So only 1 - h of it is corrected for.
"""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._models.linear.absorption import Absorption
from exmeasure._objectives.base import Block, Point, jackknifed, quadratic_form, split
from exmeasure._objectives.coordinates import spanning_basis, triangle
from exmeasure._objectives.index import IndexObjective, index_objective
from exmeasure._objectives.protocols import Leveraged
from exmeasure._rows.pieces import LocalRows, Rows, nested
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._types import Array
from exmeasure.losses import SquaredError

_WITHIN = (
    "Absorbing groups removes the variation between them but none of the error, so what is left "
    "can be all noise. Check that the error is stated for one row, and is not shared within a "
    "group; or use ex_mixedlm, which compares groups too."
)


@dataclass(frozen=True, kw_only=True)
class LeastSquaresObjective(IndexObjective, Leveraged):
    """`absorption` is that of any factors, whose leverage is then the column "absorbed"."""

    absorption: Absorption | None = None

    def leverage(self, block: Block) -> Array:
        own = block.w * np.einsum("jn,jn->n", block.z, block.z)
        return own + block.table.columns.get("absorbed", 0.0)

    def influences(self, block: Block, point: Point, inverse: Array, jackknife: bool) -> Array:
        if not jackknife or (self.absorption is None and not np.any(self.noise.fixed)):
            return super().influences(block, point, inverse, jackknife)
        own = 2 * block.w * quadratic_form(inverse, block.z)
        leverage = own + block.table.columns.get("absorbed", 0.0)
        return jackknifed(super().influences(block, point, inverse, False), leverage)

    def cluster_counts(self, clusters: int, size: int) -> tuple[int, int, int]:
        """As in fixest, singletons do not count, nor do effects that are nested in the clusters."""
        if self.absorption is None:
            return super().cluster_counts(clusters, size)
        groups = np.concatenate(self.rows.collect(lambda block: block.table.columns["groups"]))
        used = ~self.absorption.singletons
        groups, free = groups[used], 1
        for codes in self.absorption.codes[:, used]:
            free += 0 if nested(codes, groups) else int(np.count_nonzero(np.bincount(codes))) - 1
        return (
            int(np.count_nonzero(np.bincount(groups))),
            groups.size,
            min(size + free, groups.size - 1),
        )


def _with_exact_leverage(tables: Rows[Table], layout: Layout, weight: float) -> Rows[Table]:
    exact = np.setdiff1d(np.arange(len(layout.names)), layout.noise.column)
    basis = np.zeros((0, 0))
    if exact.size:
        basis = spanning_basis(triangle(tables, lambda table: table.exog[exact], weight))

    def lessened(table: Table) -> list[Table]:
        z = basis.T @ table.exog[exact]
        leverage = table.weights / weight * np.einsum("jn,jn->n", z, z)
        kept = np.maximum(1 - leverage - table.columns.get("absorbed", 0.0), 0.0)
        return [replace(table, error=table.error * kept).with_columns(kept=kept)]

    return split(tables, len(layout.names)).map(lessened)


def absorbed(table: Table, layout: Layout) -> tuple[Table, Absorption]:
    """The table with its factors projected out."""
    codes = table.columns["absorb"]
    absorption = Absorption(codes, table.weights)
    left = absorption.split(np.vstack([table.endog - table.offset, table.exog]))[0]
    factors = quoted(layout.role_names["absorb"])
    if len(table) - absorption.rank <= len(layout.names):
        raise NoSolutionError(
            f"The {absorption.rank} effects of {factors} in `absorb` leave too few of the "
            f"{len(table)} rows to fit. Absorb a factor whose groups have several rows."
        )
    for name, within, x in zip(layout.names, left[1:], table.exog, strict=True):
        if np.abs(within).max() <= 1e-8 * np.ptp(x) + 1e-13 * abs(x[0]):
            raise NoSolutionError(
                f"`{name}` does not vary within the groups of {factors}, so `absorb` takes all of "
                "it. Remove it, or use ex_mixedlm, which compares groups too."
            )
    columns = {"endog": left[0], "offset": np.zeros(len(table)), "absorbed": absorption.leverage()}
    return replace(table, exog=left[1:]).with_columns(**columns), absorption


def least_squares_objective(
    layout: Layout, data: Data, sample: SampleSummary, small_sample: bool
) -> LeastSquaresObjective:
    tables, absorption = data.tables, None
    if "absorb" in layout.role_names:
        table, absorption = absorbed(data.table("`absorb`"), layout)
        tables = LocalRows([table])
    if small_sample:
        tables = _with_exact_leverage(tables, layout, sample.weight)
    plain = index_objective(tables, sample, layout.names, SquaredError())
    if absorption is not None:
        plain = replace(plain, noise=replace(plain.noise, within=_WITHIN))
    return LeastSquaresObjective(**vars(plain), absorption=absorption)
