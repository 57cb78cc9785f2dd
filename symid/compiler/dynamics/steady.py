"""The equilibrium behind a `"steady"` initial value.

Linearly implicit Euler steps, `(r I - A) d = f`, follow the dynamics from the guess. As `r` falls they turn into
Newton's method. At a lone equilibrium, the derivatives solve `A S = -B`.

If the dynamics conserve a total, `A` is singular and each total has an equilibrium of its own. The steps conserve it
too, so they end at the one that belongs to the guess, and the derivatives are those of the steps themselves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import matmul, solve
from symid.compiler.symbolic.terms import Value

# At given states and gradients: the slopes, their matrix by the states, and their gradients.
Balance = Callable[[Value, Value], tuple[Value, Value, Value]]

_FOLLOWING_STEPS = 150
_MOST_STEPS = 250
# In roundings. A matrix that is singular but for rounding has a condition near one over a single one.
_PRECISION = 1e4


class _Iterate(NamedTuple):
    x: Value
    gradients: Value
    previous: tuple[Value, Value]
    damping: Value
    steps: Value
    found: Value
    # Steps taken with the gradients at rest too.
    settled: Value


def equilibrium(balance: Balance, guess: Value, zero_gradients: Value) -> tuple[Value, Value]:
    """States and gradients at equilibrium, or NaN when none is found.

    If the dynamics lead nowhere, Newton's method starts again from the guess, and may find an unstable one.
    """
    identity, precision = jnp.eye(len(guess)), _PRECISION * jnp.finfo(guess.dtype).eps
    negligible = jnp.finfo(guess.dtype).tiny ** 0.25

    def improve(at: _Iterate) -> _Iterate:
        following = at.steps < _FOLLOWING_STEPS
        x = jnp.where((at.steps == _FOLLOWING_STEPS) & ~at.found, guess, at.x)
        (slope, matrix, drift), along = jax.linearize(lambda x: balance(x, at.gradients), x)
        usable = jnp.all(jnp.isfinite(slope)) & jnp.all(jnp.isfinite(matrix))
        damping = lax.stop_gradient(jnp.where(at.steps == 0, 2 * jnp.max(jnp.abs(matrix)) + negligible, at.damping))
        # A step longer than the time of a growing mode would jump to the unstable equilibrium.
        growth = lax.stop_gradient(2 * jnp.max(jnp.diag(matrix)) * (at.steps < 100))
        inverse = solve(jnp.where(following, jnp.maximum(damping, growth), 0.0) * identity - matrix, identity)
        step = matmul(inverse, slope)
        gradients = at.gradients + matmul(inverse, drift + along(step)[2])
        found = usable & jnp.all(jnp.abs(slope) <= precision * matmul(jnp.abs(matrix), jnp.abs(x)) + negligible)
        sizes = matmul(jnp.abs(matrix), jnp.abs(at.gradients) + jnp.abs(x)[:, None] * (at.gradients != 0) * precision)
        settled = found & jnp.all(jnp.abs(drift) <= precision * sizes + negligible)
        # Once found, a step into the unknown, such as the root of a negative number, is not taken.
        moved = jnp.where(usable, x + step, jnp.where(at.found, at.previous[0], (x + at.previous[0]) / 2))
        return _Iterate(
            jnp.where(found & ~jnp.isfinite(moved), x, moved),
            jnp.where(usable, gradients, at.previous[1]),
            jax.tree.map(lambda new, old: jnp.where(usable, new, old), (x, at.gradients), at.previous),
            damping * jnp.where(settled, 1.0, jnp.where(usable, 0.4, 2.0)),
            at.steps + 1,
            found | (at.found & ~usable),
            jnp.where(settled, at.settled + 1, 0),
        )

    def unfinished(at: _Iterate) -> Value:
        return (at.settled < 2) & (
            at.steps < jnp.where(at.found & (at.steps <= _FOLLOWING_STEPS), _FOLLOWING_STEPS, _MOST_STEPS)
        )

    count = jnp.array(0)
    start = _Iterate(
        guess, zero_gradients, (guess, zero_gradients), jnp.zeros((), guess.dtype), count, jnp.array(False), count
    )
    end = lax.while_loop(unfinished, improve, start)
    x, gradients = end.previous
    slope, matrix, _ = balance(lax.stop_gradient(x), zero_gradients)
    # A state that has died out may hide that the others could rest anywhere.
    limit = balance(lax.stop_gradient(jnp.where(jnp.abs(x) < precision * jnp.abs(guess), 0.0, x)), zero_gradients)[1]
    limit = lax.stop_gradient(jnp.where(jnp.isfinite(limit), limit, matrix))
    is_lone = jnp.sum(jnp.abs(solve(limit, identity)) * jnp.abs(limit.T)) < 10 / precision
    lone = _polished(balance, lax.stop_gradient(x), solve(matrix, slope[:, None])[:, 0], zero_gradients)
    conserved = (end.settled > 0) & _keeps_totals(matrix, end.damping, guess, x)
    x, gradients = (
        jnp.where(is_lone, a, jnp.where(conserved, b, jnp.nan)) for a, b in zip(lone, (x, gradients), strict=True)
    )
    return jnp.where(end.found, x, jnp.nan), gradients


def _polished(balance: Balance, x: Value, newton_step: Value, zero_gradients: Value) -> tuple[Value, Value]:
    """One step of Newton's method outside the loop also carries the derivatives that a Hessian needs."""
    x = jnp.where(jnp.all(jnp.isfinite(balance(x - newton_step, zero_gradients)[0])), x - newton_step, x)
    _, matrix, gradients = balance(x, zero_gradients)
    return x, -solve(matrix, gradients)


def _keeps_totals(matrix: Value, damping: Value, guess: Value, x: Value) -> Value:
    """Whether `x` has the guess's totals. If not, the end depends on the path, as an epidemic's does, and is refused.

    High powers of `r / (r I - A)` keep the directions in which the equilibrium can move, and lose all others.
    """
    identity = jnp.eye(len(x))
    projector = solve(identity - matrix / damping, identity)
    for _ in range(6):
        projector = matmul(projector, projector)
    room = 1e-6 * matmul(jnp.abs(projector), jnp.abs(x) + jnp.abs(guess)) + 1e-12 * jnp.abs(x - guess)
    return jnp.all(jnp.abs(matmul(projector, x - guess)) <= room)
