"""A difference equation as a plant to try remedies on. Those refits go by the error of its simulation.

That is unbiased in an open loop whatever the noise is, so it is also the remedy for a wrong model of the noise.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Observed, Plant, Quantities, Simulated, measured_cells
from symid.blackbox.polynomial.difference import DifferenceEquations, delayed

if TYPE_CHECKING:
    from symid.blackbox.polynomial.result import ArxResult


class Refittable:
    """A record's unknowns are the coefficients a and b, a factor on each input, its offsets and its initial state.

    The factors are held at 1. They are there to be let go if the experiments have different gains.
    """

    def __init__(self, result: "ArxResult") -> None:
        self._result, self._equations = result, result._simulator.equations
        self._terms = [it for it in result._terms if it.letter in "ab"]
        self._offsets = [name for name in result._parameters if name.startswith("offset")]

    def plant(self) -> Plant:
        result, runs, offsets = self._result, self._result._runs, self._result._simulator.offsets
        inputs, outputs = len(result.inputs), len(result.outputs)
        coefficients = [result._parameters[it.name].value for it in self._terms]
        # The offsets are listed by output, and then by record if each has its own.
        levels = offsets[: max(len(self._offsets) // outputs, 1)].T
        x = np.concatenate([coefficients, np.ones(inputs), levels.ravel(), *(it.initial.ravel() for it in runs)])
        shared, states = len(coefficients) + inputs, runs[0].initial.size
        places = shared + np.arange(levels.size).reshape(len(levels), -1)
        columns = [
            np.r_[:shared, places[:, k % places.shape[1]], shared + levels.size + k * states + np.arange(states)]
            for k in range(len(runs))
        ]
        is_held = np.zeros(len(x), bool)
        is_held[len(coefficients) : shared], is_held[places] = True, not self._offsets
        records = [Observed.of(it.experiment, it.simulated) for it in runs]
        weights, targets = measured_cells(records)
        return Plant(
            records=records,
            inputs=result.inputs,
            outputs=result.outputs,
            simulate=self._simulate,
            quantities=self._quantities,
            x=x,
            lower=np.where(is_held, x, -np.inf),
            upper=np.where(is_held, x, np.inf),
            columns=columns,
            weights=weights,
            targets=targets,
            shared={f"the gain from '{name}'": len(coefficients) + j for j, name in enumerate(result.inputs)},
            is_linear=True,
            time_unit=runs[0].experiment.labels.unit("t"),
            most_runs=int(np.clip(3e8 / (sum(it.size for it in weights) * len(columns[0]) ** 2), 60, 1500)),
        )

    def _with(self, values: Sequence[float] | Array) -> DifferenceEquations:
        a, b = self._equations.a.copy(), self._equations.b.copy()
        for term, value in zip(self._terms, values, strict=False):
            (a if term.letter == "a" else b)[term.lag, term.output, term.source] = value
        return DifferenceEquations(a, b * values[len(self._terms) : len(self._terms) + b.shape[2]], ())

    def _simulate(self, _: int, values: Array, u: Array) -> Simulated | None:
        equations, (memory, outputs, inputs) = self._with(values), self._equations.b[1:].shape
        _coefficients, factors, offset, initial = np.split(values, np.cumsum([len(self._terms), inputs, outputs]))
        y = equations.simulate(u, offset, initial.reshape(memory, outputs))
        if not np.all(np.abs(y) < 1e100):
            return None
        # Each unknown's derivative obeys the same equation, with a forcing of its own.
        forcing = np.zeros((*y.shape, len(values)))
        for place, term in enumerate(self._terms):
            signal = -y[:, term.source] if term.letter == "a" else u[:, term.source]
            moved = delayed(signal, term.lag)
            forcing[:, term.output, place] = moved if term.letter == "a" else factors[term.source] * moved
            if term.letter == "b":
                forcing[:, term.output, len(self._terms) + term.source] += values[place] * moved
        forcing[:, :, len(self._terms) + inputs : len(values) - len(initial)] = np.eye(outputs)
        forcing[:memory, :, len(values) - len(initial) :] = np.eye(len(initial)).reshape(memory, outputs, len(initial))[
            : len(y)
        ]
        return Simulated(y, equations.solved(forcing))

    def _quantities(self, x: Array) -> Quantities:
        result, unit, count = self._result, np.eye(len(x)), len(self._terms)
        factors = count + np.array([it.source if it.letter == "b" else 0 for it in self._terms], int)
        found: Quantities = {}
        for place, term in enumerate(self._terms):
            is_b = term.letter == "b"
            factor = x[factors[place]] if is_b else 1.0
            found[term.name] = x[place] * factor, factor * unit[place] + is_b * x[place] * unit[factors[place]]
        first = count + len(result.inputs)
        found |= {name: (x[first + k], unit[first + k]) for k, name in enumerate(self._offsets)}
        steps = 1e-7 * (np.abs(x[:first]) + 1e-9)
        values, *moved = (self._derived(x + change) for change in (0 * x, *(steps[:, None] * unit[:first])))
        gradients = np.pad((np.array(moved) - values) / steps[:, None], ((0, len(x) - first), (0, 0)))
        return found | dict(zip(result._derived, zip(values, gradients.T, strict=True), strict=False))

    def _derived(self, x: Array) -> Array:
        """Return the static gains, and then the time constant that the first coefficient alone would give."""
        equations = self._with(x)
        gains = np.linalg.lstsq(equations.a.sum(axis=0), equations.b.sum(axis=0))[0]
        return np.append(gains, -self._result.sample_time / np.log(-x[0]) if -1 < x[0] < 0 else np.nan)
