import numpy as np
import pytest
from building import DELAYED_LAG, differences, lag_response, ode, square, step, transfer
from numpy.testing import assert_allclose
from scipy import signal
from scipy.stats import gamma

import symid

UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.3, 60))


@pytest.mark.parametrize("t", [0.1 * np.arange(60), UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize(
    ("integrator", "limit"), [("exact", 1e-12), ("rk4", 1e-5), ("adaptive", 1e-5), ("stiff", 1e-5)]
)
def test_every_integrator_gives_the_closed_form_and_its_derivatives(t, integrator, limit):
    u = np.random.default_rng(1).normal(size=len(t))
    compiled = symid.compile(DELAYED_LAG, {"t": t, "u": u}, integrator=integrator)
    since, changes = np.maximum(t[:, None] - t - 0.37, 0), np.diff(u, prepend=0)
    fading = np.exp(-since / 1.5) * (since > 0)
    expected = [lag_response(t, u, 1, 1.5, 0.37), -2 * since / 1.5**2 * fading @ changes, -2 / 1.5 * fading @ changes]
    assert compiled.jacobian().dtype == np.float64
    assert_allclose(compiled.outputs()[:, 0], 2 * expected[0], atol=limit)
    assert_allclose(compiled.jacobian()[:, 0], np.transpose(expected), atol=limit)


def test_random_transfer_functions_agree_with_scipy():
    model = transfer(
        "(b0*s^3 + b1*s + b2)/(s^3 + a1*s^2 + a2*s + a3) * u", dict.fromkeys(["b0", "b1", "b2", "a1", "a2", "a3"], 1.0)
    )
    random, data = np.random.default_rng(2), square(100)
    compiled = symid.compile(model, data)
    assert compiled.integrator == "exact"
    for _ in range(20):
        b, a = random.normal(size=3), np.poly(-(10 ** random.uniform(-2, 3, 3)))
        expected = signal.lsim(([b[0], 0, *b[1:]], a), data["u"], data["t"], interp=False)[1]
        found = compiled.outputs(dict(zip(compiled.parameter_names, [*b, *a[1:]], strict=True)))[:, 0]
        assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


@pytest.mark.parametrize("t", [0.1 * np.arange(60), UNEVEN], ids=["even", "uneven"])
def test_several_inputs_and_delays_in_series(t):
    entries = {"a": "exp(-L1*s)/(2*s + 1) * u", "y": "exp(-L2*s)/(s + 1) * a + 3*exp(-0.3*s)/(s + 1) * v"}
    model = symid.load(
        {"inputs": ["u", "v"], "outputs": ["y", "a"], "parameters": {"L1": 0.23, "L2": 0.04}, "transfer": entries}
    )
    u, v = np.random.default_rng(3).normal(size=(2, len(t)))

    def expected(p):
        total = p["L1"] + p["L2"]
        y = 2 * lag_response(t, u, 1, 2, total) - lag_response(t, u, 1, 1, total) + lag_response(t, v, 3, 1, 0.3)
        return np.column_stack([y, lag_response(t, u, 1, 2, p["L1"])])

    compiled, guesses = symid.compile(model, {"t": t, "u": u, "v": v}), {"L1": 0.23, "L2": 0.04}
    assert compiled.integrator == "exact"
    assert_allclose(compiled.outputs(), expected(guesses), atol=1e-12)
    assert_allclose(compiled.jacobian(), differences(expected, guesses, 1e-6), atol=1e-7)


def test_a_whole_sample_delay_shows_the_new_value_at_once():
    u = np.arange(1.0, 21.0)
    model = transfer("(s + 1)/(s + 1.000000001)*exp(-0.3*s) * u", {})
    assert_allclose(
        symid.simulate(model, {"t": 0.1 * np.arange(20), "u": u}).outputs["y"], [0, 0, 0, *u[:-3]], atol=1e-6
    )


def test_a_delayed_ramp_holds_the_first_value_before_the_record():
    model = ode("delay(u, L) - x", {"L": 0.25}, start=2, hold="linear")
    found, since = (
        symid.simulate(model, {"t": np.arange(5.0), "u": 2 + np.arange(5.0)}, jacobian=True),
        np.maximum(np.arange(5) - 0.25, 0),
    )
    assert_allclose(found.outputs["x"], 2 + since - 1 + np.exp(-since), rtol=1e-12)
    assert_allclose(found.jacobian["x"]["L"], np.expm1(-since), atol=1e-12)


def test_impulses_arrive_at_their_instant_or_after_a_delay():
    t, dose = np.arange(8.0), np.array([2.0, 0, 0, 1, 0, 0, 0, 0])
    for text, lag in (("dose/V - k*x", 0.0), ("delay(dose, L)/V - k*x", 0.4)):
        model = ode(text, {"V": 4.0, "k": 0.5, "L": 0.4}, inputs={"dose": {"hold": "impulse"}})
        found, since = symid.simulate(model, {"t": t, "dose": dose}, jacobian=True), t[:, None] - t - lag
        expected = (since >= 0) * np.exp(-0.5 * since) @ dose / 4
        assert_allclose(found.outputs["x"], expected, atol=1e-13)
        assert_allclose(found.jacobian["x"]["L"], 0.5 * expected * (lag > 0), atol=1e-13)


@pytest.mark.parametrize("t", [np.arange(6.0), np.array([0, 1e-9, 1e-3, 1, 5, 40])], ids=["even", "uneven"])
def test_a_slow_mode_survives_beside_an_extremely_fast_one(t):
    found = symid.simulate(transfer("u/((T*s + 1)*(10*s + 1))", {"T": 1e-12}), {"t": t, "u": np.ones(6)}).outputs["y"]
    assert_allclose(found, -np.expm1(-t / 10), atol=1e-12)


def test_high_order():
    data = step(100)
    found = symid.simulate(transfer("u/(T*s + 1)^n", {"T": 0.5}, constants={"n": 12}), data, jacobian=True)
    assert_allclose(found.outputs["y"], gamma.cdf(data["t"], 12, scale=0.5), atol=1e-10)
    assert_allclose(found.jacobian["y"]["T"], -data["t"] / 0.5 * gamma.pdf(data["t"], 12, scale=0.5), atol=1e-9)


def test_discrete_models_agree_with_lfilter():
    u = np.random.default_rng(4).normal(size=50)
    model = transfer("(b + 0.5*z^-1)*z^-2/(1 - a*z^-1) * u", {"a": 0.8, "b": 2.0}, sample_time=0.5)
    compiled = symid.compile(model, {"u": u})

    def expected(p):
        return signal.lfilter([0, 0, p["b"], 0.5], [1, -p["a"]], u)[:, None]

    assert_allclose(compiled.outputs(), expected({"a": 0.8, "b": 2.0}), atol=1e-13)
    assert_allclose(compiled.jacobian(), differences(expected, {"a": 0.8, "b": 2.0}), atol=1e-6)
    with pytest.raises(symid.DataError, match=r"sample_time is 0\.5"):
        symid.compile(model, {"t": np.arange(50), "u": u})
