"""`hold = "smooth"`, against the closed-form response to a sine."""

import numpy as np
import pytest

import symid

OMEGA = 0.6


def lag(source):
    return {
        "inputs": {"u": {"hold": "smooth"}},
        "parameters": {"tau": 3.0, "L": 1.3},
        "states": {"x": 0},
        "dynamics": {"x": f"({source} - x)/tau"},
        "outputs": ["x"],
    }


def response(t, tau=3.0):
    wave = np.sin(OMEGA * t) - OMEGA * tau * (np.cos(OMEGA * t) - np.exp(-t / tau))
    return wave / (1 + (OMEGA * tau) ** 2)


@pytest.mark.parametrize("integrator", ["auto", "adaptive", "stiff"])
@pytest.mark.parametrize("jitter", [0, 0.2])
def test_ten_samples_in_a_period(integrator, jitter):
    t = np.arange(80) + jitter * np.sin(np.arange(80) ** 2)
    found = symid.simulate(lag("u"), {"t": t, "u": np.sin(OMEGA * t)}, jacobian=True, integrator=integrator)
    assert found.outputs["x"][20:-4] == pytest.approx(response(t)[20:-4], abs=3e-5)
    slope = (response(t, 3.0001) - response(t, 2.9999)) / 2e-4
    assert found.jacobian["x"]["tau"][20:-4] == pytest.approx(slope[20:-4], abs=3e-5)


def test_a_delayed_smooth_input_and_its_derivative():
    t = np.arange(80.0)
    found = symid.simulate(lag("delay(u, L)"), {"t": t, "u": np.sin(OMEGA * t)}, jacobian=True)
    assert found.outputs["x"][20:-4] == pytest.approx(response(t - 1.3)[20:-4], abs=3e-5)
    slope = (response(t - 1.3001) - response(t - 1.2999)) / 2e-4
    assert found.jacobian["x"]["L"][20:-4] == pytest.approx(slope[20:-4], abs=3e-5)


def test_a_gap_is_crossed_in_a_straight_line():
    t = np.append(np.arange(10.0), np.arange(60.0, 70))
    model = lag("u") | {"dynamics": {"x": "u"}}
    found = symid.simulate(model, {"t": t, "u": np.sin(t)}).outputs["x"]
    assert found[10] - found[9] == pytest.approx(51 * (np.sin(9) + np.sin(60)) / 2)


@pytest.mark.parametrize(
    ("hold", "conditions"),
    [("smooth", {}), ("linear", {}), ("zero", {}), ("smooth", {"only": {}, "fast": {"tau": 1.0}})],
)
def test_an_input_keeps_its_first_value_from_start_time_to_the_first_row(hold, conditions):
    t = 0.25 * np.arange(12)
    model = lag("u + delay(u, L)") | {"inputs": {"u": {"hold": hold}}, "start_time": -0.3, "conditions": conditions}
    data = {"t": t, "u": 2 + t} | ({"condition": ["only"] * len(t)} if conditions else {})

    def rise(since):
        return -np.expm1(-np.maximum(since, 0) / 3)

    def of_ramp(since):
        return (
            0.25 * rise(since[:, None] - t[1:]).sum(axis=1)
            if hold == "zero"
            else np.maximum(since, 0) - 3 * rise(since)
        )

    wanted = 4 * rise(t + 0.3) + of_ramp(t) + of_ramp(t - 1.3)
    np.testing.assert_allclose(symid.simulate(model, data).outputs["x"], wanted, atol=2e-6)
