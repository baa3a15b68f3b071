"""The likelihood route: the model gives its true covariates a distribution, and sums them out."""

import time
from dataclasses import replace

import numpy as np

from exmeasure._estimation.covariance.bootstrap import with_draws
from exmeasure._estimation.covariance.sandwich import sandwich_path
from exmeasure._estimation.curves.estimate import read_direct
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.problem import Likelihood, Problem
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.routes.identification import weak_parameters
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solution, Solver
from exmeasure._estimation.solving.noise_fraction import noise_fraction
from exmeasure._estimation.solving.progress import Progress
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Objective, Point
from exmeasure._types import Array

# A fit that has taken this many seconds shows its progress unasked, once in each further interval.
_LONG, _INTERVAL = 20.0, 5.0


class _LateProgress(Progress):
    def __init__(self, asked: Progress) -> None:
        self.asked, self.shown, self.began = asked.shown, asked.shown, asked.began
        self.due = self.began + _LONG

    def say(self, message: str) -> None:
        now = time.perf_counter()
        self.shown = self.asked or now > self.due
        if self.shown:
            self.due = now + _INTERVAL
        super().say(message)


def likelihood(fitter: Fitter) -> Fit:
    problem, options, size = fitter.problem, fitter.options, len(fitter.problem.names)
    naive = problem.objective.coordinates.coefficients(fitter.naive.theta)
    solver = replace(fitter.solver, progress=_LateProgress(fitter.progress))
    stated = problem.likelihood(problem.objective, naive, solver)
    objective, solution = stated.objective, _maximum(stated, solver)
    if not np.isfinite(solution.value + solution.hessian.sum()):
        raise NoSolutionError(
            "The likelihood is not finite where its search ended. Check the stated error, and look "
            "for extreme values."
        )
    solver.progress.say("Covariance pass")
    solved = GridSolutions([solution], fitter.noise_fraction, True)
    whole = sandwich_path(objective, solved, 1, options.sandwich)
    kept = np.r_[:size, -1]
    path = replace(
        whole,
        coefs=whole.coefs[:, :size],
        minima=whole.minima[:, :size],
        cov=whole.cov[np.ix_(kept, kept)],
    )
    back = objective.coordinates.inverse
    statistics = stated.statistics(solution.theta, back @ whole.cov[:-1, :-1] @ back.T)
    if options.n_boot:
        path = _bootstrapped(fitter, naive, path)
    return replace(
        fitter.fit("likelihood", replace(read_direct(path), notes=stated.doubts + _weak(fitter))),
        solution=path,
        quadrature_error=stated.quadrature_error,
        assumed=stated.assumed,
        required=stated.required,
        statistics=statistics,
    )


def _weak(fitter: Fitter) -> list[str]:
    problem, unsolved = fitter.problem, GridSolutions([], fitter.noise_fraction, True)
    if not problem.objective.traits.fragile:
        return []
    weak = weak_parameters(problem.objective, fitter.naive, unsolved, problem.names)
    return [
        f"The parameters {quoted(weak)} are barely identified, so do not rely on their estimates "
        "or standard errors. Fix a parameter, or choose a simpler mean."
    ] * bool(weak)


def _maximum(stated: Likelihood, solver: Solver) -> Solution:
    found = solver.one(stated.objective, Point(stated.objective.coordinates.start, -1.0))
    return replace(found, converged=found.converged and stated.converged)


def _draw(problem: Problem, objective: Objective, start: Array, solver: Solver) -> Array:
    """A resample's row of `Path.draws`. Whatever the model chooses from the data, it does anew."""
    fraction, size = noise_fraction(objective), len(problem.names)
    naive = objective.coordinates.coefficients(
        fit_naive(objective, solver, start, problem.names).theta
    )
    stated = problem.likelihood(objective, naive, solver)
    objective, solution = stated.objective, _maximum(stated, solver)
    if not solution.converged:
        raise NoSolutionError
    return np.append(objective.coordinates.coefficients(solution.theta)[:size], fraction.value)


def _bootstrapped(fitter: Fitter, start: Array, path: Path) -> Path:
    problem, solver = fitter.problem, Solver(fitter.options.maxiter)
    return with_draws(
        path,
        lambda rng: _draw(problem, problem.resample(rng), start, solver),
        fitter.options,
        fitter.progress,
    )
