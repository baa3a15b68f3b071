"""Adding influences up: by row, by cluster, or as a survey's design says."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from exmeasure._objectives.base import Block, Objective
from exmeasure._rows.pieces import Rows
from exmeasure._rows.sampling_design import stratum_codes, unit_codes, units_by_stratum
from exmeasure._types import Array

Influences = Callable[[Block], Array]


@dataclass(frozen=True)
class Sandwich:
    """How influences are added up.

    Attributes
    ----------
    clustered : sum within the rows' "groups" first
    corrected : apply statsmodels' small-sample factor to a clustered covariance
    """

    cov_type: str = "HC0"
    clustered: bool = False
    corrected: bool = True

    @property
    def jackknife(self) -> bool:
        """Whether each row's influence is that of leaving it out."""
        return self.cov_type == "HC3"


def gram(columns: Array) -> Array:
    return columns @ columns.T


def add_up(
    objective: Objective, influences: Influences, sandwich: Sandwich, size: int
) -> tuple[Array, int | None]:
    """The covariance, and the number of clusters. The model has `size` parameters."""
    if sandwich.cov_type == "survey":
        return _by_design(objective.rows, influences, sandwich.clustered)
    if not sandwich.clustered:
        return objective.rows.sum(lambda block: gram(influences(block))), None
    total, groups = objective.rows.grouped_gram(
        lambda b: (b.table.columns["groups"], influences(b))
    )
    groups, n, size = objective.cluster_counts(groups, size)
    if groups < 2:
        raise ValueError(
            "`groups` has a single value. Clustered errors need at least two clusters."
        )
    factor = groups / (groups - 1) * (n - 1) / (n - size) if sandwich.corrected else 1.0
    return total * factor, groups


def _by_design(rows: Rows[Block], influences: Influences, clustered: bool) -> tuple[Array, int]:
    """The primary units' totals, centred within strata and scaled by m / (m - 1)."""
    strata, units = units_by_stratum(rows.map(lambda block: [block.table]), clustered)

    def scaled(block: Block, numerator: Array) -> Array:
        place = np.searchsorted(strata, stratum_codes(block.table))
        return influences(block) * np.sqrt(numerator / (units - 1))[place]

    if clustered:
        total = rows.grouped_gram(lambda b: (unit_codes(b.table), scaled(b, units)))[0]
    else:
        total = rows.sum(lambda block: gram(scaled(block, units)))
    centres = rows.grouped_gram(lambda b: (stratum_codes(b.table), scaled(b, np.ones(1))))[0]
    return total - centres, int(units.sum())
