"""Curves that are nonlinear in their parameters: the rational one, and the user's own."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.curves.polynomial import Curve
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._rows.pieces import quietly
from exmeasure._types import Array

Shape = Callable[[Array, Array], Array]
# A path that moves by less than this share of its standard error has no shape to fit.
_FLAT = 1e-3
_END = np.array([-1.0])


@dataclass(frozen=True)
class _Fitted:
    """One coefficient's curve, and the slopes of its value at -1 in the path's points."""

    at: Callable[[Array], Array]
    weights: Array
    gamma: Array


def _fit(shape: Shape, starts: Sequence[Array], lambdas: Array, values: Array) -> _Fitted | None:
    spread = np.ptp(values) or np.abs(values).max() or 1.0

    def misfit(gamma: Array) -> Array:
        return (shape(lambdas, gamma) - values) / spread

    fits = [
        optimize.least_squares(misfit, start, x_scale="jac", ftol=1e-14, xtol=1e-14, gtol=1e-14)
        for start in starts
        if np.isfinite(misfit(start)).all()
    ]
    best = min((fit for fit in fits if fit.success), key=lambda fit: fit.cost, default=None)
    if best is None or not np.isfinite(shape(_END, best.x)).all():
        return None
    # The delta method, in coordinates where each parameter moves the curve equally.
    sizes = np.linalg.norm(best.jac, axis=0)
    scale, zero = 1 / np.where(sizes > 0, sizes, 1.0), np.zeros(sizes.size)
    scale = np.minimum(scale, 100 * np.maximum(np.abs(best.x), 1e-3 * scale))

    def near(move: Array, at: Array = lambdas) -> Array:
        return shape(at, best.x + scale * move) / spread

    slopes = approx_fprime(zero, near, 1e-5, centered=True).reshape(lambdas.size, -1)
    bend = approx_hess3(zero, lambda move: near(move) @ best.fun, 1e-3)
    at_end = approx_fprime(zero, lambda move: near(move, _END), 1e-5, centered=True).ravel()
    if not np.isfinite(slopes.sum() + bend.sum() + at_end.sum()):
        return None
    weights = slopes @ np.linalg.lstsq(slopes.T @ slopes + bend, at_end, rcond=1e-13)[0]
    return _Fitted(lambda at: shape(at, best.x), weights, best.x)


def _assemble(path: Path, fits: list[_Fitted | None], spare: Curve, notes: list[str]) -> Curve:
    """The fitted curves, with `spare` standing in where there is none."""
    weights, by_fraction = spare.weights.copy(), spare.by_fraction.copy()
    own = [(j, fit) for j, fit in enumerate(fits) if fit is not None]

    def at(lambdas: Array) -> Array:
        values = spare.at(lambdas)
        for j, fit in own:
            values[:, j] = quietly(fit.at, lambdas)
        return values

    draws = None if spare.draws is None else spare.draws.copy()
    for j, fit in own:
        weights[:, j], by_fraction[j] = 0.0, 0.0
        weights[: path.shown, j] = fit.weights
        if draws is not None and path.draws is not None:
            moves = path.draws[:, j : -1 : len(fits)] - path.stacked[:, j]
            draws[:, j] = fit.at(_END)[0] + moves @ weights[:, j]
    return Curve(at, weights, by_fraction, draws, notes)


def _hyperbola(lambdas: Array, gamma: Array) -> Array:
    """a + b / (c + lambda), in a form that becomes a line as its pole, -1 / gamma[2], recedes."""
    return gamma[0] + gamma[1] * lambdas / (1 + gamma[2] * lambdas)


def _rational_one(lambdas: Array, values: Array) -> _Fitted | None:
    spread = np.ptp(values)
    scaled = (values - values[0]) / spread
    linearised = np.column_stack([np.ones(lambdas.size), lambdas, -lambdas * scaled])
    a, b, c = np.linalg.lstsq(linearised, scaled, rcond=None)[0]
    fit = _fit(_hyperbola, [np.array([a, b - a * c, c])], lambdas, scaled)
    if fit is None or not -1 / max(2.0, lambdas.max()) < fit.gamma[2] < 1:
        return None
    return _Fitted(lambda at: values[0] + spread * fit.at(at), fit.weights, fit.gamma)


def rational(path: Path, spare: Curve, names: Sequence[str]) -> Curve:
    lambdas, coefs = path.lambdas[: path.shown], path.coefs[: path.shown]
    flat = np.ptp(coefs, axis=0) <= _FLAT * path.bse[0] + 1e-13 * np.abs(coefs[0])
    fits = [
        None if skip else quietly(_rational_one, lambdas, values)
        for values, skip in zip(coefs.T, flat, strict=True)
    ]
    poles = np.array([fit is None for fit in fits]) & ~flat
    notes = [
        f"The rational curve does not suit {quoted(np.array(names)[where])}: {why}. The "
        "reliability extrapolant is used there instead."
        for where, why in (
            (flat, "the path is too flat to fit it"),
            (poles, "its pole falls between lambda = -1 and the end of the grid"),
        )
        if where.any()
    ]
    return _assemble(path, fits, spare, notes)


def _shape_and_starts(extrapolant: Any, lambdas: Array) -> tuple[Shape, list[Array]]:
    """Read ``G(lam, gamma)`` or ``G(lam, a, b, ...)``, alone or paired with a start."""
    function, start = extrapolant if isinstance(extrapolant, tuple) else (extrapolant, None)
    count = sum(p.default is p.empty for p in inspect.signature(function).parameters.values()) - 1

    def shape(at: Array, gamma: Array) -> Array:
        value = function(at, gamma) if count == 1 else function(at, *gamma)
        return np.broadcast_to(np.asarray(value, float), at.shape)

    if start is not None:
        sizes = [np.size(start)]
    else:
        sizes = [count] if count > 1 else list(range(1, lambdas.size + 1))
    failure: Exception | None = None
    for size in sizes:
        if size > lambdas.size:
            raise ValueError(
                f"The `extrapolant` has {size} parameters, but `lambdas` has {lambdas.size} "
                "points. Give a longer grid."
            )
        try:
            quietly(shape, lambdas, np.ones(size))
        except (IndexError, ValueError, TypeError) as error:
            failure = error
            continue
        guesses = [np.full(size, value) for value in (2.0, 0.5, -0.25, 5.0)]
        return shape, guesses if start is None else [np.array(start, float).ravel()]
    raise ValueError(
        "The `extrapolant` must be a function G(lam, gamma) or G(lam, a, b, ...) of an array of "
        f"lambdas, with no more parameters than the grid has points. Calling it gave: {failure}"
    )


def users_curve(path: Path, extrapolant: Any, spare: Curve, names: Sequence[str]) -> Curve:
    lambdas, coefs = path.lambdas[: path.shown], path.coefs[: path.shown]
    shape, starts = _shape_and_starts(extrapolant, lambdas)
    fits = [quietly(_fit, shape, starts, lambdas, values) for values in coefs.T]
    failed = [name for name, fit in zip(names, fits, strict=True) if fit is None]
    if len(failed) == len(fits):
        raise NoSolutionError(
            f"The `extrapolant` could not be fitted to the path of {quoted(failed)}, or is not "
            "finite at -1. Give it a start, as in extrapolant=(G, start)."
        )
    notes = [
        f"The `extrapolant` could not be fitted to the path of {quoted(failed)}, so the "
        "reliability extrapolant is used there. Try a start, as in extrapolant=(G, start)."
    ]
    return _assemble(path, fits, spare, notes if failed else [])
