import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete, freqz, lfilter

import symid
from symid.blackbox.spectrum import estimates
from symid.blackbox.transients import transients_of

ROWS = np.arange(1024)


def mode(damping=0.03):
    top, bottom, _ = cont2discrete(([0.2], [1, 0.9 * damping, 0.2]), 1)
    return top[0], bottom


def blow(first, size=100.0):
    return size * np.where((first <= ROWS) & (first + 6 > ROWS), np.sin(np.pi * (ROWS - first + 1) / 7) ** 2, 0)


def record(u, plant=None, seed=0, noise=0.002):
    """Return a record whose sensors have offsets, and both noise."""
    random, y = np.random.default_rng(seed), lfilter(*plant or mode(), u)
    a, b = random.normal(size=(2, len(u)))
    return {"u": 3 + u + 1e-4 * np.ptp(u) * a, "y": 7 + y + noise * np.ptp(y) * b}


@pytest.mark.parametrize(
    "inputs",
    [
        [blow(10)],
        [blow(400)],
        [blow(10) + blow(70, 40)],
        [1.0 * (ROWS >= 50)],
        [blow(10 + k, 80 + k) for k in range(6)],
    ],
    ids=["blow", "late blow", "double blow", "step", "six blows"],
)
def test_the_bands_of_a_transient_hold_the_truth(inputs):
    inside = []
    for seed in range(5):
        records = [record(u, seed=10 * seed + k) for k, u in enumerate(inputs)]
        u, y = ([it[name][:, None] for it in records] for name in "uy")
        found = estimates.transient(u, y, transients_of(u, y))
        truth = freqz(*mode(), found.frequency, fs=1)[1]
        errors, freedom = np.abs(found.gain[:, 0, 0] - truth), found.freedom
        inside += list(errors**2 <= found.variance[:, 0, 0] * freedom * (0.05 ** (-1 / freedom) - 1))
        assert np.median((errors / np.abs(truth))[found.frequency < 0.12]) < 0.05
    assert 0.92 < np.mean(inside) < 0.99


def test_a_hammer_blow_gives_the_response_the_impulse_response_and_the_mode():
    result = symid.spectrum(record(blow(10)))
    assert result.method == "transient" and not result.doubts
    assert_allclose(result.impulse[:200, 0, 0], lfilter(*mode(), np.eye(200)[0]), atol=0.005)
    parameters = {"K": 2, "w": 0.5, "zeta": 0.1}
    model = {"inputs": ["u"], "outputs": ["y"], "parameters": parameters}
    fit = symid.fit_frequency(model | {"transfer": {"y": "K/(s^2/w^2 + 2*zeta*s/w + 1) * u"}}, result.to_frame())
    assert [it.value for it in fit.parameters.values()] == pytest.approx([1, 0.2**0.5, 0.0135 / 0.2**0.5], rel=0.01)


@pytest.mark.parametrize("u", [blow(10), np.eye(1024)[0]], ids=["blow", "pulse in the first row"])
def test_a_state_space_model_does_not_take_a_blow_for_an_initial_state(u):
    result = symid.statespace(record(u), 2)
    a, b, c, d = result.matrices
    assert (c @ np.linalg.solve(np.eye(2) - a, b) + d).item() == pytest.approx(1, rel=0.03)
    assert not result.doubts and any("taken for a pulse" in it for it in result.warnings) == bool(u[0])


def test_what_spoils_a_transient_is_a_doubt():
    assert "not_settled" in symid.spectrum(record(blow(10), mode(0.003))).doubts
    assert "within the first" in symid.arx(record(blow(10)), criterion="bic").doubts["poor_input"]


def test_a_plant_that_still_rings_or_a_random_input_makes_no_transient():
    ringing = lfilter(*mode(), blow(10) + blow(120))[40:, None]
    assert not transients_of([blow(120)[40:, None]], [ringing])
    assert not transients_of([np.random.default_rng(0).normal(size=(984, 1))], [ringing])
