"""The ordered family, and `ex_ordered`."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, check_choice, quoted, strict_keywords
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._models.ordered.loss import LATENT, OrderedLoss, padded, thresholds
from exmeasure._models.ordered.results import OrderedResults
from exmeasure._objectives.base import Objective
from exmeasure._objectives.extended.parameters import Start, extended_objective
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import INDEX_FEATURES, Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily, Outcomes
from exmeasure._types import Array, PerRow, no_values
from exmeasure.formula._design.build import Request

# A response with more values than this is a measurement, and each would cost a parameter.
_MOST_LEVELS = 100


@dataclass(frozen=True)
class OrderedFamily(ModelFamily):
    """The coefficients are the slopes, the first threshold, and the log steps to the others.

    Attributes
    ----------
    values : those of the table's response, in order: its numbers, or its categories' codes
    first : the uncorrected fit, from which every search starts
    """

    tag = "ordered"
    stored = ("distr", "values", "first")
    results_class = OrderedResults
    has_intercept = False
    ranks_response = True

    distr: str
    values: Array = field(default_factory=no_values)
    first: Array = field(default_factory=no_values)

    @property
    def features(self) -> frozenset[Feature]:
        return INDEX_FEATURES | {Feature.LAPLACE}

    @property
    def advice(self) -> dict[Feature, str]:
        return {Feature.RESPONSE_ERROR: "Its levels are taken as exact. Leave me() out there."}

    @property
    def offsets(self) -> tuple[str, ...]:
        return ("offset",)

    def response_levels(self, name: str, levels: list[Any], ordered: bool) -> list[Any]:
        if ordered:
            return levels
        if all(map(pd.api.types.is_bool, levels)):
            return [False, True]
        raise ValueError(
            f"The response `{name}` has no order among its levels, {quoted(levels)}. Give it one "
            "with pd.Categorical(values, categories=[lowest, ..., highest], ordered=True), or "
            "code it as numbers."
        )

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        name, levels = layout.endog_name, layout.endog_levels
        values = np.unique(np.concatenate(data.tables.collect(lambda t: np.unique(t.endog))))
        if values.size == 1:
            raise NoSolutionError(f"The response `{name}` is constant, so there is nothing to fit.")
        if values.size > _MOST_LEVELS:
            raise ValueError(
                f"The response `{name}` has {values.size} distinct values, and an ordered model "
                f"takes at most {_MOST_LEVELS}. Group them with pd.cut, or use ex_ols."
            )
        if empty := [level for code, level in enumerate(levels or ()) if code not in values]:
            raise ValueError(
                f"The response `{name}` is never {quoted(empty)} in the rows used, so the "
                "thresholds there cannot be told apart. Drop such levels with "
                ".cat.remove_unused_categories(), or merge them with a neighbour."
            )
        return replace(self, values=values)._started(layout, data, sample)

    def _started(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        """Only in the steps themselves is the loss convex, so that separation can be recognised."""
        shares, centre, offset = self._averages(data, sample)
        cuts, p = LATENT[self.distr].quantile(np.cumsum(shares)[:-1]) + offset, centre.size
        start = Start(np.zeros(p), np.diff(cuts, prepend=0.0), 1.0, centre)
        objective = self._objective(layout, data, sample, start, logged=False)
        theta = quietly(fit_naive, objective, Solver(), None, self.coef_names(layout)).theta
        first = objective.coordinates.coefficients(theta)
        return replace(self, first=np.append(first[: p + 1], np.log(first[p + 1 :])))

    def _averages(self, data: Data, sample: SampleSummary) -> list[Array]:
        """Each level's share, and the means of the design and the offset."""

        def totals(table: Table) -> list[Array]:
            w, level = table.loss_weights / sample.weight, np.searchsorted(self.values, table.endog)
            return [
                np.bincount(level, w, self.values.size),
                table.exog @ w,
                np.sum(table.offset * w),
            ]

        return data.tables.sum(totals)

    def _objective(
        self, layout: Layout, data: Data, sample: SampleSummary, start: Start, logged: bool
    ) -> Objective:
        loss = OrderedLoss(LATENT[self.distr], self.values, logged)
        return extended_objective(
            data.tables, sample, layout.names, loss, start, layout.noisy_design
        )

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        shares, centre, _ = self._averages(data, sample)
        if not shares.min() > 0:
            raise NoSolutionError(f"A level of `{layout.endog_name}` has no rows.")
        start = Start(self.first[: centre.size], self.first[centre.size :], 1.0, centre)
        return self._objective(layout, data, sample, start, logged=True)

    def levels(self, layout: Layout) -> list[Any]:
        return layout.endog_levels or [int(v) if v % 1 == 0 else v for v in self.values.tolist()]

    def coef_names(self, layout: Layout) -> list[str]:
        return [*layout.names, *(f"{low}/{high}" for low, high in pairwise(self.levels(layout)))]

    def outcomes(self, layout: Layout, eta: Array, coefs: Array) -> Outcomes:
        latent = LATENT[self.distr]
        gaps, ends = thresholds(coefs[len(layout.names) :])[0][:, None] - eta, ((1, 1), (0, 0))
        names = [f"{layout.endog_name}={level}" for level in self.levels(layout)]
        # F is a step less a signed tail, and differencing them apart keeps small chances' digits.
        tails = np.pad(np.copysign(latent.cdf(-np.abs(gaps)), gaps), ends)
        steps = np.pad(1.0 - np.signbit(gaps), ends, constant_values=((0, 1), (0, 0)))
        slopes = -np.diff(np.pad(np.exp(latent.log_pdf(gaps)), ends), axis=0)
        return Outcomes(names, np.diff(steps, axis=0) - np.diff(tails, axis=0), slopes)

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        """The (n, levels) log odds of each level, and their (coefficients, n, levels) gradient."""
        latent, p = LATENT[self.distr], len(layout.names)
        cuts, slopes = thresholds(coefs[p:])
        gaps = padded(cuts) - (coefs[:p] @ table.exog + table.offset)[:, None]
        low, high = gaps[:, :-1], gaps[:, 1:]
        inside = latent.log_between(low, high)
        outside = np.logaddexp(latent.log_cdf(low), latent.log_cdf(-high))
        below, above = (np.exp(latent.log_pdf(x) - inside - outside) for x in (low, high))
        sides = np.pad(slopes, ((1, 1), (0, 0))).T[:, None]
        by_cuts = sides[..., 1:] * above - sides[..., :-1] * below
        return inside - outside, np.vstack([table.exog[..., None] * (below - above), by_cuts])

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        chance = special.expit(eta)
        return chance, chance * special.expit(-eta)

    def residuals(self, layout: Layout, data: Data, coefs: Array, fitted: Array) -> Array:
        """The chance of a lower level than the one observed, less that of a higher one."""
        level = np.searchsorted(self.values, data.table("`resid`").endog)
        return (fitted * np.sign(level[:, None] - np.arange(self.values.size))).sum(axis=1)

    def facts(self) -> list[tuple[str, str]]:
        return [("No. Levels", str(self.values.size))]

    def notes(self) -> list[str]:
        return (self.values.size > 2) * [
            "As in statsmodels, each threshold's parameter after the first is the logarithm of its "
            "step from the one before. The thresholds themselves have their own table."
        ]


@strict_keywords
def ex_ordered(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    distr: str = "probit",
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    offset: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Ordered probit or logit regression, corrected for measurement error.

    The response is an ordered categorical, or numbers. As in statsmodels' ``OrderedModel`` there is
    no intercept, and the parameters end with the first threshold and the logarithms of the steps
    to the others. The results' ``thresholds()`` gives the thresholds themselves.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`; `offset` as in `ex_glm`.

    Parameters
    ----------
    distr : {"probit", "logit"}
        The logit model is that of proportional odds.
    """
    check_choice("distr", distr, LATENT)
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    family = OrderedFamily(f"Ordered {distr.capitalize()}", distr)
    return formula_model(family, request, offset=offset)
