"""The `cov_type` and `cov_kwds` of ``fit``, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from exmeasure._messages import check_choice, check_count, check_keywords

_COV_KEYWORDS = {
    "HC0": (),
    "HC3": (),
    "cluster": ("groups", "use_correction"),
    "bootstrap": ("n_boot", "seed", "groups"),
}
_DEFAULT_RESAMPLES = 999


def covariance_options(cov_type: Any, cov_kwds: Any) -> tuple[dict[str, Any], Any]:
    """Fields for `Options`, and the user's groups if any."""
    spellings = {name.lower(): name for name in _COV_KEYWORDS}
    cov_type = spellings.get(str(cov_type).lower(), cov_type)
    check_choice("cov_type", cov_type, _COV_KEYWORDS)
    given = {} if cov_kwds is None else cov_kwds
    if not isinstance(given, Mapping):
        raise ValueError("`cov_kwds` must be a dict, such as {'groups': 'school'}.")
    check_keywords(f"`cov_kwds` for cov_type={cov_type!r}", given, _COV_KEYWORDS[cov_type])
    groups = given.get("groups")
    if cov_type == "cluster" and groups is None:
        raise ValueError("cov_type='cluster' needs `groups`: pass cov_kwds={'groups': ...}.")
    fields = {
        "cov_type": cov_type,
        "clustered": groups is not None,
        "use_correction": bool(given.get("use_correction", True)),
    }
    if cov_type == "bootstrap":
        seed = given.get("seed", 0)
        seed = seed.integers(2**62) if isinstance(seed, np.random.Generator) else seed
        fields["seed"] = check_count("seed", seed, 0)
        fields["n_boot"] = check_count("n_boot", given.get("n_boot", _DEFAULT_RESAMPLES), 2)
    return fields, groups
