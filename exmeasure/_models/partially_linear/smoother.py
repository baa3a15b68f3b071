"""A local linear smoother with a Gaussian kernel, on binned data so that it is linear in n."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from exmeasure._types import Array

#: The number of grid points. The smallest bandwidth is their spacing.
GRID = 512
# Cross-validation tries this many bandwidths, from the spacing to the whole range.
_TRIALS = 24
# A variable is uneven if its quartiles are within this share of its range.
_UNEVEN = 1 / 16


def even_grid(t: Array) -> Array:
    return np.linspace(t.min(), t.max(), GRID)


def rank_grid(t: Array, w: Array) -> Array | None:
    """A grid at the quantiles of t, if it is too uneven for one bandwidth to suit it all."""
    order = np.argsort(t)
    below = np.cumsum(w[order]) / w.sum()
    quantiles = t[order][np.searchsorted(below, np.linspace(0, 1, GRID) - 1e-12)]
    if quantiles[3 * GRID // 4] - quantiles[GRID // 4] > _UNEVEN * np.ptp(t):
        return None
    # A trace of the even grid keeps tied quantiles apart.
    return quantiles + 1e-6 * (even_grid(t) - quantiles)


def _kernels(steps: float) -> tuple[Array, Array]:
    """Offsets in bandwidths, and their weights. A faint wide tail carries the fit across gaps."""
    u = np.arange(1 - GRID, GRID) / steps
    return u, np.exp(-u * u / 2) + 1e-10 / (1 + u**4)


def _local_weights(mass: Array, u: Array, kernel: Array) -> tuple[Array, Array]:
    """(a, b) such that the fit at a grid point weights one at offset u by (a + b u) kernel(u)."""
    s0, s1, s2 = (np.convolve(mass, kernel * u**j, "valid") for j in range(3))
    s2 = s2 * (1 + 1e-9) + 1e-9 * s0
    return s2 / (s0 * s2 - s1 * s1), -s1 / (s0 * s2 - s1 * s1)


@dataclass(frozen=True)
class Smoother:
    """`share` is the (n, GRID) matrix that divides each row between its two grid points."""

    share: sparse.csr_matrix
    w: Array

    @classmethod
    def on(cls, grid: Array, t: Array, w: Array) -> "Smoother":
        position = np.interp(t, grid, np.arange(GRID))
        left = np.minimum(position.astype(np.intp), GRID - 2)
        parts = np.stack([left + 1 - position, position - left], axis=1).ravel()
        cells = np.stack([left, left + 1], axis=1).ravel()
        share = sparse.csr_matrix((parts, cells, 2 * np.arange(t.size + 1)), (t.size, GRID))
        return cls(share, w / w.sum())

    def matrix(self, steps: float) -> Array:
        """Maps binned weighted sums to the smooth on the grid, for a bandwidth in grid steps."""
        u, kernel = _kernels(steps)
        a, b = _local_weights(self.share.T @ self.w, u, kernel)
        plain, tilted = (
            linalg.toeplitz(k[GRID - 1 :], k[GRID - 1 :: -1]) for k in (kernel, kernel * u)
        )
        return a[:, None] * plain + b[:, None] * tilted

    def smooth(self, matrix: Array, values: Array) -> Array:
        """The (m, GRID) smooths of (m, n) values."""
        centre = values @ self.w
        binned = self.share.T @ ((values - centre[:, None]) * self.w).T
        return (matrix @ binned).T + centre[:, None]

    def at_rows(self, on_grid: Array) -> Array:
        return (self.share @ on_grid.T).T

    def noise_kept(self, matrix: Array, own: Array) -> float:
        """The share of independent noise that stays in the residuals from the smooth.

        `own` is the weight of one observation in each row.
        """
        mass, squares = self.share.T @ self.w, self.share.T @ (self.w * own)
        return float(1 - 2 * np.diag(matrix) @ squares + mass @ matrix**2 @ squares)

    def bandwidth(self, values: Array) -> float:
        """The bandwidth, in grid steps, that best predicts each bin's mean from the others.

        Leaving out bins rather than rows keeps repeated rows from predicting each other.
        """
        nearest = np.rint(self.share @ np.arange(GRID)).astype(np.intp)
        mass = np.bincount(nearest, self.w, GRID)
        sums = np.bincount(nearest, self.w * (values - values @ self.w), GRID)
        used = mass > 0

        def misfit(steps: float) -> float:
            u, kernel = _kernels(steps)
            kernel[GRID - 1] = 0.0
            a, b = _local_weights(mass, u, kernel)
            fit = a * np.convolve(sums, kernel, "valid") + b * np.convolve(
                sums, kernel * u, "valid"
            )
            return mass[used] @ (sums[used] / mass[used] - fit[used]) ** 2

        return min(np.geomspace(1, GRID, _TRIALS), key=misfit)
