"""Losses of one linear index.

With s = lambda theta' S theta and a = lambda S theta, the heat equation dK/ds = K2 / 2 gives a
row's score and Hessian from the kernel's derivatives K1 ... K4 in the index::

    score    K1 z + K2 a
    Hessian  K2 zz' + K3 (za' + az') + K4 aa' + K2 lambda S
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import (
    LEAST_SLACK,
    Block,
    Derivatives,
    Objective,
    Point,
    quadratic_form,
    split,
    subsample,
)
from exmeasure._objectives.linear_noise import design_noise
from exmeasure._objectives.protocols import Refinable
from exmeasure._objectives.row_loss import (
    KinkedLossObjective,
    LossObjective,
    loss_coordinates,
    loss_traits,
)
from exmeasure._rows.pieces import Rows
from exmeasure._rows.table import Table, weighted_gram, weighted_sum
from exmeasure._types import Array
from exmeasure.losses import Loss
from exmeasure.losses._base import Kernel
from exmeasure.losses._kinked import KinkedLoss

# Leaving out a row with less leverage than this is no different from the plain sandwich.
_NEGLIGIBLE_LEVERAGE = 1e-4
# A subsample with this many rows for each column is a good enough guide.
_ROWS_PER_COLUMN = 1600


@dataclass(frozen=True, kw_only=True)
class LinearObjective(Objective):
    """An objective whose design is linear in the noisy variables."""

    def index(self, block: Block, theta: Array) -> Array:
        eta = theta @ block.z
        return eta + block.table.offset if "offset" in block.table.columns else eta

    def smoothing(self, block: Block, point: Point) -> tuple[Array, Array]:
        """s, and the pull for which a is ``noise.basis.T @ pull``."""
        if point.lam == 0:
            return np.full(1, point.blur), np.zeros((len(self.noise.basis), 1))
        s, pull = self.noise.spread(block.table.loadings, self.error(block), point.theta)
        return point.lam * s + point.blur, point.lam * pull

    def least_spread(self, theta: Array) -> float:
        return min(self.rows.collect(lambda b: self.smoothing(b, Point(theta, 1.0))[0].min()))

    def assemble(self, block: Block, lam: float, pull: Array, kernel: Kernel) -> Derivatives:
        """Add up the rows' values, scores and Hessians."""
        z, w, basis = block.z, block.w, self.noise.basis
        p, k2, alike = len(z), w * kernel[2], pull.shape[1] == 1
        # One product with z gives the score, the Hessian's main part and its cross term.
        weighted = np.empty((p + 1 + (0 if lam == 0 else 1 if alike else len(pull)), w.size))
        np.multiply(z, k2, out=weighted[:p])
        np.multiply(w, kernel[1], out=weighted[p])
        if lam != 0:
            np.multiply(w if alike else pull * w, kernel[3], out=weighted[p + 1 :])
        products = weighted @ z.T
        hessian, score = products[:p], products[p]
        if lam != 0:
            score += basis.T @ weighted_sum(pull, k2)
            cross = basis.T @ (pull * products[p + 1] if alike else products[p + 1 :])
            hessian += cross + cross.T + basis.T @ weighted_gram(pull, pull, w * kernel[4]) @ basis
            hessian += lam * self.noise.total(block.table.loadings, self.error(block), k2)
        return Derivatives(np.einsum("n,n->", w, kernel[0]), score, hessian)


@dataclass(frozen=True, kw_only=True)
class IndexObjective(LinearObjective, LossObjective, Refinable):
    def sums(self, block: Block, point: Point) -> Derivatives:
        s, pull = self.smoothing(block, point)
        kernel = self.loss.kernel(block.table.endog, self.index(block, point.theta), s)
        return self.assemble(block, point.lam, pull, kernel)

    def losses(self, block: Block, point: Point) -> Array:
        s = self.smoothing(block, point)[0]
        return block.w * self.loss.kernel(block.table.endog, self.index(block, point.theta), s)[0]

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        s, pull = self.smoothing(block, point)
        kernel = self.loss.kernel(block.table.endog, self.index(block, point.theta), s)
        return block.z * (block.w * kernel[1]) + self.noise.basis.T @ pull * (block.w * kernel[2])

    def influences(self, block: Block, point: Point, inverse: Array, jackknife: bool) -> Array:
        if not jackknife:
            return super().influences(block, point, inverse, False)
        s, pull = self.smoothing(block, point)
        kernel = self.loss.kernel(block.table.endog, self.index(block, point.theta), s)
        k1, k2 = block.w * kernel[1], block.w * kernel[2]
        solved, turn = -inverse @ block.z, -inverse @ self.noise.basis.T
        zz = -np.einsum("jn,jn->n", solved, block.z)
        if np.abs(k2 * zz).max() > _NEGLIGIBLE_LEVERAGE:
            # A row's Hessian is [z a] C [z a]' with C of order 2, once lambda S is replaced by its
            # part along a, which is all of it for one noisy variable. Woodbury's identity then
            # turns the leave-one-out step into the 2 by 2 system (I - C G) x = (K1, K2).
            added, k3 = s - point.blur, block.w * kernel[3]
            k4 = block.w * kernel[4] + k2 * np.where(np.abs(added) > 1e-200, 1 / added, 0.0)
            za = -(self.noise.basis @ solved * pull).sum(axis=0)
            aa, shared = -quadratic_form(self.noise.basis @ turn, pull), 1 - k3 * za
            m11, m12 = shared - k2 * zz, k2 * za + k3 * aa
            m21, m22 = k3 * zz + k4 * za, shared - k4 * aa
            slack = np.maximum(m11 * m22 - m12 * m21, LEAST_SLACK)
            k1, k2 = (m22 * k1 + m12 * k2) / slack, (m21 * k1 + m11 * k2) / slack
        solved *= k1
        solved += turn @ pull * k2
        return solved

    def finer(self) -> Refinable | None:
        loss = self.loss._finer()
        return None if loss is None else replace(self, loss=loss)


class KinkedIndexObjective(IndexObjective, KinkedLossObjective):
    pass


def linear_blocks(sample: SampleSummary, basis: Array) -> Callable[[Table], Block]:
    def make(table: Table) -> Block:
        z = basis.T @ table.exog
        return Block(table, table.loss_weights / sample.weight, z, z, table.loadings)

    return make


def index_objective(
    tables: Rows[Table], sample: SampleSummary, names: Sequence[str], loss: Loss
) -> IndexObjective:
    runs = split(tables, len(names))
    coordinates = loss_coordinates(runs, sample, names, loss)
    make = linear_blocks(sample, coordinates.basis)
    traits, enough = loss_traits(loss), max(_ROWS_PER_COLUMN * len(names), sample.nobs // 32)
    return (KinkedIndexObjective if isinstance(loss, KinkedLoss) else IndexObjective)(
        rows=runs.map(lambda table: [make(table)]),
        sample=sample,
        coordinates=coordinates,
        noise=design_noise(sample.noise, names, coordinates.basis),
        traits=traits,
        subsample=None if traits.quadratic else subsample(tables, sample.nobs, make, enough),
        loss=loss._for_spread(coordinates.unit),
    )
