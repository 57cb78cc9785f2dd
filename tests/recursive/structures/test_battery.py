"""A battery's voltage law, learnt from pulses, and how well each current excites it."""

import numpy as np
import pytest

from symid.recursive import ExcitationWindow, Gradient, Regression
from symid.recursive.excitation import levels
from symid.recursive.whole_record import track

T = 0.1 * np.arange(6000)
PULSES, CONSTANT = np.where(np.arange(6000) % 400 < 200, -5.0, 0.0), np.full(6000, -1.0)
CUBIC = {
    "inputs": ["I"],
    "parameters": {"p0": 3.5, "p1": 1.0, "p2": 0.0, "p3": 0.0, "R": 0.0},
    "states": {"z": 0.5},
    "dynamics": {"z": "I/3600"},
    "outputs": {"V": "p0 + p1*z + p2*z^2 + p3*z^3 + R*I"},
}


def charge(current):
    return 0.5 + np.concatenate([[0], np.cumsum(current[:-1])]) * 0.1 / 3600


def record(current):
    return {"t": T, "I": current, "V": np.polyval([1.7175, -2.6287, 1.6112, 3.4707], charge(current)) + 0.05 * current}


def test_the_gradient_law_and_the_excitation_from_a_model_file():
    law = Gradient(gain=[0.1, 10, 10, 10, 0.1])
    result = track(CUBIC, record(PULSES), law, excitation_window=6000)
    found = [it.value for it in result.parameters.values()]
    np.testing.assert_allclose(found, [3.5036, 1.0148, -0.0469, -0.0397, 0.0506], atol=1e-3)
    assert "with the regressor [1, z, z**2, z**3, I]" in " ".join(repr(result).split())
    assert result.excitation[-1] == pytest.approx(1.06e-6, rel=0.01)
    # The voltage is predicted well, but the true coefficients are far away.
    assert any("has not converged" in text for text in result.warnings)

    result = track(CUBIC, record(CONSTANT), law, excitation_window=6000)
    assert result.excitation[-1] < 1e-12
    assert "does not excite the direction (p0, R) = (1, 1)" in result.warnings[0]
    assert result.parameters["R"].note == "undetermined"


@pytest.mark.parametrize(("current", "level"), [(PULSES, 0.01338), (CONSTANT, 0)])
def test_the_excitation_of_a_linear_voltage_law(current, level):
    data = record(current) | {"one": np.ones(6000), "z": charge(current)}
    result = track(Regression(["one", "z", "I"], "V"), data, "rls", excitation_window=6000)
    assert result.excitation[-1] == pytest.approx(level, rel=1e-3, abs=1e-12)


def test_the_sliding_level_is_the_smallest_eigenvalue_of_each_window(rng):
    regressors = rng.normal(size=(130, 2, 3))
    regressors[[5, 60, 61]] = np.nan
    window, expected, live = ExcitationWindow("pqr", 20), np.full(130, np.nan), []
    for k, regressor in enumerate(regressors):
        if k >= 19:
            rows = regressors[k - 19 : k + 1]
            rows = rows[np.isfinite(rows[:, 0, 0])]
            expected[k] = np.linalg.svd(rows.reshape(-1, 3))[1][-1] ** 2 / len(rows)
        window.add(regressor)
        live.append(window.level)
    np.testing.assert_allclose([levels(regressors, 20), live], [expected, expected], rtol=1e-10)
    assert window.warning() is None
    for x in rng.normal(size=20):
        window.add([[x, 1000 * x, 0], [0, 0, 0]])
    assert window.warning() == "the last 20 samples do not excite the direction (p, q) = (1, -0.001) and r"
