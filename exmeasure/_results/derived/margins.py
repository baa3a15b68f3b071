"""Marginal effects with their uncertainty, laid out as statsmodels does."""

import numpy as np
import pandas as pd
from scipy import stats

from exmeasure._estimation.curves.path import standard_errors
from exmeasure._results.panels import CorrectedSummary, Panel, interval_heads, number
from exmeasure._results.prediction import critical_value
from exmeasure._rows.pieces import quietly
from exmeasure._types import Array

_HEADS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}


class MarginalEffects:
    """What ``get_margeff`` returns.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : ndarray
        One for each column of the design that varies. For an ordered response they have a column
        for each level.
    margeff_cov : ndarray
        The covariance, in the order of the rows of `summary_frame`.
    """

    def __init__(
        self,
        labels: pd.Index,
        values: Array,
        cov: Array,
        df: int | None,
        facts: dict[str, str],
        notes: list[str],
    ) -> None:
        self._labels, self._values, self._df, self._facts = labels, values, df, facts
        self._se, self._notes = standard_errors(cov), notes
        ratios = quietly(np.divide, values, self._se)
        tails = 2 * (stats.norm if df is None else stats.t(df)).sf(np.abs(ratios))
        self._columns = np.column_stack([values, self._se, ratios, tails])
        shape = (-1,) if labels.nlevels == 1 else (labels.levshape[0], -1)
        self.margeff, self.margeff_se, self.tvalues, self.pvalues = (
            column.reshape(shape).T.copy() for column in self._columns.T
        )
        self.margeff_cov = cov

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The lower and upper ends, on the second axis."""
        margin = critical_value(alpha, self._df) * self.margeff_se
        return np.stack([self.margeff - margin, self.margeff + margin], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each effect, under statsmodels' column names."""
        margin, letter = critical_value(alpha, self._df) * self._se, "t" if self._df else "z"
        heads = [_HEADS[self._facts["Method"]], "Std. Err.", letter, f"Pr(>|{letter}|)"]
        numbers = np.column_stack([self._columns, self._values - margin, self._values + margin])
        return pd.DataFrame(numbers, self._labels, [*heads, "Conf. Int. Low", "Cont. Int. Hi."])

    def summary(self, alpha: float = 0.05) -> CorrectedSummary:
        frame = self.summary_frame(alpha)
        cells = [cell for label, value in self._facts.items() for cell in (f"{label}:", value)]
        top = Panel(
            [cells[:4], cells[4:]], title="Marginal Effects Corrected for Measurement Error"
        )
        rows = [
            [name if isinstance(name, str) else ": ".join(name), *map(number, row[:2])]
            + [f"{row[2]:.3f}", f"{row[3]:.3f}", *map(number, row[4:])]
            for name, row in zip(frame.index, frame.to_numpy(), strict=True)
        ]
        effect, _, letter = frame.columns[:3]
        header = ["", effect, "std err", letter, f"P>|{letter}|", *interval_heads(alpha)]
        return CorrectedSummary([top, Panel(rows, header)], self._notes)
