"""`symid.estimator`: a whole fit as a pure JAX function."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symid.compiler.compile import as_inputs, as_parameters, as_samples, guesses
from symid.compiler.layout import Layout
from symid.compiler.records import knowns_for, padded_inputs, suggested_values, under_one_condition
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner
from symid.compiler.runtime.devices import default_device, traced_for_cpu
from symid.compiler.runtime.process import plain_promotion, require_64_bits
from symid.compiler.runtime.programs import compiled
from symid.compiler.symbolic.terms import Value
from symid.compiler.traceable import Traceable
from symid.data.experiment import DataLike
from symid.errors import SymidError, require_choice, whole_number
from symid.estimation.starts import first_start
from symid.estimation.traced.descent import Solver
from symid.estimation.traced.implicit import differentiable
from symid.estimation.traced.report import report
from symid.estimation.traced.scheme import Scheme, obstacle
from symid.estimation.weighting import WEIGHTS
from symid.spec.loading import ModelLike, load


class Found(NamedTuple):
    """`values` and `stderr` are by name, for the unknowns and the derived quantities; `noise` is by output.

    `stderr` assumes white noise. It is NaN at a bound, for what the data does not determine, and unless `converged`.
    `covariance` is in the order of the estimator's `parameter_names`.
    """

    values: dict[str, jax.Array]
    stderr: dict[str, jax.Array]
    converged: jax.Array
    iterations: jax.Array
    covariance: jax.Array
    noise: dict[str, jax.Array]


def estimator(
    model: ModelLike,
    data: DataLike,
    *,
    weights: str = "auto",
    max_iterations: int = 200,
    integrator: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
) -> "Estimator":
    """A function that fits the model to measurements, under `jax.jit`, `jax.vmap` and `jax.grad`.

    The data gives the times, and the inputs unless they are passed. It needs no output columns. The options are those
    of `fit`. There is one descent from the guess, and no search for a better optimum.
    """
    require_choice("weights", weights, WEIGHTS)
    model = load(model)
    model = model if weights == "auto" else model.holding_noise()
    if cause := obstacle(model, weights):
        remedy = "; weights='none' ignores it, and Compiled.log_likelihood has it" * ("noise" in cause)
        raise SymidError(f"{model.label}: `estimator` cannot take {cause}, though `fit` and `fit_each` can{remedy}")
    runner = Runner(*under_one_condition(model, data), integrator=integrator, tolerance=tolerance)
    return Estimator(runner, weights, whole_number("max_iterations", max_iterations, 0, 10**6))


def _as_floats(value: Any) -> np.ndarray:
    return np.asarray(value, float)


class Estimator:
    def __init__(self, runner: Runner, weights: str, most_iterations: int) -> None:
        model = runner.model
        self._start = first_start(model, Layout(model, [0]), guesses(model, runner.experiment))
        if not runner.is_exact:
            runner.verified(self._start, runner.run(self._start))
        self._runner, self._scheme = runner, Scheme(model, runner.recipe(), weights, runner.tolerance, most_iterations)
        self._function = cache(self._jitted)
        # For calls from Python, by the names that are given a guess.
        self._programs: dict[tuple[str, ...], Callable[..., Any]] = {}
        self.parameter_names = tuple(unknown.name for unknown in model.unknowns)

    def __call__(self, outputs: Any, inputs: Any = None, guess: Mapping[str, Any] | None = None) -> Found:
        """`outputs` is (samples, outputs), with NaN where nothing was measured, and `inputs` (samples, inputs).

        Unknowns that `guess` leaves out start from the model's. A fit that fails is not raised, but not `converged`.
        """
        require_64_bits()
        model, experiment = self._runner.model, self._runner.experiment
        outputs = as_samples("outputs", outputs, model.outputs, len(experiment) - experiment.lead)
        inputs = experiment.inputs if inputs is None else as_inputs(model, experiment, inputs)
        as_parameters(model, self._start, guess)
        arguments = (outputs, inputs, dict(guess or {}))
        # Inside another program even a constant is traced.
        is_outermost = not any(
            isinstance(it, jax.core.Tracer) for it in jax.tree.leaves([arguments, jnp.negative(1.0)])
        )
        function = self._function(is_cpu := traced_for_cpu())
        if not (is_outermost and is_cpu):
            return function(*arguments)
        if (names := tuple(sorted(arguments[2]))) not in self._programs:
            self._programs[names] = compiled(function, jax.tree.map(_as_floats, arguments), default_device())
        found: Found = jax.device_put(self._programs[names](*jax.tree.map(_as_floats, arguments)))
        return found

    def _jitted(self, is_cpu: bool) -> Callable[..., Found]:
        runner, scheme, model = self._runner, self._scheme, self._runner.model
        solve = differentiable(Solver(scheme, is_cpu), Traceable(runner), len(runner.experiment))
        names = [*self.parameter_names, *model.derived]

        @jax.jit
        @plain_promotion()
        def estimate(outputs: Value, inputs: Value, guess: dict[str, Value]) -> Found:
            outputs = jnp.pad(outputs, ((runner.experiment.lead, 0), (0, 0)), constant_values=np.nan)
            record = runner.record._replace(inputs=padded_inputs(model, inputs, len(runner.record.elapsed), jnp))
            case = scheme.case(knowns_for(model, runner.knowns, inputs, outputs), record, outputs)
            # An infinite reading is a fault, not a blank.
            case = jax.tree.map(
                jnp.asarray, case._replace(noise=jnp.where(jnp.isinf(outputs).any(), np.nan, case.noise))
            )
            start = jnp.array(as_parameters(model, suggested_values(model, self._start, inputs, outputs), guess), float)
            found = report(scheme, case, solve(start, case, jnp.asarray(runner.controls(effort=4))), is_cpu)
            values, stderr = (dict(zip(names, it, strict=True)) for it in (found.values, found.stderr))
            noise = dict(zip((output.name for output in model.outputs), found.noise, strict=True))
            return Found(values, stderr, found.converged, found.iterations, found.covariance, noise)

        return estimate
