"""What objectives that are a sum over rows of a `Loss` have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import Block, Objective, Traits
from exmeasure._objectives.coordinates import Coordinates, least_squares_coordinates, triangle
from exmeasure._objectives.periodic import sine_starts
from exmeasure._objectives.protocols import Kinked, Multimodal
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import Table
from exmeasure._types import Array
from exmeasure.losses import Loss, Sine, SquaredError
from exmeasure.losses._kinked import KinkedLoss, Rounded


@dataclass(frozen=True, kw_only=True)
class LossObjective(Multimodal):
    loss: Loss

    def other_starts(self) -> list[Array]:
        return sine_starts(self) if isinstance(self.loss, Sine) else []


class KinkedLossObjective(LossObjective, Kinked):
    @property
    def _kinked(self) -> KinkedLoss:
        assert isinstance(self.loss, KinkedLoss)
        return self.loss

    @property
    def below(self) -> float:
        return self._kinked.q

    def residuals(self, block: Block, theta: Array) -> Array:
        return self._kinked._residual(block.table.endog, theta @ block.z + block.table.offset)

    def rounded(self, width: float) -> Objective:
        return replace(self, loss=Rounded(self._kinked, width))


def loss_coordinates(
    runs: Rows[Table], sample: SampleSummary, names: Sequence[str], loss: Loss
) -> Coordinates:
    """The design's coordinates, starting from a least-squares fit of the loss's rough index."""

    def columns(table: Table) -> Array:
        return np.vstack([table.exog, loss.start(table.endog) - table.offset])

    coordinates = least_squares_coordinates(triangle(runs, columns, sample.weight), names)
    return coordinates if loss._in_response_units else replace(coordinates, unit=1.0)


def loss_traits(loss: Loss) -> Traits:
    return Traits(
        direct=loss.direct,
        convex=loss.convex,
        quadratic=type(loss) is SquaredError,
        degree=loss.degree,
        fallback_degree=loss._fallback_degree,
        margin=loss._margin,
    )
