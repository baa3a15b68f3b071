"""Error that enters a design linearly, kept in factored form.

Row i's design error has covariance S_i = J_i C_i J_i', where C_i is the k by k error covariance
and J_i holds the row's loadings. No S_i is ever formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from exmeasure._measurement.variables import RESPONSE, NoisyVariables
from exmeasure._rows.table import weighted_gram
from exmeasure._types import Array


@dataclass(frozen=True)
class LinearNoise:
    """How noise reaches the working coefficients.

    Attributes
    ----------
    basis : (q, p)
        Maps the coefficients to that of each loading's design column.
    variable : (q,)
        The noisy variable of each loading.
    count : k
    fixed : (q, 1)
        Added to those coefficients: -1 for the response's loadings, as it has no coefficient.
    """

    basis: Array
    variable: Array
    count: int
    fixed: Array | float = field(default=0.0, kw_only=True)

    @cached_property
    def _member(self) -> Array:
        return (np.arange(self.count)[:, None] == self.variable).astype(float)

    def spread(self, loadings: Array, error: Array, theta: Array) -> tuple[Array, Array]:
        """theta' S_i theta, and the `pull` for which S_i theta is ``basis.T @ pull``.

        `theta` is one vector, or a column for each row.
        """
        coefs = self.basis @ theta.reshape(len(theta), -1) + self.fixed
        if coefs.shape[1] == 1:
            slopes = np.dot(self._member * coefs.T, loadings)
        else:
            slopes = self._member @ (loadings * coefs)
        if self.count == 1 and error.ndim == 2:
            moved = error * slopes
            return slopes[0] * moved[0], loadings * moved
        moved = error * slopes if error.ndim == 2 else (error * slopes).sum(axis=1)
        return np.maximum((slopes * moved).sum(axis=0), 0.0), loadings * moved[self.variable]

    def total(self, loadings: Array, error: Array, w: Array) -> Array:
        """The sum over rows of w S_i."""
        v = self.variable
        if error.ndim == 2:
            inner = weighted_gram(loadings * error[v], loadings, w) * (v[:, None] == v)
        else:
            inner = np.empty((v.size, v.size))
            for m in range(self.count):
                inner[v == m] = weighted_gram(loadings[v == m], loadings * error[m, v], w)
        return self.basis.T @ inner @ self.basis


@dataclass(frozen=True)
class DesignNoise(LinearNoise):
    """How the error reaches the blocks' `linear` design, from which reliabilities are read.

    Attributes
    ----------
    names, to_columns : that design's columns, and the map from working coordinates to them
    linear : whether the working coefficients are that design's own
    factors : what the error variances are multiplied by
    within : if the design varies only within groups, what to say when its error is too large
    """

    names: Sequence[str]
    to_columns: Array
    linear: bool = True
    factors: Array | float = 1.0
    within: str = ""


def design_noise(noise: NoisyVariables, names: Sequence[str], basis: Array) -> DesignNoise:
    """The noise of a design that is linear in the noisy variables, and is mapped by `basis`."""
    response = (noise.column == RESPONSE)[:, None]
    rows = np.where(response, 0.0, basis[noise.column])
    return DesignNoise(rows, noise.variable, len(noise.names), names, basis, fixed=-1.0 * response)
