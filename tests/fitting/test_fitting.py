import numpy as np
import optax
import pytest
from building import DELAYED_LAG, LAG, lag_response, noisy, positive, square, static, values_of
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares

import symid

X = np.linspace(0.1, 4, 120)
DECAY = static("a*exp(-b*x)", {"a": 1.0, **positive(b=0.3)})


def decay(x, a, b):
    return a * np.exp(-b * x)


Y = noisy(decay(X, 3, 0.8), 0.03)


@pytest.mark.parametrize(
    "method",
    ["lm", "gauss-newton", "newton", "adam", "lbfgs", optax.sgd(0.1, momentum=0.8)],
    ids=lambda it: str(it)[:12],
)
def test_every_method_reaches_scipys_optimum_and_errors(method):
    expected, covariance = curve_fit(decay, X, Y, [3, 1], xtol=1e-14, ftol=1e-14)
    result = symid.fit(DECAY, {"x": X, "y": Y}, method=method, weights="none")
    found = result.to_frame()
    assert result.converged
    assert result.starts_tried == 1
    assert np.all(np.abs(found["value"] - expected) < 0.03 * covariance.diagonal() ** 0.5)
    assert_allclose(found["stderr"], covariance.diagonal() ** 0.5, rtol=1e-3)


def test_running_out_of_iterations_is_said():
    result = symid.fit(DECAY, {"x": X, "y": Y}, max_iterations=1)
    assert (result.converged, result.iterations) == (False, 1)
    assert "limit on iterations" in result.message


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_robust_losses_resist_outliers(loss):
    spoilt = Y + 3.0 * (np.arange(len(X)) % 15 == 7)
    plain, robust = (symid.fit(DECAY, {"x": X, "y": spoilt}, loss=it) for it in ("squares", loss))
    assert robust.converged
    assert abs(plain.parameters["b"].value - 0.8) > 0.1
    assert abs(robust.parameters["b"].value - 0.8) < 3 * robust.parameters["b"].stderr < 0.03


def test_each_output_is_weighted_by_its_own_noise():
    tables = {"inputs": ["x"], "parameters": {"a": 1.0}, "outputs": {"p": "a*x", "q": "a*x"}}
    p, q = noisy(2 * X, 1.0), noisy(2 * X, 0.01, 1)
    found = symid.fit(tables, {"x": X, "p": p, "q": q}).parameters["a"]
    weights = [1 / np.mean((y - found.value * X) ** 2) for y in (p, q)]
    assert found.value == pytest.approx(np.average([p @ X, q @ X], weights=weights) / (X @ X), rel=1e-6)
    assert found.stderr == pytest.approx((sum(weights) * X @ X) ** -0.5, rel=0.01)


def test_stated_noise_and_a_prior_give_the_bayesian_answer():
    y, parameters = noisy(2 * X, 0.5), {"a": {"prior": {"mean": 1.9, "std": 0.02}}}
    found = symid.fit(static({"equation": "a*x", "noise": 0.5}, parameters), {"x": X, "y": y}).parameters["a"]
    precision = X @ X / 0.25 + 1 / 0.02**2
    assert (found.value, found.stderr) == pytest.approx(((X @ y / 0.25 + 1.9 / 0.02**2) / precision, precision**-0.5))


def test_noise_that_is_stated_too_small_does_not_shrink_the_error_bars():
    result = symid.fit(static({"equation": "a*exp(-b*x)", "noise": 0.001}, {"a": 1.0, "b": 1.0}), {"x": X, "y": Y})
    assert result.parameters["a"].stderr == pytest.approx(curve_fit(decay, X, Y)[1][0, 0] ** 0.5, rel=1e-3)
    assert any("stated noise" in warning for warning in result.warnings)


def test_log_and_proportional_noise():
    y = decay(X, 3, 2) * np.exp(noisy(0 * X, 0.1))
    logarithmic, proportional = (
        symid.fit(static({"equation": "a*exp(-b*x)", "noise": kind}, positive(a=1.0, b=1.0)), {"x": X, "y": y})
        for kind in ("log", "proportional")
    )
    (slope, level), covariance = np.polyfit(X, np.log(y), 1, cov=True)
    assert values_of(logarithmic) == pytest.approx({"a": np.exp(level), "b": -slope}, rel=1e-6)
    assert logarithmic.parameters["b"].stderr == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-5)
    size = np.maximum(decay(X, *values_of(proportional).values()), 1e-3 * y.max())
    expected = least_squares(lambda p: (decay(X, *p) - y) / size, [3, 2], xtol=1e-14).x
    assert_allclose(list(values_of(proportional).values()), expected, rtol=1e-4)


def test_fixed_per_experiment_and_derived():
    parameters = {"a": 1.0, "c": {"guess": 2.0, "fixed": True}, "bias": {"guess": 0, "per_experiment": True}}
    model = static("a*c*x + bias", parameters, derived={"slope": "a*c", "crossing": "-bias/(a*c)"})
    result = symid.fit(model, [{"x": X, "y": noisy(6 * X + bias, 1e-3, seed)} for seed, bias in enumerate((3, -6))])
    assert values_of(result) == pytest.approx({"a": 3, "c": 2, "bias[1]": 3, "bias[2]": -6}, rel=1e-3)
    assert result.parameters["c"].status == "fixed"
    assert result.derived["slope"].stderr == pytest.approx(2 * result.parameters["a"].stderr)
    assert [result.derived[f"crossing[{k}]"].value for k in (1, 2)] == pytest.approx([-0.5, 1], rel=1e-3)


def test_starts_are_found_without_guesses_and_are_repeatable():
    x = np.linspace(0, 3000, 80)
    model, data = (
        static("a*exp(-b*x) + c", {"a": {}, "b": {"min": 0}, "c": {}}),
        {"x": x, "y": noisy(decay(x, -500, 2e-3) + 40, 1)},
    )
    first, second = symid.fit(model, data), symid.fit(model, data)
    assert values_of(first) == values_of(second) == pytest.approx({"a": -500, "b": 2e-3, "c": 40}, rel=0.02)
    assert first.starts_agreed > 1
    assert any("had no guess" in warning for warning in first.warnings)
    assert symid.fit(model, data, starts=5).starts_tried == 5


def test_a_far_delay_is_found():
    t = 0.1 * np.arange(800)
    u = symid.Signal("prbs", samples=800, dt=0.1, hold=0.4).to_data()["u"]
    result = symid.fit(DELAYED_LAG, {"t": t, "u": u, "y": noisy(lag_response(t, u, -2, 0.3, 17.23), 0.02)})
    assert values_of(result) == pytest.approx({"K": -2, "tau": 0.3, "L": 17.23}, rel=0.01)


def test_too_little_data_is_refused_or_said():
    with pytest.raises(symid.DataError, match="1 measured value"):
        symid.fit(DECAY, {"x": [1.0], "y": [2.0]})
    result = symid.fit(DECAY, {"x": [1.0, 2.0], "y": [2.0, 1.0]})
    assert np.isnan(result.parameters["a"].stderr)
    assert any("nothing is left" in warning for warning in result.warnings)


def test_an_input_that_shows_nothing_gives_no_error_bars():
    result = symid.fit(LAG, square(50) | {"u": np.zeros(50), "y": noisy(np.zeros(50), 0.1)})
    assert [it.status for it in result.parameters.values()] == ["undetermined"] * 2
