"""The saved file: a zip archive of one JSON document and the NumPy arrays that it refers to.

In the document, an object with the key "$" stands for a value that JSON lacks. Only what a user
brought along, such as a function of their own, is pickled.
"""

import importlib
import io
import json
import os
import pickle
import secrets
import zipfile
import zlib
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from exmeasure._types import Array, State
from exmeasure._version import __version__

FORMAT = 2
_DOCUMENT = "exmeasure.json"


class Unavailable:
    """Stands in for a user's object that could not be saved or restored, until it is needed."""

    def __init__(self, description: str, reason: str) -> None:
        self._description, self._reason = description, reason

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(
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
    except (pickle.PicklingError, TypeError, NotImplementedError) as error:
        raise ValueError(
            f"These results use {description}, which cannot be saved: {error}"
        ) from error
    return {"$": "pickle", "description": description, "bytes": _encode(payload, arrays)}


def _encode(value: Any, arrays: list[Array]) -> Any:
    def tagged(tag: str, *parts: Any) -> State:
        return {"$": tag, "parts": [_encode(part, arrays) for part in parts]}

    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if type(value) is list:
        return [_encode(item, arrays) for item in value]
    if isinstance(value, dict):
        if all(type(key) is str and key != "$" for key in value):
            return {key: _encode(item, arrays) for key, item in value.items()}
        return tagged("dict", *value.items())
    if type(value) is tuple:
        return tagged("tuple", *value)
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            return tagged("objects", value.shape, value.ravel().tolist())
        arrays.append(value.astype(float) if value.dtype == np.longdouble else np.asarray(value))
        return {"$": "array", "file": f"{len(arrays) - 1}.npy"}
    if isinstance(value, pd.RangeIndex):
        return tagged("range", value.start, value.stop, value.step, value.name)
    if isinstance(value, pd.Index):
        levels = [np.asarray(value.get_level_values(j)) for j in range(value.nlevels)]
        return tagged("index", list(value.names), *levels)
    if isinstance(value, pd.Interval):
        return tagged("interval", value.left, value.right, value.closed)
    if isinstance(value, pd.Timestamp):
        return tagged("timestamp", value.isoformat(), value.tz and str(value.tz))
    if isinstance(value, pd.Period):
        return tagged("period", str(value), value.freqstr)
    if isinstance(value, ModuleType):
        return tagged("module", value.__name__)
    return _pickled(value, arrays)


def _objects(shape: tuple[int, ...], items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _index(names: list[Any], *levels: Array) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(
        list(levels[0]) if levels[0].dtype.hasobject else levels[0],
        name=names[0],
        tupleize_cols=False,
    )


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
    "dict": lambda *items: dict(items),
    "tuple": lambda *items: items,
    "objects": _objects,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": _index,
    "interval": pd.Interval,
    "timestamp": _timestamp,
    "period": pd.Period,
    "module": _module,
}


def _decode(node: State, file: zipfile.ZipFile) -> Any:
    tag = node.get("$")
    if tag == "array":
        return np.load(io.BytesIO(file.read(node["file"])), allow_pickle=False)
    if tag == "pickle":
        try:
            return pickle.loads(node["bytes"].tobytes())
        except Exception as error:  # unpickling runs the user's code, which may raise anything
            return Unavailable(node["description"], repr(error))
    return node if tag is None else _BUILDERS[tag](*node["parts"])


def write(state: State, target: Any) -> None:
    """Write to a binary file, or to a path, which is replaced only by a complete archive."""
    if not hasattr(target, "write"):
        path = Path(target).resolve()
        partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
        try:
            with partial.open("xb") as stream:
                write(state, stream)
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
        return
    arrays: list[Array] = []
    document = json.dumps(_encode(state, arrays))
    with zipfile.ZipFile(target, "w") as file:
        file.writestr("format.json", json.dumps({"format": FORMAT, "exmeasure": __version__}))
        file.writestr(_DOCUMENT, document, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with file.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read(source: Any) -> tuple[int, State]:
    """The format's number and the state, from a path, a binary file or bytes."""
    name = repr(os.fspath(source)) if isinstance(source, (str, os.PathLike)) else "The file"
    try:
        with zipfile.ZipFile(io.BytesIO(source) if isinstance(source, bytes) else source) as file:
            header = json.loads(file.read("format.json"))
            if header["format"] <= FORMAT:
                return header["format"], json.loads(
                    file.read(_DOCUMENT), object_hook=lambda node: _decode(node, file)
                )
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        ValueError,
        NotImplementedError,
    ) as error:
        raise ValueError(
            f"{name} is truncated or damaged, or was not written by exmeasure's save(). Copy it "
            "again, or refit and save."
        ) from error
    raise ValueError(
        f"{name} is in format {header['format']}, from exmeasure {header['exmeasure']}. This "
        f"version reads formats up to {FORMAT}: upgrade exmeasure to open it."
    )
