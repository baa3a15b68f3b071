"""Lining up an argument that has a value for each row with the data."""

from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.frames import as_frame, as_series, dimensions, plain_array
from exmeasure._types import Array


def aligned(argument: str, value: Any, labels: pd.Index) -> Any:
    """`value` in the order of `labels`, as a Series if it is one column and an array if several.

    A pandas object is matched by label, and anything else by position.
    """
    if isinstance(value, (pd.Series, pd.DataFrame)):
        if not value.index.equals(labels):
            where = value.index.get_indexer(labels) if value.index.is_unique else np.array([-1])
            if not labels.is_unique or (where < 0).any():
                raise ValueError(
                    f"The index of `{argument}` does not match that of the data. Make it a column "
                    "of the data, or pass a NumPy array in the order of the rows."
                )
            value = value.iloc[where]
        if isinstance(value, pd.DataFrame) and value.shape[1] != 1:
            return value.to_numpy()
        return as_series(value if value.ndim == 1 else value.iloc[:, 0])
    try:
        axes = dimensions(value)
    except ValueError:  # a list of lists of several lengths
        axes = 1
    if axes == 0 or len(value) != len(labels):
        given = f"{len(value)} values" if axes else repr(value)
        raise ValueError(f"`{argument}` needs a value for each of {len(labels)} rows, not {given}.")
    return plain_array(as_frame(value)) if axes > 1 else as_series(value)


def label_codes(argument: str, values: Any) -> Array:
    """An integer for each distinct label."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise ValueError(f"`{argument}` must be one column of labels. Combine several into one.")
    codes = pd.factorize(values)[0]
    if (codes < 0).any():
        raise ValueError(f"`{argument}` is missing in {(codes < 0).sum()} rows. Drop or fill them.")
    return codes
