"""Any objective, summed over the versions of its rows."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from exmeasure._objectives.base import Block, Derivatives, Objective, Point, left_out
from exmeasure._objectives.choices import ChoiceObjective
from exmeasure._objectives.protocols import Kinked, Refinable, finer
from exmeasure._objectives.versions.choices import VersionedChoices
from exmeasure._objectives.versions.weighting import Weighting
from exmeasure._rows.pieces import add
from exmeasure._types import Array

# With a kink the uncorrected fit is solved exactly at lambda = 0, which needs positive weights. So
# there the versions are brought in gradually, and are whole by the default grid's first point.
_WHOLE_BY = 0.2


@dataclass(frozen=True, kw_only=True)
class VersionedObjective(Refinable):
    """`inner` has the normal errors, if there are any."""

    inner: Objective
    weighting: Weighting
    normal: bool

    def _versions(self, block: Block, point: Point) -> Iterator[tuple[Block, Point]]:
        inner = point if self.normal else replace(point, lam=0.0)
        return ((each, inner) for each in self.weighting.blocks(block, point.lam))

    def sums(self, block: Block, point: Point) -> Derivatives:
        parts = (self.inner.sums(*each) for each in self._versions(block, point))
        return Derivatives(*functools.reduce(add, parts))

    def losses(self, block: Block, point: Point) -> Array:
        return functools.reduce(add, (self.inner.losses(*v) for v in self._versions(block, point)))

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        scores = functools.reduce(
            add, (self.inner.scores(*v) for v in self._versions(block, point))
        )
        return scores if inverse is None else left_out(block, scores)

    def rescaled(self, factors: Array | float) -> "VersionedObjective":
        return replace(
            super().rescaled(factors),
            inner=self.inner.rescaled(factors),
            weighting=self.weighting.rescaled(factors),
        )

    def finer(self) -> Refinable | None:
        inner = finer(self.inner) if self.normal else None
        return None if inner is None else replace(self, inner=inner)

    @property
    def nodes(self) -> int:
        return self.inner.nodes if isinstance(self.inner, Refinable) else 1


class KinkedVersionedObjective(VersionedObjective, Kinked):
    @property
    def _kinked(self) -> Kinked:
        assert isinstance(self.inner, Kinked)
        return self.inner

    @property
    def below(self) -> float:
        return self._kinked.below

    def residuals(self, block: Block, theta: Array) -> Array:
        return self._kinked.residuals(block, theta)

    def rounded(self, width: float) -> Objective | None:
        inner = self._kinked.rounded(width)
        return None if inner is None else replace(inner, rows=self.rows, subsample=self.subsample)


def over_versions(inner: Objective, weighting: Weighting) -> Objective:
    """`inner` with the errors of `weighting` undone too.

    They are undone exactly. If normal error needs extrapolating, they are held undone along the
    whole path, so that only the normal error is extrapolated.
    """
    is_normal = weighting.is_normal
    normal = bool((np.diag(inner.sample.error_cov) + inner.sample.berkson)[is_normal].any())
    if isinstance(inner, ChoiceObjective):
        traits = replace(inner.traits, fallback_degree=2)
        return VersionedChoices(**vars(replace(inner, traits=traits)), weighting=weighting)
    own = inner.rescaled(1.0 * is_normal)
    kinked, traits, noise = isinstance(inner, Kinked), inner.traits, inner.noise
    if normal and not traits.direct:
        weighting = replace(weighting, held=_WHOLE_BY * kinked)
        traits, noise = replace(traits, least_lambda=_WHOLE_BY * kinked), own.noise
    else:
        degree, margin = max(traits.fallback_degree, 2), traits.margin * normal
        traits = replace(traits, direct=True, fallback_degree=degree, margin=margin)
    shared: dict[str, Any] = {each.name: getattr(inner, each.name) for each in fields(Objective)}
    shared.update(traits=traits, noise=noise)
    return (KinkedVersionedObjective if kinked else VersionedObjective)(
        **shared,
        inner=own,
        weighting=weighting,
        normal=normal,
    )
