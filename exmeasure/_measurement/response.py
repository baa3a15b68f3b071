"""What only a noisy response has: a correlation with a covariate's error, and limits."""

from collections.abc import Sequence

import numpy as np

from exmeasure._inputs.checks import refuse_rows
from exmeasure._measurement.source import Measurements
from exmeasure._rows.table import compact
from exmeasure._types import Array


def correlated(error: Array, measured: Measurements, both: Sequence[Measurements]) -> Array:
    """The (2, n) variances of the response and one covariate, as covariances with its `corr`."""
    corr = compact(measured.arguments["corr"])
    label, rule = measured.labels["corr"], "a correlation, from -1 to 1"
    if corr.size == 1 and abs(corr[0]) > 1:
        raise ValueError(f"`{label}` must be {rule}. For a covariance, use `error_cov`.")
    refuse_rows(label, np.abs(corr) > 1, corr, rule)
    # `cv` shrinks a squared reading to unbias it. A product of two readings needs another factor.
    a, b = (compact(each.arguments.get("cv", np.zeros(1))) for each in both)
    sizes = np.sqrt(error[0] * error[1] * (1 + a * a) * (1 + b * b))
    first, second, shared = np.broadcast_arrays(*error, corr * sizes / (1 + corr * a * b))
    return np.array([[first, shared], [shared, second]])


def limits(measured: Measurements) -> Array | None:
    """1 where the response is only an upper limit, -1 where a lower, and 0 elsewhere."""
    flags = {key: measured.arguments.get(key, np.zeros(1)) for key in ("upper", "lower")}
    for key in flags.keys() & measured.labels.keys():
        refuse_rows(measured.labels[key], ~np.isin(flags[key], (0, 1)), flags[key], "true or false")
    if (flags["upper"] * flags["lower"]).any():
        raise ValueError(
            "`upper` and `lower` are both true in some rows. A value is one or neither."
        )
    limit = np.broadcast_to(flags["upper"] - flags["lower"], measured.values.shape[1]).copy()
    if limit.all():
        raise ValueError("Every response is a limit, by `upper` or `lower`. Some must be measured.")
    return limit if limit.any() else None
