"""One pass over the rows for their count, and for the error variances that are estimated."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from exmeasure._measurement.copies import looks_copied
from exmeasure._measurement.source import Totals
from exmeasure._measurement.variables import NoisyVariables
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import Table, scaled, weighted_sum
from exmeasure._types import Array


@dataclass(frozen=True)
class SampleSummary:
    """Weighted summaries of the k noisy variables. Variances divide by the total weight.

    Attributes
    ----------
    weight : the sum of the loss weights
    scales : (k,)
        What multiplies each variable's `Table.error`: 1, unless its source estimates a scale.
    divisors : (k,)
        The total weight, or degrees of freedom, behind each estimated scale.
    error_cov : (k, k)
        The mean error covariance of a row.
    berkson : (k,)
        The mean variance of any Berkson error, which `error_cov` leaves out.
    tails : (k,)
        The kurtosis of the differences between replicates, over a normal one's.
    copied : the variables whose values seem to be copied from row to row
    varies, endog_varies : whether the error, and the response, differ between rows
    """

    noise: NoisyVariables
    nobs: int
    weight: float
    means: Array
    variances: Array
    scales: Array
    divisors: Array
    error_cov: Array
    varies: bool
    endog_varies: bool
    berkson: Array | float = 0.0
    tails: Array | float = 1.0
    copied: list[str] = field(default_factory=list)

    def influence(self, table: Table) -> Array:
        """Each row's influence on the logarithm of each estimated scale."""
        out = np.zeros((len(self.noise.estimated), len(table)))
        for row, (m, source) in zip(out, self.noise.estimators.items(), strict=True):
            squares, freedom = source.terms(table, m, self.means[m])
            if self.scales[m] > 0:
                row[:] = table.weights * (squares / self.scales[m] - freedom) / self.divisors[m]
        return out


class _Sums(NamedTuple):
    """What one table sends back; once they are gathered, each field has a row for each table."""

    count: Any
    total: Any
    weight: Any
    means: Any
    squares: Any
    within: Any
    freedom: Any
    fourths: Any
    berkson: Any
    error: Any
    varies: Any
    ends: Any
    copied: Any


def _sums(table: Table) -> _Sums:
    w, error = table.weights, table.error
    k, total = len(table.noisy), w.sum()
    means = table.noisy @ w / total
    summed = weighted_sum(error.reshape(-1, error.shape[-1]), w) if k else np.zeros(0)
    within, freedom, berkson = (
        table.columns.get(role, np.zeros((k, 1))) for role in ("within", "freedom", "berkson")
    )
    return _Sums(
        count=len(table),
        total=total,
        weight=table.loss_weights.sum(),
        means=means,
        squares=(table.noisy - means[:, None]) ** 2 @ w,
        within=weighted_sum(within, w),
        freedom=weighted_sum(freedom, w),
        fourths=weighted_sum(within**2 / (freedom + 2), w),
        berkson=weighted_sum(berkson, w),
        error=np.diag(summed) if error.ndim == 2 else summed.reshape(k, k),
        varies=error.shape[-1] > 1,
        ends=[table.endog.min(), table.endog.max()],
        copied=[looks_copied(values, table) for values in table.noisy],
    )


def summarise_sample(tables: Rows[Table], noise: NoisyVariables) -> SampleSummary:
    parts = _Sums(*map(np.array, zip(*tables.collect(_sums), strict=True)))
    totals, means, within, freedom = parts.total, parts.means, parts.within, parts.freedom
    total = totals.sum()
    mean = totals @ means / total
    variances = (parts.squares.sum(axis=0) + totals @ (means - mean) ** 2) / total
    scales, divisors = np.ones(mean.size), np.full(mean.size, total)
    for m, source in noise.estimators.items():
        sums = Totals(total, variances[m], within[:, m].sum(), freedom[:, m].sum())
        scales[m], divisors[m] = source.scale(noise.names[m], sums)
    error_cov = scaled(parts.error.sum(axis=0)[:, :, None] / total, scales)[:, :, 0]
    squared = np.maximum(within.sum(axis=0) ** 2, 1e-300)
    return SampleSummary(
        noise=noise,
        nobs=int(parts.count.sum()),
        weight=parts.weight.sum(),
        means=mean,
        variances=variances,
        scales=scales,
        divisors=divisors,
        error_cov=error_cov,
        varies=bool(parts.varies.any()),
        endog_varies=bool(np.ptp(parts.ends) > 0),
        berkson=parts.berkson.sum(axis=0) / total,
        tails=parts.fourths.sum(axis=0) * freedom.sum(axis=0) / squared,
        copied=[
            noise.names[m]
            for m in noise.covariates
            if parts.copied[parts.count.argmax(), m] and error_cov[m, m] > 0
        ],
    )
