"""Finding a single index, and knots for its coefficient functions, without a start."""

from collections.abc import Sequence

import numpy as np
from scipy import optimize

from exmeasure._messages import NoSolutionError, quoted
from exmeasure._models.single_index.objective import Pilot, by_rows, index_triangle, spline_basis
from exmeasure._rows.table import Table
from exmeasure._types import Array

# The search uses at most this many rows, tries this many directions for each index variable
# beyond the first, and descends from the best few.
_SEARCH_ROWS = 2000
_DIRECTIONS = 20
_DESCENTS = 3
_SEARCH_KNOTS = 6
_KNOT_CHOICES = (3, 4, 5, 6, 7, 8, 10, 12, 15)
# The outer knots sit this far into the tails, where too few rows would support a bend.
_TAIL = 0.02


def _knots(u: Array, w: Array, count: int) -> Array:
    """Halfway between equal spacing and equal counts."""
    order = np.argsort(u)
    levels = np.linspace(_TAIL, 1 - _TAIL, count)
    quantiles = u[order][np.searchsorted(np.cumsum(w[order]), levels * w.sum())]
    if quantiles[0] == quantiles[-1]:
        return np.linspace(u.min(), u.max(), count)
    return (quantiles + np.linspace(quantiles[0], quantiles[-1], count)) / 2


def _residuals(x: Array, y: Array, u: Array, knots: Array) -> Array:
    design = by_rows(x, spline_basis(knots, u)[0])
    gram = design @ design.T
    ridge = 1e-10 * np.trace(gram) * np.eye(len(gram))
    return y - np.linalg.solve(gram + ridge, design @ y) @ design


def _candidates(x: Array, y: Array, w: Array) -> Array:
    """Directions in which a linear fit sees the coefficients change, then pseudo-random ones."""
    design = by_rows(x, np.vstack([np.ones(y.size), w]))
    slopes = np.linalg.lstsq(design.T, y, rcond=None)[0].reshape(len(x), -1)[:, 1:]
    scattered = np.random.default_rng(0).normal(size=(_DIRECTIONS * (len(w) - 1), len(w)))
    return np.vstack([np.linalg.svd(slopes)[2], scattered])


def _best_direction(x: Array, y: Array, w: Array) -> Array:
    if len(w) == 1:
        return np.ones(1)

    def residuals(direction: Array) -> Array:
        u = direction @ w / np.linalg.norm(direction)
        low, high = np.quantile(u, [_TAIL, 1 - _TAIL])
        return _residuals(x, y, u, np.linspace(low, high, _SEARCH_KNOTS))

    def anchored(direction: Array) -> Array:
        return np.append(residuals(direction), direction @ direction - 1)

    tried = sorted(_candidates(x, y, w), key=lambda direction: np.sum(residuals(direction) ** 2))
    fits = [
        optimize.least_squares(anchored, start / np.linalg.norm(start), ftol=1e-4, max_nfev=20)
        for start in tried[:_DESCENTS]
    ]
    best = min(fits, key=lambda fit: fit.cost).x
    return best / np.linalg.norm(best)


def find_pilots(table: Table, index_names: Sequence[str], df: int | None) -> list[Pilot]:
    """The best index found, with the knots that AIC prefers and then with ever fewer."""
    n, weights = len(table), table.weights / table.weights.mean()
    r = index_triangle(table, index_names)
    centre = table.columns["index"] @ weights / n
    w = np.linalg.solve(r.T, table.columns["index"] - centre[:, None])
    x = np.linalg.qr((table.exog * np.sqrt(weights)).T)[0].T * np.sqrt(n)
    y = table.endog * np.sqrt(weights) / (table.endog.std() or 1.0)
    rows = np.sort(np.random.default_rng(0).choice(n, min(n, _SEARCH_ROWS), replace=False))
    direction = _best_direction(x[:, rows], y[rows], w[:, rows])
    u = direction @ w
    most = min(np.unique(u.round(9)).size, (n - len(w)) // (len(x) if df else 10 * len(x)))
    counts = [count for count in ([df] if df else _KNOT_CHOICES) if count <= most]
    if not counts:
        raise NoSolutionError(
            f"There are too few rows, or too few values of the index in {quoted(index_names)}, to "
            "fit a curve for each coefficient. Use fewer covariates, a smaller `df`, or ex_ols."
        )
    knots = [_knots(u, weights, count) for count in counts]
    scores = [n * np.log(np.sum(_residuals(x, y, u, k) ** 2)) + 2 * k.size * len(x) for k in knots]
    chosen = knots[int(np.argmin(scores)) :: -1]
    return [Pilot(centre, np.linalg.solve(r, direction), each) for each in chosen]
