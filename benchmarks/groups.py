"""Coverage of 95% intervals with dummies, absorbed effects, mixed models and survey designs."""

from typing import Any

import numpy as np
import pandas as pd

import exmeasure.formula.api as smf
from benchmarks.harness import Replicator, Report, arguments, chosen, covers, percent

FORMULA = "y ~ me(z, sigma=0.5) + time"
#: The number of groups, by their size.
GROUPS = {2: 150, 5: 100, 50: 50}
MODELS = ["dummies", "absorbed", "mixed"]
FURTHER = ["two factors", "random slopes", "measured once", "steady x"]
SURVEYS = ["linear", "linear, replicates", "Poisson"]


def draw(rng: np.random.Generator, shape: str, size: int) -> np.ndarray:
    return rng.normal(size=size) if shape == "normal" else rng.exponential(size=size) - 1


def fitted(rng: np.random.Generator, model: str, size: int, shape: str) -> Any:
    count = GROUPS[size]
    group, n = np.repeat(np.arange(count), size), count * size
    effect, slope = rng.normal(size=(2, count))[:, group]
    x, u, time = draw(rng, shape, n), 0.5 * rng.normal(size=n), rng.normal(size=n)
    if model == "measured once":
        x, u = x[::size][group], u[::size][group]
    elif model == "steady x":
        x = x[::size][group]
    elif model in ("dummies", "absorbed", "two factors"):
        x = x + effect / 2
    data = pd.DataFrame({"id": group, "z": x + u, "time": time, "site": rng.integers(10, size=n)})
    data["y"] = x + effect + 0.5 * time + 0.5 * rng.normal(size=n)
    if model == "dummies":
        return smf.ex_ols(f"{FORMULA} + C(id)", data).fit()
    if model == "absorbed":
        return smf.ex_ols(FORMULA, data, absorb="id").fit()
    if model == "two factors":
        return smf.ex_ols(FORMULA, data.assign(y=data.y + data.site), absorb="id + site").fit()
    if model == "random slopes":
        data["y"] += 0.5 * slope * time
        return smf.ex_mixedlm(FORMULA, data, "~ time", groups="id").fit()
    return smf.ex_mixedlm(FORMULA, data, groups="id").fit()


def grouped(rng: np.random.Generator, model: str, size: int, shape: str) -> dict:
    results = fitted(rng, model, size, shape)
    found = {"naive": results.params_naive["z"], "slope": results.params["z"]}
    if hasattr(results, "cov_re"):
        found |= {"between": results.cov_re.iloc[0, 0], "within": results.scale}
    return found | {"covers": covers(results, "z", 1.0)}


def survey(rng: np.random.Generator, model: str) -> dict:
    """15 strata of two units of 40 rows. Units differ in their level, slope and mean of x."""
    unit, n = np.repeat(np.arange(30), 40), 1200
    level, tilt, centre = rng.normal(size=(3, 30))[:, unit]
    stratum = unit // 2
    x = rng.normal(size=n) + 0.5 * centre + (stratum - 7) / 14
    data = pd.DataFrame({"stratum": stratum, "psu": unit % 2})
    data["weight"] = (1 + stratum % 3) * rng.uniform(0.5, 1.5, n)
    data["z"], data["z2"] = x + 0.5 * rng.normal(size=(2, n))
    term = "me(z, z2)" if "replicates" in model else "me(z, sigma=0.5)"
    if model == "Poisson":
        data["y"], function = rng.poisson(np.exp(0.5 * x + 0.2 * level)), smf.ex_poisson
    else:
        data["y"], function = (0.5 + 0.1 * tilt) * x + 0.5 * level + rng.normal(size=n), smf.ex_ols
    made = function(f"y ~ {term}", data, weights="weight")
    results = made.fit(cov_type="survey", cov_kwds={"strata": "stratum", "groups": "psu"})
    return {
        "slope": results.params["z"],
        "covers": covers(results, "z", 0.5),
        "plain": covers(made.fit(), "z", 0.5),
    }


def main() -> None:
    args = arguments(__doc__, runs=800)
    replicate = Replicator(args.runs)
    header = ["model", "rows in a group", "x", "naive", "corrected", "covers, %", "warns, %"]
    report = Report("groups_coverage", [*header, "cov_re", "scale"], args)
    cells = [
        (model, size, shape)
        for model in chosen(MODELS, args)
        for size in GROUPS
        for shape in ("normal", "skewed")
    ]
    for cell in cells + [(model, 5, "skewed") for model in chosen(FURTHER, args)]:
        runs = replicate(grouped, *cell)
        means = [f"{runs[name].mean():.3f}" for name in ("naive", "slope")]
        parts = [
            f"{runs[name].mean():.3f}" if name in runs else "" for name in ("between", "within")
        ]
        report.add(*cell, *means, percent(runs["covers"]), percent(runs["warned"]), *parts)
    report.close()

    header = ["model", "corrected", "survey covers, %", "HC3 covers, %"]
    report = Report("groups_survey", header, args)
    for model in chosen(SURVEYS, args):
        runs = replicate(survey, model)
        report.add(model, f"{runs.slope.mean():.3f}", percent(runs.covers), percent(runs.plain))
    report.close()


if __name__ == "__main__":
    main()
