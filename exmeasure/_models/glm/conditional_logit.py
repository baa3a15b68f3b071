"""Logistic regression given the number of cases in each group of one factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._models.glm.absorbed import GroupedFamily
from exmeasure._models.glm.groups import group_codes, grouped_parts
from exmeasure._models.glm.matched import MatchedObjective
from exmeasure._objectives.base import Point
from exmeasure._objectives.within import varies_within
from exmeasure._results.ratios import RatioPlot, RatioResults
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, PerRow


class _OddsPlot(RatioPlot):
    outcome, rug_label, ratio = "endog", "cases", "odds ratio"


class ConditionalLogitResults(RatioResults):
    _fit_plot = _OddsPlot


@dataclass(frozen=True)
class ConditionalLogit(GroupedFamily):
    """The groups' own odds cannot be estimated, so a prediction is an odds ratio."""

    tag = "conditional logit"
    results_class = ConditionalLogitResults
    default_prediction = "linear"
    idle_reason = "only cases, or only controls"

    def configured(self, **settings: Any) -> ModelFamily:
        if not settings["small_sample"]:
            raise ValueError(
                "A logit with `absorb` has no plain estimator: an effect for each group biases it "
                "even without error. Leave `small_sample` out, or write C(group) if "
                "groups are large."
            )
        return self

    def useful(self, table: Table) -> Array:
        cases = np.bincount(group_codes(table), table.endog)
        return (cases > 0) & (cases < np.bincount(group_codes(table)))

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        table = data.table("`absorb`")
        if not np.isin(table.endog, (0, 1)).all() or np.any(table.columns.get("trials", 1) != 1):
            raise ValueError(
                f"With `absorb`, the response `{layout.endog_name}` must be 0 or 1 in each row, "
                "not a proportion or a count. Give each trial a row with its own measurement."
            )
        if varies_within(table.weights, group_codes(table)):
            raise ValueError(
                "`weights` differ within a group of `absorb`, but a conditional logit weighs whole "
                "groups. Give all the rows of a group one weight."
            )
        return super().tuned(layout, data, sample)

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> MatchedObjective:
        table = data.table("`absorb`")
        return MatchedObjective(**grouped_parts(layout, table, sample, self.useful))

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        ratio = np.exp(eta)
        return ratio, ratio

    def residuals(self, layout: Layout, data: Data, coefs: Array, fitted: Array) -> Array:
        """The response, less the row's chance of being a case given how many its group has."""
        table = data.table("`resid`")
        numbered = Data(LocalRows([table.with_columns(row=np.arange(len(table)))]), None)
        objective = self.objective(layout, numbered, summarise_sample(data.tables, layout.noise))
        point, residuals = Point(objective.coordinates.theta(coefs), 0.0), np.zeros(len(table))
        for rows, excess in objective.rows.collect(
            lambda block: (block.table.columns["row"], objective.excess(block, point))
        ):
            residuals[rows] -= excess
        return residuals
