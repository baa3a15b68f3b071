"""The likelihood route's processor time, from the formula to the standard errors."""

import time
import warnings

import numpy as np

from benchmarks.harness import Report, arguments
from benchmarks.stress import draw

DESIGNS = [
    ("skewed X", "linear"),
    ("skewed X", "logit"),
    ("normal X", "median"),
    ("skewed X", "0.9 quantile"),
    ("spread grows with X", "0.9 quantile"),
    ("normal X", "sigmoid"),
]
ROWS = (5000, 50_000)


def seconds(case: str, name: str, n: int, seed: int) -> float:
    sample, began = draw(np.random.default_rng(seed), case, name, n), time.process_time()
    sample.fit(method="likelihood")
    return time.process_time() - began


def main() -> None:
    args = arguments(__doc__, runs=3)
    warnings.simplefilter("ignore")
    heads = [f"{n:,} rows, s" for n in ROWS]
    report = Report("likelihood_speed", ["case", "model", *heads, "ratio"], args)
    for case, name in DESIGNS:
        few, many = (
            np.median([seconds(case, name, n, seed) for seed in range(args.runs)]) for n in ROWS
        )
        report.add(case, name, f"{few:.2f}", f"{many:.1f}", f"{many / few:.1f}")
    report.close()


if __name__ == "__main__":
    main()
