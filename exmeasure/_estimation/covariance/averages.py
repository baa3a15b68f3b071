"""The covariance of averages over the rows that also depend on the estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from exmeasure._estimation.covariance.sandwich import path_influences
from exmeasure._estimation.covariance.totals import add_up
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.routes.fitter import Fitter
from exmeasure._estimation.solving.progress import Progress
from exmeasure._objectives.base import Block
from exmeasure._rows.table import Table
from exmeasure._types import Array


def average_covariance(
    problem: Problem,
    options: Options,
    fit: Fit,
    by_coefs: Array,
    own: Callable[[Table], Array],
) -> Array:
    """`by_coefs` are the averages' slopes in the estimate; `own` gives the rows' direct influence.

    A row moves an average both ways at once, so the two influences are added before they are
    squared. That needs the sandwich, even if the fit's own covariance is the bootstrap's.
    """
    objective, source, estimate = problem.objective, fit.source, fit.estimate
    found = Fitter(problem, replace(options, n_boot=0), Progress()).solve(
        list(source.lambdas), source.shown
    )
    assert found is not None
    basis = objective.coordinates.basis
    outward = linalg.block_diag(*[basis] * len(estimate.weights), 1.0)
    by_path = np.hstack([*map(np.diag, estimate.weights), estimate.by_fraction[:, None]])
    slopes = by_coefs @ by_path @ outward
    of_path = path_influences(objective, found[0], options.sandwich)

    def influences(block: Block) -> Array:
        return slopes @ of_path(block) + own(block.table)

    return add_up(objective, influences, options.sandwich, basis.shape[1])[0]
