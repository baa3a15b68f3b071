"""Indexes, and other columns that NumPy cannot write, taken apart into ones that it can."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._types import Array

# NumPy turns these back into the same Python objects.
_UNITS = {datetime.date: "M8[D]", datetime.datetime: "M8[us]", datetime.timedelta: "m8[us]"}


def _object_parts(value: Array) -> tuple[Any, ...]:
    items = value.ravel().tolist()
    kinds = set(map(type, items)) - {type(None)}
    unit = _UNITS.get(kinds.pop()) if len(kinds) == 1 else None
    if unit and not any(getattr(item, "tzinfo", None) for item in items):
        return "times", value.astype(unit)
    return "objects", value.shape, items


def _has_name(zone: Any) -> bool:
    try:
        pd.Timestamp(0, tz=str(zone))
    except (KeyError, ValueError, OSError):
        return False
    return True


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    name = index.name
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, name
    if isinstance(index, pd.MultiIndex):
        index = index.remove_unused_levels()
        return "multi", list(index.names), list(index.levels), list(index.codes)
    if isinstance(index, pd.CategoricalIndex):
        return "categories", name, index.codes, index.categories, index.ordered
    if isinstance(index, pd.IntervalIndex):
        return "intervals", name, index.left, index.right, index.closed
    if isinstance(index, pd.PeriodIndex):
        return "periods", name, index.asi8, index.freqstr
    if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
        zone = getattr(index, "tz", None)
        if zone is None or _has_name(zone):
            times = index if zone is None else index.tz_convert(None)
            return "clock", name, times.to_numpy(), zone and str(zone), index.freqstr
        return "index", [name], np.asarray(index)
    plain = isinstance(index.dtype, np.dtype) or not index.hasnans
    return "typed", name, np.asarray(index if plain else index.astype(object)), str(index.dtype)


def parts(value: Any) -> tuple[Any, ...] | None:
    """A tag of `BUILDERS` and its arguments; None if `value` is no kind of column."""
    if isinstance(value, np.ndarray):
        return _object_parts(value)
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if type(value) is pd.Series and value.dtype != np.float16:
        return "series", pd.Index(value.array, dtype=value.dtype), value.index, value.name
    if type(value) is pd.DataFrame and (value.dtypes == np.float64).all():
        return "frame", value.to_numpy(), value.index, value.columns
    return None


def _inferred(names: list[Any], *levels: Array) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    values = list(levels[0]) if levels[0].dtype.hasobject else levels[0]
    return pd.Index(values, name=names[0], tupleize_cols=False)


def _typed(name: Any, values: Array, dtype: str) -> pd.Index:
    # Before pandas 3, "str" would turn what is missing into the text "nan".
    if dtype != "str":
        try:
            return pd.Index(values, dtype, name=name, tupleize_cols=False)
        except (TypeError, ValueError, ImportError, NotImplementedError):
            pass  # the labels outlive a type that is unknown here, such as Arrow's
    return _inferred([name], values)


def _clock(name: Any, values: Array, zone: str | None, step: str | None) -> pd.Index:
    index = pd.Index(values, name=name)
    index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    try:
        return type(index)(index, freq=step)
    except ValueError:  # a calendar of the user's own, or a name that pandas has dropped
        return index


BUILDERS: dict[str, Any] = {
    "objects": lambda shape, items: np.fromiter(items, object, len(items)).reshape(shape),
    "times": lambda values: values.astype(object),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda names, levels, codes: pd.MultiIndex(levels, codes, names=names),
    "categories": lambda name, codes, levels, ordered: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "intervals": lambda name, *ends: pd.IntervalIndex.from_arrays(*ends, name=name),
    "periods": lambda name, numbers, step: pd.PeriodIndex(
        pd.arrays.PeriodArray(numbers, dtype=pd.PeriodDtype(step)), name=name
    ),
    "clock": _clock,
    "typed": _typed,
    "index": _inferred,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "frame": pd.DataFrame,
}
