"""Where a simulation begins: equilibria with conserved totals, and chains of states at zero."""

import jax
import numpy as np
import pytest
from building import differences, held_solution, ode
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import symid

REST = {"t": [0.0, 1.0]}
CONSERVING = {
    "exchange": ({"A": "-a*A + b*B", "B": "a*A - b*B"}, [1, 0]),
    "exchange that starts at rest": ({"A": "-a*A + b*B", "B": "a*A - b*B"}, [0.7, 0.1]),
    "volumes that are fitted": ({"A": "(B - A)/a", "B": "(A - B)/b"}, [1, 3]),
    "binding, with two totals": ({"C": "a*A*B - b*C", "A": "b*C - a*A*B", "B": "b*C - a*A*B"}, [0, 2, 5]),
    "fast and slow": ({"A": "1e4*(b*B - A)", "B": "1e4*(A - b*B) - a*B + C/3", "C": "a*B - C/3"}, [1, 0, 0]),
    "beside a lone state": ({"A": "-a*A*C + b*B", "B": "a*A*C - b*B", "C": "b - C^2"}, [1, 0, 1]),
}


def steady(dynamics, guesses, values):
    return ode(
        dynamics, values, {x: {"steady": True, "guess": it} for x, it in zip(dynamics, guesses, strict=True)}, []
    )


@pytest.mark.parametrize("name", CONSERVING)
def test_a_steady_start_keeps_the_totals_of_its_guess(name):
    dynamics, guesses = CONSERVING[name]
    values = {"a": 0.1, "b": 0.7}

    def settled(values):
        flow = eval(f"lambda _, {','.join(dynamics)}: [{','.join(dynamics.values())}]".replace("^", "**"), dict(values))
        return solve_ivp(lambda t, x: flow(t, *x), (0, 500), guesses, "LSODA", rtol=1e-12, atol=1e-13).y[0, -1]

    found = symid.simulate(steady(dynamics, guesses, values), REST, jacobian=True)
    output = next(iter(dynamics))
    assert_allclose(found.outputs[output], settled(values), rtol=1e-7)
    assert_allclose([found.jacobian[output][it][0] for it in values], differences(settled, values), rtol=1e-5)


def test_second_derivatives_of_a_conserved_start():
    values = {"a": 0.1, "b": 0.7}
    found = jax.hessian(symid.compile(steady(*CONSERVING["exchange"], values), REST).outputs)(values)
    expected = jax.hessian(lambda p: p["b"] / (p["a"] + p["b"]))(values)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6), found, expected)


def test_a_discrete_model_conserves_too():
    states = {"A": {"steady": True, "guess": 1}, "B": {"steady": True, "guess": 0}}
    updates = {"A": "0.9*A + b*B", "B": "0.1*A + (1 - b)*B"}
    model = {"sample_time": 1, "outputs": ["A"], "parameters": {"b": 0.7}, "states": states, "updates": updates}
    found = symid.simulate(model, REST, jacobian=True)
    assert_allclose([found.outputs["A"][0], found.jacobian["A"]["b"][0]], [0.875, 0.15625])


def test_an_end_that_depends_on_the_path_is_refused():
    with pytest.raises(symid.SimulationError, match="no single equilibrium"):
        symid.simulate(steady({"S": "-a*S*I", "I": "a*S*I - b*I"}, [1, 0.1], {"a": 2.0, "b": 0.7}), REST)


@pytest.mark.parametrize(("length", "integrator"), [(9, "stiff"), (20, "stiff"), (20, "adaptive")])
def test_a_chain_of_states_at_zero(length, integrator):
    dynamics = {f"x{k}": f"x1*x{k - 1} - x{k}" for k in range(length, 1, -1)} | {"x1": "a - x1"}
    t = np.array([0.0, 1, 10, 30])

    def slope(_, x, __):
        return np.append(x[-1] * x[1:], 1.0) - x

    found = symid.simulate(ode(dynamics, {"a": 1.0}, inputs=[]), {"t": t}, integrator=integrator)
    assert_allclose(found.outputs[f"x{length}"], held_solution(slope, np.zeros(length), t, t)[:, 0], atol=1e-6)
