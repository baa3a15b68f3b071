"""Rows to predict at, from a ready design matrix."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._inputs.cells import locating
from exmeasure._inputs.checks import role_columns
from exmeasure._inputs.frames import as_frame, as_series, dimensions
from exmeasure._messages import quoted, suggestion, warn
from exmeasure._rows.table import Table
from exmeasure._specification.arrays import as_matrix, per_row
from exmeasure._specification.data import Layout, NewRows

# The names that columns get when they come without any.
_MADE_UP = re.compile(r"const|x\d+|\d+")


def _by_name(exog: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """The model's columns, in its order. Position counts only where one side has no names."""
    names, given = layout.role_names.get("exog", layout.names), list(map(str, exog.columns))
    for known in (names, layout.names):
        if set(known) <= set(given):
            if twice := [name for name in known if given.count(name) > 1]:
                raise ValueError(f"`exog` has several columns called {quoted(twice)}. Keep one.")
            return exog.iloc[:, [given.index(name) for name in known]]
    if not any(isinstance(label, str) for label in exog.columns):
        return exog
    absent, spare = [n for n in names if n not in given], [n for n in given if n not in names]
    problem = f"`exog` lacks {quoted(absent)}, and has {quoted(spare) or 'no other column'}."
    in_place = len(given) == len(names) and all(
        a == b for a, b in zip(given, names, strict=True) if a in names
    )
    if in_place and all(map(_MADE_UP.fullmatch, names)) and set(given) & set(names) <= {"const"}:
        return exog
    if in_place and layout.encoder is not None:  # the design was built by hand, under other names
        warn([f"{problem} The columns are taken by position; pass a NumPy array if that is meant."])
        return exog
    raise ValueError(
        f"{problem}{suggestion(spare[0], absent) if spare else ''} Rename its columns, or pass a "
        f"NumPy array in the order {quoted(names)}."
    )


def new_rows(exog: Any, layout: Layout, roles: Mapping[str, Any]) -> NewRows:
    names = layout.names
    if isinstance(exog, Mapping):
        columns = {
            n: v if isinstance(v, pd.Series) or not dimensions(v) else as_series(v)
            for n, v in exog.items()
        }
        exog = pd.DataFrame(columns, index=None if any(map(dimensions, exog.values())) else [0])
    exog = as_frame(exog)
    if isinstance(exog, pd.Series):
        named = len(names) > 1 and all(isinstance(label, str) for label in exog.index)
        exog = exog.to_frame().T if named or set(map(str, exog.index)) == set(names) else exog
    one_row = dimensions(exog) == 1 and len(names) > 1
    labels = exog.index if isinstance(exog, (pd.Series, pd.DataFrame)) and not one_row else None
    with locating(labels):
        x = as_matrix("exog", _by_name(exog, layout) if isinstance(exog, pd.DataFrame) else exog)
    x = x.T if one_row else x
    if len(x) != len(names):
        raise ValueError(f"`exog` needs the {len(names)} columns {quoted(names)}, not {len(x)}.")
    labels, none = pd.RangeIndex(x.shape[1]) if labels is None else labels, np.zeros((0, 1))
    with locating(labels):
        table = Table(x, x[:0], none, none, role_columns(per_row(roles, labels)))
    return NewRows(table, labels, np.ones(len(labels), bool))
