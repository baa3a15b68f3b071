"""The covariance of averages over the rows that also depend on the estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from scipy import linalg

from exmeasure._estimation.covariance.nuisance import (
    add_up_with_nuisance,
    nuisance_slopes,
    solution_slopes,
)
from exmeasure._estimation.covariance.sandwich import path_influences
from exmeasure._estimation.curves.path import path_jacobian
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.routes.likelihood import solved_likelihood
from exmeasure._estimation.solving.progress import Progress
from exmeasure._objectives.base import Block, Objective
from exmeasure._rows.table import Table
from exmeasure._types import Array


class AverageMoves(NamedTuple):
    """All the ways in which some averages move.

    Attributes
    ----------
    by_coefs : their slopes in the estimate
    by_rows : each row's direct influence on them
    under : their values on the rows of another objective, whose measurement model has moved
    """

    by_coefs: Array
    by_rows: Callable[[Table], Array]
    under: Callable[[Objective], Array]


def average_covariance(problem: Problem, options: Options, fit: Fit, moves: AverageMoves) -> Array:
    """A row moves an average directly and through the estimate at once, so the two influences are
    added before they are squared. That needs the sandwich, even if the fit used the bootstrap.
    """
    fitter, estimate = Fitter(problem, replace(options, n_boot=0), Progress()), fit.estimate
    if fit.method == "likelihood":
        stated, solved = solved_likelihood(fitter)
        objective = stated.objective
    else:
        found = fitter.solve(list(fit.source.lambdas), fit.source.shown)
        assert found is not None
        objective, solved = problem.objective, found[0]
    basis = objective.coordinates.basis[: estimate.coefs.size]
    outward = linalg.block_diag(*[basis] * len(estimate.weights), 1.0)
    by_path = path_jacobian(estimate.weights, estimate.by_fraction)
    slopes = moves.by_coefs @ by_path @ outward
    of_path = path_influences(objective, solved, options.sandwich)

    def influences(block: Block) -> Array:
        return slopes @ of_path(block) + moves.by_rows(block.table)

    def carry() -> Array:
        direct = nuisance_slopes(problem.objective, moves.under)
        return direct + (slopes @ solution_slopes(objective, solved) if objective.nuisance else 0)

    whole = replace(objective, nuisance=problem.objective.nuisance)
    return add_up_with_nuisance(whole, influences, options.sandwich, len(basis), carry)[0]
