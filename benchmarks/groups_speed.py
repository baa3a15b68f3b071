"""The cost of absorbed and mixed fits, on their own and against pyfixest and statsmodels."""

import multiprocessing
import os
import resource
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import exmeasure.formula.api as smf
from benchmarks.harness import Report, arguments, chosen

FORMULA, PLAIN = "y ~ me(z, sigma=0.5) + a + time", "y ~ z + a + time"
#: For each case, the absorbed factors or else the `re_formula`.
ABSORBED = {"id absorbed": "id", "id and 20 years": "id + year", "id and 1,000 firms": "id + firm"}
MIXED = {"random intercepts": None, "random slopes": "~ time"}


def panel(rows: int) -> pd.DataFrame:
    """Groups of five rows."""
    rng, group = np.random.default_rng(0), np.arange(rows) // 5
    effect, slope = rng.normal(size=(2, rows // 5))[:, group]
    x, u, a, clock, e = rng.normal(size=(5, rows))
    year, firm = rng.integers(20, size=rows), rng.integers(1000, size=rows)
    y = x + effect + 0.5 * slope * clock + 0.2 * (np.sin(year) + np.sin(firm)) + e
    columns = {"y": y, "z": x + 0.5 * u, "a": a, "time": clock}
    return pd.DataFrame(columns | {"id": group, "year": year, "firm": firm})


def ours(case: str, data: pd.DataFrame) -> Any:
    if case in ABSORBED:
        return smf.ex_ols(FORMULA, data, absorb=ABSORBED[case]).fit().bse
    return smf.ex_mixedlm(FORMULA, data, MIXED[case], groups="id").fit().bse


def theirs(case: str, data: pd.DataFrame) -> Any:
    if case in MIXED:
        return smf.mixedlm(PLAIN, data, groups="id", re_formula=MIXED[case]).fit().bse
    import pyfixest

    return pyfixest.feols(f"{PLAIN} | {ABSORBED[case]}", data, vcov={"CRV1": "id"}).se()


def seconds(work: Callable[[], Any], times: int) -> float:
    """The least processor time."""
    spent = []
    for _ in range(times):
        began = time.process_time()
        work()
        spent.append(time.process_time() - began)
    return min(spent)


def alone(case: str) -> tuple[float, float, float]:
    """Seconds for 100,000 and a million rows, and the whole process's peak memory in MB."""
    small = seconds(partial(ours, case, panel(100_000)), 3)
    large = seconds(partial(ours, case, panel(1_000_000)), 2)
    return small, large, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def main() -> None:
    args = arguments(__doc__)
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    cases = chosen([*ABSORBED, *MIXED], args)
    header = ["model", "100,000 rows, s", "a million rows, s", "ratio", "peak MB"]
    report = Report("groups_scale", header, args)
    for case in cases:
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            small, large, peak = fresh.apply(alone, (case,))
        report.add(case, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", f"{peak:.0f}")
    report.close()

    header = ["model", "rows", "rival", "rival, s", "corrected, s", "ratio"]
    report = Report("groups_rivals", header, args)
    warnings.simplefilter("ignore")
    for case in cases:
        rival, rows, times = ("statsmodels", 10_000, 1) if case in MIXED else ("pyfixest", 10**6, 2)
        data = panel(rows)
        theirs(case, data.head(500))  # pyfixest compiles on its first call
        other = seconds(partial(theirs, case, data), times)
        own = seconds(partial(ours, case, data), times)
        report.add(case, f"{rows:,}", rival, f"{other:.2f}", f"{own:.2f}", f"{own / other:.2g}")
    report.close()


if __name__ == "__main__":
    main()
