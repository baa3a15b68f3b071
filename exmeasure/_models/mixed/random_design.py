"""The columns that have random effects, from `re_formula`."""

from typing import Any

import numpy as np
import pandas as pd
import patsy

from exmeasure.formula._design.build import Request
from exmeasure.formula._parse.declarations import rewrite
from exmeasure.formula._parse.terms import terms_of
from exmeasure.formula._read.expression import Expression
from exmeasure.formula._read.scope import Scope
from exmeasure.formula._read.source import Frame, Source


def _noisy_slope(name: str) -> ValueError:
    return ValueError(
        f"`re_formula` gives a random slope to the noisy variable `{name}`. That puts its error "
        "inside the groups' covariance, where it cannot be corrected. Keep its fixed effect, and "
        "give random slopes only to exact covariates."
    )


def _factors(text: str, formula: str, scope: Scope) -> list[Expression]:
    """The factors of `re_formula`, each of which must be exact."""
    if marked := rewrite(f"y ~ {text}")[2]:
        raise _noisy_slope(marked[0].name)
    declarations = rewrite(formula)[2]
    forms = {form: m for m, each in enumerate(declarations) for form in each.forms}
    codes = dict.fromkeys(code for term in terms_of(text, "re_formula") for code in term)
    factors = [Expression(code, scope, forms) for code in codes]
    for m, each in enumerate(declarations):
        raw = {name for text in each.measurements for name in Expression(text, scope).columns}
        if any(m in factor.noisy or raw & set(factor.columns) for factor in factors):
            raise _noisy_slope(each.name)
    return factors


def random_design(re_formula: Any, request: Request) -> dict[str, Any]:
    """Each column by its name, with a value for every row of the data; NaN where there is none."""
    if re_formula is None:
        return {"Intercept": 1.0}
    response, _, text = str(re_formula).rpartition("~")
    if not isinstance(re_formula, str) or response.strip() or "|" in text or not text.strip():
        raise ValueError(
            "`re_formula` names the terms that differ between the `groups`, as in '~ time' for an "
            f"intercept and a slope, or '~ 0 + time' for a slope alone; not {re_formula!r}."
        )
    source = Source(request.data, request.subset)
    scope = Scope.capture(source, request.eval_env)
    factors, size = _factors(text, request.formula, scope), len(source.chosen_labels)
    frame = Frame({name: source.column(name) for f in factors for name in f.columns}, size)
    data = pd.DataFrame({name: frame[name] for name in frame.raw}, pd.RangeIndex(size))
    for name in data.select_dtypes("category"):
        data[name] = data[name].cat.remove_unused_categories()
    data = data[frame.complete(frame.raw)]
    names = patsy.EvalEnvironment([{"np": np}, *(factor.constants for factor in factors)][::-1])
    try:
        design = patsy.dmatrix(text, data, names, return_type="dataframe")
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot read the `re_formula`: {error}") from None
    if not design.shape[1]:
        raise ValueError("The `re_formula` has no terms. Leave it out for a random intercept.")
    columns = np.full((design.shape[1], len(source.labels)), np.nan)
    rows = design.index if source.positions is None else source.positions[design.index]
    columns[:, rows] = design.to_numpy().T
    return dict(zip(design.columns, columns, strict=True))
