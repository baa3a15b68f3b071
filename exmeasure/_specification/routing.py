"""The route that a fit takes, given its family, its errors and the user's choice."""

from dataclasses import replace
from typing import Any

import numpy as np

from exmeasure._estimation.mixture.build import MOST_AXES
from exmeasure._messages import quoted
from exmeasure._specification.compatibility import Feature
from exmeasure._specification.specification import Specification


def routed(
    spec: Specification, method: str, extrapolant: Any, cov_type: Any
) -> tuple[Specification, str]:
    """The route that `method` comes to, once the whole combination has been checked."""
    family, used = spec.family, spec.layout.features
    data = spec.rows("Fitting")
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
        else "Berkson error" * family.needs_likelihood(spec.layout)
    )
    if needed and (method not in ("auto", "likelihood") or extrapolant is not None):
        raise ValueError(
            f"Only the likelihood route allows for {needed} in this model. Leave `method` and "
            "`extrapolant` out."
        )
    if spec.layout.measurement.rates:
        method = _route_over_levels(spec, method, extrapolant, needed)
    if needed or method == "likelihood":
        method = "likelihood"
        if spec.layout.noise.names or not spec.layout.measurement.rates:
            used[Feature.LIKELIHOOD] = needed and f"needed for {needed}"
    for feature in (Feature.HC2, Feature.NONROBUST):
        if str(cov_type).upper() == feature.name:
            used[feature] = ""
    family.check(used)
    family, method = family.routed(method, extrapolant)
    return replace(spec, family=family), method


def _route_over_levels(spec: Specification, method: str, extrapolant: Any, needed: str) -> str:
    """With mc(), a binary model takes the likelihood route wherever it can."""
    asked, noise, data = needed or method == "likelihood", spec.layout.noise, spec.rows("Fitting")
    if not asked and (method != "auto" or extrapolant is not None):
        return method
    binary = Feature.MISCLASSIFIED_RESPONSE in spec.family.features and not data.tables.sum(
        lambda table: int("trials" in table.columns or not np.isin(table.endog, (0, 1)).all())
    )
    if asked and not binary:
        raise ValueError(
            f"With mc(), the likelihood route{needed and f', which is needed for {needed},'} "
            "is for a binary model of a 0/1 response. "
            + ("Leave one of them out." if needed else "Leave `method` out.")
        )
    if outside := [each.name for each in spec.layout.measurement.rates if each.by_outside]:
        # The likelihood would take that variable to have no effect on the response.
        if asked:
            raise ValueError(
                f"The rates of {quoted(outside)} depend on a variable that is not in the model, "
                "which the likelihood route cannot take. Add it to the formula"
                + ("." if needed else ", or leave `method` out.")
            )
        return method
    mixture = Feature.LIKELIHOOD in spec.family.features and data.in_memory is not None
    mixture = mixture and not noise.laplace and (noise.degree <= 1 or len(noise.names) <= MOST_AXES)
    return "likelihood" if binary and (asked or mixture or not noise.names) else method
