"""Poisson and logistic regression within the groups of one factor."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._models.glm.groups import (
    GroupedObjective,
    Groups,
    group_codes,
    grouped_parts,
)
from exmeasure._models.glm.matched import MatchedObjective
from exmeasure._models.index import IndexFamily, warn_of_unfitted_levels
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._objectives.base import Block, Objective, Point
from exmeasure._objectives.choices import ChoiceObjective, ConditionalChoices
from exmeasure._objectives.within import shared_errors, varies_within
from exmeasure._results.ratios import RatioPlot, RatioResults
from exmeasure._rows.pieces import LocalRows, quietly
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, PerRow, no_values
from exmeasure.formula._design.build import Request
from exmeasure.formula._read.roles import Role, absorbed_factors

# With fewer groups, those with the highest counts have so much leverage that the plain clustered
# interval is too short: with 40 it covers 93% of the time.
_MANY_GROUPS = 100


@dataclass(frozen=True)
class _AbsorbedFamily(IndexFamily):
    """What the two models share.

    Attributes
    ----------
    groups, idle : how many groups there are, and how many of them say nothing of the slopes
    """

    stored: ClassVar[tuple[str, ...]] = ("loss", "small_sample", "groups", "idle")
    has_intercept = False
    independent_rows = False
    jackknifes_groups = True
    idle_reason: ClassVar[str]

    small_sample: bool = True
    groups: int = 0
    idle: int = 0

    @property
    def features(self) -> frozenset[Feature]:
        return frozenset()

    @property
    def advice(self) -> dict[Feature, str]:
        linear = (
            "State the error on the scale that enters the model, as in me(np.log(z), sigma=...)."
        )
        return super().advice | {
            Feature.NONLINEAR_TERMS: f"{linear} Or leave `absorb` out.",
            Feature.LIKELIHOOD: "With `absorb`, leave `method` out.",
        }

    @property
    def settings(self) -> tuple[str, ...]:
        return ("small_sample",)

    def many_groups_advice(self, layout: Layout) -> str | None:
        return "Absorb the factor that has the smallest groups; `absorb` takes only one here."

    def clusters(self, table: Table) -> Array:
        return group_codes(table)

    def useful(self, table: Table) -> Array:
        """For each group, whether it says anything of the slopes."""
        raise NotImplementedError

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        table = data.table("`absorb`")
        if not sample.endog_varies:
            raise NoSolutionError(f"The response `{layout.endog_name}` is constant.")
        useful = self.useful(table)
        if useful.any() and (shared := shared_errors(table, group_codes(table), sample)):
            raise NoSolutionError(
                f"`{shared[0]}` does not vary within the groups of "
                f"{quoted(layout.role_names['absorb'])}, so `absorb` takes all of it, and a "
                "group's rows share its error. Leave `absorb` out, and pass the factor as "
                "fit(groups=...)."
            )
        return replace(self, groups=useful.size, idle=int((~useful).sum()))

    def facts(self) -> list[tuple[str, str]]:
        return [("Absorbed Effects", str(self.groups))]

    def notes(self) -> list[str]:
        on = "small_sample is on: the estimate solves the conditional score."
        off = "small_sample is off, which over-corrects unless the groups are large."
        idle = f"{self.idle} groups say nothing of the slopes: they have {self.idle_reason}."
        return [on if self.small_sample else off] + [idle] * bool(self.idle)


class _PlainCounts(ChoiceObjective, GroupedObjective):
    pass


class _ConditionalCounts(ConditionalChoices, GroupedObjective):
    pass


@dataclass(frozen=True)
class AbsorbedPoisson(_AbsorbedFamily):
    """Each array has an entry for each group, and a last one for all of them pooled.

    Attributes
    ----------
    centres, levels : the risk-weighted mean of the design, and the log rate there
    variances : those of the levels, if the counts are Poisson
    """

    tag = "absorbed poisson"
    stored = (*_AbsorbedFamily.stored, "centres", "levels", "variances")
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


class _OddsPlot(RatioPlot):
    outcome, rug_label, ratio = "endog", "cases", "odds ratio"


class ConditionalLogitResults(RatioResults):
    _fit_plot = _OddsPlot


@dataclass(frozen=True)
class ConditionalLogit(_AbsorbedFamily):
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


def absorbed_model(
    family: ModelFamily, request: Request, absorb: Any, offset: Any, exposure: Any
) -> ExtrapolationModel:
    factors = absorbed_factors(absorb, request.data)
    if len(factors) != 1:
        raise ValueError(
            f"`absorb` takes one factor in the {family.title} model, not {len(factors)}. Absorb "
            "the one with the most levels, and write the others in the formula, as in C(year)."
        )
    family.check_exposure(exposure)
    role = Role(factors, several=True, labels=True, predictive=True)
    return formula_model(family, request, absorb=role, offset=offset, exposure=exposure)
