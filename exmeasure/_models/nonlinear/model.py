"""Exponential and sine means, whose kernels have closed forms, and any other mean."""

import keyword
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from exmeasure import losses
from exmeasure._estimation.mixture.build import mean_likelihood
from exmeasure._estimation.mixture.responses.predictors import FunctionPredictor
from exmeasure._estimation.problem import Likelihood
from exmeasure._estimation.solving.newton import Solver
from exmeasure._inputs.checks import coefficient_vector
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import strict_keywords
from exmeasure._models.model import ExtrapolationModel, formula_model, index_model
from exmeasure._models.nonlinear.objective import (
    NlsObjective,
    difference_steps,
    jacobian,
    nls_objective,
)
from exmeasure._objectives.base import Objective
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array
from exmeasure.formula._design.build import Request
from exmeasure.formula._read.plan import Mean


@dataclass(frozen=True)
class NlsFamily(ModelFamily):
    tag = "nls"
    stored = ("start",)

    start: Array

    @property
    def features(self) -> frozenset[Feature]:
        errors = (Feature.BERKSON, Feature.LAPLACE, Feature.MISCLASSIFIED)
        return frozenset({*errors, Feature.NONLINEAR_TERMS, Feature.LIKELIHOOD})

    def starting_at(self, start: Array) -> tuple[ModelFamily, None]:
        # The working coordinates are built about the minimum, so the start comes before them.
        return replace(self, start=start), None

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        assert layout.encoder is not None
        table = data.table(self.title)
        return nls_objective(table, sample, layout.names, layout.encoder.mean, self.start)

    def likelihood(
        self, layout: Layout, objective: Objective, naive: Array, solver: Solver
    ) -> Likelihood:
        assert isinstance(objective, NlsObjective)
        # One-sided differences want a shorter step than central ones.
        mean = FunctionPredictor(objective.mean, objective.coordinates, objective.steps / 100)
        found = mean_likelihood(objective, naive, solver, mean)
        return replace(found, required="Berkson error" * self.needs_likelihood(layout))

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        assert layout.encoder is not None
        if len(table.noisy) != len(layout.noise.names):
            raise ValueError("A nonlinear mean has no design matrix: use transform=True.")
        mean = layout.encoder.mean(table, table.noisy[:, None])
        return mean(coefs)[0], jacobian(mean, coefs, difference_steps(mean, coefs))[:, 0]


@strict_keywords
def ex_nls(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    start: Mapping[str, float] | None = None,
    mean: Callable[..., Any] | None = None,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Nonlinear least squares, corrected for measurement error.

    The right-hand side is a Python expression for the mean, not a list of terms.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`.

    Parameters
    ----------
    start : dict
        The parameters' names and starting values.
    mean : callable, optional
        The mean as a function. The right-hand side then lists its variables, joined by ``+``; it
        is called with those in order, and with the parameters by keyword.
    """
    names = list(start.keys()) if isinstance(start, (Mapping, pd.Series)) else []
    if not names or not all(
        isinstance(n, str) and n.isidentifier() and not keyword.iskeyword(n) for n in names
    ):
        raise ValueError(
            "`start` must be a dict from each parameter's name, a Python identifier, to its "
            "starting value, as in start={'a': 1, 'b': 0.5}."
        )
    if mean is not None and not callable(mean):
        raise ValueError(
            f"`mean` must be a function, such as lambda x, a, b: a * x / (b + x), not {mean!r}."
        )
    family = NlsFamily("NLS", coefficient_vector("start", start, names))
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    return formula_model(family, request, Mean(names, mean))


@strict_keywords
def ex_exp(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Least squares with the mean exp(eta), corrected for measurement error.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`; `offset` and `exposure` as in `ex_glm`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    return index_model(losses.Exponential(), request, offset, exposure)


@strict_keywords
def ex_sine(
    formula: str,
    data: Any,
    subset: Any = None,
    *,
    error_cov: Any = None,
    validation: Any = None,
    weights: Any = None,
    missing: str = "drop",
    eval_env: Any = None,
) -> ExtrapolationModel:
    """Least squares with the mean sin(eta), corrected for measurement error.

    `formula`, `data`, `subset`, `error_cov`, `validation`, `weights`, `missing` and `eval_env` are
    as in `ex_ols`.
    """
    request = Request(formula, data, subset, missing, eval_env, error_cov, weights, validation)
    return index_model(losses.Sine(), request)
