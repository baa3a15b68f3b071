"""Telling one measurement that was copied to several rows from values that tie by rounding."""

import numpy as np

from exmeasure._rows.table import Table
from exmeasure._types import Array

_FEWEST_VALUES = 15
# The order of the rows is judged from this many, and the ties from about as many near the median.
_ROWS_LOOKED_AT = 4000
# Copies that stand together make this share of the rows repeat the last, and far more than chance.
_RUNS, _TIMES_CHANCE = 0.25, 5.0
# Rounding leaves many values that occur once, or else even gaps. The median size of the logarithm
# of the ratio of neighbouring gaps is 0 for those, and 1.1 for values that were never rounded.
_MOST_SINGLES, _UNEVEN_GAPS = 0.25, 0.75


def _in_runs(values: Array) -> bool:
    steps = np.diff(values)
    repeats = np.mean(steps == 0)
    if repeats < _RUNS:
        return False
    counts = np.unique(values, return_counts=True)[1]
    sorted_by_value = abs(np.sign(steps[steps != 0]).sum()) > 0.6 * np.count_nonzero(steps)
    chance = counts @ (counts - 1) / values.size**2
    return bool(
        counts.size >= _FEWEST_VALUES and repeats > _TIMES_CHANCE * chance and not sorted_by_value
    )


def _unrounded_ties(values: Array) -> bool:
    distinct, counts = np.unique(values, return_counts=True)
    if distinct.size < _FEWEST_VALUES or np.mean(counts == 1) > _MOST_SINGLES:
        return False
    return bool(np.median(np.abs(np.diff(np.log(np.diff(distinct))))) > _UNEVEN_GAPS)


def looks_copied(values: Array, table: Table) -> bool:
    """Rows that repeat in every column are a table of counts written out, and do not count."""
    if values.size < 2 * _FEWEST_VALUES:
        return False
    rows = np.arange(min(values.size, _ROWS_LOOKED_AT))
    if not _in_runs(values[rows]):
        if values.size > 4 * _ROWS_LOOKED_AT:
            half = max(_ROWS_LOOKED_AT / values.size, 0.01) / 2
            some = values[:: values.size // _ROWS_LOOKED_AT]
            low, high = np.quantile(some, [0.5 - half, 0.5 + half])
            rows = np.flatnonzero((values >= low) & (values <= high))
        else:
            rows = np.arange(values.size)
        if not _unrounded_ties(values[rows]):
            return False
    rows = rows[np.argsort(values[rows])]
    tied = np.diff(values[rows]) == 0
    others = np.vstack([table.endog[rows], table.exog[:, rows]])
    return bool(np.diff(others, axis=1)[:, tied].any())
