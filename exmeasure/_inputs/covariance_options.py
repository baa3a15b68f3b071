"""The `cov_type` and `cov_kwds` of ``fit``, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from exmeasure._messages import check_choice, check_count, check_keywords

_COV_KEYWORDS = {
    "HC0": (),
    "HC2": (),
    "HC3": (),
    "cluster": ("groups", "use_correction"),
    "bootstrap": ("n_boot", "seed", "groups"),
    "survey": ("strata", "groups"),
    "nonrobust": (),
}
_DEFAULT_RESAMPLES = 999
#: The column of a table that each keyword with a label for every row becomes, and back.
LABEL_KEYWORDS = {"groups": "groups", "design_strata": "strata"}


@dataclass(frozen=True)
class CovarianceRequest:
    """`labels` holds the user's values, by column."""

    cov_type: str
    labels: Mapping[str, Any]
    clustered: bool
    use_correction: bool = True
    n_boot: int = 0
    seed: int = 0
    strata: int = 1

    def completed(self, has_clusters: bool, independent_rows: bool) -> "CovarianceRequest":
        """For a model that may have clusters of its own."""
        cov_type = self.cov_type
        by_row = cov_type in ("HC0", "HC2", "HC3")
        if cov_type == "cluster" and not (self.clustered or has_clusters):
            raise ValueError("cov_type='cluster' needs `groups`: pass cov_kwds={'groups': ...}.")
        if cov_type == "HC3" and not independent_rows:
            raise ValueError(
                "cov_type='HC3' leaves out one row at a time, but this model's rows come in "
                "groups. Leave `cov_type` out, to cluster by them."
            )
        clustered = self.clustered or (has_clusters and not (by_row and independent_rows))
        corrected = self.use_correction and not by_row
        return replace(self, clustered=clustered, use_correction=corrected)


def covariance_request(
    cov_type: Any, cov_kwds: Any, groups: Any, default: str
) -> CovarianceRequest:
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise ValueError("`cov_kwds` must be a dict, such as {'groups': 'school'}.")
    if "strata" in given and cov_type is None:
        raise ValueError("`strata` in `cov_kwds` is a survey's design. Pass cov_type='survey' too.")
    if groups is not None:
        cov_type, given = cov_type or "cluster", {**given, "groups": groups}
    cov_type = default if cov_type is None else cov_type
    spellings = {name.lower(): name for name in _COV_KEYWORDS}
    cov_type = spellings.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, _COV_KEYWORDS)
    check_keywords(f"`cov_kwds` for cov_type={cov_type!r}", given, _COV_KEYWORDS[cov_type])
    labels = {
        role: given[key] for role, key in LABEL_KEYWORDS.items() if given.get(key) is not None
    }
    if cov_type == "survey" and not labels:
        raise ValueError(
            "cov_type='survey' needs the design: pass cov_kwds={'strata': ..., 'groups': ...}, "
            "where `groups` are the primary sampling units."
        )
    request = CovarianceRequest(
        cov_type, labels, "groups" in labels, bool(given.get("use_correction", True))
    )
    if cov_type != "bootstrap":
        return request
    seed = given.get("seed", 0)
    seed = seed.integers(2**62) if isinstance(seed, np.random.Generator) else seed
    n_boot = check_count("n_boot", given.get("n_boot", _DEFAULT_RESAMPLES), 2)
    return replace(request, n_boot=n_boot, seed=check_count("seed", seed, 0))
