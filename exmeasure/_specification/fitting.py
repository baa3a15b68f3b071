"""Fitting a specification, once its route and covariance are chosen."""

from dataclasses import replace

import numpy as np

from exmeasure._estimation.curves.estimate import check_extrapolant
from exmeasure._estimation.curves.path import standard_errors
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.mixture.levels import LevelledLikelihood
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.routes.choice import fit_problem
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.routes.likelihood import solved_likelihood
from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._estimation.solving.progress import Progress
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.versions.latent import LatentLevels
from exmeasure._rows.pieces import quietly
from exmeasure._specification.doubts import selection_doubts
from exmeasure._specification.specification import Specification
from exmeasure._specification.validated import recorded_objective
from exmeasure._types import Array

# Two routes disagree if their estimates differ by this many standard errors of the difference,
# which chance gives one time in a thousand, and by more than one of the likelihood's own.
_CLEAR = 3.3


def _disagreement(spec: Specification, problem: Problem, options: Options, fit: Fit) -> list[str]:
    """Hausman's check of a likelihood over true levels, by the route that does not model them."""
    layout, data = spec.layout, spec.rows("Fitting")
    if fit.method != "likelihood" or not layout.measurement.rates:
        return []
    if spec.family.needs_likelihood(layout) or selection_doubts(layout, data, "direct"):
        return []  # the other route would itself be wrong
    try:
        other = fit_problem(problem, replace(options, method="auto", n_boot=0), Progress())
    except NoSolutionError:
        return []
    own, theirs = (standard_errors(each.estimate.cov) for each in (fit, other))
    gap = np.abs(fit.estimate.coefs - other.estimate.coefs)
    apart = (gap > own) & (gap**2 > _CLEAR**2 * (theirs**2 - own**2))
    if other.lost or not other.converged or not apart.any():
        return []
    return [
        f"The estimates of {quoted(np.array(problem.names)[apart])} differ by more than chance "
        f"from those of method={other.method!r}, which assumes nothing of the true covariates. The "
        "likelihood's model of them, or the rates, may be wrong. Compare the two."
    ]


def with_fitted_rates(spec: Specification, options: Options) -> Specification:
    """With any rates of misclassification as the likelihood estimated them, from all rows."""
    if options.method != "likelihood" or not spec.layout.measurement.joint:
        return spec
    fitter = Fitter(spec.problem("`sensitivity`"), options, Progress())
    stated, solved = solved_likelihood(fitter)
    assert isinstance(stated.objective, (LatentLevels, LevelledLikelihood))
    model = stated.objective.levels.fitted(solved.solutions[0].theta)
    return replace(spec, layout=replace(spec.layout, measurement=model))


def _uncorrected(spec: Specification, fit: Fit, options: Options) -> Array:
    """The coefficients that ignore every error. A path may start with some of them undone."""
    if spec.layout.all_normal and not spec.layout.measurement.validated:
        return fit.naive
    try:
        objective = recorded_objective(spec.family, spec.layout, spec.rows("Fitting"))
        names = spec.family.coef_names(spec.layout)
        naive = quietly(fit_naive, objective, Solver(options.maxiter), options.start, names)
    except NoSolutionError:
        return np.full(fit.naive.size, np.nan)
    return objective.coordinates.coefficients(naive.theta)


def fitted(spec: Specification, options: Options, progress: Progress) -> tuple[Specification, Fit]:
    """The fit, and the specification with what its family keeps of that."""
    problem, extrapolant = spec.problem("Fitting"), options.extrapolant
    objective = problem.objective
    if extrapolant is not None or options.method == "extrapolate" or not objective.traits.direct:
        curve = "reliability" if extrapolant is None else extrapolant
        check_extrapolant(curve, options.grid(objective).size)
    fit = fit_problem(problem, options, progress)
    strains = fit.strains + _disagreement(spec, problem, options, fit)
    fit = replace(fit, naive=_uncorrected(spec, fit, options), strains=strains)
    family = spec.family.finished(spec.rows("Fitting"), fit.estimate.coefs)
    return replace(spec, family=family.with_statistics(problem, options, fit)), fit
