"""An index objective with a quadratic penalty, which the rows share in proportion to weight."""

from dataclasses import dataclass, fields

import numpy as np

from exmeasure._objectives.base import Block, Derivatives, Objective, Point
from exmeasure._objectives.index import IndexObjective
from exmeasure._objectives.integrated.nonlinear_design import NonlinearDesignObjective
from exmeasure._objectives.row_loss import LossObjective
from exmeasure._types import Array


@dataclass(frozen=True, kw_only=True)
class _Penalised(LossObjective):
    """The penalty is half the squared length of ``root @ theta``."""

    root: Array

    def sums(self, block: Block, point: Point) -> Derivatives:
        value, score, hessian = super().sums(block, point)
        share, rough = block.w.sum(), self.root @ point.theta
        return Derivatives(
            value + share * rough @ rough / 2,
            score + share * rough @ self.root,
            hessian + share * self.root.T @ self.root,
        )

    def losses(self, block: Block, point: Point) -> Array:
        return super().losses(block, point) + block.w * np.sum((self.root @ point.theta) ** 2) / 2

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        slope = self.root @ point.theta @ self.root
        return super().scores(block, point, inverse) + np.outer(slope, block.w)


@dataclass(frozen=True, kw_only=True)
class _PenalisedIndex(_Penalised, IndexObjective):
    pass


@dataclass(frozen=True, kw_only=True)
class _PenalisedNonlinearDesign(_Penalised, NonlinearDesignObjective):
    pass


def penalised(objective: Objective, root: Array) -> Objective:
    """With half the squared length of ``root @ coefficients`` added to the mean loss."""
    linear = isinstance(objective, IndexObjective)
    parts = {each.name: getattr(objective, each.name) for each in fields(objective)}
    build = _PenalisedIndex if linear else _PenalisedNonlinearDesign
    return build(**parts, root=root @ objective.coordinates.basis)
