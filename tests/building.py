"""Small models and records, and the independent answers that tests compare with."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import symid


def ode(dynamics, parameters, start=0, inputs=("u",), **more):
    """A model of one state x, or of the states named in a dict of dynamics; the first state is the output."""
    dynamics = dynamics if isinstance(dynamics, dict) else {"x": dynamics}
    states = start if isinstance(start, dict) else dict.fromkeys(dynamics, start)
    inputs = inputs if isinstance(inputs, dict) else list(inputs)
    tables = {"inputs": inputs, "outputs": [next(iter(dynamics))], "parameters": parameters, "states": states}
    return symid.load(tables | {"dynamics": dynamics} | more)


def transfer(entry, parameters, **more):
    return symid.load({"inputs": ["u"], "outputs": ["y"], "parameters": parameters, "transfer": {"y": entry}} | more)


def static(equation, parameters, **more):
    return symid.load({"inputs": ["x"], "parameters": parameters, "outputs": {"y": equation}} | more)


def positive(**guesses):
    return {name: {"guess": guess, "min": 0} for name, guess in guesses.items()}


LAG = transfer("K/(tau*s + 1) * u", {"K": 1.0, **positive(tau=2.0)})
DELAYED_LAG = transfer("K*exp(-L*s)/(tau*s + 1) * u", {"K": 2.0, **positive(tau=1.5, L=0.37)})


def step(samples=41, dt=0.1):
    return {"t": dt * np.arange(samples), "u": np.ones(samples)}


def square(samples=300, dt=0.1, period=10.0):
    t = dt * np.arange(samples)
    return {"t": t, "u": np.where((t / period + 1e-9) % 1 < 0.5, 1.0, -1.0)}


def lag_response(t, u, gain, tau, delay=0.0):
    """The sum of a step response for each change of a held input."""
    since = np.maximum(t[:, None] - t - delay, 0)
    return gain * -np.expm1(-since / tau) @ np.diff(u, prepend=0.0)


def noisy(y, level, seed=0):
    return y + level * np.random.default_rng(seed).standard_normal(np.shape(y))


def held_solution(slope, start, t, u, method="DOP853"):
    """SciPy's solution of `slope(t, x, u)`, one sample interval at a time."""
    states = [np.atleast_1d(np.asarray(start, float))]
    for (first, last), level in zip(pairwise(t), u, strict=False):
        states.append(
            solve_ivp(slope, (first, last), states[-1], method, args=(level,), rtol=1e-12, atol=1e-14).y[:, -1]
        )
    return np.array(states)


def differences(function, values, step=1e-5):
    """Central differences by each entry of a dict, on a last axis."""

    def moved(name, by):
        return np.asarray(function(values | {name: values[name] + by}))

    return np.stack([(moved(name, step) - moved(name, -step)) / (2 * step) for name in values], axis=-1)


def values_of(result):
    return {name: it.value for name, it in result.parameters.items()}


def write_csv(path, columns):
    np.savetxt(path, np.column_stack(list(columns.values())), "%.17g", ",", header=",".join(columns), comments="")
    return path
