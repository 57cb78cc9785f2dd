import jax
import numpy as np
import pytest
from building import DELAYED_LAG, LAG, held_solution, lag_response, noisy, ode, positive, square, static, transfer
from numpy.testing import assert_allclose
from scipy import stats

import symid

DATA = square(60)
T, RANDOM = DATA["t"], np.random.default_rng(0)
U, WEIGHTS, CHANGE = 1 + RANDOM.random(60), RANDOM.standard_normal(60), RANDOM.standard_normal(60)


def test_a_linear_models_gradient_by_its_inputs_is_its_impulse_response():
    compiled = symid.compile(DELAYED_LAG, DATA)
    assert_allclose(compiled.outputs(inputs=U)[:, 0], lag_response(T, U, 2.0, 1.5, 0.37), atol=1e-12)
    gradient = jax.grad(lambda u: WEIGHTS @ compiled.outputs(inputs=u)[:, 0])(U)
    assert_allclose(gradient, [WEIGHTS @ lag_response(T, it, 2.0, 1.5, 0.37) for it in np.eye(60)], atol=1e-12)


@pytest.mark.parametrize(
    ("dynamics", "start", "slope", "first"),
    [
        ("b*u - k*sqrt(x)", "steady", lambda t, x, u: u - 2 * np.sqrt(x), lambda u: (u[0] / 2) ** 2),
        ("b*u - k*abs(x - 0.3)", 0, lambda t, x, u: u - 2 * abs(x - 0.3), lambda u: 0.0),
    ],
    ids=["from equilibrium", "adaptive"],
)
def test_reverse_derivatives_by_the_inputs_agree_with_scipy(dynamics, start, slope, first):
    compiled = symid.compile(ode(dynamics, positive(b=1.0, k=2.0), start), DATA | {"u": U})
    gradient = jax.grad(lambda u: WEIGHTS @ compiled.outputs(inputs=u)[:, 0])(U)
    ahead, behind = (held_solution(slope, first(u), T, u)[:, 0] for u in (U + 1e-4 * CHANGE, U - 1e-4 * CHANGE))
    assert gradient @ CHANGE == pytest.approx(WEIGHTS @ (ahead - behind) / 2e-4, rel=1e-4)


def test_refusals():
    looped = symid.compile(transfer("K*exp(-0.5*s)/(s + 1) * (u - y)", {"K": 1.0}), DATA)
    with pytest.raises(symid.SymidError, match="no derivatives by the inputs"):
        jax.grad(lambda u: looped.outputs(inputs=u).sum())(U)
    with pytest.raises(symid.DataError, match="'u' is not a finite number in row 2"):
        symid.compile(LAG, DATA).outputs(inputs=np.where(np.arange(60) == 1, np.nan, U))


Y = noisy(3 * U, 0.1)


@pytest.mark.parametrize(
    ("entry", "density"),
    [
        ({}, lambda m: stats.norm.logpdf(Y, m, np.sqrt(np.mean((Y - m) ** 2)))),
        ({"noise": 0.2}, lambda m: stats.norm.logpdf(Y, m, 0.2)),
        ({"noise": "log"}, lambda m: stats.lognorm.logpdf(Y, np.sqrt(np.mean(np.log(Y / m) ** 2)), scale=m)),
        ({"noise": "0.05*a*x"}, lambda m: stats.norm.logpdf(Y, m, 0.05 * m)),
        (
            {"noise": 0.2, "max": 5.0},
            lambda m: np.where(Y < 5, stats.norm.logpdf(Y, m, 0.2), stats.norm.logsf(5, m, 0.2)),
        ),
        (
            {"noise": 0.2, "resolution": 0.5},
            lambda m: np.log(np.diff(stats.norm.cdf([Y - 0.25, Y + 0.25], m, 0.2), axis=0)),
        ),
    ],
)
def test_the_log_likelihood_and_its_slope_are_scipys(entry, density):
    compiled = symid.compile(static({"equation": "a*x"} | entry, {"a": 1.0}), {"x": U, "y": Y})
    value, slope = jax.value_and_grad(compiled.log_likelihood)({"a": 2.9})
    assert_allclose([value, compiled.log_likelihood({"a": 2.9})], density(2.9 * U).sum())
    assert slope["a"] == pytest.approx((density(2.90001 * U).sum() - density(2.89999 * U).sum()) / 2e-5, rel=1e-6)


def test_the_log_likelihood_under_process_noise_is_the_fits_and_peaks_there():
    model = transfer("K/(tau*s + 1)*u", {"K": 1.0, **positive(tau=2.0, q=0.1)}, process_noise={"y": "q"})
    data = square(300)
    drift = np.cumsum(noisy(np.zeros(300), 0.02, 5))
    data["y"] = noisy(lag_response(data["t"], data["u"], 2.0, 1.5) + drift, 0.05)
    result = symid.fit(model, data)
    values = {name: it.value for name, it in result.parameters.items()}
    value, slopes = jax.value_and_grad(symid.compile(model, data).log_likelihood)(values)
    assert value == pytest.approx(result.log_likelihood)
    assert all(abs(slopes[name] * it.stderr) < 0.01 for name, it in result.parameters.items())
