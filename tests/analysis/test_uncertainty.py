import numpy as np
import pytest
from building import LAG, lag_response, noisy, ode, positive, square, static, transfer, values_of
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

import symid

X = np.linspace(0, 1, 25)
LINE = static("a*x + b", {"a": 1.0, "b": 0.0})


def test_a_line_has_the_textbook_intervals_profile_bands_and_criteria():
    y = noisy(2 * X + 1, 0.1, 5)
    result, line, quantile = symid.fit(LINE, {"x": X, "y": y}), stats.linregress(X, y), stats.t.ppf(0.975, 23)
    interval = line.slope + quantile * line.stderr * np.array([-1, 1])
    assert_allclose([result.parameters["a"].interval, result.profile("a").interval], [interval] * 2, rtol=1e-5)
    assert_allclose(result.covariance, np.polyfit(X, y, 1, cov=True)[1], rtol=1e-6)
    expected = quantile * np.sqrt(result.sse / 23 * (1 / 25 + (X - 0.5) ** 2 / np.sum((X - 0.5) ** 2)))
    assert_allclose(result.bands()[0].confidence[:, 0], expected, rtol=1e-6)
    assert_allclose(
        result.bands()[0].prediction[:, 0], np.hypot(expected, quantile * np.sqrt(result.sse / 23)), rtol=1e-6
    )
    likelihood = stats.norm.logpdf(y, line.slope * X + line.intercept, np.sqrt(result.sse / 25)).sum()
    assert (result.aic, result.bic) == pytest.approx((6 - 2 * likelihood, 3 * np.log(25) - 2 * likelihood))


def test_a_profile_follows_a_lopsided_likelihood_and_stops_at_a_bound():
    y = noisy(np.exp(-4 * X), 0.3, 2)
    result = symid.fit(static("a*exp(-k*x)", {"a": 1.0, **positive(k=1.0)}), {"x": X, "y": y})

    def excess(k):
        shape = np.exp(-k * X)
        return y @ y - (y @ shape) ** 2 / (shape @ shape) - result.sse * (1 + stats.t.ppf(0.975, 23) ** 2 / 23)

    best = result.parameters["k"].value
    assert_allclose(result.profile("k").interval, [optimize.brentq(excess, best, end) for end in (0, 100)], rtol=0.02)
    bounded = symid.fit(
        static("a*x + b", {"a": 1.0, **positive(b=1.0)}), {"x": X, "y": noisy(2 * X - 0.05, 0.1)}
    ).profile("b")
    assert bounded.interval[0] == 0 < bounded.interval[1] < 0.1


@pytest.mark.parametrize(("correlation", "least", "most"), [(0.0, 0.92, 0.98), (0.9, 0.90, 1.0)])
def test_intervals_cover_the_truth(correlation, least, most):
    x, random, covered = np.linspace(0, 1, 300), np.random.default_rng(0), []
    for _ in range(300):
        y = 2 * x + signal.lfilter([0.02], [1, -correlation], random.standard_normal(400))[100:]
        low, high = symid.fit(LINE, {"x": x, "y": y}, starts=1).parameters["a"].interval
        covered.append(low <= 2 <= high)
    assert least <= np.mean(covered) <= most


def test_a_measured_operating_point_widens_the_interval():
    t, model, spreads, estimates = np.arange(200.0), symid.load("first_order"), [], []
    for seed in range(150):
        y = noisy(lag_response(t, 1.0 * (t > 1), 1, 10), 0.02, seed)
        gain = symid.fit(model, {"t": t, "u": 1.0 * (t > 1), "y": y}, starts=1).parameters["K"]
        spreads.append(gain.stderr_corrected)
        estimates.append(gain.value)
    assert np.median(spreads) == pytest.approx(np.std(estimates), rel=0.2)


def test_validation_refits_only_the_initial_state():
    data = square()
    fresh = data | {"x": lag_response(*data.values(), 1, 2.5) - 4 * np.exp(-data["t"] / 2.5)}
    result = symid.fit(
        ode("(u - x)/tau", positive(tau=1.0), "unknown"),
        data | {"x": lag_response(*data.values(), 1, 2)},
        validate=fresh,
    )
    rest = fresh["x"] - lag_response(*data.values(), 1, 2)
    [start], [squares], *_ = np.linalg.lstsq(np.exp(-data["t"] / 2)[:, None], rest)
    assert result.validation.refitted == pytest.approx({"x(0)": start})
    assert result.validation.outputs["x"].rmse == pytest.approx(np.sqrt(squares / 300))
    assert "refitted (x(0))" in str(result)


@pytest.fixture(scope="module")
def second_order():
    data = symid.Signal("prbs", samples=600, dt=0.1, hold=0.5).to_data()
    t, u = data["t"], data["u"]
    return {"t": t, "u": u, "y": noisy(lag_response(t, u, 2, 2) - lag_response(t, u, 1, 1), 0.005)}


def test_residual_tests_and_ranking_tell_the_right_model(second_order):
    right = transfer("K/((T1*s + 1)*(T2*s + 1)) * u", positive(K=1.0, T1=3.0, T2=0.5), name="right")
    large = transfer("K/((T1*s + 1)*(T2*s + 1)) * u + c", positive(K=1.0, T1=3.0, T2=0.5) | {"c": 0.0}, name="large")
    ranking = symid.compare([LAG, large, right], second_order)
    assert list(ranking.fits) == ["right", "large", "model"]
    for name, passes in (("right", True), ("model", False)):
        tests = ranking.fits[name].residual_tests()
        assert (tests.auto["y"].passes, tests.cross["y"]["u"].passes) == (passes, passes)
    assert list(symid.compare([LAG, right], second_order, validate=second_order).fits) == ["right", "model"]


def test_filters_agree_with_scipy_and_with_each_other(second_order):
    t, u, y = second_order.values()
    low = signal.butter(2, 0.05, fs=10)
    expected = optimize.least_squares(lambda p: signal.lfilter(*low, lag_response(t, u, *p) - y), [1, 3], xtol=1e-12).x
    for option in ({"error_filter": "lowpass:0.05"}, {"prefilter": low}):
        assert_allclose(list(values_of(symid.fit(LAG, second_order, **option)).values()), expected, rtol=1e-4)
    with pytest.raises(symid.SymidError, match="error filter"):
        symid.fit("input_dependent_gain", second_order, prefilter="lowpass:1")
    with pytest.raises(symid.SymidError, match="between 0 and 5"):
        symid.fit(LAG, second_order, error_filter="lowpass:9")
