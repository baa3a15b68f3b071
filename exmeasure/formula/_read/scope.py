"""What the names in a formula refer to."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import patsy

from exmeasure._messages import caller
from exmeasure.formula._read.source import Source

ABSENT = object()


@dataclass(frozen=True)
class Scope:
    """The data's columns come first, then the caller's variables."""

    source: Source
    variables: Mapping[str, Any]

    @classmethod
    def capture(cls, source: Source, eval_env: Any) -> "Scope":
        if isinstance(eval_env, patsy.EvalEnvironment):
            return cls(source, eval_env.namespace)
        if isinstance(eval_env, Mapping):
            return cls(source, eval_env)
        if eval_env is not None and (type(eval_env) is not int or eval_env < -1):
            raise ValueError(
                "`eval_env` must be a patsy.EvalEnvironment, a dict, a number of frames above the "
                f"caller, or -1 for none; not {eval_env!r}."
            )
        if eval_env == -1:
            return cls(source, {})
        frame = caller()[0]
        for _ in range(eval_env or 0):
            frame = frame.f_back or frame
        return cls(source, ChainMap(dict(frame.f_locals), frame.f_globals))

    def variable(self, name: str) -> Any:
        return self.variables.get(name, ABSENT)

    def is_column(self, name: str) -> bool:
        """Whether `name` has a value for each row. A variable that has is aligned as a column."""
        if self.source.key(name) is not None:
            return True
        value = self.variable(name)
        if not self.source.is_per_row(value) or self.source.holds_rows(value):
            return False
        self.source.attach(name, name, value)
        return True
