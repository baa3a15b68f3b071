"""Hazard ratios and survival curves."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from exmeasure._inputs.checks import floats
from exmeasure._messages import quoted, strict_keywords, warn
from exmeasure._models.cox.survival import Hazard, HazardVariance, StratumHazard
from exmeasure._objectives.choices import ChoiceObjective
from exmeasure._results.drawing import SHADE, add_legend, interval_label, make_axes, plain_text
from exmeasure._results.prediction import critical_value, rows_to_predict
from exmeasure._results.ratios import RatioPlot, RatioResults
from exmeasure._rows.pieces import quietly
from exmeasure._specification.data import NewRows
from exmeasure._types import Array, PerRow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# A plot's curves are drawn at no more times than this, and for no more rows.
_PLOTTED_TIMES, _PLOTTED_ROWS = 200, 8


class _HazardPlot(RatioPlot):
    outcome, rug_label, ratio = "status", "events", "hazard ratio"


class _Curves(NamedTuple):
    """Survival's log cumulative hazard, with a row for each time and a column for each new row."""

    rows: NewRows
    strata: Array
    times: Array
    log_hazard: Array

    def survival(self, shift: PerRow = 0.0) -> pd.DataFrame:
        values = np.full((self.times.size, len(self.rows.labels)), np.nan)
        values[:, self.rows.complete] = np.exp(-quietly(np.exp, self.log_hazard + shift))
        return pd.DataFrame(values, pd.Index(self.times, name="time"), self.rows.labels)


class CoxResults(RatioResults):
    _fit_plot = _HazardPlot

    def _hazard(self, purpose: str) -> Hazard:
        objective = self._spec.objective(purpose)
        assert isinstance(objective, ChoiceObjective)
        return quietly(Hazard, objective, self._fit.estimate.coefs)

    @cached_property
    def _baseline(self) -> list[StratumHazard]:
        family: Any = self._spec.family
        if family.baseline and np.array_equal(family.baseline[0], self._fit.estimate.coefs):
            times, logs, cuts, ends = family.baseline[1:]
            return list(map(StratumHazard, np.split(times, cuts), np.split(logs, cuts), ends))
        return self._hazard("The baseline hazard").by_stratum()

    def _complete(self) -> None:
        super()._complete()
        if self._spec.data is not None:
            times, logs, ends = zip(*self._baseline, strict=True)
            cuts = np.cumsum([each.size for each in times])[:-1]
            kept = [np.concatenate(times), np.concatenate(logs), cuts, np.array(ends)]
            family = self._spec.family.configured(baseline=[self._fit.estimate.coefs, *kept])
            self._spec = replace(self._spec, family=family)

    @property
    def baseline_cumulative_hazard(self) -> list[list[Array]]:
        """For each stratum in sorted order, ``[times, hazard, survival]`` at covariates of zero.

        As in statsmodels, the values are those just before each event time.
        """
        found = []
        for times, logs, _ in self._baseline:
            hazard = quietly(np.exp, np.append(-np.inf, logs)[:-1])
            found.append([times.copy(), hazard, np.exp(-hazard)])
        return found

    def _strata(self, rows: NewRows) -> Array:
        layout, table = self._spec.layout, rows.table
        if len(self._baseline) == 1 and "strata" not in table.columns:
            return np.zeros(len(table), int)
        if "strata" not in layout.role_levels:
            raise ValueError("These results were saved without the labels of `strata`. Refit.")
        name, known = quoted(layout.role_names["strata"]), quoted(layout.role_levels["strata"][0])
        if "strata" not in table.columns:
            raise ValueError(f"Each stratum has its own survival. Add {name} to `exog`: {known}.")
        if (table.columns["strata"] < 0).any():
            raise ValueError(f"In `exog`, {name} must be one of the fitted strata: {known}.")
        return table.columns["strata"]

    def _curves(self, exog: Any, times: Any, offset: Any, most: int | None = None) -> _Curves:
        if exog is None:
            raise ValueError("`exog` must hold the rows whose survival is wanted.")
        rows = rows_to_predict(self._spec, exog, True, {"offset": offset})
        if not rows.complete.any():
            raise ValueError("`exog` has no row without missing values.")
        strata = self._strata(rows)
        used, places = np.unique(strata, return_inverse=True)
        baselines = [self._baseline[code] for code in used]
        if times is None:
            times = np.unique(np.concatenate([each.times for each in baselines]))
            if not times.size:
                raise ValueError("The strata in `exog` had no events, so they have no curve.")
            if most is not None and times.size > most:
                times = times[np.linspace(0, times.size - 1, most).astype(int)]
        else:
            times, end = _checked_times(times), min(each.end for each in baselines)
            if times.max() > end:
                warn(
                    [
                        f"`times` go past the end of follow-up ({end:g}). Nothing is known of "
                        "survival there, and its last value is repeated."
                    ]
                )
        eta = self._spec.family.linear(self._spec.layout, rows.table, self._fit.estimate.coefs)[0]
        logs = np.column_stack([each.at(times) for each in baselines])
        return _Curves(rows, strata, times, logs[:, places] + eta)

    def _bounds(self, curves: _Curves, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        critical, spread = critical_value(alpha, self._df), np.zeros(curves.log_hazard.shape)
        hazard = self._hazard("An interval for survival")
        variance = quietly(HazardVariance, hazard, self._fit.estimate.cov, self._options.sandwich)
        for stratum in np.unique(curves.strata):
            inside = curves.strata == stratum
            exog = curves.rows.table.exog[:, inside]
            spread[:, inside] = np.sqrt(np.abs(variance.of_log(stratum, curves.times, exog)))
        return curves.survival(critical * spread), curves.survival(-critical * spread)

    @strict_keywords
    def survival(self, exog: Any, times: Any = None, *, offset: Any = None) -> pd.DataFrame:
        """The chance of no event up to each time, with a column for each row of `exog`.

        Parameters
        ----------
        exog : DataFrame or dict
            True covariate values, as for `predict`, and the stratum if there are strata.
        times : array_like, optional
            By default, the event times in those strata.
        offset : array_like or column name, optional
        """
        return self._curves(exog, times, offset).survival()

    @strict_keywords
    def survival_conf_int(
        self, exog: Any, times: Any = None, alpha: float = 0.05, *, offset: Any = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The lower and upper ends of pointwise intervals, each laid out as `survival` is.

        They follow the fit's `cov_type`. Each time costs a pass over the rows.
        """
        return self._bounds(self._curves(exog, times, offset), alpha)

    @strict_keywords
    def plot_survival(
        self,
        exog: Any,
        times: Any = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        *,
        offset: Any = None,
    ) -> "Figure":
        """`survival` with its intervals, for each row of `exog`; its index names the curves."""
        curves = self._curves(exog, times, offset, _PLOTTED_TIMES)
        if curves.strata.size > _PLOTTED_ROWS:
            raise ValueError(
                f"`exog` has too many rows to tell apart. Give {_PLOTTED_ROWS} at most."
            )
        frames = [curves.survival(), *self._bounds(curves, alpha)]
        figure, (panel,) = make_axes(ax, 1)
        for j, stratum in zip(np.flatnonzero(curves.rows.complete), curves.strata, strict=True):
            followed = pd.concat([frame.iloc[:, j] for frame in frames], axis=1).sort_index()
            followed = followed[followed.index <= self._baseline[stratum].end]
            at, values = np.append(0, followed.index), np.vstack([np.ones(3), followed]).T
            (line,) = panel.step(
                at, values[0], where="post", label=plain_text(curves.rows.labels[j])
            )
            shade: dict[str, Any] = SHADE | {"color": line.get_color(), "step": "post"}
            panel.fill_between(at, values[1], values[2], **shade)
        panel.set_xlabel(plain_text(self._spec.layout.endog_name))
        panel.set_ylabel(f"Survival, with {interval_label(alpha)}")
        add_legend(figure, [panel])
        return figure


def _checked_times(times: Any) -> Array:
    values = np.atleast_1d(floats("times", times))
    if values.ndim != 1 or not values.size or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f"`times` must be one or more numbers, each zero or more, not {times!r}.")
    return values
