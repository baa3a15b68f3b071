"""The few sums within each group that the likelihood needs, so that a search never visits rows.

In a group, D holds the m columns of the design and the response, and Z the r columns that have
random effects. Their covariance is Psi times the residual variance, and

    W = (I + Z Psi Z')^-1 = I - Z M Z',    M = (Psi^-1 + Z'Z)^-1.

The last axis of every array runs over the groups.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from exmeasure._rows.table import Table, as_covariances
from exmeasure._types import Array

#: The table's columns for each row's group, and for Z.
MEMBER, RANDOM = "member", "re_formula"


def whole_groups(table: Table, size: int) -> list[Table]:
    """The rows in order of their groups, in runs of about `size` that split no group."""
    codes = table.columns[MEMBER]
    if (np.diff(codes) < 0).any():
        table = table.take(np.argsort(codes, kind="stable"))
        codes = table.columns[MEMBER]
    edges = np.append(np.unique(np.searchsorted(codes, codes[::size])), codes.size)
    return [table.take(slice(a, b)) for a, b in zip(edges[:-1], edges[1:], strict=True)]


def group_starts(table: Table) -> Array:
    """The first row of each group, in a table that is in order."""
    return np.flatnonzero(np.diff(table.columns[MEMBER], prepend=-1))


def product(a: Array, b: Array) -> Array:
    """Each group's matrix product."""
    return np.einsum("...ijg,...jkg->...ikg", a, b)


def _inverted(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants by Gauss-Jordan steps. LAPACK is slow on such tiny matrices."""
    out, logdet = matrices.copy(), np.zeros(matrices.shape[-1])
    for j in range(len(out)):
        pivot, column = out[j, j].copy(), out[:, j].copy()
        out[:, j], out[j, j], column[j] = 0.0, 1.0, 0.0
        out[j] /= pivot
        out -= column[:, None] * out[j]
        logdet += np.log(pivot)
    return out, logdet


@dataclass(frozen=True)
class GroupSums:
    """Some groups, in a design with q loadings.

    Attributes
    ----------
    starts, w : each group's first row, and its weight
    gram : (m, m), the weighted sum of D'D
    zz, dz : Z'Z and D'Z
    error : (q, q, groups), the expected U'U, where U is the error that each loading carries
    z_error : (q, q, r, r, groups), the expected Z'U U'Z
    """

    starts: Array
    w: Array
    gram: Array
    zz: Array
    dz: Array
    error: Array
    z_error: Array

    @classmethod
    def of(
        cls, table: Table, w: Array, d: Array, z: Array, variable: Array, shared: Array
    ) -> "GroupSums":
        """`shared` marks the loadings whose `variable` has one error for the whole group."""
        starts, q, r = group_starts(table), variable.size, len(z)
        total = partial(np.add.reduceat, indices=starts, axis=-1)
        loadings = np.broadcast_to(table.loadings, (q, len(table)))
        cov = np.broadcast_to(
            as_covariances(table.error)[variable][:, variable], (q, q, len(table))
        )
        zz, reach = z[:, None] * z, total(loadings[:, None] * z)
        error, z_error = np.zeros((q, q, starts.size)), np.zeros((q, q, r, r, starts.size))
        for a, b in np.argwhere(cov.any(axis=-1)):
            own = loadings[a] * loadings[b] * cov[a, b]
            error[a, b] = total(own)
            z_error[a, b] = (
                reach[a][:, None] * reach[b] * cov[a, b, starts] if shared[a] else total(zz * own)
            )
        return cls(starts, w[starts], d * w @ d.T, total(zz), total(d[:, None] * z), error, z_error)

    def shrinkage(self, root: Array) -> tuple[Array, Array]:
        """M and log |I + Z Psi Z'|, where Psi is ``root @ root.T``."""
        both, r = np.kron(root, root), len(root)
        inner = (both.T @ self.zz.reshape(r * r, -1)).reshape(self.zz.shape) + np.eye(r)[:, :, None]
        inverse, logdet = _inverted(inner)
        return (both @ inverse.reshape(r * r, -1)).reshape(self.zz.shape), logdet

    def through(self, middles: Array) -> tuple[Array, Array]:
        """For each of some symmetric H, the weighted sums of D'Z H Z'D and of E U'Z H Z'U."""
        middles, (m, r, count), q = middles * self.w, self.dz.shape, len(self.error)
        flat = self.dz.reshape(m, -1)
        data = [np.einsum("ijg,mjg->mig", h, self.dz).reshape(m, -1) @ flat.T for h in middles]
        error = middles.reshape(len(middles), -1) @ self.z_error.reshape(q * q, r * r * count).T
        return np.array(data), error.reshape(len(middles), q, q)
