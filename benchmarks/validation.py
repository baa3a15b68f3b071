"""Coverage when the error is estimated from validated rows, and under Laplace error.

All data are synthetic, except those of the timed fit, which are read from the file `--wilms`.
"""

import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import exmeasure.formula.api as smf
from benchmarks.harness import Replicator, Report, arguments, chosen, covers, percent
from benchmarks.problems import Rng

ROWS, SLOPE = 2000, 0.7
TERMS = {"continuous": "me(z, reference=x)", "category": "mc(z, reference=x)"}


def with_response(rng: Rng, model: str, x: np.ndarray, a: np.ndarray) -> pd.DataFrame:
    eta, n = SLOPE * x - 0.4 * a, x.size
    data = pd.DataFrame({"x": x, "a": a})
    if model == "Cox":
        event, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2, n)
        return data.assign(y=np.minimum(event, censoring), status=event < censoring)
    responses = {
        "linear": lambda: eta + rng.normal(size=n),
        "logit": lambda: 1 * (rng.random(n) < special.expit(eta - 0.3)),
        "Poisson": lambda: rng.poisson(np.exp(eta)),
    }
    return data.assign(y=responses[model]())


def fit(model: str, term: str, data: pd.DataFrame, **options: Any) -> Any:
    if model == "Cox":
        return smf.ex_phreg(f"y ~ {term} + a", data, status="status", **options).fit()
    function = {"linear": smf.ex_ols, "logit": smf.ex_logit, "Poisson": smf.ex_poisson}[model]
    return function(f"y ~ {term} + a", data, **options).fit()


def outcome(results: Any) -> dict[str, Any]:
    return {
        "covers": covers(results, "z", SLOPE),
        "estimate": results.params["z"],
        "naive": results.params_naive["z"],
    }


def validated(rng: Rng, model: str, kind: str, study: str, size: int) -> dict[str, Any]:
    n = ROWS + size * (study == "separate")
    a = rng.normal(size=n)
    if kind == "continuous":
        x = 0.3 * a + np.sqrt(0.91) * rng.normal(size=n)
        z = 1 + 1.2 * x + 0.6 * rng.normal(size=n)
    else:
        x = 1 * (rng.random(n) < special.expit(0.5 * a - 0.4))
        z = 1 * (rng.random(n) < np.where(x, 0.85, 0.1))
    data = with_response(rng, model, x, a).assign(z=z)
    if study == "separate":
        main, separate = data[size:].drop(columns="x"), data[:size][["z", "x"]]
        return outcome(fit(model, TERMS[kind], main, validation=separate))
    return outcome(fit(model, TERMS[kind], data.assign(x=data.x[:size])))


def laplace(rng: Rng, model: str, dist: str) -> dict[str, Any]:
    x, a = rng.normal(size=(2, 5000))
    data = with_response(rng, model, x, a).assign(z=x + rng.laplace(0, 0.7 / np.sqrt(2), x.size))
    return outcome(fit(model, f"me(z, sigma=0.7, dist={dist!r})", data))


def cell(runs: pd.DataFrame) -> list[str]:
    return [f"{runs['estimate'].median():.3f}", percent(runs["covers"]), percent(runs["warned"])]


def time_wilms(path: str, args: Any) -> None:
    data = pd.read_csv(path)
    term = "mc(local, sensitivity=330/459, specificity=3493/3569)"
    report = Report("wilms", ["route", "estimate", "standard error", "seconds"], args)
    for method in ("likelihood", "direct"):
        start = time.perf_counter()
        found = smf.ex_logit(f"relapse ~ {term} + I(stage > 2) + age_months", data).fit(method)
        seconds = time.perf_counter() - start
        report.add(method, *(f"{v:.3f}" for v in (found.params.local, found.bse.local, seconds)))
    report.close()


def main() -> None:
    args = arguments(__doc__, runs=1000, wilms={"help": "the Wilms' tumour data; time only those"})
    if args.wilms:
        time_wilms(args.wilms, args)
        return
    replicate, figures = Replicator(args.runs), ["median", "coverage %", "warned %"]
    header = ["model", "variable", "study", "naive"]
    header += [f"{size} rows: {each}" for size in (100, 500) for each in figures]
    report = Report("validation", header, args)
    for model in chosen(("linear", "logit", "Cox"), args):
        for kind in TERMS:
            for study in ("internal", "separate"):
                few, many = (replicate(validated, model, kind, study, size) for size in (100, 500))
                naive = f"{many['naive'].median():.3f}"
                report.add(model, kind, study, naive, *cell(few), *cell(many))
    report.close()
    header = [f"{dist}: {each}" for dist in ("taken as normal", "Laplace") for each in figures]
    report = Report("laplace", ["model", *header], args)
    for model in chosen(("logit", "Poisson", "Cox"), args):
        cells = (cell(replicate(laplace, model, dist)) for dist in ("normal", "laplace"))
        report.add(model, *next(cells), *next(cells))
    report.close()


if __name__ == "__main__":
    main()
