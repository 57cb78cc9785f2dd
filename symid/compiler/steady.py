"""The equilibrium behind a `"steady"` initial value."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from symid.compiler.dense import matmul, solve
from symid.compiler.lowering import Value

# At given states: the slopes, their matrix by the states, and their rows.
Balance = Callable[[Value], tuple[Value, Value, Value]]

_FOLLOWING_STEPS = 150
_MOST_STEPS = 250


def equilibrium(balance: Balance, guess: Value) -> tuple[Value, Value]:
    """States and rows at equilibrium, or NaN when none is found.

    Implicit Euler steps that keep growing follow the dynamics to a stable equilibrium and end as
    Newton's method. If the dynamics lead nowhere, Newton's method starts again from the guess.
    """
    identity = jnp.eye(len(guess))
    precision = 1e4 * jnp.finfo(guess.dtype).eps

    def improve(carry: tuple[Value, ...]) -> tuple[Value, ...]:
        x, previous, damping, count, _ = carry
        following = count < _FOLLOWING_STEPS
        x = jnp.where(count == _FOLLOWING_STEPS, guess, x)
        slope, matrix, _ = lax.stop_gradient(balance(x))
        usable = jnp.all(jnp.isfinite(slope)) & jnp.all(jnp.isfinite(matrix))
        damping = jnp.where(count == 0, 2 * jnp.max(jnp.abs(matrix)) + jnp.finfo(x.dtype).tiny ** 0.25, damping)
        # A step longer than the time of a growing mode would jump to the unstable equilibrium.
        rate = jnp.where(following, jnp.maximum(damping, 2 * jnp.max(jnp.diag(matrix)) * (count < 100)), 0.0)
        step = solve(rate * identity - matrix, slope[:, None])[:, 0]
        size = matmul(jnp.abs(matrix), jnp.abs(x))
        done = usable & (count > 0) & jnp.all(jnp.abs(slope) <= precision * size + jnp.finfo(x.dtype).tiny ** 0.25)
        following_x = jnp.where(usable, x + step, (x + previous) / 2)
        return (
            jnp.where(done, x, following_x),
            jnp.where(usable, x, previous),
            damping * jnp.where(usable, 0.4, 2.0),
            count + 1,
            done,
        )

    start = (guess, guess, jnp.zeros((), guess.dtype), 0, False)
    x, *_, done = lax.while_loop(lambda carry: ~carry[4] & (carry[3] < _MOST_STEPS), improve, start)
    # One more Newton step, outside the loop, carries the derivatives that a Hessian needs.
    slope, matrix, _ = balance(x)
    polished = x - solve(matrix, slope[:, None])[:, 0]
    x = jnp.where(jnp.all(jnp.isfinite(balance(polished)[0])), polished, jnp.where(jnp.isfinite(polished), x, jnp.nan))
    _, matrix, rows = balance(x)
    return jnp.where(done, x, jnp.nan), -solve(matrix, rows)
