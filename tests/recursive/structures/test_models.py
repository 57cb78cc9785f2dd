import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, curve_fit
from scipy.signal import lfilter

import symid
from symid.recursive import RLS, Gradient, Tracker
from symid.recursive.structures.physical import linear_regressor
from symid.recursive.whole_record import track


def values(result):
    return [it.value for it in result.parameters.values()]


def static(equation, **more):
    return {"inputs": ["x"], "parameters": {"p": 1.0, "q": 2.0}, "outputs": {"y": equation}} | more


@pytest.mark.parametrize(
    ("equation", "linear"),
    [
        ("p*sin(x) + q*(1 + x)^2 + 3", True),
        ("where(x > 0, p, q*x)", True),
        ("p*delay(x, 2) + q", True),
        ("p*q*x", False),
        ("p*exp(q*x)", False),
        ("where(x > q, p, 0)", False),
        ("p + sign(x - q)", False),
        ("p*delay(x, q)", False),
    ],
)
def test_linearity_in_the_parameters(equation, linear):
    assert (linear_regressor(symid.load(static(equation))) is not None) == linear


def test_a_linear_model_without_forgetting_gives_the_batch_estimate(rng):
    x = rng.normal(size=100)
    y = 3 + 0.5 * np.sin(x) - x**2 + 0.1 * rng.normal(size=100)
    result = track(static("p*sin(x) + q*x^2 + 3"), {"x": x, "y": y}, RLS(forgetting=1))
    np.testing.assert_allclose(values(result), np.linalg.lstsq(np.c_[np.sin(x), x**2], y - 3)[0], rtol=1e-7)


def test_the_fuel_cell_comes_to_the_batch_optimum(rng):
    def voltage(i, e, v_a, c, r):
        return e - v_a * (1 - np.exp(-c * i)) - r * i

    i = rng.uniform(0, 1, 2000)
    v = voltage(i, 1.2, 0.4, 17, 0.18) + 0.002 * rng.normal(size=2000)
    best, covariance = curve_fit(voltage, i, v, [1.1, 0.3, 10, 0.25])
    result, stderr = track("fuel_cell", {"i": i, "V": v}, RLS(forgetting=1)), np.sqrt(np.diag(covariance))
    assert (np.abs(values(result) - best) < stderr).all()
    np.testing.assert_allclose([it.stderr for it in result.parameters.values()], stderr, rtol=0.3)
    assert result.to_model().parameters[2].guess == result.parameters["c"].value
    assert not result.warnings


def test_the_photovoltaic_array_follows_a_cloud(rng):
    def current(v, light):
        return brentq(
            lambda i: light - np.exp((v + 0.3 * i - 34) / 1.6) + np.exp(-34 / 1.6) - 0.007 * (v + 0.3 * i) - i, -50, 20
        )

    v = rng.uniform(0, 37, 2400)
    i = np.array([current(x, 8.5 if k < 1200 else 6.0) for k, x in enumerate(v)])
    result = track("photovoltaic", {"V": v, "I": i})
    assert result.estimates["I_light"][1199] == pytest.approx(8.5, rel=1e-4)
    np.testing.assert_allclose(values(result), [6, 34, 1.6, 0.3, 0.007], rtol=1e-3)


def test_the_flywheel_from_an_unknown_speed_with_rising_friction_and_gaps(rng):
    t, torque = np.cumsum(rng.uniform(0.3, 0.7, 3000)), np.repeat(rng.uniform(0, 2, 75), 40)
    w = np.full(3000, 7.0)
    for k in range(2999):
        b = 0.25 if k < 1500 else 0.35
        w[k + 1] = torque[k] / b + (w[k] - torque[k] / b) * np.exp(-b / 3.5 * (t[k + 1] - t[k]))
    w += 0.01 * rng.normal(size=3000)
    w[::17], torque[25::400] = np.nan, np.nan
    result = track("flywheel", {"t": t, "torque": torque, "w": w})
    assert result.estimates["b"][1499] == pytest.approx(0.25, rel=5e-3)
    np.testing.assert_allclose(values(result), [3.5, 0.35], rtol=5e-3)


def test_the_unit_of_one_output_does_not_matter(rng):
    u, (k, r, j, b) = np.repeat(rng.uniform(0, 12, 60), 25), (0.045, 2.0, 3e-4, 1e-4)
    pole = np.exp(-0.02 * (b + k * k / r) / j)
    w = lfilter([0, (1 - pole) * k / (b * r + k * k)], [1, -pole], u)
    data = {"t": 0.02 * np.arange(1500), "u": u, "i": (u - k * w) / r + 0.005 * rng.normal(size=1500)}
    data["w"] = w + 0.2 * rng.normal(size=1500)
    scaled = symid.load("dc_motor").to_dict()
    scaled["inputs"]["per_ampere"], scaled["outputs"]["i"] = {}, "per_ampere*current"
    result, in_milliamperes = (track(scaled, data | {"per_ampere": n + 0 * u, "i": n * data["i"]}) for n in (1, 1000))
    np.testing.assert_allclose(values(result), [k, r, j, b], rtol=0.02)
    np.testing.assert_allclose(values(in_milliamperes), values(result), rtol=1e-7)


def test_a_fractional_delay_around_an_operating_point(rng):
    u = np.r_[np.zeros(20), np.repeat(rng.normal(size=50), 30)]
    pole, late = np.exp(-0.1 / 3.1), np.exp(-0.03 / 3.1)
    y = lfilter([*[0] * 9, 2.2 * (1 - late), 2.2 * (late - pole)], [1, -pole], u)
    result = track("first_order_delay", {"t": 0.1 * np.arange(len(u)), "u": 40 + u, "y": 60 + y}, "rls")
    np.testing.assert_allclose(values(result), [2.2, 3.1, 0.87], rtol=1e-4)


def test_nonlinear_dynamics_from_a_steady_start(rng):
    tank = {
        "inputs": ["u"],
        "parameters": {"area": {"guess": 2.0, "min": 0}, "k": {"guess": 0.5, "min": 0}},
        "states": {"h": "steady"},
        "dynamics": {"h": "(u - k*sqrt(h))/area"},
        "outputs": ["h"],
    }
    levels, h = rng.uniform(0.3, 1.5, 30), []
    start = [(levels[0] / 0.8) ** 2]
    for u in levels:
        part = solve_ivp(lambda _, x, u=u: (u - 0.8 * np.sqrt(x)) / 3, (0, 20), start, t_eval=range(21), rtol=1e-10).y[
            0
        ]
        h, start = [*h, *part[:-1]], part[-1:]
    result = track(tank, {"t": np.arange(600), "u": np.repeat(levels, 20), "h": h}, "rls")
    np.testing.assert_allclose(values(result), [3, 0.8], rtol=1e-4)


def test_a_discrete_model_without_a_time_column(rng):
    model = {"sample_time": 0.1, "inputs": ["u"], "outputs": ["y"], "parameters": {"p": 0.5, "g": 1.0}}
    u = rng.normal(size=600)
    result = track(model | {"transfer": {"y": "g/(z - p)*u"}}, {"u": u, "y": lfilter([0, 0.6], [1, -0.8], u)}, "rls")
    np.testing.assert_allclose(values(result), [0.8, 0.6], rtol=1e-5)
    assert result.time[-1] == pytest.approx(59.9)


def test_a_product_of_parameters_gets_no_error_bars(rng):
    x = rng.normal(size=600)
    result = track(static("p*q*x"), {"x": x, "y": 3 * x + 0.05 * rng.normal(size=600)})
    assert np.prod(values(result)) == pytest.approx(3, rel=0.01)
    assert [it.stderr for it in result.parameters.values()] == [None, None]
    assert "not excite the direction (p, q)" in result.warnings[0]


def test_failures_are_counted_and_a_bound_is_named(rng):
    x = rng.normal(size=600)
    result = track(
        static("p*sqrt(x) + q"), {"x": x, "y": np.sqrt(np.abs(x)) - 1}, estimator="rls", bounds={"q": (0, None)}
    )
    assert not result.converged and f"failed at {np.sum(x < 0)} of 600" in result.warnings[0]
    assert result.parameters["q"][:2] == (0, None) and result.parameters["q"].note == "at bound"


def test_the_regressor_of_a_dynamic_model_is_its_jacobian(rng):
    model = {
        "inputs": {"dose": {"hold": "impulse"}, "u": {"hold": "linear"}},
        "parameters": {"k": 0.7, "L": 0.43, "x0": 2.0},
        "states": {"x": "x0"},
        "dynamics": {"x": "dose + delay(dose, L) + delay(u, L) - k*x"},
        "outputs": {"y": "x + delay(u, L)"},
    }
    data = {"t": np.cumsum(rng.uniform(0.1, 0.5, 40)), "dose": rng.uniform(size=40), "u": rng.normal(size=40)}
    whole = symid.compile(model, data)
    tracker = Tracker(model, Gradient(gain=1e-30))
    history = tracker.run(tracker.init(), np.c_[data["dose"], data["u"]], np.zeros(40), data["t"])[1]
    np.testing.assert_allclose(history.prediction, whole.outputs({}), atol=1e-9)
    np.testing.assert_allclose(history.regressor, whole.jacobian({}), atol=1e-9)


def test_models_that_cannot_be_tracked_are_refused():
    with pytest.raises(symid.ModelError, match="give a guess for 'q'"):
        Tracker(static("p*exp(q*x)", parameters={"p": 1.0, "q": {}}))
    loop = {"inputs": ["u"], "outputs": ["y"], "parameters": {"K": 1.0}, "transfer": {"y": "K*exp(-s)/(s + 1)*(u - y)"}}
    with pytest.raises(symid.ModelError, match="inside a feedback loop"):
        Tracker(loop)
