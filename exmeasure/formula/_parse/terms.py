"""The terms of a formula, as patsy reads them."""

import patsy


def terms_of(text: str, argument: str = "formula") -> list[list[str]]:
    """Each term's factors, as patsy reads one side of a formula. The intercept has none."""
    try:
        terms = patsy.ModelDesc.from_formula(f"~ {text}").rhs_termlist
    except (patsy.PatsyError, SyntaxError, AssertionError) as error:
        raise ValueError(f"Cannot read the `{argument}`: {error}") from None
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
