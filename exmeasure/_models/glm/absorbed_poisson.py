"""Poisson regression with a rate of its own for each group of one factor."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary
from exmeasure._models.glm.absorbed import GroupedFamily
from exmeasure._models.glm.groups import GroupedObjective, Groups, group_codes, grouped_parts
from exmeasure._models.index import warn_of_unfitted_levels
from exmeasure._objectives.base import Block, Objective, Point
from exmeasure._objectives.choices import ChoiceObjective, ConditionalChoices
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, PerRow, no_values

# With fewer groups, those with the highest counts have so much leverage that the plain clustered
# interval is too short: with 40 it covers 93% of the time.
_MANY_GROUPS = 100


class _PlainCounts(ChoiceObjective, GroupedObjective):
    pass


class _ConditionalCounts(ConditionalChoices, GroupedObjective):
    pass


@dataclass(frozen=True)
class AbsorbedPoisson(GroupedFamily):
    """Each array has an entry for each group, and a last one for all of them pooled.

    Attributes
    ----------
    centres, levels : the risk-weighted mean of the design, and the log rate there
    variances : those of the levels, if the counts are Poisson
    """

    tag = "absorbed poisson"
    stored = (*GroupedFamily.stored, "centres", "levels", "variances")
    idle_reason = "one row, or no counts"

    centres: Array = field(default_factory=no_values)
    levels: Array = field(default_factory=no_values)
    variances: Array = field(default_factory=no_values)

    def clustered_covariance(self) -> str:
        return "HC3" if self.groups - self.idle < _MANY_GROUPS else "cluster"

    def useful(self, table: Table) -> Array:
        codes = group_codes(table)
        return (np.bincount(codes) > 1) & (np.bincount(codes, table.endog) > 0)

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        parts = grouped_parts(layout, data.table("`absorb`"), sample, self.useful)
        return (_ConditionalCounts if self.small_sample else _PlainCounts)(**parts, sets=Groups)

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> ModelFamily:
        objective, coefs = problem.objective, fit.estimate.coefs
        assert isinstance(objective, ChoiceObjective)
        point = Point(objective.coordinates.theta(coefs), -1.0)

        def fitted(block: Block) -> Array:
            table, groups, w = block.table, Groups(block.table), block.table.weights
            s = objective.smoothing(block, point)[0]
            eta = coefs @ table.exog + table.offset + s / 2
            top = np.maximum.reduceat(eta, groups.starts)
            risk = w * np.exp(eta - top[groups.of_row])
            # As in the conditional score, each count raises its own row's risk.
            total = groups.totals(risk)
            divisor = 1 + risk / total[groups.of_row] * np.expm1(-s) * self.small_sample
            counts = [w * table.endog, w * table.endog / divisor, w * w * table.endog]
            centres = groups.totals(risk * table.exog) / total
            codes = group_codes(table)[groups.starts]
            return np.vstack([codes, top + np.log(total), groups.totals(np.array(counts)), centres])

        found = np.hstack(objective.rows.collect(fitted))
        _, log_risk, counts, lessened, squares, *centres = found[:, np.argsort(found[0])]
        pooled = np.column_stack([centres, centres @ special.softmax(log_risk)])
        log_risk = np.append(log_risk, special.logsumexp(log_risk))
        lessened, squares = np.append(lessened, counts.sum()), np.append(squares, squares.sum())
        levels = quietly(np.log, lessened) - log_risk + coefs @ pooled
        variances = quietly(np.divide, squares, np.append(counts, counts.sum()) ** 2)
        return replace(self, centres=pooled, levels=levels, variances=variances)

    def _entries(self, table: Table) -> Array:
        return group_codes(table) if "absorb" in table.columns else np.full(len(table), -1)

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        if not self.levels.size:
            raise ValueError("The absorbed effects come from the fit. Use the results' predict.")
        entries = self._entries(table)
        warn_of_unfitted_levels(table)
        gradient = table.exog - self.centres[:, entries]
        return self.levels[entries] + coefs @ gradient + table.offset, gradient

    def extra_variance(self, table: Table) -> PerRow:
        return self.variances[self._entries(table)]
