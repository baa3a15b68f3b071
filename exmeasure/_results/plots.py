"""Plots of the coefficients against the size of the error."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from exmeasure._estimation.curves.estimate import fit_curve
from exmeasure._results.drawing import (
    CORRECTED,
    GREY,
    NAIVE,
    SHADE,
    add_legend,
    chosen_terms,
    interval_label,
    make_axes,
    plain_text,
)
from exmeasure._results.estimates import CorrectedEstimates
from exmeasure._results.sensitivity import sensitivity_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def _terms(results: CorrectedEstimates, terms: Any, ax: "Axes | None") -> list[str]:
    names, layout = list(results.params.index), results._spec.layout
    noisy = {layout.names[j] for j in (*layout.noise.design_columns, *layout.measurement.columns)}
    usual = [name for name in names if name in noisy] or names
    return chosen_terms(terms, names, usual[:_MOST_PANELS], ax)


def _error_unit(results: CorrectedEstimates) -> str:
    """What lambda, and a scale, are multiples of."""
    layout = results._spec.layout
    if not layout.measurement.rates:
        return "error variance"
    return "error" if layout.noise.names else "misclassification"


def plot_path(results: CorrectedEstimates, terms: Any, ax: "Axes | None", alpha: float) -> "Figure":
    chosen, path, bounds = _terms(results, terms, ax), results.path, results.conf_int(alpha)
    fit, lambdas = results._fit, np.linspace(-1, path.index[-1], 121)
    # A direct estimate needs no curve; the default one is drawn to show where the path leads.
    curve = fit_curve(
        results._solved_path(), fit.extrapolant or "reliability", fit.degree, results._coef_names
    )
    values = pd.DataFrame(results._report(curve.at(lambdas)), lambdas, path.columns)
    name = fit.extrapolant if isinstance(fit.extrapolant, str) else "user's"
    label = "curve through the path" if fit.solution else f"{name} extrapolant"
    by_likelihood = fit.method == "likelihood"
    if fit.required:
        label += f", ignoring {fit.required}"
    figure, axes = make_axes(ax, len(chosen))
    for panel, term in zip(axes, chosen, strict=True):
        line, estimate = values[term], results.params[term]
        panel.plot(line[lambdas >= 0], color=GREY, lw=1.2)
        panel.plot(line[lambdas <= 0.03], color=GREY, lw=1.2, ls="--", label=label)
        panel.plot(path[term], "o", color=GREY, ms=4.5, label="fits with added noise")
        panel.plot(0, results.params_naive[term], "s", color=NAIVE, ms=7, label="naive")
        panel.vlines(-1, *bounds.loc[term], color=CORRECTED, lw=1.8)
        mark = f"{'likelihood' if by_likelihood else 'corrected'}, {interval_label(alpha)}"
        panel.plot(-1, estimate, "D", color=CORRECTED, ms=7, label=mark)
        if by_likelihood and not fit.required:
            ring: dict[str, Any] = {"color": "k", "mfc": "none", "ms": 10}
            panel.plot(-1, line.iloc[0], "o", label="extrapolated", **ring)
        panel.set(
            xlabel=f"Added {_error_unit(results)}, λ", ylabel=plain_text(f"Coefficient of {term}")
        )
    add_legend(figure, axes, framed=True)
    return figure


def plot_sensitivity(
    results: CorrectedEstimates, scales: Any, terms: Any, ax: "Axes | None", alpha: float
) -> "Figure":
    chosen = _terms(results, terms, ax)
    if scales is None:
        # By default stop while a third of the signal is left; beyond, the estimates explode.
        share = max(results._fit.noise_fraction, 1e-9)
        scales = np.union1d(np.linspace(0, min(2, (1 + 2 * share) / (3 * share)), 9), [1.0])
    frame = sensitivity_frame(results, scales, alpha).sort_values("scale")
    known = "estimated" if results._spec.layout.measurement.validated else "stated"
    figure, axes = make_axes(ax, len(chosen))
    for panel, term in zip(axes, chosen, strict=True):
        rows = frame[frame["term"] == term].set_index("scale")
        panel.fill_between(
            rows.index, rows["lower"], rows["upper"], label=interval_label(alpha), **SHADE
        )
        panel.plot(rows["estimate"], ".-", color=CORRECTED, lw=1.4)
        panel.plot(0, results.params_naive[term], "s", color=NAIVE, ms=7, label="naive")
        panel.plot(1, results.params[term], "D", color=CORRECTED, ms=7, label=f"{known} error")
        if (failed := rows.index[rows["method"] == "none"]).size:
            foot: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": "k"}
            panel.plot(failed, np.full(failed.size, 0.04), "x", label="no solution", **foot)
        panel.set(
            xlabel=f"Multiple of the {known} {_error_unit(results)}",
            ylabel=plain_text(f"Coefficient of {term}"),
        )
    add_legend(figure, axes)
    return figure
