"""Keeping an estimate inside bounds and inside a smooth convex set.

The nearest point is taken in the estimator's own metric, which is what the continuous-time projection does.
Plain clipping would leave the other parameters where they made up for the forbidden value.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import matmul, solve
from symid.compiler.symbolic.terms import Value

Constraint = Callable[[Value], Value]

_MOST_NEWTON_STEPS = 200
_BISECTIONS = 50


def into_box(point: Value, metric: Value, lower: Value, upper: Value) -> Value:
    """An active-set method: `side` is -1 for a parameter held at its lower bound, and 1 at its upper."""
    identity = jnp.eye(len(point))
    scale = jnp.sqrt(jnp.maximum(jnp.sum(metric * identity, axis=1), 1e-300))

    def improve(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        _, side, count, _ = carry
        held, correlation = side != 0, metric / scale[:, None] / scale
        target = jnp.where(side < 0, lower, upper)
        matrix = jnp.where(held[:, None] & held, correlation + 1e-13 * identity, identity)
        push = solve(matrix, jnp.where(held, (target - point) / scale, 0.0)[:, None])[:, 0]
        found = jnp.where(held, target, point + scale * matmul(correlation, push))
        wanted = jnp.where(held, jnp.where(side * push > 0, 0.0, side), outside(found))
        # Changing only the first wrong side cannot cycle.
        first = jnp.arange(len(point)) == jnp.argmax(wanted != side)
        return found, jnp.where(first, wanted, side), count + 1, jnp.any(wanted != side)

    def outside(x: Value) -> Value:
        return jnp.where(x < lower, -1.0, jnp.where(x > upper, 1.0, 0.0))

    start = (point, outside(point), 0, jnp.any(outside(point) != 0))
    found = lax.while_loop(lambda carry: carry[3] & (carry[2] < 10 * len(point)), improve, start)[0]
    return jnp.clip(found, lower, upper)


def into_set(point: Value, metric: Value, constraint: Constraint) -> Value:
    """Newton's method on `x = point - multiplier * metric @ gradient(x)` and `constraint(x) = 0`."""
    identity = jnp.eye(len(point))

    def improve(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        x, multiplier, count, _ = carry
        value, gradient = jax.value_and_grad(constraint)(x)
        matrix = identity + multiplier * metric @ jax.hessian(constraint)(x)
        along = metric @ gradient
        back, away = solve(matrix, jnp.stack([point - x - multiplier * along, along], axis=1)).T
        more = jnp.maximum((value + gradient @ back) / (gradient @ away), -0.9 * multiplier)
        step = back - more * away
        return x + step, multiplier + more, count + 1, jnp.any(jnp.abs(step) > 1e-12 * (jnp.abs(x) + jnp.abs(point)))

    start = (point, jnp.zeros(()), 0, constraint(point) > 0)
    x = lax.while_loop(lambda carry: carry[3] & (carry[2] < _MOST_NEWTON_STEPS), improve, start)[0]
    # A hair further, so that rounding leaves it inside.
    return x + 1e-9 * (x - point)


def projected(
    point: Value, previous: Value, metric: Value, lower: Value, upper: Value, constraint: Constraint | None
) -> Value:
    """The admissible point near `point`. `previous` is admissible."""
    if constraint is None:
        return into_box(point, metric, lower, upper)

    def alternate(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        """Dykstra's method, which finds the nearest point of the intersection."""
        x, set_part, box_part, count, _ = carry
        inside = into_set(x + set_part, metric, constraint)
        boxed = into_box(inside + box_part, metric, lower, upper)
        apart = jnp.any(jnp.abs(boxed - inside) > 1e-10 * jnp.abs(boxed))
        return boxed, x + set_part - inside, inside + box_part - boxed, count + 1, apart

    start = (point, 0 * point, 0 * point, 0, True)
    found = lax.while_loop(lambda carry: carry[4] & (carry[3] < 100), alternate, start)[0]
    found = jnp.where(jnp.all(jnp.isfinite(found)), found, jnp.clip(point, lower, upper))

    def halve(carry: tuple[Value, Value, Value]) -> tuple[Value, Value, Value]:
        good, bad, count = carry
        middle = (good + bad) / 2
        fits = constraint(middle) <= 0
        return jnp.where(fits, middle, good), jnp.where(fits, bad, middle), count + 1

    fits = constraint(found) <= 0
    last = (jnp.where(fits, found, previous), found, jnp.where(fits, _BISECTIONS, 0))
    return lax.while_loop(lambda carry: carry[2] < _BISECTIONS, halve, last)[0]
