"""One Python expression of a formula, bound to columns, constants and noisy variables."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from exmeasure._inputs.cells import locating, not_numeric
from exmeasure._inputs.frames import as_series
from exmeasure._messages import quoted
from exmeasure._rows.pieces import Rows
from exmeasure._types import Array
from exmeasure.formula._parse import operators, syntax
from exmeasure.formula._parse.operators import SafeOperators
from exmeasure.formula._read.binding import Binder, StatefulCalls, Transform, compiled
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame


def is_boxed(value: Any) -> bool:
    """Whether patsy's C() made it."""
    return type(value).__module__.startswith("patsy") and hasattr(value, "contrast")


def _spread(value: Any, rows: Array, size: int) -> Any:
    """A value of some `rows` as one of all rows, missing in the rest."""
    if is_boxed(value):
        return patsy.builtins.C(_spread(value.data, rows, size), value.contrast, value.levels)
    if np.ndim(value) == 0 or len(value) != rows.size:
        return value
    if np.ndim(value) > 1:
        return pd.DataFrame(np.asarray(value), rows).reindex(range(size)).to_numpy()
    column = as_series(value).set_axis(rows)
    whole = column.dtype.kind in "biu"  # these would become floats or objects
    return (column.convert_dtypes() if whole else column).reindex(range(size))


class Expression:
    """Code that gives a value for each row.

    Parameters
    ----------
    forms : for the text of each way to write a noisy variable, that variable's number
    given : names whose values come with each call, such as a nonlinear mean's parameters

    Attributes
    ----------
    columns : the exact columns that it reads, and the name of each in the code
    constants : the variables from the caller's scope that it reads
    reduces : whether it calls something like mean or shift on a column
    elementwise : whether it has only operators, which cannot mix rows
    noisy : the numbers of the noisy variables that it reads
    degree : its degree as a polynomial in them
    hint : the column that may have been meant, if the text is the name of some other variable
    mistaken : for each name of a function, such as `id`, what to say if a column was meant
    """

    def __init__(
        self,
        text: str,
        scope: Scope,
        forms: Mapping[str, int] | None = None,
        given: Collection[str] = (),
    ) -> None:
        self.text, self.forms, self.given = text, dict(forms or {}), list(given)
        with syntax.within_depth(text):
            self._read(scope)

    def _read(self, scope: Scope) -> None:
        binder = Binder(self.text, scope, self.forms, self.given)
        tree = binder.visit(syntax.parse(self.text))
        self.columns, self.constants = binder.columns, binder.constants
        self.namespace, self.mistaken = binder.namespace, binder.mistaken
        used = syntax.noisy_in(tree)
        self.noisy = [
            m for m in sorted(set(self.forms.values())) if syntax.PLACEHOLDER.format(m) in used
        ]
        self.degree = syntax.degree(tree, binder.value_of)
        self.jumps = bool(used) and syntax.has_jump(tree)
        self.reduces = syntax.reduces(tree, set(self.columns.values()) | used)
        self.reduces |= syntax.numbers_levels(
            tree, lambda name: name not in self.columns or scope.source.has_fixed_levels(name)
        )
        self.elementwise = not any(
            isinstance(node, (ast.Call, ast.Attribute, ast.Subscript)) for node in ast.walk(tree)
        )
        self.is_name = isinstance(tree, ast.Name)
        self.hint = scope.source.near(self.text) if self.is_name and self.constants else ""
        stateful = StatefulCalls(binder.value_of)
        self._code = compiled(stateful.visit(SafeOperators(binder.value_of).visit(tree)))
        self.transforms = stateful.transforms

    def bind(self, columns: Any, noisy: Any) -> dict[str, Any]:
        """The names that the code needs, from exact columns by name and noisy ones by number."""
        return {
            **operators.NAMES,
            **self.namespace,
            **{transform.name: transform.instance.item for transform in self.transforms},
            **{key: columns[name] for name, key in self.columns.items()},
            **{syntax.PLACEHOLDER.format(m): noisy[m] for m in self.noisy},
        }

    def run(self, names: dict[str, Any], code: Any = None) -> Any:
        try:
            value = eval(code or self._code, names)
        except Exception as error:  # a formula may call anything
            raise self._failure(error, names) from error
        for name, message in self.mistaken.items():
            if (value.data if is_boxed(value) else value) is names[name]:
                raise ValueError(message)
        return value

    def _failure(self, error: Exception, names: dict[str, Any]) -> ValueError:
        message = f"Cannot evaluate `{self.text}`: {error}."
        message += " A power is written **, not ^." * ("^" in self.text)
        message += "".join(f" {each}" for each in self.mistaken.values() if "Did you" in each)
        for name, key in self.columns.items():
            if names[key].dtype.kind not in "biuf":
                return not_numeric(name, names[key], f"{message} ")
        return ValueError(message)

    def _series(self, frame: Frame, noisy: Array) -> dict[str, Any]:
        return self.bind(frame, {m: pd.Series(noisy[m]) for m in self.noisy})

    def _complete(self, frame: Frame, noisy: Array) -> Array:
        keep = frame.complete(self.columns)
        return np.flatnonzero(keep & ~np.isnan(noisy[self.noisy]).any(axis=0))

    def evaluate(self, frame: Frame, noisy: Array) -> Any:
        """The value on a frame whose (k, n) noisy variables are given."""
        if not self.transforms or (rows := self._complete(frame, noisy)).size == frame.size:
            return self.run(self._series(frame, noisy))
        # patsy's transforms cannot take missing values, so they are shown only complete rows.
        if not rows.size:
            return np.full(frame.size, np.nan)
        with locating(frame.labels, rows):
            some = self.run(self._series(frame.take(rows, self.columns), noisy[:, rows]))
        return _spread(some, rows, frame.size)

    def learn(self, pieces: Rows[tuple[Frame, Array]]) -> None:
        """Show each stateful transform all the rows."""
        for transform in self.transforms:

            def step(instance: Any, piece: tuple[Frame, Array], t: Transform = transform) -> Any:
                frame, noisy = piece
                if (rows := self._complete(frame, noisy)).size:
                    names = self._series(frame.take(rows, self.columns), noisy[:, rows])
                    with locating(frame.labels, rows):
                        self.run(names | {t.name: instance.item}, t.memorize)
                return instance

            def finish(instance: Any) -> Any:
                try:
                    instance.item.memorize_finish()
                except KeyError:
                    raise ValueError(
                        f"The `data` has no rows for `{self.text}`: none is complete in "
                        f"{quoted(self.columns) or 'its variables'}."
                    ) from None
                except (ValueError, TypeError) as error:
                    raise ValueError(f"Cannot evaluate `{self.text}`: {error}") from error
                return instance

            transform.instance = pieces.fold(step, transform.instance, finish)
