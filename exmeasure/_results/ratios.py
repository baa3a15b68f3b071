"""Results of models that estimate only ratios, of hazards or of odds."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from exmeasure._results.fit_plot import MOST_POINTS, FitPlot
from exmeasure._results.panels import Panel, interval_heads, number
from exmeasure._results.results import ExtrapolationResults
from exmeasure._rows.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RatioPlot(FitPlot):
    """The ratio against the mean row, over a rug of the rows whose `outcome` column is 1."""

    outcome: ClassVar[str]
    rug_label: ClassVar[str]
    ratio: ClassVar[str]

    def rows(self) -> Table:
        rows, table = super().rows(), self.table
        rows.exog[:] -= np.average(table.exog, axis=1, weights=table.weights)[:, None]
        rows.columns.pop("offset", None)
        return rows

    def draw_data(self, panel: "Axes") -> None:
        events = self.x[self.table.columns[self.outcome] == 1][:MOST_POINTS]
        foot: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "color": "0.6"}
        panel.plot(events, np.full(events.size, 0.02), "|", label=self.rug_label, alpha=0.5, **foot)
        panel.set(yscale="log", ylabel=f"{self.ratio.capitalize()} against the mean")


class RatioResults(ExtrapolationResults):
    _fit_plot: ClassVar[type[RatioPlot]]

    def _panels(self, names: list[str], alpha: float) -> list[Panel]:
        logs = np.column_stack([self.params_naive, self.params, self.conf_int(alpha)])
        ratios = np.exp(np.minimum(logs, 700))
        rows = [[name, *map(number, row)] for name, row in zip(names, ratios, strict=True)]
        ratio = self._fit_plot.ratio
        short = "".join(word[0] for word in ratio.upper().split())
        return [Panel(rows, ["", f"naive {short}", f"{ratio} ({short})", *interval_heads(alpha)])]
