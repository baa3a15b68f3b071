"""Paths of designs that have several reliabilities, as with two noisy covariates or an interaction.

A polynomial in one reliability diverges for a coefficient that fades at another's slower rate. So
each solution is first calibrated. With S the mean error of the orthonormal design,

    phi(lambda) = (I - S)^-1 (I + lambda S) theta(lambda)

is constant for a linear model. For any other it depends on lambda mainly through the variance of
the true index that the noisy covariates leave unexplained, and is extrapolated in that.
"""

from dataclasses import dataclass, replace

import numpy as np

from exmeasure._objectives.base import Block, Objective
from exmeasure._types import Array


@dataclass(frozen=True)
class Calibration:
    """`error` is S; `thetas` has a row for each of `lambdas`."""

    error: Array
    lambdas: Array
    thetas: Array

    @property
    def _undo(self) -> Array:
        return np.linalg.inv(np.eye(len(self.error)) - self.error)

    @property
    def phis(self) -> Array:
        return (self.thetas + self.lambdas[:, None] * self.thetas @ self.error) @ self._undo

    def abscissa(self) -> tuple[Array, Array]:
        """Each direction's noise share rho, and its part in the unexplained variance.

        That variance is the sum of part (1 + lambda) / (1 + rho lambda).
        """
        shares, directions = np.linalg.eigh(self.error)
        shares = np.maximum(shares, 0)
        parts = (self.phis[0] @ directions) ** 2 * shares * (1 - shares)
        parts = parts if parts.sum() > 0 else shares
        return shares, parts / parts.sum()

    def carried(self, moves: Array) -> Array:
        """What (K, p, n) changes in the thetas do to the phis, at a fixed S."""
        return self._undo @ (moves + self.lambdas[:, None, None] * (self.error @ moves))

    def by_error(self, change: Array) -> Array:
        """What a change in S does to the (K, p) phis, at fixed thetas."""
        return (self.lambdas[:, None] * self.thetas + self.phis) @ change @ self._undo

    def influence(self, objective: Objective, block: Block) -> Array:
        """Each row's (K, p, n) influence on the phis through the design's moments and its error."""
        z, noise, error = block.linear, replace(objective.noise, fixed=0.0), objective.error(block)
        moments = [
            z * ((theta - phi) @ z)
            + noise.basis.T @ noise.spread(block.linear_loadings, error, lam * theta + phi)[1]
            for lam, theta, phi in zip(self.lambdas, self.thetas, self.phis, strict=True)
        ]
        return self._undo @ (np.array(moments) * block.w)
