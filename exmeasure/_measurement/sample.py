"""One pass over the rows for their count, and for the error variances that are estimated."""

from dataclasses import dataclass

import numpy as np

from exmeasure._measurement.source import Totals
from exmeasure._measurement.variables import NoisyVariables
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import Table, scaled, weighted_sum
from exmeasure._types import Array

#: The columns that hold what `ErrorSource.spread` gives.
SPREAD = ("within", "freedom")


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

    def influence(self, table: Table) -> Array:
        """Each row's influence on the logarithm of each estimated scale."""
        out = np.zeros((len(self.noise.estimated), len(table)))
        for row, (m, source) in zip(out, self.noise.estimators.items(), strict=True):
            squares, freedom = source.terms(table, m, self.means[m])
            if self.scales[m] > 0:
                row[:] = table.weights * (squares / self.scales[m] - freedom) / self.divisors[m]
        return out


def _summaries(table: Table) -> tuple:
    w, error = table.weights, table.error
    k, total = len(table.noisy), w.sum()
    means = table.noisy @ w / total
    summed = weighted_sum(error.reshape(-1, error.shape[-1]), w) if k else np.zeros(0)
    return (
        len(table),
        total,
        table.loss_weights.sum(),
        means,
        (table.noisy - means[:, None]) ** 2 @ w,
        *(table.columns[role] @ w if role in table.columns else np.zeros(k) for role in SPREAD),
        np.diag(summed) if error.ndim == 2 else summed.reshape(k, k),
        error.shape[-1] > 1,
        [table.endog.min(), table.endog.max()],
    )


def summarise_sample(tables: Rows[Table], noise: NoisyVariables) -> SampleSummary:
    parts = tables.collect(_summaries)
    counts, totals, weights, means, squares, within, freedom, errors, varies, ends = map(
        np.array, zip(*parts, strict=True)
    )
    total = totals.sum()
    mean = totals @ means / total
    variances = (squares.sum(axis=0) + totals @ (means - mean) ** 2) / total
    scales, divisors = np.ones(mean.size), np.full(mean.size, total)
    for m, source in noise.estimators.items():
        sums = Totals(total, variances[m], within[:, m].sum(), freedom[:, m].sum())
        scales[m], divisors[m] = source.scale(noise.names[m], sums)
    error_cov = scaled(errors.sum(axis=0)[:, :, None] / total, scales)[:, :, 0]
    return SampleSummary(
        noise=noise,
        nobs=int(counts.sum()),
        weight=weights.sum(),
        means=mean,
        variances=variances,
        scales=scales,
        divisors=divisors,
        error_cov=error_cov,
        varies=bool(varies.any()),
        endog_varies=bool(np.ptp(ends) > 0),
    )
