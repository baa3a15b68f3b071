"""A line through points with error bars on both axes."""

from typing import TYPE_CHECKING, Any

import numpy as np

from exmeasure._results.drawing import CORRECTED, plain_text
from exmeasure._results.estimates import CorrectedEstimates
from exmeasure._results.fit_plot import FitPlot
from exmeasure._results.prediction import Prediction
from exmeasure._rows.table import as_covariances, scaled
from exmeasure._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Other covariates are adjusted for if they move a point by this share of the response's range.
_VISIBLE = 2e-3
_LIMITS = ((1, "v", "upper limit"), (-1, "^", "lower limit"))
_POINT, _BAR = "0.25", "0.5"


class LinePlot(FitPlot):
    """Error bars are drawn if the response has any; otherwise the points are the usual ones."""

    def __init__(self, results: CorrectedEstimates, variable: str | None, alpha: float) -> None:
        super().__init__(results, variable, alpha)
        self.has_bars = bool(self.spec.layout.noise.response_variables.size)
        if self.has_bars:
            self.grid = np.linspace(self.x.min(), self.x.max(), self.grid.size)

    def _point_errors(self) -> Array:
        """The (2, 2, n) covariance of each point's error, across and up."""
        table, noise = self.table, self.spec.layout.noise
        error = as_covariances(scaled(table.error, self.spec.sample.scales))
        slopes = np.zeros((2, len(error), len(table)))
        if self.variable is not None:
            slopes[0, self.variable] = 1.0
        slopes[1, noise.response_variables] = table.loadings[-noise.response_variables.size :]
        return np.einsum("ain,ijn,bjn->abn", slopes, error, slopes)

    def _heights(self) -> tuple[Array, str]:
        """The response with the other covariates held where the line holds them, and its label."""
        layout, coefs, y = self.spec.layout, self.results._fit.estimate.coefs, self.table.endog
        line, fitted = (
            self.spec.family.linear(layout, rows, coefs)[0] for rows in (self.rows(), self.table)
        )
        shift = np.interp(self.x, self.grid, line) - fitted
        if np.abs(shift).max() <= _VISIBLE * np.ptp(y):
            return y, layout.endog_name
        return y + shift, f"{layout.endog_name}, adjusted for the other terms"

    def draw_data(self, panel: "Axes") -> None:
        if not self.has_bars:
            super().draw_data(panel)
            return
        x, (y, label), n = self.x, self._heights(), self.x.size
        limit = self.table.columns.get("limit", np.zeros(n))
        rows = np.flatnonzero(limit == 0)[self.shown]
        error = self._point_errors()[:, :, rows]
        fade = float(np.clip(8 / np.sqrt(rows.size), 0.2, 0.9))
        size = float(np.clip(40 / np.sqrt(n), 1.5, 4))
        name = "observed"
        if error[0, 1].any():
            _draw_ellipses(panel, np.column_stack([x, y])[rows], error, fade)
            name += ", 1 sd ellipses"
        else:
            across, up = (np.sqrt(error[j, j]) if error[j, j].any() else None for j in (0, 1))
            style: dict[str, Any] = {"ecolor": _BAR, "lw": 0.7, "alpha": fade, "zorder": 0.5}
            panel.errorbar(x[rows], y[rows], up, across, "none", **style)
            name += ", ± 1 sd"
        style = {"color": _POINT, "mew": 0, "alpha": np.sqrt(fade), "zorder": 0.9}
        panel.plot(x[rows], y[rows], "o", ms=size, label=name, **style)
        for side, marker, name in _LIMITS:
            if (rows := np.flatnonzero(limit == side)[self.shown]).size:
                panel.plot(x[rows], y[rows], marker, ms=size + 2, label=name, **style)
        panel.set_ylabel(plain_text(label))

    def draw_bands(self, panel: "Axes", band: Prediction) -> None:
        super().draw_bands(panel, band)
        if variance := self.spec.family.response_variance():
            lower, upper = band.predicted_mean + np.sqrt(variance) * np.array([[-1.0], [1.0]])
            panel.fill_between(self.grid, lower, upper, color=CORRECTED, alpha=0.06, lw=0)
            # Its edges tell this band from the line's own, in grey print too.
            for edge, label in ((lower, "intrinsic scatter, ± 1 sd"), (upper, None)):
                panel.plot(self.grid, edge, ":", color=CORRECTED, lw=1.1, label=label)


def _draw_ellipses(panel: "Axes", centres: Array, error: Array, fade: float) -> None:
    from matplotlib.collections import EllipseCollection

    values, vectors = np.linalg.eigh(error.T)
    minor, major = 2 * np.sqrt(np.maximum(values, 0)).T
    angles = np.degrees(np.arctan2(vectors[:, 1, 1], vectors[:, 0, 1]))
    style: dict[str, Any] = {"fc": "none", "ec": _BAR, "lw": 0.6, "alpha": fade, "zorder": 0.5}
    style |= {"units": "xy", "offsets": centres, "offset_transform": panel.transData}
    panel.add_collection(EllipseCollection(major, minor, angles, **style), autolim=False)
    reach = np.sqrt(np.diagonal(error))
    panel.update_datalim(np.vstack([centres - reach, centres + reach]))
