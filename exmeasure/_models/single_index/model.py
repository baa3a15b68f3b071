"""The single-index family, its results, and `ex_vcsim`."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, stats

from exmeasure._estimation.solving.noise_fraction import noise_fraction
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import check_count, quoted, strict_keywords
from exmeasure._models.model import ExtrapolationModel, formula_model
from exmeasure._models.single_index.curves import Curves
from exmeasure._models.single_index.objective import (
    Pilot,
    by_rows,
    single_index_objective,
    spline_basis,
)
from exmeasure._models.single_index.results import SingleIndexResults
from exmeasure._models.single_index.search import find_pilots
from exmeasure._objectives.base import Objective, Point
from exmeasure._objectives.coordinates import triangle
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, no_values
from exmeasure.formula._design.build import Request
from exmeasure.formula._parse.terms import summands
from exmeasure.formula._read.roles import Role

# Knots are too dense if, somewhere, the error leaves less than this share of the usual signal.
_LEAST_LOCAL_SIGNAL = 0.3


@dataclass(frozen=True)
class SingleIndexFamily(ModelFamily):
    """The coefficients are the index at the pilot's scale, then each function's knot values."""

    tag = "vcsim"
    stored = ("df", "varies", "centre", "direction", "knots")
    results_class = SingleIndexResults

    df: int | None = None
    varies: bool = True
    centre: Array = field(default_factory=no_values)
    direction: Array = field(default_factory=no_values)
    knots: Array = field(default_factory=no_values)

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        for pilot in find_pilots(data.table(self.title), layout.role_names["index"], self.df):
            family = replace(self, **vars(pilot))
            objective, free = family.objective(layout, data, sample), pilot.direction.size - 1
            signal = 1 - noise_fraction(objective).value
            plain, corrected = objective.evaluate(
                [Point(objective.coordinates.start, x) for x in (0, -1)]
            )
            local = linalg.eigvalsh(corrected.hessian[free:, free:], plain.hessian[free:, free:])
            if local[0] > _LEAST_LOCAL_SIGNAL * signal:
                break
        table = data.table(self.title)
        r = triangle(data.tables, lambda t: np.vstack([t.exog, t.endog]), sample.weight)
        # The last entry is the residuals' size when no coefficient varies.
        gain = 2 * len(table) * np.log(max(r[-1, -1], 1e-300) / objective.coordinates.unit)
        # The search over directions counts as a few more degrees of freedom for each.
        freedom = len(layout.names) * (family.knots.size - 1) + 3 * free
        return replace(family, varies=bool(gain > stats.chi2.isf(1e-3, freedom)))

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        pilot, index = Pilot(self.centre, self.direction, self.knots), layout.role_names["index"]
        return single_index_objective(data.table(self.title), sample, layout.names, index, pilot)

    def param_names(self, layout: Layout) -> list[str]:
        return layout.role_names["index"]

    def coef_names(self, layout: Layout) -> list[str]:
        values = [f"{name}[knot {j + 1}]" for name in layout.names for j in range(self.knots.size)]
        return self.param_names(layout) + values

    def _length(self, coefs: Array) -> float:
        """The index's length, with the sign of its first entry."""
        return float(np.copysign(np.linalg.norm(coefs[: self.direction.size]), coefs[0]))

    def report(self, coefs: Array, estimate: Array) -> Array:
        index = coefs[..., : self.direction.size]
        return (
            np.sign(self._length(estimate)) * index / np.linalg.norm(index, axis=-1, keepdims=True)
        )

    def report_slopes(self, coefs: Array) -> Array:
        unit = self.report(coefs, coefs)
        across = (np.eye(unit.size) - np.outer(unit, unit)) / self._length(coefs)
        return np.pad(across, ((0, 0), (0, coefs.size - unit.size)))

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        if "index" not in table.columns:
            raise ValueError("This model has no design matrix: use transform=True.")
        w, count = table.columns["index"] - self.centre[:, None], self.direction.size
        value, slope = (
            by_rows(table.exog, each) for each in spline_basis(self.knots, coefs[:count] @ w, 2)
        )
        return coefs[count:] @ value, np.vstack([w * (coefs[count:] @ slope), value])

    def curves(self, estimate: Array) -> Curves:
        return Curves(self.centre, self.knots, np.sign(self._length(estimate)))

    def doubts(self, params: pd.Series, bse: pd.Series) -> list[str]:
        if not self.varies:
            return [
                f"The coefficients do not clearly vary with any index of {quoted(params.index)}, "
                "so the index is not identified and its standard errors mean little. Use ex_ols."
            ]
        return bool(params.iloc[0] < 2 * bse.iloc[0]) * [
            f"The index's sign is set by `{params.index[0]}`, whose entry is not clearly above "
            "zero, so the sign of the whole index is arbitrary. Put another variable first."
        ]

    def facts(self) -> list[tuple[str, str]]:
        return [("Spline knots", str(self.knots.size))]


@strict_keywords
def ex_vcsim(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    index: str | None = None,
    df: int | None = None,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """A varying-coefficient single index, y = x'g(w'beta) + error, corrected for error in x.

    The results' ``params`` is beta, of length 1 with its first entry positive, and
    ``curve(u)`` gives the functions g. ``curve_bands(u)`` and ``plot_curves()`` add their bands.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`.

    Parameters
    ----------
    index : str
        The exact variables w, as in ``"w1 + w2"``.
    df : int, optional
        The number of knots of each natural cubic spline. The default is chosen by AIC.
    """
    variables = summands(index, "index") if isinstance(index, str) else []
    if len(variables) < 2:
        raise ValueError(
            "`index` must join two or more exact variables, as in index='w1 + w2'. For one, use "
            "ex_ols with a term like me(z, sigma=0.3):cr(w, df=5)."
        )
    family = SingleIndexFamily("Single Index", None if df is None else check_count("df", df, 2))
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    return formula_model(family, request, index=Role(variables, several=True, predictive=True))
