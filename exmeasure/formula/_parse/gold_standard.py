"""The keywords `reference` and `by`, which me() and mc() share."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class GoldStandard:
    """The text of a variable's true value, and of each variable that its error depends on."""

    reference: str
    by: tuple[str, ...]


def gold_standard(text: str, keywords: Mapping[str, ast.expr]) -> GoldStandard | None:
    """From the keywords of the call `text`. `by` is one variable, a list, or ``a + b``."""
    if "reference" not in keywords:
        if "by" in keywords:
            raise ValueError(
                f"In `{text}`, `by` says what an estimated error depends on, so it needs "
                "`reference`, the column of true values."
            )
        return None

    def variables(node: ast.expr) -> list[ast.expr]:
        if isinstance(node, (ast.List, ast.Tuple)):
            return node.elts
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return variables(node.left) + variables(node.right)
        return [node]

    nodes = [keywords["reference"], *(variables(keywords["by"]) if "by" in keywords else [])]
    if any(isinstance(node, ast.Constant) for node in nodes):
        raise ValueError(f"In `{text}`, `reference` and `by` must be columns, not in quotes.")
    reference, *by = map(ast.unparse, nodes)
    return GoldStandard(reference, tuple(by))
