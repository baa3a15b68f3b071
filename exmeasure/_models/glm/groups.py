"""Rows sorted into blocks of whole groups, for the models that absorb a factor."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import LEAST_SLACK, Block, Objective, Point, Traits
from exmeasure._objectives.choices import ChoiceSets
from exmeasure._objectives.linear_noise import design_noise
from exmeasure._objectives.within import ALL_NOISE_WITHIN, within_design
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._specification.data import Layout
from exmeasure._types import Array

# A block has about this many rows, so that its temporaries stay in the cache.
_BLOCK_ROWS = 16_384
# The change in a working coefficient over which a group's score is differenced.
_STEP = 1e-6


def group_codes(table: Table) -> Array:
    return table.columns["absorb"][0]


class Groups(ChoiceSets):
    """The groups of a sorted table. As sets, each unit of a count chooses from its group."""

    def __init__(self, table: Table) -> None:
        new = np.diff(group_codes(table), prepend=-1) != 0
        self.starts, self.of_row = np.flatnonzero(new), np.cumsum(new) - 1
        self.events = np.flatnonzero(table.endog)
        self.counts = table.endog[self.events]

    def totals(self, values: Array) -> Array:
        return np.add.reduceat(values, self.starts, axis=-1)

    def at_risk(self, values: Array) -> Array:
        return self.totals(values).take(self.of_row[self.events], axis=1)

    def exposure(self, values: Array) -> Array:
        group, size = self.of_row[self.events], self.starts.size
        return np.array([np.bincount(group, row, size) for row in values]).take(self.of_row, axis=1)


class GroupedObjective(Objective):
    """An objective on `grouped_parts`."""

    def influences(self, block: Block, point: Point, inverse: Array, jackknife: bool) -> Array:
        """The jackknife takes one Newton step without a group, and puts it on its first row."""
        scores = self.scores(block, point)
        if not jackknife:
            return -inverse @ scores
        groups, identity = Groups(block.table), np.eye(len(inverse))
        moves = inverse @ groups.totals(scores)
        nearby = (replace(point, theta=point.theta + step) for step in _STEP * identity)
        changes = [inverse @ groups.totals(self.scores(block, each)) - moves for each in nearby]
        leverage = np.transpose(changes) / _STEP
        # A coefficient may rest on one group, which then cannot be left out altogether.
        largest = np.linalg.eigvals(leverage).real.max(axis=1)[:, None, None]
        leverage /= np.maximum(largest / (1 - LEAST_SLACK), 1.0)
        found = np.zeros(scores.shape)
        steps = np.linalg.solve(identity - leverage, moves.T[..., None])
        found[:, groups.starts] = -steps[..., 0].T
        return found

    def cluster_counts(self, clusters: int, size: int) -> tuple[int, int, int]:
        """As in fixest, groups that say nothing do not count, and the effects count as one."""
        used = np.concatenate(self.rows.collect(lambda b: b.table.columns["groups"][b.w > 0]))
        return np.unique(used).size, used.size, min(size + 1, used.size - 1)


def _constant(factor: str, name: str) -> str:
    return (
        f"`{name}` does not vary within the groups of {factor} that say anything of the slopes, so "
        "`absorb` takes all of it. Remove it; its interactions with what does vary can stay."
    )


def grouped_parts(
    layout: Layout, table: Table, sample: SampleSummary, useful: Callable[[Table], Array]
) -> dict[str, Any]:
    """The fields of an objective. `useful` marks the groups that say anything of the slopes."""
    codes, factor = group_codes(table), quoted(layout.role_names["absorb"])
    wanted, sizes = useful(table), np.bincount(codes)
    if sizes[wanted].sum() - wanted.sum() < len(layout.names) or wanted.sum() < 2:
        raise NoSolutionError(
            f"Only {wanted.sum()} of the {sizes.size} groups of {factor} in `absorb` say anything "
            f"of the slopes, which is too few. Those are the groups of several rows whose "
            f"`{layout.endog_name}` is not all 0 (nor all 1, if it is binary). Absorb a factor "
            "that has more of them, or leave `absorb` out."
        )
    # Groups of like size go together, and those that say nothing go last.
    order = np.lexsort((sizes, ~wanted))
    table = table.take(np.argsort(np.argsort(order)[codes], kind="stable"))
    codes = group_codes(table)
    design = within_design(table, codes, wanted[codes], layout.names, partial(_constant, factor))
    starts = np.cumsum(sizes[order]) - sizes[order]
    edges = starts[np.diff(starts // _BLOCK_ROWS + ~wanted[order], prepend=-1) != 0]
    blocks = map(design.block, map(slice, edges, [*edges[1:], len(table)]))
    noise = design_noise(sample.noise, layout.names, design.coordinates.basis)
    return {
        "rows": LocalRows(blocks),
        "sample": sample,
        "coordinates": design.coordinates,
        "noise": replace(noise, within=f"{ALL_NOISE_WITHIN}."),
        "traits": Traits(direct=True),
    }
