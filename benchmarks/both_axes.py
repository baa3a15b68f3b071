"""Errors on both axes: coverage of the slope and the scatter, and York's speed. Synthetic data."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import exmeasure.formula.api as smf
from benchmarks.harness import Replicator, Report, arguments, chosen, covers, percent
from benchmarks.problems import Rng

SLOPE, SCATTER, BASELINE_SD, CV = 1.0, 0.5, 0.5, 0.25
BARS = "me(y, sigma=y_err) ~ me(z, sigma=z_err)"
CORRELATED = "me(y, sigma=y_err, corr=rho) ~ me(z, sigma=z_err)"


def points(rng: Rng, n: int, scatter: float, rho: float = 0.0, spread: float = 0.3) -> pd.DataFrame:
    """Error bars with a median of 0.4, whose logarithms have the standard deviation `spread`."""
    x, e, u, v = rng.normal(size=(4, n))
    z_err, y_err = 0.4 * np.exp(spread * rng.normal(size=(2, n)))
    y = 1 + SLOPE * x + scatter * e + y_err * (rho * u + np.sqrt(1 - rho**2) * v)
    return pd.DataFrame({"y": y, "z": x + z_err * u, "y_err": y_err, "z_err": z_err, "rho": rho})


def replicates(rng: Rng, n: int, scatter: float) -> pd.DataFrame:
    x, e = rng.normal(size=(2, n))
    truths = {"z": x, "y": 1 + SLOPE * x + scatter * e}
    noisy = {name + k: rng.normal(truth, 0.5) for name, truth in truths.items() for k in ("", "2")}
    return pd.DataFrame(noisy)


def change(rng: Rng, n: int, scatter: float) -> pd.DataFrame:
    x, e = rng.normal(size=(2, n))
    after = x + 1 + SLOPE * x + scatter * e
    return pd.DataFrame({"z": rng.normal(x, BASELINE_SD), "after": rng.normal(after, BASELINE_SD)})


def proportional(rng: Rng, n: int, scatter: float) -> pd.DataFrame:
    x = np.exp(rng.normal(size=n) / 2)
    return pd.DataFrame({"z": x * rng.normal(1, CV, n), "y": rng.normal(1 + SLOPE * x, scatter)})


Design = tuple[Callable[..., pd.DataFrame], Callable[..., Any], dict[str, str]]
WITH_SCATTER: dict[str, Design] = {
    "error bars": (points, partial(smf.ex_ols, BARS), {}),
    "correlation 0.6": (partial(points, rho=0.6), partial(smf.ex_ols, CORRELATED), {}),
    "replicates": (replicates, partial(smf.ex_ols, "me(y, y2) ~ me(z, z2)"), {}),
    "change from baseline": (
        change,
        partial(smf.ex_ols, f"I(me(after, sigma={BASELINE_SD}) - z) ~ me(z, sigma={BASELINE_SD})"),
        {},
    ),
    "cv": (proportional, partial(smf.ex_ols, f"y ~ me(z, cv={CV})"), {}),
}
WITHOUT_SCATTER: dict[str, Design] = {
    "York": (points, partial(smf.ex_york, BARS), {}),
    "York, its own errors": (points, partial(smf.ex_york, BARS), {"cov_type": "nonrobust"}),
    "York, correlation 0.6": (partial(points, rho=0.6), partial(smf.ex_york, CORRELATED), {}),
    "York, very unequal bars": (partial(points, spread=1.2), partial(smf.ex_york, BARS), {}),
    "Deming": (partial(points, spread=0.0), partial(smf.ex_deming, "y ~ z"), {}),
    "Deming, replicates": (replicates, partial(smf.ex_deming, "me(y, y2) ~ me(z, z2)"), {}),
}


def trial(rng: Rng, name: str, n: int) -> dict[str, Any]:
    draw, model, fitting = (WITH_SCATTER | WITHOUT_SCATTER)[name]
    fit = model(draw(rng, n, SCATTER * (name in WITH_SCATTER))).fit(**fitting)
    found = {"slope": covers(fit, "z", SLOPE), "estimate": fit.params["z"]}
    if name in WITH_SCATTER:
        lower, upper = fit.scatter_conf_int()
        x = rng.normal() if name != "cv" else np.exp(rng.normal() / 2)
        ((low, high),) = fit.get_prediction({"z": [x]}).conf_int(obs=True)
        new = rng.normal(1 + SLOPE * x, SCATTER)
        found |= {"scatter": lower <= SCATTER <= upper, "new": low <= new <= high}
    return found


def coverage(table: str, designs: dict[str, Design], args: Any, replicate: Replicator) -> None:
    checked = ["slope", "scatter", "new"] if designs is WITH_SCATTER else ["slope"]
    heads = [each.replace("new", "new response") for each in checked]
    report = Report(table, ["design", "rows", "median slope", *heads, "warned", "refused"], args)
    for name in chosen(designs, args):
        for n in (30, 300):
            runs = replicate(trial, name, n)
            shares = (percent(runs[column]) for column in [*checked, "warned", "refused"])
            report.add(name, n, f"{runs['estimate'].median():.3f}", *shares)
    report.close()


def york_slope(data: pd.DataFrame) -> float:
    return smf.ex_york(BARS, data).fit().params["z"]


def odr_slope(data: pd.DataFrame, derivatives: bool) -> float:
    """From the least-squares line. By default, ODRPACK takes its derivatives by differences."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        from scipy import odr

    measured = odr.RealData(data.z, data.y, data.z_err, data.y_err)
    solver = odr.ODR(measured, odr.unilinear, np.polyfit(data.z, data.y, 1))
    if derivatives:
        solver.set_job(deriv=3)
    return solver.run().beta[0]


def speed(args: Any) -> None:
    header = ["error bars", "ex_york (s)", "scipy.odr (s)", "ratio", "with derivatives (s)"]
    report = Report("york_speed", [*header, "ratio", "slopes differ by"], args)
    fits = [york_slope, *(partial(odr_slope, derivatives=given) for given in (False, True))]
    for name, spread in (("equal", 0.0), ("unequal", 0.3), ("very unequal", 1.2)):
        data = points(np.random.default_rng(0), 100_000, 0.0, spread=spread)
        seconds, slopes = np.zeros((5, 3)), np.zeros(3)
        for row in seconds:
            for j, fit in enumerate(fits):
                start = time.process_time()
                slopes[j] = fit(data)
                row[j] = time.process_time() - start
        ours, *theirs = np.median(seconds, axis=0)
        cells = [cell for each in theirs for cell in (f"{each:.2f}", f"{each / ours:.1f}")]
        report.add(name, f"{ours:.3f}", *cells, f"{np.ptp(slopes):.0e}")
    report.close()


def main() -> None:
    args = arguments(__doc__, runs=1000)
    if chosen(["speed"], args):
        speed(args)
    replicate = Replicator(args.runs)
    for table, designs in (("scatter_coverage", WITH_SCATTER), ("york_coverage", WITHOUT_SCATTER)):
        if chosen(designs, args):
            coverage(table, designs, args, replicate)


if __name__ == "__main__":
    main()
