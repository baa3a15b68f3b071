"""What differs between models: the objective, the prediction, and what is reported."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Likelihood, Problem
from exmeasure._estimation.solving.newton import Solver
from exmeasure._inputs.checks import check_finite
from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import Objective
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import Feature, check_features
from exmeasure._specification.data import Data, Layout
from exmeasure._types import Array, PerRow

_BY_TAG: dict[str, type["ModelFamily"]] = {}


class Outcomes(NamedTuple):
    """The (outcomes, n) means at an index, and their slopes in it. A lone outcome has no name."""

    names: list[str]
    means: Array
    slopes: Array


@dataclass(frozen=True)
class ModelFamily:
    """A family of models. A subclass needs a `tag` and an `objective`; the rest has defaults.

    Attributes
    ----------
    title : names the model in the summary, and in messages
    tag : names the class in saved files
    stored : the further fields that are saved; a pair is a saved key and the field that it holds
    independent_rows : False if only whole `clusters` are independent, whatever `cov_type` is
    ranks_response : whether it is given all the levels of an ordered response, used or not
    jackknifes_groups : whether such a model has an HC3 that leaves out a cluster at a time
    results_class : a subclass of the results, if the family has methods of its own
    """

    tag: ClassVar[str]
    stored: ClassVar[tuple[str | tuple[str, str], ...]] = ()
    results_class: ClassVar[type | None] = None
    has_intercept: ClassVar[bool] = True
    default_prediction: ClassVar[str] = "mean"
    default_cov_type: ClassVar[str] = "HC3"
    independent_rows: ClassVar[bool] = True
    ranks_response: ClassVar[bool] = False
    jackknifes_groups: ClassVar[bool] = False

    title: str

    def __init_subclass__(cls) -> None:
        if "tag" in vars(cls):
            _BY_TAG[cls.tag] = cls

    @staticmethod
    def tagged(tag: str) -> type["ModelFamily"]:
        return _BY_TAG[tag]

    @property
    def features(self) -> frozenset[Feature]:
        """What this family can take, beyond classical normal error in linear terms."""
        return frozenset()

    @property
    def advice(self) -> dict[Feature, str]:
        """What to do instead of a feature that it refuses, where the usual advice is wrong."""
        return {}

    def check(self, used: Mapping[Feature, str]) -> None:
        # A reference gives classical error, which every family takes.
        check_features(self.title, self.features | {Feature.REFERENCE}, used, self.advice)

    def needs_likelihood(self, layout: Layout) -> bool:
        """Whether Berkson error leaves the other routes biased."""
        return bool(layout.noise.known_by("berkson"))

    def needs_normal_error(self, layout: Layout) -> bool:
        """Whether the correction counts on more of the error than its variance."""
        return True

    def many_groups_advice(self, layout: Layout) -> str | None:
        """What to do in place of a dummy for each of many small groups; None if they do no harm."""
        return "Of our models, ex_ols, ex_poisson and ex_logit can take them, by `absorb`."

    def routed(self, method: str, extrapolant: Any) -> tuple["ModelFamily", str]:
        """The family and the route, once the user's choice of route is known."""
        return self, method

    def default_covariance(self) -> str:
        return self.default_cov_type

    @property
    def settings(self) -> tuple[str, ...]:
        """The keywords of ``fit`` that belong to this family, such as a quantile's `q`."""
        return ()

    def configured(self, **settings: Any) -> "ModelFamily":
        return replace(self, **settings)

    def clusters(self, table: Table) -> Array | None:
        """Codes of the groups that standard errors are clustered on by default."""
        return None

    def clustered_covariance(self) -> str:
        """The default `cov_type` when there are such `clusters`."""
        return "cluster"

    def starting_at(self, start: Array) -> tuple["ModelFamily", Array | None]:
        """The family, and the start that is left for the solver, given `start_params`."""
        return self, start

    @property
    def monotone(self) -> bool:
        """Whether the mean rises with the linear predictor."""
        return True

    def response_levels(self, name: str, levels: list[Any], ordered: bool) -> list[Any]:
        """The order in which a categorical response's levels are numbered."""
        if all(map(pd.api.types.is_bool, levels)):
            return [False, True]
        raise ValueError(
            f"The response `{name}` is not numeric. Convert it to numbers; a binary model also "
            "takes booleans, or exactly two categories."
        )

    def response_columns(self, name: str, values: Array) -> dict[str, Array]:
        """The table's columns for a (columns, n) response, checked."""
        if len(values) != 1:
            raise ValueError(
                f"The response `{name}` has several columns, but this model takes one."
            )
        check_finite(name, values)
        return {"endog": values[0]}

    def tuned(self, layout: Layout, data: Data, sample: SampleSummary) -> "ModelFamily":
        """This family with whatever it chooses from the data, which refits then keep."""
        return self

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        raise NotImplementedError

    def likelihood(
        self, layout: Layout, objective: Objective, naive: Array, solver: Solver
    ) -> Likelihood:
        """For a family that takes that route: the likelihood of the rows of its `objective`."""
        raise NotImplementedError

    def finished(self, data: Data, coefs: Array) -> "ModelFamily":
        """This family with whatever its predictions need from the fit."""
        return self

    def with_statistics(self, problem: Problem, options: Options, fit: Fit) -> "ModelFamily":
        """This family with whatever it measures at the estimate, such as a residual variance."""
        return self

    def param_names(self, layout: Layout) -> list[str]:
        """The names of the reported parameters."""
        return self.coef_names(layout)

    def coef_names(self, layout: Layout) -> list[str]:
        """The names of all the coefficients; the reported parameters come first."""
        return layout.names

    def report(self, coefs: Array, estimate: Array) -> Array:
        """The parameters for coefficients on the last axis, in the form that `estimate` has."""
        return coefs

    def report_slopes(self, coefs: Array) -> Array:
        return np.eye(coefs.size)

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        """The linear predictor, and its (coefficients, n) gradient."""
        return coefs @ table.exog + table.offset, table.exog

    def extra_variance(self, table: Table) -> PerRow:
        """Variance of the linear predictor that is not due to the coefficients."""
        return 0.0

    def response_variance_se(self) -> float:
        """The standard error of `response_variance`."""
        return 0.0

    def response_variance(self) -> float | None:
        """That of a new true response about its mean, if the model has one."""
        return None

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        return eta, 1.0

    def outcomes(self, layout: Layout, eta: Array, coefs: Array) -> Outcomes:
        """What marginal effects are taken of, if it depends on the design through one index."""
        raise ValueError(
            f"This {self.title} model has no marginal effects. Read its `params`, or compare "
            "predictions with get_prediction."
        )

    def effect_columns(self, layout: Layout) -> list[int]:
        """The design's columns that have a marginal effect of their own, unless constant."""
        return list(range(len(layout.names)))

    def residuals(self, layout: Layout, data: Data, coefs: Array, fitted: Array) -> Array:
        return data.table("`resid`").endog - fitted

    def facts(self) -> list[tuple[str, str]]:
        """Further lines for the top of the summary."""
        return []

    def notes(self) -> list[str]:
        """Remarks for the foot of the summary."""
        return []

    def doubts(self, params: pd.Series, bse: pd.Series) -> list[str]:
        """Warnings that only this family can call for."""
        return []

    @property
    def offsets(self) -> tuple[str, ...]:
        """Which of `offset` and `exposure` a prediction takes."""
        return ()

    def check_exposure(self, exposure: Any) -> None:
        if exposure is not None and "exposure" not in self.offsets:
            raise ValueError("`exposure` is for models with a log link. Use `offset` instead.")


def are_many(columns: int, rows: int) -> bool:
    """Whether so many exact columns bias a plain correction noticeably, beside its uncertainty."""
    return columns > max(10, rows**0.5 / 4)
