"""The strata and primary units of a survey, from the columns "design_strata" and "groups"."""

import numpy as np

from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import Table
from exmeasure._types import Array

# Odd, so that multiplying by it keeps 64-bit codes distinct.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def stratum_codes(table: Table) -> Array:
    return table.columns.get("design_strata", np.zeros(len(table), int)).astype(np.uint64)


def unit_codes(table: Table) -> Array:
    """Units are nested in strata, so one label in two strata is two units."""
    return stratum_codes(table) * _MIXER + table.columns["groups"].astype(np.uint64)


def units_by_stratum(tables: Rows[Table], clustered: bool) -> tuple[Array, Array]:
    """The strata's sorted codes, and how many units, or else rows, each one has."""

    def seen(table: Table) -> tuple[Array, Array]:
        if not clustered:
            return np.unique(stratum_codes(table), return_counts=True)
        units, first = np.unique(unit_codes(table), return_index=True)
        return stratum_codes(table)[first], units

    strata, found = map(np.concatenate, zip(*tables.collect(seen), strict=True))
    if clustered:
        return np.unique(strata[np.unique(found, return_index=True)[1]], return_counts=True)
    codes, place = np.unique(strata, return_inverse=True)
    return codes, np.bincount(place, found).astype(int)
