"""Least squares with a linear mean, with or without absorbed factors."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError
from exmeasure._models.index import IndexFamily, warn_of_unfitted_levels
from exmeasure._models.linear.objective import LeastSquaresObjective, least_squares_objective
from exmeasure._models.linear.results import LinearResults
from exmeasure._models.linear.scatter import Scatter, measure_scatter
from exmeasure._objectives.base import Objective
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily, are_many
from exmeasure._types import Array, PerRow, no_values


@dataclass(frozen=True)
class LinearFamily(IndexFamily):
    """Least squares.

    Attributes
    ----------
    small_sample : whether the exact columns' leverage is allowed for
    scatter : the fields of a `Scatter`, once the model is fitted
    absorbed : the rank of any absorbed factors
    """

    tag = "linear"
    stored: ClassVar[tuple[str, ...]] = ("loss", "small_sample", "scatter", "absorbed")
    results_class = LinearResults

    small_sample: bool = False
    scatter: tuple[float, ...] | None = None
    absorbed: int = 0

    @property
    def features(self) -> frozenset[Feature]:
        own = (Feature.RESPONSE_ERROR, Feature.PROPORTIONAL, Feature.BERKSON)
        return super().features | {*own, Feature.LIMITS, Feature.LIKELIHOOD, Feature.HC2}

    @property
    def settings(self) -> tuple[str, ...]:
        return ("small_sample",)

    def needs_likelihood(self, layout: Layout) -> bool:
        return layout.noise.degree > 1 and super().needs_likelihood(layout)

    def needs_normal_error(self, layout: Layout) -> bool:
        return layout.noise.degree > 1

    def many_groups_advice(self, layout: Layout) -> str | None:
        if self.small_sample:
            return None
        return "They are allowed for, as `absorb` is, only beside plain linear me() terms."

    def routed(self, method: str, extrapolant: Any) -> tuple[ModelFamily, str]:
        if method == "likelihood" and self.small_sample:
            raise ValueError(
                "The likelihood route cannot allow for the leverage of this many exact columns. "
                "Use fewer, or pass small_sample=False to accept the bias."
            )
        return self, method

    def default_covariance(self) -> str:
        # With a dummy for each pair of rows, HC0 gives half the true variance and HC3 twice.
        return "HC2" if self.small_sample else "HC3"

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> "LinearFamily":
        noise = layout.noise
        exact = len(layout.names) - np.unique(noise.design_columns).size
        plain = np.any(sample.error_cov) and noise.degree <= 1 and not layout.measurement.rates
        return replace(self, small_sample=bool(plain and are_many(exact, sample.nobs)))

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        if self.small_sample and (layout.noise.degree > 1 or layout.measurement.rates):
            raise ValueError(
                "`small_sample` is for terms that are linear in the noisy variables, without "
                "mc(). Leave it out."
            )
        if layout.noise.degree <= 1:
            return least_squares_objective(layout, data, sample, self.small_sample)
        return super().objective(layout, data, sample)

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> "LinearFamily":
        if fit.statistics:
            return replace(self, scatter=tuple(Scatter(**fit.statistics)))
        objective = problem.objective
        freedom = objective.sample.nobs - len(problem.names) - self.absorbed
        return replace(
            self, scatter=tuple(quietly(measure_scatter, objective, options, fit, freedom))
        )

    def response_variance_se(self) -> float:
        return 0.0 if self.scatter is None else self.scatter[1]

    def response_variance(self) -> float | None:
        return None if self.scatter is None else max(self.scatter[0], 0.0)

    def notes(self) -> list[str]:
        return self.small_sample * [
            "small_sample is on: the correction allows for the leverage of the exact columns."
        ]

    def doubts(self, params: pd.Series, bse: pd.Series) -> list[str]:
        if self.scatter is None or self.scatter[0] >= -1e-12 * self.scatter[2]:
            return []
        variance, se, from_error = self.scatter
        return [
            f"The error bars are larger than the scatter about the line: they explain a variance "
            f"of {from_error:.3g}, and the residuals have only {from_error + variance:.3g}. "
            + (
                "Some error is overstated, and may overstate the correction; see sensitivity()."
                if variance < -2 * se
                else "That can be chance if there is no intrinsic scatter; see ex_york."
            )
            + " The scatter is reported as zero."
        ]


@dataclass(frozen=True)
class AbsorbedFamily(LinearFamily):
    """Least squares within the groups of some factors.

    Attributes
    ----------
    effects, sizes : for each factor, its levels' effects about the mean, and their numbers of rows
    centre, level : the mean of the design's columns, and that of the response
    """

    tag = "absorbed linear"
    stored = (*LinearFamily.stored, "singletons", "effects", "sizes", "centre", "level")
    has_intercept = False

    singletons: int = 0
    effects: list[Array] = field(default_factory=list)
    sizes: list[Array] = field(default_factory=list)
    centre: Array = field(default_factory=no_values)
    level: float = 0.0

    @property
    def features(self) -> frozenset[Feature]:
        lacking = (Feature.DASK, Feature.NONLINEAR_TERMS, Feature.LIMITS, Feature.LIKELIHOOD)
        return super().features - {*lacking, Feature.MISCLASSIFIED}

    def clusters(self, table: Table) -> Array:
        return table.columns["absorb"][0]

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> LinearFamily:
        if not sample.endog_varies:
            raise NoSolutionError(f"The response `{layout.endog_name}` is constant.")
        return replace(self, small_sample=True)

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> LinearFamily:
        assert isinstance(problem.objective, LeastSquaresObjective)
        absorbed = problem.objective.absorbed
        assert absorbed is not None
        counted = replace(
            self,
            absorbed=absorbed.absorption.rank,
            singletons=int(absorbed.absorption.singletons.sum()),
            effects=absorbed.effects(fit.estimate.coefs),
            sizes=[np.bincount(each) for each in absorbed.absorption.codes],
            centre=absorbed.means[1:],
            level=float(absorbed.means[0]),
        )
        return LinearFamily.with_statistics(counted, problem, options, fit)

    def _by_level(self, table: Table, values: list[Array]) -> PerRow:
        """The sum over the factors; nothing for a level that is not given, or was not fitted."""
        pairs = zip(values, table.columns.get("absorb", ()), strict=False)
        return sum(np.append(each, 0.0)[codes] for each, codes in pairs)

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        warn_of_unfitted_levels(table)
        gradient = table.exog - self.centre[:, None]
        return self.level + coefs @ gradient + self._by_level(table, self.effects), gradient

    def extra_variance(self, table: Table) -> PerRow:
        """About that of the effects, each being a mean of its rows' residuals."""
        variance, _, from_error = self.scatter or (0.0, 0.0, 0.0)
        n = self.sizes[0].sum()
        return (variance + from_error) * (
            1 / n + self._by_level(table, [1 / m - 1 / n for m in self.sizes])
        )

    def facts(self) -> list[tuple[str, str]]:
        return [("Absorbed Effects", str(self.absorbed))]

    def notes(self) -> list[str]:
        alone = f"{self.singletons} rows are alone in a group, and say nothing of the slopes."
        return super().notes() + [alone] * bool(self.singletons)
