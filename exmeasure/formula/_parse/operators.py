"""Operators that NumPy and pandas would get wrong without a word, and safe ones in their place."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

_GROWING = {ast.Mult: "mul", ast.Pow: "pow"}
_GROWING_CALLS = (np.square, np.power, np.multiply)
_COMPARISONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}


def _without_overflow(function: Callable[..., Any], *operands: Any) -> Any:
    """Whole numbers wrap round past 2**63, so floats take over there."""
    value = function(*operands)
    if getattr(getattr(value, "dtype", None), "kind", "") != "i":
        return value
    rounded = function(*(1.0 * each for each in operands))
    return rounded if np.any(np.abs(rounded) >= 2.0**63) else value


def _unless_missing(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """NaN compares as false, where the answer is unknown."""
    value = function(left, right)
    gaps = [side.isna() for side in (left, right) if isinstance(side, pd.Series) and side.hasnans]
    return value.astype("boolean").mask(np.any(gaps, axis=0)) if gaps else value


#: What the code that `SafeOperators` writes must find in its namespace.
NAMES: dict[str, Any] = {
    "<without overflow>": _without_overflow,
    "<unless missing>": _unless_missing,
    **{
        f"<{name}>": getattr(operator, name)
        for name in (*_GROWING.values(), *_COMPARISONS.values())
    },
}


def _name(text: str) -> ast.Name:
    return ast.Name(f"<{text}>", ast.Load())


class SafeOperators(ast.NodeTransformer):
    """`value_of` says what a function's name refers to."""

    def __init__(self, value_of: Callable[[ast.AST], Any]) -> None:
        self.value_of, self.in_call = value_of, False

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        node.left, node.right = self.visit(node.left), self.visit(node.right)
        if (name := _GROWING.get(type(node.op))) is None:
            return node
        return ast.Call(_name("without overflow"), [_name(name), node.left, node.right], [])

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        name = _COMPARISONS.get(type(node.ops[0]))
        if self.in_call or name is None or len(node.ops) > 1:
            return node
        return ast.Call(_name("unless missing"), [_name(name), node.left, *node.comparators], [])

    def _enclosed(self, node: ast.AST) -> ast.AST:
        """A function such as np.where, or an index, needs a plain true or false in every row."""
        outer, self.in_call = self.in_call, True
        self.generic_visit(node)
        self.in_call = outer
        return node

    visit_Subscript = _enclosed

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = self.value_of(node.func)
        if function is patsy.builtins.C:
            return self.generic_visit(node)
        self._enclosed(node)
        if any(function is each for each in _GROWING_CALLS) and not node.keywords:
            return ast.Call(_name("without overflow"), [node.func, *node.args], [])
        return node
