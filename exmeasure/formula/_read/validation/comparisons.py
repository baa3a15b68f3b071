"""A variable and its gold standard, in the data and in any separate study."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from exmeasure._inputs.checks import check_finite
from exmeasure._types import Array
from exmeasure.formula._parse.gold_standard import GoldStandard
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame, Source
from exmeasure.formula._read.variables import one_column


@dataclass(frozen=True)
class ComparedColumns:
    """The expressions of a comparison in one frame; `truth` is None if that frame lacks it."""

    recorded: Expression
    truth: Expression | None
    by: list[Expression]

    @property
    def expressions(self) -> list[Expression]:
        return [self.recorded, *filter(None, [self.truth]), *self.by]

    def numbers(self, frame: Frame) -> Array:
        """(2, n): the recorded and the true values of a continuous variable."""
        values = np.full((2, frame.size), np.nan)
        for row, each in zip(values, filter(None, [self.recorded, self.truth]), strict=False):
            row[:] = one_column(each, frame)
            check_finite(each.text, row[~np.isnan(row)])
        return values


@dataclass(frozen=True)
class Comparison:
    """`variable` is the number of a noisy variable, or None for a misclassified column."""

    name: str
    reference: str
    variable: int | None
    own: ComparedColumns
    study: tuple[ComparedColumns, Frame] | None

    @classmethod
    def bind(
        cls,
        name: str,
        variable: int | None,
        recorded: str,
        gold: GoldStandard,
        scope: Scope,
        study: Source | None,
    ) -> "Comparison":
        def sources(scope: Scope, has_truth: bool) -> ComparedColumns:
            truth = Expression(gold.reference, scope) if has_truth else None
            found = ComparedColumns(
                Expression(recorded, scope), truth, [Expression(by, scope) for by in gold.by]
            )
            for each in found.expressions:
                if not each.columns or each.transforms:
                    raise ValueError(
                        f"With `reference`, `{each.text}` must be a column of the data, or a "
                        "function of each row's values such as np.log(x)."
                    )
            return found

        if study is None:
            try:
                return cls(name, gold.reference, variable, sources(scope, True), None)
            except ValueError as error:
                hint = " If the reference is in a separate study, pass that as `validation`."
                raise ValueError(f"{error}{hint * ('is neither' in str(error))}") from None
        try:
            outer = sources(Scope(study, scope.variables), True)
        except ValueError as error:
            raise ValueError(f"In `validation`: {error}") from None
        assert outer.truth is not None
        names = {name for each in outer.expressions for name in each.columns}
        frame = Frame({name: study.column(name) for name in names}, len(study.labels), study.labels)
        own = sources(scope, all(map(scope.source.key, outer.truth.columns)))
        return cls(name, gold.reference, variable, own, (outer, frame))

    def frames(self, frame: Frame) -> list[tuple[ComparedColumns, Frame]]:
        """The data's own, and then the study's."""
        return [(self.own, frame), *filter(None, [self.study])]

    def roughly_true(self, frame: Frame) -> Array:
        """A first calibration of a continuous variable, so that its terms are built, and any knots
        are placed, on the scale of the truth."""
        values = np.hstack([sources.numbers(each) for sources, each in self.frames(frame)])
        z, x = values[:, ~np.isnan(values).any(axis=0)]
        recorded, truth = values[:, : frame.size]
        if z.size > 2 and (shared := np.cov(z, x, ddof=0)[0, 1]):
            recorded = x.mean() + (recorded - z.mean()) * x.var() / shared
        return np.asarray(np.where(np.isnan(truth), recorded, truth))


def study_source(validation: Any, needed: bool) -> Source | None:
    if validation is None:
        return None
    if not needed:
        raise ValueError(
            "`validation` is given, but the formula has no `reference`. Name the column of true "
            "values, as in me(z, reference=x) or mc(w, reference=x)."
        )
    try:
        return Source(validation)
    except ValueError:
        raise ValueError(
            "`validation` must be a pandas or Polars DataFrame, or a dict of arrays, not "
            f"{type(validation).__name__}."
        ) from None
