import control
import numpy as np
import pytest
from building import DELAYED_LAG, LAG, noisy, square, transfer, values_of
from numpy.testing import assert_allclose
from scipy import optimize, signal

import symid

OMEGA = np.geomspace(0.01, 20, 50)
S = 1j * OMEGA


def delayed_lag(gain, tau, delay):
    return gain * np.exp(-delay * S) / (tau * S + 1)


def test_every_form_of_the_data_gives_scipys_weighted_fit():
    measured, amplitude = noisy(delayed_lag(3, 2, 0.6), 0.02), 1 + OMEGA
    expected = optimize.least_squares(
        lambda p: ((delayed_lag(*p) - measured) * amplitude).view(float), [3, 2, 0.6], xtol=1e-14
    ).x
    forms = [
        {"omega": OMEGA, "re": measured.real, "im": measured.imag},
        {"f": OMEGA / (2 * np.pi), "magnitude": np.abs(measured), "phase": np.degrees(np.angle(measured))},
        {"w": OMEGA, "db": 20 * np.log10(np.abs(measured)), "phase_rad": np.unwrap(np.angle(measured))},
    ]
    for form in forms:
        result = symid.fit_frequency(DELAYED_LAG, form | {"amplitude": amplitude})
        assert_allclose(list(values_of(result).values()), expected, rtol=1e-5)
    assert result.outputs["re"].kind == "frequency response"
    assert result.sensitivity().s_min > 0


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"f": OMEGA, "magnitude": OMEGA}, "needs f"),
        ({"f": OMEGA, "magnitude": -OMEGA, "phase": OMEGA}, "above zero"),
        ({"f": OMEGA, "magnitude": OMEGA, "phase (rad)": OMEGA}, "radians"),
        ({"frequency (rad/s)": OMEGA, "re": OMEGA, "im": OMEGA}, "omega"),
    ],
)
def test_unclear_data_is_refused(columns, cause):
    with pytest.raises(symid.DataError, match=cause):
        symid.fit_frequency(LAG, columns)


@pytest.mark.parametrize(
    "gain",
    [
        delayed_lag(-4, 5, 0.2),
        2 / S / (0.5 * S + 1),
        (1 - 2 * S) / (10 * S + 1) / (0.3 * S + 1),
        1 / (S**2 + 0.2 * S + 1),
    ],
    ids=["delay", "integrator", "inverse response", "resonance"],
)
def test_a_guess_from_the_asymptotes_leads_to_the_plant(gain):
    data = {"omega": OMEGA, "re": gain.real, "im": gain.imag}
    result = symid.fit_frequency(symid.bode_guess(data), data, weights="relative")
    assert_allclose(symid.linearise(result).response(OMEGA)[:, 0, 0], gain, rtol=1e-6)


def test_response_poles_and_zeros():
    system = symid.linearise(transfer("(2*s + 1)*exp(-0.5*s)/((s + 4)*(s^2 + s + 1)) * u", {}))
    assert_allclose(system.response(OMEGA)[:, 0, 0], (2 * S + 1) * np.exp(-0.5 * S) / ((S + 4) * (S**2 + S + 1)))
    assert_allclose(system.poles, np.sort_complex(np.roots([1, 5, 5, 4])))
    assert_allclose(system.zeros(), [-0.5])
    loop = symid.linearise(transfer("exp(-s)/s * (u - y)", {}))
    assert_allclose(loop.response(OMEGA)[:, 0, 0], 1 / (1 + S * np.exp(S)))
    with pytest.raises(symid.SymidError, match="infinitely many"):
        _ = loop.poles
    sampled = symid.linearise(transfer("u/(z - 0.5)", {}, sample_time=0.1))
    assert_allclose(sampled.response(OMEGA)[:, 0, 0], 1 / (np.exp(0.1 * S) - 0.5))


def test_linearisation_at_an_equilibrium():
    system = symid.linearise("cascaded_tanks", {"u": 3.0})
    assert system.operating_point == pytest.approx({"h1": 2.5**2, "h2": 3.75**2, "u": 3})
    assert_allclose(system.poles, [-0.06 / 5, -0.04 / 7.5])
    assert_allclose(symid.linearise(system.to_model()).response(OMEGA), system.response(OMEGA))
    with pytest.raises(symid.ModelError, match="operating point of u"):
        symid.linearise("cascaded_tanks")
    with pytest.raises(symid.ModelError, match="only a linear model"):
        symid.fit_frequency("dc_motor_friction", {"f": OMEGA, "re": OMEGA, "im": OMEGA}, output="w")


@pytest.mark.parametrize(
    "system",
    [
        control.tf([2, 0, 1], [3, 2, 1, 0]),
        control.tf([[[1], [2, 1]], [[0], [3]]], [[[1, 1], [1, 4]], [[1], [1, 2, 3]]]),
        control.ss([[-1, 2], [0, -3]], [[1, 0], [1, 2]], [[1, 0]], [[0, 4]]),
        control.tf([1], [1, -0.5], 0.1),
    ],
    ids=["siso", "mimo", "state space", "discrete"],
)
def test_to_and_from_python_control(system):
    assert_allclose(symid.to_control(symid.from_system(system))(S + 0.1), system(S + 0.1), atol=1e-12)


def test_to_and_from_scipy_and_pade():
    data = square(50)
    for system in (
        signal.lti([1, 2], [1, 3, 5]),
        signal.lti([-1], [-2, -3], 4),
        signal.lti([[-1.0]], [[2.0]], [[3.0]], [[0.0]]),
    ):
        expected, model = signal.lsim(system, data["u"], data["t"], interp=False)[1], symid.from_system(system)
        assert_allclose(signal.lsim(symid.to_scipy(model), data["u"], data["t"], interp=False)[1], expected, atol=1e-12)
    with pytest.raises(symid.SymidError, match="pade"):
        symid.to_scipy(DELAYED_LAG)
    assert_allclose(
        symid.to_control(DELAYED_LAG, pade=3)(S), (control.tf([2], [1.5, 1]) * control.tf(*control.pade(0.37, 3)))(S)
    )


def test_the_units_of_a_response_are_compared_with_the_models():
    model = {
        "inputs": {"i": {"unit": "A"}},
        "outputs": {"v": {"unit": "V"}},
        "parameters": {"R": {"guess": 1e6, "unit": "ohm"}, "tau": {"guess": 1, "unit": "ms"}},
        "transfer": {"v": "R/(tau*s + 1)*i"},
    }
    megaohms = noisy(delayed_lag(3, 2, 0), 1e-4)
    columns = {"Freq (kHz)": OMEGA / (2 * np.pi), "Re(Z)/MOhm": megaohms.real, "-Im(Z)/MOhm": -megaohms.imag}
    as_it_is = symid.fit_frequency(model, columns, starts=1)
    assert "units" in as_it_is.doubts
    assert any("'f' is in Hz, but the model has it in 1/ms" in it for it in as_it_is.warnings)
    converted = symid.fit_frequency(model, symid.read_data(columns, convert_units=True))
    assert "units" not in converted.doubts
    assert values_of(converted) == pytest.approx({"R": 3e6, "tau": 2}, rel=1e-3)
    assert symid.plots.bode(converted).axes[1].get_xlabel() == "angular frequency (radians per ms)"


def test_the_report_and_the_details_are_whole(tmp_path):
    gain = noisy(delayed_lag(3, 2, 0), 0.02)
    result = symid.fit_frequency(LAG, {"omega": OMEGA, "re": gain.real, "im": gain.imag})
    assert list(result.residual_tests().auto) == ["re", "im"]
    symid.write_report(result, page := tmp_path / "report.html")
    assert "Left out" not in page.read_text()
