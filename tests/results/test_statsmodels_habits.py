"""summary2, pairwise tests and pooling over imputations."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.imputation import mice
from support import CASES, each

import exmeasure.formula.api as smf
from exmeasure import ExtrapolationModel, losses


@each({name: CASES[name] for name in ("ols", "logit", "cox", "ordered")})
def test_summary2_holds_the_numbers_and_the_notes(data, case):
    results = case.fit(data, "me(z, z2, name='z')")
    second = results.summary2(alpha=0.1)
    columns = [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(0.1)]
    np.testing.assert_allclose(second.tables[1], np.column_stack([*columns, results.params_naive]))
    assert list(second.tables[1].index) == list(results.params.index)
    for text in (second.as_text(), second.as_html()):
        assert "Standard errors allow for" in text and "replicates" in text


@pytest.mark.parametrize("term", ["site", "C(site, Sum)"])
def test_pairwise_tests_match_statsmodels(data, term):
    ours = smf.ex_logit(f"case ~ me(z, sigma=0) + sex + {term}", data).fit(cov_type="HC0")
    theirs = smf.logit(f"case ~ z + sex + {term}", data).fit(disp=False, cov_type="HC0")
    frames = [each.t_test_pairwise(term, ["hs", "fdr_bh"]).result_frame for each in (ours, theirs)]
    pd.testing.assert_frame_equal(*frames, atol=1e-6)


@pytest.mark.parametrize("name", ["cox", "ordered", "nb2"])
def test_pairwise_tests_without_an_intercept_or_with_further_parameters(data, name):
    results = CASES[name].fit(data, "me(z, sigma=0.4) + site")
    frame = results.t_test_pairwise("site", factor_labels=list("NSW")).result_frame
    expected = results.t_test("site[T.west] - site[T.south]")
    assert frame.loc["W-S", "std err"] == pytest.approx(expected.sd.item())
    assert frame.loc["S-N", "coef"] == pytest.approx(results.params["site[T.south]"])
    with pytest.raises(ValueError, match="one categorical variable, not 'z'. Here they are `site`"):
        results.t_test_pairwise("z")


@pytest.mark.parametrize(("response", "loss"), [("y", None), ("case", losses.Logit())])
def test_mice_pools_by_rubins_rules(data, response, loss):
    gaps = data[[response, "z", "a", "b"]].assign(a=data.a.where(data.t > 0.2))
    formula = f"{response} ~ me(z, sigma=0.4) + a"
    pooling = mice.MICE(formula, ExtrapolationModel, mice.MICEData(gaps), 0, {"loss": loss})
    pooled = pooling.fit(1, 3)
    params = np.array([each.params for each in pooling.results_list])
    within = np.mean([each.bse**2 for each in pooling.results_list], axis=0)
    np.testing.assert_allclose(pooled.params, params.mean(axis=0))
    np.testing.assert_allclose(pooled.bse**2, within + 4 / 3 * params.var(axis=0, ddof=1))
    assert params.std(axis=0).min() > 0 and "Intercept" in pooled.summary().as_text()
