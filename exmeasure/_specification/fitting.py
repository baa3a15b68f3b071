"""Fitting a specification, once its route and covariance are chosen."""

from dataclasses import replace

import numpy as np

from exmeasure._estimation.curves.estimate import check_extrapolant
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.routes.choice import fit_problem
from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._estimation.solving.progress import Progress
from exmeasure._messages import NoSolutionError
from exmeasure._rows.pieces import quietly
from exmeasure._specification.specification import Specification
from exmeasure._specification.validated import recorded_objective
from exmeasure._types import Array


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
    fit = replace(fit, naive=_uncorrected(spec, fit, options))
    family = spec.family.finished(spec.rows("Fitting"), fit.estimate.coefs)
    return replace(spec, family=family.with_statistics(problem, options, fit)), fit
