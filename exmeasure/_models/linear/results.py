"""What only linear fits report."""

from functools import cached_property
from typing import Any

import numpy as np

from exmeasure._estimation.curves.path import Path
from exmeasure._estimation.fit import Fit
from exmeasure._estimation.options import Options
from exmeasure._messages import NoSolutionError, strict_keywords
from exmeasure._models.linear.plot import LinePlot
from exmeasure._models.linear.scatter import Scatter
from exmeasure._results.panels import Panel, interval_heads, number
from exmeasure._results.prediction import critical_value
from exmeasure._results.results import ExtrapolationResults
from exmeasure._specification.specification import Specification
from exmeasure._types import Array


class LinearResults(ExtrapolationResults):
    _fit_plot = LinePlot

    def __init__(self, model: Any, study: Specification, options: Options, fit: Fit) -> None:
        super().__init__(model, study, options, fit)
        family: Any = study.family
        self._family = family
        self.df_resid = self._plain.df_resid = self.df_resid - family.absorbed

    @cached_property
    def _scatter(self) -> Scatter:
        family = self._family
        if family.scatter is None:  # an earlier release saved these results
            problem = self._spec.problem("`scatter`")
            family = family.with_statistics(problem, self._options, self._fit)
        return Scatter(*family.scatter)

    @property
    def scatter(self) -> float:
        """The standard deviation of the true response about the line, with all error removed."""
        return float(np.sqrt(max(self._scatter.variance, 0.0)))

    @strict_keywords
    def scatter_conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper ends of an interval for `scatter`."""
        return self._scatter.bounds(critical_value(alpha, self._df or self.df_resid))

    def _panels(self, names: list[str], alpha: float) -> list[Panel]:
        if self._family.scatter is None:
            return []
        row = [
            "intrinsic scatter (sd)",
            *map(number, [self.scatter, *self.scatter_conf_int(alpha)]),
        ]
        return [Panel([row], ["", "estimate", *interval_heads(alpha)])]


class YorkResults(ExtrapolationResults):
    _fit_plot = LinePlot

    @property
    def mswd(self) -> float:
        """The mean squared weighted deviation: near 1 if the error bars explain all scatter.

        It is NaN where only the ratio of the errors is known.
        """
        family: Any = self._spec.family
        return np.nan if family.mswd is None else float(family.mswd)

    def _solved_path(self) -> Path:
        raise NoSolutionError(
            f"The {self._spec.family.title} line is not extrapolated, so it has no path. See "
            "sensitivity() for how it depends on the error."
        )
