"""Signs that a noisy variable's error is not the kind that we correct."""

from collections.abc import Sequence

import numpy as np

from exmeasure._measurement.sample import SampleSummary
from exmeasure._types import Array

_ROWS_LOOKED_AT, _FEWEST_ROWS = 5000, 30
# The error is a function of the measurement if neighbours in that order differ by less than this
# share of what two rows drawn at random would.
_DETERMINED = 0.05
# Replicates' tails are reported if their kurtosis is this share, and this many standard errors,
# above a normal one's (Laplace error gives 0.5), and the error is this share of the variance.
_HEAVY_TAILS, _CLEAR, _NOTABLE_NOISE = 0.3, 3.5, 0.1


def signs(noisy: Array, stated: Sequence[Array | None]) -> Array:
    """For each variable: whether it is binary, and whether its error follows from its value."""
    found = np.zeros((len(noisy), 2), bool)
    for row, values, amount in zip(found, noisy[:, :_ROWS_LOOKED_AT], stated, strict=True):
        row[0] = values.min() < values.max() and np.isin(values, [values.min(), values.max()]).all()
        if amount is not None and amount.size >= _FEWEST_ROWS and np.ptp(amount) > 0:
            ordered = amount[:_ROWS_LOOKED_AT][np.argsort(values)]
            row[1] = np.mean(np.diff(ordered) ** 2) < 2 * _DETERMINED * ordered.var()
    return found


def suspicions(
    found: Array, variables: Sequence[tuple[str, str | None]], nonlinear: bool
) -> list[str]:
    """`variables` holds each one's name, and the keyword that gave its error."""
    doubts = []
    for (binary, determined), (name, way) in zip(found, variables, strict=True):
        # Assigned values are few, and may set the error's size. A reference has its own checks.
        if way in ("berkson", "reference"):
            continue
        if binary:
            doubts.append(
                f"`{name}` takes only two values, so its error cannot be normal noise. "
                f"For a label that is sometimes wrong, write mc({name}, sensitivity=, "
                f"specificity=)."
            )
        if determined and nonlinear:
            doubts.append(
                f"The `{way}` of `{name}` is a function of its observed value, as a test "
                "score's standard error is, and so depends on the error itself. That can badly "
                "bias nonlinear terms. Compare with one `var`, the mean, for all rows."
            )
    return doubts


def sample_doubts(sample: SampleSummary, needs_normal: bool) -> list[str]:
    """`needs_normal` says that the model counts on more of the error than its variance."""
    noise, tails = sample.noise, np.broadcast_to(sample.tails, len(sample.noise.names))
    found = []
    for m in noise.covariates:
        pairs = sample.divisors[m] * sample.nobs / sample.weight
        heavy = tails[m] - 1 > max(_HEAVY_TAILS, _CLEAR * np.sqrt(8 / 3 / pairs))
        matters = sample.error_cov[m, m] > _NOTABLE_NOISE * sample.variances[m]
        if needs_normal and noise.sources[m] == "replicates" and heavy and matters:
            found.append(
                f"The differences between the replicates of `{noise.names[m]}` are far from normal "
                f"(kurtosis {3 * tails[m]:.1f}, not 3), and this model counts on normal error. "
                "Look for gross errors, try another scale, or compare with one measurement and "
                "me(z, sigma=..., dist='laplace')."
            )
    return found


def follows_itself(name: str, keyword: str) -> str:
    return (
        f"The `{keyword}` of `{name}` is computed from the noisy variable itself, so it depends on "
        "the error, which biases the correction. For an error in proportion to the true value, "
        f"write me({name}, cv=0.1) in ex_ols, or me(np.log({name}), sigma=0.1) in any model."
    )


def is_proportional(values: Array, sigma: Array) -> bool:
    """Whether a standard deviation for each row is one multiple of the value, to two figures."""
    size, sigma = np.abs(values[:_ROWS_LOOKED_AT]), sigma[:_ROWS_LOOKED_AT]
    if sigma.size < _FEWEST_ROWS or not sigma.any() or not size.any():
        return False
    misfit = sigma - size * (sigma @ size) / (size @ size)
    return bool(misfit @ misfit < _DETERMINED**2 * sigma.size * sigma.var())
