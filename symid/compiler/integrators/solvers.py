"""One step of diffrax's explicit or implicit solver on the states and their gradients together.

Each stage of the implicit solver is an equation `k = h f(z + gamma k)`, which a chord iteration solves:

    k <- k - inv(I - gamma h A) (k - h f(z + gamma k))

The gradients obey equations with the same `A = df/dx` as the states, so one small inverse serves them all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix as optx
from jax import lax

from symid.compiler.dynamics.dense import matmul, solve
from symid.compiler.dynamics.system import States
from symid.compiler.symbolic.lowering import Value

# Slopes per unit of step, from the fraction of the step and the states.
Field = Callable[[Value, States], States]


class _Newton(NamedTuple):
    """What the chord iteration needs: the inverse of `I - gamma*h*A`, and the error allowed in each entry."""

    inverse: Value
    allowed: Value


class _SharedChord(optx.AbstractRootFinder):
    """A chord iteration in which the states and all their gradients share one small inverse.

    The general root finder would factor a matrix as large as states times unknowns, through LAPACK.
    """

    rtol: float = 0.0
    atol: float = 0.0
    norm: Callable[[Any], Value] = optx.max_norm

    def init(self, fn: Any, y: Value, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any) -> Value:
        return jnp.array(jnp.inf, y.dtype)

    def step(self, fn: Any, y: Value, args: Any, options: Any, state: Value, tags: Any) -> tuple[Value, Value, Any]:
        newton = next(part for part in args if isinstance(part, _Newton))
        residual, aux = fn(y, args)
        # diffrax sends the explicit first stage here too, with a zero diagonal: one plain step solves it.
        explicit = args[1] == 0
        change = jnp.where(explicit, residual, matmul(newton.inverse, residual))
        size = lax.stop_gradient(jnp.max(jnp.abs(change) / (newton.allowed + 1e-8 * jnp.abs(y))))
        return y - change, jnp.where(explicit, 0.0, size), aux

    def terminate(self, fn: Any, y: Value, args: Any, options: Any, state: Value, tags: Any) -> tuple[Value, Any]:
        return state < 0.05, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Value, aux: Any, *_: Any) -> tuple[Value, Any, dict[str, Any]]:
        return y, aux, {}


def _joined(states: States) -> Value:
    return jnp.concatenate([states.x[:, None], states.gradients], axis=1)


def _split(joined: Value) -> States:
    return States(joined[:, 0], joined[:, 1:])


def try_step(field: Field, start: States, allowed: States, scaled_matrix: Value | None) -> tuple[States, States]:
    """The end of one step and its error, which is not finite if the step failed.

    With `scaled_matrix`, the step size times the slopes' matrix by the states, the step is implicit.
    """
    # Each stage calls the same traced function.
    slope = jax.jit(lambda fraction, y: _joined(field(fraction, _split(y))), inline=True)
    term = diffrax.ODETerm(lambda fraction, y, _: slope(jnp.asarray(fraction, y.dtype), y))
    y0, newton = _joined(start), None
    solver = diffrax.Tsit5(scan_kind="lax")
    if scaled_matrix is not None:
        solver = diffrax.Kvaerno5(scan_kind="lax", root_finder=_SharedChord(), root_find_max_steps=8)
        identity = jnp.eye(len(y0))
        inverse = solve(identity - solver.tableau.a_diagonal[1] * lax.stop_gradient(scaled_matrix), identity)
        newton = _Newton(inverse, _joined(allowed))
    t0, t1 = jnp.zeros((), y0.dtype), jnp.ones((), y0.dtype)
    y1, error, _, _, result = solver.step(term, t0, t1, y0, newton, (jnp.array(True), jnp.zeros_like(y0)), False)
    if newton is not None:
        # Stiff modes die out by themselves, so their share of the estimate is filtered away.
        error = jnp.where(result == diffrax.RESULTS.successful, matmul(newton.inverse, error), jnp.inf)
    return _split(y1), _split(lax.stop_gradient(error))
