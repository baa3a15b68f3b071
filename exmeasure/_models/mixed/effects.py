"""The best linear prediction of each group's random effects from its residuals.

A residual at the observed covariates holds their error too. A row's own error adds to its variance,
and an error that the group shares acts as one more random effect, which is not reported.
"""

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._models.mixed.group_sums import MEMBER, RANDOM
from exmeasure._rows.table import Table, as_covariances, scaled
from exmeasure._types import Array


def predicted_effects(
    table: Table, sample: SampleSummary, shared: list[int], beta: Array, cov: Array, scale: float
) -> tuple[Array, Array]:
    """The (groups, r) effects, and the (groups, r, r) covariances of their errors."""
    noise, codes, r = sample.noise, table.columns[MEMBER], len(cov)
    slopes = np.zeros((len(noise.names), len(table)))
    for m, coefficient, loading in zip(
        noise.variable, np.append(beta, -1.0)[noise.column], table.loadings, strict=True
    ):
        slopes[m] += coefficient * loading
    error = as_covariances(scaled(table.error, sample.scales))
    z = np.vstack([table.columns[RANDOM], slopes[shared]])
    slopes[shared] = 0.0
    weighted = z / (scale + np.einsum("an,abn,bn->n", slopes, error, slopes))

    def totals(values: Array) -> Array:
        return np.array([np.bincount(codes, row * values) for row in weighted])

    first = np.unique(codes, return_index=True)[1]
    prior = np.zeros((first.size, len(z), len(z)))
    prior[:, :r, :r] = cov
    prior[:, r:, r:] = error[shared][:, shared].take(first, axis=2, mode="clip").T
    precision = np.array([totals(row) for row in z]).T
    posterior = np.linalg.solve(np.eye(len(z)) + prior @ precision, prior)
    effects = np.einsum("gij,jg->gi", posterior, totals(table.endog - beta @ table.exog))
    return effects[:, :r], posterior[:, :r, :r]
