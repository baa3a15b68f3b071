"""Signs that a noisy variable's error is not the kind that we correct."""

from collections.abc import Sequence

import numpy as np

from exmeasure._types import Array

_ROWS_LOOKED_AT, _FEWEST_ROWS = 5000, 30
# The error is a function of the measurement if neighbours in that order differ by less than this
# share of what two rows drawn at random would.
_DETERMINED = 0.05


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
        if binary:
            doubts.append(
                f"`{name}` takes only two values, so its error cannot be normal noise. "
                "Misclassification needs another method: leave me() out."
            )
        if determined and nonlinear:
            doubts.append(
                f"The `{way}` of `{name}` is a function of its observed value, as a test "
                "score's standard error is, and so depends on the error itself. That can badly "
                "bias nonlinear terms. Compare with one `var`, the mean, for all rows."
            )
    return doubts
