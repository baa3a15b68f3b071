"""Finding the ``mc()`` calls of a formula, and writing the formula without them."""

import ast
import re
from dataclasses import dataclass, field

from exmeasure._messages import check_keywords
from exmeasure.formula._parse.gold_standard import GoldStandard, gold_standard
from exmeasure.formula._parse.syntax import parse

_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?<![\w.])mc\s*\(|[()]""")
_WAYS = ({"sensitivity", "specificity"}, {"matrix"}, {"reference"})


@dataclass(frozen=True)
class Misclassification:
    """One misclassified column.

    Attributes
    ----------
    code : how the formula writes the column
    rates : the text of each keyword that states its rates
    """

    column: str
    code: str = field(compare=False)
    rates: dict[str, str]
    gold: GoldStandard | None


def _read(text: str) -> Misclassification:
    try:
        call = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read `{text}`: {error.msg}. Write it like mc(w, sensitivity=0.8, "
            "specificity=0.9)."
        ) from None
    assert isinstance(call, ast.Call)
    keywords = {str(each.arg): each.value for each in call.keywords}
    check_keywords("mc()", keywords, ("sensitivity", "specificity", "matrix", "reference", "by"))
    code = ast.get_source_segment(text, call.args[0]) or "" if len(call.args) == 1 else "0"
    column = parse(code)
    if not isinstance(column, ast.Name):
        raise ValueError(
            f"In `{text}`, the one argument without a keyword must be a column of the data, not "
            "in quotes. Compute it as a column first; to choose its coding, write C(mc(w, ...))."
        )
    given = keywords.keys() - {"by"}
    if given and given not in _WAYS:
        raise ValueError(
            f"`{text}` must give its rates in one way: by both `sensitivity` and `specificity`, "
            "by `matrix`, or by `reference`."
        )
    rates = {key: ast.unparse(keywords[key]) for key in given - {"reference"}}
    return Misclassification(column.id, code, rates, gold_standard(text, keywords))


def without_categories(formula: str) -> tuple[str, list[Misclassification]]:
    """The formula with each ``mc(w, ...)`` as plain ``w``, and what those calls declared."""
    calls, written, position, depth = [], "", 0, 0
    opened: tuple[int, int] | None = None
    formula = re.sub(r"\s*\n\s*", " ", formula)
    for token in _TOKEN.finditer(formula):
        text = token.group()
        if text.startswith("mc") and opened is None:
            opened = token.start(), depth
        depth += (text[-1] == "(") - (text == ")")
        if text == ")" and opened is not None and depth == opened[1]:
            calls.append(_read(formula[opened[0] : token.end()]))
            written += formula[position : opened[0]] + calls[-1].code
            position, opened = token.end(), None
    declared: dict[str, Misclassification] = {}
    for call in calls:
        if (call.rates or call.gold) and declared.setdefault(call.column, call) != call:
            raise ValueError(
                f"The rates of `{call.column}` are stated twice, in different ways. Declare it "
                "once with mc(); every other use of it is then corrected too."
            )
    if bare := [call.column for call in calls if call.column not in declared]:
        raise ValueError(
            f"The rates of `{bare[0]}` are missing. Give mc() a `sensitivity` and `specificity`, "
            "a `matrix`, or a `reference`."
        )
    return written + formula[position:], list(declared.values())
