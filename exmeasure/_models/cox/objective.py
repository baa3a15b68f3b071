"""Cox regression: the sum over events of -eta_i + log sum over the risk set of exp(eta_j + s_j/2).

The correction is that of Nakamura (1992), Biometrics 48, 829-838.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError
from exmeasure._objectives.base import Block, Derivatives, Point, Traits, jackknifed, quadratic_form
from exmeasure._objectives.coordinates import Coordinates, check_rank, triangle
from exmeasure._objectives.index import LinearObjective
from exmeasure._objectives.linear_noise import design_noise
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table, weighted_gram
from exmeasure._types import Array


class RiskSets:
    """Who is at risk at each event, as runs of the distinct (stratum, event time) slots.

    Row i is at risk in slots ``first[i]`` to ``last[i]``. As in statsmodels, a row that enters at
    an event's time is at risk for it. The extra slot numbered `size` stands for none.
    """

    def __init__(self, table: Table, stratum: Array, w: Array, efron: bool) -> None:
        time, n = table.endog, len(table)
        entry = table.columns.get("entry", np.full(n, -np.inf))
        rank = np.unique(np.concatenate([time, entry]), return_inverse=True)[1]
        leaves, enters = stratum * 2 * n + rank[:n], stratum * 2 * n + rank[n:]
        self.events = np.flatnonzero(table.columns["status"])
        if not self.events.size:
            raise NoSolutionError("`status` is 0 in every row: there are no events to fit.")
        slots, self.slot, ties = np.unique(
            leaves[self.events], return_inverse=True, return_counts=True
        )
        self.size, self.strata = slots.size, slots // (2 * n)
        first, last = np.searchsorted(slots, enters), np.searchsorted(slots, leaves, "right") - 1
        ever = first <= last
        late = ever & (first > np.searchsorted(self.strata, stratum))
        self.last, self.before = (
            np.where(ever, last, self.size),
            np.where(late, first - 1, self.size),
        )
        self.weight, self.fraction = w[self.events], np.zeros(self.events.size)
        if efron:
            # Each of d tied events has their mean weight and finds 0, 1/d, ... of them gone.
            order = np.argsort(self.slot, kind="stable")
            place = np.arange(order.size) - (np.cumsum(ties) - ties)[self.slot[order]]
            self.fraction[order] = place / ties[self.slot[order]]
            self.weight = (np.bincount(self.slot, self.weight) / ties)[self.slot]

    def _binned(self, slot: Array, values: Array) -> Array:
        return np.array([np.bincount(slot, row, self.size + 1)[:-1] for row in values])

    def _running(self, values: Array, step: int) -> Array:
        """Cumulative sums within strata, forwards or backwards; each stratum starts from zero."""
        if self.strata[0] == self.strata[-1]:
            return np.cumsum(values[:, ::step], axis=1)[:, ::step]
        frame = pd.DataFrame(values.T[::step])
        return frame.groupby(self.strata[::step]).cumsum().to_numpy()[::step].T

    def at_risk(self, values: Array) -> Array:
        """For each event, the sums of (m, n) `values` over its risk set."""
        change = self._binned(self.last, values) - self._binned(self.before, values)
        tied = self._binned(self.slot, values[:, self.events])
        return self._running(change, -1)[:, self.slot] - self.fraction * tied[:, self.slot]

    def exposure(self, values: Array) -> Array:
        """For each row, the sums of (m, events) `values` over the events it was at risk for."""
        running = np.pad(self._running(self._binned(self.slot, values), 1), ((0, 0), (0, 1)))
        total = running[:, self.last] - running[:, self.before]
        total[:, self.events] -= self._binned(self.slot, values * self.fraction)[:, self.slot]
        return total

    def tied_means(self, values: Array) -> Array:
        """For each event, the mean of (m, events) `values` over the events tied with it."""
        return (self._binned(self.slot, values) / np.bincount(self.slot))[:, self.slot]


class _Risk(NamedTuple):
    eta: Array
    risk: Array  # w exp(eta + s / 2), for each row
    tilted: Array  # its logarithm's gradient, z + a
    total: Array  # the risk at each event
    mean: Array  # the risk-weighted mean of `tilted` at each event


@dataclass(frozen=True, kw_only=True)
class CoxObjective(LinearObjective):
    sets: RiskSets

    def _risk(self, block: Block, point: Point) -> _Risk:
        s, pull = self.smoothing(block, point)
        eta = self.index(block, point.theta)
        eta = eta - eta.max()
        risk, tilted = block.w * np.exp(eta + s / 2), block.z + self.noise.basis.T @ pull
        sums = self.sets.at_risk(np.vstack([risk, risk * tilted]))
        return _Risk(eta, risk, tilted, sums[0], sums[1:] / sums[0])

    def expected(self, block: Block, point: Point) -> Array:
        """Each row's expected number of events."""
        state = self._risk(block, point)
        return state.risk / block.w * self.sets.exposure(self.sets.weight[None] / state.total)[0]

    def sums(self, block: Block, point: Point) -> Derivatives:
        sets, (eta, risk, tilted, total, mean) = self.sets, self._risk(block, point)
        observed = block.w * block.table.columns["status"]
        expected = risk * sets.exposure(sets.weight[None] / total)[0]
        hessian = weighted_gram(tilted, tilted, expected) - weighted_gram(mean, mean, sets.weight)
        hessian += point.lam * self.noise.total(block.table.loadings, self.error(block), expected)
        value = sets.weight @ np.log(total * self.sample.weight) - observed @ eta
        return Derivatives(value, mean @ sets.weight - block.z @ observed, hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        sets, (_, risk, tilted, total, mean) = self.sets, self._risk(block, point)
        hazard = sets.weight / total
        sums = sets.exposure(np.vstack([hazard, hazard * mean]))
        deviation = tilted * sums[0] - sums[1:]
        scores, events = risk * deviation, sets.events
        scores[:, events] -= block.w[events] * (block.z[:, events] - sets.tied_means(mean))
        if inverse is None:
            return scores
        leverage = risk * quadratic_form(inverse, deviation) / np.where(sums[0] > 0, sums[0], 1.0)
        return jackknifed(scores, leverage)


def cox_objective(
    table: Table, sample: SampleSummary, names: Sequence[str], efron: bool
) -> CoxObjective:
    # The baseline hazard absorbs whatever is constant within a stratum, so that part of a
    # covariate neither identifies its coefficient nor counts towards its reliability.
    strata = np.unique(table.columns.get("strata", np.zeros(len(table))), return_inverse=True)[1]
    w = table.weights / sample.weight
    means = np.array([np.bincount(strata, w * x) / np.bincount(strata, w) for x in table.exog])
    centre = means[:, strata]
    r = triangle(LocalRows([table]), lambda t: t.exog - centre, sample.weight)
    for name, within, overall in zip(
        names, np.linalg.norm(r, axis=0), np.abs(means).max(axis=1), strict=True
    ):
        if within <= 1e-11 * overall:
            raise NoSolutionError(
                f"The column `{name}` is constant (within each stratum, if there are strata), so "
                "the baseline hazard absorbs it. Remove it."
            )
    check_rank(r, names)
    coordinates = Coordinates(np.linalg.inv(r), r, np.zeros(len(names)), 1.0)
    z = coordinates.basis.T @ (table.exog - centre)
    return CoxObjective(
        rows=LocalRows([Block(table, w, z, z, table.loadings)]),
        coordinates=coordinates,
        sets=RiskSets(table, strata, w, efron),
        sample=sample,
        noise=design_noise(sample.noise, names, coordinates.basis),
        traits=Traits(direct=True),
    )
