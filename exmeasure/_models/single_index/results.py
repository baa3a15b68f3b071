"""The coefficient functions of a single-index fit, with their bands and their plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from exmeasure._inputs.checks import finite_vector
from exmeasure._messages import strict_keywords
from exmeasure._models.single_index.curves import Curves
from exmeasure._objectives.base import quadratic_form
from exmeasure._results.drawing import (
    CORRECTED,
    NAIVE,
    SHADE,
    add_legend,
    chosen_terms,
    interval_label,
    make_axes,
    plain_text,
)
from exmeasure._results.prediction import critical_value
from exmeasure._results.results import ExtrapolationResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 9


class SingleIndexResults(ExtrapolationResults):
    @property
    def _curves(self) -> Curves:
        return self._spec.family.curves(self._fit.estimate.coefs)  # type: ignore[attr-defined]

    @strict_keywords
    def curve(self, at: Any, alpha: float = 0.05) -> pd.DataFrame:
        """A column for each coefficient function, at each value of the index in `at`."""
        points = finite_vector("at", at)
        values = self._curves.at(points, self._fit.estimate.coefs)[0].T
        return pd.DataFrame(values, pd.Index(points, name="index"), self._spec.layout.names)

    @strict_keywords
    def curve_bands(self, at: Any, alpha: float = 0.05) -> pd.DataFrame:
        """The estimate, se, lower and upper of each function, by term and value of the index.

        The bands are pointwise, and allow for estimating the index.
        """
        points, estimate = finite_vector("at", at), self._fit.estimate
        values, gradient = self._curves.at(points, estimate.coefs)
        se = np.sqrt(np.abs(quadratic_form(estimate.cov, gradient.reshape(len(gradient), -1))))
        values, margin = values.ravel(), critical_value(alpha, self._df) * se
        labels = pd.MultiIndex.from_product(
            [self._spec.layout.names, points], names=["term", "index"]
        )
        columns = {"estimate": values, "se": se, "lower": values - margin, "upper": values + margin}
        return pd.DataFrame(columns, labels)

    @strict_keywords
    def plot_curves(
        self, terms: Any = None, ax: "Axes | None" = None, alpha: float = 0.05
    ) -> "Figure":
        """The naive and corrected coefficient functions against the index, with bands.

        There is a panel for each of `terms`, by default all up to nine. `ax` takes one term.
        """
        names, curves = self._spec.layout.names, self._curves
        chosen = chosen_terms(terms, names, names[:_MOST_PANELS], ax)
        low, high = curves.span(self._fit.estimate.coefs)
        grid = np.linspace(low, high, 120)
        bands, naive = self.curve_bands(grid, alpha), curves.at(grid, self._fit.naive)[0]
        figure, axes = make_axes(ax, len(chosen))
        for panel, term in zip(axes, chosen, strict=True):
            band = bands.loc[term]
            panel.plot(grid, naive[names.index(term)], color=NAIVE, ls="--", lw=1.6, label="naive")
            panel.plot(grid, band["estimate"], color=CORRECTED, lw=1.8, label="corrected")
            label = interval_label(alpha)
            panel.fill_between(grid, band["lower"], band["upper"], label=label, **SHADE)
            panel.set(xlabel="Index", ylabel=plain_text(f"Coefficient of {term}"))
        add_legend(figure, axes)
        return figure
