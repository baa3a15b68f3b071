"""Python, NumPy and pandas values as JSON and plain arrays, and back.

An object with the key "$" stands for a value that JSON lacks. Only what a user brought along, such
as a function of their own, is pickled.
"""

import datetime
import decimal
import importlib
import pickle
import uuid
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from exmeasure._storage import labels
from exmeasure._types import Array, State

#: Types that `str` writes exactly, with their tags and readers.
_AS_TEXT: dict[type, tuple[str, Callable[[str], Any]]] = {
    datetime.date: ("date", datetime.date.fromisoformat),
    datetime.time: ("time", datetime.time.fromisoformat),
    decimal.Decimal: ("decimal", decimal.Decimal),
    uuid.UUID: ("uuid", uuid.UUID),
    pd.Timedelta: ("timedelta", pd.Timedelta),
    type(pd.NaT): ("nat", lambda _: pd.NaT),
    type(pd.NA): ("na", lambda _: pd.NA),
}


class UnavailableError(ValueError):
    """A sound file needs something of the user's that is not to be had here."""


class Unavailable:
    """Stands in for a user's object that could not be saved or restored, until it is needed."""

    def __init__(self, description: str, reason: str) -> None:
        self._description, self._reason = description, reason

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise UnavailableError(
            f"These results use {self._description}, which could not be restored "
            f"({self._reason}). Load them where it can be imported, under the Python version that "
            "saved them."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self()


def _pickled(value: Any, arrays: list[Array]) -> State:
    import cloudpickle

    description = f"`{getattr(value, '__name__', type(value).__name__)}`"
    try:
        payload = np.frombuffer(cloudpickle.dumps(value), np.uint8)
    except Exception as error:  # pickling runs the user's code, which may raise anything
        raise ValueError(
            f"These results use {description}, which cannot be saved: {error}"
        ) from error
    return {"$": "pickle", "description": description, "bytes": encode(payload, arrays)}


def _parts(value: Any) -> tuple[Any, ...] | None:
    """A tag, and the arguments from which its builder makes `value` again."""
    if type(value) in _AS_TEXT:
        return _AS_TEXT[type(value)][0], str(value)
    if isinstance(value, dict):
        return "dict", *value.items()
    if type(value) is tuple:
        return "tuple", *value
    if type(value) is bytes:
        return "bytes", value.hex()
    if isinstance(value, (np.datetime64, np.timedelta64)):
        return "scalar", np.array([value])
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.Timestamp):
        return "timestamp", value.isoformat(), value.tz and str(value.tz)
    if type(value) is datetime.datetime:
        return "datetime", pd.Timestamp(value)
    if isinstance(value, pd.Period):
        return "period", str(value), value.freqstr
    if isinstance(value, ModuleType):
        return "module", value.__name__
    return labels.parts(value)


def encode(value: Any, arrays: list[Array]) -> Any:
    """What JSON can hold. The arrays that it refers to by number are added to `arrays`."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict) and all(type(key) is str and key != "$" for key in value):
        return {key: encode(item, arrays) for key, item in value.items()}
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        arrays.append(value.astype(float) if value.dtype == np.longdouble else np.asarray(value))
        return {"$": "array", "file": f"{len(arrays) - 1}.npy"}
    if (found := _parts(value)) is None:
        return _pickled(value, arrays)
    return {"$": found[0], "parts": [encode(part, arrays) for part in found[1:]]}


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    try:
        return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)
    except (KeyError, ValueError, OSError):  # a zone without a standard name keeps its offset
        return pd.Timestamp(text)


def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        return Unavailable(f"the module `{name}`", str(error))


_BUILDERS: dict[str, Any] = {
    **dict(_AS_TEXT.values()),
    **labels.BUILDERS,
    "dict": lambda *items: dict(items),
    "tuple": lambda *items: items,
    "bytes": bytes.fromhex,
    "scalar": lambda array: array[0],
    "interval": pd.Interval,
    "timestamp": _timestamp,
    "datetime": pd.Timestamp.to_pydatetime,
    "period": pd.Period,
    "module": _module,
}


def decode(node: State, array: Callable[[str], Array]) -> Any:
    """The value of a JSON object whose members are decoded. `array` reads one by its file name."""
    tag = node.get("$")
    if tag == "array":
        return array(node["file"])
    if tag == "pickle":
        try:
            return pickle.loads(node["bytes"].tobytes())
        except Exception as error:  # unpickling runs the user's code, which may raise anything
            return Unavailable(node["description"], repr(error))
    return node if tag is None else _BUILDERS[tag](*node["parts"])
