"""Each output's solution as named coefficients with error bars, and as one set of equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from symid.analysis.spread import Spread
from symid.arrays import Array
from symid.blackbox.polynomial.difference import DifferenceEquations
from symid.blackbox.polynomial.lagged import LaggedRegression, OutputFit
from symid.blackbox.polynomial.result import Term
from symid.results.estimates import UNDETERMINED, Estimate
from symid.results.labels import Labels


@dataclass(frozen=True, eq=False)
class Signals:
    """The names of the signals, and the levels that were taken off them before fitting."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    input_levels: Array
    output_levels: Array


def equations_of(
    signals: Signals, fitted: Sequence[tuple[LaggedRegression, OutputFit]], on_output: bool
) -> tuple[DifferenceEquations, Array]:
    """With what is added to each equation, for each experiment."""
    records, orders = fitted[0][0].records, fitted[0][0].orders
    a, b = (np.zeros((orders.memory + 1, len(fitted), len(names))) for names in (signals.outputs, signals.inputs))
    a[0], offsets, noise = np.eye(len(fitted)), np.zeros((len(records.y), len(fitted))), []
    for i, (regression, solution) in enumerate(fitted):
        ends = np.cumsum([regression.poles, len(orders.input_lags), records.offsets, orders.nc])
        of_outputs, of_inputs, own, c, d = np.split(solution.theta, ends)
        a[1 : orders.na + 1, i, regression.sources] = of_outputs.reshape(len(regression.sources), orders.na).T
        for (j, lag), value in zip(orders.input_lags, of_inputs, strict=True):
            b[lag, i, j] = value
        if records.offsets:
            offsets[:, i] = (
                own + a[:, i].sum(axis=0) @ signals.output_levels - b[:, i].sum(axis=0) @ signals.input_levels
            )
        c, d = np.append(1.0, c), np.append(1.0, d)
        noise.append((np.convolve(a[: orders.na + 1, i, i], c) if on_output else c, d))
    return DifferenceEquations(a, b, tuple(noise)), offsets


class Coefficients:
    def __init__(self, signals: Signals, fitted: Sequence[tuple[LaggedRegression, OutputFit]], on_output: bool) -> None:
        self.signals, self._fitted = signals, fitted
        self.spreads = [Spread(regression.by_record(it), it.jacobian, spent=it.spent) for regression, it in fitted]
        self.terms: list[Term] = []
        self.parameters: dict[str, Estimate] = {}
        self._places: dict[Term, int] = {}
        for i in range(len(fitted)):
            self._add_output(i)
        self.equations, self.offsets = equations_of(signals, fitted, on_output)

    def _add_output(self, i: int) -> None:
        signals, (regression, solution) = self.signals, self._fitted[i]
        orders, unit, spread = regression.orders, np.eye(len(solution.theta)), self.spreads[i]
        own = f"_{signals.outputs[i]}" * (len(signals.outputs) > 1)
        plant = [
            Term(f"a{lag}{own}" + f"_{signals.outputs[j]}" * (len(regression.sources) > 1), "a", i, j, lag)
            for j in regression.sources
            for lag in range(1, orders.na + 1)
        ] + [
            Term(
                f"b{lag - orders.nk[j] + 1}{own}" + f"_{signals.inputs[j]}" * (len(signals.inputs) > 1), "b", i, j, lag
            )
            for j, lag in orders.input_lags
        ]
        counts = (("c", orders.nc), ("d", orders.nd))
        noise = [Term(f"{letter}{k + 1}{own}", letter, i, 0, k + 1) for letter, count in counts for k in range(count)]
        for place, term in (*enumerate(plant), *enumerate(noise, regression.size)):
            self.terms.append(term)
            self._places[term] = place
            self.parameters[term.name] = spread.estimate(solution.theta[place], unit[place])
        # The levels go back into the offset, which makes it a function of a and b too.
        levels = [
            signals.output_levels[it.source] if it.letter == "a" else -signals.input_levels[it.source] for it in plant
        ]
        count = regression.records.offsets
        for k in range(count):
            gradient = np.array(levels) @ unit[: len(plant)] + unit[len(plant) + k]
            value = signals.output_levels[i] + gradient @ solution.theta
            self.parameters[f"offset{own}" + f"[{k + 1}]" * (count > 1)] = spread.estimate(value, gradient)

    def derived(self, sample_time: float, labels: Labels) -> dict[str, Estimate]:
        """The static gains of a stable model, and what a first-order one is in continuous time."""
        if np.abs(self.equations.poles()).max(initial=0.0) >= 1 - 1e-9:
            return {}
        found, signals = self._gains(), self.signals
        units = (labels.ratio(y, u) for y in signals.outputs for u in signals.inputs)
        found = {name: replace(it, unit=unit) for (name, it), unit in zip(found.items(), units, strict=True)}
        orders = self._fitted[0][0].orders
        if len(signals.outputs) == len(signals.inputs) == orders.na == 1 and orders.nb[0] == 1:
            pole, spread = -self.parameters["a1"].value, self.spreads[0]
            if pole > 0:
                slope = -sample_time / (pole * math.log(pole) ** 2) * np.eye(len(self._fitted[0][1].theta))[0]
                found["time_constant"] = replace(
                    spread.estimate(-sample_time / math.log(pole), slope), unit=labels.unit("t")
                )
        return found

    def _gains(self) -> dict[str, Estimate]:
        signals, inverse = self.signals, np.linalg.inv(self.equations.a.sum(axis=0))
        gains, found = inverse @ self.equations.b.sum(axis=0), {}
        for i, j in np.ndindex(gains.shape):
            name = "gain" if gains.size == 1 else f"gain_{signals.outputs[i]}_{signals.inputs[j]}"
            gradients = [np.zeros(len(solution.theta)) for _, solution in self._fitted]
            for term, place in self._places.items():
                moved = {"a": -gains[term.source % len(gains), j], "b": float(term.source == j)}.get(term.letter, 0.0)
                gradients[term.output][place] = inverse[i, term.output] * moved
            parts = [spread.estimate(gains[i, j], it) for spread, it in zip(self.spreads, gradients, strict=True)]
            found[name] = self._combined(parts, [bool(it.any()) for it in gradients])
        return found

    def _combined(self, parts: Sequence[Estimate], used: Sequence[bool]) -> Estimate:
        """The equations' errors may be correlated in any way, so their effects are added as if they all agreed."""
        value, parts = parts[0].value, [part for part, is_used in zip(parts, used, strict=True) if is_used]
        if any(part.status for part in parts):
            return Estimate(value, status=UNDETERMINED)
        white, corrected, half = np.sum([(it.stderr, it.stderr_corrected, it.interval[1] - value) for it in parts], 0)
        return Estimate(value, float(white), float(corrected), (value - float(half), value + float(half)))
