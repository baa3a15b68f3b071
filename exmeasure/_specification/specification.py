"""A family joined to its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from exmeasure._estimation.problem import Problem
from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._measurement.suspicions import sample_doubts
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Objective
from exmeasure._specification.compatibility import check_settings
from exmeasure._specification.covariance import resampled
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.doubts import (
    many_groups_doubts,
    partly_shared_doubts,
    validation_doubts,
)
from exmeasure._specification.family import ModelFamily
from exmeasure._specification.validated import (
    calibrated,
    corrected_objective,
    likelihood_of,
    with_nuisance,
)


@dataclass(frozen=True)
class Specification:
    """`data` is None once the rows have been removed."""

    family: ModelFamily
    layout: Layout
    sample: SampleSummary
    data: Data | None

    @classmethod
    def of(cls, family: ModelFamily, layout: Layout, data: Data) -> "Specification":
        family.check(layout.features)
        layout, data = calibrated(layout, data)
        sample = summarise_sample(data.tables, layout.noise)
        if sample.nobs <= len(layout.names):
            raise NoSolutionError(
                f"There are {sample.nobs} usable rows for the {len(layout.names)} parameters "
                f"{quoted(layout.names)}. A fit needs more rows than parameters."
            )
        if not sample.endog_varies and family.has_intercept:
            raise NoSolutionError(
                f"The response `{layout.endog_name}` is constant, so there is nothing to fit."
            )
        family = family.tuned(layout, data, sample)
        doubts = sample_doubts(sample, family.needs_normal_error(layout))
        doubts += layout.measurement.doubts(data.tables) + validation_doubts(layout, data)
        doubts += many_groups_doubts(family, layout, data, sample.nobs)
        doubts += partly_shared_doubts(family, layout, data, sample)
        return cls(family, layout, sample, data).doubting(doubts)

    def doubting(self, doubts: list[str]) -> "Specification":
        """With further warnings for the summary to repeat."""
        return replace(self, layout=replace(self.layout, doubts=self.layout.doubts + doubts))

    def rows(self, purpose: str) -> Data:
        if self.data is None:
            raise ValueError(
                f"{purpose} needs the data, which these results no longer hold. Refit, or save a "
                "fit of a pandas DataFrame without remove_data."
            )
        return self.data

    def configured(self, settings: Mapping[str, Any]) -> "Specification":
        """With those of the family's own keywords of ``fit`` that are not None."""
        given = {name: value for name, value in settings.items() if value is not None}
        if "small_sample" not in self.family.settings and given.get("small_sample") is False:
            del given["small_sample"]  # the plain estimator is the only one
        check_settings(self.family.title, self.family.settings, given)
        return replace(self, family=self.family.configured(**given)) if given else self

    def objective(self, purpose: str) -> Objective:
        build = partial(corrected_objective, self.family)
        return with_nuisance(build, self.layout, self.rows(purpose), self.sample)

    def problem(self, purpose: str) -> Problem:
        names = self.family.coef_names(self.layout)
        likelihood = partial(likelihood_of, self.family, self.layout)
        return Problem(self.objective(purpose), names, self._resample, likelihood)

    def _resample(self, rng: np.random.Generator) -> Objective:
        """The objective on a resample, with its error estimated anew."""
        drawn = resampled(self.layout, self.rows("The bootstrap"), rng)
        layout, data = calibrated(self.layout, drawn)
        sample = summarise_sample(data.tables, layout.noise)
        return corrected_objective(self.family, layout, data, sample)
