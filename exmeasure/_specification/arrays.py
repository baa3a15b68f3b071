"""A model's data from plain arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.alignment import aligned
from exmeasure._inputs.checks import (
    check_finite,
    checked_error_cov,
    floats,
    ordered_error_cov,
    role_columns,
)
from exmeasure._measurement.variables import NoisyVariables
from exmeasure._messages import check_choice, quoted
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table, compact
from exmeasure._specification.data import Data, Layout, NewRows, with_codes
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array


def _matrix(name: str, values: Any) -> Array:
    """(columns, rows)."""
    if isinstance(values, pd.DataFrame):
        return np.array([floats(str(label), column) for label, column in values.items()])
    array = floats(name, values)
    if array.ndim not in (1, 2):
        raise ValueError(f"`{name}` must have one or two dimensions, not {array.ndim}.")
    return np.ascontiguousarray(np.atleast_2d(array.T))


def _column_names(exog: Any, values: Array) -> list[str]:
    if isinstance(exog, pd.DataFrame):
        if exog.columns.has_duplicates:
            raise ValueError("`exog` has several columns with one name. Rename all but one.")
        return list(map(str, exog.columns))
    if getattr(exog, "name", None) is not None:
        return [str(exog.name)]
    names = [f"x{j + 1}" for j in range(len(values))]
    for j in np.flatnonzero((values == values[:, :1]).all(axis=1))[:1]:
        names = [*names[:j], "const", *names[j:-1]]
    return names


def _error(error_cov: Any, names: list[str], labels: pd.Index) -> Array:
    """(p, n) variances or (p, p, n) covariances; the last axis is 1 if the rows are alike."""
    p, n = len(names), len(labels)
    if isinstance(error_cov, pd.DataFrame) and len(error_cov) == n > error_cov.shape[1]:
        if not isinstance(error_cov.columns, pd.RangeIndex):
            if not set(map(str, error_cov.columns)) <= set(names):
                raise ValueError(f"The columns of `error_cov` must be some of {quoted(names)}.")
            error_cov = error_cov.rename(columns=str).reindex(columns=names, fill_value=0.0)
        error_cov = np.reshape(np.asarray(aligned("error_cov", error_cov, labels)), (n, -1))
    elif isinstance(error_cov, pd.DataFrame) and not isinstance(error_cov.columns, pd.RangeIndex):
        error_cov = ordered_error_cov(error_cov, names, partial=True)
    elif isinstance(error_cov, pd.Series) and not isinstance(error_cov.index, pd.RangeIndex):
        square = pd.DataFrame(np.diag(error_cov), error_cov.index, error_cov.index)
        error_cov = ordered_error_cov(square, names, partial=True)
    error = floats("error_cov", error_cov)
    if error.shape in ((p, p), (n, p, p)):
        return error.reshape(-1, p, p).T
    if error.shape in ((p,), (n, p)) or (error.shape == () and p == 1):
        return error.reshape(-1, p).T
    raise ValueError(
        f"`error_cov` has shape {error.shape}, but `exog` has {p} columns. Give a ({p}, {p}) "
        f"covariance or {p} variances, with zeros for exact columns; or either for each row."
    )


def _per_row(roles: Mapping[str, Any], labels: pd.Index) -> dict[str, Array]:
    return {
        role: np.full(len(labels), floats(role, value))
        if np.ndim(value) == 0
        else floats(role, aligned(role, value, labels)).reshape(len(labels))
        for role, value in roles.items()
        if value is not None
    }


def from_arrays(
    endog: Any,
    exog: Any,
    error_cov: Any,
    family: ModelFamily,
    roles: Mapping[str, Any],
    missing: str,
) -> tuple[Layout, Data]:
    check_choice("missing", missing, ("none", "drop", "raise"))
    x = _matrix("exog", exog)
    frames = [each for each in (exog, endog) if isinstance(each, (pd.Series, pd.DataFrame))]
    labels = (
        frames[0].index if frames and len(frames[0]) == x.shape[1] else pd.RangeIndex(x.shape[1])
    )
    y, names = _matrix("endog", aligned("endog", endog, labels)), _column_names(exog, x)
    name = "y" if getattr(endog, "name", None) is None else str(endog.name)
    error, columns = _error(error_cov, names, labels), _per_row(roles, labels)
    gaps = {name: np.isnan(y).any(axis=0), **dict(zip(names, np.isnan(x), strict=True))}
    gaps |= {role: np.isnan(values) for role, values in columns.items()}
    incomplete = [label for label, gap in gaps.items() if gap.any()]
    if incomplete and missing != "drop":
        raise ValueError(f"There are missing values in {quoted(incomplete)}. Use missing='drop'.")
    keep = ~np.any(list(gaps.values()), axis=0) & (columns.get("weights", 1.0) != 0)
    if not keep.any():
        raise ValueError("`endog` and `exog` have no complete rows to fit.")
    x, error = x[:, keep], compact(error if error.shape[-1] == 1 else error[..., keep])
    for label, values in zip(names, x, strict=True):
        check_finite(label, values)
    if error.ndim == 3:
        error = checked_error_cov(error)
    elif not (np.isfinite(error) & (error >= 0)).all():
        raise ValueError("The variances in `error_cov` must be finite, and zero or more.")
    noisy = np.flatnonzero(error.reshape(len(x), -1).any(axis=1))
    table = Table(
        x,
        x[noisy],
        error[noisy] if error.ndim == 2 else error[np.ix_(noisy, noisy)],
        np.ones((noisy.size, 1)),
        family.response_columns(name, y[:, keep])
        | role_columns({role: values[keep] for role, values in columns.items()}),
    )

    def read(keyword: str, value: Any) -> Any:
        whole = np.ndim(value) == 0 or len(value) == len(labels)
        values = aligned(keyword, value, labels if whole else labels[keep])
        return values[keep] if whole else values

    def labelled(given: Mapping[str, Any]) -> LocalRows[Table]:
        return LocalRows([with_codes(table, given, read)])

    noise = NoisyVariables(
        [names[j] for j in noisy], ["stated"] * noisy.size, noisy, np.arange(noisy.size)
    )
    return Layout(name, names, noise), Data(LocalRows([table]), labels[keep], labelled)


def new_rows(exog: Any, names: list[str], roles: Mapping[str, Any]) -> NewRows:
    """Rows to predict at, from a ready design matrix."""
    if isinstance(exog, pd.Series) and set(map(str, exog.index)) == set(names):
        exog = exog.to_frame().T
    if isinstance(exog, pd.DataFrame):
        given = list(map(str, exog.columns))
        if set(names) <= set(given):
            exog = exog.iloc[:, [given.index(name) for name in names]]
    x = _matrix("exog", exog)
    one_row = np.ndim(exog) == 1 and len(names) > 1
    x = x.T if one_row else x
    if len(x) != len(names):
        raise ValueError(f"`exog` needs the {len(names)} columns {quoted(names)}, not {len(x)}.")
    framed = isinstance(exog, (pd.Series, pd.DataFrame)) and not one_row
    labels = exog.index if framed else pd.RangeIndex(x.shape[1])
    none = np.zeros((0, 1))
    table = Table(x, x[:0], none, none, role_columns(_per_row(roles, labels)))
    return NewRows(table, labels, np.ones(len(labels), bool))
