"""Reading the Python expressions inside a formula."""

import ast
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import patsy.builtins

#: Stands for noisy variable number m. No identifier or likely column has this form.
PLACEHOLDER = "<noisy {}>"
_AFFINE = (patsy.builtins.I, patsy.builtins.center, patsy.builtins.standardize, np.asarray)
_JUMPS = {
    *("round", "rint", "around", "floor", "ceil", "trunc", "fix", "sign", "heaviside", "where"),
    *("select", "digitize", "searchsorted", "cut", "qcut", "astype", "mod", "floor_divide", "C"),
    *("gt", "ge", "lt", "le", "between", "greater", "greater_equal", "less", "less_equal"),
}
_REDUCTIONS = {
    *("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "ptp", "mode"),
    *("nanmean", "nanmedian", "nanstd", "nanmin", "nanmax", "average", "zscore", "len", "count"),
    *("rank", "shift", "diff", "cumsum", "ffill", "bfill", "interpolate", "rolling", "groupby"),
    *("factorize", "unique", "nunique", "value_counts", "duplicated", "get_dummies", "qcut"),
    *("argsort", "sort", "sort_values", "rankdata", "roll", "cumprod", "cummax", "cummin"),
    *("pct_change", "expanding", "ewm", "nansum", "nanvar", "nanquantile", "nanpercentile"),
}


def _call_to(node: ast.AST, name: str) -> ast.expr | None:
    """The argument of ``name(argument)``."""
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        return node.args[0] if getattr(node.func, "id", None) == name else None
    return None


class _Normaliser(ast.NodeTransformer):
    """Q("a b") becomes a name, and I(x) becomes x, so that equal expressions look the same."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        quoted = _call_to(node, "Q")
        if isinstance(quoted, ast.Constant) and isinstance(quoted.value, str):
            reserved = quoted.value in ("None", "True", "False")
            return ast.Name(quoted.value + "\n" * reserved, ast.Load())
        return _call_to(node, "I") or node


@contextmanager
def within_depth(text: str) -> Iterator[None]:
    """Python's own tools walk an expression by recursion, which a few hundred steps exhaust."""
    try:
        yield
    except RecursionError:
        raise ValueError(
            f"`{text[:40]}...` is too long for one expression. Compute it as a column of the "
            "data, or put parentheses around groups of its parts."
        ) from None


def parse(text: str) -> ast.expr:
    try:
        with within_depth(text):
            return _Normaliser().visit(ast.parse(f"({text}\n)", mode="eval").body)
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read `{text.strip()}`: {error.msg}. Write a name with spaces, or one that is "
            'a Python keyword, as Q("the name").'
        ) from None


def identity(text: str) -> str:
    """The same for two spellings of one expression."""
    with within_depth(text):
        return ast.dump(parse(text))


def noisy_in(node: ast.AST) -> set[str]:
    names = (getattr(each, "id", "") for each in ast.walk(node) if isinstance(each, ast.Name))
    return {name for name in names if name.startswith(PLACEHOLDER[:7])}


def _called(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return getattr(function, "attr", getattr(function, "id", "")).removeprefix("<call>")


def reduces(node: ast.AST, columns: set[str]) -> bool:
    """Whether a function that is known to mix rows is applied to any of the columns."""
    return any(
        _called(call) in _REDUCTIONS
        and not any(keyword.arg == "axis" for keyword in call.keywords)
        and any(getattr(each, "id", None) in columns for each in ast.walk(call))
        for call in ast.walk(node)
        if isinstance(call, ast.Call)
    )


def numbers_levels(node: ast.AST, is_fixed: Callable[[str], bool]) -> bool:
    """Whether it takes the `codes` of anything but a column whose list of levels is fixed."""
    for each in ast.walk(node):
        if isinstance(each, ast.Attribute) and each.attr == "codes":
            column = getattr(each.value, "value", None)
            if not (isinstance(column, ast.Name) and is_fixed(column.id)):
                return True
    return False


def has_jump(node: ast.AST) -> bool:
    """Whether a comparison, a rounding or the like is applied to a noisy variable."""
    for each in ast.walk(node):
        called, operator = _called(each), getattr(each, "op", None)
        abrupt = isinstance(each, ast.Compare) or isinstance(operator, (ast.FloorDiv, ast.Mod))
        if called == "where":
            each = each.args[0] if isinstance(each, ast.Call) and each.args else each
        if (abrupt or called in _JUMPS) and noisy_in(each):
            return True
    return False


def degree(node: ast.AST, value_of: Callable[[ast.AST], Any]) -> float:
    """The degree as a polynomial in the noisy variables; infinite unless it is plainly one."""

    def power(base: ast.AST, exponent: ast.AST) -> float:
        value = value_of(exponent)
        whole = isinstance(value, (int, float)) and value >= 1 and value % 1 == 0
        return degree(base, value_of) * value if whole else math.inf

    if not noisy_in(node):
        return 0
    if isinstance(node, ast.Name):
        return 1
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, (ast.USub, ast.UAdd)):
        return degree(node.operand, value_of)
    if isinstance(node, ast.BinOp):
        left, right = degree(node.left, value_of), degree(node.right, value_of)
        if isinstance(node.op, (ast.Add, ast.Sub)):
            return max(left, right)
        if isinstance(node.op, ast.Mult) or (isinstance(node.op, ast.Div) and right == 0):
            return left + right
        if isinstance(node.op, ast.Pow):
            return power(node.left, node.right)
    if isinstance(node, ast.Call) and node.args:
        function, (first, *rest) = value_of(node.func), node.args
        if not any(map(noisy_in, [*rest, *node.keywords])):
            if any(function is affine for affine in _AFFINE):
                return degree(first, value_of)
            if function is np.square:
                return 2 * degree(first, value_of)
            if function is np.power and rest:
                return power(first, rest[0])
    return math.inf
