"""A line through points with error bars on both axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exmeasure._results.drawing import CORRECTED, plain_text
from exmeasure._results.fit_plot import FitPlot
from exmeasure._results.prediction import Prediction
from exmeasure._rows.table import scaled
from exmeasure._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More error bars than this hide the points, so only so many are drawn.
_MOST_BARS = 300


class LinePlot(FitPlot):
    def _point_errors(self) -> Array:
        """The (2, 2, n) covariance of each point's error, across and up."""
        table, noise = self.table, self.spec.layout.noise
        error = scaled(table.error, self.spec.sample.scales)
        error = np.eye(len(error))[:, :, None] * error if error.ndim == 2 else error
        slopes = np.zeros((2, len(error), len(table)))
        if self.variable is not None:
            slopes[0, self.variable] = 1.0
        slopes[1, noise.response_variables] = table.loadings[noise.design_columns.size :]
        return np.einsum("ain,ijn,bjn->abn", slopes, error, slopes)

    def draw_data(self, panel: "Axes") -> None:
        if not self.spec.layout.noise.response_variables.size:
            super().draw_data(panel)
            return
        from matplotlib.collections import EllipseCollection

        x, y, n = self.x, self.table.endog, self.x.size
        limit = self.table.columns.get("limit", np.zeros(n))
        some = np.flatnonzero(limit == 0)[:: n // _MOST_BARS + 1]
        error = self._point_errors()[:, :, some]
        style: dict[str, Any] = {
            "alpha": float(np.clip(6 / np.sqrt(some.size), 0.35, 0.8)),
            "zorder": 1,
        }
        if error[0, 1].any():
            values, vectors = np.linalg.eigh(error.T)
            minor, major = 2 * np.sqrt(np.maximum(values, 0)).T
            angles = np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1]))
            style |= {"offsets": np.column_stack([x, y])[some], "offset_transform": panel.transData}
            style |= {"units": "xy", "facecolors": "none", "edgecolors": "0.55", "linewidths": 0.6}
            panel.add_collection(EllipseCollection(major, minor, angles, **style))
        else:
            across, up = (np.sqrt(error[j, j]) if error[j, j].any() else None for j in (0, 1))
            panel.errorbar(x[some], y[some], up, across, "none", ecolor="0.55", lw=0.7, **style)
        size = float(np.clip(30 / np.sqrt(n), 1.6, 4))
        for side, marker, label in (
            (0, "o", "observed, ± 1 sd"),
            (1, "v", "upper limit"),
            (-1, "^", "lower limit"),
        ):
            rows = np.flatnonzero(limit == side)[self.shown]
            if rows.size:
                panel.plot(
                    x[rows],
                    y[rows],
                    marker,
                    color="0.3",
                    ms=size + 1.5 * abs(side),
                    mew=0,
                    label=label,
                    zorder=1.5,
                )
        panel.set_ylabel(plain_text(self.spec.layout.endog_name))

    def draw_bands(self, panel: "Axes", band: Prediction) -> None:
        super().draw_bands(panel, band)
        if variance := self.spec.family.response_variance():
            lower, upper = band.predicted_mean + np.sqrt(variance) * np.array([[-1.0], [1.0]])
            label = "intrinsic scatter, ± 1 sd"
            panel.fill_between(
                self.grid, lower, upper, label=label, color=CORRECTED, alpha=0.09, lw=0
            )
