"""The rows as a covariance needs them: labelled with their clusters, or resampled."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from exmeasure._inputs.covariance_options import (
    LABEL_KEYWORDS,
    CovarianceRequest,
    covariance_request,
)
from exmeasure._messages import quoted
from exmeasure._rows.pieces import LocalRows, nested
from exmeasure._rows.sampling_design import unit_codes, units_by_stratum
from exmeasure._specification.data import Data, Layout, lonely_strata
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array


def clustered(
    family: ModelFamily, data: Data, cov_type: Any, cov_kwds: Any, groups: Any
) -> tuple[Data, CovarianceRequest]:
    """With the columns "groups" and "design_strata" in its tables, as the covariance needs."""
    table = data.in_memory
    own = None if table is None else family.clusters(table)
    default = family.default_covariance() if own is None else family.clustered_covariance()
    request = covariance_request(cov_type, cov_kwds, groups, default)
    request = request.completed(own is not None, family.independent_rows, family.jackknifes_groups)
    if request.cov_type == "bootstrap":
        data.table("The bootstrap")
    if request.labels:
        data = data.with_labels(request.labels)
    if own is not None and request.clustered:
        table = data.table("Clustering")
        if "groups" not in request.labels:
            data = replace(data, tables=LocalRows([table.with_columns(groups=own)]))
        if not family.independent_rows and not nested(own, unit_codes(data.table("Clustering"))):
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
    return data, request


def resampled(layout: Layout, data: Data, rng: np.random.Generator) -> Data:
    """Rows or clusters drawn with replacement, and the rows of any separate study likewise."""
    table = data.table("The bootstrap")
    groups = table.columns.get("groups", np.arange(len(table)))
    count = groups.max() + 1
    times = np.bincount(rng.integers(count, size=count), minlength=count)[groups]
    rows = np.repeat(np.arange(len(table)), times)
    copy = np.arange(rows.size) - np.repeat(np.cumsum(times) - times, times)
    drawn = table.take(rows)
    for role in layout.role_levels:
        # A group that lies within a cluster is a new group each time that cluster is drawn.
        labels = np.atleast_2d(drawn.columns[role])
        for codes, before in zip(labels, np.atleast_2d(table.columns[role]), strict=True):
            apart = copy * nested(before, groups)
            codes[:] = np.unique(codes * (copy.max() + 1) + apart, return_inverse=True)[1]
    return Data(LocalRows([drawn]), None, study=_resampled_study(data.study, rng))


def _resampled_study(study: Mapping[str, Array], rng: np.random.Generator) -> dict[str, Array]:
    size = next((column.shape[1] for column in study.values()), 0)
    rows = rng.integers(size, size=size) if size else np.zeros(0, int)
    return {role: column[:, rows] for role, column in study.items()}
