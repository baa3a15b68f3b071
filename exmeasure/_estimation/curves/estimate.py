"""From a path to an estimate at lambda = -1, with a check on the curve that took it there."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from exmeasure._estimation.curves.parametric import rational, users_curve
from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.curves.polynomial import Curve, polynomial
from exmeasure._messages import check_choice
from exmeasure._types import Array

#: The fewest grid points that each named extrapolant needs.
LEAST_POINTS = {"reliability": 3, "linear": 2, "quadratic": 3, "rational": 3}
_DEGREES = {"linear": 1, "quadratic": 2}


@dataclass(frozen=True)
class Estimate:
    """The corrected coefficients.

    Attributes
    ----------
    weights, by_fraction : their slopes in the path's points and in rho
    shift, shift_cov : how far they move under the next richer curve; None if not extrapolated
    """

    coefs: Array
    cov: Array
    weights: Array
    by_fraction: Array
    draws: Array | None = None
    shift: Array | None = None
    shift_cov: Array | None = None
    notes: list[str] = field(default_factory=list)


def check_extrapolant(extrapolant: Any, points: int) -> None:
    paired = isinstance(extrapolant, tuple) and len(extrapolant) == 2
    if callable(extrapolant[0] if paired else extrapolant):
        return
    check_choice("extrapolant", extrapolant, LEAST_POINTS)
    if points < LEAST_POINTS[extrapolant]:
        raise ValueError(
            f"The {extrapolant} extrapolant needs at least {LEAST_POINTS[extrapolant]} `lambdas`, "
            f"but there are {points}."
        )


def fit_curve(path: Path, extrapolant: Any, degree: int, names: Sequence[str]) -> Curve:
    """`degree` is that of the reliability extrapolant."""
    if extrapolant in tuple(_DEGREES):
        return polynomial(path, _DEGREES[extrapolant], False)
    default = polynomial(path, degree, True)
    if extrapolant == "reliability":
        return default
    if extrapolant == "rational":
        return rational(path, default, names)
    return users_curve(path, extrapolant, default, names)


def _richer(path: Path, extrapolant: Any, degree: int) -> Curve:
    """One degree more; a parametric curve has no such successor, so the default one stands in."""
    in_lambda = extrapolant in tuple(_DEGREES)
    degree = _DEGREES[extrapolant] + 1 if in_lambda else degree + (extrapolant == "reliability")
    points = max(path.shown, degree + 1)
    return polynomial(path, degree, not in_lambda, points)


def _estimate(path: Path, curve: Curve, **check: Any) -> Estimate:
    if curve.draws is None:
        cov = path.propagate(curve.weights, curve.by_fraction)
    else:
        cov = np.atleast_2d(np.cov(curve.draws.T))
    return Estimate(
        curve.estimate,
        (cov + cov.T) / 2,
        curve.weights,
        curve.by_fraction,
        curve.draws,
        notes=curve.notes,
        **check,
    )


def read_direct(path: Path) -> Estimate:
    return _estimate(path, polynomial(path, 0, False))


def extrapolate(path: Path, extrapolant: Any, degree: int, names: Sequence[str]) -> Estimate:
    curve, richer = fit_curve(path, extrapolant, degree, names), _richer(path, extrapolant, degree)
    noise = path.propagate(richer.weights - curve.weights, richer.by_fraction - curve.by_fraction)
    return _estimate(path, curve, shift=richer.estimate - curve.estimate, shift_cov=noise)
