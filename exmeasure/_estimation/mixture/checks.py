"""Whether the data contradict what a likelihood assumes, in ways that bias it."""

import numpy as np
from scipy import special

from exmeasure._estimation.mixture.matrices import normalised
from exmeasure._estimation.mixture.objective import MixtureLikelihood
from exmeasure._estimation.mixture.responses.normal import NormalResponse
from exmeasure._estimation.mixture.responses.residuals import Spread
from exmeasure._estimation.mixture.rows import MixtureBlock, full_error
from exmeasure._objectives.base import Block
from exmeasure._types import Array

# A departure counts if a normal deviate this large would be as rare (one time in a thousand).
_CLEAR = 3.3
# It must also be large: this correlation between a covariate and the logarithm of an error's size,
# where the error is this share of that covariate's variance.
_CORRELATION, _NOTABLE_NOISE = 0.25, 0.05
# A response is not continuous if one value holds this share of the rows, and this many.
_TIED_SHARE, _FEWEST_TIES = 0.1, 5


def is_tied(model: MixtureLikelihood) -> bool:
    values = np.concatenate(model.rows.collect(lambda block: block.table.endog))
    most = np.unique(values, return_counts=True)[1].max()
    return bool(most >= max(_TIED_SHARE * values.size, _FEWEST_TIES))


def error_size_doubts(model: MixtureLikelihood) -> list[str]:
    """The mixture is one for all rows, so an error that follows the covariate misleads it."""
    rows, names = model.layout, model.sample.noise.names
    if not model.sample.varies or not rows.modelled.size:
        return []
    mean = np.diag(model.sample.error_cov)[rows.modelled, None]

    def moments(block: Block) -> Array:
        assert isinstance(block, MixtureBlock)
        variances = full_error(model, block)[rows.modelled, rows.modelled]
        size = np.log(variances / mean + 0.01) + np.zeros(block.w.size)
        return np.array([size, size * size, size * block.residual]) @ block.w

    level, square, shared = model.rows.sum(moments)
    correlations = shared / np.sqrt(np.maximum(square - level**2, 1e-9))
    least = max(_CORRELATION, _CLEAR / np.sqrt(model.sample.nobs))
    return [
        f"The error of `{names[m]}` {'grows' if correlation > 0 else 'falls'} with its value "
        f"(correlation {correlation:.2f}), but the likelihood takes rows with small and large "
        "errors to have like true values, which can bias it. Compare with the default `method`, "
        "or state the error on a scale where its size does not follow the value."
        for m, correlation, signal in zip(
            rows.modelled, correlations, np.diag(rows.signal), strict=True
        )
        if abs(correlation) > least and 1 - signal > _NOTABLE_NOISE
    ]


def scatter_misfit(model: MixtureLikelihood) -> str:
    """How a linear model's scatter is clearly not one normal; empty if it may be.

    These are conditional moment tests (Newey 1985, Econometrica 53, 1047) of the residuals' squares
    against the design, and of their third and fourth Hermite polynomials.
    """
    response, directions = model.response, Spread.of(model, True).directions
    assert isinstance(response, NormalResponse)

    def sums(block: Block) -> list[Array]:
        shifts = model.shifts(block)
        logs, t, _, pull = response.residuals(block, shifts)
        shares = normalised(shifts.logs + logs)[1]
        # Beyond a limit, the mean of each polynomial is `pull` times the one before it.
        measured = block.table.columns.get("limit", 0.0) == 0
        polynomials = [pull * t - measured, pull * (t * t - 1) - 2 * t * measured]
        polynomials.append(pull * t * (t * t - 3) - 3 * (t * t - 1) * measured)
        second, *shape = (shares * np.array(polynomials)).sum(axis=1)
        moments = np.vstack([directions.T @ block.linear * second, *shape]) * block.w
        stacked = np.vstack([moments, model.terms(block).scores])
        return [stacked.sum(axis=1), stacked @ stacked.T]

    totals, products = model.rows.sum(sums)
    count = directions.shape[1]
    own, rest = slice(count + 2), slice(count + 2, None)
    explained = np.linalg.lstsq(products[rest, rest], products[rest, own], rcond=1e-12)[0].T
    left = totals[own] - explained @ totals[rest]
    cov = products[own, own] - explained @ products[rest, own]
    for part, misfit in (
        (slice(count), "changes with the covariates"),
        (slice(count, None), "is not normal"),
    ):
        statistic = left[part] @ np.linalg.pinv(cov[part, part]) @ left[part]
        if special.chdtrc(left[part].size, statistic) < 2 * special.ndtr(-_CLEAR):
            return misfit
    return ""
