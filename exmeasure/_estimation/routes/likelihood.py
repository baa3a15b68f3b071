"""The likelihood route: the model gives its true covariates a distribution, and sums them out."""

from dataclasses import replace

import numpy as np

from exmeasure._estimation.covariance.bootstrap import with_draws
from exmeasure._estimation.covariance.sandwich import sandwich_path
from exmeasure._estimation.curves.estimate import read_direct
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.solving.grid import GridSolutions
from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solution, Solver, inverse
from exmeasure._estimation.solving.noise_fraction import noise_fraction
from exmeasure._messages import NoSolutionError
from exmeasure._objectives.base import Block, Objective, Point
from exmeasure._objectives.protocols import finer
from exmeasure._types import Array

# A rule is refined until the next would move no coefficient by this many standard errors.
_SETTLED = 0.05


def likelihood(fitter: Fitter) -> Fit:
    problem, options, size = fitter.problem, fitter.options, len(fitter.problem.names)
    naive = problem.objective.coordinates.coefficients(fitter.naive.theta)
    solver = fitter.solver
    stated = problem.likelihood(problem.objective, naive, solver)
    objective, solution, error = _maximum(stated.objective, solver, size)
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
        fitter.fit("likelihood", replace(read_direct(path), notes=stated.doubts)),
        solution=path,
        quadrature_error=error,
        assumed=stated.assumed,
        required=stated.required,
        statistics=statistics,
    )


def _maximum(objective: Objective, solver: Solver, size: int) -> tuple[Objective, Solution, float]:
    """The objective by a fine enough rule, its solution, and how far a finer one would move it."""
    solution, error = solver.one(objective, Point(objective.coordinates.start, -1.0)), 0.0
    while solution.converged and (successor := finer(objective)) is not None:
        error = _move(successor, solution, size)
        if error < _SETTLED or finer(successor) is None:
            break
        objective, solution = successor, solver.one(successor, solution.point)
    return objective, solution, error


def _move(objective: Objective, solution: Solution, size: int) -> float:
    """The coefficients' largest Newton step from `solution`, in their standard errors."""
    solve, basis = inverse(objective, solution.hessian), objective.coordinates.basis[:size]

    def sums(block: Block) -> list[Array]:
        moves = basis @ objective.influences(block, solution.point, solve, False)
        return [moves.sum(axis=1), (moves * moves).sum(axis=1)]

    step, variance = objective.rows.sum(sums)
    return float(np.max(np.abs(step) / np.sqrt(np.maximum(variance, 1e-300))))


def _draw(problem: Problem, objective: Objective, start: Array, solver: Solver) -> Array:
    """A resample's row of `Path.draws`. Whatever the model chooses from the data, it does anew."""
    fraction, size = noise_fraction(objective), len(problem.names)
    naive = objective.coordinates.coefficients(
        fit_naive(objective, solver, start, problem.names).theta
    )
    objective, solution, _ = _maximum(
        problem.likelihood(objective, naive, solver).objective, solver, size
    )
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
