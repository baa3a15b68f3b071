"""The default fit beside its fast rivals under strain, at n = 5,000 and error variance 0.5."""

import warnings
from typing import Any

import numpy as np
from scipy import special

from benchmarks.harness import Replicator, Report, arguments, chosen, covers, percent
from benchmarks.problems import PROBLEMS, Rng

ROWS, VARIANCE = 5000, 0.5
CASES = {
    "skewed X": ("linear", "logit", "Poisson", "median", "0.9 quantile"),
    "strong effect": ("logit", "probit", "Cox"),
    "skewed X, strong effect": ("logit",),
    "spread grows with X": ("linear", "median", "0.9 quantile"),
    "Laplace error": ("linear", "logit", "Poisson", "median"),
}
METHODS = ("uncorrected", "regression calibration", "quadratic", "ours")


def trial(rng: Rng, case: str, name: str) -> dict[str, Any]:
    problem = PROBLEMS[name]
    x = rng.exponential(size=ROWS) - 1 if "skewed" in case else rng.normal(size=ROWS)
    # With a slope of 1, Poisson counts have no mean under exponential X.
    truth = 2.0 if "strong" in case else 0.3 if (case, name) == ("skewed X", "Poisson") else 1.0
    unit = rng.laplace(size=ROWS) / np.sqrt(2) if "Laplace" in case else rng.normal(size=ROWS)
    columns = {}
    if "spread" in case:
        x = rng.uniform(-np.sqrt(3), np.sqrt(3), ROWS)
        columns["y"] = x + (1 + 0.5 * x) * rng.normal(size=ROWS)
        truth += 0.5 * special.ndtri(problem.fit.get("q", 0.5))
    z = x + np.sqrt(VARIANCE) * unit
    data = problem.data(rng, truth * x, z=z, **columns)
    ours = problem.model(f"y ~ me(z, var={VARIANCE})", data).fit(**problem.fit)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        naive = problem.model("y ~ me(z, var=0)", data).fit(**problem.fit)
        quadratic = ours.extrapolate("quadratic")
    # With one covariate, calibration divides the uncorrected slope by the reliability. Its interval
    # here allows for estimating that, as if Z were normal.
    kappa = 1 - VARIANCE / z.var()
    calibrated = naive.params["z"] / kappa
    se = np.hypot(naive.bse["z"], calibrated * (1 - kappa) * np.sqrt(2 / ROWS)) / kappa
    found = {
        "regression calibration": calibrated - truth,
        "regression calibration covers": abs(calibrated - truth) < 1.96 * se,
        "truth": truth,
    }
    for method, fit in (("uncorrected", naive), ("quadratic", quadratic), ("ours", ours)):
        found |= {method: fit.params["z"] - truth, f"{method} covers": covers(fit, "z", truth)}
    return found


def main() -> None:
    args = arguments(__doc__, runs=500)
    replicate = Replicator(args.runs)
    report = Report("stress", ["case", "model", "slope", *METHODS], args)
    for case in chosen(CASES, args):
        for name in CASES[case]:
            runs = replicate(trial, case, name)
            cells = [f"{runs[m].mean():+.3f} ({percent(runs[f'{m} covers'])})" for m in METHODS]
            report.add(case, name, f"{runs['truth'].mean():.3g}", *cells)
    report.close()


if __name__ == "__main__":
    main()
