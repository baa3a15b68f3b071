"""The bootstrap: the same path, solved again on resamples."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.solving.grid import solve_grid
from exmeasure._estimation.solving.naive import Naive, fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._estimation.solving.noise_fraction import noise_fraction, path_fraction
from exmeasure._estimation.solving.progress import Progress
from exmeasure._messages import NoSolutionError
from exmeasure._objectives.base import Objective
from exmeasure._types import Array

_FEWEST_DRAWS = 10


def _draw(
    objective: Objective, start: Array, like: Path, solver: Solver, names: Sequence[str]
) -> Array:
    """A resample's row of `Path.draws`."""
    fraction = noise_fraction(objective)
    fraction = fraction if like.lambdas[0] < 0 else path_fraction(objective, fraction)
    naive = fit_naive(objective, solver, start, names)
    solved = solve_grid(objective, solver, naive, fraction, list(like.lambdas))
    if solved is None or not (naive.converged and solved.converged):
        raise NoSolutionError
    calibration = solved.calibration(like.calibrated is not None)
    thetas = solved.thetas if calibration is None else np.vstack([solved.thetas, calibration.phis])
    return np.append(objective.coordinates.coefficients(thetas), fraction.value)


def bootstrapped(
    problem: Problem, naive: Naive, path: Path, options: Options, progress: Progress
) -> Path:
    """`path` with its covariance taken from refits, each by the same route on the same grid."""
    start, solver = problem.objective.coordinates.coefficients(naive.theta), Solver(options.maxiter)

    def draw(rng: np.random.Generator) -> Array:
        return _draw(problem.resample(rng), start, path, solver, problem.names)

    return with_draws(path, draw, options, progress)


def with_draws(
    path: Path, draw: Callable[[np.random.Generator], Array], options: Options, progress: Progress
) -> Path:
    """`draw` fits one resample, or raises a `NoSolutionError`."""
    draws = []
    for done, seed in enumerate(np.random.SeedSequence(options.seed).spawn(options.n_boot), 1):
        with suppress(NoSolutionError):
            draws.append(draw(np.random.default_rng(seed)))
        progress.bar("Bootstrap", done, options.n_boot)
    if len(draws) < min(_FEWEST_DRAWS, options.n_boot):
        raise NoSolutionError(
            f"Only {len(draws)} of {options.n_boot} bootstrap resamples could be fitted. Use "
            "cov_type='HC3', or a simpler model."
        )
    return replace(
        path,
        cov=np.cov(np.transpose(draws)),
        draws=np.array(draws),
        failed=options.n_boot - len(draws),
    )
