"""What a route is asked to solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from exmeasure._estimation.solving.newton import Solver
from exmeasure._measurement.validation.model import MeasurementModel, Move
from exmeasure._objectives.base import Objective
from exmeasure._types import Array


@dataclass(frozen=True)
class Likelihood:
    """What a model hands to the likelihood route.

    Attributes
    ----------
    objective
        Minus the mean log likelihood, which ignores lambda. Its `coordinates` give the start, and
        map to the model's coefficients followed by any nuisance parameters. It keeps the plain
        objective's `sample` and `noise`, and its blocks keep their `linear` design.
    assumed : a sentence for the summary
    under : the same objective, with the same parameters, under another measurement model
    required : what only this route allows for, such as "limits"; empty if the others do as well
    doubts : warnings
    statistics : named numbers, from the working solution and its covariance
    converged, quadrature_error : the outcome of any search that found the start
    """

    objective: Objective
    assumed: str
    under: Callable[[MeasurementModel, Move], Objective]
    required: str = ""
    doubts: list[str] = field(default_factory=list)
    statistics: Callable[[Array, Array], dict[str, float]] = lambda theta, cov: {}
    converged: bool = True
    quadrature_error: float = 0.0


#: From the plain objective, its uncorrected coefficients and the solver.
LikelihoodMaker = Callable[[Objective, Array, Solver], Likelihood]


@dataclass(frozen=True)
class Problem:
    """An objective, its coefficients' names, and how to build its resamples and its likelihood."""

    objective: Objective
    names: Sequence[str]
    resample: Callable[[np.random.Generator], Objective]
    likelihood: LikelihoodMaker

    def changed(self, change: Callable[[Objective], Objective]) -> "Problem":
        objective = change(self.objective)
        if (old := self.objective.nuisance) is not None:
            nuisance = replace(old, under=lambda model: change(old.under(model)))
            objective = replace(objective, nuisance=nuisance)
        return replace(self, objective=objective, resample=lambda rng: change(self.resample(rng)))
