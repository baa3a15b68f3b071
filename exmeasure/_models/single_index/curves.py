"""The coefficient functions, read on the scale of the reported index."""

from dataclasses import dataclass

import numpy as np

from exmeasure._models.single_index.objective import spline_basis
from exmeasure._types import Array


@dataclass(frozen=True)
class Curves:
    """The splines are in ``coefs[:k] @ (w - centre)``. The reported index is `sign` times that
    direction, at length 1 and without the centre.
    """

    centre: Array
    knots: Array
    sign: float

    def _length(self, coefs: Array) -> float:
        return self.sign * float(np.linalg.norm(coefs[: self.centre.size]))

    def span(self, coefs: Array) -> Array:
        """The reported index at the outer knots, between which nearly all the rows lie."""
        inner = self.knots[[0, -1]] + coefs[: self.centre.size] @ self.centre
        return np.sort(inner / self._length(coefs))

    def at(self, u: Array, coefs: Array) -> tuple[Array, Array]:
        """The (p, n) functions at `u`, and their (coefficients, p, n) gradient."""
        index, length = coefs[: self.centre.size], self._length(coefs)
        values = coefs[index.size :].reshape(-1, self.knots.size)
        basis, slope = spline_basis(self.knots, length * u - index @ self.centre, 2)
        moves = np.outer(index / length, u) - self.centre[:, None]
        by_values = np.kron(np.eye(len(values)), basis).reshape(values.size, len(values), -1)
        return values @ basis, np.vstack([moves[:, None] * (values @ slope), by_values])
