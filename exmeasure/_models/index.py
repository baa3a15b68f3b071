"""Any loss of one linear index."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from exmeasure._estimation.mixture.build import (
    binary_likelihood,
    linear_likelihood,
    loss_likelihood,
    mean_likelihood,
)
from exmeasure._estimation.mixture.responses.predictors import (
    DesignPredictor,
    IndexPredictor,
    LinearPredictor,
    MappedPredictor,
)
from exmeasure._estimation.problem import Likelihood
from exmeasure._estimation.solving.newton import Solver
from exmeasure._inputs.checks import check_finite, refuse_rows
from exmeasure._measurement.sample import SampleSummary
from exmeasure._messages import warn
from exmeasure._objectives.base import Objective
from exmeasure._objectives.berkson import BerksonLogMean
from exmeasure._objectives.index import index_objective
from exmeasure._objectives.integrated.nonlinear_design import nonlinear_design_objective
from exmeasure._objectives.row_loss import LossObjective
from exmeasure._rows.table import Table
from exmeasure._specification.compatibility import INDEX_FEATURES, Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily, Outcomes
from exmeasure._types import Array, PerRow
from exmeasure.losses import (
    LARE,
    LPRE,
    Expectile,
    Exponential,
    Gamma,
    Logit,
    Loss,
    NegativeBinomial,
    Poisson,
    Quantile,
    SquaredError,
    Tweedie,
)
from exmeasure.losses._base import LogLink
from exmeasure.losses._integrated import Binomial
from exmeasure.losses._kinked import KinkedLoss

_BY_LIKELIHOOD = (Binomial, Quantile, Expectile, Exponential)
# Models for a mean that is exp(index), which Berkson error only multiplies by a known factor.
_LOG_MEANS = (Poisson, Gamma, Tweedie, NegativeBinomial, Exponential)


@dataclass(frozen=True)
class IndexFamily(ModelFamily):
    tag = "index"
    stored: ClassVar[tuple[str, ...]] = ("loss",)

    loss: Loss

    @property
    def features(self) -> frozenset[Feature]:
        loss = self.loss
        taken = {
            Feature.LIKELIHOOD: isinstance(loss, _BY_LIKELIHOOD),
            Feature.BERKSON: isinstance(loss, _BY_LIKELIHOOD) or type(loss) in _LOG_MEANS,
            Feature.LAPLACE: not isinstance(loss, (KinkedLoss, Expectile)),
            Feature.MISCLASSIFIED_RESPONSE: isinstance(loss, Binomial),
        }
        return INDEX_FEATURES | {feature for feature, is_taken in taken.items() if is_taken}

    def needs_likelihood(self, layout: Layout) -> bool:
        shifted = type(self.loss) in _LOG_MEANS and layout.noise.degree <= 1
        return not shifted and super().needs_likelihood(layout)

    @property
    def advice(self) -> dict[Feature, str]:
        if isinstance(self.loss, Binomial):
            instead = (
                "For a response that is sometimes wrong, write mc(y, sensitivity=, specificity=)."
            )
        elif isinstance(self.loss, (Quantile, Expectile)):
            instead = (
                "Such error pushes quantiles and expectiles outwards, though an independent one "
                "of one size leaves their slopes alone if the spread is constant. Leave me() out, "
                "or use ex_ols, which gives the intrinsic scatter."
            )
        elif isinstance(self.loss, LogLink) and type(self.loss) not in (LARE, LPRE):
            return {
                Feature.LIKELIHOOD: "It is corrected without one, so leave `method` out. It takes "
                "Berkson error only in terms that are linear in the noisy variables."
            }
        else:
            instead = "Leave me() out, which is right if that error is independent and symmetric."
        return {Feature.RESPONSE_ERROR: instead}

    def many_groups_advice(self, layout: Layout) -> str | None:
        if type(self.loss) in (Poisson, Logit):
            return "Leave them out of the formula, and pass the factor as `absorb`."
        return super().many_groups_advice(layout)

    @property
    def settings(self) -> tuple[str, ...]:
        return ("q",) if isinstance(self.loss, (Quantile, Expectile)) else ()

    def configured(self, **settings: Any) -> ModelFamily:
        if "q" in settings:
            settings["loss"] = type(self.loss)(**{"q": settings.pop("q")})
        return replace(self, **settings)

    @property
    def monotone(self) -> bool:
        return self.loss._monotone

    @property
    def offsets(self) -> tuple[str, ...]:
        return ("offset", "exposure") if isinstance(self.loss, LogLink) else ("offset",)

    def response_levels(self, name: str, levels: list[Any], ordered: bool) -> list[Any]:
        if (
            isinstance(self.loss, Binomial)
            and len(levels) == 2
            and not all(map(pd.api.types.is_bool, levels))
        ):
            return levels
        return super().response_levels(name, levels, ordered)

    def response_columns(self, name: str, values: Array) -> dict[str, Array]:
        if len(values) == 2 and isinstance(self.loss, Binomial):
            check_finite(name, values)
            refuse_rows(name, values < 0, values, "counts of successes and failures, zero or more")
            trials = values.sum(axis=0)
            refuse_rows(name, trials == 0, trials, "counts with at least one trial in a row")
            return {"endog": values[0] / trials, "trials": trials}
        columns = super().response_columns(name, values)
        rule = f"{self.loss.domain} for the {type(self.loss).__name__} loss"
        refuse_rows(name, ~self.loss.allows(values[0]), values[0], rule)
        return columns

    def objective(self, layout: Layout, data: Data, sample: SampleSummary) -> Objective:
        if layout.noise.degree <= 1:
            objective = index_objective(data.tables, sample, layout.names, self.loss)
            shifted = type(self.loss) in _LOG_MEANS and np.any(sample.berkson)
            return BerksonLogMean(**vars(objective)) if shifted else objective
        assert layout.encoder is not None
        design = layout.encoder.noisy_design
        return nonlinear_design_objective(data.tables, sample, layout.names, self.loss, design)

    def likelihood(
        self, layout: Layout, objective: Objective, naive: Array, solver: Solver
    ) -> Likelihood:
        loss, noise, linear = self.loss, layout.noise, layout.noise.degree <= 1
        limits = any(objective.rows.collect(lambda block: "limit" in block.table.columns))
        index: IndexPredictor = LinearPredictor(objective.noise)
        if not linear:
            if limits or noise.response_variables.size:
                raise ValueError(
                    "The likelihood route takes error or limits on the response only beside terms "
                    "that are linear in the noisy variables, and not "
                    f"{layout.features[Feature.NONLINEAR_TERMS]}. Drop those terms."
                )
            assert layout.encoder is not None
            basis = objective.coordinates.basis
            index = DesignPredictor(layout.encoder.noisy_design, noise.design_columns, basis)
        if isinstance(loss, Binomial):
            objective.rows.collect(lambda block: _check_counts(layout.endog_name, block.table))
            found = binary_likelihood(objective, naive, solver, index, loss)
        elif isinstance(loss, (Quantile, Expectile)):
            assert isinstance(objective, LossObjective)
            found = loss_likelihood(objective, naive, solver, index)
        elif linear and type(loss) is SquaredError:
            found = linear_likelihood(objective, naive, solver)
        else:
            found = mean_likelihood(objective, naive, solver, MappedPredictor(index, loss), linear)
        required = "limits" if limits else "Berkson error" * self.needs_likelihood(layout)
        return replace(found, required=required, assumed=found.assumed + _limits(objective))

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        return self.loss.mean(eta)

    def outcomes(self, layout: Layout, eta: Array, coefs: Array) -> Outcomes:
        if not self.has_intercept:
            return super().outcomes(layout, eta, coefs)
        mean, slope = self.mean(eta)
        return Outcomes([], mean[None], np.broadcast_to(slope, eta.shape)[None])

    def facts(self) -> list[tuple[str, str]]:
        settings = getattr(self.loss, "__dict__", {}).items()
        return [(name, f"{v:g}") for name, v in settings if name in ("q", "alpha", "var_power")]


def _limits(objective: Objective) -> str:
    """A sentence for the summary, if some responses are limits."""
    sides = np.hstack(objective.rows.collect(lambda block: block.table.columns.get("limit", 0)))
    counts = {"upper": np.sum(sides > 0), "lower": np.sum(sides < 0)}
    listed = " and ".join(f"{count} {side}" for side, count in counts.items() if count)
    return (
        listed and f" The responses include {listed} limits, which the naive fit takes as values."
    )


def _check_counts(name: str, table: Table) -> None:
    if "trials" not in table.columns and not np.isin(table.endog, (0, 1)).all():
        raise ValueError(
            f"The likelihood route needs `{name}` to be 0 or 1, since a proportion alone has no "
            "likelihood. Give the counts, as in 'successes + failures ~ ...'."
        )


def warn_of_unfitted_levels(table: Table) -> None:
    """For a prediction from a model that absorbs factors."""
    if unknown := np.any(table.columns.get("absorb", np.zeros((1, 1))) < 0, axis=0).sum():
        rows = f"{unknown} rows have a level of `absorb` that was not fitted."
        warn([f"{rows} They get the mean effect."])
