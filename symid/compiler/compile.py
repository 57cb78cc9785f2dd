"""`symid.compile`: a model on its records, as pure JAX functions of its parameters.

With errors `e = y(p) - measured` and the Jacobian `J = dy/dp`:

    cost = e'e/2        gradient = J'e        hessian = J'J + sum over k of e[k] d2y[k]/dp2
"""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.density import log_density
from symid.compiler.layout import Layout
from symid.compiler.on_record import OnRecord, are_concrete
from symid.compiler.records import fitted_record, matched, suggested_value, warn_of_timed_equilibrations, with_lead
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime.process import plain_promotion, require_64_bits
from symid.compiler.symbolic.terms import Value
from symid.data.experiment import DataLike, Experiment
from symid.errors import DataError, ModelError, SimulationError, SymidError, did_you_mean, listed
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model
from symid.spec.parts import Named

Parameters = Mapping[str, Any] | None
Call = tuple[OnRecord, tuple[Value, Value]]


def compile(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    integrator: str = "auto",
) -> "Compiled":
    """Pure JAX functions of a dict of parameters, for this record's inputs. The data needs no output columns.

    It may be a list of records, and with conditions a record may hold several experiments.
    """
    model = load(model)
    experiments = matched(model, data, need_outputs=False)
    warn_of_timed_equilibrations(model, experiments)
    # Padded to a few sizes, many records share their programs.
    options: dict[str, Any] = {"integrator": integrator, "tolerance": tolerance, "unpadded": len(experiments) == 1}
    return Compiled(model, [Runner(model, experiment, **options) for experiment in experiments])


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


def as_parameters(model: Model, defaults: Any, parameters: Parameters, names: Sequence[str] = ()) -> list[Any]:
    """Return the unknowns in order, with `defaults` for those left out. `names` are theirs, if not the model's."""
    if not isinstance(parameters, Mapping | None):
        raise SymidError(f"parameters are given as a dict of names and values, not as {type(parameters).__name__}")
    given = dict(zip(names or (unknown.name for unknown in model.unknowns), defaults, strict=True))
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
    return with_lead(model, experiment, inputs, np if are_concrete(inputs) else jnp)


class Compiled:
    """Every method takes a dict of parameters; those left out keep their guess. It may take other `inputs` too, as
    (samples, inputs). The samples of several experiments follow one another.

    All work under `jax.jit` and `jax.vmap`, and can be differentiated: by the parameters up to second derivatives of
    the outputs, and by the inputs. A simulation that fails raises `SimulationError`, or under a JAX transformation
    gives NaN.
    """

    def __init__(self, model: Model, runners: Sequence[Runner]) -> None:
        self._model, self._experiments = model, [runner.experiment for runner in runners]
        self._layout, guessed = Layout(model, range(len(runners))), [guesses(model, it) for it in self._experiments]
        self._records = [OnRecord(*each) for each in zip(runners, guessed, strict=True)]
        self._guesses = self._layout.gather(guessed)
        #: The unknowns, in the order of the Jacobian's last axis. One that each experiment has is numbered: `x(0)[2]`.
        self.parameter_names = tuple(self._layout.names)
        self.input_names = tuple(signal.name for signal in model.inputs)
        self.output_names = tuple(output.name for output in model.outputs)

    @property
    def integrator(self) -> str:
        return self._records[0].runner.integrator

    def outputs(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The simulated outputs: (samples, outputs)."""
        return self._joined([it.outputs(*own) for it, own in self._calls(parameters, inputs)])

    def jacobian(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The derivatives of the outputs: (samples, outputs, parameters)."""
        return self._with_jacobian(self._calls(parameters, inputs))[1]

    def cost(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """Half the sum of squared differences from the measured outputs. Blank cells do not count."""
        return 0.5 * jnp.sum(self._errors(self.outputs(parameters, inputs)) ** 2)

    def gradient(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The gradient of `cost`: (parameters,)."""
        outputs, jacobian = self._with_jacobian(self._calls(parameters, inputs))
        return jnp.einsum("no,nop->p", self._errors(outputs), jacobian)

    def gauss_newton(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """`J'J` over the measured cells: (parameters, parameters)."""
        return self._gram(self.jacobian(parameters, inputs))

    def hessian(self, parameters: Parameters = None, inputs: Any = None) -> jax.Array:
        """The full Hessian of `cost`: (parameters, parameters)."""
        calls = self._calls(parameters, inputs)
        outputs, jacobian = self._with_jacobian(calls)
        hessian, errors = self._gram(jacobian), self._split(self._errors(outputs))
        for (record, own), columns, weights in zip(calls, self._layout.columns, errors, strict=True):
            second = record.second_derivatives(*own)[record.runner.experiment.lead :]
            hessian = hessian.at[np.ix_(columns, columns)].add(jnp.einsum("no,nopq->pq", weights, second))
        if are_concrete(hessian) and not np.isfinite(hessian).all():
            raise SimulationError(f"{self._model.label}: a second derivative is not a finite number with these values")
        return hessian

    def log_likelihood(
        self, parameters: Parameters = None, inputs: Any = None, *, noise: Mapping[str, Any] | None = None
    ) -> jax.Array:
        """Of the measured outputs under the model's noise, with its constant. Bounds and priors are no part of it.

        `noise` gives outputs a standard deviation. One that neither it nor the model gives is the likeliest.
        Under process noise with an unknown start, its maximum over that start is the diffuse likelihood.
        """
        self._readings  # noqa: B018  (refuses a record without measurements)
        if not isinstance(noise, Mapping | None):
            raise SymidError(f"noise is given as a dict of outputs and their levels, not as {type(noise).__name__}")
        if self._model.has_noise_model:
            cells = [it.cells(*own) for it, own in self._calls(parameters, inputs)]
            centres, spreads = (self._joined([each[k] for each in cells]) for k in range(2))
            of_starts = sum(each[2] for each in cells)
        else:
            centres, spreads, of_starts = self.outputs(parameters, inputs), None, 0.0
        with plain_promotion():
            return log_density(self._model, self._readings, self._place, centres, spreads, noise or {}) + of_starts

    def _calls(self, parameters: Parameters, inputs: Any) -> list[Call]:
        """Return each record with its own unknowns and inputs."""
        require_64_bits()
        model, layout = self._model, self._layout
        own_inputs: list[Value] = [None] * len(self._records)
        if inputs is not None:
            parts = self._split(as_samples("inputs", inputs, model.inputs, int(self._ends[-1])))
            own_inputs = [as_inputs(model, *each) for each in zip(self._experiments, parts, strict=True)]
        given = as_parameters(model, self._guesses.tolist(), parameters, layout.names)
        numbers = np.array([it if are_concrete(it) else 0.0 for it in given], float)
        for columns in layout.columns:
            require_values(model, numbers[columns])
        values: Value = numbers if are_concrete(*given) else jnp.stack([jnp.asarray(it, float) for it in given])
        own_values = [values] if len(self._records) == 1 else [values[columns] for columns in layout.columns]
        return list(zip(self._records, zip(own_values, own_inputs, strict=True), strict=True))

    def _with_jacobian(self, calls: Sequence[Call]) -> tuple[Value, Value]:
        outputs, jacobians = zip(*(it.with_jacobian(*own) for it, own in calls), strict=True)
        if len(self._layout) > len(self._model.unknowns):
            selections = np.eye(len(self._layout))[self._layout.columns]
            jacobians = tuple(it @ selection for it, selection in zip(jacobians, selections, strict=True))
        return self._joined(outputs), self._joined(jacobians)

    def _joined(self, parts: Sequence[Value]) -> Value:
        """Return the experiments' rows one after another, without those of a `start_time`."""
        rows = [part[1:] if it.lead else part for it, part in zip(self._experiments, parts, strict=True)]
        return rows[0] if len(rows) == 1 else jnp.concatenate(rows)

    def _split(self, rows: Value) -> list[Value]:
        return [rows] if len(self._ends) == 1 else [rows[a:b] for a, b in pairwise([0, *self._ends])]

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum([len(it) - it.lead for it in self._experiments])

    def _place(self, row: int) -> str:
        number = int(np.searchsorted(self._ends, row, side="right"))
        experiment = self._experiments[number]
        return experiment.data.place(int(row - self._ends[number] + len(experiment)))

    @cached_property
    def _readings(self) -> Array:
        readings = np.concatenate([it.outputs[it.lead :] for it in self._experiments])
        if not np.isfinite(readings).any():
            label = self._experiments[0].label
            raise DataError(f"{label}: there are no measured values of {listed(self.output_names)}")
        return readings

    @cached_property
    def _measured(self) -> Array:
        return np.isfinite(self._readings)

    def _gram(self, jacobian: Value) -> Value:
        jacobian = jnp.where(self._measured[..., None], jacobian, 0.0)
        return jnp.einsum("nop,noq->pq", jacobian, jacobian)

    def _errors(self, outputs: Value) -> Value:
        return jnp.where(self._measured, outputs - np.nan_to_num(self._readings), 0.0)
