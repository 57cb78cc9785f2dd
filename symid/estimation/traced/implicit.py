"""Derivatives of an optimum by its data, from the implicit function theorem.

With `z` the unknowns and the logarithms of the noise levels, the optimum solves `F(z, data) = 0`: each unknown's slope
is zero or it rests on its bound, and each level is the one that the residuals show. So

    dz = -inv(dF/dz) (dF/d data) d data

`dF/dz` holds the full Hessian. The optimiser's own steps are never differentiated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symid.compiler.runtime import dense
from symid.compiler.runtime.process import plain_promotion
from symid.compiler.runtime.reversal import is_moving
from symid.compiler.symbolic.terms import Value
from symid.compiler.traceable import Traceable
from symid.estimation.jacobi import svd
from symid.estimation.traced.descent import Optimum, Solver
from symid.estimation.traced.report import at_bounds
from symid.estimation.traced.scheme import Case
from symid.estimation.traced.sums import RESOLUTION, Sizes, Weighted, table
from symid.native.kernel import kernel


def differentiable(solver: Solver, traceable: Traceable, count: int) -> Callable[[Value, Case, Value], Optimum]:
    """`solver.verified`, with derivatives of the unknowns, sums and noise levels by a case of `count` rows.

    They are NaN where the descent has not arrived, or the optimum is not a single point.
    """
    scheme, solve = solver.scheme, jax.custom_jvp(kernel(solver.verified))
    size, first_in_pool = len(scheme.model.unknowns), np.argmax(scheme.pools + np.eye(len(scheme.pools)) > 0, axis=1)

    def conditions(z: Value, case: Case, held: Value) -> tuple[Value, Value]:
        x, noise = z[:size], jnp.exp(z[size:])
        outputs, jacobian = traceable.with_jacobian(x, case.knowns, case.record.inputs[:, :count].T)
        rows = table(scheme, outputs.T, jnp.moveaxis(jacobian, 0, -1), case.measured[:count].T)
        sums = jnp.einsum("oin,ojn->oij", rows, rows)
        point, sizes = Weighted(scheme, case, x, sums, noise), Sizes.of(scheme, case)
        # In a pool the levels keep the ratios that they start with, so all are measured by the first.
        start = Weighted(scheme, case, x, sums, case.noise * (noise / case.noise)[first_in_pool])
        shown = jnp.where(scheme.pools @ sizes.counts > 0, start.shown_noise(sizes), case.noise)
        return jnp.concatenate([jnp.where(held, x, point.gradient), jnp.log(noise / shown)]), sums

    @plain_promotion()
    def rule(arguments: tuple[Value, Case, Value], tangents: tuple[Value, Case, Value]) -> tuple[Optimum, Optimum]:
        found, (leaves, tree) = solve(*arguments), jax.tree.flatten(arguments[1])
        still = jax.tree.map(_no_change, found)
        if not (moving := {k: it for k, it in enumerate(jax.tree.leaves(tangents[1])) if is_moving(it)}):
            return found, still
        point = Weighted(scheme, arguments[1], found.x, found.sums, found.noise)
        z, held = jnp.concatenate([found.x, jnp.log(found.noise)]), at_bounds(point, Sizes.of(scheme, arguments[1]))

        def of_data(changed: dict[int, Value]) -> tuple[Value, Value]:
            return conditions(z, jax.tree.unflatten(tree, [changed.get(k, it) for k, it in enumerate(leaves)]), held)

        pushed, sums_by_data = jax.jvp(of_data, ({k: leaves[k] for k in moving},), (moving,))[1]
        matrix, sums_by_z = jax.jacfwd(conditions)(z, arguments[1], held)
        units = jnp.concatenate([jnp.where(held, 1.0, point.norms), jnp.ones(len(found.noise))])
        free_part = jnp.where(held | held[:, None], jnp.eye(size), point.normed)
        is_single = found.has_arrived & (svd(jax.lax.stop_gradient(free_part))[1][-1] > RESOLUTION**2)
        inverse = dense.solve(matrix / units / units[:, None], jnp.eye(len(z))) / units / units[:, None]
        change = -jnp.where(is_single, inverse, jnp.nan) @ pushed
        sums = sums_by_data + sums_by_z @ change
        return found, still._replace(x=change[:size], sums=sums, noise=found.noise * change[size:])

    solve.defjvp(rule, symbolic_zeros=True)
    return solve


def _no_change(value: Value) -> Any:
    return (
        jnp.zeros_like(value) if jnp.issubdtype(value.dtype, jnp.floating) else np.zeros(value.shape, jax.dtypes.float0)
    )
