"""The Cox family, and `ex_phreg`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._messages import check_choice, strict_keywords
from exmeasure._models.cox.objective import cox_objective
from exmeasure._models.cox.results import CoxResults
from exmeasure._models.cox.strata import SmallStrata, stratum_numbers
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._objectives.base import Objective, Point
from exmeasure._objectives.choices import ChoiceObjective
from exmeasure._objectives.within import shared_errors
from exmeasure._rows.pieces import LocalRows, nested
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, PerRow
from exmeasure.formula._design.build import Request
from exmeasure.formula._read.roles import Role

# The error multiplies each risk by a lognormal factor. From this variance of its logarithm a few
# rows dominate the early risk sets, until the index is known to within this share of itself.
# Both were set on simulations with slopes of 1 to 2 and 200 to 3,000 rows.
_HEAVY_ERROR, _WELL_KNOWN = 0.85, 0.06


def _heavy_error(objective: Objective, fit: Fit) -> float:
    """`CoxFamily.index_error`."""
    inverse, theta = objective.coordinates.inverse, objective.coordinates.theta(fit.estimate.coefs)
    pull = objective.mean_error() @ theta
    variance, slope = theta @ pull, pull @ inverse
    vague = slope @ fit.estimate.cov @ slope > (_WELL_KNOWN * variance) ** 2
    return float(np.sqrt(variance)) if variance > _HEAVY_ERROR and vague else 0.0


@dataclass(frozen=True)
class CoxFamily(ModelFamily):
    """Proportional hazards.

    Attributes
    ----------
    small_sample : whether the conditional score is solved; files of format 1 did not
    small_strata : whether enough strata are small for that to matter
    split_strata : whether the covariance takes parts of those strata as independent
    shared : the noisy variables that have one value in each stratum
    index_error : the standard deviation that the error gives the log hazard ratio, if that is so
        large that the estimate is far from normal
    baseline : once the rows are removed, the coefficients and the hazard that goes with them
    """

    tag = "cox"
    stored = (
        "ties",
        "events",
        "entry_at_events",
        "small_sample",
        "small_strata",
        "split_strata",
        "shared",
        "index_error",
        "baseline",
    )
    results_class = CoxResults
    has_intercept = False
    default_prediction = "linear"
    # Lin and Wei's sandwich already covers a little too often here, and HC3 would add to that.
    default_cov_type = "HC0"

    ties: str
    events: int = 0
    entry_at_events: bool = False
    small_sample: bool = False
    small_strata: bool = False
    split_strata: bool = False
    shared: tuple[str, ...] = ()
    index_error: float = 0.0
    baseline: list[Any] | None = None

    @property
    def advice(self) -> dict[Feature, str]:
        return {
            Feature.RESPONSE_ERROR: "Error in the times biases hazard ratios, usually towards 1, "
            "and is not corrected. Leave me() out if it is small beside the spread of the times."
        }

    @property
    def offsets(self) -> tuple[str, ...]:
        return ("offset",)

    @property
    def features(self) -> frozenset[Feature]:
        return frozenset({Feature.MISCLASSIFIED, Feature.LAPLACE})

    @property
    def settings(self) -> tuple[str, ...]:
        return ("small_sample",)

    def many_groups_advice(self, layout: Layout) -> str | None:
        return "Leave them out of the formula, and pass the factor as `strata`."

    def clusters(self, table: Table) -> Array | None:
        return SmallStrata(table).clusters() if self.small_sample else None

    def doubts(self, params: pd.Series, bse: pd.Series) -> list[str]:
        shared = [
            f"`{name}` does not vary within `strata`, so a stratum's rows share its error. The "
            "correction takes their errors as independent, and is wrong here. Leave `strata` out, "
            "and pass them as fit(groups=...)."
            for name in self.shared
        ]
        heavy = bool(self.index_error) * [
            f"The effect is so strong that the error moves the log hazard ratio by "
            f"{self.index_error:.2g} (a standard deviation). A few rows then dominate the fit, so "
            "the estimate is skewed and its intervals miss too often. Report it as approximate, "
            "and compare the direct and extrapolated routes."
        ]
        split = self.split_strata * [
            "Many `strata` are small, and the standard errors take parts of them as independent, "
            "so they may be too small. Leave `cov_type` and `groups` out, or give `groups` that "
            "hold whole strata."
        ]
        return shared + heavy + split

    def notes(self) -> list[str]:
        notes = []
        if self.small_sample:
            notes.append("small_sample is on: the estimate solves the conditional score.")
        elif self.small_strata:
            notes.append("small_sample is off, which over-corrects in strata as small as these.")
        return notes + self.entry_at_events * [
            "As in statsmodels, a row that enters at the time of an event is at risk for it. If "
            "rows are (start, stop] pieces of one person's follow-up, add a tiny amount to `entry`."
        ]

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        table = data.table(self.title)
        if (table.endog < 0).any():
            raise ValueError(f"The time `{layout.endog_name}` is negative in some rows. Drop them.")
        if (table.columns.get("entry", 0.0) > table.endog).any():
            raise ValueError(f"`entry` is after `{layout.endog_name}` in some rows. Drop them.")
        times = table.endog[table.columns["status"] == 1]
        tied = np.isin(table.columns.get("entry", ()), times).any()
        small = SmallStrata(table).serious
        if small and not layout.all_normal:
            raise ValueError(
                "Many `strata` are small. Only normal error can be corrected in those, and not "
                "mc() or Laplace error. Merge the strata, or enter them as covariates."
            )
        return replace(
            self,
            events=times.size,
            entry_at_events=bool(tied),
            small_strata=small,
            shared=tuple(shared_errors(table, stratum_numbers(table), sample)),
            small_sample=self.small_sample and layout.all_normal,
        )

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> ModelFamily:
        (table,) = problem.objective.rows.collect(lambda block: block.table)
        own = self.clusters(table)
        whole = own is None or (options.clustered and nested(own, table.columns["groups"]))
        heavy = _heavy_error(problem.objective, fit)
        return replace(self, split_strata=self.small_strata and not whole, index_error=heavy)

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> ChoiceObjective:
        if self.small_sample and not layout.all_normal:
            raise ValueError(
                "`small_sample` is for normal error, and not mc() or Laplace error. Leave it out."
            )
        table, efron = data.table(self.title), self.ties == "efron"
        return cox_objective(table, sample, layout.names, efron, self.small_sample)

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        ratio = np.exp(eta)
        return ratio, ratio

    def residuals(self, layout: Layout, data: Data, coefs: Array, fitted: Array) -> Array:
        """Martingale residuals at the observed covariates."""
        objective = self.objective(layout, data, summarise_sample(data.tables, layout.noise))
        assert isinstance(objective.rows, LocalRows)
        (block,) = objective.rows.pieces
        at = objective.risk(block, Point(objective.coordinates.theta(coefs), 0.0))
        weights = block.table.weights / objective.sample.weight
        return block.table.columns["status"] - at.exposure(at.observed) / weights

    def facts(self) -> list[tuple[str, str]]:
        return [("No. Events", str(self.events)), ("Ties", self.ties.capitalize())]


@strict_keywords
def ex_phreg(
    formula: str,
    data: Any,
    status: Any = None,
    entry: Any = None,
    strata: Any = None,
    offset: Any = None,
    subset: Any = None,
    ties: str = "breslow",
    missing: str = "drop",
    *,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Cox regression, corrected for measurement error. The response is the time.

    `formula`, `data`, `subset`, `missing`, `error_cov`, `validation`, `weights` and `eval_env` are
    as in `ex_ols`.

    Parameters
    ----------
    status : str or array_like, optional
        1 for an event and 0 for a censored time. By default every time is an event.
    entry : str or array_like, optional
        When each row comes under observation.
    strata : str or array_like, optional
        Labels of groups that each have their own baseline hazard. If many are small, standard
        errors are clustered on those by default.
    offset : str or array_like, optional
    ties : {"breslow", "efron"}
    """
    ties = ties.lower() if isinstance(ties, str) else ties
    check_choice("ties", ties, ("breslow", "efron"))
    return formula_model(
        CoxFamily("Cox", ties, small_sample=True),
        Request(formula, data, subset, missing, eval_env, error_cov, weights, validation),
        status=1 if status is None else status,
        entry=entry,
        strata=Role(strata, labels=True, predictive=True),
        offset=offset,
    )
