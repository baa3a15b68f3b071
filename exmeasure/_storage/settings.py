"""What a user has set on results or on a model, found by comparison with an untouched twin.

A setting's key is its path of attributes, such as "use_t" or "model.data.xnames".
"""

import functools
import json
from contextvars import ContextVar
from typing import Any

from exmeasure._messages import warn
from exmeasure._storage.values import encode
from exmeasure._types import Array, State

# What can be set, but is no public entry of the object's own __dict__.
_OF_RESULTS = ("use_t", "<names>")
_OF_MODELS = ("data.xnames", "data.ynames")
_ATTRIBUTES = {"<names>": "_names"}
# The rows, and the objects that lead to them, are saved by the schema.
_SKIPPED = ("model", "data", "endog", "exog")
_ABSENT = object()
_UNDER_WAY: ContextVar[tuple[int, ...]] = ContextVar("under_way", default=())


def _owner(item: Any, key: str) -> tuple[Any, str]:
    *path, name = key.split(".")
    return functools.reduce(getattr, path, item), _ATTRIBUTES.get(name, name)


def _fingerprint(value: Any) -> tuple[str, list[bytes]]:
    arrays: list[Array] = []
    return json.dumps(encode(value, arrays)), [array.tobytes() for array in arrays]


def _keys(item: Any) -> list[str]:
    own = [n for n in vars(item) if n[0] != "_" and n not in _SKIPPED and not _is_cached(item, n)]
    if not hasattr(item, "model"):
        return [*_OF_MODELS, *own]
    return [*_OF_RESULTS, *own, *(f"model.{key}" for key in _keys(item.model))]


def _is_cached(item: Any, name: str) -> bool:
    return isinstance(getattr(type(item), name, None), functools.cached_property)


def changed(item: Any, twin: Any) -> State:
    """The settings in which `item` differs from its `twin`."""
    if id(item) in _UNDER_WAY.get():
        raise ValueError("An attribute holds the object that it belongs to.")
    found, lost, token = {}, [], _UNDER_WAY.set((*_UNDER_WAY.get(), id(item)))
    try:
        for key in _keys(item):
            value, usual = getattr(*_owner(item, key)), getattr(*_owner(twin, key), _ABSENT)
            try:
                if value is not usual and _fingerprint(value) != _fingerprint(usual):
                    found[key] = value
            except (ValueError, RecursionError):
                lost.append(key)
    finally:
        _UNDER_WAY.reset(token)
    warn(f"The attribute `{key}` cannot be saved or copied, and is left out." for key in lost)
    return found


def apply(item: Any, settings: State) -> None:
    for key, value in settings.items():
        setattr(*_owner(item, key), value)
