"""Lines with no intrinsic scatter: York (1966), Canadian Journal of Physics 44, and Deming's.

They minimise the sum of r**2 / d, where d is the variance that the errors give the residual r. The
branch to that minimum is that of r**2 d**lambda, which is least squares at lambda = 0. Above zero,
the path is the linear model's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary
from exmeasure._models.linear.results import YorkResults
from exmeasure._objectives.base import (
    Block,
    Derivatives,
    Objective,
    Point,
    Traits,
    jackknifed,
    quadratic_form,
    subsample,
)
from exmeasure._objectives.coordinates import check_rank, triangle
from exmeasure._objectives.index import IndexObjective, index_objective, linear_blocks
from exmeasure._objectives.linear_noise import LinearNoise
from exmeasure._objectives.protocols import ModelBased
from exmeasure._rows.table import weighted_gram, weighted_sum
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._specification.specification import Specification
from exmeasure._types import Array
from exmeasure.losses import SquaredError

# The MSWD shows scatter if chance would give one as large, or as small, less often than this.
_UNLIKELY = 0.01
# In a large sample, an MSWD within this factor of 1 is still of no consequence.
_NOTABLE = 1.1


@dataclass(frozen=True, kw_only=True)
class YorkObjective(IndexObjective, ModelBased):
    def rescaled(self, factors: Array | float) -> "YorkObjective":
        """One factor scales only the covariates' errors, since scaling all would change nothing."""
        if np.ndim(factors) == 0:
            factors = np.where(
                np.isin(np.arange(self.noise.count), self.sample.noise.covariates), factors, 1.0
            )
        return super().rescaled(factors)

    def _row(self, block: Block, theta: Array) -> tuple[Array, Array, Array]:
        """r, d, and half the gradient of log d."""
        d, pull = self.noise.spread(block.table.loadings, self.error(block), theta)
        return block.table.endog - self.index(block, theta), d, self.noise.basis.T @ (pull / d)

    def sums(self, block: Block, point: Point) -> Derivatives:
        lam = point.lam
        if lam >= 0:
            return super().sums(block, point)
        r, d, a = self._row(block, point.theta)
        z, weight = block.z, block.w * (1 / d if lam == -1 else d**lam)
        pull = weight * r
        loss = pull * r
        cross = weighted_gram(z, a, pull)
        hessian = weighted_gram(z, z, weight) - 2 * lam * (cross + cross.T)
        hessian += 2 * lam * (lam - 1) * weighted_gram(a, a, loss)
        hessian += lam * self.noise.total(block.table.loadings, self.error(block), loss / d)
        return Derivatives(loss.sum(), 2 * (lam * weighted_sum(a, loss) - z @ pull), 2 * hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        if point.lam >= 0:
            return super().scores(block, point)
        r, d, a = self._row(block, point.theta)
        weight, adjusted = 2 * block.w * d**point.lam, block.z - point.lam * r * a
        scores = -weight * r * adjusted
        return (
            scores
            if inverse is None
            else jackknifed(scores, weight * quadratic_form(inverse, adjusted))
        )

    def influences(self, block: Block, point: Point, inverse: Array, jackknife: bool) -> Array:
        return Objective.influences(self, block, point, inverse, jackknife)

    def model_covariance(self, point: Point) -> Array:
        """That of York and others (2004), from the points as the fit adjusts them."""

        def information(block: Block) -> Array:
            r, d, a = self._row(block, point.theta)
            return weighted_gram(block.z + r * a, block.z + r * a, block.w / d)

        return np.linalg.inv(self.rows.sum(information) * self.sample.nobs)


@dataclass(frozen=True)
class YorkFamily(ModelFamily):
    """`freedom` is the degrees of freedom of `mswd`; zero if the errors' scale was fitted too."""

    tag = "york"
    stored = ("mswd", "freedom")
    results_class = YorkResults

    mswd: float = 1.0
    freedom: int = 0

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
        error = data.table(self.title).error
        exact = np.broadcast_to(~error.reshape(-1, error.shape[-1]).any(axis=0), sample.nobs)
        if exact.any():
            assert data.labels is not None
            raise ValueError(
                f"{exact.sum()} rows, such as {data.labels[exact][0]!r}, have no error on either "
                "axis, so they would have infinite weight. Give their `sigma`, as in "
                "me(y, sigma=y_err) ~ me(x, sigma=x_err), or use ex_ols, which allows for scatter."
            )
        return self

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        plain = index_objective(data.tables, sample, layout.names, SquaredError())
        make = linear_blocks(sample, plain.coordinates.basis)
        few = subsample(data.tables, sample.nobs, make)
        return YorkObjective(**vars(replace(plain, traits=Traits(direct=True), subsample=few)))

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> ModelFamily:
        objective, noise = problem.objective, problem.objective.sample.noise
        (at,) = objective.evaluate([Point(objective.coordinates.theta(fit.estimate.coefs), -1.0)])
        n = objective.sample.nobs
        freedom = n - len(problem.names)
        return replace(
            self,
            mswd=float(at.value * n / freedom),
            freedom=0 if noise.known_by("ratio") else freedom,
        )

    def facts(self) -> list[tuple[str, str]]:
        return [("MSWD", f"{self.mswd:.4g}")] * bool(self.freedom)

    def doubts(self, params: pd.Series, bse: pd.Series) -> list[str]:
        above = stats.chi2.sf(self.mswd * self.freedom, self.freedom) if self.freedom else 0.5
        if above < _UNLIKELY and self.mswd > _NOTABLE:
            return [
                f"The MSWD is {self.mswd:.3g} (p = {above:.1g}): the points scatter more than "
                f"their error bars allow. This model has no intrinsic scatter, so its slope is "
                f"biased. Use ex_ols, which estimates that scatter."
            ]
        return bool(above > 1 - _UNLIKELY / 10 and self.mswd < 1 / _NOTABLE) * [
            f"The MSWD is only {self.mswd:.3g}: the error bars are larger than the scatter about "
            "the line. Check that each `sigma` is one standard deviation."
        ]


def with_fitted_scale(spec: Specification) -> Specification:
    """Errors that are known up to a factor, at the factor which makes the MSWD 1."""
    data, layout, sample = spec.rows("Fitting"), spec.layout, spec.sample
    table, noise = data.table(spec.family.title), layout.noise
    r = triangle(data.tables, lambda t: np.vstack([t.exog, t.endog]), sample.weight)
    check_rank(r[:-1, :-1], layout.names)
    r[-1, -1] = max(r[-1, -1], 1e-9 * np.linalg.norm(r[:, -1]))
    # The response is the last column, which is where the index RESPONSE points.
    whole = LinearNoise(np.linalg.inv(r)[noise.column], noise.variable, len(noise.names))
    error = whole.total(table.loadings, table.error, table.weights / sample.weight)
    scale = 1 / np.linalg.eigvalsh(error)[-1]
    layout = replace(layout, noise=replace(noise, sources=["ratio"] * len(noise.names)))
    data = data.mapped(lambda each: replace(each, error=each.error * scale))
    return Specification.of(spec.family, layout, data)
