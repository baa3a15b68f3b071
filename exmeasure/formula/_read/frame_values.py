"""Evaluating a plan on some rows, and finding which of them are complete."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.cells import ROW, cell_error, locating
from exmeasure._inputs.checks import check_finite
from exmeasure._measurement.replicates import row_means
from exmeasure._messages import quoted
from exmeasure._types import Array
from exmeasure.formula._parse.bars import bar_error
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.plan import Plan
from exmeasure.formula._read.source import Frame
from exmeasure.formula._read.validation.categories import labels_of
from exmeasure.formula._read.values import Categories, check_row_by_row, factor_value, missing_rows
from exmeasure.formula._read.variables import no_noise

# Expressions, each with its value.
_Named = list[tuple[Expression, Any]]


@dataclass(frozen=True)
class FrameValues:
    """A frame's values, in all its rows.

    Attributes
    ----------
    rows : picks the rows that are used
    surprises : for each warning about dropped rows, how many it concerns
    """

    frame: Frame
    response: list[Any]
    factors: list[Any]
    measured: list[Array]
    noisy: Array
    stated: list[dict[str, Array]]
    roles: dict[str, list[Any]]
    rows: Any
    count: int
    surprises: Counter[str]


def with_noisy(plan: Plan, frame: Frame) -> tuple[list[Array], Array]:
    with locating(frame.labels):
        measured = [variable.measure(frame) for variable in plan.variables]
        for each in plan.comparisons:
            if each.variable is not None:
                measured[each.variable] = each.roughly_true(frame)[None]
    return measured, np.array(list(map(row_means, measured))).reshape(-1, frame.size)


def _check_bars(plan: Plan, frame: Frame, noisy: Array) -> None:
    for code, sides in plan.alternatives.items():
        for side in sides:
            values = pd.Series(np.ravel(side.evaluate(frame, noisy))).dropna()
            if not values.isin([0, 1, False, True]).all():
                raise bar_error(code)


def _check_terms(plan: Plan, named: _Named, frame: Frame, noisy: Array, partitioned: bool) -> None:
    """Refuse a term that cannot follow added noise, or be computed a partition at a time."""
    for each, value in named:
        if each.noisy and isinstance(value, Categories):
            raise ValueError(
                f"`{each.text}` makes categories of a noisy variable. Use it as a number."
            )
        if each.noisy or partitioned:
            why = (
                "so noise cannot be added to it row by row"
                if each.noisy
                else "but sees one partition"
            )
            check_row_by_row(each, frame, noisy, why)
    for each in plan.exact if partitioned else ():
        if each.columns:
            check_row_by_row(each, frame, no_noise(frame), "but sees one partition")


def _gaps(
    plan: Plan, named: _Named, frame: Frame, noisy: Array, roles: dict[str, list[Any]]
) -> dict[str, Array]:
    """The rows in which each thing that the model reads is missing, by its name."""
    gaps = {v.declaration.name: np.isnan(row) for v, row in zip(plan.variables, noisy, strict=True)}
    gaps |= {each.text: missing_rows(value) for each, value in named}
    gaps |= {name: np.any([pd.isna(v) for v in each], axis=0) for name, each in roles.items()}
    gaps |= {
        name: ~frame.complete([name]) for name in (plan.function.columns if plan.function else ())
    }
    needed = [c.recorded for c in plan.categories] + [e for c in plan.comparisons for e in c.own.by]
    gaps |= {each.text: labels_of(each, frame).codes < 0 for each in needed}
    return gaps


def _undefined(named: _Named, frame: Frame, noisy: Array) -> Counter[str]:
    """For each expression, how many rows lack its value though they have all its variables."""
    found: Counter[str] = Counter()
    for each, value in named:
        if not each.is_name and (gap := missing_rows(value)).any():
            given = frame.complete(each.columns) & ~np.isnan(noisy[each.noisy]).any(axis=0)
            found[f"`{each.text}` is undefined, and so is treated as missing,"] = (
                gap & given
            ).sum()
    return found


def read_frame(plan: Plan, frame: Frame, drop: bool, partitioned: bool) -> FrameValues:
    measured, noisy = with_noisy(plan, frame)
    _check_bars(plan, frame, noisy)
    response = [factor_value(each, frame, noisy) for each in plan.response]
    factors = [factor_value(each, frame, noisy) for each in plan.factors]
    stated = [variable.stated(frame) for variable in plan.variables]
    roles = {name: role.read(name, frame) for name, role in plan.roles.items()}
    named = list(zip(plan.response + plan.factors, response + factors, strict=True))
    _check_terms(plan, named, frame, noisy, partitioned)
    gaps = _gaps(plan, named, frame, noisy, roles)
    keep = ~np.any(list(gaps.values()), axis=0)
    for variable, values in zip(plan.variables, measured, strict=True):
        named += zip(variable.measurements, values[:, None], strict=True)
    surprises = _undefined(named, frame, noisy)
    for variable, arguments in zip(plan.variables, stated, strict=True):
        for key, label in variable.labels.items():
            if (gap := keep & np.isnan(arguments[key])).any():
                gaps[label], keep = gap, keep & ~gap
                surprise = f"`{label}` is missing (0 marks an exact row), so data are dropped"
                surprises[surprise] = gap.sum()
    if not drop and not keep.all():
        incomplete = quoted(name for name, gap in gaps.items() if gap.any())
        message = f"There are missing values in {incomplete}, first{ROW}."
        raise cell_error(
            f"{message} Fill them, or use missing='drop'.", int(keep.argmin()), frame.size
        )
    if "weights" in roles:
        keep &= roles["weights"][0] != 0
    rows = slice(None) if keep.all() else keep
    for each, value in zip(plan.factors, factors, strict=True):
        if not isinstance(value, Categories):
            check_finite(each.text, value if keep.all() else np.where(keep, value, 0))
    for name in plan.function.columns if plan.function else ():
        if frame[name].dtype.kind == "f":
            check_finite(name, np.where(keep, np.asarray(frame[name]).T, 0))
    return FrameValues(
        frame, response, factors, measured, noisy, stated, roles, rows, int(keep.sum()), surprises
    )
