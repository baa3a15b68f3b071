"""A solved path with its uncertainty: all that an extrapolant needs, and no data."""

from dataclasses import dataclass

import numpy as np

from exmeasure._types import Array


def standard_errors(cov: Array) -> Array:
    """The roots of the diagonal, on which rounding can leave a zero slightly negative."""
    return np.sqrt(np.abs(np.diag(cov)))


def path_jacobian(weights: Array, by_fraction: Array) -> Array:
    """An estimate's slopes in a path's points and in rho, as one matrix laid out as `Path.cov`."""
    return np.hstack([*map(np.diag, weights), by_fraction[:, None]])


@dataclass(frozen=True)
class Path:
    """The coefficients at K lambdas. A direct fit is the path with the single lambda -1.

    Attributes
    ----------
    lambdas : (K,)
    shown : how many of them form the grid; one more may follow, for checking the extrapolant
    coefs : (K, p)
    noise_fraction : the largest share of variance that is noise, rho
    cov : the covariance of `stacked`, flattened, followed by rho
    minima, blur : the objective's own minima and extra smoothing, which differ under a kink
    calibrated, shrink, shares, parts
        With several reliabilities: the (K, p) calibrated coefficients, the matrix S that calibrates
        them, and the terms of their abscissa. See `calibration`.
    draws : a row like `cov`'s for each bootstrap resample that did not fail
    """

    lambdas: Array
    shown: int
    coefs: Array
    noise_fraction: float
    cov: Array
    minima: Array
    blur: float
    converged: bool
    continuous: bool
    clusters: int | None = None
    draws: Array | None = None
    failed: int = 0
    pinned: bool = False
    calibrated: Array | None = None
    shrink: Array | None = None
    shares: Array | None = None
    parts: Array | None = None

    @property
    def stacked(self) -> Array:
        return self.coefs if self.calibrated is None else np.vstack([self.coefs, self.calibrated])

    @property
    def blocks(self) -> Array:
        """The covariance of `stacked`, with its two axes twice over."""
        return self.cov[:-1, :-1].reshape(2 * self.stacked.shape)

    @property
    def bse(self) -> Array:
        return np.sqrt(np.diag(self.cov)[: self.coefs.size]).reshape(self.coefs.shape)

    def propagate(self, weights: Array, by_fraction: Array) -> Array:
        """The covariance of an estimate with these slopes in `stacked` and in rho."""
        jacobian = path_jacobian(weights, by_fraction)
        return jacobian @ self.cov @ jacobian.T
