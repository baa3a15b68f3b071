"""Marginal effects of the design's columns, by statsmodels' definitions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._estimation.covariance.averages import AverageMoves, average_covariance
from exmeasure._estimation.curves.path import standard_errors
from exmeasure._estimation.fit import Fit
from exmeasure._inputs.checks import finite_vector
from exmeasure._messages import check_between, check_choice, quoted, warn
from exmeasure._objectives.base import Objective
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._results.derived.margins import MarginalEffects
from exmeasure._results.derived.true_averages import RowFunction, TrueAverage
from exmeasure._results.estimates import CorrectedEstimates
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Layout
from exmeasure._specification.doubts import selection_doubts
from exmeasure._specification.family import ModelFamily, Outcomes
from exmeasure._specification.specification import Specification
from exmeasure._types import Array

# Slopes in the coefficients are central differences over this share of a standard error.
_STEP = 1e-3
# An average is doubtful if the next coarser rule moves it by this many standard errors.
_UNSETTLED = 0.5
# No average over the true values is made for these, though a linear design keeps its mean.
_NOT_AVERAGED = {Feature.PROPORTIONAL, Feature.BERKSON}
_ELSEWHERE = "Take them at one point, by giving every column a value in `atexog`."
_MOVED_ALONE = (
    "As in statsmodels, each column is moved alone, even if it shares a variable with another. For "
    "the whole effect of a variable that is in an interaction or a curve, compare predictions."
)


@dataclass(frozen=True)
class _Effects:
    """The effect of each of `columns` on each outcome. `steps` holds those that are discrete."""

    family: ModelFamily
    layout: Layout
    columns: list[int]
    method: str
    steps: Mapping[int, str]

    def _outcomes(self, eta: Array, coefs: Array) -> Outcomes:
        return self.family.outcomes(self.layout, eta, coefs)

    def __call__(self, exog: Array, coefs: Array) -> Array:
        eta, relative = coefs[: len(exog)] @ exog, self.method.startswith("ey")
        _, means, slopes = self._outcomes(eta, coefs)
        rates = slopes / means if relative else slopes
        out = np.empty((len(means), len(self.columns), eta.size))
        for place, j in enumerate(self.columns):
            if j not in self.steps:
                out[:, place] = rates * (coefs[j] * exog[j] if "ex" in self.method else coefs[j])
                continue
            ends = (-exog[j], 1 - exog[j]) if self.steps[j] == "dummy" else (-1.0, 1.0)
            low, high = (self._outcomes(eta + coefs[j] * end, coefs).means for end in ends)
            change = np.log(high / low) if relative else high - low
            out[:, place] = change / (ends[1] - ends[0])
        return out.reshape(-1, eta.size)


def _kinds(spec: Specification) -> tuple[Array, Array, Array]:
    """Which columns vary, which hold only 0 and 1, and which only whole numbers."""

    def kinds(table: Table) -> list[Array]:
        x = table.exog
        return [x.min(1), x.max(1), ((x == 0) | (x == 1)).all(1), (x == np.rint(x)).all(1)]

    parts = np.array(spec.rows("`get_margeff`").tables.collect(kinds))
    exact = ~np.isin(np.arange(parts.shape[2]), spec.layout.noise.design_columns)
    binary, whole = parts[:, 2:].all(axis=0) & exact
    return parts[:, 0].min(axis=0) < parts[:, 1].max(axis=0), binary, whole & ~binary


def _fixed_values(atexog: Any, names: list[str]) -> dict[int, float]:
    if atexog is None:
        return {}
    if not isinstance(atexog, (Mapping, pd.Series)):
        values = finite_vector("atexog", atexog)
        if values.size != len(names):
            raise ValueError(f"`atexog` must be a dict, or one value for each of {quoted(names)}.")
        return dict(enumerate(values))
    fixed = {}
    for key, value in atexog.items():
        if key not in (*names, *range(len(names))):
            raise ValueError(f"`atexog` names {key!r}, but the columns are {quoted(names)}.")
        place = names.index(key) if key in names else int(key)
        fixed[place] = check_between(f"atexog[{key!r}]", value, -np.inf, np.inf)
    return fixed


def _true_average(spec: Specification, objective: Objective, function: RowFunction) -> TrueAverage:
    unknown = set(_NOT_AVERAGED)
    if not isinstance(objective, VersionedObjective):
        unknown.add(Feature.LAPLACE)
    if obstacles := [feature.label for feature in spec.layout.features if feature in unknown]:
        raise ValueError(
            f"Effects cannot be averaged over the rows with {obstacles[0]}. {_ELSEWHERE}"
        )
    return TrueAverage.of(spec.layout, objective, function)


def _point(spec: Specification, at: str, varies: Array, fixed: Mapping[int, float]) -> Array:
    """The one (p, 1) row of the design at which effects are taken."""
    layout, sample = spec.layout, spec.sample
    exact = not np.any(sample.error_cov + sample.berkson)
    noisy = layout.noise.design_columns[: 0 if exact else None]
    free = [j for j in (*noisy, *layout.measurement.columns) if j not in fixed]
    if at == "median" and free:
        raise ValueError(
            f"The true median of {quoted(layout.names[j] for j in free)} is not known. Give a "
            "value in `atexog`."
        )
    data = spec.rows("`get_margeff`")
    if at == "median":
        table = data.table("at='median'")
        point = np.array([_median(column, table.weights) for column in table.exog])
    elif at == "mean" and free and (layout.noise.degree > 1 or layout.measurement.rates):
        average = _true_average(spec, spec.objective("`get_margeff`"), lambda exog, _: exog)
        point = average.means(np.zeros((1, 0)))[:, 0]
    else:
        point = np.divide(*data.tables.sum(lambda t: [t.exog @ t.weights, t.weights.sum()]))
    return np.where(varies & (at == "zero"), 0.0, point)[:, None]


def _median(values: Array, weights: Array) -> float:
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    return values[order][
        [np.searchsorted(below, below[-1] / 2, s) for s in ("left", "right")]
    ].mean()


def _differenced(means: Any, fit: Fit) -> tuple[Array, Array]:
    """``means(sets of coefficients)`` at the estimate, and its slopes in them."""
    coefs = fit.estimate.coefs
    steps = np.maximum(_STEP * standard_errors(fit.estimate.cov), 1e-8 * np.abs(coefs) + 1e-300)
    found = quietly(means, np.vstack([coefs, coefs + np.diag(steps), coefs - np.diag(steps)]))
    if not np.isfinite(found).all():
        raise ValueError(
            "The effects are not finite in some rows, or within reach of their error, as when a "
            f"mean is zero or a term is undefined there. {_ELSEWHERE}"
        )
    up, down = np.split(found[:, 1:], 2, axis=1)
    return found[:, 0], (up - down) / (2 * steps)


def _averaged(results: CorrectedEstimates, function: RowFunction) -> tuple[Array, Array]:
    spec, fit, coefs = results._spec, results._fit, results._fit.estimate.coefs
    problem = spec.problem("`get_margeff`")
    average = _true_average(spec, problem.objective, function)
    if results.method == "likelihood":  # the average counts on a random choice, if the fit did not
        doubts = selection_doubts(spec.layout, spec.rows("`get_margeff`"), "direct")
        warn([doubt for doubt in doubts if doubt not in spec.layout.doubts])
    values, slopes = _differenced(average.means, fit)
    moves = AverageMoves(
        slopes,
        average.influence(coefs, values),
        lambda of: average.under(of).means(coefs[None])[:, 0],
    )
    cov = quietly(average_covariance, problem, results._options, fit, moves)
    coarser = replace(average, degree=average.degree - 2).means(coefs[None])[:, 0]
    if (np.abs(coarser - values) > _UNSETTLED * standard_errors(cov)).any():
        warn([f"The error is too large for a reliable average over the true values. {_ELSEWHERE}"])
    return values, cov


def marginal_effects(
    results: CorrectedEstimates, at: str, method: str, atexog: Any, dummy: bool, count: bool
) -> MarginalEffects:
    check_choice("at", at, ("overall", "mean", "median", "zero"))
    check_choice("method", method, ("dydx", "eyex", "dyex", "eydx"))
    if (dummy or count) and "ex" in method:
        raise ValueError(f"`dummy` and `count` take steps of one, which method={method!r} cannot.")
    spec, fit = results._spec, results._fit
    family, layout = spec.family, spec.layout
    probe = family.outcomes(layout, np.array([-0.7, 0.1, 1.3]), fit.estimate.coefs)
    (varies, binary, whole), fixed = _kinds(spec), _fixed_values(atexog, layout.names)
    columns = [j for j in family.effect_columns(layout) if varies[j]]
    if not columns:
        raise ValueError("This model has no linear term to take the effect of. Use plot_fit.")
    steps = {j: "count" for j in columns if count and whole[j]}
    steps |= {j: "dummy" for j in columns if dummy and binary[j]}
    effects = _Effects(family, layout, columns, method, steps)

    def function(exog: Array, coefs: Array) -> Array:
        if fixed:
            exog = exog.copy()
            exog[list(fixed)] = np.array(list(fixed.values()))[:, None]
        return effects(exog, coefs)

    # Effects that are the same in every row need no average.
    alike = len(fixed) == len(layout.names) or (method == "dydx" and (probe.slopes == 1).all())
    if at == "overall" and not alike:
        values, cov = _averaged(results, function)
    else:
        point = _point(spec, "zero" if alike else at, varies, fixed)
        values, slopes = _differenced(
            lambda sets: np.hstack([function(point, c) for c in sets]), fit
        )
        cov = slopes @ fit.estimate.cov @ slopes.T
    names = [layout.names[j] for j in columns]
    labels = pd.MultiIndex.from_product([probe.names, names], names=["endog", "exog"])
    facts = {"Dep. Variable": layout.endog_name, "Model": family.title, "Method": method, "At": at}
    shared = layout.noise.degree > 1 or any(":" in name or "**" in name for name in names)
    rows = labels if probe.names else pd.Index(names)
    return MarginalEffects(rows, values, cov, results._df, facts, [_MOVED_ALONE] * shared)
