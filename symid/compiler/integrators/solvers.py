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

from symid.compiler.dynamics.system import States
from symid.compiler.runtime.dense import matmul, solve
from symid.compiler.symbolic.terms import Value

# Slopes per unit of step, from the fraction of the step and the states.
Field = Callable[[Value, States], States]


class Linearised(NamedTuple):
    """`h A`: its diagonal; from a weight `w`, the factors of `I - w h A`; and from those and columns, the solutions."""

    diagonal: Value
    factored: Callable[[Value], Any]
    solved: Callable[[Any, Value], Value]

    @classmethod
    def of(cls, matrix: Value) -> "Linearised":
        identity = jnp.eye(len(matrix))
        return cls(
            jnp.diag(matrix), lambda weight: solve(identity - weight * lax.stop_gradient(matrix), identity), matmul
        )


class _Newton(NamedTuple):
    """What the chord iteration needs: the factors of `I - gamma*h*A`, and the error allowed in each entry."""

    factors: Any
    allowed: Value


class _SharedChord(optx.AbstractRootFinder):
    """A chord iteration in which the states and all their gradients share one small inverse.

    The general root finder would factor a matrix as large as states times unknowns, through LAPACK.
    """

    solved: Callable[[Any, Value], Value] = matmul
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
        change = jnp.where(explicit, residual, self.solved(newton.factors, residual))
        size = lax.stop_gradient(jnp.max(jnp.abs(change) / (newton.allowed + 1e-8 * jnp.abs(y))))
        return y - change, jnp.where(explicit, 0.0, size), aux

    def terminate(self, fn: Any, y: Value, args: Any, options: Any, state: Value, tags: Any) -> tuple[Value, Any]:
        return state < 0.05, optx.RESULTS.successful

    def postprocess(self, fn: Any, y: Value, aux: Any, *_: Any) -> tuple[Value, Any, dict[str, Any]]:
        return y, aux, {}


def joined(states: States) -> Value:
    return jnp.concatenate([states.x[:, None], states.gradients], axis=1)


def split(both: Value) -> States:
    return States(both[:, 0], both[:, 1:])


def try_step(field: Field, start: States, allowed: States, linearised: Linearised | None) -> tuple[States, States]:
    """The end of one step and its error, which is not finite if the step failed.

    Given the `linearised` slopes, the step is implicit.
    """
    # Each stage calls the same traced function.
    slope = jax.jit(lambda fraction, y: joined(field(fraction, split(y))), inline=True)
    term = diffrax.ODETerm(lambda fraction, y, _: slope(jnp.asarray(fraction, y.dtype), y))
    y0, newton = joined(start), None
    solver = diffrax.Tsit5(scan_kind="lax")
    if linearised is not None:
        solver = diffrax.Kvaerno5(scan_kind="lax", root_finder=_SharedChord(linearised.solved), root_find_max_steps=8)
        newton = _Newton(linearised.factored(solver.tableau.a_diagonal[1]), joined(allowed))
    t0, t1 = jnp.zeros((), y0.dtype), jnp.ones((), y0.dtype)
    y1, error, _, _, result = solver.step(term, t0, t1, y0, newton, (jnp.array(True), jnp.zeros_like(y0)), False)
    if linearised is not None and newton is not None:
        # Stiff modes die out by themselves, so their share of the estimate is filtered away.
        error = jnp.where(result == diffrax.RESULTS.successful, linearised.solved(newton.factors, error), jnp.inf)
    return split(y1), split(lax.stop_gradient(error))
