"""Gaussian smoothing of a function of the index, by quadrature.

Only two derivatives of the function are needed. The third and fourth derivatives of its smooth
come from integrating by parts: with v standard normal they are E[f'' v] / sqrt(s) and
E[f'' (v**2 - 1)] / s. They lose digits as s falls to zero, but a Hessian multiplies them by
terms of order sqrt(s) and s, so no harm is done.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy import special

from exmeasure._messages import NoSolutionError
from exmeasure._types import Array, PerRow

#: Maps the index (and any further arrays) to a function's value and first two derivatives.
Function: TypeAlias = Callable[..., tuple[Array, Array, Array]]

# Below this variance the smooth equals the function to rounding error.
_NEGLIGIBLE_VARIANCE = 1e-16
#: The normal density is below 1e-14 beyond this many standard deviations.
REACH = 8.0
# Quadrature works on this many (row, node) pairs at a time, to stay in the cache.
_CHUNK = 16_384
# The rule grows with sqrt(s); this is about 13,000 nodes.
_LARGEST_VARIANCE = 4.0**8


@lru_cache(maxsize=32)
def _rule(size: int) -> tuple[Array, Array]:
    """Nodes, and weights for the plain and the two by-parts integrals, for variances to 4**size.

    Both rules reach about 1e-10 for a function that is analytic within 1.5 of the real line.
    Gauss-Hermite is the cheaper for small variances; the trapezoid rule, whose size grows only
    with the standard deviation, for large ones.
    """
    if size <= -1:
        nodes, weights = special.roots_hermitenorm({-1: 20, -2: 10, -3: 7}.get(size, 5))
    else:
        step = 0.32 / 2.0**size
        half = math.ceil(REACH / step)
        nodes = step * np.arange(-half, half + 1)
        weights = np.exp(-nodes * nodes / 2)
    weights = weights / weights.sum()
    return nodes[:, None], np.array([weights, weights * nodes, weights * (nodes * nodes - 1)])


def _apply(function: Function, size: int, eta: Array, s: Array, extras: list[Array]) -> Array:
    nodes, weights = _rule(size)
    out = np.empty((5, eta.size))
    rows = max(_CHUNK // nodes.size, 1)
    for first in range(0, eta.size, rows):
        part = slice(first, first + rows)
        value, slope, bend = function(
            eta[part] + nodes * np.sqrt(s[part]), *(extra[part] for extra in extras)
        )
        out[0, part], out[1, part] = weights[0] @ value, weights[0] @ slope
        out[2:, part] = weights @ bend
    inverse = (s > _NEGLIGIBLE_VARIANCE) / np.maximum(s, _NEGLIGIBLE_VARIANCE)
    out[3] *= np.sqrt(inverse)
    out[4] *= inverse
    return out


def integrate(function: Function, eta: Array, s: PerRow, *extras: Array) -> Array:
    """The smooth and four derivatives, as (5, rows), each row by the rule its variance needs."""
    largest = np.max(s)
    if largest <= _NEGLIGIBLE_VARIANCE:
        zero = np.zeros(eta.size)
        return np.array([*function(eta, *extras), zero, zero])
    if not largest <= _LARGEST_VARIANCE:
        raise NoSolutionError(
            f"The error moves the index by {np.sqrt(largest):.3g} times the distance over which "
            f"the loss bends, and quadrature is limited to {np.sqrt(_LARGEST_VARIANCE):.0f} times. "
            "Check the stated error, or give a Custom loss its `scale`."
        )
    sizes = np.ceil(np.log2(np.maximum(s, 4.0**-4)) / 2).astype(int)
    s = np.broadcast_to(s, eta.shape)
    if sizes.min() == sizes.max():
        return _apply(function, int(sizes.max()), eta, s, list(extras))
    out = np.empty((5, eta.size))
    for size in np.unique(sizes):
        rows = np.flatnonzero(sizes == size)
        out[:, rows] = _apply(function, int(size), eta[rows], s[rows], [e[rows] for e in extras])
    return out
