import numpy as np
import pytest
from building import differences, noisy, ode, positive, values_of
from numpy.testing import assert_allclose

import symid

BOUNCE = {"bounce": {"when": "x < 0", "set": {"v": "-e*v"}}}
BALL = ode({"x": "v", "v": "-g"}, {"g": 9.81, "e": 0.8}, {"x": 1, "v": 0}, (), events=BOUNCE)
T = np.linspace(0, 3, 14)


def height(values):
    g, e = values["g"], values["e"]
    speeds = np.sqrt(2 * g) * e ** np.arange(40)
    starts = np.cumsum([-1, *2 * speeds[:-1] / speeds[0]]) * speeds[0] / g
    flight = np.searchsorted(starts, T) - 1
    return speeds[flight] * (T - starts[flight]) - g * (T - starts[flight]) ** 2 / 2


def assert_closed_form(model, data, function, values):
    found = symid.simulate(model, data, jacobian=True)
    assert_allclose(found.outputs["x"], function(values), atol=2e-6)
    assert_allclose(np.transpose(list(found.jacobian["x"].values())), differences(function, values, 1e-6), atol=1e-4)


def test_a_bouncing_ball_has_the_first_and_second_derivatives_of_its_closed_form():
    values = {"g": 9.81, "e": 0.8}
    assert_closed_form(BALL, {"t": T}, height, values)
    expected = differences(lambda at: differences(lambda it: np.sum(height(it) ** 2) / 2, at), values, 1e-5)
    assert_allclose(symid.compile(BALL, {"t": T, "x": 0 * T}).hessian(), expected, rtol=1e-4)
    result = symid.fit(BALL.with_values({"e": 0.78}), {"t": T, "x": noisy(height(values), 1e-3)})
    assert_allclose(list(values_of(result).values()), [9.81, 0.8], rtol=2e-3)


@pytest.mark.parametrize("restitution", [0.8, 0.01])
def test_endless_bouncing_is_reported_with_its_time(restitution):
    end = np.sqrt(2 / 9.81) * (1 + restitution) / (1 - restitution)
    with pytest.raises(symid.SimulationError, match=rf"'bounce' fires ever faster near t = {str(end)[:5]}"):
        symid.simulate(BALL.with_values({"e": restitution}), {"t": 2 * T})


def test_a_thermostat_has_a_state_that_only_events_change():
    switches = {"heat": {"when": "x < low", "set": {"on": 1}}, "rest": {"when": "x > 2", "set": {"on": 0}}}
    model = ode("where(on > 0.5, P, 0) - x", positive(P=3.0, low=1.0), {"x": 2, "on": 0}, (), events=switches)

    def temperature(values):
        power, low = values["P"], values["low"]
        cooling = np.log(2 / low)
        phase = (3 * T) % (cooling + np.log((power - low) / (power - 2)))
        return np.where(phase < cooling, 2 * np.exp(-phase), power + (low - power) * np.exp(cooling - phase))

    assert_closed_form(model, {"t": 3 * T}, temperature, {"P": 3.0, "low": 1.0})
    assert symid.sweep(model, {"t": 3 * T}, parameters={"P": [3.0, 4.0]})["ok"].all()
    assert_allclose(symid.linearise(model, {"on": 1}).a, [[-1, 0], [0, 0]])
    assert set(symid.check(model).parameters.values()) == {"undecided"} and "<" in "".join(model.latex())


def test_an_event_in_time_may_use_the_time_and_set_off_another():
    events = {
        "dose": {"when": "t > T", "set": {"x": "x + D*t"}},
        "spill": {"when": "x > 2 & t < 9", "set": {"x": "x/2"}},
    }
    model = ode("-x", {"T": 1.1, "D": 3.0}, 1, (), events=events)

    def level(values):
        start = values["T"]
        return np.where(start < T, (np.exp(-start) + values["D"] * start) / 2 * np.exp(start - T), np.exp(-T))

    assert_closed_form(model, {"t": T}, level, {"T": 1.1, "D": 3.0})


@pytest.mark.parametrize(
    ("when", "first"),
    [("t >= 0.3", 3), ("t > 0.3", 4), ("u > 0.5", 2), ("u >= 1", 2), ("u == 1", 2), ("u > 1", 9), ("u < 2", 9)],
)
def test_a_row_shows_an_event_of_its_own_instant_and_none_fires_at_the_start(when, first):
    model = ode("0", {"D": 1.0}, events={"count": {"when": when, "set": {"x": "x + D"}}})
    found = symid.simulate(model, {"t": 0.1 * np.arange(6), "u": [0, 0, 1, 1, 0, 0]}).outputs["x"]
    assert_allclose(found, np.arange(6) >= first)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"when": "x", "set": {"x": 0}}, "events.it: must be an inequality"),
        ({"when": "x == 1", "set": {"x": 0}}, "== is only for what changes by jumps"),
        ({"when": "t == 1", "set": {"x": 0}}, "== is only for what changes by jumps"),
        ({"when": "x > 1", "set": {"k": 0}}, "'k' is not a state"),
        ({"when": "x > 1"}, "needs set"),
    ],
)
def test_refusals(event, message):
    with pytest.raises(symid.ModelError, match=message):
        ode("k", {"k": 1.0}, events={"it": event})
    with pytest.raises(symid.ModelError, match=r"\[events\] cannot be tracked"):
        symid.track(BALL, {"t": T, "x": T})


def test_a_sequence_of_modes_is_told_apart_by_equality():
    """Fill to 1, drain to a half, and then fill for good. Neither level may set its event off again."""
    events = {
        "full": {"when": "x > 1 & mode == 0", "set": {"mode": 1}},
        "low": {"when": "mode != 2 & x < 0.5 & mode == u", "set": {"mode": 2}},
    }
    model = ode("where(mode == 1, -b, a)", {"a": 1.1, "b": 0.7}, {"x": 0, "mode": 0}, events=events)

    def level(values):
        a, b = values["a"], values["b"]
        full, low = 1 / a, 1 / a + 0.5 / b
        return np.select([full > T, low > T], [a * T, 1 - b * (T - full)], 0.5 + a * (T - low))

    assert_closed_form(model, {"t": T, "u": 1 + 0 * T}, level, {"a": 1.1, "b": 0.7})


@pytest.mark.parametrize(("up", "down"), [(">", "<"), (">=", "<")])
def test_two_modes_may_share_one_threshold(up, down):
    events = {
        "rise": {"when": f"x {up} 0.2 & high == 0", "set": {"high": 1, "n": "n + 1"}},
        "fall": {"when": f"x {down} 0.2 & high == 1", "set": {"high": 0}},
    }
    states = {"x": 0, "v": 1, "high": 0, "n": 0}
    model = ode({"x": "v", "v": "-k*x"}, {"k": 1.0}, states, (), events=events, outputs=["n"])
    time = np.linspace(0, 200, 77)
    assert_allclose(symid.simulate(model, {"t": time}).outputs["n"], np.ceil((time - np.arcsin(0.2)) / (2 * np.pi)))
