"""Whether the validated rows contradict the measurement model."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from exmeasure._measurement.validation.lines import Line
from exmeasure._measurement.validation.rates import Rates
from exmeasure._measurement.validation.readings import FEWEST_ROWS, Readings
from exmeasure._messages import quoted
from exmeasure._types import Array

# An error follows a variable if chance would show as much this seldom, in any of those tried, and
# if their correlation given the truth is also this large.
_RARE, _CORRELATION = 1e-3, 0.05


def _given(part: Line | Rates, readings: Readings) -> Array:
    """All that the model lets the recorded value depend on, as columns of a regression."""
    groups = 1.0 * (readings.group == np.arange(len(part.groups))[:, None])
    if isinstance(part, Line):
        own = np.vstack([np.ones(readings.group.size), readings.truth, readings.shifts])
    else:
        own = readings.truth == np.arange(len(part.levels))[:, None]
    return (groups[:, None] * own).reshape(-1, readings.group.size)


def _followed(
    part: Line | Rates, readings: Readings, w: Array, others: Mapping[str, Array]
) -> list[str]:
    rows = readings.compared
    if rows.sum() < 3 * FEWEST_ROWS or not others:
        return []
    readings, root = readings.take(rows), np.sqrt(w[rows])
    given = (_given(part, readings) * root).T

    def left(values: Array) -> Array:
        values = (values * root).T
        rest = values - given @ np.linalg.lstsq(given, values, rcond=None)[0]
        return rest * (np.linalg.norm(rest, axis=0) > 1e-8 * np.linalg.norm(values, axis=0))

    recorded = readings.recorded[None]
    if isinstance(part, Rates):
        recorded = recorded == np.arange(1, len(part.levels))[:, None]
    errors, tried = left(recorded), left(np.array([each[rows] for each in others.values()]))
    shared = np.abs(tried.T @ errors)
    clear = -special.ndtri(_RARE / 2 / shared.size) * np.sqrt(tried.T**2 @ errors**2)
    sizes = np.outer(*(np.linalg.norm(each, axis=0) for each in (tried, errors)))
    found = (shared > np.maximum(clear, _CORRELATION * sizes)).any(axis=1)
    return [name for name, followed in zip(others, found, strict=True) if followed]


def dependence_doubts(
    part: Line | Rates, readings: Readings, w: Array, others: Mapping[str, Array]
) -> list[str]:
    """A warning that the error follows some of the `others`, though `by` does not name them."""
    names = _followed(part, readings, w, others)
    return bool(names) * [
        f"In the validated rows the error of `{part.name}` is related to {quoted(names)}, which "
        "biases the correction. Name what it depends on as `by`, beside `reference`."
    ]


def reference_doubts(part: Line | Rates, readings: Readings) -> list[str]:
    """Warnings that the reference is not what it should be."""
    found = readings.known.all().item() * [
        f"`{part.reference}` has a value in every row, so it simply replaces `{part.name}`. If the "
        "rows that were not validated hold a code, such as 0, make that a missing value."
    ]
    if isinstance(part, Line) and np.unique(readings.truth[readings.known]).size == 2:
        found.append(
            f"The reference `{part.reference}` takes only two values. For a label that is "
            f"sometimes wrong, write mc({part.name}, reference=...). `reference` is the true value "
            "itself, and not a flag for the validated rows."
        )
    return found
