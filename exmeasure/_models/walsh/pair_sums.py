"""Sums over all pairs of rows of E|r_i + r_j + noise|, in time nearly linear in the rows.

Write k(x, v) = E|x + sqrt(v) N(0, 1)|. Its second derivative in x is twice a normal density, whose
Fourier transform factors over the two rows. So the rows are spread on a grid by cubic
interpolation, convolved by FFT, integrated twice, and read back. Rows with different variances
are also spread over a ladder of variances.
"""

import numpy as np
from scipy import fft, sparse

from exmeasure._messages import NoSolutionError
from exmeasure._types import Array

# Grid points for each standard deviation of the narrowest kernel, and the ratio of neighbouring
# variances on the ladder. Cubic interpolation is then good to about 1e-6.
_POINTS_PER_SD = 12
_LOG_LADDER_STEP = 0.15
# k(x, v) is |x|, to rounding error, beyond this many standard deviations.
_REACH = 8
_MOST_CELLS = 2**23


def _cubic(position: Array) -> tuple[Array, Array]:
    """The four grid points around each position, and their interpolation weights."""
    below = np.floor(position)
    t = position - below
    a, b, c = t + 1, t - 1, t - 2
    weights = np.stack([-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6], axis=1)
    return below.astype(np.intp)[:, None] + np.arange(-1, 3), weights


def _close_gaps(r: Array, reach: float) -> Array:
    """r with empty stretches of |r| cut to `reach`, so that outliers need no long grid.

    Pair sums within `reach` of zero keep their values and all others keep their signs.
    """
    size = np.abs(r)
    if size.max() < 8 * reach:
        return r
    order = np.argsort(size)
    size[order] = np.cumsum(np.minimum(np.diff(size[order], prepend=0.0), reach))
    return np.copysign(size, r)


class PairSums:
    """Pair sums for residuals `r` with positive noise variances `s`, one or one for each row."""

    def __init__(self, r: Array, s: Array) -> None:
        reach = _REACH * np.sqrt(2 * s.max())
        self.near = _close_gaps(r, reach)
        self.moved = r - self.near
        self.step = np.sqrt(2 * s.min()) / _POINTS_PER_SD
        half = np.ceil((np.abs(self.near).max() + reach) / self.step) + 3
        rungs = 1 + np.log(s / s.min()) / _LOG_LADDER_STEP
        count = 1 if s.min() == s.max() else int(rungs.max()) + 3
        if not 2 * half * count <= _MOST_CELLS:
            raise NoSolutionError(
                "The rows' errors differ too much in size for the Walsh fit's grid of "
                f"{_MOST_CELLS} cells. Drop the rows with the largest errors, or use ex_quantreg."
            )
        self.size = fft.next_fast_len(int(2 * half), real=True)
        cells, weights = _cubic(self.near / self.step + half)
        self.variances = s.min(keepdims=True)
        if count > 1:
            self.variances = s.min() * np.exp(_LOG_LADDER_STEP * (np.arange(count) - 1))
            rung, share = _cubic(rungs)
            cells = rung[:, :, None] * self.size + cells[:, None]
            weights = share[:, :, None] * weights[:, None]
        starts = np.arange(r.size + 1) * (weights.size // r.size)
        self.spread = sparse.csr_matrix(
            (weights.ravel(), cells.ravel(), starts), shape=(r.size, count * self.size)
        )
        self.x = self.step * (np.arange(self.size) - half)
        self.omega = 2 * np.pi * fft.rfftfreq(self.size, self.step)
        self.damping = np.exp(-self.variances[:, None] * self.omega**2 / 2)

    def transform(self, masses: Array) -> Array:
        """The sum of mass exp(-i omega r - s omega**2 / 2), for each row of (m, n) `masses`."""
        binned = (self.spread.T @ masses.T).T.reshape(len(masses), -1, self.size)
        return (fft.rfft(binned) * self.damping).sum(axis=1) * np.exp(-1j * self.omega * self.x[0])

    def _table(self, transform: Array, order: int) -> Array:
        """The periodic part of derivative `order` of sum_j mass_j k(x + r_j, .), on each rung."""
        factor = np.zeros(self.omega.size, complex)
        factor[1:] = (1j * self.omega[1:]) ** (order - 2)
        factor[0] = order == 2
        spectrum = transform.conj() * np.exp(1j * self.omega * self.x[0]) * factor
        return fft.irfft(spectrum * self.damping, self.size) * (2 / self.step)

    def derivative(self, masses: Array, transform: Array, order: int) -> Array:
        """For each row i, derivative `order` of sum_j mass_j k(r_i + r_j, s_i + s_j)."""
        table = self._table(transform, order)
        if order < 2:
            # Put back what a periodic function cannot hold, from the values at the grid's left
            # end, where every pair sum is far below zero.
            total, run = masses.sum(), self.x - self.x[0]
            bend = 2 * total / (self.size * self.step)
            slope = -total - self._table(transform, 1)[:, :1]
            if order == 1:
                table += slope + bend * run
            else:
                left = -total * self.x[0] - masses @ self.near
                table += left - table[:, :1] + run * (slope + bend * run / 2)
        return self.spread @ table.ravel()

    def coupling(self, first: Array, second: Array) -> Array:
        """sum_ij (f_i + g_i d)(f_j + g_j d)' k''(r_i + r_j), where d differentiates k.

        `first` and `second` are the transforms of f and g.
        """
        both = first - 1j * self.omega * second
        counted = np.where(self.omega > 0, 2.0, 1.0)
        return ((both * counted) @ both.T).real * 2 / (self.size * self.step)


def exact_signs(r: Array, w: Array) -> Array:
    """For each row i, the sum over j of w_j sign(r_i + r_j)."""
    order = np.argsort(r)
    ordered, below = r[order], np.concatenate([[0.0], np.cumsum(w[order])])
    signs = np.empty(r.size)
    signs[order[::-1]] = below[-1] - sum(
        below[np.searchsorted(ordered, -ordered[::-1], side)] for side in ("left", "right")
    )
    return signs
