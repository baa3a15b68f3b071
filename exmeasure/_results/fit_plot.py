"""The data against one noisy variable, with the naive and corrected curves."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from exmeasure._messages import check_choice
from exmeasure._results.drawing import (
    CORRECTED,
    NAIVE,
    SHADE,
    add_legend,
    draw_binned,
    interval_label,
    make_axes,
    plain_text,
)
from exmeasure._results.estimates import CorrectedEstimates
from exmeasure._results.prediction import Prediction
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table
from exmeasure._specification.data import Layout, NewRows
from exmeasure._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Of larger data, only so many rows are drawn.
MOST_POINTS = 3000
_BINS = 12


class FitPlot:
    """A family's results may name a subclass, which draws some part in its own way."""

    def __init__(self, results: CorrectedEstimates, variable: str | None, alpha: float) -> None:
        self.results, self.spec, self.alpha = results, results._spec, alpha
        self.table = self.spec.rows("`plot_fit`").table("`plot_fit`")
        noise, exact = self.spec.layout.noise, self.exact_variables()
        noisy = [noise.names[m] for m in noise.covariates]
        self.choices = list(dict.fromkeys([*noisy, *exact]))
        if not self.choices:
            raise ValueError(
                "`plot_fit` draws against a variable in me(), and this model has none. "
                "See plot_path() or get_prediction()."
            )
        self.name = self.choices[0] if variable is None else variable
        check_choice("variable", self.name, self.choices)
        self.variable = noise.names.index(self.name) if self.name in noisy else None
        # The rows are then on the scale of the truth, and the naive fit is on the recorded one.
        lines = {line.name: line.reference for line in self.spec.layout.measurement.lines}
        self.has_naive, self.label = not lines, self.name
        if self.name in lines:
            self.label = f"{self.name}, calibrated to {lines[self.name]}"
        self.x = exact[self.name] if self.variable is None else self.table.noisy[self.variable]
        self.grid = np.linspace(np.quantile(self.x, 0.002), np.quantile(self.x, 0.998), 120)
        self.shown = slice(None, None, self.x.size // MOST_POINTS + 1)

    def exact_variables(self) -> dict[str, Array]:
        """With error bars on the response alone, the line is drawn against an exact column."""
        layout = self.spec.layout
        if layout.noise.covariates or not layout.noise.response_only:
            return {}
        return {name: x for name, x in zip(layout.names, self.table.exog, strict=True) if np.ptp(x)}

    def rows(self) -> Table:
        """Rows along which the variable moves while all else stays typical."""
        layout = self.spec.layout
        rows = quietly(profile, layout, self.table, self.variable, self.grid)
        if self.variable is None:
            rows.exog[layout.names.index(self.name)] = self.grid
        return rows

    def draw_data(self, panel: "Axes") -> None:
        x, y, w = self.x, self.table.endog, self.table.loss_weights
        fade = float(np.clip(12 / np.sqrt(x[self.shown].size), 0.2, 0.8))
        style: dict[str, Any] = {"color": "0.6", "ms": 4, "mew": 0, "alpha": fade}
        panel.plot(x[self.shown], y[self.shown], ".", label="observed", **style)
        if np.isin(y, (0, 1)).all():
            others = len(self.spec.layout.names) > 1 + self.spec.layout.noise.design_columns.size
            draw_binned(panel, x, y, w, _BINS, "observed, binned" + ", unadjusted" * others)
        panel.set_ylabel(plain_text(self.spec.layout.endog_name))

    def draw_bands(self, panel: "Axes", band: Prediction) -> None:
        lower, upper = band.conf_int(self.alpha).T
        panel.fill_between(self.grid, lower, upper, label=interval_label(self.alpha), **SHADE)

    def draw_panel(self, panel: "Axes") -> None:
        family, fit, grid, rows = self.spec.family, self.results._fit, self.grid, self.rows()
        new = NewRows(rows, pd.Index(grid), np.isfinite(grid))
        band = Prediction(self.spec, fit, new, "mean", self.results._df)
        self.draw_data(panel)
        if self.has_naive:
            layout = self.spec.layout
            naive = quietly(lambda: family.mean(family.linear(layout, rows, fit.naive)[0])[0])
            panel.plot(grid, naive, color=NAIVE, ls="--", lw=1.6, label="naive")
        panel.plot(grid, band.predicted_mean, color=CORRECTED, lw=1.8, label="corrected")
        self.draw_bands(panel, band)
        panel.set_xlabel(plain_text(self.label))

    def draw(self, ax: "Axes | None") -> "Figure":
        figure, (panel,) = make_axes(ax, 1)
        self.draw_panel(panel)
        add_legend(figure, [panel])
        return figure


def profile(layout: Layout, table: Table, variable: int | None, values: Array) -> Table:
    w, noise = table.weights / table.weights.sum(), layout.noise

    def typical(array: Array) -> Array:
        if array.dtype.kind in "fiu":
            middle = np.broadcast_to(array, (*array.shape[:-1], w.size)) @ w
        else:
            labels, counts = np.unique(array, return_counts=True)
            middle = labels[counts.argmax()]
        return np.repeat(np.asarray(middle)[..., None], values.size, axis=-1)

    noisy = typical(table.noisy)
    if variable is not None:
        noisy[variable] = values
    roles = {"offset", *layout.role_names} - set(layout.role_levels)
    rows = Table(
        typical(table.exog),
        noisy,
        table.error[..., :1],
        typical(table.loadings),
        {role: typical(table.columns[role]) for role in roles if role in table.columns},
        {name: typical(column) for name, column in table.inputs.items()},
    )
    column = noise.design_columns
    if noise.degree <= 1:
        observed = typical(table.loadings * table.noisy[noise.variable])
        np.add.at(
            rows.exog, column, (rows.loadings * noisy[noise.variable] - observed)[: column.size]
        )
    elif column.size:
        assert layout.encoder is not None
        rows.exog[column] = layout.encoder.noisy_design(rows, noisy[:, None])[:, 0]
    return rows
