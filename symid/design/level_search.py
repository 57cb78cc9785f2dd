"""Scoring and improving the levels of a free-form input."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from symid.arrays import Array
from symid.compiler.compile import guesses, require_values
from symid.compiler.integrators.assembly import Recipe, assemble
from symid.compiler.records import experiment_for, record_of
from symid.compiler.runner import Runner
from symid.compiler.symbolic.terms import Value
from symid.data.record import Data
from symid.data.signals.signal import Signal
from symid.design.criteria import CRITERIA, measures_of
from symid.design.limits import Limits
from symid.errors import ModelError
from symid.spec.model import Model
from symid.sweeps.operating_point import reduced, resting_outputs, shifts
from symid.sweeps.plan import measure_table
from symid.sweeps.sweep import record_for

_MOST_SUBSTEPS = 64
STARTS = 4
# In pieces. As many as there are starts, so that one compiled program serves both.
_SHIFTS = (-4, -1, 1, 4)
_PENALTY = 2000.0
# Adam's first stride, and the share of the iterations: long strides explore, and short ones keep the edges.
_STAGES = ((0.2, 1.0), (0.03, 0.4), (0.03, 0.4))


@dataclass(frozen=True)
class Candidate:
    levels: Array
    measures: dict[str, float]
    score: float


class LevelSearch:
    def __init__(self, model: Model, square: Signal, limits: Limits, criterion: str, noise: Array | None) -> None:
        self.model, self.t, self.limits, self.criterion, self.noise = model, square.t, limits, criterion, noise
        self.values = require_values(
            model, guesses(model, experiment_for(model, record_for(model, square), need_outputs=False))
        )
        self.runner: Runner | None = None
        self.steps_per_row = 1.0

    def data(self, levels: Array) -> Data:
        return Data(
            {"t": self.t}
            | {it.name: row for it, row in zip(self.model.inputs, self.limits.inputs(levels), strict=True)}
        )

    def best_of(self, trials: list[Array], shrinking: bool = False) -> Candidate | None:
        """The best trial within the limits, by the checked runner.

        A `shrinking` one is scaled down until it is within.
        """
        found = []
        for levels in map(self.limits.kept, trials):
            for _ in range(12 if shrinking else 1):
                runner = Runner(self.model, experiment_for(self.model, self.data(levels), need_outputs=False))
                if not (trace := runner.run(self.values)).ok:
                    break
                self.runner, self.steps_per_row = (
                    runner,
                    max(self.steps_per_row, trace.status.steps / len(self.t)),
                )
                if (excess := self.limits.excess(trace.outputs).max()) == 0:
                    table = measure_table(runner, trace, self.values, self.noise)
                    measures = {name: float(column[0]) for name, column in measures_of(table).items()}
                    found.append(
                        Candidate(
                            levels, measures, CRITERIA[self.criterion].sign * measures[CRITERIA[self.criterion].column]
                        )
                    )
                    break
                levels = levels / (1.001 + excess)
        return max(found, key=lambda it: it.score, default=None)

    def climb(self, starts: Array, iterations: int, progress: Callable[[str], None]) -> Array:
        """Gradient steps and moves of the edges take turns, from all starts at once."""
        evaluate = jax.jit(jax.vmap(jax.value_and_grad(self._loss())))

        def losses_of(trials: Array) -> Array:
            return np.nan_to_num(evaluate(trials)[0], nan=np.inf)

        levels = np.array([self.limits.kept(start) for start in starts])
        ends: list[Array] = []
        for stage, (stride, share) in enumerate(_STAGES, start=1):
            progress(f"Optimising the input: stage {stage} of {len(_STAGES)}")
            levels = self._descend(levels, evaluate, stride, max(round(share * iterations), 1))
            levels = np.array([self._slide(each, losses_of, round(share * iterations / 2)) for each in levels])
            ends.extend(levels)
        return np.array(ends)

    def _descend(self, levels: Array, evaluate: Callable[[Array], Any], stride: float, iterations: int) -> Array:
        """Projected Adam. Each start gives the best levels that it passed through."""
        optimiser = optax.adam(optax.cosine_decay_schedule(stride, iterations, 0.03))
        update = jax.jit(optimiser.update)
        state, best, least = optimiser.init(levels), levels.copy(), np.full(len(levels), np.inf)
        for _ in range(iterations):
            losses, slopes = map(np.asarray, evaluate(levels))
            better = losses < least
            best[better], least[better] = levels[better], losses[better]
            change, state = update(np.nan_to_num(slopes, posinf=0.0, neginf=0.0), state)
            levels = np.array([self.limits.kept(each) for each in levels + np.asarray(change)])
        return best

    def _slide(self, levels: Array, losses_of: Callable[[Array], Array], attempts: int) -> Array:
        """Move the large jumps in time. A gradient cannot, when the levels on both sides are at their limits."""
        waiting: list[list[int]] = []
        least, improved = losses_of(np.array([levels] * len(_SHIFTS)))[0], True
        for _ in range(attempts):
            if not waiting and improved:
                waiting, improved = np.argwhere(np.abs(np.diff(levels)) > 0.5).tolist(), False
            if not waiting:
                break
            line, edge = waiting.pop()
            trials = np.array([levels] * len(_SHIFTS))
            for trial, shift in zip(trials, _SHIFTS, strict=True):
                first, last = sorted((edge + 1, max(edge + 1 + shift, 0)))
                trial[line, first:last] = levels[line, edge + (shift < 0)]
            trials = np.array([self.limits.kept(trial) for trial in trials])
            if (losses := losses_of(trials)).min() < least:
                levels, least, improved = trials[losses.argmin()], losses.min(), True
        return levels

    def _loss(self) -> Callable[[Value], Value]:
        """Reverse differentiation needs a fixed number of steps, so this only steers; `best_of` has the last word."""
        runner, values = self.runner, self.values
        assert runner is not None
        if self.model.events:
            raise ModelError(f"{self.model.label}: a free-form design cannot follow [events]; design within a class")
        recipe = runner.recipe(substeps=1)
        if runner.integrator != "direct" and not (runner.is_exact and recipe.even):
            divisions = math.ceil(self.steps_per_row * (1 if runner.integrator == "rk4" else 3))
            if divisions > _MOST_SUBSTEPS or runner.integrator in ("stiff", "bdf"):
                raise ModelError(
                    f"{self.model.label}: the model is too stiff at this sample time for a free-form design"
                )
            recipe = Recipe("rk4", substeps=divisions)
        run, record = assemble(self.model, recipe), record_of(self.model, runner.experiment, len(self.t))
        sizes = np.where(values != 0, values, 1.0)

        def loss(levels: Value) -> Value:
            own = jax.tree.map(jnp.asarray, record._replace(inputs=self.limits.inputs(levels, jnp)))
            (outputs, gradients), _ = run(jnp.asarray(values), jnp.asarray(runner.knowns), own, runner.controls())
            normed = self.noise is None or self.criterion not in "DAE"
            scales = jnp.sqrt(jnp.sum(outputs**2, axis=0) * outputs.shape[1]) + 1e-150 if normed else self.noise
            gradients = gradients * sizes / jnp.asarray(scales)[:, None]
            information = jnp.einsum("nop,noq->pq", gradients, gradients)
            if not normed and resting_outputs(self.model).any():
                information = reduced(information, shifts(self.model, gradients.sum(axis=0), own.inputs, jnp), jnp)
            return _badness(information, self.criterion) + _PENALTY * jnp.mean(self.limits.excess(outputs, jnp) ** 2)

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
