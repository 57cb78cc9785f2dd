"""A model's simulation of one record, for arguments that may be numbers or may be traced by JAX."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.density import diffuse_correction
from symid.compiler.diffuse import DiffuseStart
from symid.compiler.failure import failure
from symid.compiler.noisy import NoisyRunner
from symid.compiler.records import knowns_for
from symid.compiler.runner import Runner
from symid.compiler.runtime.process import plain_promotion
from symid.compiler.symbolic.terms import Value
from symid.compiler.traceable import Traceable
from symid.errors import DataError


def are_concrete(*arrays: Value) -> bool:
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)


class OnRecord:
    """Each method takes the model's unknowns, and other inputs or None. Results have the row of a `start_time`.

    With numbers, a simulation that fails raises an error. Traced, it gives NaN.
    """

    def __init__(self, runner: Runner, guesses: Array) -> None:
        self.runner, self._guesses = runner, guesses
        if not runner.is_exact and np.isfinite(guesses).all():
            # Choose the integrator, and check the tolerance, where the user says the parameters are.
            runner.verified(guesses, runner.run(guesses))

    def outputs(self, values: Value, inputs: Value) -> Value:
        if are_concrete(values, inputs):
            return self._now(values, inputs)[0]
        return self._traceable.outputs(values, *self._knowns_and_inputs(inputs))

    def with_jacobian(self, values: Value, inputs: Value) -> tuple[Value, Value]:
        if are_concrete(values, inputs):
            return self._now(values, inputs)
        return self._traceable.with_jacobian(values, *self._knowns_and_inputs(inputs))

    def second_derivatives(self, values: Value, inputs: Value) -> Value:
        return self._traceable.second_by_unknowns(values, *self._knowns_and_inputs(inputs))

    def cells(self, values: Value, inputs: Value) -> tuple[Value, Value, Value]:
        """Return the centres and spreads under the model's noise, and what a diffuse start adds to the likelihood."""
        noisy, larger, start = self._with_noise
        if inputs is not None:
            readings = noisy.whole.experiment.inputs[:, inputs.shape[1] :]
            inputs = (np if are_concrete(inputs) else jnp).hstack([inputs, readings])
        if are_concrete(values) and inputs is None and not noisy.run(values).ok:
            raise noisy.failure(values, "with these values")
        if start is None:
            _, centres, spreads = jnp.split(larger.outputs(values, inputs), 3, axis=1)
            return centres, spreads, 0.0
        cells, jacobian = larger.with_jacobian(values, inputs)
        _, centres, spreads = jnp.split(cells, 3, axis=1)
        with plain_promotion():
            return centres, spreads, diffuse_correction(noisy.model, start, jnp.split(jacobian, 3, axis=1)[1], spreads)

    @cached_property
    def _with_noise(self) -> tuple[NoisyRunner, "OnRecord", DiffuseStart | None]:
        noisy = NoisyRunner(self.runner.model, self.runner.experiment, tolerance=self.runner.tolerance)
        return noisy, OnRecord(noisy.whole, self._guesses), noisy.diffuse_start(self._guesses)

    def _knowns_and_inputs(self, inputs: Value) -> tuple[Value, Value]:
        runner = self.runner
        if inputs is None:
            return runner.knowns, runner.experiment.inputs
        return knowns_for(runner.model, runner.knowns, inputs), inputs

    def _now(self, values: Array, inputs: Array | None) -> tuple[Value, Value]:
        if inputs is not None and len(bad := np.argwhere(~np.isfinite(inputs))):
            row, name = max(bad[0, 0] + 1 - self.runner.experiment.lead, 1), self.runner.model.inputs[bad[0, 1]].name
            raise DataError(f"the input '{name}' is not a finite number in row {row}")
        runner = self.runner if inputs is None else self.runner.driven_by(inputs)
        trace = runner.run(values)
        if not trace.ok:
            raise failure(runner, values, trace, "with these values")
        return jax.device_put(trace[:2], may_alias=True)

    @cached_property
    def _traceable(self) -> Traceable:
        return Traceable(self.runner)
