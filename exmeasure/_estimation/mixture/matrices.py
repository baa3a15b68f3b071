"""Small matrices, one for each component and row: shaped (K, a, b, n), where n may be 1."""

import numpy as np

from exmeasure._types import Array


def times(left: Array, right: Array) -> Array:
    return np.einsum("kabn,kbcn->kacn", left, right)


def applied(matrix: Array, vector: Array) -> Array:
    return np.einsum("kabn,kbn->kan", matrix, vector)


def transposed(matrix: Array) -> Array:
    return matrix.swapaxes(1, 2)


def outer(left: Array, right: Array) -> Array:
    return left[:, :, None] * right[:, None]


def cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor and its inverse. LAPACK is far slower on so many tiny matrices."""
    root, back = np.zeros(matrix.shape), np.zeros(matrix.shape)
    for j in range(matrix.shape[1]):
        column = matrix[:, j:, j] - (root[:, j:, :j] * root[:, j, None, :j]).sum(axis=2)
        root[:, j:, j] = column / np.sqrt(column[:, :1])
        back[:, j, j] = 1 / root[:, j, j]
        before = (root[:, j, :j, None] * back[:, :j, :j]).sum(axis=1)
        back[:, j, :j] = -before * back[:, j, j, None]
    return root, back


def normalised(logs: Array) -> tuple[Array, Array]:
    """The logarithm of the sum over the first axis, and each term's share."""
    top = logs.max(axis=0)
    shares = np.exp(logs - top)
    total = shares.sum(axis=0)
    shares /= total
    return top + np.log(total), shares
