"""Comparisons between all pairs of a factor's levels."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from statsmodels.stats.contrast import MultiCompResult, t_test_multi

from exmeasure._messages import check_between, quoted
from exmeasure._results.estimates import CorrectedEstimates


def pairwise_tests(
    results: CorrectedEstimates,
    term_name: str,
    method: str | Sequence[str],
    alpha: float,
    factor_labels: Sequence[str] | None,
) -> MultiCompResult:
    check_between("alpha", alpha, 0, 1)
    info: Any = getattr(results.model.data, "design_info", None)
    factors = {
        term.name(): term
        for term in (info.terms if info else ())
        if [info.factor_infos[factor].type for factor in term.factors] == ["categorical"]
    }
    if term_name not in factors:
        these = f"Here they are {quoted(factors)}." if factors else "This model has none."
        raise ValueError(
            f"`term_name` must be a term of the formula that is one categorical variable, not "
            f"{term_name!r}. {these} Use t_test for other comparisons."
        )
    term = factors[term_name]
    (factor,), (coding,) = term.factors, info.term_codings[term]
    matrix, levels = coding.contrast_matrices[factor].matrix, info.factor_infos[factor].categories
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(f"`factor_labels` needs {len(levels)} labels, for {quoted(levels)}.")
    names = levels if factor_labels is None else list(factor_labels)
    pairs = list(combinations(range(len(levels)), 2))
    contrasts = np.zeros((len(pairs), len(results.params)))
    contrasts[:, info.term_slices[term]] = [matrix[j] - matrix[i] for i, j in pairs]
    labels = [f"{names[j]}-{names[i]}" for i, j in pairs]
    frame = t_test_multi(results, contrasts, method, alpha, contrast_names=labels)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term,
        contrast_labels=labels,
        term_encoding_matrix=matrix,
    )
