"""Standard errors when strata are small.

The scores of a stratum's m rows understate the variance of its total by about log(m) / m, which is
half for a pair. So each small stratum is made one cluster.
"""

import numpy as np

from exmeasure._rows.table import Table
from exmeasure._types import Array

#: A stratum's total can stand for its variance if it is one of at least this many like it.
FEWEST_CLUSTERS = 10
_MOST_ROWS = 100
# Shortfalls of the whole variance: one that is worth mending, and one that is worth a warning.
_SLIGHT, _SERIOUS = 0.03, 0.1


def stratum_numbers(table: Table) -> Array:
    return np.unique(table.columns.get("strata", np.zeros(len(table))), return_inverse=True)[1]


class SmallStrata:
    def __init__(self, table: Table) -> None:
        self._strata = stratum_numbers(table)
        rows, events = np.bincount(self._strata), np.bincount(self._strata, table.columns["status"])
        shares = events / max(events.sum(), 1)
        self._small = (rows <= _MOST_ROWS) & (shares <= 1 / FEWEST_CLUSTERS)
        self._shortfall = float(shares * self._small @ (np.log(rows) / rows))

    @property
    def serious(self) -> bool:
        return self._shortfall > _SERIOUS

    def clusters(self) -> Array | None:
        """One for each small stratum and one for each other row; None if rows will do."""
        if self._shortfall < _SLIGHT:
            return None
        strata, alone = self._strata, self._small.size + np.arange(self._strata.size)
        return np.unique(np.where(self._small[strata], strata, alone), return_inverse=True)[1]
