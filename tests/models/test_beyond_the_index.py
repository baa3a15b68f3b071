"""Nonlinear means, the semiparametric models and Cox regression."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import CASES, assert_same_fit, quiet, simulate

import exmeasure.formula.api as smf
from exmeasure import MeasurementErrorWarning


@quiet
@pytest.mark.parametrize(("name", "mean"), [("exp", "np.exp({})"), ("ols", "{}")])
@pytest.mark.parametrize("sigma", ["0.4", "sd"])
def test_nls_gives_the_path_of_the_closed_form(data, name, mean, sigma):
    case, noisy = CASES[name], f"me(z, sigma={sigma})"
    formula = f"{case.response} ~ " + mean.format(f"p + q * {noisy} + r * a")
    found = smf.ex_nls(formula, data, start={"p": 0, "q": 0.2, "r": 0}).fit(cov_type="HC0")
    expected = case.fit(data, noisy, {"cov_type": "HC0"})
    np.testing.assert_allclose(found.path, expected.path, 0, 1e-6)
    np.testing.assert_allclose(found.path_bse, expected.path_bse, 1e-4)


@quiet
def test_nls_with_six_correlated_noisy_variables():
    rng, n = np.random.default_rng(0), 300
    cov, names = 0.03 * (np.eye(6) + 1), [f"z{j}" for j in range(6)]
    x = rng.normal(size=(n, 6))
    data = pd.DataFrame(x + rng.multivariate_normal(np.zeros(6), cov, n), columns=names)
    data["y"] = np.exp(0.2 * x.sum(axis=1)) + 0.3 * rng.normal(size=n)
    total = " + ".join(f"me({name})" for name in names)
    found = smf.ex_nls(
        f"y ~ np.exp(p + k * ({total}))", data, start={"p": 0, "k": 0.1}, error_cov=cov
    ).fit()
    expected = smf.ex_exp(f"y ~ I({total})", data, error_cov=cov).fit()
    assert ((found.path - expected.path.to_numpy()) / found.path_bse).abs().max().max() < 0.02


@quiet
def test_the_paths_slope_at_minus_one():
    """Rows on a quadrature grid make the population; lambda + 1 of the noise is then all of it."""
    x, weights = special.roots_hermitenorm(30)
    data = pd.DataFrame({"x": x, "y": 2 * special.expit(1.5 * x), "w": weights})
    model = smf.ex_nls(
        "y ~ a / (1 + np.exp(-b * me(x, var=0.25)))", data, start={"a": 1, "b": 1}, weights="w"
    )
    path = model.fit(lambdas=[0, 0.002, 0.004]).path
    slope = np.polyfit(path.index, path, 2)[1]
    p = special.expit(1.5 * x)
    bell, skew = p * (1 - p), p * (1 - p) * (1 - 2 * p)
    dot, prime, second = np.array([p, 2 * x * bell]), 3 * bell, 4.5 * skew
    dot_prime = np.array([1.5 * bell, 2 * bell + 3 * x * skew])
    pull = 0.25 * (dot * second / 2 + dot_prime * prime) @ weights
    np.testing.assert_allclose(slope, -np.linalg.solve(dot * weights @ dot.T, pull), 2e-3)


def test_a_python_function_can_be_the_mean(data):
    def curve(z, a, level, k, m):
        return level * np.exp(k * z + m * a)

    start, expected = CASES["nls"].options["start"], CASES["nls"].fit(data)
    passed = smf.ex_nls("growth ~ me(z, sigma=0.4) + a", data, start=start, mean=curve).fit()
    called = smf.ex_nls("growth ~ curve(me(z, sigma=0.4), a, level, k, m)", data, start=start).fit()
    assert_same_fit(passed, expected, 1e-9)
    assert_same_fit(called, expected, 1e-9)


def test_redundant_parameters_are_named_and_the_curve_survives(data):
    model = smf.ex_nls("y ~ p + q * r * me(z, sigma=0.4)", data, start={"p": 0, "q": 1, "r": 1})
    with pytest.warns(
        MeasurementErrorWarning, match="parameters `q` and `r` are barely identified"
    ):
        found = model.fit().get_prediction({"z": [-1, 2]})
    expected = smf.ex_ols("y ~ me(z, sigma=0.4)", data).fit().get_prediction({"z": [-1, 2]})
    np.testing.assert_allclose(found.predicted_mean, expected.predicted_mean, 1e-5)
    np.testing.assert_allclose(found.se_mean, expected.se_mean, 0.02)


@quiet
def test_a_pole_within_reach_of_the_noise_is_reported():
    data = simulate(2000).assign(
        z=lambda d: 3 + d.z, y=lambda d: 10 * (3 + d.x) / (4.5 + d.x) + d.b / 5
    )
    model = smf.ex_nls(
        "y ~ v * z / (k + me(z, sigma=0.4))", data[data.x > -2.5], start={"v": 9, "k": 1}
    )
    with pytest.warns(MeasurementErrorWarning, match="has not settled|barely identified"):
        model.fit(lambdas=[0, 1, 2])


@pytest.fixture(scope="module")
def large():
    return simulate(20_000, seed=1, sigma=0.5)


def test_the_partially_linear_curve_is_recovered(large):
    t = np.linspace(0.05, 0.95, 19)
    results = CASES["plm"].fit(large, "me(z, sigma=0.5)")
    curve = results.curve(t)
    assert list(curve) == ["estimate", "se", "lower", "upper"]
    errors = (curve.estimate - 0.3 - np.sin(2 * np.pi * t)) / curve.se
    assert errors.abs().max() < 3.5
    assert 0.4 < errors.std() < 1.8
    predicted = results.predict({"z": 1, "a": 0, "t": t})
    np.testing.assert_allclose(predicted, curve.estimate + results.params["z"])


def test_the_binned_smoother_matches_a_plain_local_linear_one(data):
    offsets, identity = data.t.to_numpy() - data.t.to_numpy()[:, None], np.eye(600)
    rows = [
        np.linalg.pinv((np.vander(d, 2).T * root).T)[1] * root
        for d in offsets
        for root in [np.exp(-((d / 0.08) ** 2) / 4)]
    ]
    residual_maker = identity - np.array(rows)
    y, x = residual_maker @ data.bent, residual_maker @ data[["z", "a"]].to_numpy()
    expected = np.linalg.solve(x.T @ x - np.sum(residual_maker**2) * np.diag([0.16, 0]), x.T @ y)
    np.testing.assert_allclose(CASES["plm"].fit(data, bandwidth=0.08).params, expected, 1e-4)


def test_a_very_skewed_smoothing_variable_does_not_confound():
    data = simulate(2000)
    skewed = {
        "t": np.exp(2 * data.b),
        "z": data.z + data.b,
        "y": data.y + 2.8 * data.b,
        "a": data.a,
    }
    results = smf.ex_plm("y ~ me(z, sigma=0.4) + a", skewed, smooth="t").fit()
    assert abs(results.params["z"] - 0.8) < 2.5 * results.bse["z"]
    assert "of ranks" in str(results.summary())


@pytest.mark.parametrize(
    ("response", "index", "message"),
    [("y", "w1 + w2", "index is not identified"), ("varying", "b + w1 + w2", "sign is set by `b`")],
)
@quiet
def test_an_unidentified_index_is_reported(data, response, index, message):
    with pytest.warns(MeasurementErrorWarning, match=message):
        smf.ex_vcsim(f"{response} ~ me(z, sigma=0.4) + a", data, index=index).fit()


def test_the_single_index_and_its_functions_are_recovered(large):
    u = np.linspace(-1.2, 1.2, 9)
    truth = pd.DataFrame({"Intercept": np.sin(1.5 * u), "z": 1 + u * u / 2, "a": -0.4}, u)
    results = CASES["vcsim"].fit(large, "me(z, sigma=0.5)", df=None)
    assert (np.abs(results.params - [0.6, 0.8]) < 3.5 * results.bse).all()
    assert np.abs(results.curve(u) - truth).max().max() < 0.08
    naive = CASES["vcsim"].fit(large, "me(z, sigma=0)")
    assert (truth.z - naive.curve(u).z).min() > 0.15


@pytest.mark.parametrize("index", [(1, -2, 0, 2), (0.3, 0.1, -1, 0.2)])
def test_the_index_is_found_without_a_start_even_under_symmetric_functions(index):
    data, index = simulate(1500, seed=2), np.array(index) / np.linalg.norm(index)
    u = data[["w1", "w2", "a", "b"]] @ index
    data["y"] = np.cos(2 * u) + data.x * np.exp(-u * u) + 0.3 * (data.t - 0.5)
    results = smf.ex_vcsim("y ~ me(z, sigma=0.4)", data, index="w1 + w2 + a + b").fit()
    np.testing.assert_allclose(results.params, index, 0, 0.04)


def test_cox_minimises_the_corrected_partial_likelihood():
    data = simulate(200)
    x, at_risk = data[["z", "a"]].to_numpy(), data.time.to_numpy() >= data.time.to_numpy()[:, None]

    def objective(p):
        risk = np.exp(x @ p - (p[0] * data.sd.to_numpy()) ** 2 / 2)
        return data.event @ (np.log(at_risk @ risk) - x @ p)

    results = CASES["cox"].fit(data, "me(z, sigma=sd)", {"small_sample": False})
    expected = optimize.minimize(objective, results.params_naive, tol=1e-9).x
    np.testing.assert_allclose(results.params, expected, 0, 1e-5)
    assert f"{np.exp(results.params['z']):.4f}" in str(results.summary())
    np.testing.assert_allclose(results.predict(which="mean"), np.exp(x @ results.params))
