"""What a route is asked to solve."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._objectives.base import Objective


@dataclass(frozen=True)
class Problem:
    """An objective, its coefficients' names, and a way to build it on a bootstrap resample."""

    objective: Objective
    names: Sequence[str]
    resample: Callable[[np.random.Generator], Objective]

    def changed(self, change: Callable[[Objective], Objective]) -> "Problem":
        objective = change(self.objective)
        if (old := self.objective.nuisance) is not None:
            nuisance = replace(old, at=lambda step: change(old.at(step)))
            objective = replace(objective, nuisance=nuisance)
        return replace(self, objective=objective, resample=lambda rng: change(self.resample(rng)))
