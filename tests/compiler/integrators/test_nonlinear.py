import numpy as np
import pytest
from building import differences, held_solution, ode, square, static, step, transfer
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import symid

LOGISTIC = ode("r*x*(1 - x/K)", {"r": 1.0, "K": 5.0}, {"x": {"guess": 0.5}}, inputs=[])


def logistic(t, p):
    return (p["K"] / (1 + (p["K"] / p["x(0)"] - 1) * np.exp(-p["r"] * t)))[:, None]


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-10])
def test_the_tolerance_is_met_also_far_from_the_guess(tolerance):
    t = np.array([0, 0.1, 0.15, 1, 2, 2, 4, 9])
    compiled = symid.compile(LOGISTIC, {"t": t}, tolerance=tolerance)
    for values in ({"r": 1.0, "K": 5.0, "x(0)": 0.5}, {"r": 30.0, "K": 2.0, "x(0)": 0.1}):
        assert_allclose(compiled.outputs(values), logistic(t, values), atol=tolerance * values["K"])
        assert_allclose(
            compiled.jacobian(values), differences(lambda p: logistic(t, p), values), atol=100 * tolerance + 1e-8
        )


def test_errors_that_add_up_over_a_long_oscillation_are_caught():
    model, t = ode({"x": "v", "v": "-k*sin(x)"}, {"k": 4.0}, {"x": 1, "v": 0}, inputs=[]), np.linspace(0, 300, 601)
    expected = held_solution(lambda _, x, u: [x[1], -4 * np.sin(x[0])], [1, 0], t, t)[:, 0]
    assert_allclose(symid.simulate(model, {"t": t}).outputs["x"], expected, atol=1.5e-6)


def test_explicit_time_is_the_clock_of_the_data():
    t = 100 + np.arange(4.0)
    found = symid.simulate(ode("k*sin(20*t)", {"k": 1.0}, inputs=[]), {"t": t}).outputs["x"]
    assert_allclose(found, (np.cos(2000) - np.cos(20 * t)) / 20, atol=1e-7)


def test_a_steady_start_is_the_stable_equilibrium_and_has_derivatives():
    found = symid.simulate(ode("r*x*(u - x/K)", {"r": 2.0, "K": 300.0}, "steady"), step(5), jacobian=True)
    assert_allclose(found.outputs["x"], 300, rtol=1e-12)
    assert_allclose(found.jacobian["x"]["K"], 1, rtol=1e-9)
    with pytest.raises(symid.SimulationError, match="equilibrium"):
        symid.simulate(ode("u + k*x^2", {"k": 1.0}, "steady"), step(5))


def test_switches_on_time_and_on_a_state_have_derivatives():
    t = np.linspace(0, 3, 7)
    model = ode("where(t > t1, 1, 0)*where(x < level, a, 0.5*a)", {"t1": 0.3, "level": 1.1, "a": 1.0}, inputs=[])

    def expected(p):
        travelled = p["a"] * np.maximum(t - p["t1"], 0)
        return (np.minimum(travelled, p["level"]) + 0.5 * np.maximum(travelled - p["level"], 0))[:, None]

    compiled, values = symid.compile(model, {"t": t}), {"t1": 0.3, "level": 1.1, "a": 1.0}
    assert_allclose(compiled.outputs(), expected(values), atol=1e-7)
    assert_allclose(compiled.jacobian(), differences(expected, values), atol=1e-6)


def test_a_window_of_time_inside_one_interval_is_not_missed():
    model = ode("where(abs(t - 4.3) < w, 1, 0) + where(sin(7*t) > 0.5, 1, 0)", {"w": 0.01}, inputs=[])
    found = symid.simulate(model, {"t": [0, 4 * np.pi]}, jacobian=True)
    assert found.outputs["x"][1] == pytest.approx(0.02 + 4 * np.pi / 3, abs=1e-6)
    assert found.jacobian["x"]["w"][1] == pytest.approx(2, abs=1e-5)


def test_dry_friction_sticks_and_breaks_away():
    t = np.arange(0, 8.1, 0.5)
    u = np.select([t < 1, t < 2, t < 6], [0.5, 3.0, 0.2], -2.0)
    model = ode({"q": "v", "v": "u - F*sign(v)"}, {"F": 1.1})

    def expected(p):
        speed, slowing = 3 - p["F"], p["F"] - 0.2
        driven, coasting, back = np.clip(t - 1, 0, 1), np.clip(t - 2, 0, speed / slowing), np.maximum(t - 6, 0)
        return (speed * driven**2 / 2 + speed * coasting - slowing * coasting**2 / 2 - (2 - p["F"]) * back**2 / 2)[
            :, None
        ]

    compiled = symid.compile(model, {"t": t, "u": u})
    assert np.abs(compiled.outputs()[t <= 1]).max() < 1e-14
    assert_allclose(compiled.outputs(), expected({"F": 1.1}), atol=1e-7)
    assert_allclose(compiled.jacobian(), differences(expected, {"F": 1.1}), atol=1e-6)


def test_a_rising_force_breaks_a_body_away_between_samples():
    model, t = ode({"v": "u - F*sign(v)"}, {"F": 1.3}, hold="linear"), np.arange(5.0)
    found = symid.simulate(model, {"t": t, "u": t}, jacobian=True)
    assert_allclose(found.outputs["v"], np.maximum(t - 1.3, 0) ** 2 / 2, atol=1e-6)
    assert_allclose(found.jacobian["v"]["F"], -np.maximum(t - 1.3, 0), atol=1e-5)


def test_two_bodies_can_stick_at_once():
    slopes = {"v": "u - F*sign(v) - G*sign(v - w)", "w": "G*sign(v - w)"}
    model, t = ode(slopes, {"F": 1.0, "G": 0.5}, outputs=["v", "w"]), np.arange(4.0)
    found = symid.simulate(model, {"t": t, "u": [0.8, 1.6, 3.0, 0]}, jacobian=True)
    # At rest; then together at (1.6 - F)/2; then the upper body slips and gains G.
    assert_allclose([found.outputs["v"], found.outputs["w"]], [[0, 0, 0.3, 1.8], [0, 0, 0.3, 0.8]], atol=1e-7)
    assert_allclose(found.jacobian["v"]["F"], [0, 0, -0.5, -1.5], atol=1e-6)


def test_a_saturated_loop_agrees_with_scipy():
    data, model = square(120), symid.load("saturated_loop")

    def expected(p):
        return held_solution(
            lambda _, y, r: (p["K"] * np.clip(2 * (r - y), -p["limit"], p["limit"]) - y) / p["tau"], 0, *data.values()
        )

    compiled, values = symid.compile(model, {"t": data["t"], "r": data["u"]}), {"K": 5.0, "tau": 5.0, "limit": 0.5}
    assert_allclose(compiled.outputs(), expected(values), atol=2e-6)
    assert_allclose(compiled.jacobian(), differences(expected, values, 1e-4), atol=3e-4)


def test_a_tank_drains_and_stays_empty():
    t = np.linspace(0, 6, 13)
    found, root = (
        symid.simulate(ode("-k*sqrt(x)", {"k": 0.9}, 4, inputs=[]), {"t": t}, jacobian=True),
        np.maximum(2 - 0.45 * t, 0),
    )
    assert_allclose(found.outputs["x"], root**2, atol=1e-5)
    assert_allclose(found.jacobian["x"]["k"], -t * root, atol=1e-3)


def test_a_root_of_a_clearly_negative_state_is_a_failure():
    with pytest.raises(symid.SimulationError, match="state 'x'"):
        symid.simulate(ode("-1 - k*sqrt(x)", {"k": 1.0}, 1, inputs=[]), {"t": np.arange(5.0)})


def test_a_delay_inside_a_loop_follows_the_method_of_steps():
    data, model = step(40), transfer("K*exp(-L*s)/s * (u - y)", {"K": 0.8, "L": 0.73})

    def expected(p):
        terms = [
            -((-p["K"] * np.maximum(data["t"] - n * p["L"], 0)) ** n) / np.prod(range(1, n + 1)) for n in range(1, 8)
        ]
        return np.sum(terms, axis=0)[:, None]

    compiled = symid.compile(model, data)
    assert_allclose(compiled.outputs(), expected({"K": 0.8, "L": 0.73}), atol=2e-6)
    assert_allclose(compiled.jacobian(), differences(expected, {"K": 0.8, "L": 0.73}), atol=1e-4)


def test_a_delay_after_a_nonlinear_state_is_exact_at_any_length():
    t = np.linspace(0, 3, 13)
    model = ode("-k*x^2", {"k": 2.0, "L": 0.07}, 1, inputs=[], transfer={"y": "exp(-L*s) * x"}, outputs=["y"])
    found, late = symid.simulate(model, {"t": t}, jacobian=True), (t >= 0.07) / (1 + 2 * (t - 0.07))
    assert_allclose(found.outputs["y"], late, atol=1e-6)
    assert_allclose(found.jacobian["y"]["L"], 2 * late**2, atol=1e-5)


def test_tables_interpolate_are_flat_outside_and_can_be_fitted():
    x, model = (
        np.array([-1, 0.25, 0.5, 0.75, 3]),
        static("f(a*x)", {"a": 1.0, "mid": 3.5}, tables={"f": {"x": [0, 0.6, 1], "y": [3, "mid", 4.2]}}),
    )

    def expected(p):
        return np.interp(p["a"] * x, [0, 0.6, 1], [3, p["mid"], 4.2])[:, None]

    compiled = symid.compile(model, {"x": x})
    assert_allclose(compiled.outputs(), expected({"a": 1.0, "mid": 3.5}))
    assert_allclose(compiled.jacobian(), differences(expected, {"a": 1.0, "mid": 3.5}), atol=1e-9)


def test_every_function_has_its_derivative():
    text = "tan(a*x) + asin(a*x) + acos(b*x) + atan2(a, x + b) + sinh(a*x)*cosh(b) + asinh(b/x) + x^a + log10(b*x)"
    x, values = np.linspace(0.1, 0.9, 5), {"a": 0.7, "b": 0.4}

    def expected(p):
        a, b = p.values()
        y = np.tan(a * x) + np.arcsin(a * x) + np.arccos(b * x) + np.arctan2(a, x + b) + np.sinh(a * x) * np.cosh(b)
        return (
            y
            + np.arcsinh(b / x)
            + x**a
            + np.log10(b * x)
            + np.exp(a * x) * (1 + np.exp(a * x))
            + np.exp(2 * a * x)
            + np.tanh(b)
        )[:, None]

    compiled = symid.compile(static(f"{text} + exp(a*x)*(1 + exp(a*x)) + exp(a*x)^2 + tanh(b)", values), {"x": x})
    assert_allclose(compiled.outputs(), expected(values), rtol=1e-14)
    assert_allclose(compiled.jacobian(), differences(expected, values), rtol=1e-7)


def test_the_empty_tank_has_finite_derivatives():
    def level(p):
        k = p["k"]
        return brentq(lambda r: -2 * r / k - 2 * np.log(1 - k * r) / k**2 - 2, 0, 1.9, xtol=1e-15) ** 2

    for text in ("u - k*sqrt(x)", "u - k*sqrt(max(x, 0))", "u - k*where(x > 0, x^0.5, 0)"):
        found = symid.simulate(ode(text, {"k": 0.5}), step(21), jacobian=True)
        assert found.outputs["x"][-1] == pytest.approx(level({"k": 0.5}), rel=1e-5)
        assert found.jacobian["x"]["k"][-1] == pytest.approx(differences(level, {"k": 0.5})[0], rel=1e-4)


@pytest.mark.parametrize(
    ("dynamics", "output"), [("-a*x + log(u)", "x"), ("-a*x^3 + log(u)", "x"), ("-a*x", "x + log(u)")]
)
def test_one_undefined_sample_in_the_middle_is_a_failure(dynamics, output):
    data = step()
    data["u"][20] = -1.0
    with pytest.raises(symid.SimulationError):
        symid.compile(ode(dynamics, {"a": 1.0}, outputs={"y": output}), data).jacobian()
