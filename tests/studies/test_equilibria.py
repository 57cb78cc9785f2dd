"""Records that begin at the equilibrium of another condition, against closed forms."""

import jax
import numpy as np
import pytest
from building import lag_response, noisy

import symid

T = 0.25 * np.arange(41)
HELD = {"t": T, "u": np.ones(41), "condition": ["B"] * 41}
STEPPED = HELD | {"u": np.where(T < 2, 1.0, 3.0)}


def study(entry, parameters, before=None, after=None, **more):
    conditions = {"A": before or {}, "B": {"equilibrate": "A", **(after or {})}}
    tables = {"inputs": ["u"], "outputs": ["y"], "parameters": parameters, "transfer": {"y": entry}}
    return symid.load(tables | {"conditions": conditions} | more)


DELAYED = study("K*exp(-L*s)/(tau*s + 1) * u", {"K": 2.0, "tau": 1.5, "L": 1.1})


def test_a_delay_line_is_full_and_the_derivatives_are_right():
    def exact(K=2.0, tau=1.5, L=1.1):
        return K + lag_response(T, STEPPED["u"] - 1, K, tau, L)

    found = symid.simulate(DELAYED, STEPPED, jacobian=True)
    assert found.outputs["y"] == pytest.approx(exact(), rel=1e-6)
    for name, value in (("K", 2.0), ("tau", 1.5), ("L", 1.1)):
        slope = (exact(**{name: value + 1e-6}) - exact(**{name: value - 1e-6})) / 2e-6
        assert found.jacobian["y"][name] == pytest.approx(slope, abs=2e-5)


def test_a_fit_from_equilibrium_finds_the_delay():
    measured = noisy(1.7 + lag_response(T, STEPPED["u"] - 1, 1.7, 1.2, 0.8), 1e-3)
    found = symid.fit(DELAYED, STEPPED | {"y": measured}, starts=1).parameters
    assert [found[name].value for name in ("K", "tau", "L")] == pytest.approx([1.7, 1.2, 0.8], rel=5e-3)


def test_other_time_constants_leave_a_block_of_higher_order_at_rest():
    model = study("K*(3*s + 1)/(tau*s + 1)^2 * u + exp(-0.7*s)*u", {"K": 2.0}, {"tau": 4.0}, constants={"tau": 0.5})
    assert symid.simulate(model, HELD).outputs["y"] == pytest.approx(3.0, rel=1e-7)


def test_another_gain_shows_after_the_dead_time():
    model = study("K*exp(-1.1*s)/(tau*s + 1) * u", {"tau": 1.5}, {"K": 2.0}, {"K": 5.0}, constants={"K": 1.0})
    assert symid.simulate(model, HELD).outputs["y"] == pytest.approx(2 + lag_response(T, HELD["u"], 3, 1.5, 1.1))


def test_a_moving_average_comes_to_rest_although_each_of_its_integrators_would_not():
    model = study("K/s * u - K*exp(-2*s)/s * u", {"K": 0.5})
    assert symid.simulate(model, STEPPED).outputs["y"] == pytest.approx(1 + np.clip(T - 2, 0, 2))


def test_a_delay_inside_a_loop_stays_at_rest():
    model = study("K*exp(-0.8*s)/(2*s + 1) * e", {"K": 1.5}, definitions={"e": "u - y"})
    found = symid.simulate(model, HELD, jacobian=True)
    assert found.outputs["y"] == pytest.approx(0.6, rel=1e-5)
    assert found.jacobian["y"]["K"] == pytest.approx(1 / 2.5**2, rel=1e-3)


def test_at_an_operating_point_a_block_acts_on_the_deviation_from_the_equilibrium():
    tables = {"states": {"x": 0}, "dynamics": {"x": "100*(a*u - x)"}, "operating_point": "first"}
    model = study("2/(tau*s + 1) * x", {"tau": 1.5, "a": 3.0}, **tables)
    assert symid.simulate(model, HELD | {"y": np.full(41, 30.0)}).outputs["y"] == pytest.approx(30.0, abs=1e-7)


def test_a_state_that_never_rests_is_an_error_and_nan_under_jit():
    model = study("K*exp(-s)/s * u", {"K": 1.0})
    with pytest.raises(symid.SimulationError, match=r"never come to rest .* 'B'"):
        symid.simulate(model, HELD)
    assert np.isnan(jax.jit(symid.compile(model, HELD).outputs)({"K": 2.0})).all()


def timed(dose_before):
    tables = {"inputs": ["u"], "parameters": {"k": 1.0}, "constants": {"dose": 1.0}, "states": {"x": 0}}
    conditions = {"A": {"dose": dose_before}, "B": {"equilibrate": "A"}}
    dynamics = {"x": "u + dose*where(t > 500, 1, 0) - k*x"}
    return symid.load(tables | {"dynamics": dynamics, "outputs": ["x"], "conditions": conditions})


def test_what_happens_at_a_set_time_of_the_equilibration_is_waited_for_and_reported():
    found = symid.simulate(timed(1.0), HELD)
    assert found.outputs["x"] == pytest.approx(1 + np.exp(-T), rel=1e-5)
    assert "equilibration under 'A'" in found.warnings[0] and "the equation of 'x'" in found.warnings[0]
    with pytest.warns(UserWarning, match="equilibration under 'A'"):
        assert symid.compile(timed(1.0), HELD).outputs()[:, 0] == pytest.approx(1 + np.exp(-T), rel=1e-5)
    assert not symid.simulate(timed(0.0), HELD).warnings


def test_two_equilibria_in_a_row_keep_what_the_first_left():
    tables = {"parameters": {"k": 1.0}, "constants": {"feed": 0.0}, "states": {"a": 0, "b": 0}, "outputs": ["a", "b"]}
    dynamics = {"a": "feed*(3 - a) - (1 - feed)*k*(a - 2*b)", "b": "(1 - feed)*k*(a - 2*b)"}
    conditions = {"fill": {"feed": 1}, "mix": {"equilibrate": "fill"}, "B": {"equilibrate": "mix"}}
    model = symid.load(tables | {"dynamics": dynamics, "conditions": conditions})
    assert symid.compile(model, HELD).outputs() == pytest.approx(np.tile([2.0, 1.0], (41, 1)))


def test_all_derivatives_pass_through_the_equilibrium():
    model = study("K/(tau*s + 1) * u", {"K": 2.0, "tau": 1.5})
    compiled = symid.compile(model, STEPPED | {"y": np.zeros(41)})

    def cost(values, u):
        steps = -jax.numpy.expm1(-np.maximum(T[:, None] - T, 0) / values[1]) @ jax.numpy.diff(u, prepend=u[0])
        return 0.5 * jax.numpy.sum((values[0] * (u[0] + steps)) ** 2)

    values, u = np.array([2.0, 1.5]), STEPPED["u"]
    assert compiled.hessian() == pytest.approx(np.asarray(jax.hessian(cost)(values, u)), rel=1e-6)
    by_inputs = jax.grad(lambda u: compiled.cost(None, u))(u)
    assert by_inputs == pytest.approx(np.asarray(jax.grad(cost, 1)(values, u)), rel=1e-6)
