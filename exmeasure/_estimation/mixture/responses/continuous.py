"""A continuous response: a mean, plus a spread times a residual from a mixture of normals."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from exmeasure._estimation.mixture.covariates import Shifts, normals
from exmeasure._estimation.mixture.matrices import applied, normalised
from exmeasure._estimation.mixture.objective import Given, MixtureLikelihood, Response, Slopes
from exmeasure._estimation.mixture.responses.nodes import Nodes, Quadrature
from exmeasure._estimation.mixture.responses.predictors import IMPOSSIBLE, Predictor, finite
from exmeasure._estimation.mixture.responses.residuals import Residuals, Spread
from exmeasure._objectives.base import Block, Objective
from exmeasure._types import Array, PerRow


class _Part(NamedTuple):
    """One residual component at its own nodes. `t` is the residual in its standard deviations."""

    nodes: Nodes
    shifts: Array
    t: Array
    factor: PerRow
    growth: PerRow
    logs: Array
    within: Array


@dataclass(frozen=True)
class ContinuousResponse(Response):
    """Its parameters are the `size` coefficients, any of the spread, and the residuals'.

    Attributes
    ----------
    unit, scale : what the coefficients and the residuals are measured in
    changing : whether the `spread` is in use
    tied : whether many responses share a value, onto which a mixture of residuals would collapse
    """

    predictor: Predictor
    quadrature: Quadrature
    spread: Spread
    size: int
    unit: float
    scale: float
    tied: bool
    changing: bool = False

    def _parameters(self) -> tuple[Array, Array, Residuals]:
        end = self.size + self.changing * self.spread.directions.shape[1]
        theta, spread, rest = np.split(self.params, [self.size, end])
        return self.unit * theta, spread, Residuals.unpacked(rest)

    def given(self, block: Block, shifts: Shifts) -> Given:
        theta, gamma, residuals = self._parameters()
        y = block.table.endog / self.scale

        def mean(moved: Array) -> Array:
            return self.predictor.at(block, theta, moved) / self.scale

        def spread(moved: Array) -> tuple[PerRow, PerRow]:
            return self.spread.at(block, gamma, moved) if self.changing else (1.0, 1.0)

        def part(centre: float, sd: float) -> _Part:
            def pull(moved: Array, values: Array) -> tuple[Array, PerRow]:
                factor = spread(moved)[0]
                information = 1 / (sd * factor) ** 2
                return (y - values - centre * factor) * information, information

            nodes = self.quadrature.placed(axes, mean, pull)
            moved = nodes.shifts()
            factor, growth = spread(moved)
            t = finite(((y - mean(moved)) / factor - centre) / sd, IMPOSSIBLE)
            density = (-0.5 * t * t - np.log(sd * factor)).reshape(nodes.logs.shape)
            return _Part(nodes, moved, t, factor, growth, *normalised(nodes.logs + density))

        axes = self.quadrature.unplaced(shifts, mean)
        parts = list(map(part, residuals.means, residuals.sds))
        logs, among = normalised(
            np.array([each.logs for each in parts]) + np.log(residuals.weights)[:, None, None]
        )

        def one(j: int, shares: Array) -> list[Array]:
            each, sd = parts[j], residuals.sds[j]
            weights = each.within * shares
            flat = weights.reshape(each.t.shape)
            by_mean = flat * each.t
            by_log_sd = by_mean * each.t - flat
            by_mean /= sd
            own = [self.predictor.scores(block, theta, each.shifts, by_mean / each.factor)]
            own[0] *= self.unit / self.scale
            if self.changing:
                pulled = (by_log_sd + by_mean * residuals.means[j]) * each.growth
                own.append(self.spread.scores(block, gamma, each.shifts, pulled))
            totals = np.array([values.sum(axis=0) for values in (shares, by_mean, by_log_sd)])
            return [np.vstack(own), *each.nodes.slopes(weights), totals]

        def slopes(shares: Array) -> Slopes:
            own, by_mean, by_cov, totals = zip(
                *map(one, range(len(parts)), among * shares), strict=True
            )
            shape = residuals.scores(*np.swapaxes(totals, 0, 1))
            scores = np.vstack([np.sum(own, axis=0), shape])
            return Slopes(scores, np.sum(by_mean, axis=0), np.sum(by_cov, axis=0))

        def posterior(shares: Array) -> tuple[Array, Array]:
            pairs = zip(among * shares, parts, strict=True)
            weights = [(each.within * share).reshape(each.t.shape) for share, each in pairs]
            return np.hstack([each.shifts for each in parts]), np.vstack(weights)

        return Given(logs, slopes, posterior)

    def variances(self, block: Block, shifts: Shifts) -> Array:
        """The residual's (K, n) variances in each component."""
        _, gamma, residuals = self._parameters()
        variance = self.scale**2 * residuals.weights @ (residuals.sds**2 + residuals.means**2)
        if not self.changing:
            return np.full(shifts.logs.shape, variance)
        # The factor is lognormal.
        assert not self.spread.linear
        factor = self.spread.at(block, gamma, shifts.mean.swapaxes(0, 1))[0]
        along = self.spread.predictor.slopes(block, self.spread.directions @ gamma)[None]
        return variance * factor**2 * np.exp(2 * (applied(shifts.cov, along) * along).sum(axis=1))

    def penalty(self) -> tuple[float, Array]:
        _, gamma, residuals = self._parameters()
        value, gradient = residuals.penalty()
        return value + gamma @ gamma / 2, np.concatenate([np.zeros(self.size), gamma, gradient])

    def with_spread(self) -> "ContinuousResponse":
        params = np.insert(self.params, self.size, np.zeros(self.spread.directions.shape[1]))
        return replace(self, params=params, changing=True, quadrature=self.quadrature.whole())

    def richer(self) -> Iterator[Response]:
        if not self.changing and self.spread.directions.size:
            yield self.with_spread()
        residuals = self._parameters()[2]
        kept = self.params[: -residuals.packed().size]
        for split in () if self.tied else residuals.splits():
            yield replace(self, params=np.append(kept, split.packed()))

    def finer(self) -> Response | None:
        quadrature = self.quadrature.finer()
        return None if quadrature is None else replace(self, quadrature=quadrature)

    def assumed(self) -> str:
        shape = normals(self._parameters()[2].weights.size)
        follows = "linear" if self.spread.linear else "log-linear"
        spread = f"{follows} in the true covariates" if self.changing else "constant"
        return f"the residual is {shape}, with a spread that is {spread}"


def mean_scatter(objective: Objective, params: Array, cov: Array) -> dict[str, float]:
    """The residual's mean variance, with its standard error by the delta method."""

    def variance(at: Array) -> float:
        assert isinstance(objective, MixtureLikelihood)
        model = objective.at(at)
        response, weights = model.response, model.mixture.weights
        assert isinstance(response, ContinuousResponse)
        return model.rows.sum(lambda b: weights @ response.variances(b, model.shifts(b)) @ b.w)

    slopes = optimize.approx_fprime(params, variance, 1e-6)
    se = np.sqrt(abs(slopes @ cov @ slopes))
    return {"variance": float(variance(params)), "se": float(se), "from_error": 0.0}
