"""`symid.compile`: a model on one record, as pure JAX functions of its parameters.

With errors `e = y(p) - measured` and the Jacobian `J = dy/dp`:

    cost = e'e/2        gradient = J'e        hessian = J'J + sum over k of e[k] d2y[k]/dp2
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.density import diffuse_correction, log_density
from symid.compiler.diffuse import DiffuseStart
from symid.compiler.failure import failure
from symid.compiler.noisy import NoisyRunner
from symid.compiler.records import experiment_for, fitted_record, knowns_for, suggested_value, with_lead
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime.process import plain_promotion, require_64_bits
from symid.compiler.symbolic.terms import Value
from symid.compiler.traceable import Traceable
from symid.data.experiment import DataLike, Experiment
from symid.errors import DataError, ModelError, SimulationError, SymidError, did_you_mean, listed
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.spec.parts import Named

Parameters = Mapping[str, Any] | None


def compile(
    model: ModelLike, data: DataLike, *, tolerance: float = DEFAULT_TOLERANCE, integrator: str = "auto"
) -> "Compiled":
    """Pure JAX functions of a dict of parameters, for this record's inputs. The data needs no output columns."""
    model = load(model)
    experiment = experiment_for(model, data, need_outputs=False)
    return Compiled(Runner(model, experiment, integrator=integrator, tolerance=tolerance, unpadded=True))


def guesses(model: Model, experiment: Experiment) -> Array:
    """Each unknown's guess, or what the data shows of it, or NaN."""
    if fitted := fitted_record(model, experiment):
        return np.array(fitted.values)
    values = [suggested_value(model, experiment, it.name) if it.guess is None else it.guess for it in model.unknowns]
    return np.array(values, dtype=float)


def require_values(model: Model, values: Array) -> Array:
    if missing := [it.name for it, value in zip(model.unknowns, values.tolist(), strict=True) if math.isnan(value)]:
        raise ModelError(f"{model.label}: there is no value for {listed(missing)}; give a guess, or use --set")
    return values


def as_parameters(model: Model, defaults: Any, parameters: Parameters) -> list[Any]:
    """The unknowns in order, with `defaults` for those that are left out."""
    if not isinstance(parameters, Mapping | None):
        raise SymidError(f"parameters are given as a dict of names and values, not as {type(parameters).__name__}")
    given = dict(zip((unknown.name for unknown in model.unknowns), defaults, strict=True))
    for name, value in (parameters or {}).items():
        if name not in given:
            fixed = "; it is fixed or a constant, so change it with Model.with_values" if name in model.knowns else ""
            raise ModelError(f"{model.label}: '{name}' is not an unknown{fixed or did_you_mean(name, given)}")
        if not isinstance(value, float) and np.shape(value) != ():
            raise SymidError(f"'{name}' must be one number, not of shape {np.shape(value)}; use jax.vmap for many")
        given[name] = value
    return list(given.values())


def as_samples(what: str, given: Any, signals: Sequence[Named], count: int) -> Value:
    """A user's array as (samples, signals). A single signal may be given flat."""
    try:
        array = jnp.asarray(given, float) if isinstance(given, jax.core.Tracer) else np.asarray(given, float)
    except (TypeError, ValueError):
        raise SymidError(f"the {what} must be an array of numbers, not {type(given).__name__}") from None
    if array.shape != (count, len(signals)) and not (array.shape == (count,) and len(signals) == 1):
        names = listed(signal.name for signal in signals) or "nothing"
        raise SymidError(
            f"the {what} must have the shape {(count, len(signals))}, a row for each sample and a column for {names}, "
            f"not {array.shape}; use jax.vmap for many records"
        )
    return array.reshape(count, len(signals))


def as_inputs(model: Model, experiment: Experiment, given: Any) -> Value:
    inputs = as_samples("inputs", given, model.inputs, len(experiment) - experiment.lead)
    return with_lead(model, experiment, inputs, np if _are_concrete(inputs) else jnp)


class Compiled:
    """Every method takes a dict of parameters; those left out keep their guess. It may take other `inputs` too, as
    (samples, inputs).

    All work under `jax.jit` and `jax.vmap`, and can be differentiated: by the parameters up to second derivatives of
    the outputs, and by the inputs. A simulation that fails raises `SimulationError`, or under a JAX transformation
    gives NaN.
    """

    def __init__(self, runner: Runner, values: Array | None = None) -> None:
        self._runner = runner
        self._model, self._count = runner.model, len(runner.experiment)
        self._guesses = guesses(self._model, runner.experiment) if values is None else values
        #: The unknowns, in the order of the Jacobian's last axis.
        self.parameter_names = tuple(unknown.name for unknown in self._model.unknowns)
        self.input_names = tuple(signal.name for signal in self._model.inputs)
        self.output_names = tuple(output.name for output in self._model.outputs)
        if not runner.is_exact and np.isfinite(self._guesses).all():
            # Choose the integrator, and check the tolerance, where the user says the parameters are.
            runner.verified(self._guesses, runner.run(self._guesses))

    @property
    def integrator(self) -> str:
        return self._runner.integrator

    def outputs(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The simulated outputs: (samples, outputs)."""
        return self._of_data(self._outputs(*self._arguments(parameters, inputs)))

    def jacobian(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The derivatives of the outputs: (samples, outputs, parameters)."""
        return self._of_data(self._with_jacobian(*self._arguments(parameters, inputs))[1])

    def cost(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """Half the sum of squared differences from the measured outputs. Blank cells do not count."""
        return 0.5 * jnp.sum(self._errors(self._outputs(*self._arguments(parameters, inputs))) ** 2)

    def gradient(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The gradient of `cost`: (parameters,)."""
        outputs, jacobian = self._with_jacobian(*self._arguments(parameters, inputs))
        return jnp.einsum("no,nop->p", self._errors(outputs), jacobian)

    def gauss_newton(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """`J'J` over the measured cells: (parameters, parameters)."""
        return self._gram(self._with_jacobian(*self._arguments(parameters, inputs))[1])

    def hessian(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The full Hessian of `cost`: (parameters, parameters)."""
        values, inputs = self._arguments(parameters, inputs)
        outputs, jacobian = self._with_jacobian(values, inputs)
        second = self._traceable.second_by_unknowns(values, *self._record(inputs))
        hessian = self._gram(jacobian) + jnp.einsum("no,nopq->pq", self._errors(outputs), second)
        if not isinstance(hessian, jax.core.Tracer) and not np.isfinite(hessian).all():
            raise SimulationError(f"{self._model.label}: a second derivative is not a finite number with these values")
        return hessian

    def log_likelihood(
        self, parameters: Parameters = None, inputs: Any = None, *, noise: Mapping[str, Any] | None = None
    ) -> jax.Array:
        """Of the measured outputs under the model's noise, with its constant. Bounds and priors are no part of it.

        `noise` gives outputs a standard deviation. One that neither it nor the model gives is the likeliest.
        Under process noise with an unknown start, its maximum over that start is the diffuse likelihood.
        """
        self._measured  # noqa: B018  (refuses a record without measurements)
        if not isinstance(noise, Mapping | None):
            raise SymidError(f"noise is given as a dict of outputs and their levels, not as {type(noise).__name__}")
        centres, spreads, of_centres = self._cells(parameters, inputs)
        with plain_promotion():
            total = log_density(self._model, self._runner.experiment, centres, spreads, noise or {})
            if of_centres is not None and (start := self._with_noise[2]):
                total += diffuse_correction(self._model, start, of_centres, spreads)
            return total

    def _cells(self, parameters: Parameters, inputs: Any) -> tuple[Value, Value | None, Value | None]:
        """Return the centres, any spreads, and the centres' Jacobian if a diffuse start needs it."""
        if not self._model.has_noise_model:
            return self._outputs(*self._arguments(parameters, inputs)), None, None
        noisy, larger, start = self._with_noise
        values, inputs = self._arguments(parameters, inputs)
        if inputs is not None:
            readings = noisy.whole.experiment.inputs[:, inputs.shape[1] :]
            inputs = (np if _are_concrete(inputs) else jnp).hstack([inputs, readings])
        if _are_concrete(values, inputs) and inputs is None and not noisy.run(values).ok:
            raise noisy.failure(values, "with these values")
        if start is None:
            _, centres, spreads = jnp.split(larger._outputs(values, inputs), 3, axis=1)
            return centres, spreads, None
        cells, jacobian = larger._with_jacobian(values, inputs)
        _, centres, spreads = jnp.split(cells, 3, axis=1)
        return centres, spreads, jnp.split(jacobian, 3, axis=1)[1]

    @cached_property
    def _with_noise(self) -> tuple[NoisyRunner, "Compiled", DiffuseStart | None]:
        runner = self._runner
        noisy = NoisyRunner(self._model, runner.experiment, tolerance=runner.tolerance)
        return noisy, Compiled(noisy.whole, self._guesses), noisy.diffuse_start(self._guesses)

    def _of_data(self, rows: Value) -> Value:
        """Without the row of a `start_time`."""
        return rows[1:] if self._runner.experiment.lead else rows

    def _outputs(self, values: Value, inputs: Value) -> Value:
        if _are_concrete(values, inputs):
            return self._now(values, inputs)[0]
        return self._traceable.outputs(values, *self._record(inputs))

    def _with_jacobian(self, values: Value, inputs: Value) -> tuple[Value, Value]:
        if _are_concrete(values, inputs):
            return self._now(values, inputs)
        return self._traceable.with_jacobian(values, *self._record(inputs))

    def _gram(self, jacobian: Value) -> Value:
        jacobian = jnp.where(self._measured[..., None], jacobian, 0.0)
        return jnp.einsum("nop,noq->pq", jacobian, jacobian)

    @cached_property
    def _measured(self) -> np.ndarray:
        experiment = self._runner.experiment
        if not (measured := np.isfinite(experiment.outputs)).any():
            raise DataError(f"{experiment.label}: there are no measured values of {listed(self.output_names)}")
        return measured

    def _errors(self, outputs: Value) -> Value:
        return jnp.where(self._measured, outputs - np.nan_to_num(self._runner.experiment.outputs), 0.0)

    def _arguments(self, parameters: Parameters, inputs: Any) -> tuple[Value, Value]:
        require_64_bits()
        inputs = None if inputs is None else as_inputs(self._model, self._runner.experiment, inputs)
        values = as_parameters(self._model, self._guesses.tolist(), parameters)
        if not any(isinstance(value, jax.core.Tracer) for value in values):
            return require_values(self._model, np.array(values, dtype=float)), inputs
        require_values(self._model, np.array([0.0 if isinstance(it, jax.core.Tracer) else it for it in values], float))
        return jnp.stack([jnp.asarray(value, float) for value in values]), inputs

    def _record(self, inputs: Value) -> tuple[Value, Value]:
        """The knowns and the inputs."""
        runner = self._runner
        if inputs is None:
            return runner.knowns, runner.experiment.inputs
        return knowns_for(self._model, runner.knowns, inputs), inputs

    def _now(self, values: Array, inputs: Array | None) -> tuple[Value, Value]:
        if inputs is not None and len(bad := np.argwhere(~np.isfinite(inputs))):
            row = max(bad[0, 0] + 1 - self._runner.experiment.lead, 1)
            raise DataError(f"the input '{self.input_names[bad[0, 1]]}' is not a finite number in row {row}")
        runner = self._runner if inputs is None else self._runner.driven_by(inputs)
        trace = runner.run(values)
        if not trace.ok:
            raise failure(runner, values, trace, "with these values")
        if trace.padded and len(trace.padded[0]) == self._count:
            return trace.padded[0], trace.padded[1]
        return jax.device_put(trace[:2], may_alias=True)

    @cached_property
    def _traceable(self) -> Traceable:
        return Traceable(self._runner)


def _are_concrete(*arrays: Value) -> bool:
    return not any(isinstance(array, jax.core.Tracer) for array in arrays)
