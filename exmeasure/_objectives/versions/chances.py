"""The chances in a likelihood over true levels: of each level, and of what was then recorded.

Each is a multinomial logit, whose first outcome has a logit of zero.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from exmeasure._measurement.validation.rates import Rates
from exmeasure._measurement.validation.readings import Readings
from exmeasure._measurement.validation.versions import version
from exmeasure._objectives.base import Block
from exmeasure._objectives.coordinates import spanning_basis, triangle
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._rows.table import Table, weighted_gram
from exmeasure._types import Array

# Added to each count behind a starting value, so that no logit starts at infinity.
_PRIOR_COUNT = 0.5


@dataclass(frozen=True)
class Multinomial:
    """One factor of a row's likelihood, under each version of the row.

    Attributes
    ----------
    place : its parameters among all, as (outcomes - 1, regressors)
    regressors : from a block and a version's number, the (regressors, n) design
    outcome : from the same, the outcome's number in all rows or in each
    """

    place: slice
    outcomes: int
    regressors: Callable[[Block, int], Array]
    outcome: Callable[[Block, int], Array]

    def terms(self, block: Block, v: int, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Minus the log chance of the outcome, its gradient, the chances, and the design."""
        u, rows = self.regressors(block, v), np.arange(block.w.size)
        logits = np.vstack([np.zeros(rows.size), theta[self.place].reshape(-1, len(u)) @ u])
        logs, outcome = special.log_softmax(logits, axis=0), self.outcome(block, v)
        chances = np.exp(logs[1:])
        residuals = chances - (outcome == np.arange(1, self.outcomes)[:, None])
        return -logs[outcome, rows], _by_outcome(residuals, u), chances, u

    def hessian(self, chances: Array, u: Array, w: Array) -> Array:
        spread = _by_outcome(chances, u)
        own = linalg.block_diag(*(weighted_gram(u, u, w * each) for each in chances))
        return own - weighted_gram(spread, spread, w)


def _by_outcome(values: Array, u: Array) -> Array:
    return (values[:, None] * u).reshape(-1, u.shape[1])


def prevalence(objective: VersionedObjective) -> tuple[Multinomial, Array] | None:
    """The true covariates' levels given all that is exact, and starting values; None if only the
    response is misclassified."""
    model, sample = objective.weighting.measurement, objective.sample
    covariates = [j for j, rates in enumerate(model.rates) if not rates.response]
    if not covariates:
        return None
    shape = [len(rates.levels) for rates in model.rates]
    sizes = [shape[j] for j in covariates]
    cells = [
        int(np.ravel_multi_index([v[j] for j in covariates], sizes)) for v in np.ndindex(*shape)
    ]

    # An assigned value, or one whose error is zero, is known; the others have a mixture.
    noise = sample.noise
    known = [m for m in noise.covariates if not (sample.error_cov * objective.noise.factors)[m, m]]

    def exact(table: Table) -> Array:
        # Each version of a column is exact too, and may hold a variable that has no term alone.
        fixed = np.setdiff1d(np.arange(len(table.exog)), noise.design_columns)
        moving = np.intersect1d(fixed, model.columns)
        parts = [np.ones((1, len(table))), table.exog[np.setdiff1d(fixed, moving)]]
        parts += [table.noisy[known], np.broadcast_to(table.offset, (1, len(table)))]
        parts += [version(table, v, model.columns).exog[moving] for v in range(len(cells))]
        for rates in model.rates:
            if not rates.by_response:
                group = Readings.of(table.columns, rates.name).group
                parts.append(group == np.arange(1, len(rates.groups))[:, None])
        return np.vstack(parts)

    tables = objective.rows.map(lambda block: [block.table])
    basis = spanning_basis(triangle(tables, exact, sample.weight))

    def moments(block: Block) -> tuple[Array, Array]:
        shares = np.bincount(cells, model.weights(block.table, -1.0) @ block.w)
        return shares, basis.T @ exact(block.table) @ block.w

    shares, constant = objective.rows.sum(moments)
    shares = np.maximum(shares, 0.1 / shares.size)
    start = np.outer(np.log(shares[1:] / shares[0]), constant).ravel()
    return Multinomial(
        slice(start.size),
        shares.size,
        lambda block, v: basis.T @ exact(block.table),
        lambda block, v: np.array(cells[v]),
    ), start


def recording(rates: Rates, truths: list[int], first: int) -> tuple[Multinomial, Array]:
    """The recorded level given the group and the true level, which `truths` has by version."""
    groups, levels = len(rates.groups), len(rates.levels)
    counts = rates.values * rates.counts[:, None] + _PRIOR_COUNT
    start = np.log(counts[:, 1:] / counts[:, :1]).transpose(1, 0, 2).ravel()

    def cells(block: Block, v: int) -> Array:
        cell = Readings.of(block.table.columns, rates.name).group * levels + truths[v]
        return 1.0 * (cell == np.arange(groups * levels)[:, None])

    def recorded(block: Block, v: int) -> Array:
        return Readings.of(block.table.columns, rates.name).recorded.astype(np.intp)

    return Multinomial(slice(first, first + start.size), levels, cells, recorded), start
