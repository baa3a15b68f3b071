"""The reasons to doubt a model that show in its data, before it is fitted."""

from collections.abc import Container

import numpy as np

from exmeasure._inputs.covariance_options import CovarianceRequest
from exmeasure._measurement.copies import crosses
from exmeasure._measurement.sample import SampleSummary
from exmeasure._measurement.validation.misfit import dependence_doubts, reference_doubts
from exmeasure._measurement.validation.readings import Readings
from exmeasure._measurement.validation.selection import chosen_by, selection_doubt
from exmeasure._messages import quoted
from exmeasure._objectives.within import varies_within, varying
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily, are_many
from exmeasure._types import Array

# A column that is zero in all but this many rows is the dummy of a small group.
_SMALL_GROUP = 40
# Ties from rounding seldom make a variable constant in this share of the groups.
_MOSTLY = 0.8


def _constant_share(values: Array, groups: Array) -> float:
    """Among the groups of several rows, the share in which `values` do not vary."""
    several = np.bincount(groups) > 1
    return float(np.mean(~varying(values, groups)[several])) if several.any() else 0.0


def partly_shared_doubts(
    family: ModelFamily,
    layout: Layout,
    data: Data,
    sample: SampleSummary,
    shared: Container[int] = (),
) -> list[str]:
    """Warnings of a variable that was measured once for each of a model's own groups, but is not
    constant in them as it is fitted. Only a constant one is taken to have a shared error, as those
    in `shared` already are."""
    table, model = data.in_memory, layout.measurement
    if table is None or (groups := family.clusters(table)) is None:
        return []
    recorded, found = model.as_recorded(table, layout.moved) if model.lines else table, []
    for m in (each for each in layout.noise.covariates if each not in shared):
        share = _constant_share(recorded.noisy[m], groups)
        if share > _MOSTLY and sample.error_cov[m, m] and varies_within(table.noisy[m], groups):
            where, way_out = (
                ("every group, but its `reference` or `by` has not", "those")
                if share == 1
                else ("most groups, but not in all", "it")
            )
            found.append(
                f"`{layout.noise.names[m]}` has one value in {where}. Each row is therefore taken "
                "to have an error of its own, which is wrong if the variable was measured once "
                f"for each group. If it was, make {way_out} the same in all of a group's rows."
            )
    return found


def many_groups_doubts(family: ModelFamily, layout: Layout, data: Data, n: int) -> list[str]:
    """A warning of dummies for many small groups, among `n` rows."""
    advice = family.many_groups_advice(layout)
    if advice is None or not layout.noise.names or not are_many(len(layout.names), n):
        return []
    rows = data.tables.sum(lambda table: np.count_nonzero(table.exog, axis=1))
    small = np.flatnonzero(rows <= min(_SMALL_GROUP, n / 8))
    if not are_many(small.size, n):
        return []
    return [
        f"The model has a dummy for each of {small.size} small groups, such as "
        f"`{layout.names[small[0]]}`. That biases the estimates, however many groups there "
        f"are. {advice}"
    ]


def copies_doubts(sample: SampleSummary, data: Data, covariance: CovarianceRequest) -> list[str]:
    """A warning that rows share one measurement, and that `covariance` does not allow for it."""
    copied = [] if "groups" in covariance.labels else sample.copied
    if copied and covariance.clustered:  # by the model's own groups
        table, names = data.table("Clustering"), sample.noise.names
        clusters = table.columns["groups"]
        copied = [name for name in copied if crosses(table.noisy[names.index(name)], clusters)]
    if not copied:
        return []
    return [
        f"The values of {quoted(copied)} seem to be copied across rows, as when a "
        "subject is measured once and has several rows. Those rows share one error, so the "
        "intervals are too narrow. Pass the subject as fit(groups=...)."
    ]


def _exact_variables(layout: Layout, table: Table) -> dict[str, Array]:
    """The design's columns and the response, as far as they have no error."""
    model, noise = layout.measurement, layout.noise
    inexact, names = {*noise.design_columns, *model.columns}, layout.names * layout.has_design
    exact = {name: table.exog[j] for j, name in enumerate(names) if j not in inexact}
    if not (noise.response_variables.size or any(each.response for each in model.rates)):
        exact[layout.endog_name] = table.endog
    return exact


def validation_doubts(layout: Layout, data: Data) -> list[str]:
    """Warnings that the rows which the data themselves validate do not suit the declared error."""
    if not layout.measurement.validated:
        return []
    table, found = data.table("`reference`"), []
    exact = _exact_variables(layout, table)
    for part in layout.measurement.validated:
        readings = Readings.of(table.columns, part.name)
        found += reference_doubts(part, readings)
        # Choosing rows by the recorded value relates their errors to all else.
        if part.name not in chosen_by(part, table, layout.endog_name):
            found += dependence_doubts(part, readings, table.weights, exact)
    return found


def selection_doubts(layout: Layout, data: Data, method: str) -> list[str]:
    """Warnings that the validated rows were not chosen at random.

    A likelihood that estimates the rates itself holds under any choice by what was recorded.
    """
    model = layout.measurement
    parts = model.lines if method == "likelihood" and model.joint else model.validated
    if not parts:
        return []
    table = model.as_recorded(data.table("`reference`"), layout.moved)
    return [
        selection_doubt(part, names, "weights" in table.columns)
        for part in parts
        if (names := chosen_by(part, table, layout.endog_name))
    ]
