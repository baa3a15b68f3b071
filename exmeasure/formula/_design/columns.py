"""What must be known of all rows before any can be coded: widths, levels, and doubts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from exmeasure._inputs.limits import check_size
from exmeasure._measurement.replicate_checks import Moments, replicate_doubts, replicate_moments
from exmeasure._measurement.suspicions import signs, suspicions
from exmeasure._messages import quoted
from exmeasure._rows.pieces import LocalRows, Rows
from exmeasure._types import Array
from exmeasure.formula._design.levels import UsedLevels, categorical_shape
from exmeasure.formula._design.matrix import FactorShape, least_columns
from exmeasure.formula._read.frame_values import FrameValues
from exmeasure.formula._read.plan import Plan
from exmeasure.formula._read.values import Categories


@dataclass(frozen=True)
class ColumnSummary:
    """The shape of each column, how many rows were dropped, and warnings about the rest."""

    response: list[FactorShape]
    factors: list[FactorShape]
    dropped: int
    doubts: list[str]


def _glimpse(value: Any, values: FrameValues) -> int | UsedLevels:
    """A numeric value's width, or the categories in use."""
    if not isinstance(value, Categories):
        return len(value)
    return UsedLevels.of(value, values.rows, values.frame.labels)


def _shape(name: str, glimpses: Sequence[int | UsedLevels], doubts: list[str]) -> FactorShape:
    coded = [each for each in glimpses if isinstance(each, UsedLevels)]
    if not coded:
        return FactorShape(width=glimpses[0])  # type: ignore[arg-type]
    shape = categorical_shape(name, coded, doubts)
    if len(coded) < len(glimpses):
        raise ValueError(f"`{name}` is numeric in some partitions only. Give it one dtype.")
    return shape


def _response_shape(
    name: str, glimpses: Sequence[int | UsedLevels], doubts: list[str]
) -> FactorShape:
    """Stray text can make more than two categories of a response, and no model takes those."""
    found: list[str] = []
    shape = _shape(name, glimpses, found)
    if found and shape.ranks is None and len(shape.levels or ()) > 2:
        raise ValueError(f"The response `{name}` is not numeric. {found[0]}")
    doubts += found
    return shape


def _no_rows(plan: Plan, frames: Rows[FrameValues], surprises: Counter[str]) -> ValueError:
    start, names = "The `data` has no rows to fit", [name.strip("<>") for name in plan.columns]
    filled = frames.collect(
        lambda values: [not np.all(pd.isna(values.frame[name])) for name in plan.columns]
    )
    if not filled:
        return ValueError(f"{start}: it is empty, or `subset` chooses none.")
    if empty := [name for name, some in zip(names, np.any(filled, 0), strict=True) if not some]:
        verb = "is" if len(empty) == 1 else "are"
        return ValueError(
            f"{start}: {quoted(empty)} {verb} missing in every row. Check how the data were read, "
            "or leave that out of the model."
        )
    causes = "".join(f" {what} in {count} rows." for what, count in surprises.items())
    weighted = ", and of positive weight" * ("weights" in plan.roles)
    return ValueError(f"{start}: none is complete in {quoted(names, 20)}{weighted}.{causes}")


def _check_size(plan: Plan, shapes: list[FactorShape], rows: int, in_memory: bool) -> None:
    count, widest = least_columns(plan.terms, shapes)
    advice = "Use fewer terms."
    coded = [(len(shapes[f].levels or ()), plan.labels[f]) for f in widest if shapes[f].levels]
    if coded and 2 * least_columns([widest], shapes)[0] > count:
        advice = (
            " and ".join(
                f"`{label}` has {size:,} levels" for size, label in sorted(coded)[::-1][:3]
            )
            + ". If that identifies subjects or groups, leave it out of the formula, and pass it "
            "as `absorb` to ex_ols, ex_poisson or ex_logit, or as `groups` to fit()."
        )
    check_size(count, rows, in_memory, advice)


class _Summary(NamedTuple):
    """The little that one frame sends back."""

    size: int
    used: int
    surprises: Counter[str]
    glimpses: list[int | UsedLevels]
    replicates: dict[tuple, Moments]
    signs: Array


def _summary(values: FrameValues) -> _Summary:
    rows = values.rows
    repeated = [each[:, rows] if len(each) > 1 else each for each in values.measured]
    sizes = [each.get("sigma", each.get("var")) for each in values.stated]
    stated = [s if s is None or s.size == 1 else s[rows] for s in sizes]
    return _Summary(
        size=values.frame.size,
        used=values.count,
        surprises=values.surprises,
        glimpses=[_glimpse(value, values) for value in values.response + values.factors],
        replicates=replicate_moments(repeated),
        signs=signs(values.noisy[:, rows], stated) if values.count else np.zeros((0, 2)),
    )


def summarise_columns(plan: Plan, frames: Rows[FrameValues]) -> ColumnSummary:
    parts = frames.collect(_summary)
    surprises: Counter[str] = sum((part.surprises for part in parts), Counter())
    if not any(part.used for part in parts):
        raise _no_rows(plan, frames, surprises)
    doubts = [f"{what} in {count} rows." for what, count in surprises.items()]
    dropped = sum(part.size - part.used for part in parts)
    parts = [part for part in parts if part.used]
    glimpses = zip(*(part.glimpses for part in parts), strict=True)
    response = [_response_shape(each.text, next(glimpses), doubts) for each in plan.response]
    factors = [_shape(each.text, next(glimpses), doubts) for each in plan.factors]
    _check_size(plan, factors, sum(part.used for part in parts), isinstance(frames, LocalRows))
    for label, shape in zip(plan.labels, factors, strict=True):
        if shape.levels is not None and len(shape.levels) == 1:
            doubts.append(
                f"`{label}` is constant in the rows used, so it has no effect. Remove it."
            )
    declarations = [variable.declaration for variable in plan.variables]
    doubts += replicate_doubts(
        [part.replicates for part in parts], [(d.name, d.measurements) for d in declarations]
    )
    nonlinear = plan.function is not None or any(
        sum(plan.factors[f].degree for f in term) > 1 for term in plan.terms
    )
    doubts += suspicions(
        max(parts, key=lambda part: part.used).signs,
        [(d.name, d.way) for d in declarations],
        nonlinear,
    )
    return ColumnSummary(response, factors, dropped, doubts)
