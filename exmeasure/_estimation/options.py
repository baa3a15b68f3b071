"""The choices behind a fit, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from exmeasure._estimation.covariance.totals import Sandwich
from exmeasure._objectives.base import Objective
from exmeasure._objectives.protocols import Kinked
from exmeasure._types import Array

_DEFAULT_POINTS, _LAST_LAMBDA = 5, 2.0
# At zero no noise smooths a kink.
_FIRST_LAMBDA_WITH_KINK = 0.2
_MOST_POINTS = 200


@dataclass(frozen=True)
class Options:
    """`clustered` covers the bootstrap too, and `strata` counts those of a survey.

    `start` is in the model's coefficients.
    """

    method: str = "auto"
    extrapolant: Any = None
    lambdas: Array | None = None
    cov_type: str = "HC0"
    clustered: bool = False
    use_correction: bool = True
    n_boot: int = 0
    seed: int = 0
    start: Array | None = None
    maxiter: int = 100
    strata: int = 1

    @property
    def sandwich(self) -> Sandwich:
        return Sandwich(self.cov_type, self.clustered, self.use_correction)

    def grid(self, objective: Objective) -> Array:
        if self.lambdas is not None:
            if self.lambdas[0] < (least := objective.traits.least_lambda):
                raise ValueError(f"For this model and its errors, start `lambdas` at {least}.")
            return self.lambdas
        first = _FIRST_LAMBDA_WITH_KINK if isinstance(objective, Kinked) else 0.0
        return np.linspace(first, _LAST_LAMBDA, _DEFAULT_POINTS)


def checked_lambdas(lambdas: Any) -> Array | None:
    if lambdas is None:
        return None
    try:
        grid = np.array(lambdas, dtype=float)
    except (TypeError, ValueError):
        grid = np.zeros(0)
    usable = grid.ndim == 1 and 2 <= grid.size <= _MOST_POINTS and np.isfinite(grid).all()
    if not usable or grid.min() < 0 or np.diff(np.sort(grid)).min() < 1e-3 or grid.max() > 100:
        raise ValueError(
            f"`lambdas` must be 2 to {_MOST_POINTS} distinct numbers from 0 to 100, at least 0.001 "
            f"apart, such as np.linspace(0, 2, 5); not {lambdas!r}."
        )
    return np.sort(grid)
