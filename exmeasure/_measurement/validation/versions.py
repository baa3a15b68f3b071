"""A table's rows as they would be at each combination of the misclassified columns' levels.

Only what differs is kept, in columns whose first axis is the version.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from exmeasure._rows.table import Table
from exmeasure._types import Array

_EXOG = "versions of exog"
_LOADINGS = "versions of loadings"
_ENDOG = "versions of endog"
_INPUT = "versions of input "


def with_versions(table: Table, versions: Sequence[Table], columns: Array) -> Table:
    """`columns` are those of the design that can differ."""
    stored = {_EXOG: np.array([each.exog[columns] for each in versions])}
    parts = {
        _LOADINGS: [np.broadcast_to(t.loadings, (len(t.loadings), len(t))) for t in versions],
        _ENDOG: [t.endog for t in versions],
        **{_INPUT + name: [t.inputs[name] for t in versions] for name in table.inputs},
    }
    for role, each in parts.items():
        if not all(np.array_equal(each[0], other) for other in each[1:]):
            stored[role] = np.array(each)
    return table.with_columns(**stored)


def version_count(table: Table) -> int:
    return len(table.columns[_EXOG]) if _EXOG in table.columns else 0


def version(table: Table, which: int | Array, columns: Array) -> Table:
    """The version numbered `which`, one for all rows or one for each."""

    def chosen(role: str, otherwise: Array) -> Array:
        if role not in table.columns:
            return otherwise
        values = table.columns[role]
        if isinstance(which, int):
            return values[which]
        return np.take_along_axis(values, which.reshape(*[1] * (values.ndim - 1), -1), 0)[0]

    exog = table.exog.copy()
    exog[columns] = chosen(_EXOG, exog[columns])
    return replace(
        table,
        exog=exog,
        loadings=chosen(_LOADINGS, table.loadings),
        columns=table.columns | {"endog": chosen(_ENDOG, table.endog)},
        inputs={name: chosen(_INPUT + name, values) for name, values in table.inputs.items()},
    )
