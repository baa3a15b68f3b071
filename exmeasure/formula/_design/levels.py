"""A categorical column's levels, from what each frame holds, and doubts about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.cells import (
    NO_VALUE,
    TYPED_NUMBER,
    first_bad,
    in_row,
    means_missing,
    remedy,
    shown,
)
from exmeasure._messages import quoted
from exmeasure._types import Array
from exmeasure.formula._design.matrix import FactorShape
from exmeasure.formula._read.values import Categories

# Text with more distinct numbers than this, or with decimals, is not a set of codes.
_MOST_CODES = 12
# Whether text is mostly numbers is judged from its first so many levels.
_JUDGED = 20_000


@dataclass(frozen=True)
class UsedLevels:
    """One frame's categories, with a code for each level in use.

    Each of `first_codes`, in use or not, first comes in the row with that label of `first_rows`.
    """

    value: Categories
    first_rows: pd.Index
    first_codes: Array

    @classmethod
    def of(cls, value: Categories, rows: Any, labels: pd.Index | None) -> "UsedLevels":
        first = np.flatnonzero(~pd.Series(value.codes).duplicated().to_numpy())
        labels = pd.Index(first) if labels is None else labels[first]
        return cls(replace(value, codes=pd.unique(value.codes[rows])), labels, value.codes[first])

    @property
    def levels(self) -> list[Any]:
        return [self.value.levels[j] for j in self.value.codes.tolist()]


def _cell(level: Any, parts: Sequence[UsedLevels]) -> str:
    """A level, and the row where it first comes."""
    for part in parts:
        if level in part.value.levels:
            for position in np.flatnonzero(part.first_codes == part.value.levels.index(level)):
                return shown(level) + in_row(part.first_rows, int(position))
    return shown(level)


def _check_numbers(name: str, used: list[Any], parts: Sequence[UsedLevels]) -> list[str]:
    """Refuse numbers that were read as text. A few whole ones may be codes, and get a warning."""
    texts = [str(level) for level in used[:_JUDGED]]
    numeric = [text for text in texts if TYPED_NUMBER.fullmatch(text)]
    plain = len(numeric) > 0.75 * len(texts)
    if not plain and not (numeric and len(numeric) + sum(map(means_missing, texts)) == len(texts)):
        return []
    # The cell that made text of the column may be in a row that was dropped.
    _, cell = first_bad(level for part in parts for level in part.value.levels) or (0, used[0])
    message = (
        f"`{name}` holds numbers as text, so each value would be a category: it has "
        f"{_cell(cell, parts)}. {remedy(cell)} If categories are meant, write C({name})."
    )
    if plain and (len(numeric) > _MOST_CODES or not all(t.strip().isdigit() for t in numeric)):
        raise ValueError(message)
    return [message]


def _check_spelling(name: str, used: list[Any], parts: Sequence[UsedLevels]) -> list[str]:
    """Levels that are likely to be accidents of typing."""
    texts = [level for level in used[:_JUDGED] if isinstance(level, str)]
    seen: dict[str, str] = {}
    for text in texts:
        if NO_VALUE.fullmatch(text):
            return [
                f"`{name}` has {_cell(text, parts)}, which is taken as a category. Replace it by "
                f"None if it is a missing value, or write C({name}) if it is meant."
            ]
        if (twin := seen.setdefault(" ".join(text.split()), text)) != text:
            return [
                f"`{name}` has {_cell(twin, parts)} and {_cell(text, parts)}, which differ only "
                f"in spaces but are two categories. Use .str.strip(), or write C({name})."
            ]
    return []


def _sorted(name: str, levels: list[Any], parts: Sequence[UsedLevels]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        used = [level for part in parts for level in part.levels]
        odd = next((v for v in used if isinstance(v, str) != isinstance(used[0], str)), used[-1])
        raise ValueError(
            f"`{name}` mixes text with numbers, or other types: it has {_cell(used[0], parts)} "
            f"and {_cell(odd, parts)}. Convert it to one or the other."
        ) from None


def _agrees(some: list[Any], order: list[Any]) -> bool:
    """Whether `some` are in `order`, and come in that order."""
    rest = iter(order)
    return all(level in rest for level in some)


def _listed(name: str, parts: Sequence[UsedLevels], doubts: list[str]) -> list[Any]:
    """One order from the partitions' own lists, whichever way the rows are shared among them."""
    lists = [part.value.levels for part in parts]
    longest = max(lists, key=len)
    if all(each is longest or _agrees(each, longest) for each in lists):
        return longest
    levels = _sorted(name, list({level for each in lists for level in each}), parts)
    if not all(_agrees(each, levels) for each in lists):
        doubts.append(
            f"The partitions list the categories of `{name}` differently, so they are sorted, "
            f"with {levels[0]!r} first. To choose their order, use .cat.set_categories([...])."
        )
    return levels


def categorical_shape(name: str, parts: Sequence[UsedLevels], doubts: list[str]) -> FactorShape:
    """The levels in use, in the user's order or else sorted. Adds to `doubts`."""
    first = parts[0].value
    used = dict.fromkeys(level for part in parts for level in part.levels)
    if not first.explicit:
        doubts += _check_numbers(name, list(used), parts) or _check_spelling(
            name, list(used), parts
        )
    if first.ordered:
        listed = _listed(name, parts, doubts)
        levels = [level for level in listed if level in used]
        if first.positional and levels != listed:
            doubts.append(
                f"The levels {quoted(level for level in listed if level not in used)} of `{name}` "
                "have no rows, so it is coded as if they did not exist. Check its reference level."
            )
    else:
        levels = _sorted(name, list(used), parts)
    contrast = first.contrast and first.contrast.item
    return FactorShape(levels=levels, contrast=contrast, ranks=listed if first.ranked else None)
