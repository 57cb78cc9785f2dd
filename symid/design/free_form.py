"""`symid.design_free_form`: a piecewise-constant input, optimised by gradient through the sensitivities."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from symid.compiler.binding import experiment_for, record_of
from symid.compiler.compiled import guesses, require_values
from symid.compiler.lowering import Value
from symid.compiler.program import Recipe, assemble
from symid.compiler.simulator import Simulator
from symid.data.record import Array, Data
from symid.data.signals import Signal
from symid.design.criteria import CRITERIA, DesignedInput, measures_of
from symid.design.plan import measure_table
from symid.design.sweeping import Noise, noise_levels, record_for
from symid.errors import ModelError, SymidError, require_choice
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

# A size, for a range around zero, or (low, high).
Range = float | tuple[float, float]

MOST_SAMPLES = 20_000
_MOST_SUBSTEPS = 64
_STARTS = 4
_PENALTY = 2000.0


def range_of(name: str, given: Range) -> tuple[float, float]:
    low, high = given if isinstance(given, tuple | list) else (-given, given)
    if not low < high:
        raise SymidError(f"the limits of '{name}' must be a size above zero, or a low and a higher value")
    return float(low), float(high)


def per_input(model: Model, given: Any, what: str) -> list[Any]:
    names = [it.name for it in model.inputs]
    if not isinstance(given, Mapping):
        return [given] * len(names)
    for name in given:
        require_choice("input", name, names)
    if len(given) < len(names):
        raise SymidError(f"give the {what} of every input: {', '.join(names)}")
    return [given[name] for name in names]


@dataclass(frozen=True)
class _Limits:
    """Levels are (inputs, pieces), between -1 and 1 of each input's range."""

    middle: Array
    half: Array
    largest_change: Array
    output_low: Array
    output_high: Array

    def kept(self, levels: Array) -> Array:
        """The nearest levels, going forwards from the middle, that respect the amplitude and the rate."""
        levels, before = np.clip(levels, -1, 1), np.zeros(len(levels))
        for k in range(levels.shape[1] if np.any(self.largest_change < 2) else 0):
            before = levels[:, k] = np.clip(levels[:, k], before - self.largest_change, before + self.largest_change)
        return levels

    def excess(self, outputs: Value, xp: Any = np) -> Value:
        """How far each output is beyond its limits, as a share of their size."""
        limits = np.abs([self.output_low, self.output_high])
        size = np.maximum(np.where(np.isfinite(limits), limits, 0).max(axis=0), 1e-300)
        size = np.where(
            np.isfinite(limits).all(axis=0),
            (self.output_high - self.output_low) / 2,
            np.where(size > 1e-300, size, 1.0),
        )
        return xp.maximum(xp.maximum(outputs - self.output_high, self.output_low - outputs), 0) / size


def design_free_form(
    model: ModelLike,
    *,
    samples: int,
    dt: float,
    amplitude: Range | Mapping[str, Range] = 1.0,
    rate: float | Mapping[str, float] = math.inf,
    output_limits: Mapping[str, Range] | None = None,
    hold: float | None = None,
    criterion: str = "D",
    noise: Noise = None,
    iterations: int = 150,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> DesignedInput:
    """The best input by `criterion` that is constant over pieces of length `hold`, by default 100 of them.

    `amplitude` and `output_limits` are sizes or (low, high). `rate` limits the change from one piece to
    the next, divided by `hold`. Without `noise`, each output's noise is taken to be in proportion to its size.
    """
    model = load(model)
    require_choice("criterion", criterion, CRITERIA)
    if samples > MOST_SAMPLES:
        raise SymidError(f"a free-form input has at most {MOST_SAMPLES:,} samples, not {samples:,}")
    if not model.unknowns or any(delay.kind == "state" for delay in model.delays):
        raise ModelError(
            f"{model.label}: a free-form design needs unknown parameters, and no delay inside a feedback loop"
        )
    square = Signal("square", samples=samples, dt=dt, seed=seed)
    rows = max(round(hold / dt) if hold else samples // 100, 1)
    search = _Search(
        model,
        square,
        rows,
        _limits(model, amplitude, rate, output_limits or {}, rows * dt),
        criterion,
        noise_levels(model, noise),
    )
    pieces, names = -(-samples // rows), [it.name for it in model.inputs]
    frequencies = np.geomspace(0.5 / (samples * dt), 0.5 / (rows * dt), 40)
    waves = [square.replace(frequency=f)._generate(np, names, {})[:, ::rows] for f in frequencies]
    squares = [
        best for wave in waves if (best := search.best_of([size * wave for size in (1, 0.8, 0.6, 0.45, 0.3, 0.15)]))
    ]
    if not squares:
        raise SymidError(
            f"{model.label}: no square wave keeps the outputs within their "
            "limits and can be simulated; check the limits"
        )
    reference = max(squares, key=lambda it: it.score)
    random = np.random.default_rng(seed)
    starts = [reference.levels, reference.levels * np.linspace(0.1, 1, pieces)]
    starts += [
        np.repeat(random.uniform(-1, 1, (len(names), pieces)), 2 + 4 * k, axis=1)[:, :pieces]
        for k in range(_STARTS - 2)
    ]
    ends = search.climb(
        np.array(starts) * 0.98 + 0.02 * random.uniform(-1, 1, np.shape(starts)),
        iterations,
        progress or (lambda _: None),
    )
    found = [best for levels in ends if (best := search.best_of([levels], shrinking=True))]
    best = max([reference, *found], key=lambda it: it.score)
    warnings = ["no input better than the square wave was found"] if best is reference else []
    if best.measures["s_min"] == 0:
        warnings.append("the input does not determine every parameter; see `symid check`")
    title = f"Free-form input for {model.name}, by {CRITERIA[criterion].words}"
    return DesignedInput(
        title, search.data(best.levels), best.measures, reference.measures, {"hold": rows * dt}, tuple(warnings)
    )


def _limits(model: Model, amplitude: Any, rate: Any, outputs: Mapping[str, Range], hold: float) -> _Limits:
    low, high = (
        np.array([range_of("amplitude", it) for it in per_input(model, amplitude, "amplitude")]).reshape(-1, 2).T
    )
    rates = np.array(per_input(model, rate, "rate"), float)
    if not np.all((rates > 0) & np.isfinite(high - low)):
        raise SymidError("an amplitude must be finite, and a rate above zero")
    for name in outputs:
        require_choice("output", name, [it.name for it in model.outputs])
    bounds = np.array([range_of(it.name, outputs.get(it.name, math.inf)) for it in model.outputs])
    return _Limits((high + low) / 2, (high - low) / 2, rates * hold / ((high - low) / 2), *bounds.T)


@dataclass(frozen=True)
class _Candidate:
    levels: Array
    measures: dict[str, float]
    score: float


class _Search:
    def __init__(
        self, model: Model, square: Signal, rows: int, limits: _Limits, criterion: str, noise: Array | None
    ) -> None:
        self.model, self.t, self.rows, self.limits, self.criterion, self.noise = (
            model,
            square.t,
            rows,
            limits,
            criterion,
            noise,
        )
        self.values = require_values(
            model, guesses(model, experiment_for(model, record_for(model, square), need_outputs=False))
        )
        self.simulator: Simulator | None = None
        self.steps_per_row = 1.0

    def _inputs(self, levels: Value, xp: Any) -> Value:
        samples = xp.repeat(levels, self.rows, axis=1)[:, : len(self.t)]
        # A model with an operating point takes it from the first sample, which therefore stays in the middle.
        samples = samples * (np.arange(len(self.t)) > 0) if self.model.rest_levels else samples
        return self.limits.middle[:, None] + self.limits.half[:, None] * samples

    def data(self, levels: Array) -> Data:
        return Data(
            {"t": self.t} | {it.name: row for it, row in zip(self.model.inputs, self._inputs(levels, np), strict=True)}
        )

    def best_of(self, trials: list[Array], shrinking: bool = False) -> _Candidate | None:
        """The best trial within the limits, by the checked simulator.

        A `shrinking` one is scaled down until it is within.
        """
        found = []
        for levels in map(self.limits.kept, trials):
            for _ in range(12 if shrinking else 1):
                simulator = Simulator(self.model, experiment_for(self.model, self.data(levels), need_outputs=False))
                if not (trace := simulator.run(self.values)).ok:
                    break
                self.simulator, self.steps_per_row = (
                    simulator,
                    max(self.steps_per_row, trace.status.steps / len(self.t)),
                )
                if (excess := self.limits.excess(trace.outputs).max()) == 0:
                    grams = np.einsum("nop,noq->opq", trace.jacobian, trace.jacobian)
                    table = measure_table(
                        self.model, grams[None], np.sum(trace.outputs**2, axis=0)[None], self.values[None], self.noise
                    )
                    measures = {name: float(column[0]) for name, column in measures_of(table).items()}
                    found.append(
                        _Candidate(
                            levels, measures, CRITERIA[self.criterion].sign * measures[CRITERIA[self.criterion].column]
                        )
                    )
                    break
                levels = levels / (1.001 + excess)
        return max(found, key=lambda it: it.score, default=None)

    def climb(self, starts: Array, iterations: int, progress: Callable[[str], None]) -> Array:
        """Projected Adam from all starts at once; each gives the best levels that it passed through."""
        optimiser = optax.adam(optax.cosine_decay_schedule(0.2, max(iterations, 1), 0.03))
        loss_and_slope, update = jax.jit(jax.vmap(jax.value_and_grad(self._loss()))), jax.jit(optimiser.update)
        levels = np.array([self.limits.kept(start) for start in starts])
        state, best, least = optimiser.init(levels), levels.copy(), np.full(len(starts), np.inf)
        for iteration in range(iterations):
            progress(f"Optimising the input: iteration {iteration + 1} of {iterations}")
            losses, slopes = map(np.asarray, loss_and_slope(levels))
            better = losses < least
            best[better], least[better] = levels[better], losses[better]
            change, state = update(np.nan_to_num(slopes, posinf=0.0, neginf=0.0), state)
            levels = np.array([self.limits.kept(each) for each in levels + np.asarray(change)])
        return best

    def _loss(self) -> Callable[[Value], Value]:
        """Reverse differentiation needs a fixed number of steps, so this only steers; `best_of` has the last word."""
        simulator, values = self.simulator, self.values
        assert simulator is not None
        recipe = simulator.recipe(substeps=1)
        if simulator.integrator != "direct" and not (simulator.is_exact and recipe.even):
            divisions = math.ceil(self.steps_per_row * (1 if simulator.integrator == "rk4" else 3))
            if divisions > _MOST_SUBSTEPS or simulator.integrator == "stiff":
                raise ModelError(
                    f"{self.model.label}: the model is too stiff at this sample time for a free-form design"
                )
            recipe = Recipe("rk4", substeps=divisions)
        run, record = assemble(self.model, recipe), record_of(self.model, simulator.experiment, len(self.t))
        sizes = np.where(values != 0, values, 1.0)

        def loss(levels: Value) -> Value:
            own = jax.tree.map(jnp.asarray, record._replace(inputs=self._inputs(levels, jnp)))
            (outputs, rows), _ = run(jnp.asarray(values), jnp.asarray(simulator.knowns), own, simulator.controls())
            normed = self.noise is None or self.criterion not in "DAE"
            scales = jnp.sqrt(jnp.sum(outputs**2, axis=0) * outputs.shape[1]) + 1e-150 if normed else self.noise
            rows = (rows * sizes / jnp.asarray(scales)[:, None]).reshape(-1, len(values))
            return _badness(rows.T @ rows, self.criterion) + _PENALTY * jnp.mean(self.limits.excess(outputs, jnp) ** 2)

        return loss


def _badness(information: Value, criterion: str) -> Value:
    """The criterion's logarithm, with its sign such that lower is better."""
    information += 1e-13 * jnp.trace(information) * jnp.eye(len(information))
    if criterion == "D":
        return -jnp.linalg.slogdet(information)[1] / len(information)
    if criterion in ("A", "s_i_min"):
        return jnp.log((jnp.sum if criterion == "A" else jnp.max)(jnp.diag(jnp.linalg.inv(information))))
    eigenvalues = jnp.log(jnp.linalg.eigvalsh(information))
    return (eigenvalues[-1] if criterion == "ratio" else 0.0) - eigenvalues[0]
