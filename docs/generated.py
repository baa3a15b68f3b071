"""The parts of the manual that are written from the code. `refresh.py` puts them in place."""

import inspect
from typing import Any

import exmeasure.formula.api as smf


def _row(name: str, item: Any) -> str:
    parameters = inspect.signature(item).parameters.values()
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return f"| `{name}{bare}` | {(inspect.getdoc(item) or '').splitlines()[0]} |"


def functions() -> str:
    rows = [_row(name, getattr(smf, name)) for name in smf.__all__ if name.startswith("ex_")]
    return "\n".join(["| call | what it fits |", "|---|---|", *rows])
