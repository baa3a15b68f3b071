"""Least squares with any mean function, differentiated numerically in its parameters."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Block, Derivatives, Point, Traits, jackknifed, quadratic_form
from exmeasure._objectives.coordinates import Coordinates
from exmeasure._objectives.integrated.quadrature import (
    QuadratureObjective,
    linearised_rows,
    too_large,
)
from exmeasure._objectives.integrated.rules import normal_rule
from exmeasure._rows.pieces import LocalRows, quietly
from exmeasure._rows.table import MeanFunction, Table, weighted_gram
from exmeasure._types import Array

# A step moves the mean by about this share of its size, and bends it by no more than this share of
# the move. First differences are then good to 1e-9, and second differences to 1e-7.
_RELATIVE_STEP = 1e-4
# Chosen by the study in benchmarks/nls_extrapolants.py.
_DEGREE = 2


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values * values)))


def difference_steps(mean: Callable[[Array], Array], params: Array) -> Array:
    """A step for each parameter that suits its effect on the mean, whatever its units."""
    centre = mean(params)
    target = _RELATIVE_STEP * (max(float(centre.std()), 0.01 * _rms(centre)) or 1.0)
    steps = _RELATIVE_STEP * np.where(params == 0, 1.0, np.abs(params))
    for j, direction in enumerate(np.eye(params.size)):
        for _ in range(12):
            up, down = mean(params + steps[j] * direction), mean(params - steps[j] * direction)
            move, bend = _rms(up - down) / 2, _rms(up + down - 2 * centre)
            bend = max(bend - 1e-15 * _rms(centre), 1e-300)
            change = min(target / move, _RELATIVE_STEP * move / bend) if move > 0 else 100.0
            if 0.5 < change < 2:
                break
            steps[j] *= np.clip(change, 0.01, 100) if np.isfinite(move + bend) else 0.01
    return steps


def jacobian(mean: Callable[[Array], Array], params: Array, steps: Array) -> Array:
    """The mean's derivative in each parameter, on the first axis."""
    return np.array([(mean(params + h) - mean(params - h)) / (2 * h.sum()) for h in np.diag(steps)])


@dataclass(frozen=True, kw_only=True)
class NlsObjective(QuadratureObjective):
    mean: MeanFunction
    steps: Array

    def _means(
        self, block: Block, point: Point
    ) -> Iterator[tuple[Callable[[Array], Array], Array, Array]]:
        """For each batch: the mean as a function of the parameters, residuals, and weights."""
        table, params = block.table, self.coordinates.coefficients(point.theta)
        for nodes in self.batches(block, point.lam):
            mean = self.mean(table, nodes.noisy)
            fitted = mean(params)
            undefined = ~np.isfinite(fitted)
            if undefined.any() and point.lam != 0:
                if np.isnan(fitted[~nodes.remote]).any() and self._defined(table, params):
                    raise self.outside_domain("the mean")
                stand_in = undefined & nodes.remote[:, None]
                mean = self.mean(table, np.where(stand_in, table.noisy[:, None], nodes.noisy))
                fitted = mean(params)
            yield mean, table.endog - fitted, np.outer(nodes.weights, block.w)

    def _defined(self, table: Table, params: Array) -> bool:
        return bool(np.isfinite(self.mean(table, table.noisy[:, None])(params)).all())

    def sums(self, block: Block, point: Point) -> Derivatives:
        params, size = self.coordinates.coefficients(point.theta), self.steps.size
        moves = np.diag(self.steps)
        value, score, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        for mean, residual, weights in self._means(block, point):
            centre, pull = mean(params), (weights * residual).ravel()
            up, down = ([mean(params + sign * h) for h in moves] for sign in (1, -1))
            slopes = (np.array(up) - np.array(down)).reshape(size, -1) / 2
            bends = np.diag(
                [(u + d - 2 * centre).ravel() @ pull for u, d in zip(up, down, strict=True)]
            )
            for i, j in itertools.combinations(range(size), 2):
                both = moves[i] + moves[j]
                along = (mean(params + both) + mean(params - both) - 2 * centre).ravel() @ pull
                bends[i, j] = bends[j, i] = (along - bends[i, i] - bends[j, j]) / 2
            value += pull @ residual.ravel()
            score -= 2 * slopes @ pull
            hessian += 2 * (weighted_gram(slopes, slopes, weights.ravel()) - bends)
        per_step = np.diag(self.coordinates.basis) / self.steps
        return Derivatives(value, score * per_step, hessian * np.outer(per_step, per_step))

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        params = self.coordinates.coefficients(point.theta)
        scores, leverage = np.zeros((params.size, block.w.size)), np.zeros(block.w.size)
        for mean, residual, weights in self._means(block, point):
            slopes = (
                jacobian(mean, params, self.steps) * np.diag(self.coordinates.basis)[:, None, None]
            )
            scores -= 2 * (slopes * (weights * residual)).sum(axis=1)
            if inverse is not None:
                form = quadratic_form(inverse, slopes.reshape(params.size, -1))
                leverage += 2 * (weights * form.reshape(weights.shape)).sum(axis=0)
        return jackknifed(scores, leverage)


def _check_row_by_row(table: Table, mean: MeanFunction, params: Array) -> None:
    some = table.take(np.array([0, 1, 1]))
    whole, part = (mean(t, t.noisy[:, None])(params)[0, :2] for t in (table, some))
    if not np.allclose(part, whole, 1e-9, 0, equal_nan=True):
        raise ValueError(
            "The mean in the `formula` uses other rows' values, as z.mean() does, so noise cannot "
            "be added to it row by row. Use center(), or write the constant as a number."
        )


def _uncorrected(
    table: Table, mean: Callable[[Array], Array], start: Array, names: Sequence[str]
) -> Array:
    root = np.sqrt(table.weights / table.weights.sum())
    if not np.isfinite(mean(start)).all():
        raise NoSolutionError(
            f"The mean is not finite at `start` in every row. Change the start of {quoted(names)}."
        )
    fit = optimize.least_squares(
        lambda params: root * (mean(params)[0] - table.endog) / (table.endog.std() or 1.0),
        start,
        x_scale="jac",
        ftol=1e-12,
        xtol=1e-12,
        gtol=1e-12,
        max_nfev=500 * start.size,
    )
    return fit.x


def nls_objective(
    table: Table, sample: SampleSummary, names: Sequence[str], mean: MeanFunction, start: Array
) -> NlsObjective:
    """The objective, in coordinates where a unit of any parameter moves the mean by about one."""
    if sample.noise.names and normal_rule(len(sample.noise.names), 1) is None:
        raise too_large(sample)
    observed = mean(table, table.noisy[:, None])
    quietly(_check_row_by_row, table, mean, start + 0.1 * (start == 0))
    params = quietly(_uncorrected, table, observed, start, names)
    steps = quietly(difference_steps, observed, params)
    w = table.weights / sample.weight
    sizes = np.sqrt(quietly(jacobian, observed, params, steps)[:, 0] ** 2 @ w)
    idle = [name for name, size in zip(names, sizes, strict=True) if not 0 < size < np.inf]
    if idle:
        raise NoSolutionError(
            f"The mean does not change smoothly with {quoted(idle)} where the fit ended. Try "
            "another `start`, or remove the parameter."
        )
    spread = np.sqrt((table.endog - observed(params)[0]) ** 2 @ w)
    unit = max(spread, 1e-6 * _rms(table.endog)) or 1.0
    coordinates = Coordinates(np.diag(1 / sizes), np.diag(sizes), params * sizes, unit)
    rows, few, noise = linearised_rows(
        LocalRows([table]), sample, lambda t: t.exog, lambda t: t.exog, len(names)
    )
    return NlsObjective(
        rows=rows,
        sample=sample,
        coordinates=coordinates,
        noise=noise,
        traits=Traits(convex=False, fragile=True, degree=_DEGREE),
        subsample=few,
        mean=mean,
        steps=steps,
    )
