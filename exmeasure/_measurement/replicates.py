"""An error that repeated measurements reveal. The variable is each row's mean of them."""

import numpy as np

from exmeasure._measurement.source import EstimatedSource, Measurements, Totals
from exmeasure._messages import NoSolutionError
from exmeasure._rows.table import Table, compact
from exmeasure._types import Array, PerRow


class Replicates(EstimatedSource):
    """The scale is the pooled variance of one measurement."""

    tag = "replicates"
    advice = (
        "With so little signal left no correction exists; more replicates, or fewer covariates "
        "that track it, would help. If a column holds error bars, write me(z, sigma=that)."
    )

    def variance(self, measured: Measurements) -> Array:
        return compact(1 / (~np.isnan(measured.values)).sum(axis=0))

    def columns(self, measured: Measurements) -> dict[str, Array]:
        """Each row's sum of squares about its mean, and that sum's degrees of freedom."""
        values = measured.values
        squares = np.nansum((values - row_means(values)) ** 2, axis=0)
        return {"within": squares, "freedom": (~np.isnan(values)).sum(axis=0) - 1.0}

    def scale(self, name: str, totals: Totals) -> tuple[float, float]:
        if totals.freedom == 0:
            raise NoSolutionError(
                f"No row has two measurements of `{name}`, so its error cannot be estimated from "
                "replicates. State it instead, as in me(z, sigma=...)."
            )
        return totals.squares / totals.freedom, totals.freedom

    def terms(self, table: Table, variable: int, mean: float) -> tuple[Array, PerRow]:
        return table.columns["within"][variable], table.columns["freedom"][variable]


def row_means(measurements: Array) -> Array:
    if len(measurements) == 1:
        return measurements[0]
    return np.nansum(measurements, axis=0) / (~np.isnan(measurements)).sum(axis=0)
