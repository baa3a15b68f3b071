"""The summary in statsmodels' second style, whose tables are DataFrames."""

from typing import Any

import pandas as pd
from statsmodels.iolib import summary2

from exmeasure._results.estimates import CorrectedEstimates
from exmeasure._results.panels import CorrectedSummary


def second_summary(
    results: CorrectedEstimates, first: CorrectedSummary, alpha: float, float_format: str
) -> summary2.Summary:
    """What `first` says, with the coefficients as numbers under statsmodels' column names."""
    top, coefficients, *others = first._panels
    second: Any = summary2.Summary()
    second.add_df(pd.DataFrame(top.rows), index=False, header=False, align="l")
    table = summary2.summary_params(results, alpha=alpha, use_t=results.use_t)
    table["Naive"] = results.params_naive.to_numpy()
    names = [row[0] for row in coefficients.rows]  # other parameters have panels of their own
    second.add_df(table[: len(names)].set_axis(names), float_format=float_format)
    for panel in others:
        second.add_df(
            pd.DataFrame(panel.rows, columns=panel.header).set_index("").rename_axis(None)
        )
    second.add_title(top.title)
    for note in (first.extra_txt or "").replace("\n    ", " ").splitlines():
        second.add_text(note)
    return second
