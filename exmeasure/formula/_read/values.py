"""What an expression evaluates to: numbers or categories, a value for each row."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.checks import floats
from exmeasure._types import Array
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.portable import Portable
from exmeasure.formula._read.source import Frame, is_boolean

_NUMBER = re.compile(r"\s*[-+−]?[\d.,' ]*\d[\d.,]*([eE][-+]?\d+)?\s*%?\s*")
# Text with more distinct numbers than this, or with decimals, is not a set of codes.
_MOST_CODES = 12


@dataclass(frozen=True)
class Categories:
    """Codes into `levels`, with -1 for missing.

    Attributes
    ----------
    ordered : whether the user gave the order of the levels
    explicit : whether the user asked for categories, by C() or by dtype
    positional : whether the user's coding counts on the list of levels
    ranked : whether the user said that their order runs from low to high
    """

    codes: Array
    levels: list[Any]
    ordered: bool
    explicit: bool
    contrast: Any = None
    positional: bool = False
    ranked: bool = False


def _categories(
    name: str, data: Any, levels: Any, explicit: bool, contrast: Any = None
) -> Categories:
    if np.ndim(data) != 1:
        raise ValueError(f"`{name}` must be a single column to be treated as categories.")
    column = pd.Series(data)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, found, ordered = column.cat.codes.to_numpy(np.intp), column.cat.categories, True
    else:
        (codes, found), ordered = pd.factorize(column), False
    value = Categories(codes, found.tolist(), ordered, explicit or ordered, contrast)
    if levels is None:
        return replace(value, ranked=ordered and column.cat.ordered)
    codes = recode(name, value, list(levels))
    return Categories(codes, list(levels), True, True, contrast, ranked=True)


def recode(name: str, value: Categories, levels: list[Any]) -> Array:
    """The codes into another list of levels, which must hold all that are in use."""
    place = {level: j for j, level in enumerate(levels)}
    codes = np.array([*(place.get(level, -2) for level in value.levels), -1])[value.codes]
    if (codes == -2).any():
        level = value.levels[value.codes[codes == -2][0]]
        raise ValueError(
            f"`{name}` has the value {level!r}, which is not among its levels {levels[:10]}. Drop "
            "those rows, or correct the value."
        )
    return codes


def _check_length(name: str, value: Any, size: int) -> None:
    if np.ndim(value) not in (1, 2) or len(value) != size:
        raise ValueError(
            f"`{name}` must have a value for each of {size} rows, but has shape {np.shape(value)}. "
            "Make it a column of the data."
        )


def numbers(name: str, value: Any, size: int) -> Array:
    """(columns, n) floats. Text is refused, even text that could be read as numbers."""
    _check_length(name, value, size)
    if isinstance(value, pd.Series) and value.dtype == np.float64:
        return value.to_numpy()[None]
    if isinstance(value, pd.Series) and value.dtype.kind not in "biuf":
        textual = isinstance(value.dtype, pd.CategoricalDtype) or value.map(type).eq(str).any()
        value = np.array([""]) if textual else value
    return floats(name, value).reshape(size, -1).T


def is_boxed(value: Any) -> bool:
    """Whether patsy's C() made it."""
    return type(value).__module__.startswith("patsy") and hasattr(value, "contrast")


def as_given(expression: Expression, frame: Frame, value: Any) -> Any:
    """A plain column with the type that it had before missing values made it floats."""
    return next((frame.raw[c] for c in expression.columns if frame[c] is value), value)


def factor_value(
    expression: Expression, frame: Frame, noisy: Array, coded: bool = False
) -> Array | Categories:
    """Numbers, or categories wherever patsy would see them or they are known to be `coded`."""
    name, value = expression.text, expression.evaluate(frame, noisy)
    boxed = is_boxed(value)
    data = value.data if boxed else value
    _check_length(name, data, frame.size)
    original = as_given(expression, frame, data)
    if boxed:
        named = value.contrast is None or isinstance(getattr(value.contrast, "reference", 0), str)
        try:
            found = _categories(name, original, value.levels, True, Portable(value.contrast))
        except TypeError as error:
            raise ValueError(f"Cannot make categories of `{name}`: {error}.") from None
        return replace(found, positional=value.levels is not None or not named)
    if np.ndim(data) == 2:
        return numbers(name, data, frame.size)
    if coded:
        return _categories(name, original, None, True)
    data = pd.Series(data)
    if data.dtype.kind in "mM":
        raise ValueError(
            f"`{name}` holds dates or durations. Convert it to a number, or write C({name}) for "
            "categories."
        )
    if data.dtype.kind in "iufc" and not is_boolean(pd.Series(original)):
        return numbers(name, data, frame.size)
    if data.dtype == object and not pd.api.types.is_hashable(data.iloc[0]):
        raise ValueError(
            f"`{name}` holds a {type(data.iloc[0]).__name__} in each row. Make columns of it."
        )
    return _categories(name, original, None, False)


def missing_rows(value: Array | Categories) -> Array:
    return np.asarray(value.codes < 0 if isinstance(value, Categories) else np.isnan(value).any(0))


def check_text(name: str, levels: list[Any]) -> list[str]:
    """Refuse numbers that were read as text. A few whole ones may be codes, and get a warning."""
    texts = [str(level) for level in levels if not isinstance(level, (bool, np.bool_))]
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    if len(numeric) <= 0.75 * len(levels):
        return []
    message = (
        f"`{name}` holds numbers as text, such as {numeric[0]!r}, so each value would be a "
        "category. Convert it with pd.to_numeric, or read the file with decimal=',' if it has "
        f"decimal commas. If categories are meant, write C({name})."
    )
    if len(numeric) > _MOST_CODES or not all(text.strip().isdigit() for text in numeric):
        raise ValueError(message)
    return [message]


def check_row_by_row(expression: Expression, frame: Frame, noisy: Array, why: str) -> None:
    """Refuse an expression whose value in one row depends on other rows."""
    rows = np.flatnonzero(frame.complete(expression.columns) & ~np.isnan(noisy).any(axis=0))
    if expression.is_name or rows.size < 4 or not (expression.columns or expression.noisy):
        return

    def plain(frame: Frame, noisy: Array) -> Array:
        value = factor_value(expression, frame, noisy)
        if isinstance(value, Categories):
            return np.array([*map(str, value.levels), ""])[value.codes][None]
        return value

    whole = plain(frame, noisy)
    for some in (rows[:6:2], rows[1::2][-3:]):
        part, expected = plain(frame.take(some, expression.columns), noisy[:, some]), whole[:, some]
        if part.dtype.kind == "U":
            same = np.array_equal(part, expected)
        else:
            scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
            same = part.shape == expected.shape and np.allclose(
                part, expected, 1e-9, 1e-9 * scale, True
            )
        if not same:
            raise ValueError(
                f"`{expression.text}` uses other rows' values, as a mean or a rank does, {why}. "
                "Use center() or standardize(), or write the constant as a number."
            )
