"""The noisy variables on some rows: their values and their error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.checks import (
    check_finite,
    checked_error_cov,
    floats,
    ordered_error_cov,
    with_labels,
)
from exmeasure._measurement.source import ErrorSource, Measurements
from exmeasure._measurement.variables import SOURCES
from exmeasure._messages import quoted
from exmeasure._rows.table import as_covariances, compact
from exmeasure._types import Array
from exmeasure.formula._parse.declarations import Declaration
from exmeasure.formula._parse.syntax import parse
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame
from exmeasure.formula._read.values import numbers

_ERROR_COV = "<error_cov>"


def no_noise(frame: Frame) -> Array:
    return np.zeros((0, frame.size))


def one_column(expression: Expression, frame: Frame, name: str | None = None) -> Array:
    """An exact expression's numbers; a single number is repeated."""
    value = expression.evaluate(frame, no_noise(frame))
    if np.ndim(value) == 0:
        return np.full(frame.size, floats(name or expression.text, value))
    column = numbers(name or expression.text, value, frame.size)
    if len(column) > 1:
        raise ValueError(f"`{name or expression.text}` must be one column, not {len(column)}.")
    return column[0]


@dataclass(frozen=True)
class Variable:
    """A declaration, bound to the data."""

    declaration: Declaration
    measurements: list[Expression]
    arguments: dict[str, Expression]

    @classmethod
    def bind(cls, declaration: Declaration, scope: Scope) -> "Variable":
        measurements = [Expression(text, scope) for text in declaration.measurements]
        for each in measurements:
            if not each.columns:
                raise ValueError(
                    f"In me(), `{each.text}` is not a column of the data. Give the error by "
                    "keyword, as in me(z, sigma=0.3)."
                )
        arguments = {key: Expression(text, scope) for key, text in declaration.arguments.items()}
        return cls(declaration, measurements, arguments)

    @property
    def columns(self) -> set[str]:
        return {name for each in self.measurements for name in each.columns}

    def measure(self, frame: Frame) -> Array:
        """(replicates, n), with NaN where one is missing."""
        for each in self.measurements:
            if each.is_name and any(frame[name].dtype.kind == "b" for name in each.columns):
                raise ValueError(
                    f"`{each.text}` is not numeric but boolean. me() is for normal error in a "
                    "continuous variable; for misclassification, use mc()."
                )
        return np.array([one_column(each, frame) for each in self.measurements])

    @property
    def source(self) -> ErrorSource:
        return SOURCES[self.declaration.source]

    @property
    def labels(self) -> dict[str, str]:
        """How a message names each argument, between backticks."""
        name = self.declaration.name
        return {key: f"{key}={each.text}` of `{name}" for key, each in self.arguments.items()}

    def stated(self, frame: Frame) -> dict[str, Array]:
        """Each argument's value: one number, or one for each row."""
        found = {}
        for key, label in self.labels.items():
            expression = self.arguments[key]
            if expression.columns:
                found[key] = one_column(expression, frame, label)
                continue
            found[key] = value = floats(label, expression.evaluate(frame, no_noise(frame))).ravel()
            if value.size != 1 or np.isnan(value[0]):
                raise ValueError(
                    f"`{label}` must be one number or a column of the data, not "
                    + (f"{value.size} values." if value.size != 1 else "missing.")
                )
        return found

    def on_rows(self, values: Array, stated: Mapping[str, Array], rows: Any) -> Measurements:
        """What `measure` and `stated` gave, on the rows in use."""
        values = values[:, rows]
        for expression, row in zip(self.measurements, values, strict=True):
            check_finite(expression.text, row[~np.isnan(row)] if len(values) > 1 else row)
        arguments = {key: each if each.size == 1 else each[rows] for key, each in stated.items()}
        return Measurements(values, arguments, self.labels)


@dataclass(frozen=True)
class JointCovariance:
    """The `error_cov` of the variables numbered `members`; None if it is a column of the data."""

    members: list[int]
    matrix: Array | None

    @classmethod
    def bind(
        cls, error_cov: Any, declarations: Sequence[Declaration], scope: Scope
    ) -> "JointCovariance | None":
        members = [m for m, each in enumerate(declarations) if each.way is None]
        names = [declarations[m].name for m in members]
        if error_cov is None:
            if names:
                raise ValueError(
                    f"The error of {quoted(names)} is missing. Give me() a `sigma`, `var` or "
                    "`reliability`, or replicates; or pass `error_cov`."
                )
            return None
        if not names:
            stated = quoted(each.name for each in declarations)
            raise ValueError(
                f"The error of {stated} is stated twice, in me() and by `error_cov`. Keep one."
                if declarations
                else "`error_cov` needs noisy variables: mark them in the formula, as in me(a)."
            )
        if isinstance(error_cov := with_labels(error_cov, names), pd.DataFrame):
            plain = {
                getattr(parse(declarations[m].code), "id", None): declarations[m].name
                for m in members
            }
            error_cov = ordered_error_cov(error_cov.rename(index=plain, columns=plain), names)
        array, k = floats("error_cov", error_cov), len(names)
        if array.shape == (k, k) or array.size == k == 1:
            return cls(members, array.reshape(k, k, 1))
        if array.shape[1:] != (k, k):
            raise ValueError(
                f"`error_cov` has shape {array.shape}, but must be ({k}, {k}) or (n, {k}, {k}): it "
                f"covers {quoted(names)}, the variables whose me() states no error."
            )
        scope.source.attach(_ERROR_COV, "error_cov", array.reshape(len(array), -1))
        return cls(members, None)

    @property
    def columns(self) -> list[str]:
        return [_ERROR_COV] * (self.matrix is None)

    def error(self, variances: Array, frame: Frame, rows: Any) -> Array:
        """`variances`, (k, n), with this covariance put in."""
        k, matrix = len(self.members), self.matrix
        if matrix is None:
            matrix = compact(frame[_ERROR_COV][rows].reshape(-1, k, k).T)
        matrix = checked_error_cov(matrix)
        width = max(variances.shape[1], matrix.shape[-1])
        error = np.broadcast_to(variances, (len(variances), width)).copy()
        if matrix.ndim == 2:
            error[self.members] = matrix
        else:
            error = as_covariances(error)
            error[np.ix_(self.members, self.members)] = matrix
        return error
