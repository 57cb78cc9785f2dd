"""diffrax on the sample grid: a solver whose time is the segment's number, so it reads the inputs by index.

It solves the recurrence `carry[k + 1] = step(carry[k], k)` as an equation in `k` with steps of exactly one.
"""

from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp

from symid.compiler.integrators.march import Step, keeping
from symid.compiler.symbolic.terms import Value


class _GridSolver(diffrax.AbstractSolver):
    """Its state holds the carry and all that is kept, since diffrax's own saving costs a fifth of the time."""

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    cross: Any
    first: Any

    def init(self, terms: Any, t0: Value, t1: Value, y0: Any, args: Any) -> Any:
        return jnp.array(0), self.first

    def func(self, terms: Any, t0: Value, y0: Any, args: Any) -> Any:
        return y0

    def step(self, terms: Any, t0: Value, t1: Value, y0: Any, args: Any, solver_state: Any, made_jump: Value) -> Any:
        index, both = solver_state
        return y0, None, {"y0": y0, "y1": y0}, (index + 1, self.cross(index, both)), diffrax.RESULTS.successful


class _EverySegment(diffrax.AbstractStepSizeController):
    def wrap(self, direction: Value) -> "_EverySegment":
        return self

    def init(self, terms: Any, t0: Value, *_: Any, **__: Any) -> tuple[Value, None]:
        return t0 + 1, None

    def adapt_step_size(self, t0: Value, t1: Value, *_: Any, **__: Any) -> Any:
        return True, t1, t1 + 1, False, None, diffrax.RESULTS.successful


def diffrax_loop(step: Step, carry: Any, count: Value, size: int) -> tuple[Any, Any]:
    # diffrax traces a step several times; as a jitted function the equations are traced once.
    cross, first = keeping(jax.jit(step, inline=True), jax.tree.map(jnp.asarray, carry), size)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: y),
        _GridSolver(cross, first),
        t0=0.0,
        t1=jnp.asarray(count, float),
        dt0=None,
        y0=jnp.zeros(()),
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=_EverySegment(),
        adjoint=diffrax.ForwardMode(),
        max_steps=None,
        throw=False,
    )
    return solution.solver_state[1]
