"""A binary response, or a count of successes, given the true covariates."""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._estimation.mixture.covariates import Shifts
from exmeasure._estimation.mixture.matrices import normalised
from exmeasure._estimation.mixture.objective import Given, Response, Slopes
from exmeasure._estimation.mixture.responses.nodes import Quadrature
from exmeasure._estimation.mixture.responses.predictors import IMPOSSIBLE, Predictor, finite
from exmeasure._objectives.base import Block
from exmeasure._types import Array
from exmeasure.losses._base import Loss


@dataclass(frozen=True)
class BinaryResponse(Response):
    predictor: Predictor
    quadrature: Quadrature
    loss: Loss

    def _kernel(self, block: Block, index: Array) -> list[Array]:
        """Minus the log likelihood, and its first two derivatives in the index."""
        y, trials = np.tile(block.table.endog, len(index)), block.table.columns.get("trials", 1.0)
        kernel = self.loss.kernel(y, index.ravel(), 0.0)
        return [trials * np.reshape(each, index.shape) for each in kernel[:3]]

    def given(self, block: Block, shifts: Shifts) -> Given:
        def index(moved: Array) -> Array:
            return self.predictor.at(block, self.params, moved)

        def pull(moved: Array, values: Array) -> tuple[Array, Array]:
            _, slope, bend = self._kernel(block, values)
            return -slope, bend

        nodes = self.quadrature.placed(self.quadrature.unplaced(shifts, index), index, pull)
        moved = nodes.shifts()
        loss, slope, _ = self._kernel(block, index(moved))
        logs, within = normalised(nodes.logs - finite(loss, IMPOSSIBLE).reshape(nodes.logs.shape))

        def slopes(shares: Array) -> Slopes:
            weights = within * shares
            pulled = -finite(slope) * weights.reshape(slope.shape)
            scores = self.predictor.scores(block, self.params, moved, pulled)
            return Slopes(scores, *nodes.slopes(weights))

        return Given(logs, slopes)

    def finer(self) -> Response | None:
        quadrature = self.quadrature.finer()
        return None if quadrature is None else replace(self, quadrature=quadrature)

    def assumed(self) -> str:
        return "the response follows the model's link"
