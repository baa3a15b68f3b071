"""Time and peak memory from formula to standard errors, beside statsmodels and classical SIMEX."""

import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import exmeasure.formula.api as smf
from benchmarks import simex
from benchmarks.harness import DOCS, Report, arguments, chosen
from benchmarks.problems import PROBLEMS, Problem
from exmeasure.losses._tables import clear_tables

SIGMA, SIZES = 0.5, (1000, 10_000, 100_000, 1_000_000)
# With this many entries the rivals take minutes, so some are left to --budget inf.
_HUGE = 5e7
# statsmodels' function, and the rival's refit. These five are timed at every size and width.
MAIN = {
    "linear": (smf.ols, simex.least_squares),
    "Poisson": (smf.poisson, simex.discrete(sm.Poisson)),
    "logit": (smf.logit, simex.discrete(sm.Logit)),
    "probit": (smf.probit, simex.discrete(sm.Probit)),
    "median": (smf.quantreg, simex.median),
}
MODELS = {name: problem for name, problem in PROBLEMS.items() if name != "0.9 quantile"} | {
    "nonlinear mean": replace(
        PROBLEMS["exponential mean"], function="ex_nls", options={"start": {"a": 0.0, "b": 0.3}}
    )
}


def measure(work: Callable[[], Any]) -> tuple[float, float]:
    """The best of several times, in seconds, and the peak of new allocations, in MB."""
    tracemalloc.start()
    began = time.perf_counter()
    work()
    times, peak = [time.perf_counter() - began], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    while sum(times) < (3 if times[0] > 0.3 else 0.6) and len(times) < 25:
        clear_tables()  # a second fit of the same data must not reuse the first's tables
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times), peak / 1e6


def rivals(name: str, problem: Problem, formula: str, data: pd.DataFrame) -> tuple[Any, Any]:
    """statsmodels' uncorrected fit and the SIMEX refit, where statsmodels has the model."""
    if name in MAIN:
        function, refit = MAIN[name]
        options = {} if name in ("linear", "median") else {"disp": False}
        return lambda: function(formula, data).fit(**options).bse, refit
    if problem.function == "ex_glm":
        family = problem.options["family"]
        return lambda: smf.glm(formula, data, family=family).fit().bse, simex.glm(family)
    if name == "Cox" and len(data) <= 10_000:
        return (
            lambda: smf.phreg(formula, data, status=data["event"]).fit().bse,
            lambda y, x, start: sm.PHReg(y, x[:, 1:], data["event"]).fit(start_params=start).params,
        )
    return None, None


def one(name: str, n: int, columns: int, budget: float) -> dict[str, Any]:
    problem, rng = MODELS[name], np.random.default_rng(0)
    x, others = rng.normal(size=n), [f"x{j}" for j in range(columns - 2)]
    exact = dict(zip(others, rng.normal(size=(columns - 2, n)), strict=True))
    data = problem.data(rng, 0.5 * x + 0.2 * exact["x0"], z=x + SIGMA * rng.normal(size=n), **exact)
    right = " + ".join(["{}", *others])
    noisy = (right if name != "nonlinear mean" else "np.exp(a + b * {})").format(
        f"me(z, sigma={SIGMA})"
    )
    row: dict[str, Any] = {"model": name, "rows": n, "columns": columns}
    row["time"], row["memory"] = measure(
        lambda: problem.model(f"y ~ {noisy}", data).fit(**problem.fit).bse
    )
    uncorrected, refit = rivals(name, problem, "y ~ " + right.format("z"), data)
    if uncorrected is not None:
        row["their time"], row["their memory"] = measure(uncorrected)
        if n * columns < _HUGE or budget == np.inf:
            design = np.column_stack([np.ones(n), data[["z", *others]]])
            row["simex"], row["scaled"] = simex.seconds(
                refit, data["y"].to_numpy(), design, 1, SIGMA, budget
            )
    return row


def cells(row: dict[str, Any]) -> list[str]:
    def ratio(top: str, bottom: str, digits: int = 2) -> str:
        return f"{row[top] / row[bottom]:,.{digits}f}" if {top, bottom} <= row.keys() else "–"

    return [
        f"{1000 * row['time']:,.0f}",
        ratio("time", "their time").replace("0.00", "< 0.01"),
        "≈ " * row.get("scaled", False) + ratio("simex", "time", 0),
        f"{row['memory']:,.1f}",
        ratio("memory", "their memory"),
    ]


def import_cost() -> float:
    """The time to import exmeasure, as a share of statsmodels' formula API's just before."""
    code = (
        "from time import perf_counter as now; a = now(); import statsmodels.formula.api; "
        "b = now(); import exmeasure; print((now() - b) / (b - a))"
    )
    return float(
        np.median([float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)])
    )


def draw(rows: pd.DataFrame) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, 3, figsize=(9, 3.1), sharey=True, layout="constrained")
    lines = {
        "simex": ("classical SIMEX", "0.4"),
        "their time": ("statsmodels, uncorrected", "#D55E00"),
        "time": ("exmeasure", "#0072B2"),
    }
    for ax, name in zip(axes, ("linear", "logit", "median"), strict=True):
        some = rows[(rows["model"] == name) & (rows["columns"] == 5)]
        for column, (label, colour) in lines.items():
            ax.loglog(some["rows"], some[column], "o-", color=colour, label=label)
        ax.set(title=f"{name}, synthetic data", xlabel="Rows")
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Seconds")
    axes[0].legend(frameon=False, fontsize="small")
    figure.savefig(DOCS / "figures" / "speed.png", dpi=130)


def main() -> None:
    args = arguments(
        __doc__,
        sizes={"type": int, "nargs": "*", "default": SIZES, "help": "numbers of rows"},
        columns={"type": int, "nargs": "*", "default": (5, 50), "help": "numbers of columns"},
        budget={
            "type": float,
            "default": 1.0,
            "help": "seconds for each SIMEX; inf runs every refit",
        },
    )
    warnings.simplefilter("ignore")
    figures = ["ms", "time / statsmodels", "SIMEX / time", "peak MB", "memory / statsmodels"]
    report, rows = Report("speed_main", ["model", "columns", "rows", *figures], args), []
    for columns in args.columns:
        for name in chosen(MAIN, args):
            for n in args.sizes:
                if n * columns >= _HUGE and name in ("probit", "median") and args.budget < np.inf:
                    continue
                rows.append(one(name, n, columns, args.budget))
                report.add(name, columns, f"{n:,}", *cells(rows[-1]))
    report.close()
    report = Report("speed_other", ["model", "rows", *figures], args)
    for name in chosen([name for name in MODELS if name not in MAIN], args):
        for n in (10_000, 100_000):
            report.add(name, f"{n:,}", *cells(one(name, n, 5, args.budget)))
    report.close()
    report = Report("speed_import", ["import", "time added to statsmodels.formula.api"], args)
    report.add("exmeasure", f"{import_cost():.0%}")
    report.close()
    if args.write:
        draw(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
