"""Any loss of one linear index."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from exmeasure._inputs.checks import check_finite, refuse_rows
from exmeasure._measurement.sample import SampleSummary
from exmeasure._objectives.base import Objective
from exmeasure._objectives.index import index_objective
from exmeasure._objectives.nonlinear_design import nonlinear_design_objective
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily, Outcomes
from exmeasure._types import Array, PerRow
from exmeasure.losses import LARE, LPRE, Expectile, Logit, Loss, Poisson, Quantile
from exmeasure.losses._base import LogLink
from exmeasure.losses._integrated import Binomial


@dataclass(frozen=True)
class IndexFamily(ModelFamily):
    tag = "index"
    stored: ClassVar[tuple[str, ...]] = ("loss",)

    loss: Loss

    @property
    def features(self) -> frozenset[Feature]:
        return frozenset({Feature.DASK, Feature.NONLINEAR_TERMS})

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
            return {}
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
            return index_objective(data.tables, sample, layout.names, self.loss)
        assert layout.encoder is not None
        design = layout.encoder.noisy_design
        return nonlinear_design_objective(data.tables, sample, layout.names, self.loss, design)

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
