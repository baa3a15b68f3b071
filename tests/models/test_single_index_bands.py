"""The bands and the plot of the single-index model's curves."""

import numpy as np
import pytest
from statsmodels.tools.numdiff import approx_fprime
from support import simulate

import exmeasure.formula.api as smf

AT = np.array([-1.0, 0.0, 0.7])


@pytest.fixture(scope="module", params=[1, -1])
def results(request):
    data = simulate(1000).assign(w1=lambda d: request.param * d.w1 + 0.2)
    return smf.ex_vcsim("varying ~ me(z, sigma=0.4) + a", data, index="w1 + w2", df=7).fit()


def test_the_errors_are_the_delta_methods_over_index_and_splines(results):
    estimate, bands = results._fit.estimate, results.curve_bands(AT)
    slopes = approx_fprime(
        estimate.coefs, lambda c: results._curves.at(AT, c)[0].ravel(), centered=True
    )
    np.testing.assert_allclose(bands.se, np.sqrt(np.diag(slopes @ estimate.cov @ slopes.T)), 1e-5)
    np.testing.assert_allclose(bands.estimate, results.curve(AT).to_numpy().T.ravel())
    np.testing.assert_allclose(bands.upper - bands.estimate, 1.959964 * bands.se)


def test_the_true_curve_is_within_three_standard_errors(results):
    band = results.curve_bands(AT).loc["z"]
    assert (np.abs(band.estimate - (1 + (AT - 0.12) ** 2 / 2)) < 3 * band.se).all()


def test_the_plot_draws_the_bands(results):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = results.plot_curves()
    naive, corrected = figure.axes[1].lines
    np.testing.assert_allclose(corrected.get_ydata(), results.curve(corrected.get_xdata()).z)
    assert len(figure.axes) == 3 and naive.get_ydata().mean() < corrected.get_ydata().mean()
    pyplot.close(figure)
    with pytest.raises(ValueError, match="`terms` must be one of"):
        results.plot_curves("w1")
