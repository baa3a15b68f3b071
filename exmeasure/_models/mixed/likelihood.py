"""The corrected likelihood of Zhong, Fung and Wei (2002), with its first two derivatives.

With v the residual variance and c = (beta, -1), twice the negative log-likelihood is

    n log v + sum log |I + Z Psi Z'| + c'Tc / v,    T = sum D'WD + lambda E U'WU.

REML takes p from n, and adds the log determinant of the design's part of T. Parameters come in the
order beta, the lower triangle of Psi by rows, and v.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from exmeasure._models.mixed.group_sums import GroupSums, product
from exmeasure._objectives.base import Derivatives
from exmeasure._rows.pieces import LocalRows
from exmeasure._types import Array


@cache
def entries(size: int) -> Array:
    """For each entry of the lower triangle, the symmetric matrix with ones at its places."""
    rows, columns = np.tril_indices(size)
    out, each = np.zeros((rows.size, size, size)), np.arange(rows.size)
    out[each, rows, columns] = out[each, columns, rows] = 1.0
    return out


def packed(matrices: Array) -> Array:
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpacked(triangle: Array) -> Array:
    return np.tensordot(triangle, entries(int(np.sqrt(2 * triangle.size))), 1)


def square_root(psi: Array) -> Array:
    """The eigenvectors times the roots of their eigenvalues, none of which is let below zero."""
    values, vectors = np.linalg.eigh(psi)
    return vectors * np.sqrt(np.maximum(values, 0.0))


class Expansion(NamedTuple):
    """A quantity, and its first and second derivatives in Psi on the leading axes."""

    value: Array
    first: Array
    second: Array


class Forms(NamedTuple):
    """T and the log determinant, at one Psi."""

    squares: Expansion
    logdet: Expansion


def _terms(groups: GroupSums, root: Array) -> list[Array]:
    """With P = I - M Z'Z, a change E in Psi moves M by P E P', and P by -P E Z'WZ."""
    units, (middle, logdet) = entries(len(root)), groups.shrinkage(root)
    left = np.eye(len(root))[:, :, None] - product(middle, groups.zz)
    turned = np.einsum("aij,jkg->aikg", units, product(groups.zz, left))
    moved = np.einsum("aij,kjg->aikg", units, left)
    a, b = np.tril_indices(len(units))
    half = product(product(left, turned)[a], moved[b])
    middles = np.concatenate([middle[None], product(left, moved), -half - half.swapaxes(1, 2)])
    data, error = groups.through(-middles)
    data[0] += groups.gram
    error[0] += groups.error @ groups.w
    return [
        data,
        error,
        logdet @ groups.w,
        np.einsum("aiig->ag", turned) @ groups.w,
        -np.einsum("aijg,bjig->ab", turned * groups.w, turned),
    ]


@dataclass(frozen=True)
class MixedLikelihood:
    """Twice the negative log-likelihood. The groups' weights add up to `nobs` over the rows.

    Attributes
    ----------
    loads : (q, m), what each loading's error adds to the columns of D
    """

    groups: LocalRows[GroupSums]
    loads: Array
    nobs: int
    reml: bool

    @property
    def freedom(self) -> int:
        return self.nobs - self.reml * (self.loads.shape[1] - 1)

    def forms(self, psi: Array, lam: float) -> Forms:
        root, count = square_root(psi), len(entries(len(psi)))
        data, error, *logdet = self.groups.sum(lambda groups: _terms(groups, root))
        squares = data + lam * self.loads.T @ error @ self.loads
        second = np.tensordot(entries(count), squares[1 + count :], (0, 0))
        return Forms(Expansion(squares[0], squares[1 : 1 + count], second), Expansion(*logdet))

    def best(self, forms: Forms) -> tuple[Array, float] | None:
        """beta and v at one Psi, if there is a minimum. The correction may make v negative."""
        t = forms.squares.value
        if not np.isfinite(t).all() or np.linalg.eigvalsh(t[:-1, :-1])[0] <= 0:
            return None
        beta = np.linalg.solve(t[:-1, :-1], t[:-1, -1])
        return beta, (t[-1, -1] - beta @ t[:-1, -1]) / self.freedom

    def derivatives(self, forms: Forms, beta: Array, v: float) -> Derivatives:
        (t, first, second), logdet = forms
        c, n, p = np.append(beta, -1.0), self.freedom, beta.size
        if self.reml:
            inverse = np.linalg.inv(t[:p, :p])
            moves = inverse @ first[:, :p, :p]
            logdet = Expansion(
                logdet.value + np.linalg.slogdet(t[:p, :p])[1],
                logdet.first + np.einsum("aii->a", moves),
                logdet.second
                + np.einsum("ij,abij->ab", inverse, second[..., :p, :p])
                - np.einsum("aij,bji->ab", moves, moves),
            )
        q, by_beta, by_psi = c @ t @ c / v, 2 * t[:p] @ c / v, first @ c @ c / v
        cross = 2 * first[:, :p] @ c / v
        hessian = np.block(
            [
                [2 * t[:p, :p] / v, cross.T, -by_beta[:, None] / v],
                [cross, logdet.second + second @ c @ c / v, -by_psi[:, None] / v],
                [-by_beta / v, -by_psi / v, np.array([(2 * q - n) / v**2])],
            ]
        )
        score = np.concatenate([by_beta, logdet.first + by_psi, [(n - q) / v]])
        return Derivatives(n * np.log(v) + logdet.value + q, score, hessian)

    def information(self, forms: Forms, v: float) -> Array:
        """The expected Hessian, which is positive definite on the boundary too."""
        t, (_, first, second) = forms.squares.value[:-1, :-1], forms.logdet
        variances = np.block([[-second, first[:, None] / v], [first / v, self.nobs / v**2]])
        return linalg.block_diag(2 * t / v, variances)
