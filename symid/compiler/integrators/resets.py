"""Events: states that are set anew when a condition becomes true.

An event's guard is a switch like any other, so its instant `T` is located in the same way. With the slopes `f` before
and after it, the reset `x -> R(x, t, p)` carries the gradients along as

    S after = (dR/dx) (S + f before dT/dp) + (dR/dt) dT/dp + dR/dp - f after dT/dp
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.system import States
from symid.compiler.integrators.switches import Switched, resynchronised
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value
from symid.spec.parts import TIME, Event

# Firings at one instant, beyond one for each event, before that counts as endless.
_MOST_IN_A_ROW = 50


class _Firing(NamedTuple):
    states: States
    modes: Value
    due: Value
    counts: Value
    # Which events have only just become due; and by an event's number, the new values that it took at that moment.
    is_new: Value
    taken: dict[int, States]


def first_modes(events: Sequence[Event], switches: int, start: Value) -> Value:
    """Return the modes before a run: 0 for unknown, and -1 for an event whose condition counts as false until then."""
    armed = [it.armed_at is not None and jnp.isclose(start, it.armed_at, rtol=1e-12, atol=0) for it in events]
    return jnp.where(jnp.array([*armed, *[False] * (switches - len(events))], bool), -1.0, 0.0)


def joining(now: Switched, switch: Value, slack: Value) -> Value:
    """Return the other switches that are events, and must count as due together with an event that has been located.

    Events of one instant are otherwise located one after another, which lets each keep its own derivative of the
    instant. That is too late for one that must not see what the first does, and for any that goes before that one.
    """
    events, numbers = now.plant.system.model.events, jnp.arange(len(now.modes))
    is_early = [it.persistent or it.from_trigger for it in events] + [False] * (len(numbers) - len(events))
    if not any(is_early):
        return jnp.zeros(len(numbers), bool)
    levels, rates = lax.stop_gradient((now.levels, now.rates()))
    arriving = (switch < len(events)) & (now.modes[switch] < 0) & (now.modes < 0) & (rates > 0)
    arriving &= (levels + rates * slack > 0) & (numbers != switch)
    return arriving & (numbers <= jnp.max(jnp.where(arriving & jnp.array(is_early), numbers, -1)))


def fired(
    at: Callable[[States, Value], Switched], states: States, modes: Value, due: Value, instant_gradient: Value | None
) -> tuple[States, Value, Value]:
    """The states and modes after the `due` events and all that they set off, and how often each has fired.

    The gradients are those seen at the moving instant. Events that are due together go in the file's order.
    """
    first = at(states, modes)
    equations, events = first.equations, first.plant.system.model.events
    persistent = jnp.array([it.persistent for it in events])
    count, numbers = len(equations.resets), jnp.arange(len(modes))

    def fire(carry: _Firing) -> _Firing:
        states, modes, due, counts, is_new, taken = carry
        taken = dict(taken)
        before, event = at(states, modes), jnp.argmax(due)
        valuation = before.valuation
        if instant_gradient is not None:
            speeds = before.speeds | {TIME: 1.0}
            moving = {it: valuation.gradients.get(it, 0.0) + speed * instant_gradient for it, speed in speeds.items()}
            valuation |= Valuation({}, moving)
        for number, (targets, values) in enumerate(equations.resets):
            new = before.plant.evaluate(values, valuation)
            if number in taken:
                new = taken[number] = jax.tree.map(partial(jnp.where, is_new[number]), new.stacked(), taken[number])
            for target, x, gradient in zip(targets, *new, strict=True):
                chosen = (event == number) & (jnp.arange(len(states.x)) == target)
                states = States(jnp.where(chosen, x, states.x), jnp.where(chosen[:, None], gradient, states.gradients))
        guards = lax.stop_gradient(before.levels)
        after = resynchronised(partial(at, states), modes, guards)
        # A guard that was left on its surface is false again if it is now heading back.
        now = at(states, after)
        is_back = (lax.stop_gradient(now.levels) == guards) & (now.rates() < 0) & (instant_gradient is not None)
        after = jnp.where((numbers == event) & is_back & (counts.sum() == 0), -1.0, after)
        was_chosen = numbers[:count] == event
        is_new = ((after > 0) & (modes < 0))[:count]
        due = is_new | (due & ~was_chosen & (persistent | (after > 0)[:count]))
        return _Firing(states, after, due, counts + was_chosen, is_new, taken)

    def unfinished(carry: _Firing) -> Value:
        return carry.due.any() & (carry.counts.sum() < count + _MOST_IN_A_ROW)

    sizes = {number: len(it.resets) for number, it in enumerate(events) if it.from_trigger}
    blank = {k: States(jnp.zeros(size), jnp.zeros((size, *states.gradients.shape[1:]))) for k, size in sizes.items()}
    last = lax.while_loop(unfinished, fire, _Firing(states, modes, due, jnp.zeros(count, int), due, blank))
    return jax.tree.map(jnp.asarray, last.states), last.modes, last.counts


def chattering(counts: Value, time: Value, last_times: Value, interval: Value) -> Value:
    """Which events have come again at once, or within a millionth of a sample interval."""
    return (counts > 3) | ((counts > 0) & (time - last_times < 1e-6 * interval))
