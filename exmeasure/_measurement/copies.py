"""Telling one measurement that was copied to several rows from values that tie by rounding."""

import numpy as np

from exmeasure._rows.table import Table
from exmeasure._types import Array

_FEWEST_VALUES = 15
# The order of the rows is judged from this many, and the ties from about as many near the median.
_ROWS_LOOKED_AT = 4000
# Copies that stand together make this share of the rows repeat the last, and far more than chance.
_RUNS, _TIMES_CHANCE = 0.25, 5.0
# Rounded values that are sorted, or that drift, step to the very next value more often than this.
_DRIFTING = 0.6
# Plain rounding leaves even gaps. The median size of the logarithm of the ratio of neighbouring
# gaps is 0 for those, and 1.1 for values that were never rounded.
_UNEVEN_GAPS = 0.75
# Ratios and sums of rounded values tie too, with uneven gaps. But they do not give this share
# of the values one count, nor make tied rows more alike than others by so many standard errors.
_SAME_COUNT, _ALIKE = 0.6, 3.5
# Where clusters hold the copies, at most half of the ties are between clusters, and by rounding.
_CROSSING = 0.75


def _in_runs(values: Array) -> bool:
    repeats = np.mean(np.diff(values) == 0)
    if repeats < _RUNS:
        return False
    _, ranks, counts = np.unique(values, return_inverse=True, return_counts=True)
    chance, steps = counts @ (counts - 1) / values.size**2, np.abs(np.diff(ranks))
    return bool(
        counts.size >= _FEWEST_VALUES
        and repeats > _TIMES_CHANCE * chance
        and np.mean(steps[steps > 0] == 1) < _DRIFTING
    )


def _tied_rows_are_alike(values: Array, response: Array) -> bool:
    """Rows that share an error share its part of the residual. Ties are put in a random order."""
    order = np.lexsort((np.random.default_rng(0).random(values.size), values))
    tied, apart = np.diff(values[order]) == 0, np.abs(np.diff(response[order]))
    spread = apart.std() * np.sqrt(1 / tied.sum() + 1 / (~tied).sum())
    return bool(apart[~tied].mean() - apart[tied].mean() > _ALIKE * spread)


def _evenly_spaced(distinct: Array) -> bool:
    if distinct.size < _FEWEST_VALUES:
        return False
    return bool(np.median(np.abs(np.diff(np.log(np.diff(distinct))))) <= _UNEVEN_GAPS)


def _unrounded_ties(values: Array, response: Array) -> bool:
    distinct, counts = np.unique(values, return_counts=True)
    if not _FEWEST_VALUES <= distinct.size <= (1 - _RUNS) * values.size:
        return False
    # If only some rows were rounded, as in a series with imputed days, those are the ones that tie.
    if _evenly_spaced(distinct) or _evenly_spaced(distinct[counts > 1]):
        return False
    regular = np.bincount(counts)[2:].max() > _SAME_COUNT * counts.size
    return bool(regular) or _tied_rows_are_alike(values, response)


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
        if not _unrounded_ties(values[rows], table.endog[rows]):
            return False
    rows = rows[np.argsort(values[rows])]
    tied = np.diff(values[rows]) == 0
    others = np.vstack([table.endog[rows], table.exog[:, rows]])
    return bool(np.diff(others, axis=1)[:, tied].any())


def crosses(values: Array, clusters: Array) -> bool:
    """Whether the copies of a value mostly lie in different clusters."""
    order = np.lexsort((clusters, values))
    tied = np.diff(values[order]) == 0
    return bool(np.count_nonzero(np.diff(clusters[order])[tied]) > _CROSSING * tied.sum())
