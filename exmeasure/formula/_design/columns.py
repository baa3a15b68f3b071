"""What must be known of all rows before any can be coded: widths, levels, and doubts."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from exmeasure._measurement.replicate_checks import Moments, replicate_doubts, replicate_moments
from exmeasure._measurement.suspicions import signs, suspicions
from exmeasure._messages import quoted
from exmeasure._rows.pieces import Rows
from exmeasure._types import Array
from exmeasure.formula._design.matrix import FactorShape
from exmeasure.formula._read.frame_values import FrameValues
from exmeasure.formula._read.plan import Plan
from exmeasure.formula._read.values import Categories, check_text


@dataclass(frozen=True)
class ColumnSummary:
    """The shape of each column, how many rows were dropped, and warnings about the rest."""

    response: list[FactorShape]
    factors: list[FactorShape]
    dropped: int
    doubts: list[str]


def _glimpse(value: Any, rows: Any) -> int | Categories:
    """A numeric value's width, or categories whose codes are just those in use."""
    if not isinstance(value, Categories):
        return len(value)
    return replace(value, codes=np.flatnonzero(np.bincount(value.codes[rows])))


def _shape(name: str, glimpses: Sequence[int | Categories], doubts: list[str]) -> FactorShape:
    coded = [each for each in glimpses if isinstance(each, Categories)]
    if not coded:
        return FactorShape(width=glimpses[0])  # type: ignore[arg-type]
    if len(coded) < len(glimpses):
        raise ValueError(f"`{name}` is numeric in some partitions only. Give it one dtype.")
    first, used = coded[0], {each.levels[j] for each in coded for j in each.codes}
    if not first.explicit:
        doubts += check_text(name, sorted(used, key=str))
    if first.ordered:
        # Categories that differ between partitions are joined as Dask's compute() joins them.
        listed = list(dict.fromkeys(level for each in coded for level in each.levels))
        levels = [level for level in listed if level in used]
        if first.positional and levels != listed:
            doubts.append(
                f"The levels {quoted(level for level in listed if level not in used)} of `{name}` "
                "have no rows, so it is coded as if they did not exist. Check its reference level."
            )
    else:
        try:
            levels = sorted(used)
        except TypeError:
            raise ValueError(
                f"`{name}` mixes text with numbers. Convert it to one or the other."
            ) from None
    return FactorShape(
        levels=levels, contrast=first.contrast and first.contrast.item, ordered=first.ordered
    )


class _Summary(NamedTuple):
    """The little that one frame sends back."""

    size: int
    used: int
    surprises: Counter[str]
    glimpses: list[int | Categories]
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
        glimpses=[_glimpse(value, rows) for value in values.response + values.factors],
        replicates=replicate_moments(repeated),
        signs=signs(values.noisy[:, rows], stated) if values.count else np.zeros((0, 2)),
    )


def summarise_columns(plan: Plan, frames: Rows[FrameValues]) -> ColumnSummary:
    parts = frames.collect(_summary)
    if not any(part.used for part in parts):
        names = ", ".join(f"`{name.strip('<>')}`" for name in plan.columns)
        raise ValueError(
            f"The `data` has no rows to fit: none is in the subset, complete in {names}, and of "
            "positive weight. Look for a column that is missing throughout."
        )
    surprises: Counter[str] = sum((part.surprises for part in parts), Counter())
    doubts = [f"{what} in {count} rows." for what, count in surprises.items()]
    dropped = sum(part.size - part.used for part in parts)
    parts = [part for part in parts if part.used]
    shapes = [
        _shape(each.text, [part.glimpses[j] for part in parts], doubts)
        for j, each in enumerate(plan.response + plan.factors)
    ]
    response, factors = shapes[: len(plan.response)], shapes[len(plan.response) :]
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
        [(d.name, d.flag or d.way) for d in declarations],
        nonlinear,
    )
    return ColumnSummary(response, factors, dropped, doubts)
