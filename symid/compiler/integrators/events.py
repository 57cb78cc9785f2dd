"""Finding the instant at which a switch changes its mode, and carrying the gradients across it.

A guard `g` that goes from `g0` to `g1` in a step `h` is zero near `h g0/(g0 - g1)`; steps are aimed there until they
land on it. That instant `T` moves with the unknowns, and so the gradients jump:

    dT/dp = -(dg/dp)/(dg/dt)        S after = S before + (f before - f after) dT/dp
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.system import States, moved
from symid.compiler.integrators.resets import fired, joining
from symid.compiler.integrators.switches import Switched, resynchronised
from symid.compiler.symbolic.staircase import JUST_ABOVE, STRAIGHT
from symid.compiler.symbolic.terms import Value

# How closely an instant is located, as a share of the segment.
_PRECISION = 1e-10


class Crossing(NamedTuple):
    taken: Value  # the step stands
    fires: Value  # `switch` changes its mode at the point where the integration now is
    switch: Value
    unclear: Value  # the guards change too much over a step of this length
    aim: Value  # the length that the next step should not exceed
    slack: Value  # how far the instant of a switch that fires may lie ahead
    longest: Value  # the longest step that passes no jump of a `floor` unseen


def find_crossing(
    first: Switched, last: Switched, h: Value, length: Value, accurate: Value, at_floor: Value
) -> Crossing:
    """Judge a step of length `h` by the margins of its modes at both ends, and home in by the secant rule."""
    modes = first.modes
    before, after = lax.stop_gradient((first.margins(), last.margins()))
    rise_before, rise_after = lax.stop_gradient((h * modes * first.rates(), h * modes * last.rates()))
    sliding = modes == 0
    crossed = jnp.where(sliding, (before < 0) | (after < 0), (after < 0) & (after < before))
    shares = jnp.where(crossed, jnp.where(before > 0, before / (before - after), 0.0), jnp.inf)
    switch = jnp.argmin(shares)
    longest, leaps = _on_stairs(first, last, h)
    share, close = shares[switch], _PRECISION * jnp.minimum(length, longest)
    at_start, at_end = share * h <= close, (1 - share) * h <= close
    # The guard left its surface and came back, or may have crossed twice unseen: look closer.
    returned = at_start & ~sliding[switch] & (rise_before[switch] > 0) & (h > close)
    distance, rise = jnp.abs(before) + jnp.abs(after), jnp.abs(rise_before) + jnp.abs(rise_after)
    bends = jnp.abs(rise_after - rise_before) > 0.5 * jnp.maximum(distance, rise)
    wiggles = jnp.abs(after - before - (rise_before + rise_after) / 2) > 0.05 * (distance + rise)
    moves = ~sliding & ~((before == JUST_ABOVE) & (after == JUST_ABOVE))
    unclear = (returned | leaps | jnp.any(moves & (bends | wiggles)) & (h > 1e-6 * length)) & ~at_floor
    judged, found = accurate & ~unclear, jnp.any(crossed)
    fires = judged & found & (at_start | at_end | at_floor)
    taken = judged & (~found | (fires & ~at_start))
    ahead = jnp.min(jnp.where((after < before) & (after > 0), h * after / (before - after), jnp.inf))
    approach = jnp.where(ahead < 0.1 * h, 1.01 * ahead + close, jnp.inf)
    aim = jnp.where(found, jnp.where(fires, jnp.inf, share * h), approach)
    return Crossing(taken, fires, switch, accurate & unclear, jnp.where(judged, aim, jnp.inf), 2 * close, longest)


def _on_stairs(first: Switched, last: Switched, h: Value) -> tuple[Value, Value]:
    """Return the longest step that the arguments of `floor` allow, and whether this one took any of them too far."""
    if not first.equations.stairs:
        return jnp.inf, False
    (before, speed_before), (after, speed_after) = first.climbs(), last.climbs()
    speed = jnp.max(jnp.nan_to_num(jnp.abs(jnp.stack([speed_before, speed_after])), posinf=0.0))
    travel = jnp.maximum(jnp.max(jnp.nan_to_num(jnp.abs(after - before), posinf=0.0)), h * speed)
    # A step that is refused is halved at least, so the two limits leave room for an argument that gathers speed.
    return 0.95 * STRAIGHT / speed, travel > 1.2 * STRAIGHT


def after_step(
    at: Callable[[Value, States, Value], Switched],
    offset: Value,
    states: States,
    first: Switched,
    last: Switched,
    crossing: Crossing,
) -> tuple[States, Value, Value]:
    """States and modes at `offset`, where the step from `first` to `last` has left the integration; and how
    often each event fired there.
    """
    # A guard that was zero without being held there has now left for one side.
    loose = crossing.taken & (first.modes == 0) & ~last.holding
    modes = jnp.where(loose, jnp.sign(lax.stop_gradient(last.levels)), first.modes)
    leaving = jnp.sign(lax.stop_gradient(jnp.where(first.margins() < 0, first.balance, last.balance)) - 0.5)
    equations, never = first.equations, jnp.zeros(len(first.equations.resets), int)

    def fire(switch: Value, states: States, modes: Value) -> tuple[States, Value, Value]:
        return _switch_over(at, offset, crossing._replace(switch=switch), leaving, equations.kinks, states, modes)

    if not (equations.resets and equations.stairs):
        return lax.cond(crossing.fires, partial(fire, crossing.switch), lambda *both: (*both, never), states, modes)

    # Several periods may end on one row, which must show the events of them all. Each has its own derivative.
    def fire_next(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        states, modes, counts, switch, waiting = carry
        states, modes, own = fire(switch, states, modes)
        now, waiting = at(offset, states, modes), waiting & (jnp.arange(len(modes)) != switch)
        is_past = waiting & (now.margins() < 0) & (modes * now.rates() < 0)
        return states, modes, counts + own, jnp.where(is_past.any(), jnp.argmax(is_past), -1), waiting

    stairs = jnp.array([number in equations.stairs for number in range(len(modes))])
    start = (states, modes, never, jnp.where(crossing.fires, crossing.switch, -1), stairs)
    return lax.while_loop(lambda carry: carry[3] >= 0, fire_next, start)[:3]


def _switch_over(
    at: Callable[[Value, States, Value], Switched],
    offset: Value,
    crossing: Crossing,
    leaving: Value,
    exact_curvature: bool,
    states: States,
    modes: Value,
) -> tuple[States, Value, Value]:
    """Change one mode. The instant moves with the unknowns, so the gradients jump by the change of slope times that."""

    def carried(states: States, slope: States, time: Value) -> States:
        return States(states.x + time * slope.x, states.gradients + time * slope.gradients)

    lag: Value = 0.0
    switch, near = crossing.switch, at(offset, states, modes)
    if near.equations.resets:
        # The instant may have been found just short of the surface, where the opposite condition would still hold.
        guard, rate, slope = lax.stop_gradient((near.levels[switch], near.rates()[switch], near.slope().x))
        is_short = (switch < len(near.equations.resets)) & (guard < 0) & (rate > 0)
        if near.equations.stairs:
            # The same goes for the jump of a `floor`, which an event that it sets off may use in its new values.
            is_short |= near.equations.is_stair(switch) & (guard * rate < 0)
        ahead = jnp.where(is_short, jnp.minimum(-2 * guard / jnp.where(is_short, rate, 1.0), 2 * crossing.slack), 0.0)
        offset, states = offset + ahead, States(states.x + ahead * slope, states.gradients)
    if exact_curvature:
        # `lag` is zero, but its derivative is the motion of the instant, which a second derivative must see.
        slope = at(offset, states, modes).slope()
        margin, speed = jax.jvp(
            lambda time: at(offset + time, carried(states, slope, time), modes).margins()[switch], (0.0,), (1.0,)
        )
        # A body that breaks away because an input jumped does so at that sample, whatever the unknowns.
        gradual = (speed != 0) & ((modes[switch] != 0) | (jnp.abs(margin) < 1e-5))
        lag = jnp.where(gradual, lax.stop_gradient(margin) - margin, 0.0) / lax.stop_gradient(
            jnp.where(gradual, speed, 1.0)
        )
        states = carried(states, slope, lag)

    def here(modes: Value) -> Switched:
        return at(offset + lag, states, modes)

    old, mode, chosen = here(modes), modes[switch], jnp.arange(len(modes)) == switch
    guards, rate = old.guards(), old.rates()[switch]
    pushes_back = mode * here(jnp.where(chosen, -mode, modes)).rates()[switch] > 0
    new_mode = jnp.where(mode == 0, leaving[switch], jnp.where(pushes_back, 0.0, -mode))
    events = len(old.equations.resets)
    new_mode = jnp.where(switch < events, -mode, new_mode) if events else new_mode
    before, modes = modes, resynchronised(here, jnp.where(chosen, new_mode, modes), lax.stop_gradient(guards.x))
    moves = (mode != 0) & (rate != 0)
    instant_gradient = jnp.where(moves, -guards.gradients[switch], 0.0) / jnp.where(moves, rate, 1.0)
    counts = jnp.zeros(0, int)
    if events:
        modes = jnp.where(joining(old, switch, crossing.slack), 1.0, modes)
        states, due = moved(states, old.slope().x, instant_gradient).stacked(), ((modes > 0) & (before < 0))[:events]
        states, modes, counts = fired(partial(at, offset + lag), states, modes, due, instant_gradient)
        states = moved(states, here(modes).slope().x, -instant_gradient).stacked()
    else:
        jump = (old.slope().x - here(modes).slope().x)[:, None] * instant_gradient
        states = States(states.x, states.gradients + jump)
    return carried(states, here(modes).slope(), -lag) if exact_curvature else states, modes, counts
