"""A variable as it was recorded, beside its true value where that is known."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from exmeasure._messages import NoSolutionError
from exmeasure._types import Array

#: Fewer validated rows than this in a group give no usable estimate of the error.
FEWEST_ROWS = 10


class Readings(NamedTuple):
    """One variable on n rows. A category is held as the number of its level.

    Attributes
    ----------
    truth : NaN where the row was not validated
    group : the number of the row's group, if the error differs between groups
    shifts : (s, n), the numeric variables that move the recorded value
    """

    recorded: Array
    truth: Array
    group: Array
    shifts: Array

    @classmethod
    def of(cls, columns: Mapping[str, Array], name: str) -> "Readings":
        """From a table's columns, or a separate study's."""
        recorded, truth, group, *_ = values = columns[readings_role(name)]
        return cls(recorded, truth, group.astype(np.intp), values[3:])

    def column(self) -> Array:
        return np.vstack([self.recorded, self.truth, self.group, self.shifts])

    def take(self, rows: Array) -> "Readings":
        return Readings(*(each[..., rows] for each in self))

    @property
    def known(self) -> Array:
        return ~np.isnan(self.truth)

    @property
    def compared(self) -> Array:
        """The rows that have both values."""
        return self.known & ~np.isnan(self.recorded)


def readings_role(name: str) -> str:
    return f"readings of {name}"


def within(group: str) -> str:
    """How a message names a group."""
    return f" where {group}" if group else ""


def check_validated(name: str, group: str, count: int, least: int = FEWEST_ROWS) -> None:
    if count < least:
        raise NoSolutionError(
            f"Only {count} rows{within(group)} have both `{name}` and its `reference`, too few to "
            f"estimate the error; at least {least} are needed. "
            + (
                "Merge the groups of `by`, or leave it out."
                if group
                else "If the validated rows are in another frame, pass it as `validation`."
            )
        )
