"""`symid.compile`: a model on one record, as pure JAX functions of its parameters.

With errors `e = y(p) - measured` and the Jacobian `J = dy/dp`:

    cost = e'e/2        gradient = J'e        hessian = J'J + sum over k of e[k] d2y[k]/dp2

JAX is given `J` as the derivative of `y`, so it never differentiates the integrator for a first derivative.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from symid.arrays import Array
from symid.compiler.failure import failure
from symid.compiler.integrators.assembly import assemble
from symid.compiler.records import experiment_for, fitted_record, suggested_value
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime import xla
from symid.compiler.runtime.process import plain_promotion, require_64_bits
from symid.compiler.symbolic.lowering import Value
from symid.data.experiment import DataLike, Experiment
from symid.errors import DataError, ModelError, SimulationError, SymidError, did_you_mean, listed
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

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


class Compiled:
    """Every method takes a dict of parameters; those left out keep their guess.

    All work under `jax.jit` and `jax.vmap`, and can be differentiated up to second derivatives of the
    outputs. A simulation that fails raises `SimulationError`, or under a JAX transformation gives NaN.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._model, self._count = runner.model, len(runner.experiment)
        self._guesses = guesses(self._model, runner.experiment)
        #: The unknowns, in the order of the Jacobian's last axis.
        self.parameter_names = tuple(unknown.name for unknown in self._model.unknowns)
        self.output_names = tuple(output.name for output in self._model.outputs)
        if not runner.is_exact and np.isfinite(self._guesses).all():
            # Choose the integrator, and check the tolerance, where the user says the parameters are.
            runner.verified(self._guesses, runner.run(self._guesses))

    @property
    def integrator(self) -> str:
        return self._runner.integrator

    def outputs(self, parameters: Parameters = None) -> jax.Array:
        """The simulated outputs: (samples, outputs)."""
        values = self._vector(parameters)
        return self._now(values)[0] if self._is_concrete(values) else self._traceable[0](values)

    def jacobian(self, parameters: Parameters = None) -> jax.Array:
        """The derivatives of the outputs: (samples, outputs, parameters)."""
        return self._with_jacobian(self._vector(parameters))[1]

    def cost(self, parameters: Parameters = None) -> jax.Array:
        """Half the sum of squared differences from the measured outputs. Blank cells do not count."""
        return 0.5 * jnp.sum(self._errors(self.outputs(parameters)) ** 2)

    def gradient(self, parameters: Parameters = None) -> jax.Array:
        """The gradient of `cost`: (parameters,)."""
        outputs, jacobian = self._with_jacobian(self._vector(parameters))
        return jnp.einsum("no,nop->p", self._errors(outputs), jacobian)

    def gauss_newton(self, parameters: Parameters = None) -> jax.Array:
        """`J'J` over the measured cells: (parameters, parameters)."""
        return self._gram(self.jacobian(parameters))

    def hessian(self, parameters: Parameters = None) -> jax.Array:
        """The full Hessian of `cost`: (parameters, parameters)."""
        values = self._vector(parameters)
        (outputs, jacobian), second = self._with_jacobian(values), self._traceable[2](values)
        hessian = self._gram(jacobian) + jnp.einsum("no,nopq->pq", self._errors(outputs), second)
        if not isinstance(hessian, jax.core.Tracer) and not np.isfinite(hessian).all():
            raise SimulationError(f"{self._model.label}: a second derivative is not a finite number with these values")
        return hessian

    def _with_jacobian(self, values: Value) -> tuple[Value, Value]:
        return self._now(values) if self._is_concrete(values) else self._traceable[1](values)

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

    @staticmethod
    def _is_concrete(values: Value) -> bool:
        return isinstance(values, np.ndarray)

    def _vector(self, parameters: Parameters) -> Value:
        require_64_bits()
        if not isinstance(parameters, Mapping | None):
            raise SymidError(f"parameters are given as a dict of names and values, not as {type(parameters).__name__}")
        given = dict(zip(self.parameter_names, self._guesses.tolist(), strict=True))
        for name, value in (parameters or {}).items():
            if name not in given:
                fixed = (
                    "; it is fixed or a constant, so change it with Model.with_values"
                    if name in self._model.knowns
                    else ""
                )
                raise ModelError(f"{self._model.label}: '{name}' is not an unknown{fixed or did_you_mean(name, given)}")
            if not isinstance(value, float) and np.shape(value) != ():
                raise SymidError(f"'{name}' must be one number, not of shape {np.shape(value)}; use jax.vmap for many")
            given[name] = value
        if all(isinstance(value, float) or not isinstance(value, jax.core.Tracer) for value in given.values()):
            return require_values(self._model, np.array(list(given.values()), dtype=float))
        require_values(self._model, np.where([name in (parameters or {}) for name in given], 0.0, self._guesses))
        return jnp.stack([jnp.asarray(value, float) for value in given.values()])

    def _now(self, values: Array) -> tuple[Value, Value]:
        trace = self._runner.run(values)
        if not trace.ok:
            raise failure(self._runner, values, trace, "with these values")
        if trace.padded and len(trace.padded[0]) == self._count:
            return trace.padded[0], trace.padded[1]
        return jax.device_put(trace[:2], may_alias=True)

    @cached_property
    def _traceable(self) -> tuple[Callable[[Value], Any], ...]:
        """Outputs, outputs with Jacobian, and second derivatives. Each is the derivative rule of the one before."""
        runner, count = self._runner, self._count
        kernel = runner.program(runner.integrator).kernel_anywhere and xla.has_one_kernel(jax.default_backend())
        controls, recipe = runner.controls(), runner.recipe()

        def mended(slopes: Value) -> Value:
            if runner.needed.all():
                return slopes
            needed = runner.needed.reshape(*runner.needed.shape, *[1] * (slopes.ndim - 2))
            return jnp.where(needed | jnp.isfinite(slopes), slopes, 0.0)

        def traced(as_kernel: bool, **changes: bool) -> Callable[[Value], Any]:
            def simulate(values: Value) -> Any:
                run = assemble(self._model, runner.recipe(recipe.integrator, **changes))
                with plain_promotion():
                    (outputs, gradients), status = (xla.one_kernel(run) if as_kernel else run)(
                        values, *jax.tree.map(jnp.asarray, (runner.knowns, runner.record, controls))
                    )
                    failed = jnp.where(status[0] == 0, 1.0, jnp.nan)
                    return outputs[:count] * failed, mended(gradients[:count]) * failed

            # A kernel is fastest one member at a time.
            return jax.jit(sequential_vmap(simulate) if as_kernel else simulate)

        values_only, with_gradients, curved = (
            traced(kernel, gradients=False),
            traced(kernel),
            traced(False, curvature=True),
        )
        second = jax.jit(lambda values: mended(jax.jacfwd(lambda values: curved(values)[1])(values)))
        both, outputs = (
            jax.custom_jvp(lambda values: with_gradients(values)),
            jax.custom_jvp(lambda values: values_only(values)[0]),
        )

        @both.defjvp
        def _(primals: tuple[Value], tangents: tuple[Value]) -> Any:
            result = both(*primals)
            return result, (result[1] @ tangents[0], second(*primals) @ tangents[0])

        @outputs.defjvp
        def _(primals: tuple[Value], tangents: tuple[Value]) -> Any:
            result, jacobian = both(*primals)
            return result, jacobian @ tangents[0]

        return outputs, both, second
