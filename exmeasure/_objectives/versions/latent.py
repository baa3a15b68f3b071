"""The likelihood of a model with misclassified columns: a finite sum over their true levels.

The Hessian is that of the complete data, averaged over the levels, less the variance of the
complete score (Louis 1982, Journal of the Royal Statistical Society B 44, 226-233).
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from exmeasure._measurement.validation.readings import Readings
from exmeasure._objectives.base import Block, Derivatives, Objective, Point, Traits, jackknifed
from exmeasure._objectives.coordinates import Coordinates
from exmeasure._objectives.versions.chances import Multinomial, prevalence, recording
from exmeasure._objectives.versions.objective import VersionedObjective
from exmeasure._objectives.versions.weighting import Weighting
from exmeasure._rows.table import Table, weighted_gram
from exmeasure._types import Array

# A penalty of this much on the squared logits, against the whole log likelihood, keeps a rate or a
# prevalence finite when the data put it at zero. It moves no other estimate perceptibly.
_RIDGE = 5e-5


class _Complete(NamedTuple):
    """One version of a block: minus its log likelihood, that one's gradient, and its chances."""

    block: Block
    loss: Array
    score: Array
    chances: list[tuple[Array, Array]]


@dataclass(frozen=True, kw_only=True)
class LatentLevels(Objective):
    """The parameters are those of `inner`, and then those of the `factors`.

    Attributes
    ----------
    inner : minus the log likelihood of a row whose levels are known
    joint : the names of the columns whose rates are among the `factors`, and are not plugged in
    """

    inner: Objective
    weighting: Weighting
    factors: list[Multinomial]
    joint: list[str]

    @property
    def _size(self) -> int:
        return self.inner.coordinates.start.size

    def _known_chances(self, table: Table) -> Array:
        """(versions, n): the plugged-in chance of what was recorded; zero against a reference."""
        chances = np.ones((1, len(table)))
        for rates in self.weighting.measurement.rates:
            readings = Readings.of(table.columns, rates.name)
            own = np.ones((len(rates.levels), 1))
            if rates.name not in self.joint:
                matrices = np.maximum(rates.powered(self.weighting.strength), 0.0)
                own = matrices[readings.group, readings.recorded.astype(np.intp)].T
            truth = readings.truth == np.arange(len(rates.levels))[:, None]
            chances = (chances[:, None] * np.where(readings.known, truth, own)).reshape(
                -1, len(table)
            )
        return chances

    def _posterior(self, block: Block, theta: Array) -> tuple[list[_Complete], Array, Array]:
        """The versions, each one's chance given the row, and minus the row's log likelihood."""
        point, found = Point(theta[: self._size], 0.0), []
        for v, each in enumerate(self.weighting.levels(block)):
            terms = [factor.terms(block, v, theta) for factor in self.factors]
            loss = self.inner.losses(each, point) + sum(term[0] for term in terms)
            score = np.vstack([self.inner.scores(each, point), *(term[1] for term in terms)])
            found.append(_Complete(each, loss, score, [term[2:] for term in terms]))
        logs = np.log(self._known_chances(block.table)) - [each.loss for each in found]
        total = special.logsumexp(logs, axis=0)
        return found, np.exp(logs - total), -total

    def _ridge(self, theta: Array) -> Array:
        return (np.arange(theta.size) >= self._size) * _RIDGE / self.sample.nobs

    def sums(self, block: Block, point: Point) -> Derivatives:
        theta, w = point.theta, block.w
        versions, posterior, losses = self._posterior(block, theta)
        mean = _mean_score(versions, posterior)
        ridge = self._ridge(theta) * w.sum()
        hessian = weighted_gram(mean, mean, w) + np.diag(2 * ridge)
        for each, weight in zip(versions, posterior * w, strict=True):
            own = self.inner.sums(replace(each.block, w=weight), Point(theta[: self._size], 0.0))
            others = (
                f.hessian(*c, weight) for f, c in zip(self.factors, each.chances, strict=True)
            )
            hessian += linalg.block_diag(own.hessian, *others)
            hessian -= weighted_gram(each.score, each.score, weight)
        return Derivatives(w @ losses + ridge @ theta**2, mean @ w + 2 * ridge * theta, hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        scores = block.w * _mean_score(*self._posterior(block, point.theta)[:2])
        if inverse is None:
            return scores
        return jackknifed(scores, block.w * (block.linear**2).sum(axis=0))


def _mean_score(versions: list[_Complete], posterior: Array) -> Array:
    return sum(
        (v.score * chance for v, chance in zip(versions, posterior, strict=True)), np.zeros(1)
    )


def latent_levels(objective: VersionedObjective, inner: Objective, start: Array) -> LatentLevels:
    """The likelihood of `objective`'s rows, from `start` in the working coordinates of `inner`.

    Rates that the same rows validate are estimated with the rest. Those of a separate study, or
    that a sensitivity analysis has changed, are plugged in.
    """
    weighting, parts = objective.weighting, [start]
    model, factors = weighting.measurement, []
    if found := prevalence(objective, start.size):
        factors, parts = [found[0]], [start, found[1]]
    own = not model.separate and weighting.strength == 1
    joint = [each.name for each in model.rates if own and each.reference is not None]
    versions = list(np.ndindex(*(len(each.levels) for each in model.rates)))
    for j, rates in enumerate(model.rates):
        if rates.name in joint:
            factor, logits = recording(rates, [v[j] for v in versions], sum(map(len, parts)))
            factors, parts = [*factors, factor], [*parts, logits]
    old, extra = inner.coordinates, sum(map(len, parts[1:]))
    coordinates = Coordinates(
        linalg.block_diag(old.basis, np.eye(extra)),
        linalg.block_diag(old.inverse, np.eye(extra)),
        np.concatenate(parts),
        1.0,
        np.append(old.origin + np.zeros(len(old.basis)), np.zeros(extra)),
    )
    return LatentLevels(
        rows=objective.rows,
        sample=objective.sample,
        coordinates=coordinates,
        noise=objective.noise,
        traits=Traits(direct=True, convex=False),
        inner=inner,
        weighting=weighting,
        factors=factors,
        joint=joint,
    )
