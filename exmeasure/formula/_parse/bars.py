"""The bar of lme4 and fixest, which patsy would pass to Python as a bitwise or."""

import ast


def bar_operands(code: str) -> list[str]:
    """The sides of a term ``a | b``; none for any other term, or for ``I(a | b)``."""
    if "|" not in code:
        return []
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        if "||" in code.replace(" ", ""):
            raise bar_error(code) from None
        return []
    sides = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
        sides.append(node.right)
        node = node.left
    if sides and isinstance(node, ast.Constant):
        raise bar_error(code)
    return [ast.unparse(side) for side in [node, *sides]] if sides else []


def bar_error(code: str) -> ValueError:
    code = code.replace("| |", "||")
    group = code.rsplit("|", 1)[1].strip()
    return ValueError(
        f"`{code}` is written as in lme4 or fixest, but here | is the or of two true/false "
        f"columns. For random effects, call ex_mixedlm(formula, data, groups={group!r}), with "
        f"re_formula= for slopes. For fixed effects, pass absorb={group!r} to ex_ols, ex_poisson "
        "or ex_logit. For a bitwise or of whole numbers, write I(a | b)."
    )
