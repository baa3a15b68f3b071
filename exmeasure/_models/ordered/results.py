"""An ordered fit's thresholds, its chances of each level, and their plot."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from exmeasure._estimation.curves.path import standard_errors
from exmeasure._messages import check_choice, strict_keywords
from exmeasure._models.ordered.loss import thresholds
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
from exmeasure._results.fit_plot import FitPlot
from exmeasure._results.panels import Panel, interval_heads, number
from exmeasure._results.prediction import Prediction, critical_value, rows_to_predict
from exmeasure._results.results import ExtrapolationResults
from exmeasure._rows.pieces import quietly
from exmeasure._rows.table import Table
from exmeasure._specification.data import Layout, NewRows
from exmeasure._specification.family import ModelFamily
from exmeasure._types import Array, PerRow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BINS = 10


def _by_level(results: CorrectedEstimates, rows: NewRows, levels: list[Any]) -> Prediction:
    """The chances, with a row for each level of each of `rows`."""
    labels = pd.MultiIndex.from_product([rows.labels.to_flat_index(), levels])
    labels = labels.set_names([rows.labels.name, results._spec.layout.endog_name])
    stacked = NewRows(rows.table, labels, rows.complete.repeat(len(levels)))
    spec = replace(results._spec, family=_LevelsInRows("", results._spec.family))
    return Prediction(spec, results._fit, stacked, "mean", results._df)


@dataclass(frozen=True)
class _LevelsInRows(ModelFamily):
    """Lays each row's levels end to end."""

    ordered: ModelFamily

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        odds, gradient = self.ordered.linear(layout, table, coefs)
        return odds.ravel(), gradient.reshape(len(gradient), -1)

    def mean(self, eta: Array) -> tuple[Array, PerRow]:
        return self.ordered.mean(eta)


class _LatentIndex(ModelFamily):
    """The latent index, which the thresholds have no part in."""

    def linear(self, layout: Layout, table: Table, coefs: Array) -> tuple[Array, Array]:
        gradient = np.pad(table.exog, ((0, coefs.size - len(table.exog)), (0, 0)))
        return coefs @ gradient + table.offset, gradient


class _LevelPlot(FitPlot):
    """A panel for each level, or all the levels together on the user's `ax`."""

    def draw(self, ax: "Axes | None") -> "Figure":
        assert isinstance(self.results, OrderedResults)
        spec, levels, grid, rows = self.spec, self.results._levels, self.grid, self.rows()
        band = _by_level(self.results, NewRows(rows, pd.Index(grid), np.isfinite(grid)), levels)
        bounds = band.conf_int(self.alpha).reshape(grid.size, -1, 2)
        chances = band.predicted_mean.reshape(grid.size, -1)
        naive = self.results.model.predict(self.results.params_naive, rows.exog.T)
        x, y, w = self.x, self.table.endog, self.table.weights
        figure, axes = make_axes(ax, len(levels))
        for j, (level, value) in enumerate(zip(levels, np.unique(y), strict=True)):
            panel, hidden = axes[j % len(axes)], "_" * (j >= len(axes))
            draw_binned(panel, x, y == value, w, _BINS, hidden + "observed, binned")
            if self.has_naive:
                panel.plot(grid, naive[:, j], color=NAIVE, ls="--", lw=1.6, label=hidden + "naive")
            panel.plot(grid, chances[:, j], color=CORRECTED, lw=1.8, label=hidden + "corrected")
            label = hidden + interval_label(self.alpha)
            panel.fill_between(grid, *bounds[:, j].T, label=label, **SHADE)
            what = f"{spec.layout.endog_name} = {level}" if ax is None else "each level"
            panel.set(xlabel=plain_text(self.label), ylabel=plain_text(f"Chance of {what}"))
            if ax is not None:
                top = np.argmax(chances[:, j])
                panel.text(grid[top], chances[top, j], plain_text(level), ha="center", va="bottom")
        add_legend(figure, axes)
        return figure


class OrderedResults(ExtrapolationResults):
    _fit_plot = _LevelPlot

    @property
    def _levels(self) -> list[Any]:
        return self._spec.family.levels(self._spec.layout)  # type: ignore[attr-defined]

    @strict_keywords
    def thresholds(self, alpha: float = 0.05) -> pd.DataFrame:
        """The thresholds on the latent scale: their naive value, estimate, se, lower and upper."""
        first = len(self._spec.layout.names)
        cuts, slopes = thresholds(self.params.to_numpy()[first:])
        se = standard_errors(slopes @ self._fit.estimate.cov[first:, first:] @ slopes.T)
        margin = critical_value(alpha, self._df) * se
        naive = thresholds(self.params_naive.to_numpy()[first:])[0]
        columns = {"naive": naive, "estimate": cuts, "se": se}
        columns |= {"lower": cuts - margin, "upper": cuts + margin}
        return pd.DataFrame(columns, self.params.index[first:])

    def _panels(self, names: list[str], alpha: float) -> list[Panel]:
        values = self.thresholds(alpha).to_numpy()
        pairs = zip(names[-len(values) :], values, strict=True)
        rows = [[name, *map(number, row)] for name, row in pairs]
        return [Panel(rows, ["", "naive", "threshold", "std err", *interval_heads(alpha)])]

    @strict_keywords
    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """As `predict`, with intervals. The chances have a row for each level of each row."""
        check_choice("which", which or "prob", ("prob", "mean", "linear", "linpred"))
        roles = {"offset": offset, "exposure": exposure}
        rows = rows_to_predict(self._spec, exog, transform, roles)
        if which not in ("linear", "linpred"):
            return _by_level(self, rows, self._levels)
        spec = replace(self._spec, family=_LatentIndex(self._spec.family.title))
        return Prediction(spec, self._fit, rows, "linear", self._df)

    @strict_keywords
    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str | None = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """The chance of each level at true covariate values, with a column for each level.

        `which` is "prob", the default; "cumprob", the chance of that level or a lower one; or
        "linpred", the latent index. The other arguments are as for any model.
        """
        check_choice("which", which or "prob", ("prob", "mean", "cumprob", "linear", "linpred"))
        index = super().predict(exog, transform, which="linear", offset=offset, exposure=exposure)
        if which in ("linear", "linpred"):
            return index
        spec, coefs, levels = replace(self._spec, data=None), self._fit.estimate.coefs, self._levels

        def chances(eta: pd.Series) -> pd.DataFrame:
            found = quietly(spec.family.outcomes, spec.layout, eta.to_numpy(), coefs).means.T
            return pd.DataFrame(found.cumsum(1) if which == "cumprob" else found, eta.index, levels)

        if hasattr(index, "map_partitions"):
            return index.map_partitions(chances, meta=dict.fromkeys(levels, "float64"))
        return chances(index)
