"""What every kind of knowledge about an error provides."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from exmeasure._rows.table import Table
from exmeasure._types import Array, PerRow


@dataclass(frozen=True)
class Measurements:
    """One noisy variable on n rows.

    Attributes
    ----------
    values : (measurements, n), with NaN where one is missing
    arguments : the values of its keywords in me(), each one number or n
    labels : how a message names each of those
    """

    values: Array
    arguments: Mapping[str, Array]
    labels: Mapping[str, str]


class Totals(NamedTuple):
    """A noisy variable's weighted sums over all rows; the last two are its replicates'."""

    weight: float
    variance: float
    squares: float
    freedom: float


class ErrorSource:
    """One way of knowing an error's variance.

    Attributes
    ----------
    tag : names it in the summary and in saved files
    keywords : those of me() that choose it
    flag : a keyword of me() that, set to True, chooses it instead
    advice : what to say when the error is more than the variable can hold
    """

    tag: ClassVar[str]
    keywords: ClassVar[tuple[str, ...]] = ()
    flag: ClassVar[str | None] = None
    advice: ClassVar[str]

    def variance(self, measured: Measurements) -> Array:
        """The error variance, one for all rows or one for each."""
        raise NotImplementedError

    def columns(self, measured: Measurements) -> dict[str, Array]:
        """The variable's row in any further (k, n) columns of the table."""
        return {}


class EstimatedSource(ErrorSource):
    """A source whose `variance` is a multiple of a scale that the data estimate."""

    def scale(self, name: str, totals: Totals) -> tuple[float, float]:
        """The estimate, and the total weight or degrees of freedom that it was divided by."""
        raise NotImplementedError

    def terms(self, table: Table, variable: int, mean: float) -> tuple[Array, PerRow]:
        """Each row's part in the numerator and in the divisor of `scale`."""
        raise NotImplementedError
