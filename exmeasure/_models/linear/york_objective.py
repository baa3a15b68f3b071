"""The sum of r**2 / d, where d is the variance that the errors give the residual r.

That is the objective at lambda = -1. At zero it is least squares, and there is no path between
them: the estimate is the lowest minimum, which is searched for from several starts.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import (
    Block,
    Derivatives,
    Point,
    Traits,
    jackknifed,
    quadratic_form,
    split,
)
from exmeasure._objectives.coordinates import least_squares_coordinates, triangle
from exmeasure._objectives.linear_noise import LinearNoise, design_noise
from exmeasure._objectives.protocols import ModelBased, Restarted
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table, as_variances, weighted_gram, weighted_sum
from exmeasure._types import Array

# With more rows than this, the consistent start lies by the lowest minimum and needs no rivals.
_MANY_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class YorkObjective(Restarted, ModelBased):
    """The blocks' `linear` design is multiplied by the root of the column "precision"."""

    @property
    def scale_is_fitted(self) -> bool:
        """Whether only the ratio of the errors is known."""
        return bool(self.sample.noise.known_by("ratio"))

    def rescaled(self, factors: Array | float) -> "YorkObjective":
        """One factor scales only the covariates' errors, since scaling all would change nothing."""
        if np.ndim(factors) == 0:
            covariate = np.isin(np.arange(self.noise.count), self.sample.noise.covariates)
            factors = np.where(covariate, factors, 1.0)
            # A ratio can rise without any error outgrowing its variable.
            factors = factors / (np.max(factors) if self.scale_is_fitted else 1.0)
        return super().rescaled(factors)

    def _row(self, block: Block, theta: Array) -> tuple[Array, Array, Array]:
        """r, d, and half the gradient of log d."""
        d, pull = self.noise.spread(block.table.loadings, self.error(block), theta)
        return block.table.endog - theta @ block.z, d, self.noise.basis.T @ (pull / d)

    def sums(self, block: Block, point: Point) -> Derivatives:
        z, w = block.z, block.w
        if point.lam == 0:
            r = block.table.endog - point.theta @ z
            return Derivatives((w * r) @ r, -2 * z @ (w * r), 2 * weighted_gram(z, z, w))
        r, d, a = self._row(block, point.theta)
        weight, bent = w / d, z + 2 * r * a
        loss = weight * r * r
        hessian = weighted_gram(bent, bent, weight)
        hessian -= self.noise.total(block.table.loadings, self.error(block), loss / d)
        return Derivatives(loss.sum(), -2 * (z @ (weight * r) + weighted_sum(a, loss)), 2 * hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        r, d, a = self._row(block, point.theta)
        weight, adjusted = 2 * block.w / d, block.z + r * a
        scores = -weight * r * adjusted
        if inverse is None:
            return scores
        return jackknifed(scores, weight * quadratic_form(inverse, adjusted))

    def starts(self, naive: Array) -> list[Array]:
        """The line that would be exact if all errors had one shape, and then its rivals."""
        centre = self.coordinates.start
        # The coefficients are centre + step, and the last of (step, 1) stands for the residual.
        slopes = self.noise.basis @ centre[:, None] + self.noise.fixed
        joint = LinearNoise(
            np.hstack([self.noise.basis, slopes]), self.noise.variable, self.noise.count
        )

        def moments(block: Block) -> tuple[Array, Array]:
            w = block.w * block.table.columns["precision"]
            columns = np.vstack([block.z, centre @ block.z - block.table.endog])
            error = joint.total(block.table.loadings, self.error(block), w)
            return weighted_gram(columns, columns, w), error

        observed, error = self.rows.sum(moments)
        best = linalg.eigh(observed, observed + error)[1][:, 0]
        consistent = centre + best[:-1] / best[-1]
        return [consistent] if self.sample.nobs > _MANY_ROWS else [consistent, centre, naive]

    def mswd(self, theta: Array) -> float:
        def total(block: Block) -> float:
            r, d, _ = self._row(block, theta)
            return float((block.w / d * r) @ r)

        return self.rows.sum(total) * self.sample.nobs / (self.sample.nobs - theta.size)

    def model_covariance(self, point: Point) -> Array:
        """That of York and others (2004), from the points as the fit adjusts them."""

        def information(block: Block) -> list[Array]:
            r, d, a = self._row(block, point.theta)
            adjusted = block.z + r * a
            return [weighted_gram(adjusted, adjusted, w / d) for w in (block.w, block.w**2)]

        # Sampling weights say nothing of precision, so they enter as they do in a sandwich.
        outer, inner = self.rows.sum(information)
        cov = np.linalg.solve(outer, np.linalg.solve(outer, inner).T)
        return cov * (self.mswd(point.theta) if self.scale_is_fitted else 1.0)


def _usual(values: Array) -> float:
    """About the median of those that are not zero."""
    positive = values[values > 0]
    return float(np.median(positive[:: positive.size // _MANY_ROWS + 1])) if positive.size else 1.0


def relative_error(table: Table) -> Array:
    """Each row's error variances, as multiples of their variables' usual ones, added up."""
    variances = as_variances(table.error)
    return np.array([1 / _usual(each) for each in variances]) @ variances


def york_objective(table: Table, sample: SampleSummary, names: Sequence[str]) -> YorkObjective:
    """Rows with wide error bars count for little in the fit, and so in the reliability too."""
    size = relative_error(table)
    precision = np.broadcast_to(1 / np.maximum(size, _usual(size)), len(table))
    precision = precision * sample.weight / (precision @ table.loss_weights)
    runs = split(LocalRows([table.with_columns(precision=precision)]), len(names))

    def root(run: Table) -> Array:
        return np.sqrt(run.columns["precision"])

    coordinates = least_squares_coordinates(
        triangle(runs, lambda run: np.vstack([run.exog, run.endog]) * root(run), sample.weight),
        names,
    )

    def blocks(run: Table) -> list[Block]:
        z, by = coordinates.basis.T @ run.exog, root(run)
        return [Block(run, run.loss_weights / sample.weight, z, z * by, run.loadings * by)]

    return YorkObjective(
        rows=runs.map(blocks),
        sample=sample,
        coordinates=coordinates,
        noise=design_noise(sample.noise, names, coordinates.basis),
        traits=Traits(direct=True, convex=False),
    )
