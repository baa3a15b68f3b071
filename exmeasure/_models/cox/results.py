"""Hazard ratios, in the summary and in the plot of the fit."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exmeasure._results.fit_plot import MOST_POINTS, FitPlot
from exmeasure._results.panels import Panel, interval_heads, number
from exmeasure._results.results import ExtrapolationResults
from exmeasure._rows.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _HazardPlot(FitPlot):
    def rows(self) -> Table:
        rows, table = super().rows(), self.table
        rows.exog[:] -= np.average(table.exog, axis=1, weights=table.weights)[:, None]
        rows.columns.pop("offset", None)
        return rows

    def draw_data(self, panel: "Axes") -> None:
        events = self.x[self.table.columns["status"] == 1][:MOST_POINTS]
        foot: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": "0.6"}
        panel.plot(events, np.full(events.size, 0.02), "|", label="events", alpha=0.5, **foot)
        panel.set(yscale="log", ylabel="Hazard ratio against the mean")


class CoxResults(ExtrapolationResults):
    _fit_plot = _HazardPlot

    def _panels(self, names: list[str], alpha: float) -> list[Panel]:
        logs = np.column_stack([self.params_naive, self.params, self.conf_int(alpha)])
        ratios = np.exp(np.minimum(logs, 700))
        rows = [[name, *map(number, row)] for name, row in zip(names, ratios, strict=True)]
        return [Panel(rows, ["", "naive HR", "hazard ratio (HR)", *interval_heads(alpha)])]
