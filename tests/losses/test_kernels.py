import numpy as np
import pytest
from scipy import special
from support import normal_mean

from exmeasure import losses


def softplus(x):
    return np.logaddexp(0, x)


def log_cosh(y, eta):
    return np.logaddexp(y - eta, eta - y)


# The loss, its definition, a response, and K at eta = 0.2 and s = 0.3 where one is on record.
LOSSES = {
    "squared": (losses.SquaredError(), lambda y, e: (y - e) ** 2, 1.7, 2.55),
    "poisson": (losses.Poisson(), lambda y, e: np.exp(e) - y * e, 1.7, 1.0790675486),
    "gamma": (losses.Gamma(), lambda y, e: y * np.exp(-e) + e, 1.7, 1.8170900217),
    "exp": (losses.Exponential(), lambda y, e: (y - np.exp(e)) ** 2, 1.7, 0.7834521632),
    "sine": (losses.Sine(), lambda y, e: (y - np.sin(e)) ** 2, 1.7, 2.5558681603),
    "lpre": (losses.LPRE(), lambda y, e: y * np.exp(-e) + np.exp(e) / y, 1.7, 2.4518356385),
    "logit": (losses.Logit(), lambda y, e: softplus(e) - y * e, 1.0, 0.6340283797),
    "probit": (losses.Probit(), lambda y, e: -special.log_ndtr(e), 1.0, 0.6334815347),
    "probit proportion": (
        losses.Probit(),
        lambda y, e: -y * special.log_ndtr(e) - (1 - y) * special.log_ndtr(-e),
        0.3,
        None,
    ),
    "cloglog": (
        losses.CLogLog(),
        lambda y, e: (1 - y) * np.exp(e) - y * np.log(-np.expm1(-np.exp(e))),
        0.6,
        None,
    ),
    "quantile": (losses.Quantile(0.8), lambda y, e: (y - e) * (0.8 - (y < e)), 1.7, 1.2005114308),
    "expectile": (
        losses.Expectile(0.8),
        lambda y, e: (y - e) ** 2 * abs(0.8 - (y < e)),
        1.7,
        2.0399049968,
    ),
    "lare": (
        losses.LARE(),
        lambda y, e: abs(y - np.exp(e)) * (1 / y + np.exp(-e)),
        1.7,
        1.1762683325,
    ),
    "negative binomial": (
        losses.NegativeBinomial(0.5),
        lambda y, e: (y + 2) * np.log1p(np.exp(e) / 2) - y * e,
        3.0,
        None,
    ),
    "tweedie": (
        losses.Tweedie(1.5),
        lambda y, e: 2 * y * np.exp(-e / 2) + 2 * np.exp(e / 2),
        1.7,
        None,
    ),
    "custom": (losses.Custom(log_cosh), log_cosh, 1.7, None),
}
every_loss = pytest.mark.parametrize("name", LOSSES)


def kernel(name, eta, s):
    loss, _, y, _ = LOSSES[name]
    eta = np.atleast_1d(np.asarray(eta, float))
    return np.array(np.broadcast_arrays(*loss.kernel(np.full(eta.size, y), eta, s)))


def test_every_exported_loss_is_listed():
    listed = {type(loss).__name__ for loss, *_ in LOSSES.values()}
    assert listed == set(losses.__all__) - {"Loss"}


@pytest.mark.parametrize("name", [name for name, row in LOSSES.items() if row[3]])
def test_check_values(name):
    assert kernel(name, 0.2, 0.3)[0, 0] == pytest.approx(LOSSES[name][3], abs=2e-10)


@every_loss
@pytest.mark.parametrize("s", [1e-4, 0.015, 0.06, 0.25, 0.9, 3.0])
def test_kernel_matches_numerical_integration(name, s):
    _, definition, y, _ = LOSSES[name]
    for eta in (-2.0, 0.5, 1.7):
        kinks = (y - eta, np.log(y) - eta)
        expected = normal_mean(lambda v, eta=eta: definition(y, eta + v), np.sqrt(s), kinks)
        assert kernel(name, eta, s)[0, 0] == pytest.approx(expected, rel=1e-8, abs=1e-8)


@every_loss
def test_without_noise_the_kernel_is_the_loss(name):
    _, definition, y, _ = LOSSES[name]
    eta = np.array([-1.0, 0.4, 2.5])
    np.testing.assert_allclose(kernel(name, eta, 0.0)[0], definition(y, eta), 1e-12)
    assert np.isfinite(kernel(name, eta, 0.0)).all()


@every_loss
def test_derivatives_match_finite_differences_and_the_heat_equation(name):
    eta, s, h = np.array([-1.0, 0.4, 2.0]), 0.3, 1e-4
    k = kernel(name, eta, s)
    in_eta = (kernel(name, eta + h, s) - kernel(name, eta - h, s)) / (2 * h)
    in_s = (kernel(name, eta, s + h) - kernel(name, eta, s - h)) / (2 * h)
    np.testing.assert_allclose(in_eta[:4], k[1:], 2e-5, 2e-5)
    np.testing.assert_allclose(in_s[:3], k[2:] / 2, 2e-5, 2e-5)


@pytest.mark.parametrize("name", [name for name, row in LOSSES.items() if row[0].direct])
def test_a_negative_variance_undoes_the_noise(name):
    _, definition, y, _ = LOSSES[name]
    averaged = normal_mean(lambda v: kernel(name, 0.2 + v, -0.3)[0, 0], np.sqrt(0.3))
    assert averaged == pytest.approx(definition(y, 0.2), rel=1e-9)


@pytest.mark.parametrize("s", [0.003, 0.0156, 0.0625, 0.25, 1.0, 4.0, 16.0, 25.0])
@pytest.mark.parametrize("rows", [41, 8001], ids=["quadrature", "table"])
def test_logistic_kernel_is_accurate_far_out(s, rows):
    eta = np.linspace(-40, 39.9, rows)
    chosen = slice(None, None, rows // 40)
    found = kernel("logit", eta, s)[:3, chosen]
    parts = (
        lambda x: softplus(x) - x,
        lambda x: special.expit(x) - 1,
        lambda x: special.expit(x) * special.expit(-x),
    )
    expected = [
        [normal_mean(lambda v, e=e, f=f: f(e + v), np.sqrt(s), [-e]) for e in eta[chosen]]
        for f in parts
    ]
    np.testing.assert_allclose(found, expected, 0, 1e-7)


@every_loss
def test_a_variance_for_each_row_equals_one_at_a_time(name):
    eta, s = np.array([-1.0, 0.4, 2.0, 0.1]), np.array([0.0, 1e-3, 0.4, 3.0])
    singly = np.hstack([kernel(name, e, v) for e, v in zip(eta, s, strict=True)])
    np.testing.assert_allclose(kernel(name, eta, s)[:3], singly[:3], 1e-8, 1e-9)


@every_loss
def test_the_means_derivative_matches_finite_differences(name):
    loss, eta = LOSSES[name][0], np.array([-1.0, 0.4])
    expected = (loss.mean(eta + 1e-5)[0] - loss.mean(eta - 1e-5)[0]) / 2e-5
    np.testing.assert_allclose(loss.mean(eta)[1], expected, 1e-6)


@pytest.mark.parametrize("name", ["logit", "probit", "probit proportion"])
@pytest.mark.parametrize("shared", [None, 0.0, 1e-4, 20.0])
def test_tables_equal_quadrature_also_beside_rows_that_lie_beyond_them(name, shared):
    rng = np.random.default_rng(0)
    eta, s = 2 * rng.normal(size=2000), rng.exponential(0.3, 2000)
    eta[:2], s[2:4] = (-30.0, 50.0), (0.0, 40.0)
    s = s if shared is None else np.full(2000, shared)
    found = kernel(name, eta, s if shared is None else shared)[:, :200]
    expected = kernel(name, eta[:200], s[:200])
    np.testing.assert_allclose(found[:3], expected[:3], 0, 3e-7)
    smoothed = s[:200] > 0
    np.testing.assert_allclose(found[3:, smoothed], expected[3:, smoothed], 0, 3e-3)
