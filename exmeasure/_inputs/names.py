"""Why a table may lack a column that was asked for."""

import keyword
import re
from collections.abc import Sequence
from typing import Any

from exmeasure._messages import nearest, quoted

_SEPARATORS = (";", "\t", ",", "|", " ")


def offer(name: str, columns: Sequence[str]) -> str:
    """A sentence that offers the nearest column, if one is near."""
    # A formula breaks a name such as Sepal.Length, or age (years), at its first mark.
    longer = (text for text in columns if re.match(rf"\W*{re.escape(name)}\W", text, re.IGNORECASE))
    if not (near := nearest(name, columns) or next(longer, None)):
        return ""
    plain = near.isidentifier() and not keyword.iskeyword(near)
    return f" Did you mean `{near}`?" + f" A formula writes it as Q({near!r})." * (not plain)


def _unsplit(name: str, columns: Sequence[str]) -> str:
    """The header of a file that was read with the wrong separator is one wide name."""
    for column in columns:
        separator = max(_SEPARATORS, key=lambda each: (each in column) * (1 + (each != " ")))
        parts = [part.strip(" \"'\ufeff") for part in column.split(separator)]
        alone = len(columns) == 1
        if len(parts) > 1 and (alone or (name in parts and separator != " " and len(parts) > 2)):
            wide = column if len(column) <= 60 else f"{column[:57]}..."
            return (
                f" The data has {'one' if alone else 'a'} column called {wide!r}. If it came from "
                f"a file, read that with sep={separator!r}, and with skiprows= if a title comes "
                "before the header."
            )
    return ""


def absence(name: str, columns: Sequence[Any], index: Sequence[Any] = ()) -> str:
    """Sentences on what may have been meant by `name`. `index` names the index's levels."""
    texts = [column for column in columns if isinstance(column, str)]
    if name in index:
        return " It is in the data's index; make it a column with reset_index()."
    if hint := _unsplit(name, texts) or offer(name, texts):
        return hint
    if not columns:
        return ""
    unnamed = len(texts) < len(columns) or any(text.startswith("Unnamed: ") for text in texts[1:])
    header = " If it came from a file, check which line was taken as the header." * unnamed
    return f" The data has {quoted(columns)}.{header}"
