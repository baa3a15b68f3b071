"""Polynomial curves through a path."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from exmeasure._estimation.curves.path import Path
from exmeasure._types import Array

_SHARE_STEP = 1e-5


@dataclass(frozen=True)
class Curve:
    """A curve for each coefficient.

    Attributes
    ----------
    at : maps m lambdas to (m, p) values
    weights, by_fraction : the slopes of the value at -1 in the path's stacked points, and in rho
    draws : the value at -1 in each bootstrap resample
    """

    at: Callable[[Array], Array]
    weights: Array
    by_fraction: Array
    draws: Array | None
    notes: list[str] = field(default_factory=list)

    @cached_property
    def estimate(self) -> Array:
        return self.at(np.array([-1.0]))[0]


def _abscissa(lambdas: Array, shares: Array, parts: Array) -> Array:
    """With one noise share rho this is (1 + lambda) / (1 + rho lambda).

    The reliability is linear in that, but does not keep its range as rho falls to zero, where a
    polynomial in either becomes one in lambda.
    """
    return (1 + lambdas) * (parts / (1 + np.outer(lambdas, shares))).sum(axis=1)


def polynomial(path: Path, degree: int, in_reliability: bool, points: int | None = None) -> Curve:
    """A polynomial in the reliability, or else in lambda, through the first `points` points."""
    points, end, size = points or path.shown, np.array([-1.0]), path.coefs.shape[1]
    calibrated = in_reliability and path.calibrated is not None
    used = slice(len(path.coefs) * calibrated, len(path.coefs) * calibrated + points)

    def weights_at(share: float, at: Array) -> Array:
        terms: Any = (path.shares, path.parts) if calibrated else (share * in_reliability, 1.0)
        grid, wanted = (_abscissa(lambdas, *terms) for lambdas in (path.lambdas[:points], at))
        centre, width = grid.mean(), np.ptp(grid) or 1.0
        fitted, read = (np.vander((t - centre) / width, degree + 1) for t in (grid, wanted))
        return np.linalg.lstsq(fitted.T, read.T, rcond=1e-14)[0].T

    def read(stacked: Array, share: float, at: Array) -> Array:
        # The weights sum to 1 only to rounding error, which a far origin would magnify.
        values = stacked[used]
        return values[0] + weights_at(share, at) @ (values - values[0])

    def curve(at: Array) -> Array:
        values = read(path.stacked, path.noise_fraction, at)
        if calibrated:
            for lam, phi in zip(at, values, strict=True):
                lost = np.linalg.solve(np.eye(size) + lam * path.shrink, path.shrink @ phi)
                phi -= (1 + lam) * lost
        return values

    weights = np.zeros(path.stacked.shape)
    weights[used] = weights_at(path.noise_fraction, end).T
    step, moved = _SHARE_STEP * (1 - path.noise_fraction), path.stacked - path.stacked[used][0]
    up, down = (read(moved, path.noise_fraction + h, end)[0] for h in (step, -step))
    draws = None
    if path.draws is not None:
        draws = np.array([read(d[:-1].reshape(-1, size), d[-1], end)[0] for d in path.draws])
    return Curve(curve, weights, (up - down) / (2 * step), draws)
