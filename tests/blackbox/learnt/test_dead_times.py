import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import chirp, cont2discrete, freqz, lfilter, max_len_seq

import symid
from symid.blackbox.dead_times import Tap, dead_times

LAG = [0, 0.4], [1, -0.8]
TOP, BOTTOM, _ = cont2discrete(([0.09], [1, 0.03, 0.09]), 1)
RESONANCE = TOP[0], BOTTOM


def late(plant, u, rows):
    return lfilter([*[0] * rows, *plant[0]], plant[1], u)


def gain(plant, f, rows):
    return freqz(*plant, f, fs=1)[1] * np.exp(-2j * np.pi * f * rows)


def record(rows, delay, seed=0, bend=0.0):
    """Return a record that begins with its delay line full."""
    random = np.random.default_rng(seed)
    u = random.uniform(-1, 1, rows + 1000)
    y = late(LAG, u + bend * u**2, delay)[1000:] + 0.02 * random.normal(size=rows)
    return {"t": 0.5 * np.arange(rows), "u": u[1000:] + 5, "y": y - 3}


def found_in(u, y):
    return dead_times(*([((it - it.mean()) / it.std())[:, None]] for it in (u, y)), direct=True)


INPUTS = {
    "coloured": lambda random: lfilter([1], [1, -0.95], random.normal(size=5000)),
    "steps": lambda random: np.repeat(random.normal(size=100), 50),
    "periodic": lambda random: np.resize(np.repeat(max_len_seq(8)[0] * 2.0 - 1, 4), 5000),
    "chirp": lambda random: chirp(np.arange(5000), 0.001, 5000, 0.3),
}


@pytest.mark.parametrize("kind", INPUTS)
@pytest.mark.parametrize("delay", [0, 40, 300])
def test_a_dead_time_is_found_under_any_input_and_none_is_invented(kind, delay):
    random = np.random.default_rng(1)
    u = INPUTS[kind](random)
    y = late(LAG, u, delay)[1000:]
    found = found_in(u[1000:], y + 0.05 * y.std() * random.normal(size=4000))
    assert [tap.delay for tap in found] == pytest.approx([delay + 1] if delay else [], abs=2)


def test_an_echo_is_a_second_tap_and_noise_is_none():
    u, noise = np.random.default_rng(0).normal(size=(2, 4000))
    assert list(found_in(u, late(LAG, u, 0) + 2 * late(LAG, u, 200) + 0.1 * noise)) == [Tap(0, 0), Tap(0, 201)]
    assert not found_in(u, np.cumsum(noise))


def test_a_spectrum_with_a_dead_time_for_each_path():
    u, v, a, b = np.random.default_rng(0).normal(size=(4, 4000))
    y, z = late(LAG, u, 100) + late(RESONANCE, v, 0), late(LAG, u, 0) + late(LAG, v, 150)
    data = {"u": u, "v": v, "y": y + 0.05 * a, "z": z + 0.05 * b}
    result = symid.spectrum(data, inputs=["u", "v"], outputs=["y", "z"])
    f = result.frequency
    truth = np.transpose([[gain(LAG, f, 100), gain(RESONANCE, f, 0)], [gain(LAG, f, 0), gain(LAG, f, 150)]], (2, 0, 1))
    assert np.mean(np.abs(result.gain - truth) <= result.radius) > 0.92 and np.median(result.radius) < 0.05
    assert_allclose(result.impulse[:160, 1, 1], late(LAG, np.eye(160)[0], 150), atol=0.01)
    assert result.delays == {"u": [0, 100], "v": [0, 150]} and not result.doubts


@pytest.mark.parametrize("delay", [150, 400])
def test_a_state_space_model_behind_a_dead_time(delay):
    data = record(1600, delay)
    result = symid.statespace(data, max_order=3, validate=record(1500, delay, seed=1))
    assert (result.order, result.delays, result.doubts) == (1, {"u": [delay / 2]}, {})
    assert result.validation["y"].rmse == pytest.approx(0.02, rel=0.15)
    (a, b, c, d), z = result.matrices, np.exp(0.1j)
    assert c @ np.linalg.solve(z * np.eye(len(a)) - a, b) + d == pytest.approx(
        gain(LAG, 0.05 / np.pi, delay)[0], rel=0.01
    )
    # Only a line of states keeps what it held at first.
    first = 0 if delay < 300 else delay + 100
    assert_allclose(symid.simulate(result, data).outputs["y"][first:], result.simulate(data)["y"][first:], atol=1e-6)


def test_the_table_of_a_spectrum_leads_to_its_long_delay():
    guess = symid.bode_guess(symid.spectrum(record(4000, 600)).to_frame())
    expected = {"K": 2, "T1": -0.5 / np.log(0.8), "L": 300}
    assert {it.name: it.guess for it in guess.parameters} == pytest.approx(expected, rel=0.02)


def test_a_nonlinear_model_behind_a_dead_time():
    result = symid.nonlinear(record(800, 40, bend=1.0), structure="polynomial", order=1, budget=2)
    assert "u(k - 41)^2" in [term for _, term, _ in result.terms]
    assert result.outputs["y"].rmse == pytest.approx(0.02, rel=0.1)


def test_a_search_for_orders_names_the_dead_time_that_it_cannot_reach():
    assert "acts after about 101 rows" in symid.arx(record(1500, 100), criterion="bic").doubts["dynamics"]
