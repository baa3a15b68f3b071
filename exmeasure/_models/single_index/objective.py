"""The varying-coefficient single-index model, y = x' g(w' beta) + error.

Each coefficient function is a natural cubic spline in the index. The smoothed loss of a row is
(y - z'g)**2 + lambda g'Sg. The index is ``pilot`` plus working coefficients phi times the
directions of w that are uncorrelated with it, which fixes its scale; the spline coefficients follow
phi in theta, a covariate at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg

from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import (
    Block,
    Derivatives,
    Objective,
    Point,
    Traits,
    jackknifed,
    quadratic_form,
    split,
)
from exmeasure._objectives.coordinates import (
    Coordinates,
    check_rank,
    least_squares_coordinates,
    triangle,
)
from exmeasure._objectives.index import linear_blocks
from exmeasure._objectives.linear_noise import LinearNoise, design_noise
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table, weighted_gram
from exmeasure._types import Array


def spline_basis(knots: Array, u: Array, orders: int = 1) -> list[Array]:
    """The (knots, n) cardinal natural splines at `u`, straight outside, and their derivatives."""
    spline = interpolate.CubicSpline(knots, np.eye(knots.size), bc_type="natural")
    inside = np.clip(u, knots[0], knots[-1])
    slope = spline(inside, 1).T
    out = [spline(inside).T + slope * (u - inside), slope]
    return [*out, spline(inside, 2).T] if orders == 3 else out[:orders]


def by_rows(a: Array, b: Array) -> Array:
    """The Kronecker product of each column of `a` with that of `b`."""
    return (a[:, None] * b).reshape(-1, b.shape[1])


@dataclass(frozen=True)
class Pilot:
    """A first index, ``direction @ (w - centre)``, and the knots placed on it."""

    centre: Array
    direction: Array
    knots: Array


class _Row(NamedTuple):
    turns: Array  # the index's gradient in phi
    basis: list[Array]  # the splines and two derivatives
    g: list[Array]  # the coefficient functions and two derivatives
    loss: Array
    pull: Array  # half the loss's gradient in g


@dataclass(frozen=True, kw_only=True)
class SingleIndexObjective(Objective):
    pilot: Pilot
    turning: Array

    def _noise_times(self, block: Block, g: Array) -> Array:
        return self.noise.basis.T @ self.noise.spread(block.table.loadings, self.error(block), g)[1]

    def _row(self, block: Block, point: Point) -> _Row:
        w = block.table.columns["index"] - self.pilot.centre[:, None]
        turns, free = self.turning.T @ w, self.turning.shape[1]
        u = self.pilot.direction @ w + point.theta[:free] @ turns
        basis = spline_basis(self.pilot.knots, u, 3)
        g = [point.theta[free:].reshape(len(block.z), -1) @ each for each in basis]
        r = block.table.endog - (block.z * g[0]).sum(axis=0)
        a = point.lam * self._noise_times(block, g[0])
        return _Row(turns, basis, g, r * r + (a * g[0]).sum(axis=0), a - r * block.z)

    def _gradients(self, row: _Row, outer: Array) -> Array:
        """The gradient in theta of outer' g, row by row."""
        return np.vstack([row.turns * (outer * row.g[1]).sum(axis=0), by_rows(outer, row.basis[0])])

    def sums(self, block: Block, point: Point) -> Derivatives:
        row, w, noise = self._row(block, point), block.w, self.noise
        free, size = len(row.turns), self.pilot.knots.size
        slopes = self._gradients(row, block.z)
        hessian = weighted_gram(slopes, slopes, w)
        moved = point.lam * self._noise_times(block, row.g[1])
        bend = (moved * row.g[1] + row.pull * row.g[2]).sum(axis=0)
        hessian[:free, :free] += (row.turns * w * bend) @ row.turns.T
        mixed = (by_rows(moved, row.basis[0]) + by_rows(row.pull, row.basis[1])) @ (row.turns * w).T
        hessian[free:, :free] += mixed
        hessian[:free, free:] += mixed.T
        expanded = LinearNoise(
            np.kron(noise.basis, np.eye(size)), np.repeat(noise.variable, size), noise.count
        )
        loadings = by_rows(block.table.loadings, row.basis[0])
        hessian[free:, free:] += point.lam * expanded.total(loadings, self.error(block), w)
        return Derivatives(float(row.loss @ w), 2 * self._gradients(row, row.pull) @ w, 2 * hessian)

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        row = self._row(block, point)
        scores = 2 * block.w * self._gradients(row, row.pull)
        if inverse is None:
            return scores
        form = quadratic_form(inverse, self._gradients(row, block.z))
        return jackknifed(scores, 2 * block.w * form)


def index_triangle(table: Table, names: Sequence[str]) -> Array:
    """The triangle of the centred index variables, which must not be collinear or constant."""

    def columns(piece: Table) -> Array:
        return np.vstack([np.ones(len(piece)), piece.columns["index"]])

    r = triangle(LocalRows([table]), columns, table.weights.sum())
    check_rank(r, ["Intercept", *names])
    return r[1:, 1:]


def single_index_objective(
    table: Table,
    sample: SampleSummary,
    names: Sequence[str],
    index_names: Sequence[str],
    pilot: Pilot,
) -> SingleIndexObjective:
    size = pilot.knots.size
    runs = split(LocalRows([table]), len(names) * size)
    plain = least_squares_coordinates(
        triangle(runs, lambda t: np.vstack([t.exog, t.endog]), sample.weight), names
    )
    r = index_triangle(table, index_names)

    def expanded(piece: Table) -> Array:
        u = pilot.direction @ (piece.columns["index"] - pilot.centre[:, None])
        design = by_rows(plain.basis.T @ piece.exog, spline_basis(pilot.knots, u)[0])
        return np.vstack([design, piece.endog])

    labels = [f"{name} at knot {j + 1}" for name in names for j in range(size)]
    splines = least_squares_coordinates(triangle(runs, expanded, sample.weight), labels)
    # A unit of phi is scaled to match one of the spline coefficients, which have y's units.
    sideways = linalg.null_space((r @ pilot.direction)[None])
    turning = np.linalg.solve(r, sideways) / splines.unit
    coordinates = Coordinates(
        basis=linalg.block_diag(turning, np.kron(plain.basis, np.eye(size))),
        inverse=linalg.block_diag(
            sideways.T @ r * splines.unit, np.kron(plain.inverse, np.eye(size))
        ),
        start=np.concatenate([np.zeros(turning.shape[1]), splines.coefficients(splines.start)]),
        unit=splines.unit,
        origin=np.concatenate([pilot.direction, np.zeros(len(labels))]),
    )
    make = linear_blocks(sample, plain.basis)
    return SingleIndexObjective(
        rows=runs.map(lambda piece: [make(piece)]),
        coordinates=coordinates,
        pilot=pilot,
        turning=turning,
        sample=sample,
        noise=replace(design_noise(sample.noise, names, plain.basis), linear=False),
        traits=Traits(direct=True, convex=False),
    )
