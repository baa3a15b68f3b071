"""The loss of an ordered response, -log(F(b - eta) - F(a - eta)) between thresholds a and b.

As in statsmodels, the parameters are the first threshold and the logarithms of the steps to the
others. Moving a, b and eta together changes nothing, so the derivatives in a follow from the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from exmeasure._objectives.extended.parameters import ExtendedKernel
from exmeasure._types import Array, PerRow
from exmeasure.losses._smoothing import integrate

# Rows that share one variance are read from a table with this spacing, to about 1e-7.
_SPACING = 1 / 16
# Its points must resolve the noise's density too, which is negligible beyond this many sd.
_POINTS_PER_SD, _REACH = 1.5, 8.0
# Quadrature would take each row's loss at least this many times.
_FEWEST_NODES = 10
# So far from the index that a threshold is as good as infinite, yet its square is finite.
_FAR = 1e100


@dataclass(frozen=True)
class Latent:
    """A symmetric distribution. `decay` is minus the slope of its log density."""

    cdf: Callable[[Array], Array]
    quantile: Callable[[Array], Array]
    log_cdf: Callable[[Array], Array]
    log_pdf: Callable[[Array], Array]
    decay: Callable[[Array], Array]

    def log_between(self, low: Array, high: Array) -> Array:
        """log(F(high) - F(low)), taken in whichever tail keeps its digits."""
        larger = self.log_cdf(np.minimum(high, -low))
        return larger + np.log(-np.expm1(self.log_cdf(np.minimum(low, -high)) - larger))


LATENT = {
    "probit": Latent(
        special.ndtr,
        special.ndtri,
        special.log_ndtr,
        lambda x: -(x * x + np.log(2 * np.pi)) / 2,
        lambda x: x,
    ),
    "logit": Latent(
        special.expit,
        special.logit,
        lambda x: np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x))),
        lambda x: -np.abs(x) - 2 * np.log1p(np.exp(-np.abs(x))),
        lambda x: np.tanh(x / 2),
    ),
}


def thresholds(extras: Array, logged: bool = True) -> tuple[Array, Array]:
    """The thresholds, and their (threshold, parameter) derivatives."""
    steps = np.exp(extras[1:]) if logged else extras[1:]
    slopes = np.append(1.0, steps if logged else np.ones(steps.size))
    return np.cumsum(np.append(extras[0], steps)), np.tril(np.tile(slopes, (slopes.size, 1)))


def padded(cuts: Array) -> Array:
    """With a threshold below the first level and one above the last."""
    return np.concatenate([[-_FAR], cuts, [_FAR]])


@dataclass(frozen=True)
class OrderedLoss:
    """`values` are those that the response takes, in order.

    Unless they are `logged`, the parameters are the steps themselves, and the loss is convex.
    """

    latent: Latent
    values: Array
    logged: bool = True

    def _parts(self, eta: Array, a: Array, b: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The loss, the density at a and at b over the level's chance, and those ratios' slopes."""
        latent, low, high = self.latent, a - eta, b - eta
        log_chance = latent.log_between(low, high)
        below, above = (np.exp(latent.log_pdf(x) - log_chance) for x in (low, high))
        slope = above - below
        turns = below * (latent.decay(low) + slope), above * (latent.decay(high) + slope)
        return -log_chance, below, above, *turns

    def _in_index(self, eta: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
        loss, below, above, below_slope, above_slope = self._parts(eta, a, b)
        return loss, above - below, above_slope - below_slope

    def _in_upper(self, eta: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """The derivatives in a and b, in b, and in b and eta."""
        _, below, above, _, above_slope = self._parts(eta, a, b)
        return -below * above, -above, -above_slope

    def _integrated(self, level: Array, eta: Array, s: PerRow, cuts: Array) -> Array:
        """K to K4; then K's derivative in a and b; then those of K, K1 and K2 in b."""
        ends = cuts[level], cuts[level + 1]
        upper = integrate(self._in_upper, eta, s, *ends)[:4]
        return np.vstack([integrate(self._in_index, eta, s, *ends), upper])

    def _table(self, grid: Array, reach: int, sd: float, cuts: Array) -> Array:
        """The same by convolution, a level at a time, on all but `reach` points at each end."""
        loss, below, above, below_slope, above_slope = self._parts(
            grid, cuts[:-1, None], cuts[1:, None]
        )
        plain = [
            loss,
            above - below,
            above_slope - below_slope,
            -below * above,
            -above,
            -above_slope,
        ]
        v = np.arange(-reach, reach + 1) * (grid[1] - grid[0]) / sd
        w = np.exp(-v * v / 2) / np.exp(-v * v / 2).sum()
        # Higher derivatives come from integrating by parts, as in `integrate`.
        weights = [w, w * v / sd, w * (v * v - 1) / sd**2]
        pairs = ((0, 0), (1, 0), (2, 0), (2, 1), (2, 2), (3, 0), (4, 0), (5, 0), (5, 1))
        smooths = [
            [np.correlate(level, weights[order]) for level in plain[j]] for j, order in pairs
        ]
        return np.reshape(smooths, (len(pairs), -1))

    def _smoothed(self, level: Array, eta: Array, s: PerRow, cuts: Array) -> Array:
        sd = float(np.sqrt(np.max(s)))
        if np.size(s) > 1 or not sd > 0:
            return self._integrated(level, eta, s, cuts)
        spacing = min(_SPACING, sd / _POINTS_PER_SD)
        first, reach = np.floor(eta.min() / spacing) - 1, np.ceil(_REACH * sd / spacing)
        size = np.floor(eta.max() / spacing) + 3 - first
        if not (size + 2 * reach) * self.values.size < _FEWEST_NODES * eta.size:
            return self._integrated(level, eta, s, cuts)
        table = self._table(
            spacing * (first + np.arange(-reach, size + reach)), int(reach), sd, cuts
        )
        place = np.floor(eta / spacing)
        d, at = eta / spacing - place, (level * size + place - first).astype(np.intp)
        # The cubic through the two points on each side.
        inner, outer = (d + 1) * (d - 2) / 2, d * (d - 1) / 6
        weights = outer * (2 - d), inner * (d - 1), -inner * d, outer * (d + 1)
        return np.asarray(sum(table.take(at + j - 1, axis=1) * w for j, w in enumerate(weights)))

    def __call__(self, y: Array, eta: Array, s: PerRow, extras: Array) -> ExtendedKernel:
        level, (cuts, slopes) = np.searchsorted(self.values, y), thresholds(extras, self.logged)
        smoothed = self._smoothed(level, eta, s, padded(cuts))
        kernel, both, upper = smoothed[:5], smoothed[5], smoothed[6:]
        lower = -kernel[1:4] - upper
        sides = np.pad(slopes, ((1, 1), (0, 0))).T
        of_lower, of_upper = sides[:, :-1], sides[:, 1:]
        below, above = of_lower.take(level, axis=1), of_upper.take(level, axis=1)
        by_extras = [below * lower[j] + above * upper[j] for j in range(3)]

        def curvature(w: Array) -> Array:
            aa, ab, bb = (
                np.bincount(level, w * each, self.values.size)
                for each in (-lower[1] - both, both, -upper[1] - both)
            )
            # The exponential is its own second derivative.
            own = self.logged * np.append(0.0, by_extras[0][1:] @ w)
            total = (of_lower * aa + of_upper * ab) @ of_lower.T
            return total + (of_lower * ab + of_upper * bb) @ of_upper.T + np.diag(own)

        return ExtendedKernel(kernel, by_extras, curvature)
