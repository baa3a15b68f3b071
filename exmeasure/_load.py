"""Opening saved results."""

from typing import Any

from exmeasure._models.model import ExtrapolationModel
from exmeasure._results.results import ExtrapolationResults, results_of
from exmeasure._storage import schema, settings
from exmeasure._storage.migrations import reading_current


def unpickled_model(stored: bytes) -> ExtrapolationModel:
    """Pickles of format 1 call this by name."""
    model = ExtrapolationModel.__new__(ExtrapolationModel)
    model.__setstate__(stored)
    return model


def load(path: Any) -> ExtrapolationResults:
    """Open results that ``save`` wrote, in this or any earlier release.

    `path` may also be a binary file, or its bytes. A saved formula is code, as a pickle is: open
    only files that you trust.
    """
    with reading_current(path) as state:
        spec = schema.SPECIFICATION.restored(state["specification"])
        options, fit = schema.OPTIONS.restored(state["options"]), schema.FIT.restored(state["fit"])
        results = results_of(ExtrapolationModel._of(spec), spec, options, fit)
        results._omegas = state["omegas"]
        if spec.data is None:
            results.remove_data()
        settings.apply(results, state.get("settings", {}))
    return results
