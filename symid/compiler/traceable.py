"""A runner's simulation as a function that JAX can transform, by the unknowns, the knowns and the inputs.

The program gives the Jacobian `J` by the unknowns, so JAX is handed `J` as the derivative of the outputs, and a forward
derivative of the program as that of `J`. The inputs are many, so derivatives by them come from a form of the program
that can be differentiated in reverse.

That forward derivative misses a corner which the integrator does not locate. Such a model's second derivatives are
central differences of `J`.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from symid.compiler.dynamics.traits import hides_corners
from symid.compiler.integrators.assembly import Run, assemble
from symid.compiler.integrators.march import Status
from symid.compiler.records import padded_inputs, record_of
from symid.compiler.runner import Runner, recipe_for
from symid.compiler.runtime.devices import traced_for_cpu
from symid.compiler.runtime.process import plain_promotion
from symid.compiler.runtime.reversal import along, is_moving
from symid.compiler.symbolic.terms import Value
from symid.errors import SymidError
from symid.native.kernel import is_wanted, kernel

# The step of a central difference, as a share of the unknown, and the tolerance that leaves it four digits.
_DIFFERENCE, _TOLERANCE_OF_DIFFERENCES = 1e-3, 1e-10


class Traceable:
    """Each method takes the unknowns, the knowns, and the inputs as (samples, inputs). A failure gives NaN.

    The integrator and its controls are those that the runner has arrived at.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner, self._count = runner, len(runner.experiment)
        self._integrator, self._controls = runner.integrator, runner.controls()
        self._program = cache(self._assembled)
        self._outputs, self._both = self._differentiable(gradients=False), self._differentiable(gradients=True)
        exact = jax.jacfwd(lambda *arguments: self._run(*arguments, curvature=True)[0][1])
        self._second = jax.jit(kernel(self._by_differences if hides_corners(runner.model) else exact))

    def outputs(self, values: Value, knowns: Value, inputs: Value) -> Value:
        return self._outputs(values, knowns, inputs)[0][0]

    def with_jacobian(self, values: Value, knowns: Value, inputs: Value) -> tuple[Value, Value]:
        outputs, jacobian = self._both(values, knowns, inputs)[0]
        return outputs, jacobian

    def second_by_unknowns(self, values: Value, knowns: Value, inputs: Value) -> Value:
        return self._mended(self._second(values, knowns, inputs))

    def _by_differences(self, values: Value, knowns: Value, inputs: Value) -> Value:
        runner = self._runner
        integrator = {"rk4": "adaptive", "bdf": "stiff"}.get(self._integrator, self._integrator)
        run, controls = assemble(runner.model, recipe_for(runner.model, integrator, False)), runner.controls(integrator)
        controls[0] = min(controls[0], _TOLERANCE_OF_DIFFERENCES)
        record = runner.record._replace(inputs=padded_inputs(runner.model, inputs, len(runner.record.elapsed), jnp))

        def jacobian_at(point: Value) -> Value:
            (_, jacobian), report = run(*jax.tree.map(jnp.asarray, (point, knowns, record, controls)))
            return jnp.where(Status(*report).outcome == 0, jacobian[: self._count], jnp.nan)

        with plain_promotion():
            steps = _DIFFERENCE * jnp.where(values != 0, jnp.abs(values), _DIFFERENCE**0.5)
            ahead, behind = jnp.split(lax.map(jacobian_at, values + jnp.vstack([jnp.diag(steps), -jnp.diag(steps)])), 2)
            return jnp.moveaxis(ahead - behind, 0, -1) / (2 * steps)

    def _assembled(self, **changes: bool) -> Run:
        return assemble(self._runner.model, self._runner.recipe(self._integrator, **changes))

    def _run(
        self,
        values: Value,
        knowns: Value,
        inputs: Value,
        *,
        divisions: Value = 0.0,
        is_native: bool = False,
        **changes: bool,
    ) -> tuple[tuple[Value, Value], Value]:
        """The outputs and the Jacobian, and the divisions that were enough."""
        runner, count, run = self._runner, self._count, self._program(**changes)
        record = record_of(runner.model, runner.experiment, count) if changes.get("reversible") else runner.record
        with plain_promotion():
            record = record._replace(inputs=padded_inputs(runner.model, inputs, len(record.elapsed), jnp))
            controls = jnp.maximum(self._controls, jnp.array([0.0, divisions, 0.0]))
            arguments = jax.tree.map(jnp.asarray, (values, knowns, record, controls))
            (outputs, jacobian), report = (kernel(run) if is_native else run)(*arguments)
            status = Status(*lax.stop_gradient(report))
            failed = jnp.where(status.outcome == 0, 1.0, jnp.nan)
            return (outputs[:count] * failed, self._mended(jacobian[:count]) * failed), status.divisions

    def _mended(self, slopes: Value) -> Value:
        needed = self._runner.needed
        if needed.all():
            return slopes
        return jnp.where(needed.reshape(*needed.shape, *[1] * (slopes.ndim - 2)) | jnp.isfinite(slopes), slopes, 0.0)

    def _differentiable(self, gradients: bool) -> Callable[..., Any]:
        plain = jax.jit(lambda *arguments: self._run(*arguments, gradients=gradients))
        # A kernel is fastest one member at a time.
        native = jax.jit(sequential_vmap(lambda *given: self._run(*given, gradients=gradients, is_native=True)))
        function = jax.custom_jvp(lambda *given: (native if traced_for_cpu() and is_wanted("cpu") else plain)(*given))

        @jax.jit
        def by_knowns(values: Value, knowns: Value, inputs: Value, change: Value) -> Any:
            def run(knowns: Value) -> Any:
                return self._run(values, knowns, inputs, gradients=gradients, curvature=True)[0]

            return along(run, [knowns], [change])[1]

        @jax.jit
        def by_inputs(values: Value, knowns: Value, inputs: Value, change: Value, divisions: Value) -> Any:
            def run(inputs: Value) -> Any:
                return self._run(
                    values, knowns, inputs, divisions=divisions, gradients=gradients, curvature=True, reversible=True
                )[0]

            return jax.jvp(run, (inputs,), (change,))[1]

        def rule(arguments: tuple[Value, ...], tangents: tuple[Value, ...]) -> Any:
            of_values, of_knowns, of_inputs = tangents
            (outputs, jacobian), divisions = (self._both if is_moving(of_values) else function)(*arguments)
            result = outputs, jacobian if gradients else jacobian[..., :0]
            terms = [jax.tree.map(jnp.zeros_like, result)]
            if is_moving(of_values):
                curved = self.second_by_unknowns(*arguments) @ of_values if gradients else terms[0][1]
                terms = [(jacobian @ of_values, curved)]
            if is_moving(of_knowns):
                terms.append(by_knowns(*arguments, of_knowns))
            if is_moving(of_inputs):
                self._require_no_delayed_state()
                terms.append(by_inputs(*arguments, of_inputs, divisions))
            return (result, divisions), (jax.tree.map(lambda *each: sum(each[1:], each[0]), *terms), 0 * divisions)

        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _require_no_delayed_state(self) -> None:
        model = self._runner.model
        if any(delay.kind == "state" for delay in model.delays):
            raise SymidError(
                f"{model.label}: with a delay inside a feedback loop there are no derivatives by the inputs"
            )
