"""The terms of a formula, as patsy reads them."""

import tokenize
from collections.abc import Collection
from typing import Any

import patsy
from patsy.desc import Evaluator, IntermediateExpr
from patsy.parse_formula import parse_formula

from exmeasure._inputs.limits import MOST_COLUMNS


def _check_count(terms: Collection[Any]) -> None:
    if len(terms) > MOST_COLUMNS:
        raise patsy.PatsyError(
            f"it expands to more than {MOST_COLUMNS:,} terms, which is the limit. Use fewer "
            "variables or interactions."
        )


def _products(left: set[frozenset], right: set[frozenset]) -> set[frozenset]:
    found: set[frozenset] = set()
    for term in left:
        found.update(term | other for other in right)
        _check_count(found)
    return found


class _Evaluator(Evaluator):
    """patsy's, except that a long sum takes no recursion and a product is counted beforehand."""

    def __init__(self) -> None:
        super().__init__()
        self.known: dict[int, Any] = {}
        for sign in "+-":
            self.add_op(sign, 2, _Evaluator._sum)

    def _sum(self, tree: Any) -> Any:
        whole, steps = tree, []
        while tree.type in ("+", "-") and len(tree.args) == 2:
            steps.append((tree.type == "+", tree.args[1]))
            tree = tree.args[0]
        first = self.eval(tree)
        terms, added, removed = dict.fromkeys(first.terms), first.intercept, first.intercept_removed
        for plus, node in reversed(steps):
            other = self.eval(node)
            if other.intercept or node.type == "ZERO":
                added, removed = plus == other.intercept, plus != other.intercept
            for term in other.terms:
                if plus:
                    terms.setdefault(term)
                else:
                    terms.pop(term, None)
            _check_count(terms)
        return IntermediateExpr(added, whole.origin, removed, terms)

    def _factor_sets(self, tree: Any) -> set[frozenset]:
        """The terms as plain sets, which multiply far faster than patsy's."""
        if tree.type in (":", "*"):
            left, right = map(self._factor_sets, tree.args)
            terms = _products(left, right) | (left | right if tree.type == "*" else set())
        elif tree.type == "**":
            power = str(getattr(tree.args[1].token, "extra", ""))
            terms = base = self._factor_sets(tree.args[0])
            for _ in range(1, min(len(base), int(power) if power.isdecimal() else 0)):
                terms = _products(base, terms)
        else:
            terms = {frozenset(f.code for f in term.factors) for term in self.eval(tree).terms}
        _check_count(terms)
        return terms

    def eval(self, tree: Any, require_evalexpr: bool = True) -> Any:
        if id(tree) not in self.known:
            if tree.type in (":", "*", "**"):
                self._factor_sets(tree)
            self.known[id(tree)] = super().eval(tree, require_evalexpr)
        return self.known[id(tree)]


def terms_of(text: str, argument: str = "formula") -> list[list[str]]:
    """Each term's factors, as patsy reads one side of a formula. The intercept has none."""
    try:
        terms = _Evaluator().eval(parse_formula(f"~ {text}"), False).rhs_termlist
    except (patsy.PatsyError, SyntaxError, AssertionError, tokenize.TokenError) as error:
        raise ValueError(f"Cannot read the `{argument}`: {error}") from None
    except RecursionError:
        raise ValueError(
            f"The `{argument}` nests its terms too deeply. Write it as a plain sum."
        ) from None
    return [[factor.name() for factor in term.factors] for term in terms]


def summands(text: str, argument: str) -> list[str]:
    """The variables of ``a + b``."""
    if text.isidentifier():
        return [text]
    terms = [term for term in terms_of(text, argument) if term]
    if not terms or any(len(term) > 1 for term in terms):
        raise ValueError(
            f"In the `{argument}`, `{text}` must be variables joined by +. Use I(a * b)."
        )
    return [term[0] for term in terms]
