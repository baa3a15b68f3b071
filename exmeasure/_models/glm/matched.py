"""The conditional logit, for sets with any number of cases.

With s = lambda theta' S theta and a = lambda S theta, the conditional score (Stefanski and Carroll
1987, Biometrika 74, 703-716) is that of the usual model with z - y a for z and an offset of s / 2.

The usual model needs the moments of independent Bernoulli rows given that K of them are cases. They
are found by inverting the characteristic function of the number of cases at a few frequencies. That
takes time in proportion to the rows however large the sets are, where the usual recursion takes
rows times cases.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from exmeasure._models.glm.groups import GroupedObjective, Groups
from exmeasure._objectives.base import Block, Derivatives, Objective, Point
from exmeasure._objectives.index import LinearObjective
from exmeasure._objectives.protocols import EstimatingEquations
from exmeasure._rows.table import Table
from exmeasure._types import Array

# By Hoeffding's inequality, a sum of m rows strays this many sqrt(m) with a chance below 1e-16.
_REACH = 4.4
# A frequency at which the characteristic function is this small adds nothing.
_NEGLIGIBLE = 1e-17
# Any common level gives the same answer, but rounding is least if about K cases are expected.
_CLOSE_ENOUGH, _MOST_STEPS = 0.4, 60


def _levelled(eta: Array, groups: Groups, cases: Array, sizes: Array) -> Array:
    """`eta` plus a level for each set, by Newton's method within a bracket."""
    even = special.logit(cases / sizes)
    low = even - np.maximum.reduceat(eta, groups.starts)
    high = even - np.minimum.reduceat(eta, groups.starts)
    level = even - groups.totals(eta) / sizes
    for _ in range(_MOST_STEPS):
        q = special.expit(eta + level[groups.of_row])
        excess = groups.totals(q) - cases
        far = np.abs(excess) > _CLOSE_ENOUGH
        if not far.any():
            break
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        step = level - excess / groups.totals(q * (1 - q))
        step = np.where((low < step) & (step < high), step, (low + high) / 2)
        level = np.where(far, step, level)
    return eta + level[groups.of_row]


class Moments(NamedTuple):
    """Given each set's number of cases; weighted by `w`, but for `excess`."""

    value: float  # minus the log probability of the rows that were the cases
    excess: Array  # each row's chance of being one, less y
    covariance: Array  # of the sums of `left` and `right` over the cases


def conditional_moments(table: Table, w: Array, eta: Array, left: Array, right: Array) -> Moments:
    """Every set of the sorted `table` must hold both cases and controls."""
    groups, y = Groups(table), table.endog
    cases, sizes, w_set = groups.totals(y), np.bincount(groups.of_row), w[groups.starts]
    eta = _levelled(eta, groups, cases, sizes)
    q = special.expit(eta)
    # The number of cases is found modulo `period`, which is odd so that no factor below is zero.
    period = int(min(np.maximum(cases, sizes - cases).max(), _REACH * sizes.max() ** 0.5) + 1) | 1
    chance, excess, spread = np.zeros(cases.size), np.zeros(y.size), np.zeros(y.size)
    terms = []
    for k in range(period // 2 + 1):
        angle = 2 * np.pi * k / period
        turned = q * np.exp(1j * angle)
        factor = 1 - q + turned
        weight = np.multiply.reduceat(factor, groups.starts) * np.exp(-1j * angle * cases)
        if np.abs(weight).max() < _NEGLIGIBLE:
            break
        weight *= (2 if k else 1) / period  # a negative frequency gives the conjugate
        tilted = turned / factor
        gap, by_row = tilted - y, weight[groups.of_row]
        chance += weight.real
        excess += (by_row * gap).real
        spread += (by_row * tilted * (1 - tilted)).real
        terms.append((weight * groups.totals(left * gap), groups.totals(right * gap)))
    excess /= chance[groups.of_row]
    covariance = (left * (w * spread / chance[groups.of_row])) @ right.T
    covariance += sum(((first * (w_set / chance)) @ second.T).real for first, second in terms)
    covariance -= (groups.totals(left * excess) * w_set) @ groups.totals(right * excess).T
    value = w @ np.logaddexp(0, eta * (1 - 2 * y)) + w_set @ np.log(chance)
    return Moments(value, excess, covariance)


class MatchedObjective(LinearObjective, GroupedObjective, EstimatingEquations):
    def plain(self) -> Objective:
        raise ValueError("The conditional logit has no smoothed loss. Use lam=0.")

    def _moments(self, block: Block, point: Point) -> tuple[Array, Array, Moments]:
        """The rows' weights, their moved covariates, and the moments."""
        y, w = block.table.endog, block.table.weights / self.sample.weight
        if not block.w.any():
            return w, block.z, Moments(0.0, np.zeros(y.size), np.zeros((len(block.z),) * 2))
        s, pull = self.smoothing(block, point)
        a = self.noise.basis.T @ pull
        eta, moved = self.index(block, point.theta) + (0.5 - y) * s, block.z - y * a
        return w, moved, conditional_moments(block.table, w, eta, moved, moved + (1 - y) * a)

    def excess(self, block: Block, point: Point) -> Array:
        return self._moments(block, point)[2].excess

    def sums(self, block: Block, point: Point) -> Derivatives:
        w, moved, (value, excess, covariance) = self._moments(block, point)
        table = block.table
        error = self.noise.total(table.loadings, self.error(block), w * excess * table.endog)
        return Derivatives(value, moved @ (w * excess), covariance - point.lam * error)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        w, moved, moments = self._moments(block, point)
        return moved * (w * moments.excess)
