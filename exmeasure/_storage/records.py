"""The few forms from which the schema is built. Each turns a value into plain ones, and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from exmeasure._types import State


class Form:
    """A value that the archive can hold as it is."""

    def stored(self, value: Any) -> Any:
        return value

    def restored(self, stored: Any) -> Any:
        return stored


class Entry(NamedTuple):
    """A saved key, the form of its value, and its attribute if that has another name."""

    key: str
    form: Form = Form()
    attribute: str | None = None


class Record(Form):
    """An object, or None. A key that an older file lacks takes the attribute's default."""

    def __init__(self, build: Callable[..., Any], *entries: str | Entry) -> None:
        self.build = build
        self.entries = [Entry(each) if isinstance(each, str) else each for each in entries]

    def stored(self, value: Any) -> State | None:
        if value is None:
            return None
        return {key: form.stored(getattr(value, name or key)) for key, form, name in self.entries}

    def restored(self, stored: State | None) -> Any:
        if stored is None:
            return None
        found = (entry for entry in self.entries if entry.key in stored)
        return self.build(**{name or key: form.restored(stored[key]) for key, form, name in found})


@dataclass(frozen=True)
class Each(Form):
    """A list or a dict of values of one form."""

    form: Form

    def stored(self, value: Any) -> Any:
        return _mapped(self.form.stored, value)

    def restored(self, stored: Any) -> Any:
        return _mapped(self.form.restored, stored)


def _mapped(change: Callable[[Any], Any], items: Any) -> Any:
    if isinstance(items, Mapping):
        return {key: change(item) for key, item in items.items()}
    return [change(item) for item in items]


@dataclass(frozen=True)
class Converted(Form):
    """A value with a pair of functions of its own."""

    store: Callable[[Any], Any]
    restore: Callable[[Any], Any]

    def stored(self, value: Any) -> Any:
        return None if value is None else self.store(value)

    def restored(self, stored: Any) -> Any:
        return None if stored is None else self.restore(stored)
