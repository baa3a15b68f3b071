"""A family joined to its data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from exmeasure._estimation.fit import Fit
from exmeasure._estimation.mixture.build import MOST_AXES
from exmeasure._estimation.options import Options
from exmeasure._estimation.problem import Problem
from exmeasure._estimation.solving.naive import fit_naive
from exmeasure._estimation.solving.newton import Solver
from exmeasure._inputs.covariance_options import (
    LABEL_KEYWORDS,
    CovarianceRequest,
    covariance_request,
)
from exmeasure._measurement.copies import crosses
from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._measurement.suspicions import sample_doubts
from exmeasure._measurement.validation.selection import chosen_by, selection_doubt
from exmeasure._messages import NoSolutionError, quoted
from exmeasure._objectives.base import Objective
from exmeasure._rows.pieces import LocalRows, nested, quietly
from exmeasure._rows.sampling_design import unit_codes, units_by_stratum
from exmeasure._specification.compatibility import Feature, check_settings
from exmeasure._specification.data import Data, Layout, lonely_strata
from exmeasure._specification.family import ModelFamily, are_many
from exmeasure._specification.validated import (
    calibrated,
    corrected_objective,
    likelihood_of,
    recorded_objective,
    resampled_study,
    with_nuisance,
)
from exmeasure._types import Array

# A column that is zero in all but this many rows is the dummy of a small group.
_SMALL_GROUP = 40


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
        doubts += layout.measurement.doubts(data.tables)
        spec = cls(family, layout, sample, data)
        return spec.doubting(doubts + spec._many_groups())

    def doubting(self, doubts: list[str]) -> "Specification":
        """With further warnings for the summary to repeat."""
        return replace(self, layout=replace(self.layout, doubts=self.layout.doubts + doubts))

    def _many_groups(self) -> list[str]:
        layout, n = self.layout, self.sample.nobs
        advice = self.family.many_groups_advice(layout)
        if advice is None or not layout.noise.names or not are_many(len(layout.names), n):
            return []
        rows = self.rows("Fitting").tables.sum(lambda table: np.count_nonzero(table.exog, axis=1))
        small = np.flatnonzero(rows <= min(_SMALL_GROUP, n / 8))
        if not are_many(small.size, n):
            return []
        return [
            f"The model has a dummy for each of {small.size} small groups, such as "
            f"`{layout.names[small[0]]}`. That biases the estimates, however many groups there "
            f"are. {advice}"
        ]

    def routed(self, method: str, extrapolant: Any, cov_type: Any) -> tuple["Specification", str]:
        """The route that `method` comes to, once the whole combination has been checked."""
        family, used = self.family, self.layout.features
        data = self.rows("Fitting")
        if data.in_memory is None:
            used[Feature.DASK] = ""
        if Feature.RESPONSE_ERROR in used and any(
            data.tables.collect(lambda table: "limit" in table.columns)
        ):
            used[Feature.LIMITS] = ""
        family.check(used)
        needed = (
            "limits"
            if Feature.LIMITS in used
            else "Berkson error" * family.needs_likelihood(self.layout)
        )
        if needed and (method not in ("auto", "likelihood") or extrapolant is not None):
            raise ValueError(
                f"Only the likelihood route allows for {needed} in this model. Leave `method` and "
                "`extrapolant` out."
            )
        if self.layout.measurement.rates:
            method = self._route_over_levels(method, extrapolant, needed)
        if needed or method == "likelihood":
            method = "likelihood"
            if self.layout.noise.names or not self.layout.measurement.rates:
                used[Feature.LIKELIHOOD] = needed and f"needed for {needed}"
        for feature in (Feature.HC2, Feature.NONROBUST):
            if str(cov_type).upper() == feature.name:
                used[feature] = ""
        family.check(used)
        family, method = family.routed(method, extrapolant)
        return replace(self, family=family), method

    def _route_over_levels(self, method: str, extrapolant: Any, needed: str) -> str:
        """With mc(), a binary model takes the likelihood route wherever it can."""
        asked, noise, data = (
            needed or method == "likelihood",
            self.layout.noise,
            self.rows("Fitting"),
        )
        if not asked and (method != "auto" or extrapolant is not None):
            return method
        binary = Feature.MISCLASSIFIED_RESPONSE in self.family.features and not data.tables.sum(
            lambda table: int("trials" in table.columns or not np.isin(table.endog, (0, 1)).all())
        )
        if asked and not binary:
            raise ValueError(
                f"With mc(), the likelihood route{needed and f', which is needed for {needed},'} "
                "is for a binary model of a 0/1 response. "
                + ("Leave one of them out." if needed else "Leave `method` out.")
            )
        mixture = Feature.LIKELIHOOD in self.family.features and data.in_memory is not None
        mixture = (
            mixture and not noise.laplace and (noise.degree <= 1 or len(noise.names) <= MOST_AXES)
        )
        return "likelihood" if binary and (asked or mixture or not noise.names) else method

    def copies_doubts(self, covariance: CovarianceRequest) -> list[str]:
        copied = [] if "groups" in covariance.labels else self.sample.copied
        if copied and covariance.clustered:  # by the model's own groups
            table, names = self.rows("Fitting").table("Clustering"), self.layout.noise.names
            clusters = table.columns["groups"]
            copied = [name for name in copied if crosses(table.noisy[names.index(name)], clusters)]
        if not copied:
            return []
        return [
            f"The values of {quoted(copied)} seem to be copied across rows, as when a "
            "subject is measured once and has several rows. Those rows share one error, so the "
            "intervals are too narrow. Pass the subject as fit(groups=...)."
        ]

    def selection_doubts(self, method: str) -> list[str]:
        """Warnings that the validated rows were not chosen at random.

        A likelihood that estimates the rates itself holds under any choice by what was recorded.
        """
        layout, model, found = self.layout, self.layout.measurement, []
        for part in (
            model.lines if method == "likelihood" and not model.separate else model.validated
        ):
            table = layout.measurement.as_recorded(self.rows("Fitting").table(""), layout.moved)
            if names := chosen_by(part, table, layout.endog_name):
                found.append(selection_doubt(part, names, "weights" in table.columns))
        return found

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

    def clustered(
        self, cov_type: Any, cov_kwds: Any, groups: Any
    ) -> tuple["Specification", CovarianceRequest]:
        """With the columns "groups" and "design_strata" in its tables, as the covariance needs."""
        data, family = self.rows("Fitting"), self.family
        table = data.in_memory
        own = None if table is None else family.clusters(table)
        default = family.default_covariance() if own is None else family.clustered_covariance()
        request = covariance_request(cov_type, cov_kwds, groups, default)
        request = request.completed(
            own is not None, family.independent_rows, family.jackknifes_groups
        )
        if request.cov_type == "bootstrap":
            data.table("The bootstrap")
        if request.labels:
            data = data.with_labels(request.labels)
        if own is not None and request.clustered:
            table = data.table("Clustering")
            if "groups" not in request.labels:
                data = replace(data, tables=LocalRows([table.with_columns(groups=own)]))
            if not family.independent_rows and not nested(own, unit_codes(data.table(""))):
                raise ValueError(
                    f"{quoted(LABEL_KEYWORDS[role] for role in request.labels)} splits the "
                    f"{family.title} model's own groups, whose rows are not independent. Leave it "
                    "out, or give larger clusters that hold whole groups."
                )
        if request.cov_type == "survey":
            units = units_by_stratum(data.tables, request.clustered)[1]
            if units.min() == 1:
                raise lonely_strata(f"{(units == 1).sum()} of the `strata` have")
            request = replace(request, strata=units.size)
        return replace(self, data=data), request

    def objective(self, purpose: str) -> Objective:
        build = partial(corrected_objective, self.family)
        return with_nuisance(build, self.layout, self.rows(purpose), self.sample)

    def uncorrected(self, fit: Fit, options: Options) -> Array:
        """The coefficients that ignore every error. A path may start with some of them undone."""
        if self.layout.all_normal and not self.layout.measurement.validated:
            return fit.naive
        try:
            objective = recorded_objective(self.family, self.layout, self.rows("Fitting"))
            names = self.family.coef_names(self.layout)
            naive = quietly(fit_naive, objective, Solver(options.maxiter), options.start, names)
        except NoSolutionError:
            return np.full(fit.naive.size, np.nan)
        return objective.coordinates.coefficients(naive.theta)

    def problem(self, purpose: str) -> Problem:
        names = self.family.coef_names(self.layout)
        likelihood = partial(likelihood_of, self.family, self.layout)
        return Problem(self.objective(purpose), names, self._resample, likelihood)

    def _resample(self, rng: np.random.Generator) -> Objective:
        """The objective on rows or clusters drawn with replacement, its error estimated anew."""
        table = self.rows("The bootstrap").table("The bootstrap")
        groups = table.columns.get("groups", np.arange(len(table)))
        count = groups.max() + 1
        times = np.bincount(rng.integers(count, size=count), minlength=count)[groups]
        rows = np.repeat(np.arange(len(table)), times)
        copy = np.arange(rows.size) - np.repeat(np.cumsum(times) - times, times)
        drawn = table.take(rows)
        for role in self.layout.role_levels:
            # A group that lies within a cluster is a new group each time that cluster is drawn.
            labels = np.atleast_2d(drawn.columns[role])
            for codes, before in zip(labels, np.atleast_2d(table.columns[role]), strict=True):
                apart = copy * nested(before, groups)
                codes[:] = np.unique(codes * (copy.max() + 1) + apart, return_inverse=True)[1]
        study = resampled_study(self.rows("The bootstrap").study, rng)
        layout, data = calibrated(self.layout, Data(LocalRows([drawn]), None, study=study))
        sample = summarise_sample(data.tables, layout.noise)
        return corrected_objective(self.family, layout, data, sample)
