"""A linear model with normal scatter, whose integral is explicit.

See Kelly (2007), Astrophysical Journal 665, 1489. In each component the response is normal given
the observed covariates, and a limit puts that normal's distribution function for its density.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from exmeasure._estimation.mixture.covariates import Shifts
from exmeasure._estimation.mixture.matrices import applied, outer
from exmeasure._estimation.mixture.objective import Given, MixtureLikelihood, Response, Slopes
from exmeasure._estimation.mixture.responses.predictors import LinearPredictor
from exmeasure._objectives.base import Block, Objective
from exmeasure._types import Array

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


@dataclass(frozen=True)
class NormalResponse(Response):
    """The last parameter is the intrinsic scatter. Only its square counts, so zero is no edge."""

    predictor: LinearPredictor
    unit: float

    def variances(self, block: Block, shifts: Shifts) -> tuple[Array, Array]:
        """The response's (K, n) variances in units, and its covariances with the shift."""
        slopes = self.predictor.slopes(block, self.unit * self.params[:-1])[None] / self.unit
        shared = applied(shifts.cov, slopes)
        return np.maximum((shared * slopes).sum(axis=1), 0.0) + self.params[-1] ** 2, shared

    def residuals(self, block: Block, shifts: Shifts) -> tuple[Array, Array, Array, Array]:
        """The log likelihoods, the standardised residuals t, their standard deviations, and the
        mean of t given what is known: t itself, unless the response is a limit."""
        theta, means = self.unit * self.params[:-1], shifts.mean.swapaxes(0, 1)
        sd = np.sqrt(self.variances(block, shifts)[0])
        t = (block.table.endog - self.predictor.at(block, theta, means)) / (self.unit * sd)
        logs, pull = -t * t / 2 - np.log(sd), t.copy()
        if (limit := block.table.columns.get("limit")) is not None:
            rows = limit != 0
            room = limit[rows] * t[:, rows]
            logs[:, rows] = special.log_ndtr(room)
            pull[:, rows] = -limit[rows] * np.exp(-(room**2) / 2 - _LOG_ROOT_TWO_PI - logs[:, rows])
        return logs, t, sd, pull

    def given(self, block: Block, shifts: Shifts) -> Given:
        theta, means = self.unit * self.params[:-1], shifts.mean.swapaxes(0, 1)
        logs, t, sd, pull = self.residuals(block, shifts)
        measured = block.table.columns.get("limit", 0.0) == 0
        shared = self.variances(block, shifts)[1]
        by_mean, by_variance = pull / sd, (pull * t - measured) / (2 * sd * sd)

        def slopes(shares: Array) -> Slopes:
            first, second = shares * by_mean, shares * by_variance
            along = self.predictor.slopes(block, theta)[None] / self.unit
            own = self.predictor.scores(block, theta, means, first)
            own += 2 * self.predictor.moved(block, (second[:, None] * shared).sum(axis=0))
            scores = np.vstack([own, 2 * self.params[-1] * second.sum(axis=0)])
            by_cov = second[:, None, None] * outer(along, along)
            return Slopes(scores, first[:, None] * along, by_cov)

        return Given(logs, slopes)

    def assumed(self) -> str:
        return "the true response is normal about the line, with one scatter for all rows"


def normal_scatter(objective: Objective, params: Array, cov: Array) -> dict[str, float]:
    """The intrinsic scatter's square, its standard error, and what error adds to a typical row."""
    assert isinstance(objective, MixtureLikelihood)
    model = objective.at(params)
    response, last = model.response, model.response.params.size - 1
    assert isinstance(response, NormalResponse)

    def precision(block: Block) -> float:
        variances = response.variances(block, model.shifts(block))[0]
        return float((block.w / (model.mixture.weights @ variances) ** 2).sum())

    variance, typical = params[last] ** 2, model.rows.sum(precision) ** -0.5
    se, expected = 2 * np.sqrt(variance * cov[last, last]), typical * np.sqrt(2 / model.sample.nobs)
    if variance < 2 * expected:  # near zero the delta method fails, and the information stands in
        se = max(se, expected)
    sizes = {"variance": variance, "se": se, "from_error": max(typical - variance, 0.0)}
    return {name: float(response.unit**2 * size) for name, size in sizes.items()}
