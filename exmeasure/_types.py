"""Type aliases shared by every layer."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, Any]
#: A value for each row, or one number that stands for all of them.
PerRow: TypeAlias = Any
#: Nested dicts and lists of numbers, text and arrays: what a saved result is made of.
State: TypeAlias = dict[str, Any]


def no_values() -> Array:
    """The default of a field that is filled in later."""
    return np.zeros(0)
