"""Whether the validated rows look like a random share of the rest."""

import numpy as np
from scipy import stats

from exmeasure._measurement.validation.lines import Line
from exmeasure._measurement.validation.rates import Rates
from exmeasure._measurement.validation.readings import FEWEST_ROWS, Readings
from exmeasure._messages import quoted
from exmeasure._rows.table import Table
from exmeasure._types import Array

# The validated rows differ evidently from the others beyond this many standard errors.
_EVIDENT = 3.5


def _difference(values: Array, readings: Readings, w: Array) -> float:
    """That of the validated rows' ranks from the others', within groups, in standard errors."""

    def centred(x: Array) -> Array:
        means = np.bincount(readings.group, w * x) / np.bincount(readings.group, w).clip(1e-300)
        return x - means[readings.group]

    left = centred(stats.rankdata(values))
    if np.abs(left).max() <= 1e-10 * values.size:
        return 0.0
    terms = w * left * centred(1.0 * readings.known)
    return float(abs(terms.sum()) / max(np.linalg.norm(terms), 1e-300))


def chosen_by(part: Line | Rates, table: Table, response: str) -> list[str]:
    """The names of the variables that evidently decided which rows were validated."""
    readings = Readings.of(table.columns, part.name)
    rows = ~np.isnan(readings.recorded)
    readings, w = readings.take(rows), table.weights[rows]
    if min(readings.known.sum(), (~readings.known).sum()) < FEWEST_ROWS:
        return []
    z = readings.recorded
    if isinstance(part, Rates):
        signs = {part.name: [1.0 * (z == k) for k in range(len(part.levels))]}
    else:
        signs = {part.name: [z, np.abs(z - np.median(z))]}
    outcomes = [table.endog, *([table.columns["status"]] if "status" in table.columns else [])]
    signs.setdefault(response, [1.0 * each[rows] for each in outcomes])
    return [
        name
        for name, each in signs.items()
        if any(_difference(values, readings, w) > _EVIDENT for values in each)
    ]


def selection_doubt(part: Line | Rates, names: list[str], weighted: bool) -> str:
    return (
        f"The rows that have `{part.reference}` differ from the others in {quoted(names)}"
        f"{', even with the `weights`' * weighted}, so they were evidently not chosen at random. "
        f"If they were chosen by `{part.name}` or by the response, the correction can be biased. "
        "Pass `weights` that undo the choice: 1 / p for a validated row and 1 / (1 - p) for any "
        "other, where p is the row's chance of being validated."
    )
