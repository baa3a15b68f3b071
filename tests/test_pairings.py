"""Each pairing of model, kind of error, route and covariance recovers the truth or is refused.

The truth is the same model's fit to the true values of the same synthetic rows. Every two of the
four are tried together. With EXMEASURE_ALL_PAIRINGS set, so is every combination of all four.
"""

import functools
import itertools
import os
import re
import traceback
import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from support import CASES, Case, simulate

import exmeasure
from exmeasure import MeasurementErrorWarning

ROWS, SIGMA = 1200, 0.5
MODELS = CASES | {
    "absorbed ols": Case("ex_ols", "y", {"absorb": "school"}),
    "absorbed poisson": Case("ex_poisson", "count", {"absorb": "school"}),
    "absorbed logit": Case("ex_logit", "case", {"absorb": "trio"}),
    "stratified cox": Case("ex_phreg", "time", {"status": "event", "strata": "trio"}),
    "mixed": Case("ex_mixedlm", "nested", {"groups": "trio"}),
    "york": Case("ex_york", "line"),
    "gam": Case("ex_gam", "bent", template="{} + a + s(t)"),
}


@dataclass(frozen=True)
class Error:
    """`z` is the recorded column, and `truth` the true one. `response` wraps the response."""

    term: str
    z: str = "z"
    truth: str = "x"
    response: str = "{}"
    options: dict = field(default_factory=dict)


@functools.cache
def data():
    frame, rng = simulate(ROWS, 11, SIGMA), np.random.default_rng(12)
    x, u = frame.x, rng.normal(size=ROWS)
    high = 1 * (x > 0)
    return frame.assign(
        trio=np.arange(ROWS) // 3,
        unit=np.arange(ROWS) // 30,
        zone=np.arange(ROWS) // 120,
        nested=frame.y + frame.b.to_numpy()[np.arange(ROWS) // 3],
        line=0.3 + 0.8 * x - 0.4 * frame.a,
        by_row=x + frame.sd * u,
        proportional=x * (1 + 0.3 * u),
        assigned=frame.z / (1 + SIGMA**2),
        private=x + rng.laplace(0, SIGMA / np.sqrt(2), ROWS),
        biased=1 + 1.5 * frame.z,
        gold=x[:300],
        high=high,
        label=1 * (rng.random(ROWS) < np.where(high, 0.85, 0.1)),
        gold_label=high[:300],
        blur=0.3 * rng.normal(size=ROWS),
        flip=rng.random(ROWS) < 0.08,
    )


ERRORS = {
    "stated": Error("me(z, sigma=0.5)"),
    "per row": Error("me(z, sigma=sd)", "by_row"),
    "reliability": Error("me(z, reliability=0.8)"),
    "replicates": Error("me(z, z2, name='z')"),
    "covariance": Error("me(z)", options={"error_cov": [[0.25]]}),
    "cv": Error("me(z, cv=0.3)", "proportional"),
    "berkson": Error("me(z, var=0.2, berkson=True)", "assigned"),
    "laplace": Error("me(z, sigma=0.5, dist='laplace')", "private"),
    "reference": Error("me(z, reference=gold)", "biased"),
    "rates": Error("mc(z, sensitivity=0.85, specificity=0.9)", "label", "high"),
    "validated rates": Error("mc(z, reference=gold_label)", "label", "high"),
    "both axes": Error("me(z, sigma=0.5)", response="me({}, sigma=0.3)"),
    "limits": Error("me(z, sigma=0.5)", response="me({}, sigma=0, upper=faint)"),
    "wrong response": Error(
        "me(z, sigma=0)", "x", response="mc({}, sensitivity=0.92, specificity=0.92)"
    ),
}
ROUTES = ("auto", "direct", "extrapolate", "likelihood")
COVARIANCES = {
    "default": {},
    "HC0": {"cov_type": "HC0"},
    "HC2": {"cov_type": "HC2"},
    "HC3": {"cov_type": "HC3"},
    "nonrobust": {"cov_type": "nonrobust"},
    "cluster": {"groups": "unit"},
    "survey": {"cov_type": "survey", "cov_kwds": {"strata": "zone", "groups": "unit"}},
    "bootstrap": {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 10}},
}


def pairings():
    if os.environ.get("EXMEASURE_ALL_PAIRINGS"):
        return list(itertools.product(MODELS, ERRORS, ROUTES, COVARIANCES))
    # Each pair is completed with what is likeliest to take it, so that a refusal is the pair's own.
    takers = {"wrong response": "logit", "rates": "logit", "validated rates": "logit"}
    found = [(m, e, "auto", "default") for m in MODELS for e in ERRORS]
    found += [(m, "stated", r, "default") for m in MODELS for r in ROUTES]
    found += [(m, "stated", "auto", c) for m in MODELS for c in COVARIANCES]
    found += [(takers.get(e, "ols"), e, r, "default") for e in ERRORS for r in ROUTES]
    found += [(takers.get(e, "ols"), e, "auto", c) for e in ERRORS for c in COVARIANCES]
    found += [("ols", "stated", r, c) for r in ROUTES for c in COVARIANCES]
    return list(dict.fromkeys(found))


def recorded(name, response):
    error, frame = ERRORS[name], data()
    frame, y = frame.assign(z=frame[error.z]), response.split()[0]
    if name == "both axes":
        frame[y] = frame[y] + frame.blur
    elif name == "limits":
        frame["faint"] = frame[y] < (limit := frame[y].quantile(0.2))
        frame[y] = frame[y].clip(lower=limit)
    elif name == "wrong response" and frame[y].isin([0, 1]).all():
        frame[y] = frame[y] ^ frame.flip
    return frame


@functools.cache
def truth(model, column):
    case = MODELS[model] if model != "york" else replace(MODELS["ols"], response="line")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeasurementErrorWarning)
        return case.fit(data().assign(z=data()[column]), "me(z, sigma=0)")


def check_refusal(refusal):
    """It is raised on purpose by our own code, in whole sentences that include a way out."""
    last = traceback.extract_tb(refusal.__traceback__)[-1]
    assert last.filename.startswith(exmeasure.__path__[0])
    assert last.line.startswith("raise")
    assert len(re.findall(r"\.(?: |$)", str(refusal))) >= 2 or ";" in str(refusal)


@pytest.mark.parametrize("model, error, route, covariance", pairings())
def test_a_pairing_recovers_the_truth_or_is_refused_clearly(model, error, route, covariance):
    case, kind = MODELS[model], ERRORS[error]
    marked = replace(case, response=kind.response.format(case.response))
    fitting = {"method": route, **COVARIANCES[covariance]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MeasurementErrorWarning)
        try:
            fit = marked.fit(recorded(error, case.response), kind.term, fitting, **kind.options)
        except ValueError as refusal:
            assert (error, route, covariance) != ("stated", "auto", "default")
            check_refusal(refusal)
            return
    assert np.isfinite(fit.bse).all() and "corrected" in fit.summary().as_text().lower()
    true = truth(model, kind.truth)
    term = next(name for name in ("z", "k", true.params.index[0]) if name in true.params)
    # Ten resamples give only a rough standard error.
    se = max(fit.bse[term], true.bse[term]) * (1.5 if covariance == "bootstrap" else 1)
    assert abs(fit.params[term] - true.params[term]) < 3 * se
