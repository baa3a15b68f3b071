"""The likelihood of each kind of model, searched to its maximum and ready for the route."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from exmeasure._estimation.mixture.binary import BinaryResponse
from exmeasure._estimation.mixture.continuous import ContinuousResponse, mean_scatter
from exmeasure._estimation.mixture.covariates import Mixture, normals
from exmeasure._estimation.mixture.expected_loss import expected_loss
from exmeasure._estimation.mixture.nodes import Quadrature
from exmeasure._estimation.mixture.normal import NormalResponse, normal_scatter
from exmeasure._estimation.mixture.objective import MixtureLikelihood, Response
from exmeasure._estimation.mixture.predictors import LinearPredictor, Predictor
from exmeasure._estimation.mixture.residuals import Spread
from exmeasure._estimation.mixture.rows import mixture_rows
from exmeasure._estimation.mixture.search import (
    Position,
    Search,
    more_components,
    position,
    richer_responses,
)
from exmeasure._estimation.problem import Likelihood
from exmeasure._estimation.solving.newton import Solver
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Block, Objective, Traits
from exmeasure._objectives.coordinates import Coordinates
from exmeasure._objectives.index import IndexObjective
from exmeasure._types import Array
from exmeasure.losses._base import Loss

# Quadrature over more variables than this would take thousands of nodes in each row.
_MOST_AXES = 3


def _covariates_alone(plain: Objective, search: Search) -> MixtureLikelihood:
    """The mixture that BIC chooses for the observed covariates, without the response."""
    layout = mixture_rows(plain)
    model = MixtureLikelihood(
        rows=layout.blocks,
        sample=plain.sample,
        coordinates=plain.coordinates,
        noise=plain.noise,
        traits=Traits(convex=False, quadratic=True),
        layout=layout,
        mixture=Mixture.normal(layout),
        response=Response(np.zeros(0)),
    )
    return search.grown(search.climb(position(model)), more_components).model


def _started(model: MixtureLikelihood, response: Response, search: Search) -> Position:
    here = position(replace(model, response=response))
    if not np.isfinite(here.value):
        raise NoSolutionError(
            "The likelihood is not finite at the uncorrected fit, where its search starts. Look "
            "for extreme values, or leave `method` out."
        )
    return search.climb(here)


def _calibrated(plain: Objective, naive: Array) -> Array:
    """The working coefficients, with the attenuation of a linear design undone."""
    theta = plain.coordinates.theta(naive)
    if not plain.noise.linear:
        return theta
    return np.linalg.solve(np.eye(theta.size) - plain.mean_error(), theta)


def _quadrature(model: MixtureLikelihood, one_index: bool) -> Quadrature:
    sample, used = model.sample, model.layout.uncertain
    if used.size > _MOST_AXES and not one_index:
        raise ValueError(
            f"For this model the likelihood route takes at most {_MOST_AXES} noisy variables, not "
            f"{quoted(sample.noise.names[m] for m in used)}. Declare fewer, or leave `method` out."
        )
    variances = (np.diag(sample.error_cov) + sample.berkson) * model.noise.factors
    return Quadrature(used, np.sqrt(variances[used]), min(used.size, 1) if one_index else used.size)


def _assumed(model: MixtureLikelihood) -> str:
    names, layout = model.sample.noise.names, model.layout
    parts = []
    if layout.modelled.size:
        parts.append(
            f"the distribution of the true {quoted(names[m] for m in layout.modelled)} is "
            + normals(model.mixture.weights.size)
            + " about a linear function of the exact covariates" * bool(layout.width)
            + ", whatever the size of a row's error" * model.sample.varies
        )
    parts += ["the error is normal", f"and {model.response.assumed()}"]
    return f"The likelihood assumes that {'; '.join(parts)}."


def _ready(here: Position, search: Search, error: float = 0.0) -> Likelihood:
    model, _, converged = search.finished(here)
    plain, params = model.coordinates, model.params
    rest = np.eye(params.size - plain.start.size)
    coordinates = Coordinates(
        linalg.block_diag(plain.basis * plain.unit, rest),
        linalg.block_diag(plain.inverse / plain.unit, rest),
        params,
        1.0,
    )
    ready = replace(model, coordinates=coordinates)
    return Likelihood(ready, _assumed(model), converged=converged, quadrature_error=error)


def linear_likelihood(plain: Objective, naive: Array, solver: Solver) -> Likelihood:
    search, unit = Search(solver.maxiter, solver.progress), plain.coordinates.unit
    start = np.append(_calibrated(plain, naive) / unit, 0.7)
    response = NormalResponse(start, LinearPredictor(plain.noise), unit)
    found = _ready(_started(_covariates_alone(plain, search), response, search), search)
    return replace(found, statistics=partial(normal_scatter, found.objective))


def binary_likelihood(
    plain: Objective, naive: Array, solver: Solver, index: Predictor, loss: Loss
) -> Likelihood:
    search = Search(solver.maxiter, solver.progress)
    model = _covariates_alone(plain, search)
    quadrature = _quadrature(model, isinstance(index, LinearPredictor))
    response = BinaryResponse(_calibrated(plain, naive), index, quadrature, loss)
    here, error = search.refined(_started(model, response, search))
    return _ready(here, search, error)


def _continuous(
    model: MixtureLikelihood, theta: Array, mean: Predictor, one_index: bool, linear_spread: bool
) -> ContinuousResponse:
    def squares(block: Block) -> float:
        observed = mean.at(block, theta, np.zeros((model.noise.count, 1, block.w.size)))[0]
        return float((block.table.endog - observed) ** 2 @ block.w)

    unit, scale = model.coordinates.unit, np.sqrt(model.rows.sum(squares)) or 1.0
    _quadrature(model, False)
    quadrature, spread = _quadrature(model, one_index), Spread.of(model, linear_spread)
    start = np.append(theta / unit, 0.0)
    return ContinuousResponse(start, mean, quadrature, spread, theta.size, unit, scale)


def _chosen(here: Position, search: Search) -> tuple[Position, float]:
    """The residuals, and any further components that the response reveals, by BIC."""

    def trials(model: MixtureLikelihood) -> list[MixtureLikelihood]:
        return richer_responses(model) + more_components(model)[:-1]

    here, error = search.refined(here)
    there = search.grown(here, trials)
    return (here, error) if there is here else search.refined(there)


def mean_likelihood(
    plain: Objective, naive: Array, solver: Solver, mean: Predictor, one_index: bool = False
) -> Likelihood:
    """For least squares with any mean. `one_index` says that it follows a linear index alone."""
    search = Search(solver.maxiter, solver.progress)
    model = _covariates_alone(plain, search)
    response = _continuous(model, plain.coordinates.theta(naive), mean, one_index, False)
    here, error = _chosen(_started(model, response, search), search)
    found = _ready(here, search, error)
    return replace(found, statistics=partial(mean_scatter, found.objective))


def loss_likelihood(plain: IndexObjective, naive: Array, solver: Solver) -> Likelihood:
    """For a quantile or an expectile, by way of a working model whose spread may always change."""
    search = Search(solver.maxiter, solver.progress)
    model = _covariates_alone(plain, search)
    start = _calibrated(plain, plain.coordinates.coefficients(plain.coordinates.start))
    response = _continuous(model, start, LinearPredictor(plain.noise), False, True).with_spread()
    here, error = _chosen(_started(model, response, search), search)
    loss, converged = expected_loss(plain, plain.coordinates.theta(naive), here, search, solver)
    return Likelihood(loss, _assumed(loss.working), converged=converged, quadrature_error=error)
