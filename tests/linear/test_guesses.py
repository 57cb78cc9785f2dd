import numpy as np
import pytest
from numpy.testing import assert_allclose

import symid


def measured(omega, gain, noise, seed=0):
    gain = gain * (1 + noise * np.random.default_rng(seed).normal(size=(len(omega), 2)) @ [1, 1j])
    return {"omega": omega, "re": gain.real, "im": gain.imag}


@pytest.mark.parametrize(("count", "delay", "unit"), [(2, 0, 1e4), (4, 0.03, 1), (12, 0, 1e-3)])
def test_every_resonance_is_found(count, delay, unit):
    random, omega = np.random.default_rng(count), np.geomspace(0.5, 100, 700)
    peaks, dampings = np.geomspace(2, 60, count) * random.uniform(0.95, 1.05, count), random.uniform(0.01, 0.04, count)
    s = 1j * omega[:, None] / peaks
    gain = np.sum(random.choice([-1, 1, 2], count) / peaks / (s**2 + 2 * dampings * s + 1), axis=1) * np.exp(
        -1j * omega * delay
    )
    data = measured(omega * unit, gain, 0.01)
    fit = symid.fit_frequency(symid.bode_guess(data), data, weights="relative", starts=1)
    poles = symid.linearise(fit).poles
    poles = poles[poles.imag > 0][np.argsort(np.abs(poles[poles.imag > 0]))]
    assert_allclose(np.abs(poles), peaks * unit, rtol=2e-3)
    assert_allclose(-poles.real / np.abs(poles), dampings, rtol=0.05)
    assert (fit.parameters["L"].value if "L" in fit.parameters else 0) == pytest.approx(delay, rel=0.02)


def test_a_plain_plant_keeps_its_corners():
    omega = np.geomspace(0.01, 10, 80)
    data = measured(omega, 3 * np.exp(-0.4j * omega) / (5j * omega + 1), 0.02)
    assert [it.name for it in symid.bode_guess(data).parameters] == ["K", "T1", "L"]


def test_evenly_spaced_frequencies_suggest_no_integrator():
    omega = np.linspace(0.02, 10, 500)
    guess = symid.bode_guess(measured(omega, 3 / (5j * omega + 1), 0.01))
    assert {it.name: it.guess for it in guess.parameters} == pytest.approx({"K": 3, "T1": 5}, rel=0.1)


OMEGA = np.geomspace(0.05, 50, 80)
S = 1j * OMEGA


@pytest.mark.parametrize(
    ("gain", "unstable"),
    [
        (2 * np.exp(-0.1 * S) / (S - 0.8), [0.8]),
        (4 / (S**2 - 0.4 * S + 4.04), [0.2 - 2j, 0.2 + 2j]),
        (1 / (S**2 - 1) + 0.5 / (S**2 + 0.3 * S + 100) + 0.3 / (S**2 + 0.5 * S + 625), [1]),
        (np.exp(-np.sqrt(S)), []),
    ],
    ids=["with a delay", "growing oscillation", "flexible pendulum", "diffusion"],
)
def test_unstable_poles_are_found_and_none_is_invented(gain, unstable):
    poles = symid.linearise(symid.bode_guess(measured(OMEGA, gain, 0.01))).poles
    assert poles[poles.real > 0] == pytest.approx(unstable, rel=0.05)
