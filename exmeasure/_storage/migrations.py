"""From each released format to the next. A migration sees only plain values."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from exmeasure._storage import archive
from exmeasure._types import State


def _renamed(stored: State | None, **new_by_old: str) -> Any:
    return stored and {new_by_old.get(key, key): value for key, value in stored.items()}


def _from_format_1(state: State) -> State:
    tag, encoder, noise = state["model"], state["encoder"], state["noise"]
    if tag == "index" and state["kind"]["loss"]["name"] == "SquaredError":
        tag = "linear"
    if encoder is not None:
        encoder["noisy"] = dict(encoder["noisy"])
        encoder["roles"] = {
            role: {"expressions": each, "several": role == "index", "predictive": True}
            for role, each in encoder["roles"].items()
        }
    specification = {
        "family": {"tag": tag, "fields": state["kind"]},
        "layout": state["layout"] | {"noise": noise, "encoder": encoder},
        "sample": state["survey"] | {"noise": noise},
        "rows": state["rows"],
    }
    if "fit" not in state:  # a model that was pickled before it was fitted
        return {"specification": specification}
    fit = _renamed(state["fit"], share="noise_fraction", direct="solution")
    fit["method"] = "extrapolate" if fit["solution"] is None else "direct"
    fit["estimate"] = _renamed(fit["estimate"], by_share="by_fraction")
    for part in ("solution", "path"):
        fit[part] = _renamed(fit[part], share="noise_fraction")
    kept = {key: state[key] for key in ("options", "omegas")}
    return {"specification": specification, "fit": fit, **kept}


_MIGRATIONS = {1: _from_format_1}


@contextmanager
def reading_current(source: Any) -> Iterator[State]:
    """As `archive.reading`, but what the file holds is in the present format."""
    with archive.reading(source) as (number, state):
        for older in range(number, archive.FORMAT):
            state = _MIGRATIONS[older](state)
        yield state
