"""The likelihood of each kind of model, searched to its maximum and ready for the route."""

from dataclasses import fields, replace
from functools import partial

import numpy as np

from exmeasure._estimation.mixture.checks import error_size_doubts, is_tied, scatter_misfit
from exmeasure._estimation.mixture.covariates import Mixture, normals
from exmeasure._estimation.mixture.expected_loss import expected_loss
from exmeasure._estimation.mixture.levels import LevelledLikelihood
from exmeasure._estimation.mixture.objective import MixtureLikelihood, Response
from exmeasure._estimation.mixture.responses.binary import BinaryResponse
from exmeasure._estimation.mixture.responses.continuous import ContinuousResponse, mean_scatter
from exmeasure._estimation.mixture.responses.nodes import Quadrature
from exmeasure._estimation.mixture.responses.normal import NormalResponse, normal_scatter
from exmeasure._estimation.mixture.responses.predictors import (
    IndexPredictor,
    LinearPredictor,
    Predictor,
)
from exmeasure._estimation.mixture.responses.residuals import Spread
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
from exmeasure._measurement.validation.model import MeasurementModel, Move
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Block, Objective, Traits
from exmeasure._objectives.row_loss import LossObjective
from exmeasure._objectives.versions.levels import Levels
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._types import Array
from exmeasure.losses._base import Loss

#: Quadrature over more variables than this would take thousands of nodes in each row.
MOST_AXES = 3


def _one_normal(plain: Objective) -> MixtureLikelihood:
    layout = mixture_rows(plain)
    return MixtureLikelihood(
        rows=layout.blocks,
        sample=plain.sample,
        coordinates=plain.coordinates,
        noise=plain.noise,
        traits=Traits(convex=False, quadratic=True),
        layout=layout,
        mixture=Mixture.normal(layout),
        response=Response(np.zeros(0)),
    )


def _covariates_alone(plain: Objective, search: Search) -> MixtureLikelihood:
    """The mixture that suits the observed covariates, without the response."""
    return search.grown(search.climb(position(_one_normal(plain))), more_components).model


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


def _check_axes(model: MixtureLikelihood) -> None:
    names, used = model.sample.noise.names, model.layout.uncertain
    if used.size > MOST_AXES:
        raise ValueError(
            f"For this model the likelihood route takes at most {MOST_AXES} noisy variables, not "
            f"{quoted(names[m] for m in used)}. Declare fewer, or leave `method` out."
        )


def _quadrature(model: MixtureLikelihood, one_index: bool) -> Quadrature:
    sample, used = model.sample, model.layout.uncertain
    if not one_index:
        _check_axes(model)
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
    levels = (
        f"{model.levels.assumed()} It"
        if isinstance(model, LevelledLikelihood)
        else "The likelihood"
    )
    return f"{levels} assumes that {'; '.join(parts)}."


def _stated(
    ready: Objective, model: MixtureLikelihood, converged: bool, error: float
) -> Likelihood:
    doubts = error_size_doubts(model)
    if isinstance(model.response, ContinuousResponse) and model.response.tied:
        doubts.append(
            "Many responses share one value, but the likelihood takes the response to be "
            "continuous, so the fit is only approximate. Prefer the default `method`, or "
            "ex_poisson for counts."
        )

    def under(measurement: MeasurementModel, move: Move) -> Objective:
        rows = ready.rows.map(
            lambda b: [model.layout.with_table(b, measurement.applied(b.table, move))]
        )
        if isinstance(ready, LevelledLikelihood):
            return replace(ready, rows=rows, levels=ready.levels.under(measurement))
        return replace(ready, rows=rows)

    return Likelihood(
        ready, _assumed(model), under, doubts=doubts, converged=converged, quadrature_error=error
    )


def _ready(here: Position, search: Search, error: float = 0.0) -> Likelihood:
    model, _, converged = search.finished(here)
    coordinates = model.coordinates.extended(model.params)
    return _stated(replace(model, coordinates=coordinates), model, converged, error)


def linear_likelihood(plain: Objective, naive: Array, solver: Solver) -> Likelihood:
    search, unit = Search(solver.maxiter, solver.progress), plain.coordinates.unit
    start = np.append(_calibrated(plain, naive) / unit, 0.7)
    response = NormalResponse(start, LinearPredictor(plain.noise), unit)
    here = _started(_covariates_alone(plain, search), response, search)
    limits = any(plain.rows.collect(lambda block: "limit" in block.table.columns))
    # With one normal and no limits the fit rests on means and variances alone, and is consistent
    # whatever the shapes are. A mixture, or a limit, counts on the scatter's being normal.
    mixed = here.model.mixture.weights.size > 1
    misfit = scatter_misfit(here.model) if limits or mixed else ""
    if misfit and not limits:
        here = _started(_one_normal(plain), response, search)
    found = _ready(here, search)
    if misfit and limits:
        found.doubts.append(
            f"The scatter about the line {misfit}, but the limits are handled as if it were one "
            "normal for all rows, which can bias the fit. Look for outliers and curvature, or try "
            "another scale for the response."
        )
    elif misfit:
        reason = (
            f" The scatter in fact {misfit}, which would bias a mixture, so a single normal was "
            "kept. Its estimates hold for any shape."
        )
        found = replace(found, assumed=found.assumed + reason)
    return replace(found, statistics=partial(normal_scatter, found.objective))


def binary_likelihood(
    plain: Objective, naive: Array, solver: Solver, index: Predictor, loss: Loss
) -> Likelihood:
    search = Search(solver.maxiter, solver.progress)
    model = _covariates_alone(plain, search)
    quadrature = _quadrature(model, isinstance(index, LinearPredictor))
    response = BinaryResponse(_calibrated(plain, naive), index, quadrature, loss)
    if isinstance(plain, VersionedObjective):
        shared = {each.name: getattr(model, each.name) for each in fields(model)}
        model = LevelledLikelihood(**shared, levels=Levels.of(plain))
    here, error = search.refined(_started(model, response, search))
    return _ready(here, search, error)


def _continuous(
    model: MixtureLikelihood, theta: Array, mean: Predictor, one_index: bool, linear_spread: bool
) -> ContinuousResponse:
    def squares(block: Block) -> float:
        observed = mean.at(block, theta, np.zeros((model.noise.count, 1, block.w.size)))[0]
        return float((block.table.endog - observed) ** 2 @ block.w)

    unit, scale = model.coordinates.unit, np.sqrt(model.rows.sum(squares)) or 1.0
    _check_axes(model)  # a spread that changes needs every axis, even beside one index
    quadrature, spread = _quadrature(model, one_index), Spread.of(model, linear_spread)
    start = np.append(theta / unit, 0.0)
    return ContinuousResponse(
        start, mean, quadrature, spread, theta.size, unit, scale, is_tied(model)
    )


def _chosen(here: Position, search: Search) -> tuple[Position, float]:
    """The residuals, and any further components that the response reveals."""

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


def loss_likelihood(
    plain: LossObjective, naive: Array, solver: Solver, index: IndexPredictor
) -> Likelihood:
    """For a quantile or an expectile, by way of a working model whose spread may always change."""
    search, coordinates = Search(solver.maxiter, solver.progress), plain.coordinates
    model = _covariates_alone(plain, search)
    start = _calibrated(plain, coordinates.coefficients(coordinates.start))
    response = _continuous(model, start, index, False, True).with_spread()
    here, error = _chosen(_started(model, response, search), search)
    loss, converged = expected_loss(plain, index, coordinates.theta(naive), here, solver)
    return _stated(loss, loss.working, converged, error)
