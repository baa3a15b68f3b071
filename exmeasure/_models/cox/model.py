"""The Cox family, and `ex_phreg`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._messages import check_choice, strict_keywords
from exmeasure._models.cox.objective import CoxObjective, cox_objective
from exmeasure._models.cox.results import CoxResults
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._objectives.base import Point
from exmeasure._rows.pieces import LocalRows
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, PerRow
from exmeasure.formula._design.build import Request
from exmeasure.formula._read.roles import Role


@dataclass(frozen=True)
class CoxFamily(ModelFamily):
    tag = "cox"
    stored = ("ties", "events", "entry_at_events")
    results_class = CoxResults
    has_intercept = False
    default_prediction = "linear"
    # Lin and Wei's sandwich already covers a little too often here, and HC3 would add to that.
    default_cov_type = "HC0"

    ties: str
    events: int = 0
    entry_at_events: bool = False

    @property
    def advice(self) -> dict[Feature, str]:
        return {
            Feature.RESPONSE_ERROR: "Error in the times biases hazard ratios, usually towards 1, "
            "and is not corrected. Leave me() out if it is small beside the spread of the times."
        }

    @property
    def offsets(self) -> tuple[str, ...]:
        return ("offset",)

    def notes(self) -> list[str]:
        return self.entry_at_events * [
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
        return replace(self, events=times.size, entry_at_events=bool(tied))

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> CoxObjective:
        return cox_objective(data.table(self.title), sample, layout.names, self.ties == "efron")

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        ratio = np.exp(eta)
        return ratio, ratio

    def residuals(self, layout: Layout, data: Data, coefs: Array, fitted: Array) -> Array:
        """Martingale residuals at the observed covariates."""
        objective = self.objective(layout, data, summarise_sample(data.tables, layout.noise))
        assert isinstance(objective.rows, LocalRows)
        (block,) = objective.rows.pieces
        expected = objective.expected(block, Point(objective.coordinates.theta(coefs), 0.0))
        return block.table.columns["status"] - expected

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
    weights: Any = None,
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Cox regression, corrected for measurement error. The response is the time.

    The other arguments are those of `ex_ols`.

    Parameters
    ----------
    status : str or array_like, optional
        1 for an event and 0 for a censored time. By default every time is an event.
    entry : str or array_like, optional
        When each row comes under observation.
    strata : str or array_like, optional
        Labels of groups that each have their own baseline hazard.
    offset : str or array_like, optional
    ties : {"breslow", "efron"}
    """
    ties = ties.lower() if isinstance(ties, str) else ties
    check_choice("ties", ties, ("breslow", "efron"))
    return formula_model(
        CoxFamily("Cox", ties),
        Request(formula, data, subset, missing, eval_env, error_cov, weights),
        status=1 if status is None else status,
        entry=entry,
        strata=Role(strata, labels=True, predictive=True),
        offset=offset,
    )
