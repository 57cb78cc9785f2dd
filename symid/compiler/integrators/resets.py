"""Events: states that are set anew when a condition becomes true.

An event's guard is a switch like any other, so its instant `T` is located in the same way. With the slopes `f` before
and after it, the reset `x -> R(x, t, p)` carries the gradients along as

    S after = (dR/dx) (S + f before dT/dp) + (dR/dt) dT/dp + dR/dp - f after dT/dp
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.system import States
from symid.compiler.integrators.switches import Switched, resynchronised
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value
from symid.spec.parts import TIME

# Events that set each other off at one instant, before that counts as endless.
_MOST_IN_A_ROW = 50


def fired(
    at: Callable[[States, Value], Switched], states: States, modes: Value, due: Value, instant_gradient: Value | None
) -> tuple[States, Value, Value]:
    """The states and modes after the `due` events and all that they set off, and how often each has fired.

    The gradients are those seen at the moving instant. Events that are due together go in the file's order.
    """
    equations = at(states, modes).equations
    count, numbers = len(equations.resets), jnp.arange(len(modes))

    def fire(carry: tuple[States, Value, Value, Value]) -> tuple[States, Value, Value, Value]:
        states, modes, due, counts = carry
        before, event = at(states, modes), jnp.argmax(due)
        valuation = before.valuation
        if instant_gradient is not None:
            speeds = before.speeds | {TIME: 1.0}
            moving = {it: valuation.gradients.get(it, 0.0) + speed * instant_gradient for it, speed in speeds.items()}
            valuation |= Valuation({}, moving)
        for number, (targets, values) in enumerate(equations.resets):
            for target, x, gradient in zip(targets, *before.plant.evaluate(values, valuation), strict=True):
                chosen = (event == number) & (jnp.arange(len(states.x)) == target)
                states = States(jnp.where(chosen, x, states.x), jnp.where(chosen[:, None], gradient, states.gradients))
        guards = lax.stop_gradient(before.levels)
        after = resynchronised(partial(at, states), modes, guards)
        # A guard that was left on its surface is false again if it is now heading back.
        now = at(states, after)
        is_back = (lax.stop_gradient(now.levels) == guards) & (now.rates() < 0) & (instant_gradient is not None)
        after = jnp.where((numbers == event) & is_back & (counts.sum() == 0), -1.0, after)
        was_chosen = numbers[:count] == event
        due = (due & ~was_chosen) | ((after > 0) & (modes < 0))[:count]
        return states, after, due & (after > 0)[:count], counts + was_chosen

    def unfinished(carry: tuple[States, Value, Value, Value]) -> Value:
        return carry[2].any() & (carry[3].sum() < _MOST_IN_A_ROW)

    states, modes, due, counts = lax.while_loop(unfinished, fire, (states, modes, due, jnp.zeros(count, int)))
    return jax.tree.map(jnp.asarray, states), modes, counts


def chattering(counts: Value, time: Value, last_times: Value, interval: Value) -> Value:
    """Which events have come again at once, or within a millionth of a sample interval."""
    return (counts > 3) | ((counts > 0) & (time - last_times < 1e-6 * interval))
