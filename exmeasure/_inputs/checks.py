"""Checks on the values that a model is given, whether they come from arrays or a formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._messages import quoted
from exmeasure._types import Array

# Asymmetry or a negative eigenvalue of a correlation matrix beyond this is not rounding.
_ROUNDING = 1e-7
# Sums of squares of larger values may overflow.
_LARGEST = 1e100


def floats(name: str, values: Any) -> Array:
    """`values` as a new float array with NaN for what is missing."""
    try:
        if isinstance(values, (pd.Series, pd.DataFrame)):
            kinds = [d.kind for d in np.atleast_1d(values.dtypes)]
            if not set(kinds) & set("mMc"):
                return values.to_numpy(float, na_value=np.nan, copy=True)
        elif np.asarray(values).dtype.kind not in "mMcUS":
            return np.array(values, dtype=float)
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"`{name}` is not numeric. Recode labels as numbers, convert text with pd.to_numeric, or "
        "read the file with decimal=',' if it has decimal commas."
    )


def refuse_rows(name: str, bad: Array, values: Array, rule: str) -> None:
    """Raise if any row is `bad`, saying what `name` must be and showing one offender."""
    if bad.any():
        raise ValueError(
            f"`{name}` must be {rule}, but {bad.sum()} of its values are not, such as "
            f"{values[bad][0]:g}. Correct or drop those rows."
        )


def check_finite(name: str, values: Array) -> None:
    refuse_rows(
        name, ~(np.abs(values) < _LARGEST), values, f"finite, and below {_LARGEST:g} in size"
    )


def finite_vector(name: str, values: Any) -> Array:
    vector = floats(name, values).ravel()
    check_finite(name, vector)
    return vector


def role_columns(roles: Mapping[str, Array]) -> dict[str, Array]:
    """Numeric arguments with a value for each row, checked, and the exposure put in the offset."""
    columns = dict(roles)
    for role, values in columns.items():
        check_finite(role, values)
    if "weights" in columns:
        refuse_rows("weights", columns["weights"] < 0, columns["weights"], "zero or more")
    if "status" in columns:
        status = columns["status"]
        if not np.isin(status, (0, 1)).all():
            raise ValueError(
                "`status` must be 1 (event) or 0 (censored). Recode it, as in status='s == 2'."
            )
    if "exposure" in columns:
        exposure = columns.pop("exposure")
        refuse_rows("exposure", exposure <= 0, exposure, "above zero")
        columns["offset"] = columns.get("offset", 0.0) + np.log(exposure)
    return columns


def ordered_error_cov(
    error_cov: pd.DataFrame, names: Sequence[str], partial: bool = False
) -> Array:
    """A labelled covariance in the order of `names`. If `partial`, those it omits are exact."""
    rows, columns = (list(map(str, axis)) for axis in error_cov.axes)
    fits = set(rows) <= set(names) if partial else set(rows) == set(names)
    if not fits or sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
        raise ValueError(
            f"`error_cov` has rows {quoted(rows)} and columns {quoted(columns)}, but both must be "
            f"labelled with {'some of ' * partial}{quoted(names)}."
        )
    labelled = pd.DataFrame(floats("error_cov", error_cov), rows, columns)
    return labelled.reindex(index=names, columns=names, fill_value=0.0).to_numpy()


def checked_error_cov(error: Array) -> Array:
    """(k, k, n) covariances, as (k, n) variances if they are diagonal."""
    if not np.isfinite(error).all():
        raise ValueError("`error_cov` has missing or infinite values. Fill them, or drop the rows.")
    variances = np.einsum("aan->an", error)
    if (variances < 0).any():
        raise ValueError("`error_cov` has a negative variance on its diagonal.")
    if np.count_nonzero(error) == np.count_nonzero(variances):
        return variances.copy()
    sd = np.sqrt(np.where(variances > 0, variances, 1e-150))
    correlation = error / sd / sd[:, None]
    if np.abs(correlation - correlation.swapaxes(0, 1)).max() > _ROUNDING:
        raise ValueError("`error_cov` is not symmetric. Give each covariance in both its places.")
    if np.linalg.eigvalsh(correlation.T).min() < -_ROUNDING:
        raise ValueError(
            "`error_cov` is not positive semidefinite: its correlations are impossible. It holds "
            "variances and covariances, not standard deviations or correlations."
        )
    return (error + error.swapaxes(0, 1)) / 2


def coefficient_vector(argument: str, values: Any, names: Sequence[str]) -> Array:
    """Coefficients in the order of `names`; by label if they are labelled with those names."""
    if isinstance(values, (Mapping, pd.Series)) and set(values.keys()) == set(names):
        values = [values[name] for name in names]
    vector = np.zeros(0) if isinstance(values, Mapping) else floats(argument, values).ravel()
    if vector.size != len(names) or not np.isfinite(vector).all():
        raise ValueError(f"`{argument}` needs a finite value for each of {quoted(names)}.")
    return vector
