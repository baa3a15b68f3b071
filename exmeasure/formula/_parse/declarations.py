"""Finding the ``me()`` calls of a formula, and writing the formula without them."""

import ast
import keyword
import re
from collections.abc import Mapping
from dataclasses import dataclass

import patsy

from exmeasure._measurement.variables import SOURCES
from exmeasure._messages import check_choice, check_keywords
from exmeasure.formula._parse.gold_standard import GoldStandard, gold_standard
from exmeasure.formula._parse.syntax import identity

#: The keywords that give the size of an error, and the source that each one chooses.
_WAYS = {keyword: tag for tag, source in SOURCES.items() for keyword in source.keywords}
_FLAGS = {source.flag: tag for tag, source in SOURCES.items() if source.flag}
_DISTRIBUTIONS = ("normal", "laplace")
#: The keywords that only the response takes.
RESPONSE_KEYWORDS = ("corr", "upper", "lower")
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|(?<![\w.])me\s*\(|[()~]""")


@dataclass(frozen=True)
class Declaration:
    """One noisy variable.

    Attributes
    ----------
    code : how the rewritten formula refers to it
    name : how results label it
    measurements : the text of each measurement; several are replicates
    way : the keyword that gives its error, "replicates", or None if `error_cov` must supply it
    arguments : the text of each keyword that is evaluated on the data
    flag : a keyword that was set to True, such as `berkson`
    gold : where its true value is found, if the error is known by `reference`
    """

    code: str
    name: str
    measurements: tuple[str, ...]
    way: str | None
    arguments: dict[str, str]
    flag: str | None = None
    dist: str = "normal"
    gold: GoldStandard | None = None

    @property
    def source(self) -> str:
        """The tag of what is known about its error."""
        return _FLAGS.get(self.flag or "") or _WAYS.get(self.way or "", self.way or "stated")

    @property
    def forms(self) -> list[str]:
        """The expressions that mean this variable."""
        return [self.code, *self.measurements[: len(self.measurements) == 1]]

    @property
    def _is_bare(self) -> bool:
        return not (self.way or self.arguments) and identity(self.measurements[0]) == identity(
            self.code
        )

    def _statement(self) -> tuple:
        return (
            tuple(map(identity, self.measurements)),
            (self.way, self.flag, self.dist, self.gold),
            {keyword: identity(text) for keyword, text in self.arguments.items()},
        )


def _read(text: str) -> Declaration:
    try:
        call = ast.parse(text, mode="eval").body
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read `{text}`: {error.msg}. Write it like me(z, sigma=0.3), with a name that "
            'has spaces or is a Python keyword as Q("the name").'
        ) from None
    assert isinstance(call, ast.Call)

    def source(node: ast.AST) -> str:
        return ast.get_source_segment(text, node) or ""

    keywords = {str(each.arg): each.value for each in call.keywords}
    check_keywords("me()", keywords, (*_WAYS, *_FLAGS, *RESPONSE_KEYWORDS, "by", "dist", "name"))
    if not call.args or any(isinstance(a, (ast.Constant, ast.Starred)) for a in call.args):
        raise ValueError(
            f"In `{text}`, each argument without a keyword must be a measurement of the variable, "
            "not in quotes. Give the error by keyword, as in me(z, sigma=0.3)."
        )
    measurements = tuple(map(source, call.args))
    ways = [way for way in _WAYS if way in keywords] + ["replicates"] * (len(measurements) > 1)
    if len(ways) > 1:
        raise ValueError(
            f"`{text}` states the error twice, by `{ways[0]}` and `{ways[1]}`. Keep one."
        )
    if len(set(map(identity, measurements))) < len(measurements):
        raise ValueError(
            f"`{text}` lists one measurement twice. Replicates must be separate columns."
        )
    if any(isinstance(getattr(keywords.get(way), "value", None), str) for way in _WAYS):
        raise ValueError(f"In `{text}`, write the `{ways[0]}` without quotes.")
    if "name" in keywords:
        name = getattr(keywords["name"], "value", None)
        if not isinstance(name, str) or not name.strip():
            raise ValueError(f"In `{text}`, `name` must be text in quotes, as in name='z'.")
        code = name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"
    else:
        # Arithmetic would be read as formula operators unless it is wrapped.
        atomic = isinstance(call.args[0], (ast.Name, ast.Call, ast.Attribute, ast.Subscript))
        name = code = patsy.EvalFactor(
            measurements[0] if atomic else f"I({measurements[0]})"
        ).name()
    way = ways[0] if ways else None
    gold, sizes = gold_standard(text, keywords), {*_WAYS, *RESPONSE_KEYWORDS} - {"reference"}
    arguments = {k: source(v) for k, v in keywords.items() if k in sizes}
    flag, dist = _literals(text, keywords, way)
    return Declaration(code, name, measurements, way, arguments, flag, dist, gold)


def _literals(
    text: str, keywords: Mapping[str, ast.expr], way: str | None
) -> tuple[str | None, str]:
    """The flag that is set, and the error's distribution."""
    values = {
        key: node.value if isinstance(node, ast.Constant) else None
        for key, node in keywords.items()
    }
    for key in _FLAGS.keys() & values.keys():
        if not isinstance(values[key], bool):
            raise ValueError(f"In `{text}`, `{key}` must be written as True or False.")
    flag = next((key for key in _FLAGS if values.get(key)), None)
    dist = values.get("dist", "normal")
    check_choice("dist", dist, _DISTRIBUTIONS)
    if flag and (way not in ("sigma", "var") or dist != "normal"):
        raise ValueError(f"In `{text}`, `{flag}` needs a normal error, stated by `sigma` or `var`.")
    if dist != "normal" and way not in ("sigma", "var", "reliability"):
        raise ValueError(
            f"In `{text}`, `dist` needs one measurement, with a `sigma`, `var` or `reliability`."
        )
    return flag, str(dist)


def _merge(found: dict[str, Declaration], new: Declaration) -> None:
    """A bare me(z) only marks a variable whose error is stated elsewhere."""
    old = found.setdefault(identity(new.code), new)
    if old._is_bare and (new.way == "replicates" or new._statement()[0] == old._statement()[0]):
        found[identity(new.code)] = new
    elif not new._is_bare and new._statement() != old._statement():
        raise ValueError(
            f"The error of `{old.name}` is stated twice, in different ways. Declare it once with "
            "me(); every other use of it is then noisy too."
        )


def rewrite(formula: str) -> tuple[str, str, list[Declaration]]:
    """The formula's two sides without ``me()``, and its declarations in order of appearance."""
    if not isinstance(formula, str):
        raise ValueError(
            f"`formula` must be text, such as 'y ~ me(z, sigma=0.3)', not {formula!r}."
        )
    formula = re.sub(r"\s*\n\s*", " ", formula)
    found: dict[str, Declaration] = {}
    response, written, position, depth = None, "", 0, 0
    opened: tuple[int, int] | None = None
    for token in _TOKEN.finditer(formula):
        text = token.group()
        if text == "~" and depth == 0 and response is None:
            response = written + formula[position : token.start()]
            written = ""
            position = token.end()
        elif text.startswith("me"):
            if opened is not None:
                raise ValueError("me() cannot be used inside me(). Declare each variable once.")
            opened, depth = (token.start(), depth), depth + 1
        elif text in "()":
            depth += 1 if text == "(" else -1
            if opened is not None and depth == opened[1]:
                declaration = _read(formula[opened[0] : token.end()])
                _merge(found, declaration)
                written += formula[position : opened[0]] + declaration.code
                position, opened = token.end(), None
    if depth:
        raise ValueError(f"The parentheses in the `formula` {formula!r} do not match.")
    if response is None or not response.strip():
        raise ValueError(
            f"The `formula` {formula!r} needs a response, as in 'y ~ me(z, sigma=0.3)'."
        )
    return response.strip(), (written + formula[position:]).strip(), list(found.values())
