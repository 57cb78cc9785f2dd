import control
import numpy as np
import pytest
from blackbox.plants import run_record
from scipy import signal

import symid
from symid.blackbox.polynomial.arx import arx
from symid.linear.conversion import to_continuous, to_discrete

METHODS = ["zoh", "foh", "tustin", "euler", "matched"]


def block(text, **settings):
    return {"inputs": ["u"], "outputs": ["y"], "transfer": {"y": f"{text} * u"}, **settings}


@pytest.mark.parametrize(("method", "theirs"), [("zoh",) * 2, ("foh",) * 2, ("tustin", "bilinear"), ("euler",) * 2])
def test_sampling_agrees_with_scipy(method, theirs):
    found = to_discrete(block("(2*s + 3)/(s^3 + 2*s^2 + 5*s + 3)"), 0.1, method=method)
    numerator, denominator, _ = signal.cont2discrete(([2, 3], [1, 2, 5, 3]), 0.1, theirs)
    assert found.denominator == pytest.approx(denominator)
    assert np.pad(found.numerator, (4 - len(found.numerator), 0)) == pytest.approx(numerator[0], abs=1e-12)


def test_matching_maps_roots_and_keeps_the_gain():
    found = to_discrete(block("(2*s + 3)/(s^2 + 2*s + 5)"), 0.1, method="matched")
    theirs = control.c2d(control.tf([2, 3], [1, 2, 5]), 0.1, "matched")
    assert found.numerator == pytest.approx(theirs.num[0][0])
    assert found.denominator == pytest.approx(theirs.den[0][0])
    three_lags = to_discrete(block("2/(s + 1)^3"), 0.1, method="matched")
    assert three_lags.numerator / three_lags.numerator[0] == pytest.approx([1, 2, 1])
    assert three_lags.gain == pytest.approx(2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("text", "numerator", "denominator", "h"),
    [
        ("(2*s + 3)/(s^3 + 2*s^2 + 5*s + 3)*exp(-0.3*s)", [2, 3], [1, 2, 5, 3], 0.1),
        ("2/(s*(s + 1))*exp(-0.3*s)", [2], [1, 1, 0], 0.1),
        ("1e-9*(s + 2e3)/(s + 5e3)*exp(-3e-5*s)", [1e-9, 2e-6], [1, 5e3], 1e-5),
    ],
)
def test_there_and_back(method, text, numerator, denominator, h):
    back = to_continuous(to_discrete(block(text), h, method=method), method=method)
    assert back.numerator == pytest.approx(numerator, rel=1e-6, abs=0)
    assert back.denominator == pytest.approx(denominator, rel=1e-6, abs=1e-9)
    assert back.delay == pytest.approx(3 * h)


@pytest.mark.parametrize("lags", ["(2*s + 1)", "((2*s + 1)*(0.5*s + 1))"])
def test_a_delay_between_samples_is_exact_and_comes_back(lags):
    model, data = block(f"3*exp(-0.37*s)/{lags}"), run_record(0, 60) | {"t": 0.1 * np.arange(60)}
    sampled = to_discrete(model, 0.1)
    assert symid.simulate(sampled, data).outputs["y"] == pytest.approx(symid.simulate(model, data).outputs["y"])
    back = to_continuous(sampled)
    assert (back.gain, back.delay) == pytest.approx((3, 0.37), rel=1e-5)
    assert "rounded to 0.4" in to_discrete(model, 0.1, method="tustin").warnings[0]


def test_a_first_order_arx_gives_gain_time_constant_and_operating_point():
    t = 0.1 * np.arange(800)
    u = np.where(t < 1, 0.0, signal.square(2 * np.pi * t / 20))
    pole = np.exp(-0.1 / 2)
    data = {"t": t, "u": 40 + u, "y": 60 + signal.lfilter([0, 0, 0, 1 - pole], [1, -pole], u)}
    fitted = arx(data, (1, 1, 3))
    assert [it.value for it in fitted.derived.values()] == pytest.approx([1, 2], rel=1e-6)
    found = to_continuous(fitted)
    assert (found.gain, found.time_constant, found.delay) == pytest.approx((1, 2, 0.2), rel=1e-6)
    assert symid.simulate(found, data).outputs["y"] == pytest.approx(data["y"], abs=1e-5)


def test_each_path_of_a_model_with_several_signals_keeps_its_own_order():
    transfer = {"y": "2*exp(-s)/(s + 1)*u + 1/(3*s + 1)*v", "w": "4/(5*s + 1)*v"}
    found = to_discrete({"inputs": ["u", "v"], "outputs": ["y", "w"], "transfer": transfer}, 0.5)
    poles = {(path.output, path.input, path.delay): -path.denominator[1:].item() for path in found.paths}
    lags = {("y", "u", 1): 1, ("y", "v", 0): 3, ("w", "v", 0): 5}
    assert poles == pytest.approx({key: np.exp(-0.5 / lag) for key, lag in lags.items()})
    assert to_discrete("first_order_delay", 0.5).to_model().to_dict()["operating_point"] == "first"


def test_euler_warns_when_it_loses_stability():
    assert "this discrete one is not" in to_discrete(block("1/(s + 1)"), 3, method="euler").warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: to_discrete("first_order", 0.1, method="tustn"), "did you mean 'tustin'"),
        (lambda: to_discrete("first_order", 0), "greater than zero"),
        (lambda: to_discrete("cascaded_tanks", 1), "only a linear model"),
        (lambda: to_discrete("first_order_delay", 1e-4), "limit of 200"),
        (lambda: to_continuous("first_order"), "continuous already"),
        (lambda: to_continuous(block("1/(z + 0.5)", sample_time=1)), "pole at z = -0.5"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(symid.SymidError, match=message):
        call()


def butterworth(order, corner=1.0, kind="low"):
    return signal.ZerosPolesGain(*signal.butter(order, 2 * np.pi * np.array(corner), kind, analog=True, output="zpk"))


@pytest.mark.parametrize("plant", [butterworth(6), butterworth(10, 2), butterworth(4, kind="high")])
def test_a_high_order_survives_fast_sampling_in_every_form(plant):
    t = np.arange(2000) / 1000
    expected, sampled = signal.step(plant, T=t)[1], to_discrete(symid.from_system(plant), 1e-3)
    assert "written in sections" in sampled.warnings[0]
    printed = block(sampled.equations()[0][4:-4], sample_time=1e-3)
    for model, tolerance in ((sampled, 1e-7), (printed, 3e-4)):
        assert signal.dstep(symid.to_scipy(model), n=len(t))[1][0][:, 0] == pytest.approx(expected, abs=tolerance)
    assert control.step_response(symid.to_control(sampled), t).outputs == pytest.approx(expected, abs=1e-7)
    filtered = np.ones(len(t))
    for numerator, denominator in sampled.sections:
        filtered = signal.lfilter(np.pad(numerator, (len(denominator) - len(numerator), 0)), denominator, filtered)
    assert filtered == pytest.approx(expected, abs=1e-7)
    poles = symid.linearise(sampled).poles
    assert np.sort(np.log(poles).imag * 1000) == pytest.approx(np.sort(plant.poles.imag), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("plant", [butterworth(8), butterworth(3, [0.9, 1.1], "bandpass")])
def test_a_high_order_comes_back_from_fast_sampling(method, plant):
    back = to_continuous(to_discrete(symid.from_system(plant), 1e-3, method=method), method=method)
    omega = np.geomspace(0.1, 30, 50)
    assert symid.linearise(back).response(omega)[:, 0, 0] == pytest.approx(signal.freqresp(plant, omega)[1], abs=1e-6)
    assert len(back.numerator) == len(plant.zeros) + 1


def test_discrete_zeros_and_poles_are_taken_in_sections():
    zeros, poles, gain = signal.ellip(7, 1, 60, 2, fs=1000, output="zpk")
    linear = symid.linearise(symid.from_system(signal.ZerosPolesGain(zeros, poles, gain, dt=1e-3)))
    f = np.geomspace(0.1, 400, 50)
    expected = signal.freqz_zpk(zeros, poles, gain, f, fs=1000)[1]
    assert linear.response(2 * np.pi * f)[:, 0, 0] == pytest.approx(expected, abs=1e-8)
    assert np.sort(np.angle(linear.zeros()) % (2 * np.pi)) == pytest.approx(np.sort(np.angle(zeros) % (2 * np.pi)))


def test_states_in_any_coordinates_give_the_same_zeros_and_samples():
    plant = signal.ZerosPolesGain([-3], [-1, -2, -4, -1 + 5j, -1 - 5j], 20).to_ss()
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    model = symid.from_system(signal.StateSpace(turn.T @ plant.A @ turn, turn.T @ plant.B, plant.C @ turn, plant.D))
    assert symid.linearise(model).zeros() == pytest.approx([-3])
    t = np.arange(3000) / 1000
    found = signal.dstep(symid.to_scipy(to_discrete(model, 1e-3)), n=len(t))[1][0][:, 0]
    assert found == pytest.approx(signal.step(plant, T=t)[1], abs=1e-7)


@pytest.mark.parametrize("text", ["1/(s*(s + 1)^5)", "1/(s^2*(s + 1)^2*(s + 2))"])
def test_integrators_and_a_delay_between_samples_come_back_from_fast_sampling(text):
    back = to_continuous(to_discrete(block(f"exp(-0.0123*s)*{text}"), 1e-3))
    omega = np.geomspace(0.01, 100, 30)
    expected = symid.linearise(block(f"exp(-0.0123*s)*{text}")).response(omega)
    assert symid.linearise(back).response(omega) == pytest.approx(expected, rel=1e-4, abs=0)
    assert len(back.numerator) == 1 and back.delay == pytest.approx(0.0123, rel=1e-4)
