"""Averages over the true covariates, from the noisy ones.

Noise of variance lambda S is added to a function of the design and averaged out, as for a loss. The
rule's weights match the moments of that noise at lambda = -1, so each row's value is unbiased for
that at its true covariates if the function is a polynomial of the rule's degree, and nearly so if
it is smooth.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._objectives.base import VARIANCE_STEP, Objective, nudged
from exmeasure._objectives.integrated.quadrature import error_root, too_large
from exmeasure._objectives.integrated.rules import polynomial_rule
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._rows.pieces import add
from exmeasure._rows.table import Table, scaled
from exmeasure._specification.data import Layout
from exmeasure._types import Array

#: From a (p, n) design and the coefficients, some values for each row.
RowFunction = Callable[[Array, Array], Array]

# The rules' degrees. One is passed over if it has more nodes than this, unless it is the last.
_DEGREES, _MOST_NODES = (12, 10, 8, 6, 4), 300
# The function is given about this many values of the design at a time.
_BATCH = 100_000


@dataclass(frozen=True)
class TrueAverage:
    """The rows, and their errors, are those of `objective`."""

    layout: Layout
    objective: Objective
    function: RowFunction
    degree: int

    @classmethod
    def of(cls, layout: Layout, objective: Objective, function: RowFunction) -> "TrueAverage":
        count = len(layout.noise.names)
        for degree in _DEGREES:
            rule = polynomial_rule(count, degree, -1.0) if count else (None, np.ones(1))
            if rule is not None and (rule[1].size <= _MOST_NODES or degree == _DEGREES[-1]):
                return cls(layout, objective, function, degree)
        raise too_large(objective.sample)

    def _exog(self, table: Table, shift: Array) -> Array:
        """The (p, m, n) design once the noisy variables have moved by (k, m, n)."""
        layout, exog = self.layout, np.repeat(table.exog[:, None], shift.shape[1], axis=1)
        column = layout.noise.design_columns
        if layout.noise.degree > 1:
            assert layout.encoder is not None
            exog[column] = layout.encoder.noisy_design(table, table.noisy[:, None] + shift)
            return exog
        for j, m, loading in zip(column, layout.noise.variable, table.loadings, strict=False):
            exog[j] += loading * shift[m]
        return exog

    def rows(self, table: Table, coefs: Array) -> Array:
        """The (values, sets, n) corrected values, under each of the (sets, coefficients)."""
        objective = self.objective
        if not isinstance(objective, VersionedObjective):
            return self._without_normal_error(objective, table, coefs)
        each = objective.weighting.tables(table, -1.0)
        parts = (self._without_normal_error(objective.inner, t, coefs) * w for t, w in each)
        return functools.reduce(add, parts)

    def _without_normal_error(self, objective: Objective, table: Table, coefs: Array) -> Array:
        error = scaled(table.error, objective.sample.scales * objective.noise.factors)
        if not error.any():
            return np.stack([self.function(table.exog, each) for each in coefs], axis=1)
        rule = polynomial_rule(len(error), self.degree, -1.0)
        assert rule is not None
        root, (nodes, weights), total = error_root(error), rule, 0.0
        for part in np.array_split(np.arange(weights.size), self._batches(table, weights.size)):
            exog = self._exog(table, np.einsum("abn,bm->amn", root, nodes[:, part]))
            values = (self.function(exog.reshape(len(exog), -1), each) for each in coefs)
            total += np.stack(
                [weights[part] @ each.reshape(-1, *exog.shape[1:]) for each in values], axis=1
            )
        return np.asarray(total)

    @staticmethod
    def _batches(table: Table, nodes: int) -> int:
        return min(table.exog.size * nodes // _BATCH + 1, nodes)

    def under(self, objective: Objective) -> "TrueAverage":
        return replace(self, objective=objective)

    def means(self, coefs: Array) -> Array:
        """The (values, sets) weighted means."""
        tables = self.objective.rows.map(lambda block: block.table.split(2048))
        sums, weight = tables.sum(lambda t: [self.rows(t, coefs) @ t.weights, t.weights.sum()])
        return sums / weight

    def influence(self, coefs: Array, means: Array) -> Callable[[Table], Array]:
        """Each row's influence on the means at fixed `coefs`, directly and through the error."""
        sample = self.objective.sample
        weight = self.objective.rows.sum(lambda block: block.table.weights.sum())
        by_scale = np.zeros((means.size, len(sample.noise.estimated)))
        for j, m in enumerate(sample.noise.estimated):
            larger = self.under(nudged(self.objective, m)[0])
            by_scale[:, j] = (larger.means(coefs[None])[:, 0] - means) / VARIANCE_STEP

        def of(table: Table) -> Array:
            spread = self.rows(table, coefs[None])[:, 0] - means[:, None]
            return spread * table.weights / weight + by_scale @ sample.influence(table)

        return of
