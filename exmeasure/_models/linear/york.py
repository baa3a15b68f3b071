"""Lines with no intrinsic scatter: York (1966), Canadian Journal of Physics 44, and Deming's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import warn
from exmeasure._models.linear.results import YorkResults
from exmeasure._models.linear.york_objective import YorkObjective, relative_error, york_objective
from exmeasure._objectives.base import (
    Objective,
)
from exmeasure._objectives.coordinates import check_rank, triangle
from exmeasure._objectives.linear_noise import LinearNoise
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._specification.specification import Specification

# The MSWD shows scatter if chance would give one as large, or as small, less often than this.
_UNLIKELY = 0.01
# In a large sample, an MSWD within this factor of 1 is still of no consequence.
_NOTABLE = 1.1
# An error variance below this share of the usual one gives a weight too large to compute with.
_NO_ERROR = 1e-12
# Points with no line in them pass this chi-squared, on 2 degrees of freedom, one time in 150.
_LEAST_ELONGATION = 10.0
_ROUND = (
    "The points could be all error: at this `ratio` they have no clear direction. The slope is "
    "barely identified, and its interval is unreliable."
)


@dataclass(frozen=True)
class YorkFamily(ModelFamily):
    """`pvalue` is the chance of so large an `mswd`. Errors of unknown size give neither."""

    tag = "york"
    stored = ("mswd", "pvalue")
    results_class = YorkResults

    mswd: float | None = None
    pvalue: float | None = None

    @property
    def features(self) -> frozenset[Feature]:
        return frozenset({Feature.RESPONSE_ERROR, Feature.LAPLACE, Feature.NONROBUST})

    @property
    def advice(self) -> dict[Feature, str]:
        return dict.fromkeys(
            (Feature.PROPORTIONAL, Feature.BERKSON, Feature.LIKELIHOOD), "Use ex_ols."
        )

    def needs_normal_error(self, layout: Layout) -> bool:
        return False

    def many_groups_advice(self, layout: Layout) -> None:
        return None

    def routed(self, method: str, extrapolant: Any) -> tuple[ModelFamily, str]:
        if method == "extrapolate" or extrapolant is not None:
            raise ValueError(
                f"The {self.title} line is exact, and is not extrapolated. Leave `method` and "
                "`extrapolant` out."
            )
        return self, "direct"

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> ModelFamily:
        exact = np.broadcast_to(relative_error(data.table(self.title)) < _NO_ERROR, sample.nobs)
        if exact.any():
            assert data.labels is not None
            raise ValueError(
                f"There is no error on either axis, or next to none, in {exact.sum()} of the rows "
                f"(the first is {data.labels[exact].tolist()[0]!r}), so they would have infinite "
                "weight. Give their `sigma`, or use ex_ols, which allows for scatter. To force the "
                "line through the origin, add - 1 to the formula."
            )
        return self

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        return york_objective(data.table(self.title), sample, layout.names)

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> ModelFamily:
        objective, sample = problem.objective, problem.objective.sample
        assert isinstance(objective, YorkObjective)
        if objective.scale_is_fitted:
            return self
        mswd = objective.mswd(objective.coordinates.theta(fit.estimate.coefs))
        # Unequal sampling weights leave fewer rows in effect.
        effective = 1 / objective.rows.sum(lambda block: block.w @ block.w)
        freedom = effective * (1 - len(problem.names) / sample.nobs)
        # Error variances that were estimated make it a ratio of two mean squares.
        behind = sample.divisors[sample.noise.estimated] * effective / sample.weight
        pvalue = (
            stats.f.sf(mswd, freedom, behind.min())
            if behind.size
            else stats.chi2.sf(mswd * freedom, freedom)
        )
        return replace(self, mswd=mswd, pvalue=float(pvalue))

    def facts(self) -> list[tuple[str, str]]:
        if self.mswd is None:
            return []
        return [("MSWD", f"{self.mswd:.4g}"), ("Prob (MSWD)", f"{self.pvalue:.3f}")]

    def doubts(self, params: pd.Series, bse: pd.Series) -> list[str]:
        if self.mswd is None or self.pvalue is None:
            return []
        if self.pvalue < _UNLIKELY and self.mswd > _NOTABLE:
            chance = "p < 0.001" if self.pvalue < 0.001 else f"p = {self.pvalue:.3f}"
            return [
                f"The MSWD is {self.mswd:.3g} ({chance}): the points scatter more "
                "than their error bars allow. This model has no intrinsic scatter, so its slope is "
                "biased. Use ex_ols, which estimates that scatter."
            ]
        return bool(self.pvalue > 1 - _UNLIKELY / 10 and self.mswd < 1 / _NOTABLE) * [
            f"The MSWD is only {self.mswd:.3g}: the error bars are larger than the scatter about "
            "the line. Check that each `sigma` is one standard deviation."
        ]


def with_fitted_scale(spec: Specification) -> Specification:
    """Errors that are known up to a factor, at the factor that is most likely."""
    data, layout, sample = spec.rows("Fitting"), spec.layout, spec.sample
    table, noise = data.table(spec.family.title), layout.noise
    r = triangle(data.tables, lambda t: np.vstack([t.exog, t.endog]), sample.weight)
    check_rank(r[:-1, :-1], layout.names)
    r[-1, -1] = max(r[-1, -1], 1e-9 * np.linalg.norm(r[:, -1]))
    # The response is the last column, which is where the index RESPONSE points.
    whole = LinearNoise(np.linalg.inv(r)[noise.column], noise.variable, len(noise.names))
    error = whole.total(table.loadings, table.error, table.weights / sample.weight)
    along, across = np.linalg.eigvalsh(error)[-2:]
    scale = 1 / across
    layout = replace(layout, noise=replace(noise, sources=["ratio"] * len(noise.names)))
    data = data.mapped(lambda each: replace(each, error=each.error * scale))
    # The likelihood ratio against a cloud that is round, once its errors are.
    roundness = 4 * along * across / (along + across) ** 2
    doubts = [_ROUND] * bool(roundness > np.exp(-_LEAST_ELONGATION / sample.nobs))
    warn(doubts)
    return Specification.of(spec.family, layout, data).doubting(doubts)
