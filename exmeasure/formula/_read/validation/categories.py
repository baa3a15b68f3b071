"""A misclassified column: its levels, its stated rates, and the data at another level of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._measurement.validation.rates import binary_matrix, labelled_matrix
from exmeasure._types import Array
from exmeasure.formula._parse.categories import Misclassification
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame
from exmeasure.formula._read.values import Categories, factor_value
from exmeasure.formula._read.variables import no_noise


@dataclass(frozen=True)
class MisclassifiedColumn:
    """`rates` holds the value of each keyword that states them."""

    name: str
    recorded: Expression
    rates: dict[str, Any]

    @classmethod
    def bind(cls, declared: Misclassification, scope: Scope) -> "MisclassifiedColumn":
        recorded, rates = Expression(declared.code, scope), {}
        if not recorded.columns:
            raise ValueError(f"In mc(), `{declared.code}` is not a column of the data.")
        for key, text in declared.rates.items():
            if hasattr(scope.variable(text), "to_pandas"):
                raise ValueError(
                    f"The `{key}` of `{declared.column}` needs labels on its rows too, so it must "
                    "be a pandas DataFrame."
                )
            expression = Expression(text, scope)
            if expression.columns:
                raise ValueError(
                    f"The `{key}` of `{declared.column}` must be the same for all rows, but "
                    f"`{text}` has a value for each. For rates that differ between groups, "
                    "estimate them with `reference` and `by`."
                )
            rates[key] = expression.run(expression.bind({}, {}))
        return cls(next(iter(recorded.columns)), recorded, rates)

    def stated(self, levels: list[Any]) -> Array:
        """The (1, levels, levels) rates."""
        if "matrix" in self.rates:
            return labelled_matrix(self.name, levels, self.rates["matrix"])[None]
        return binary_matrix(self.name, levels, **self.rates)[None]

    def at_level(self, frame: Frame, levels: list[Any], number: int) -> Frame:
        """`frame` with this column at one level in every row."""
        codes, dtype = np.full(frame.size, number), frame.raw[self.name].dtype
        if isinstance(dtype, pd.CategoricalDtype):
            column = pd.Series(pd.Categorical.from_codes(codes, levels, dtype.ordered))
        else:
            column = pd.Series(levels).take(codes).reset_index(drop=True)
        return Frame(frame.raw | {self.name: column}, frame.size, frame.labels)


def labels_of(expression: Expression, frame: Frame) -> Categories:
    value = factor_value(expression, frame, no_noise(frame), coded=True)
    if not isinstance(value, Categories):
        raise ValueError(f"`{expression.text}` must be one column of labels.")
    return replace(value, codes=np.where(frame.complete(expression.columns), value.codes, -1))


def level_numbers(expression: Expression, frame: Frame, levels: list[Any]) -> Array:
    """Each row's place in `levels`: NaN if it is missing, and -1 if it is none of them."""
    value, place = labels_of(expression, frame), {level: j for j, level in enumerate(levels)}
    return np.array([*(place.get(level, -1) for level in value.levels), np.nan])[value.codes]
