"""Starts for a sine mean, whose loss has a minimum at every frequency that the data resemble."""

import numpy as np

from exmeasure._objectives.base import Block, Objective
from exmeasure._types import Array

_SCREENED_ROWS = 600
_MOST_CANDIDATES = 3000
_KEPT = 4
# Candidates move the index by up to this many radians for a standard deviation of the design.
_HIGHEST_FREQUENCY = 10.0


def sine_starts(objective: Objective) -> list[Array]:
    """The best of a fixed scatter of candidates, on a few of the rows."""
    size = objective.coordinates.start.size
    rng = np.random.default_rng(0)
    tried = rng.normal(size=(min(100 * size**2, _MOST_CANDIDATES), size))
    tried *= (_HIGHEST_FREQUENCY * rng.random(len(tried)) / np.linalg.norm(tried, axis=1))[:, None]
    # With an intercept, `constant` is the direction that adds 1 to every index. Adding pi and
    # changing sign leaves the mean as it was, so only phases within pi / 2 of zero are tried.
    constant = objective.rows.sum(lambda block: block.z @ block.w)
    if constant @ constant > 1 - 1e-8:
        phases = np.pi * (rng.random(len(tried)) - 0.5)
        tried += np.outer(phases - tried @ constant, constant)
    stride = objective.sample.nobs // _SCREENED_ROWS + 1

    def squares(block: Block) -> Array:
        table = block.table.take(slice(None, None, stride))
        mean = np.sin(tried @ block.z[:, ::stride] + table.offset)
        return (table.endog - mean) ** 2 @ block.w[::stride]

    return list(tried[np.argsort(objective.rows.sum(squares))[:_KEPT]])
