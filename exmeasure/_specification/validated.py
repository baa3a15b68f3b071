"""A family's objective under a measurement model: calibrated, with its versions and nuisance."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from exmeasure._estimation.problem import Likelihood
from exmeasure._estimation.solving.newton import Solver
from exmeasure._measurement.sample import SampleSummary, summarise_sample
from exmeasure._measurement.validation.model import MeasurementModel
from exmeasure._measurement.validation.readings import Readings
from exmeasure._messages import NoSolutionError
from exmeasure._objectives.base import Nuisance, Objective
from exmeasure._objectives.versions.latent import latent_levels
from exmeasure._objectives.versions.objective import VersionedObjective, over_versions
from exmeasure._objectives.versions.weighting import Weighting, check_version_count
from exmeasure._rows.pieces import LocalRows
from exmeasure._rows.table import Table
from exmeasure._specification.data import Data, Layout
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array

# A direction of the measurement model with less of the variance than this has none.
_NO_VARIANCE = 1e-10


def calibrated(layout: Layout, data: Data) -> tuple[Layout, Data]:
    """With the measurement model estimated from the validated rows, and applied to all."""
    if not layout.measurement.validated:
        return layout, data
    model = layout.measurement.estimated(data.table("`reference`"), data.study)[0]
    layout = replace(layout, measurement=model)
    return layout, _applied(layout, data)


def _applied(layout: Layout, data: Data) -> Data:
    def applied(table: Table) -> Table:
        table = layout.measurement.applied(table, layout.moved)
        for j in layout.noise.design_columns:
            if not np.isfinite(table.exog[j]).all():
                raise NoSolutionError(
                    f"`{layout.names[j]}` is undefined at some calibrated values. State the error "
                    "on the scale of the model, as in me(np.log(z), reference=np.log(x))."
                )
        return table

    return data.mapped(applied)


def corrected_objective(
    family: ModelFamily, layout: Layout, data: Data, sample: SampleSummary
) -> Objective:
    """The family's objective, summed over versions of the rows if some errors are not normal."""
    objective, measurement = family.objective(layout, data, sample), layout.measurement
    laplace = layout.noise.laplace if family.needs_normal_error(layout) else []
    if not laplace and not measurement.rates:
        return objective
    check_version_count(
        {layout.noise.names[m]: 5 for m in laplace}
        | {rates.name: len(rates.levels) for rates in measurement.rates}
    )
    basis = objective.coordinates.basis[: len(layout.names)] if layout.has_design else None
    return over_versions(
        objective, Weighting(measurement, laplace, sample.scales, layout.moved, basis)
    )


def with_nuisance(
    build: Callable[[Layout, Data, SampleSummary], Objective],
    layout: Layout,
    data: Data,
    sample: SampleSummary,
) -> Objective:
    """What `build` makes, with all that a covariance needs to allow for the measurement model."""
    if not layout.measurement.validated:
        return build(layout, data, sample)
    table = data.table("`reference`")
    influences = layout.measurement.estimated(table, data.study)[1]
    sizes = np.linalg.norm(influences, axis=1, keepdims=True)
    scaled = influences / np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    roots, vectors = np.sqrt(values[values > _NO_VARIANCE]), vectors[:, values > _NO_VARIANCE]
    if not roots.size:
        return build(layout, data, sample)
    inside, outside = np.split((vectors / roots).T @ scaled, [len(table)], axis=1)

    def stepped(step: Array) -> MeasurementModel:
        return layout.measurement.moved(sizes * vectors * roots @ step)

    def under(model: MeasurementModel) -> Objective:
        other = replace(layout, measurement=model)
        if not model.lines:
            return build(other, data, sample)
        moved = _applied(other, data)
        return build(other, moved, summarise_sample(moved.tables, layout.noise))

    marked = replace(data, tables=LocalRows([table.with_columns(nuisance=inside)]))
    return replace(
        build(layout, marked, sample), nuisance=Nuisance(stepped, under, outside @ outside.T)
    )


def _as_recorded(family: ModelFamily, layout: Layout, table: Table) -> Table:
    """Rows that have only the truth are left out, unless that could empty a model's own group."""
    model = layout.measurement
    recorded = [Readings.of(table.columns, line.name).recorded for line in model.lines]
    table, kept = model.as_recorded(table, layout.moved), ~np.isnan(sum(recorded))
    if kept.all() or "strata" in table.columns or family.clusters(table) is not None:
        return table
    return table.take(np.flatnonzero(kept))


def recorded_objective(family: ModelFamily, layout: Layout, data: Data) -> Objective:
    """The objective whose minimum at lambda = 0 ignores every error, and every reference."""
    if layout.measurement.validated:
        data = data.mapped(lambda table: _as_recorded(family, layout, table))
    return family.objective(layout, data, summarise_sample(data.tables, layout.noise))


def likelihood_of(
    family: ModelFamily, layout: Layout, objective: Objective, naive: Array, solver: Solver
) -> Likelihood:
    """The family's likelihood, summed over any true levels, and with the objective's nuisance."""
    if isinstance(objective, VersionedObjective) and not objective.normal:
        latent = latent_levels(objective, naive)
        found = Likelihood(latent, latent.levels.assumed(), latent.under)
    else:
        found = family.likelihood(layout, objective, naive, solver)
    if objective.nuisance is None:
        return found
    nuisance = replace(objective.nuisance, under=lambda model: found.under(model, layout.moved))
    return replace(found, objective=replace(found.objective, nuisance=nuisance))
