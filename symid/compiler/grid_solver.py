"""diffrax on the sample grid: a solver whose time is the segment's number, so it reads the inputs by index."""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from symid.compiler.lowering import Value
from symid.compiler.march import Step


class _GridSolver(diffrax.AbstractSolver):
    """The solution that diffrax saves is what the observer keeps. The rest is the solver's own state."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    cross: Step
    first: Any

    def init(self, terms: Any, t0: Value, t1: Value, y0: Any, args: Any) -> Any:
        return jnp.array(0), self.first

    def func(self, terms: Any, t0: Value, y0: Any, args: Any) -> Any:
        return y0

    def step(self, terms: Any, t0: Value, t1: Value, y0: Any, args: Any, solver_state: Any, made_jump: Value) -> Any:
        index, carry = solver_state
        carry, y1 = self.cross(carry, index)
        y1 = (y1, y0[1])
        return y1, None, {"y0": y0, "y1": y1}, (index + 1, carry), diffrax.RESULTS.successful


def diffrax_loop(step: Step, carry: Any, count: Value, size: int) -> tuple[Any, Any]:
    carry = jax.tree.map(jnp.asarray, carry)
    # diffrax traces a step several times; as a jitted function the equations are traced once.
    step = jax.jit(step, inline=True)
    blank = jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), jax.eval_shape(step, carry, jnp.array(0))[1])
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),
        _GridSolver(step, carry),
        t0=0.0,
        t1=float(size),
        dt0=1.0,
        y0=(blank, jnp.zeros(())),
        saveat=diffrax.SaveAt(steps=True, solver_state=True, fn=lambda t, y, args: y[0]),
        event=diffrax.Event(lambda t, y, args, **_: t > count - 0.5),
        adjoint=diffrax.ForwardMode(),
        max_steps=size,
        throw=False,
    )
    return solution.solver_state[1], solution.ys
