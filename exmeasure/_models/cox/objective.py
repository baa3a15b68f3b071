"""Cox regression: each event is a choice from the rows that were then at risk."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError
from exmeasure._models.cox.strata import stratum_numbers
from exmeasure._objectives.base import Traits
from exmeasure._objectives.choices import ChoiceObjective, ChoiceSets, ConditionalChoices
from exmeasure._objectives.linear_noise import design_noise
from exmeasure._objectives.within import within_design
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._types import Array


class RiskSets(ChoiceSets):
    """Who is at risk at each event, as runs of the distinct (stratum, event time) slots.

    Row i is at risk in slots ``first[i]`` to ``last[i]``. As in statsmodels, a row that enters at
    an event's time is at risk for it. The extra slot numbered `size` stands for none.
    """

    def __init__(self, table: Table, stratum: Array, efron: bool) -> None:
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
        self.fraction = np.zeros(self.events.size)
        if efron:
            # Each of d tied events has their mean weight and finds 0, 1/d, ... of them gone.
            order = np.argsort(self.slot, kind="stable")
            place = np.arange(order.size) - (np.cumsum(ties) - ties)[self.slot[order]]
            self.fraction[order] = place / ties[self.slot[order]]
        self.present, self.tied, self.late = 1 - self.fraction, self.fraction.any(), late.any()

    def _binned(self, slot: Array, values: Array) -> Array:
        return np.array([np.bincount(slot, row, self.size + 1)[:-1] for row in values])

    def _running(self, values: Array, step: int) -> Array:
        """Cumulative sums within strata, forwards or backwards; each stratum starts from zero."""
        if self.strata[0] == self.strata[-1]:
            return np.cumsum(values[:, ::step], axis=1)[:, ::step]
        frame = pd.DataFrame(values.T[::step])
        return frame.groupby(self.strata[::step]).cumsum().to_numpy()[::step].T

    def at_risk(self, values: Array) -> Array:
        change = self._binned(self.last, values)
        if self.late:
            change -= self._binned(self.before, values)
        total = self._running(change, -1).take(self.slot, axis=1)
        if self.tied:
            tied = self._binned(self.slot, values.take(self.events, axis=1))
            total -= self.fraction * tied.take(self.slot, axis=1)
        return total

    def exposure(self, values: Array) -> Array:
        running = np.pad(self._running(self._binned(self.slot, values), 1), ((0, 0), (0, 1)))
        total = running.take(self.last, axis=1) - running.take(self.before, axis=1)
        if self.tied:
            gone = self._binned(self.slot, values * self.fraction)
            total[:, self.events] -= gone.take(self.slot, axis=1)
        return total

    def tied_means(self, values: Array) -> Array:
        if not self.tied:
            return values
        return (self._binned(self.slot, values) / np.bincount(self.slot)).take(self.slot, axis=1)


def _constant(name: str) -> str:
    return (
        f"The column `{name}` is constant (within each stratum that has events, if there are "
        "strata), so the baseline hazard absorbs it. Remove it."
    )


def cox_objective(
    table: Table, sample: SampleSummary, names: Sequence[str], efron: bool, conditional: bool
) -> ChoiceObjective:
    strata = stratum_numbers(table)
    sets = RiskSets(table, strata, efron)
    useful = np.isin(strata, sets.strata) if conditional else None
    design = within_design(table, strata, useful, names, _constant)
    noise = design_noise(sample.noise, names, design.coordinates.basis)
    if strata.any() and sample.noise.names:
        noise = replace(noise, within=f"The groups are the `strata`. {sample.noise.advice}")
    return (ConditionalChoices if conditional else ChoiceObjective)(
        rows=LocalRows([design.block(slice(None))]),
        coordinates=design.coordinates,
        sets=lambda _: sets,
        sample=sample,
        noise=noise,
        traits=Traits(direct=True),
    )
