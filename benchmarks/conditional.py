"""Coverage of the conditional score and of survival curves, and the cost of absorbing groups."""

import multiprocessing
import resource
import sys
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import exmeasure.formula.api as smf
from benchmarks.harness import Replicator, Report, arguments, chosen, covers, percent
from benchmarks.problems import Rng

ROWS, SIZES, SIGMA = 2000, (2, 5, 50), 0.5
SLOPES = {"Cox": 0.7, "Poisson": 0.5, "logit": 0.7}
NOISY = f"me(z, sigma={SIGMA})"
# Survival is read where it is 0.8, 0.5 and 0.2, for a true covariate of 1.
CHANCES = np.array([0.8, 0.5, 0.2])
SURVIVAL_CASES = ("plain", "skewed X", "replicates", "two strata, late entry", "tied times")


def covariate(rng: Rng, shape: str, n: int) -> np.ndarray:
    """Of mean 0 and variance 1. The skewed one is a gamma, with a skewness of 1."""
    return rng.normal(size=n) if shape == "normal" else (rng.gamma(4, size=n) - 4) / 2


def grouped(rng: Rng, name: str, shape: str, size: int, n: int) -> pd.DataFrame:
    group = np.arange(n) // size
    effect = rng.normal(size=n)[group]
    x = effect / 2 + covariate(rng, shape, n)
    eta = SLOPES[name] * x + effect / 2
    data = pd.DataFrame({"z": x + SIGMA * rng.normal(size=n), "id": group})
    if name == "Cox":
        event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        return data.assign(y=np.minimum(event, censoring), event=event < censoring)
    if name == "Poisson":
        return data.assign(y=rng.poisson(np.exp(eta)))
    return data.assign(y=rng.random(n) < special.expit(eta))


def model(name: str, data: pd.DataFrame, terms: str = NOISY) -> Any:
    if name == "Cox":
        return smf.ex_phreg(f"y ~ {terms}", data, "event", strata="id")
    function = smf.ex_poisson if name == "Poisson" else smf.ex_logit
    return function(f"y ~ {terms}", data, absorb="id")


def slope_trial(rng: Rng, name: str, shape: str, size: int) -> dict[str, Any]:
    fit = model(name, grouped(rng, name, shape, size, ROWS)).fit()
    found = {"naive": fit.params_naive["z"], "estimate": fit.params["z"]}
    return found | {"covers": covers(fit, "z", SLOPES[name])}


def survival_trial(rng: Rng, case: str, n: int) -> dict[str, Any]:
    x = covariate(rng, "skewed" if case == "skewed X" else "normal", n)
    stratum = np.arange(n) % 2 * (case == "two strata, late entry")
    entry = rng.uniform(0, 0.3, n) * (rng.random(n) < 0.5) * stratum.any()
    event = entry + rng.exponential(np.exp(-0.7 * x - stratum / 2))
    censoring, times = entry + rng.exponential(3, n), -np.log(CHANCES) / np.exp(0.7)
    if case == "tied times":
        event, censoring, times = (np.ceil(20 * t) / 20 for t in (event, censoring, times))
    z, again = x + SIGMA * rng.normal(size=(2, n))
    again[n // 5 :] = np.nan
    columns = {"y": np.minimum(event, censoring), "event": event <= censoring, "entry": entry}
    data = pd.DataFrame(columns | {"z": z, "again": again, "stratum": stratum})
    terms = "me(z, again, name='z')" if case == "replicates" else NOISY
    fits = [
        smf.ex_phreg(f"y ~ {each}", data, "event", "entry", "stratum", ties="efron").fit()
        for each in (terms, "me(z, sigma=0)")
    ]
    new, truth = {"z": [1.0], "stratum": [0]}, np.exp(-times * np.exp(0.7))
    found = {}
    for label, fit in zip(("corrected", "naive"), fits, strict=True):
        lower, upper = (end[0].to_numpy() for end in fit.survival_conf_int(new, times))
        found |= {f"{label} {j}": c for j, c in enumerate((lower <= truth) & (truth <= upper))}
    return found


def cost(name: str, n: int) -> tuple[float, float]:
    """CPU seconds from the formula to the standard errors, and the whole process's peak in MB."""
    rng = np.random.default_rng(0)
    data = grouped(rng, name, "normal", 5, n).assign(**{c: rng.normal(size=n) for c in "abcd"})
    data = data.sample(frac=1, random_state=0)
    start = time.process_time()
    model(name, data, f"{NOISY} + a + b + c + d").fit()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.process_time() - start, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    args = arguments(__doc__, 1000)
    replicate, tables = Replicator(args.runs), chosen(("slopes", "survival", "cost"), args)
    if "slopes" in tables:
        heads = ["model", "X", "group size", "naive bias", "bias", "coverage", "warned"]
        report = Report("conditional slopes", heads, args)
        for cell in ((m, x, size) for m in SLOPES for x in ("normal", "skewed") for size in SIZES):
            runs = replicate(slope_trial, *cell)
            biases = [f"{runs[c].mean() - SLOPES[cell[0]]:.3f}" for c in ("naive", "estimate")]
            report.add(*cell, *biases, percent(runs["covers"]), percent(runs["warned"]))
        report.close()
    if "survival" in tables:
        heads = ["case", *(f"survival {chance}" for chance in CHANCES)]
        report = Report("conditional survival", heads, args)
        for case in SURVIVAL_CASES:
            runs = replicate(survival_trial, case, 1000)
            pairs = [[percent(runs[f"{c} {j}"]) for c in ("corrected", "naive")] for j in range(3)]
            report.add(case, *(f"{ours} ({naive})" for ours, naive in pairs))
        report.close()
    if "cost" in tables:
        heads = ["model", "rows", "groups", "CPU seconds", "microseconds a row", "peak MB"]
        report = Report("conditional cost", heads, args)
        for name, n in ((m, n) for m in ("Poisson", "logit") for n in (100_000, 300_000, 10**6)):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, peak = pool.apply(cost, (name, n))
            cells = [f"{seconds:.2f}", f"{1e6 * seconds / n:.1f}", f"{peak:.0f}"]
            report.add(name, f"{n:,}", f"{n // 5:,}", *cells)
        report.close()


if __name__ == "__main__":
    main()
