"""Refitting under other sizes of error."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from exmeasure._estimation.routes.choice import fit_problem
from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._estimation.solving.progress import Progress
from exmeasure._inputs.checks import floats
from exmeasure._messages import NoSolutionError, check_between
from exmeasure._results.estimates import CorrectedEstimates
from exmeasure._rows.pieces import quietly
from exmeasure._specification.fitting import with_fitted_rates


def sensitivity_frame(results: CorrectedEstimates, scales: Any, alpha: float) -> pd.DataFrame:
    check_between("alpha", alpha, 0, 1)
    multiples = floats("scales", scales).ravel()
    if not multiples.size or not (np.isfinite(multiples) & (multiples >= 0)).all():
        raise ValueError(
            f"`scales` must be one or more numbers, each zero or more, not {scales!r}."
        )
    options = results._options
    spec = quietly(with_fitted_rates, results._spec, options)
    problem = spec.problem("`sensitivity`")
    naive = quietly(
        fit_naive, problem.objective, Solver(options.maxiter), options.start, problem.names
    )

    def refit(scale: float) -> CorrectedEstimates:
        changed = problem.changed(lambda objective: objective.rescaled(scale))
        fit = fit_problem(changed, options, Progress(), naive)
        family = spec.family.with_statistics(changed, options, fit)
        other = type(results)(results.model, replace(spec, family=family), options, fit)
        other.use_t = results.use_t
        return other

    def rows(scale: float) -> pd.DataFrame:
        try:
            other = results if scale == 1 else refit(scale)
        except NoSolutionError as error:
            numbers, method, note = np.full((4, len(results.params)), np.nan), "none", str(error)
        else:
            numbers = np.column_stack([other.params, other.bse, other.conf_int(alpha)]).T
            tables, model = spec.rows("`sensitivity`").tables, spec.layout.measurement
            negative = [d for r in model.rates for d in model.negative_shares(r, tables, scale)]
            method, note = other.method, " ".join(other._doubts + negative)
        columns = dict(zip(("estimate", "se", "lower", "upper"), numbers, strict=True))
        return pd.DataFrame(
            {
                "scale": scale,
                "term": results.params.index,
                **columns,
                "method": method,
                "note": note,
            }
        )

    return pd.concat(map(rows, multiples), ignore_index=True)
