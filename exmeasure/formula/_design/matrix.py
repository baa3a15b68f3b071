"""The design matrix. patsy decides its columns and their coding; the products are taken here.

That lets the noisy columns be rebuilt at other values of the noisy variables, lets levels come from
many partitions, and spares the rows a second pass through patsy.
"""

import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import patsy
import patsy.builtins

from exmeasure._types import Array

_FULL_CODINGS = (patsy.Treatment, patsy.Sum, patsy.Helmert, patsy.Diff, patsy.Poly)


class _Example:
    """A factor, in patsy's protocol, that shows only what kind of thing its values are."""

    origin = None

    def __init__(self, label: str, value: Any = None) -> None:
        self.label, self.value = label, value

    def __repr__(self) -> str:
        return self.label

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.value


@dataclass(frozen=True)
class FactorShape:
    """A factor has `width` numeric columns, or else the `levels` that are in use.

    `ranks` are all its levels from low to high, if the user gave them such an order.
    """

    width: int | None = None
    levels: list[Any] | None = None
    contrast: Any = None
    ranks: list[Any] | None = None


def _widths(shape: FactorShape) -> tuple[int, int]:
    """The fewest columns that a factor can give: beside an intercept, and without one."""
    if shape.levels is None:
        return shape.width or 0, shape.width or 0
    contrast = shape.contrast if isinstance(shape.contrast, type) else type(shape.contrast)
    if shape.contrast is None or contrast in _FULL_CODINGS:
        return len(shape.levels) - 1, len(shape.levels)
    return 0, 0  # the user's own coding may have any number


def least_columns(
    terms: Sequence[Sequence[int]], shapes: Sequence[FactorShape]
) -> tuple[int, Sequence[int]]:
    """A lower bound on the design's width, found without coding any factor, and the widest term."""
    widths = [_widths(shape) for shape in shapes]
    own = sum(math.prod(widths[f][0] for f in term) for term in terms if term)
    # A term's columns, with those of the terms within it, span all its cells.
    cells = [math.prod(widths[f][1] for f in term) - 1 for term in terms]
    return max([own, *cells]), terms[cells.index(max(cells))] if terms else []


@dataclass(frozen=True)
class Design:
    """Columns as products of factors.

    Attributes
    ----------
    factors, widths, levels : for each factor its name, and its width or its levels
    terms : for each term its factors' numbers, and for each of its subterms a list of
        (factor number, contrast matrix or None, the contrast's column suffixes or None)
    """

    names: list[str]
    factors: list[str]
    widths: list[int | None]
    levels: list[list[Any] | None]
    terms: list[tuple[list[int], list[list[tuple[int, Any, Any]]]]]

    @classmethod
    def plan(
        cls,
        terms: Sequence[Sequence[int]],
        labels: list[str],
        shapes: Sequence[FactorShape],
        intercept: bool,
    ) -> "Design":
        """Without `intercept`, code the factors as if there were one and then leave it out."""
        examples = [
            _Example(
                label,
                np.zeros((1, shape.width or 0))
                if shape.levels is None
                else patsy.builtins.C(
                    np.array(shape.levels[:1] + [None], object)[:1], shape.contrast, shape.levels
                ),
            )
            for label, shape in zip(labels, shapes, strict=True)
        ]
        listed = [[], *(term for term in terms if term)] if not intercept else terms
        try:
            (info,) = patsy.design_matrix_builders(
                [[patsy.Term([examples[f] for f in term]) for term in listed]],
                lambda: iter([{}]),
                patsy.EvalEnvironment([{}]),
            )
        except (patsy.PatsyError, ValueError, IndexError) as error:
            coded = ", ".join(
                f"`{e.label}`" for e, s in zip(examples, shapes, strict=True) if s.levels
            )
            raise ValueError(
                f"Cannot code the categories of {coded} in the rows used: {error}"
            ) from None

        number = {example: f for f, example in enumerate(examples)}

        def part(subterm: Any, factor: _Example) -> tuple[int, Any, Any]:
            contrast = subterm.contrast_matrices.get(factor)
            if contrast is None:
                return number[factor], None, None
            return number[factor], contrast.matrix, contrast.column_suffixes

        planned = [
            (
                [number[f] for f in term.factors],
                [[part(s, f) for f in s.factors] for s in subterms],
            )
            for term, subterms in info.term_codings.items()
        ]
        skip = int(not intercept)
        widths, levels = [s.width for s in shapes], [s.levels for s in shapes]
        return cls(info.column_names[skip:], labels, widths, levels, planned[skip:])

    @cached_property
    def columns(self) -> list[list[tuple[int, int, Any]]]:
        """For each column, the (factor, its column, contrast matrix or None) to multiply."""
        columns = []
        for _, subterms in self.terms:
            for subterm in subterms:
                choices = [
                    [(f, j, matrix) for j in range(self.widths[f] or matrix.shape[1])]
                    for f, matrix, _ in subterm
                ]
                # patsy lets the leftmost factor vary fastest.
                columns += [list(each) for each in itertools.product(*choices[::-1])]
        return columns

    def matrix(self, values: Mapping[int, Array], size: int, which: Any = None) -> Array:
        """The columns `which`, or all, from each factor's numbers or codes; absent ones are 1."""
        columns = self.columns if which is None else [self.columns[j] for j in which]
        out = np.empty((len(columns), size))
        for row, column in zip(out, columns, strict=True):
            parts = [
                values[f][j] if contrast is None else contrast[:, j][values[f]]
                for f, j, contrast in column
                if f in values
            ]
            row[:] = parts[0] if parts else 1.0
            for part in parts[1:]:
                row *= part
        return out

    def info(self) -> patsy.DesignInfo:
        """patsy's description, which statsmodels' term-wise tests read."""
        factors = [patsy.LookupFactor(name) for name in self.factors]
        used = {f for term, _ in self.terms for f in term}
        infos = {
            factor: patsy.FactorInfo(factor, "numerical", {}, num_columns=width)
            if levels is None
            else patsy.FactorInfo(factor, "categorical", {}, categories=levels)
            for f, (factor, width, levels) in enumerate(
                zip(factors, self.widths, self.levels, strict=True)
            )
            if f in used
        }

        def subterm_info(subterm: list[tuple[int, Any, Any]]) -> patsy.SubtermInfo:
            contrasts = {
                factors[f]: patsy.ContrastMatrix(m, s) for f, m, s in subterm if m is not None
            }
            count = np.prod([self.widths[f] or m.shape[1] for f, m, _ in subterm], dtype=int)
            return patsy.SubtermInfo([factors[f] for f, _, _ in subterm], contrasts, int(count))

        codings = OrderedDict(
            (patsy.Term([factors[f] for f in term]), list(map(subterm_info, subterms)))
            for term, subterms in self.terms
        )
        return patsy.DesignInfo(self.names, infos, codings)
