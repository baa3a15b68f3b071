"""The mixed likelihood as an objective, with each group's score.

Its parameters are beta, the lower triangle of the random effects' covariance, and the residual
variance. These move smoothly with lambda, where their ratio Psi would have a pole.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from exmeasure._models.mixed.group_sums import GroupSums, product
from exmeasure._models.mixed.likelihood import (
    MixedLikelihood,
    entries,
    packed,
    square_root,
    unpacked,
)
from exmeasure._models.mixed.search import ZERO, minimise
from exmeasure._objectives.base import Block, Derivatives, Point
from exmeasure._objectives.protocols import Constrained
from exmeasure._types import Array


@dataclass(frozen=True)
class GroupBlock(Block):
    """Whole groups. `z` holds the columns D, and `linear` the design with its groups' correlation
    taken out, and then a row of zeros for each variance."""

    groups: GroupSums


def _ratio_slopes(size: int, psi: Array, v: float) -> Array:
    """The derivatives of (beta, Psi, v) in (beta, v Psi, v)."""
    slopes, own = np.eye(size), slice(size - 1 - packed(psi).size, -1)
    slopes[own] /= v
    slopes[own, -1] = -packed(psi) / v
    return slopes


@dataclass(frozen=True, kw_only=True)
class MixedObjective(Constrained):
    """The mean negative log-likelihood.

    Attributes
    ----------
    stated : the likelihood with each error as its table has it, before any scale or factor
    centre : the working coefficients that were taken out of the response
    constant : what the working units take from the likelihood's value
    """

    stated: MixedLikelihood
    centre: Array
    constant: float

    @property
    def likelihood(self) -> MixedLikelihood:
        sizes = np.sqrt(self.sample.scales * self.noise.factors)[self.noise.variable]
        return replace(self.stated, loads=self.stated.loads * sizes[:, None])

    def parts(self, theta: Array) -> tuple[Array, Array, float]:
        """beta, Psi and v, as the likelihood takes them."""
        p = self.centre.size
        return theta[:p] - self.centre, unpacked(theta[p:-1]) / theta[-1], theta[-1]

    def _carried(self, at: Derivatives, psi: Array, v: float) -> Derivatives:
        slopes, total = _ratio_slopes(at.score.size, psi, v), 2 * self.sample.nobs
        bend, own = np.zeros(slopes.shape), slice(self.centre.size, -1)
        bend[-1] = -at.score[own] @ slopes[own] / v
        hessian = slopes.T @ at.hessian @ slopes + bend + bend.T
        return Derivatives(
            (at.value + self.constant) / total, at.score @ slopes / total, hessian / total
        )

    def evaluate(self, points: Sequence[Point]) -> list[Derivatives]:
        likelihood, found = self.likelihood, []
        for point in points:
            beta, psi, v = self.parts(point.theta)
            at = likelihood.derivatives(likelihood.forms(psi, point.lam), beta, v)
            found.append(self._carried(at, psi, v))
        return found

    def minimum(self, start: Point, maxiter: int) -> tuple[Point, Derivatives, bool]:
        if start.theta[-1] <= 0:
            raise ValueError("The last of `start_params` is the `scale`, and must be above zero.")
        likelihood = self.likelihood
        found, converged = minimise(likelihood, self.parts(start.theta)[1], start.lam, maxiter)
        at = found.at
        if found.on_boundary or np.linalg.eigvalsh(at.hessian)[0] <= 0:
            at = Derivatives(at.value, 0 * at.score, likelihood.information(found.forms, found.v))
        root = square_root(found.psi)
        root *= (root * root).sum(axis=0) >= ZERO
        theta = np.concatenate(
            [self.centre + found.beta, packed(root @ root.T) * found.v, [found.v]]
        )
        return replace(start, theta=theta), self._carried(at, found.psi, found.v), converged

    def scores(self, block: Block, point: Point, inverse: Array | None = None) -> Array:
        """A group's score stands in its first row. REML's own term belongs to no group."""
        assert isinstance(block, GroupBlock)
        (beta, psi, v), groups, loads = self.parts(point.theta), block.groups, self.likelihood.loads
        c = np.append(beta, -1.0)
        slopes, middle = loads @ c, groups.shrinkage(square_root(psi))[0]
        left = np.eye(len(psi))[:, :, None] - product(middle, groups.zz)
        dz, z_error = np.tensordot(c, groups.dz, 1), np.tensordot(slopes, groups.z_error, 1)
        # Tc, and the expected Z'r r'Z of the residuals r.
        pulled = np.add.reduceat(block.z * (c @ block.z), groups.starts, axis=1)
        pulled -= np.einsum("mig,ig->mg", groups.dz, np.einsum("ijg,jg->ig", middle, dz))
        error = np.tensordot(slopes, groups.error, 1) - np.einsum("qijg,ijg->qg", z_error, middle)
        pulled += point.lam * loads.T @ error
        outer = dz[:, None] * dz + point.lam * np.tensordot(slopes, z_error, 1)
        by_psi = product(groups.zz - product(left.swapaxes(0, 1), outer) / v, left)
        sizes = np.diff(groups.starts, append=block.w.size)
        own = [
            2 * pulled[:-1] / v,
            np.tensordot(entries(len(psi)), by_psi, 2),
            (sizes - c @ pulled / v) / v,
        ]
        out = np.zeros((point.theta.size, block.w.size))
        out[:, groups.starts] = _ratio_slopes(len(out), psi, v).T @ np.vstack(own) * groups.w
        return out / (2 * self.sample.nobs)
