"""Choices from sets, such as Cox's, where the versions of a row go inside each set's total risk."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from exmeasure._objectives.base import Block, Derivatives, Point
from exmeasure._objectives.choices import ChoiceObjective, Risk, row_scores
from exmeasure._objectives.versions.weighting import Weighting
from exmeasure._rows.table import weighted_gram
from exmeasure._types import Array


class _Version(NamedTuple):
    block: Block
    risk: Array
    tilted: Array


@dataclass(frozen=True, kw_only=True)
class VersionedChoices(ChoiceObjective):
    """A row's risk is the weighted sum of its versions', and its index their weighted mean."""

    weighting: Weighting

    def rescaled(self, factors: Array | float) -> "VersionedChoices":
        return replace(super().rescaled(factors), weighting=self.weighting.rescaled(factors))

    @cached_property
    def _normal(self) -> ChoiceObjective:
        """The objective with only the errors that are normal."""
        return ChoiceObjective.rescaled(self, 1.0 * self.weighting.is_normal)

    def _pooled(self, block: Block, point: Point) -> tuple[Risk, Array, list[_Version]]:
        """The sums over the sets, each row's mean design, and the versions."""
        top, z, versions = self.index(block, point.theta).max(), np.zeros(block.z.shape), []
        for each in self.weighting.blocks(replace(block, w=np.ones(block.w.size)), point.lam):
            s, pull = self._normal.smoothing(each, point)
            risk = block.w * each.w * np.exp(self.index(each, point.theta) - top + s / 2)
            versions.append(_Version(each, risk, each.z + self.noise.basis.T @ pull))
            z += each.w * each.z
        moments = np.sum([np.vstack([v.risk, v.risk * v.tilted]) for v in versions], axis=0)
        sets = self.sets(block.table)
        sums, risk = sets.at_risk(moments), moments[0]
        at = Risk(
            sets=sets,
            top=top,
            eta=self.index(replace(block, z=z), point.theta) - top,
            s=np.zeros(1),
            risk=risk,
            tilted=moments[1:] / np.where(risk == 0, 1.0, risk),
            observed=block.w[sets.events] * sets.counts,
            total=sums[0],
            mean=sums[1:] / sums[0],
        )
        return at, z, versions

    def risk(self, block: Block, point: Point) -> Risk:
        return self._pooled(block, point)[0]

    def sums(self, block: Block, point: Point) -> Derivatives:
        at, z, versions = self._pooled(block, point)
        events, weight = at.sets.events, at.shared(at.observed)
        hazard = at.sets.exposure(weight[None] / at.total)[0]
        hessian = -(at.mean * weight) @ at.mean.T
        for each, risk, tilted in versions:
            error = self.noise.total(each.table.loadings, self._normal.error(each), risk * hazard)
            hessian += weighted_gram(tilted, tilted, risk * hazard) + point.lam * error
        value = weight @ np.log(at.total * self.sample.weight) - at.observed @ at.eta[events]
        return Derivatives(value, at.mean @ weight - z[:, events] @ at.observed, hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        at, z, _ = self._pooled(block, point)
        own = at.observed * (at.sets.tied_means(at.mean) - z[:, at.sets.events])
        weight = at.shared(at.observed)
        return row_scores(at, at.tilted, weight, weight * at.mean, own, inverse)
