"""Ordered logit and probit regression."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime
from support import assert_same_fit, normal_mean, simulate

import exmeasure
import exmeasure.formula.api as smf

LEVELS = ["poor", "fair", "good", "great"]
FORMULA = "health ~ me(z, sigma=0.4) + a"
both = pytest.mark.parametrize("distr", ["probit", "logit"])


def rated(n=400):
    data = simulate(n)
    codes = np.digitize(data.y, [-1.0, 0.0, 1.2])
    return data.assign(code=codes, health=pd.Categorical.from_codes(codes, LEVELS, ordered=True))


@both
def test_zero_error_matches_statsmodels(distr):
    data = rated()
    model = smf.ex_ordered("health ~ me(z, sigma=0) + site", data, distr=distr, offset="t")
    ours = model.fit(cov_type="HC0")
    other = OrderedModel.from_formula("health ~ z + site", data, distr=distr, offset=data.t)
    theirs = other.fit(method="newton", disp=False, cov_type="HC0")
    pd.testing.assert_series_equal(ours.params, theirs.params, atol=1e-6)
    np.testing.assert_allclose(ours.bse, theirs.bse, 1e-4)
    assert model.loglike(ours.params) == pytest.approx(theirs.llf)
    cuts = other.transform_threshold_params(theirs.params)[1:-1]
    np.testing.assert_allclose(ours.thresholds().estimate, cuts, 0, 1e-6)
    for which in ("prob", "cumprob", "linpred"):
        np.testing.assert_allclose(ours.predict(which=which), theirs.predict(which=which), 0, 1e-6)
    np.testing.assert_allclose(model.predict(ours.params), ours.predict())
    np.testing.assert_allclose(ours.resid, theirs.resid_prob, 0, 1e-6)


@both
def test_the_smoothed_loss_matches_integration(distr):
    data, params = rated().head(25), [0.9, -0.3, -1.0, 0.1, 0.2]
    latent = stats.norm if distr == "probit" else stats.logistic
    cuts = np.r_[-np.inf, np.cumsum([-1.0, np.exp(0.1), np.exp(0.2)]), np.inf]

    def row(code, eta, sd):
        def log_chance(u):
            low, high = cuts[code : code + 2] - eta - u
            return np.log(
                latent.sf(low) - latent.sf(high) if low > 0 else np.diff(latent.cdf([low, high]))[0]
            )

        return normal_mean(log_chance, sd)

    some = data.groupby("code").head(2)
    expected = sum(map(row, some.code, 0.9 * some.z - 0.3 * some.a, 0.9 * some.sd * np.sqrt(1.5)))
    model = smf.ex_ordered("health ~ me(z, sigma=sd) + a", some, distr=distr)
    assert model.loglike(params, lam=1.5) == pytest.approx(expected, rel=1e-9)


@both
@pytest.mark.parametrize("slope", [0.02, 0.9, 4])
def test_the_table_for_one_variance_matches_the_rows_own_integrals(distr, slope):
    data = rated(800).assign(sd=0.4)
    data.loc[0, "sd"] += 1e-12
    shared = smf.ex_ordered(FORMULA, data, distr=distr)
    each = smf.ex_ordered("health ~ me(z, sigma=sd) + a", data, distr=distr)
    params = [slope, -0.3, -1.0, 0.1, 0.2]
    np.testing.assert_allclose(shared.score(params, 1.0), each.score(params, 1.0), 0, 1e-3)
    np.testing.assert_allclose(shared.hessian(params, 1.0), each.hessian(params, 1.0), 1e-5, 1e-3)


@both
def test_two_levels_give_the_binary_model(distr):
    data = rated()
    right = "case ~ me(z, z2) * sex"
    ordered, binary = (
        smf.ex_ordered(right, data, distr=distr),
        getattr(smf, f"ex_{distr}")(right, data),
    )
    ordered, binary = ordered.fit(cov_type="HC0"), binary.fit(cov_type="HC0")
    np.testing.assert_allclose(np.roll(ordered.params, 1) * [-1, 1, 1, 1], binary.params, 0, 1e-5)
    np.testing.assert_allclose(np.roll(ordered.bse, 1), binary.bse, 1e-4)


def test_nonlinear_terms_with_two_levels_give_the_binary_model():
    formula, data = "case ~ me(z, sigma=0.4) + I(z**2)", rated()
    ordered = smf.ex_ordered(formula, data, distr="logit").fit(cov_type="HC0")
    binary = smf.ex_logit(formula, data).fit(cov_type="HC0")
    np.testing.assert_allclose(ordered.params[:2], binary.params[1:], 0, 1e-4)
    np.testing.assert_allclose(ordered.bse[:2], binary.bse[1:], 1e-3)


def test_the_slopes_and_thresholds_are_recovered():
    results = smf.ex_ordered(FORMULA, rated(20_000)).fit()
    assert abs(results.params_naive["z"] - 0.8) > 8 * results.bse["z"]
    assert (np.abs(results.params[:2] - [0.8, -0.4]) < 3 * results.bse[:2]).all()
    cuts = results.thresholds()
    assert (np.abs(cuts.estimate - [-1.3, -0.3, 0.9]) < 3 * cuts.se).all()


def test_the_chances_have_delta_method_errors_and_gaps_stay_in_place():
    results = smf.ex_ordered(FORMULA, rated()).fit()
    new = pd.DataFrame({"z": [0.5, np.nan], "a": -1.0}, ["here", "gap"])
    frame = results.get_prediction(new).summary_frame()
    slopes = approx_fprime(
        results.params.to_numpy(), lambda p: results.model.predict(p, [[0.5, -1]])[0], centered=True
    )
    variances = np.diag(slopes @ results.cov_params() @ slopes.T)
    np.testing.assert_allclose(frame.loc["here", "mean_se"], np.sqrt(variances), 1e-5)
    np.testing.assert_allclose(frame["mean"], results.predict(new).to_numpy().ravel())
    assert list(frame.loc["gap"].index) == LEVELS and frame.loc["gap"].isna().all(axis=None)


def test_numbers_and_listed_levels_give_the_same_fit():
    data = rated().assign(text=lambda d: d.health.astype(str), score=lambda d: d.code**2 / 2)
    expected = smf.ex_ordered(FORMULA, data).fit()
    for response in ("score", "C(text, levels=LEVELS)"):
        found = smf.ex_ordered(FORMULA.replace("health", response), data).fit()
        np.testing.assert_allclose(found.params, expected.params)
    assert list(found.params.index[2:]) == ["poor/fair", "fair/good", "good/great"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.health.astype(str), "`health` has no order"),
        (lambda d: d.health.cat.as_unordered(), "`health` has no order"),
        (lambda d: d.health.where(d.code != 1), "`health` is never `fair`"),
        (lambda d: d.health.cat.add_categories("superb"), "never `superb`.*remove_unused"),
        (lambda d: d.y, "400 distinct values.*ex_ols"),
        (lambda d: 1, "`health` is constant"),
        (lambda d: np.digitize(d.a, [-1, 1]), "`a`.* run off to infinity"),
    ],
)
@both
def test_a_response_that_cannot_be_fitted_is_refused(change, message, distr):
    with pytest.raises(ValueError, match=message):
        smf.ex_ordered(FORMULA, rated().assign(health=change), distr=distr).fit()


def test_other_refusals():
    data = rated().assign(one=1.0, top=lambda d: (d.code == 3) & (d.b > 0))
    with pytest.raises(ValueError, match="`distr` must be one of"):
        smf.ex_ordered(FORMULA, data, distr="cloglog")
    with pytest.raises(ValueError, match="`one` are collinear"):
        smf.ex_ordered(FORMULA + " + one", data).fit()
    with pytest.raises(ValueError, match="top.* run off to infinity"):
        smf.ex_ordered(FORMULA + " + top", data).fit()


def test_a_saved_fit_opens_whole():
    data, file = rated(), io.BytesIO()
    results = smf.ex_ordered(FORMULA, data, distr="logit").fit(groups="school")
    results.save(file)
    file.seek(0)
    loaded = exmeasure.load(file)
    assert loaded.summary().as_text() == results.summary().as_text()
    pd.testing.assert_frame_equal(loaded.predict(data), results.predict(data))
    np.testing.assert_allclose(loaded.get_margeff().margeff_se, results.get_margeff().margeff_se)


def test_dask_gives_what_pandas_gives():
    dask = pytest.importorskip("dask.dataframe")
    data = rated().sort_values("code", ignore_index=True)
    parts, expected = dask.from_pandas(data, npartitions=2), smf.ex_ordered(FORMULA, data).fit()
    found = smf.ex_ordered(FORMULA, parts).fit()
    assert_same_fit(found, expected)
    np.testing.assert_allclose(found.predict(parts).compute(), expected.predict(), 0, 1e-6)


def test_the_plot_has_a_panel_for_each_level():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = smf.ex_ordered(FORMULA, rated()).fit().plot_fit()
    assert [ax.get_ylabel() for ax in figure.axes] == [f"Chance of health = {v}" for v in LEVELS]
    for line in (1, 2):
        np.testing.assert_allclose(sum(ax.lines[line].get_ydata() for ax in figure.axes), 1)
    pyplot.close(figure)
