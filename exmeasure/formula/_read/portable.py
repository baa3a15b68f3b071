"""patsy's transforms and contrasts refuse to be pickled, but Dask must send them to its workers."""

from typing import Any


def _rebuilt(cls: Any, attributes: dict[str, Any]) -> "Portable":
    item = cls.__new__(cls)
    vars(item).update(attributes)
    return Portable(item)


class Portable:
    """Holds such an object, and copies it by its attributes."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __reduce__(self) -> tuple[Any, ...]:
        if any(cls.__module__.startswith("patsy") for cls in type(self.item).__mro__):
            return _rebuilt, (type(self.item), vars(self.item))
        return Portable, (self.item,)
