"""Quadrature over a row's shift, placed where the response says that the shift lies.

A response can fix the mean far more sharply than the observed covariates do. So the first axis
follows the mean's gradient, and its nodes gather at the mode. The other axes need only a few.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from exmeasure._estimation.mixture.covariates import Shifts
from exmeasure._estimation.mixture.matrices import applied, cholesky, outer, times, transposed
from exmeasure._estimation.mixture.responses.predictors import finite
from exmeasure._types import Array, PerRow

# Nodes along the first axis and along each other. The first rule is Gauss-Hermite about the mode;
# the rest span the whole range, and so find a second mode too.
_LADDER = ((7, 3), (18, 4), (36, 6), (72, 8), (144, 10))
_MOST_NODES = 1500
# That range in standard deviations, and how many of the mode's have evenly spaced nodes.
_REACH, _EVEN = 5.5, 2.0
_MODE_STEPS, _LONGEST_STEP, _MODE_TOLERANCE = 10, 2.0, 0.05
_NUDGE = 1e-3
# A row without error gets this share of the mean variance, so that its axes exist.
_FLOOR = 1e-10

#: From (k, M, n) shifts, the (M, n) values of the mean or the index.
NodeMean = Callable[[Array], Array]
#: From shifts and those values, the log likelihood's slope in the value, and its information.
Pull = Callable[[Array, Array], tuple[Array, PerRow]]


@cache
def _hermite(points: int, count: int) -> tuple[Array, Array]:
    """The (count, M) nodes and the log weights of a product rule for a standard normal."""
    nodes, weights = special.roots_hermitenorm(points)
    picks = np.array(list(itertools.product(range(points), repeat=count)), np.intp).T
    return nodes[picks], np.log(weights / weights.sum())[picks].sum(axis=0)


@dataclass(frozen=True)
class Nodes:
    """J nodes for each of K components and n rows, along r axes.

    Attributes
    ----------
    centre : (K, k, n)
    axes, duals : (K, k, r, n) the map from standard normals to the shift, and its inverse's rows
    standard : (r, J, K, n)
    logs : (J, K, n) the log weights
    """

    centre: Array
    axes: Array
    duals: Array
    standard: Array
    logs: Array

    def shifts(self) -> Array:
        """(k, J K, n)."""
        moved = np.einsum("karn,rjkn->ajkn", self.axes, self.standard)
        moved += self.centre.swapaxes(0, 1)[:, None]
        return moved.reshape(len(moved), self.logs[..., 0].size, moved.shape[-1])

    def slopes(self, weights: Array) -> tuple[Array, Array]:
        """A log integral's slopes in the shift's mean and covariance, from its terms' shares."""
        weighted = self.standard * weights
        second = np.einsum("rjkn,sjkn->krsn", weighted, self.standard)
        second -= np.eye(len(weighted))[:, :, None] * weights.sum(axis=0)[:, None, None]
        by_cov = times(times(self.duals, second / 2), transposed(self.duals))
        return applied(self.duals, weighted.sum(axis=1).swapaxes(0, 1)), by_cov


@dataclass(frozen=True)
class Quadrature:
    """A rule over the `uncertain` variables, whose mean error has the standard deviations `sds`.

    `count` is the number of axes: 1 will do for a response that follows a single linear index.
    """

    uncertain: Array
    sds: Array
    count: int
    rung: int = 0

    def finer(self) -> "Quadrature | None":
        if not self.count or self.rung + 1 == len(_LADDER):
            return None
        along, across = _LADDER[self.rung + 1]
        within = along * across ** (self.count - 1) <= _MOST_NODES
        return replace(self, rung=self.rung + 1) if within else None

    def whole(self) -> "Quadrature":
        return replace(self, count=self.uncertain.size)

    def unplaced(self, shifts: Shifts, mean: NodeMean) -> Nodes:
        """The axes, with a single node at the centre."""
        used, (count, k, n) = self.uncertain, shifts.mean.shape
        floor = _FLOOR * np.diag(self.sds**2)[:, :, None]
        root, back = cholesky(shifts.cov[:, used[:, None], used] + floor)
        axes, duals = np.zeros((2, count, k, used.size, root.shape[-1]))
        axes[:, used], duals[:, used] = root, transposed(back)
        if used.size > 1:
            centre = shifts.mean.swapaxes(0, 1)
            base = mean(centre)
            nudged = (mean(centre + _NUDGE * axis) - base for axis in axes.transpose(2, 1, 0, 3))
            turn = _reflection(finite(np.stack(list(nudged), axis=1)))[:, :, : self.count]
            axes, duals = times(axes, turn), times(duals, turn)
        standard = np.zeros((self.count, 1, count, n))
        return Nodes(shifts.mean, axes, duals, standard, np.zeros((1, count, n)))

    def placed(self, nodes: Nodes, mean: NodeMean, pull: Pull) -> Nodes:
        if not self.count:
            return nodes
        along, across = _LADDER[self.rung]
        others, other_logs = _hermite(across, self.count - 1)
        # Each node of the other axes has a line of its own, with its own mode.
        lines = np.zeros((self.count, other_logs.size, *nodes.logs.shape[1:]))
        lines[1:] = others[:, :, None, None]
        mode, width = _modes(replace(nodes, standard=lines, logs=lines[0]), mean, pull)
        first, logs = _line(mode, width, along, self.rung == 0)
        standard = np.empty((self.count, *first.shape))
        standard[0], standard[1:] = first, lines[1:, None]
        logs += other_logs[:, None, None]
        shape = (-1, *nodes.logs.shape[1:])
        return replace(
            nodes, standard=standard.reshape(self.count, *shape), logs=logs.reshape(shape)
        )


def _reflection(direction: Array) -> Array:
    """(K, a, a, n) orthogonal matrices whose first columns lie along `direction`."""
    normal = direction.copy()
    length = np.sqrt((direction * direction).sum(axis=1))
    normal[:, 0] += np.copysign(np.where(length > 0, length, 1.0), direction[:, 0])
    squares = (normal * normal).sum(axis=1)[:, None, None]
    return np.eye(normal.shape[1])[:, :, None] - 2 * outer(normal, normal) / squares


def _modes(lines: Nodes, mean: NodeMean, pull: Pull) -> tuple[Array, Array]:
    """The mode along each line, by Gauss-Newton steps, and the integrand's width there."""
    starts, shape = lines.shifts(), lines.logs.shape
    axis = np.tile(lines.axes[:, :, 0].swapaxes(0, 1), (1, shape[0], 1))
    mode = np.zeros(starts.shape[1:])
    for done in range(_MODE_STEPS):
        shifts = starts + axis * mode
        value = mean(shifts)
        slope = (mean(shifts + _NUDGE * axis) - value) / _NUDGE
        score, information = pull(shifts, value)
        precision = finite(1 + information * slope * slope, 1.0)
        step = finite((score * slope - mode) / precision)
        # The limit shrinks, so that a search that swings to and fro settles.
        longest = _LONGEST_STEP * 0.85**done
        mode += np.clip(step, -longest, longest)
        if (step * step * precision).max() < _MODE_TOLERANCE**2:
            break
    return mode.reshape(shape), 1 / np.sqrt(precision).reshape(shape)


def _line(mode: Array, width: Array, points: int, local: bool) -> tuple[Array, Array]:
    """Nodes, on a new first axis, and their log weights under a standard normal."""
    if local:
        (nodes,), logs = _hermite(points, 1)
        t = mode + width * nodes[:, None, None, None]
        return t, (logs + nodes * nodes / 2)[:, None, None, None] + np.log(width) - t * t / 2
    # The trapezoid rule in u, where t = mode + scale sinh(u).
    scale, reach = _EVEN * width, np.maximum(_REACH, np.abs(mode) + _REACH * width)
    low, high = np.arcsinh((-reach - mode) / scale), np.arcsinh((reach - mode) / scale)
    gap = (high - low) / points
    grown = np.exp(low + gap * (np.arange(points) + 0.5)[:, None, None, None])
    t = mode + scale / 2 * (grown - 1 / grown)
    return t, np.log(gap * scale / np.sqrt(8 * np.pi) * (grown + 1 / grown)) - t * t / 2
