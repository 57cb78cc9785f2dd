"""The Kalman filter as a larger model, which the integrators run and differentiate like any other.

Under process noise, `dx = f dt + q dW`, the states that it reaches have a covariance `P`, which starts at zero. With
`A = df/dx` and `Q = diag(q^2)`, the entries of `P` are further states:

    P' = A P + P A' + Q        or, in discrete time,    P[k + 1] = A P A' + Q

They are linear if the model is, and are then solved exactly. At each row the readings correct both, one after another.
For an output `g` with noise `r` and `h = dg/dx`:

    s^2 = h P h' + r^2        x += P h' (y - g)/s^2        P -= P h' h P/s^2

The prediction errors `y - g` are independent with standard deviation `s`, which gives the likelihood.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import combinations_with_replacement, product

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp

from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.extremes import with_safe_powers
from symid.compiler.symbolic.terms import Value
from symid.spec.model import Model
from symid.spec.parts import Filtering, Input, Output, State

# What the second of a filter's inputs for each output says about the first.
BLANK, READING, INNOVATION = 0.0, 1.0, 2.0


def noise_of(output: Output) -> sp.Expr:
    """One where the level is left to the residuals."""
    return sp.S.One * (output.noise if isinstance(output.noise, float | sp.Expr) else 1)


@lru_cache(maxsize=64)
def with_noise_outputs(model: Model, smoothing: bool = False) -> Model:
    """The model with more outputs: each one, each one given those before it in its row, and the noise about that.

    With process noise it has more inputs too: each output's reading, and then what each reading is. For `smoothing`,
    the outputs go on with all states, `P`, the transition matrix since the last row, and `h`, before any correction.
    """
    noises = [Output(f"noise of {it.name}", noise_of(it)) for it in model.outputs]
    outputs = (*model.outputs, *model.outputs, *noises)
    if not model.process_noise:
        return replace(model, outputs=outputs)
    symbols, count = [state.symbol for state in model.states], len(model.states)
    noisy = model.noisy_states
    x, size = sp.Matrix([symbols[i] for i in noisy]), len(noisy)
    a = sp.Matrix([with_safe_powers(model.states[i].equation) for i in noisy]).jacobian(x)
    h = sp.Matrix([with_safe_powers(output.equation) for output in model.outputs]).jacobian(x)
    pairs = list(combinations_with_replacement(range(size), 2))
    p = sp.Matrix(size, size, lambda i, j: sp.Symbol(f"covariance[{min(i, j)}.{max(i, j)}]"))
    q = sp.diag(*(model.process_noise.get(symbol, sp.S.Zero) ** 2 for symbol in x))
    change = (a * p + p * a.T if model.kind == "continuous" else a * p * a.T) + q
    states = [State(p[pair].name, sp.S.Zero, change[pair], internal=True) for pair in pairs]
    if smoothing:
        moved = sp.Matrix(size, size, lambda i, j: sp.Symbol(f"transition[{i}.{j}]"))
        carried = a * moved
        for i, j in product(range(size), repeat=2):
            states.append(State(moved[i, j].name, sp.Integer(i == j), carried[i, j], internal=True))
        outputs += tuple(Output("smoother", it) for it in (*symbols, *p, *moved, *h))
    readings = [Input(f"{kind} of {it.name}") for kind in ("reading", "kind") for it in model.outputs]
    places = tuple(count + pairs.index((min(pair), max(pair))) for pair in product(range(size), repeat=2))
    filtering = Filtering(noisy, places, tuple(h), tuple(it.symbol for it in readings), smoothing)
    return replace(
        model, inputs=(*model.inputs, *readings), states=(*model.states, *states), outputs=outputs, _filtering=filtering
    )


def corrected(
    filtering: Filtering, values: tuple[Value, ...], gradients: tuple[Value, ...], readings: Value, is_row: Value
) -> tuple[tuple[Value, Value], tuple[Value, Value]]:
    """States and outputs after a row's readings, and their gradients. `values` are the states, the outputs and `h`."""
    size, count = len(filtering.states), len(readings) // 2
    places = np.reshape(filtering.covariances, (size, size))

    def update(states: Value, outputs: Value, slopes: Value) -> tuple[Value, Value]:
        prior = x = states[np.array(filtering.states)]
        covariance, centres, spreads = states[places], [], []
        for o, h in enumerate(slopes.reshape(count, size)):
            link = matmul(covariance, h)
            variance = jnp.maximum(jnp.sum(h * link), 0.0) + outputs[2 * count + o] ** 2
            centres.append(outputs[o] + jnp.sum(h * (x - prior)))
            # The sign lets a noise expression that has turned negative be seen.
            spreads.append(jnp.where(outputs[2 * count + o] < 0, -1.0, 1.0) * jnp.sqrt(variance))
            kind, used = readings[count + o], is_row & (readings[count + o] != BLANK) & (variance > 0)
            error = jnp.where(kind == INNOVATION, readings[o] * spreads[-1], readings[o] - centres[-1])
            gain = jnp.where(used, link / jnp.where(used, variance, 1.0), 0.0)
            x, covariance = (
                x + gain * jnp.where(used, error, 0.0),
                covariance - gain[:, None] * jnp.where(used, link, 0),
            )
        if filtering.restarts_transition:
            moved = jnp.where(is_row, jnp.eye(size).ravel(), states[-(size**2) :])
            states = jnp.concatenate([states[: -(size**2)], moved])
        sources = np.arange(len(states))
        sources[[*filtering.states, *filtering.covariances]] = len(states) + np.arange(size + size**2)
        shown = jnp.concatenate([outputs[:count], jnp.stack(centres + spreads), outputs[3 * count :]])
        return jnp.concatenate([states, x, covariance.ravel()])[sources], shown

    result, linear = jax.linearize(update, *values)
    return result, jax.vmap(linear, 1, 1)(*gradients)
