"""A model's mean or index as a function of the true covariates.

Those are given as shifts from the observed ones, (k, M, n) for M nodes in each of n rows.
"""

from dataclasses import dataclass

import numpy as np

from exmeasure._objectives.base import Block
from exmeasure._objectives.coordinates import Coordinates
from exmeasure._objectives.linear_noise import LinearNoise
from exmeasure._rows.table import MeanFunction, NoisyDesign
from exmeasure._types import Array
from exmeasure.losses._base import Loss

#: The loss, or the residual, at a node outside the model's domain, where no true value can lie.
IMPOSSIBLE = 1e6


@dataclass(frozen=True)
class Predictor:
    """`theta` are the working coefficients of the plain objective."""

    def at(self, block: Block, theta: Array, shifts: Array) -> Array:
        """The (M, n) values."""
        raise NotImplementedError

    def scores(self, block: Block, theta: Array, shifts: Array, weights: Array) -> Array:
        """The (p, n) sums over the nodes of `weights` times the value's gradient."""
        raise NotImplementedError


@dataclass(frozen=True)
class IndexPredictor(Predictor):
    """An index whose design is the observed one plus ``basis.T @ changes``."""

    def design(self, block: Block, shifts: Array) -> tuple[Array, Array, Array]:
        """The (p, n) observed design, the (q, p) basis and the (q, M, n) changes."""
        raise NotImplementedError

    def scores(self, block: Block, theta: Array, shifts: Array, weights: Array) -> Array:
        observed, basis, changes = self.design(block, shifts)
        moved = np.einsum("qmn,mn->qn", finite(changes), weights)
        return observed * weights.sum(axis=0) + basis.T @ moved

    def gram(self, block: Block, shifts: Array, weights: Array) -> Array:
        """The weighted sum of the design's outer products, over nodes and rows."""
        observed, basis, changes = self.design(block, shifts)
        flat = finite(changes).reshape(len(changes), weights.size)
        cross = observed @ (finite(changes) * weights).sum(axis=1).T @ basis
        total = observed * weights.sum(axis=0) @ observed.T + cross + cross.T
        return total + basis.T @ (flat * weights.ravel()) @ flat.T @ basis


@dataclass(frozen=True)
class LinearPredictor(IndexPredictor):
    """A combination of the blocks' `linear` design, with the offset if it is the model's index."""

    noise: LinearNoise
    offset: bool = True

    def slopes(self, block: Block, theta: Array) -> Array:
        """The (k, n) derivatives in the noisy variables, less those of a noisy response."""
        noise = self.noise
        member = np.arange(noise.count)[:, None] == noise.variable
        return member @ (block.linear_loadings * (noise.basis @ theta[:, None] + noise.fixed))

    def moved(self, block: Block, shift: Array) -> Array:
        """The change in the design from one (k, n) shift."""
        return self.noise.basis.T @ (block.linear_loadings * shift[self.noise.variable])

    def design(self, block: Block, shifts: Array) -> tuple[Array, Array, Array]:
        changes = block.linear_loadings[:, None] * shifts[self.noise.variable]
        return block.linear, self.noise.basis, changes

    def at(self, block: Block, theta: Array, shifts: Array) -> Array:
        observed = theta @ block.linear + (block.table.offset if self.offset else 0.0)
        return observed + np.einsum("kn,kmn->mn", self.slopes(block, theta), shifts)

    def scores(self, block: Block, theta: Array, shifts: Array, weights: Array) -> Array:
        moved = self.moved(block, np.einsum("kmn,mn->kn", shifts, weights))
        return block.linear * weights.sum(axis=0) + moved


@dataclass(frozen=True)
class DesignPredictor(IndexPredictor):
    """An index whose design `columns` are nonlinear in the noisy variables."""

    noisy_design: NoisyDesign
    columns: Array
    basis: Array

    def design(self, block: Block, shifts: Array) -> tuple[Array, Array, Array]:
        table = block.table
        moved = self.noisy_design(table, table.noisy[:, None] + shifts)
        return block.z, self.basis[self.columns], moved - table.exog[self.columns, None]

    def at(self, block: Block, theta: Array, shifts: Array) -> Array:
        observed, basis, changes = self.design(block, shifts)
        return theta @ observed + block.table.offset + np.tensordot(basis @ theta, changes, 1)


@dataclass(frozen=True)
class MappedPredictor(Predictor):
    """The mean that a loss gives to an index."""

    index: Predictor
    loss: Loss

    def at(self, block: Block, theta: Array, shifts: Array) -> Array:
        return self.loss.mean(self.index.at(block, theta, shifts))[0]

    def scores(self, block: Block, theta: Array, shifts: Array, weights: Array) -> Array:
        slope = self.loss.mean(self.index.at(block, theta, shifts))[1]
        return self.index.scores(block, theta, shifts, finite(weights * slope))


@dataclass(frozen=True)
class FunctionPredictor(Predictor):
    """Any mean function, differenced over `steps` in its parameters."""

    mean: MeanFunction
    coordinates: Coordinates
    steps: Array

    def at(self, block: Block, theta: Array, shifts: Array) -> Array:
        mean = self.mean(block.table, block.table.noisy[:, None] + shifts)
        return mean(self.coordinates.coefficients(theta))

    def scores(self, block: Block, theta: Array, shifts: Array, weights: Array) -> Array:
        mean = self.mean(block.table, block.table.noisy[:, None] + shifts)
        params = self.coordinates.coefficients(theta)
        centre = mean(params)
        changes = (finite(mean(params + move) - centre) for move in np.diag(self.steps))
        sums = np.array([np.einsum("mn,mn->n", change, weights) for change in changes])
        return self.coordinates.basis.T @ (sums / self.steps[:, None])


def finite(values: Array, instead: float = 0.0) -> Array:
    """With a stand-in wherever a node has left a function's domain."""
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, instead)
