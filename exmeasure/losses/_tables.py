"""Gaussian smooths read from tables, for blocks with more rows than a table has work.

A table holds the smooth K(eta, s) and its derivatives in eta on a fixed lattice, so a row's value
does not depend on the other rows. A row takes a Taylor step from its nearest cell. By the heat
equation dK/ds = K2 / 2, the same derivatives serve for a step in s.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.polynomial.hermite_e import hermevander

from exmeasure._types import Array, PerRow
from exmeasure.losses._base import LazyKernel
from exmeasure.losses._smoothing import REACH, Function, integrate

# A block with fewer rows is integrated.
_FEWEST_ROWS = 1500
# Cells to a unit of eta when rows share a variance. A step of second order leaves about 1e-8,
# which averages to zero over rows.
_FINE = 64
# Cells to a unit of eta, and of sqrt(1 + s), when they do not. A step of fourth order leaves 1e-8.
_COARSE, _LEVELS = 16, 128
# The table in both reaches this far in eta and in s. The rare rows beyond it are integrated.
_FARTHEST, _LARGEST = 16, 7.99
# The trapezoid rule is exact to rounding error if its step is at most this many standard
# deviations, and to 1e-10 if it is at most this long, for the functions that are smoothed here.
_STEP_IN_SD, _LONGEST_STEP = 0.75, 0.32


@lru_cache(maxsize=16)
def _samples(function: Function, cells: int) -> Array:
    """The function and two derivatives, as far out as any table's rule reaches."""
    reach = math.ceil(_FARTHEST + REACH * math.sqrt(_LARGEST) + 1) * cells
    return np.array(function(np.arange(-reach, reach + 1) / cells))


def _convolved(function: Function, cells: int, reach: int, s: float, orders: int) -> Array:
    """K and `orders` derivatives out to `reach`, by a trapezoid rule with nodes on the lattice."""
    sd, samples = math.sqrt(s), _samples(function, cells)
    stride = int(min(_STEP_IN_SD * sd, _LONGEST_STEP) * cells)
    half = math.ceil(REACH * sd * cells / stride)
    nodes = np.arange(-half, half + 1) * (stride / cells / sd)
    weights = np.exp(-nodes * nodes / 2)
    weights /= weights.sum()
    middle, needed = samples.shape[1] // 2, reach * cells + half * stride
    near = samples[:, middle - needed : middle + needed + 1]
    windows = sliding_window_view(near, 2 * reach * cells + 1, axis=1)[:, ::stride]
    by_parts = hermevander(nodes, orders - 2).T * weights / sd ** np.arange(orders - 1)[:, None]
    return np.vstack([np.einsum("m,jmn->jn", weights, windows[:2]), by_parts @ windows[2].copy()])


@lru_cache(maxsize=32)
def _line(function: Function, reach: int, s: float) -> Array:
    """The (5, cells) table for one variance."""
    if _STEP_IN_SD * math.sqrt(s) * _FINE >= 1 and s <= _LARGEST and reach <= _FARTHEST:
        return _convolved(function, _FINE, reach, s, 4)
    table = integrate(function, np.arange(-reach * _FINE - 2, reach * _FINE + 3) / _FINE, s)
    # Integration by parts fails as s falls to zero, and central differences do not.
    bend = table[2]
    table[3, 2:-2] = (8 * (bend[3:-1] - bend[1:-3]) - (bend[4:] - bend[:-4])) * (_FINE / 12)
    table[4, 1:-1] = np.diff(bend, 2) * _FINE**2
    return table[:, 2:-2].copy()


def _level_variance(level: Any) -> Any:
    """The variance in the middle of the level at which sqrt(1 + s) reaches level / _LEVELS."""
    middle = level + 0.5
    middle *= middle
    middle *= 1 / _LEVELS**2
    middle -= 1
    return middle


@lru_cache(maxsize=64)
def _band(function: Function, reach: int, band: int) -> Array:
    """The (7, cells) table for 16 levels of the variance."""
    variances = _level_variance(_LEVELS + 16 * band + np.arange(16))
    return np.hstack([_convolved(function, _COARSE, reach, s, 6) for s in variances])


@lru_cache(maxsize=16)
def _plane(function: Function, reach: int, bands: int) -> Array:
    return np.hstack([_band(function, reach, band) for band in range(bands)])


def clear_tables() -> None:
    """Forget every table, so that a timing includes making them."""
    for each in (_samples, _line, _band, _plane):
        each.cache_clear()


def _stepped(table: Array, place: Array, factors: Sequence[Array]) -> LazyKernel:
    """Each derivative at `place`, plus the next few times `factors`, as far as the table goes."""
    columns: dict[int, Array] = {}

    def read(order: int) -> Array:
        if order not in columns:
            columns[order] = table[order].take(place, mode="clip")
        return columns[order]

    def member(order: int) -> Array:
        terms = range(min(len(factors), len(table) - 1 - order))
        if not terms:
            return read(order)
        total = factors[0] * read(order + 1)
        total += read(order)
        for j in terms[1:]:
            total += factors[j] * read(order + 1 + j)
        return total

    return LazyKernel(member)


def _nearest(eta: Array, cells: int) -> tuple[Array, Array]:
    """The nearest cell, counted from zero, and the step from it."""
    step = eta * cells
    cell = np.rint(step)
    step -= cell
    step *= 1 / cells
    return cell, step


def _shared(function: Function, reach: int, eta: Array, s: float) -> LazyKernel:
    cell, d = _nearest(eta, _FINE)
    cell += reach * _FINE
    second = d * d
    second *= 0.5
    return _stepped(_line(function, reach, s), cell.astype(np.intp), [d, second])


def _varying(function: Function, reach: int, eta: Array, s: Array) -> LazyKernel:
    cell, d = _nearest(eta, _COARSE)
    level = np.sqrt(s + 1)
    level *= _LEVELS
    np.floor(level, out=level)
    table = _plane(function, reach, 2 ** ((int(level.max()) - _LEVELS) // 16).bit_length())
    # With e the step in s, the factors are the moments of N(d, e) over their factorials.
    e = s - _level_variance(level)
    second = d * d
    second += e
    second *= 1 / 2
    third = second + e
    third *= d
    third *= 1 / 3
    fourth = third * d
    e *= second
    fourth += e
    fourth *= 1 / 4
    width = 2 * reach * _COARSE + 1
    level *= width
    cell += level
    cell += reach * _COARSE - _LEVELS * width
    return _stepped(table, cell.astype(np.intp), [d, second, third, fourth])


def _reach(farthest: float) -> int:
    """How far a table goes. With few sizes, the next block can use the same one."""
    return 2 ** math.ceil(math.log2(max(farthest, 4)))


def smooth(function: Function, eta: Array, s: PerRow) -> Sequence[Array]:
    """As `integrate`, but from a table when there are many rows."""
    if eta.size < _FEWEST_ROWS:
        return list(integrate(function, eta, s))
    s, farthest = np.atleast_1d(s), max(eta.max(), -eta.min())
    limit = max(_FARTHEST, eta.size / (4 * _FINE)) if s.size == 1 else _FARTHEST
    if s.size == 1 and farthest <= limit and s[0] >= 0:
        return _shared(function, _reach(farthest), eta, float(s[0]))
    if farthest <= limit and s.min() >= 0 and s.max() <= _LARGEST:
        return _varying(function, _reach(farthest), eta, s)
    inside = (np.abs(eta) <= limit) & (s >= 0) & ((s <= _LARGEST) | (s.size == 1))
    out = np.empty((5, eta.size))
    for rows, method in ((inside, smooth), (~inside, integrate)):
        if rows.any():
            out[:, rows] = list(method(function, eta[rows], s if s.size == 1 else s[rows]))
    return list(out)
