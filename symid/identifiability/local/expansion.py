"""The outputs of a system and their sensitivities at one random point: Taylor coefficients, or samples."""

import random
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from symid.identifiability.local.equilibrium import equilibrium
from symid.identifiability.systems.arithmetic import Arithmetic, Balls
from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.tape import Tape, symbols_of
from symid.identifiability.systems.work import Work
from symid.spec.parts import TIME


class Expansion:
    def __init__(self, system: SmoothSystem, columns: Sequence[sp.Symbol]) -> None:
        self.system, self.columns = system, list(columns)
        self.states = list(system.equations)
        self.dynamics = Tape(system.equations.values())
        self.whole = Tape([*system.equations.values(), *system.outputs])
        self.start = Tape(system.initial[state] for state in self.states)
        self.signals = [*system.inputs, *system.switches]
        varying = {TIME, *self.states, *self.signals, *system.steady}
        self.constants = [x for x in dict.fromkeys([*columns, *symbols_of(system.expressions())]) if x not in varying]
        self.is_rational = self.whole.is_rational and self.start.is_rational and not system.steady
        # The latest order at which a part of the equations first moved, in the last expansion.
        self.latest_onset = 0

    def draw_signals(
        self, numbers: Arithmetic, length: int, rng: random.Random, scales: Mapping[sp.Symbol, float]
    ) -> dict[sp.Symbol, list[Any]]:
        """Taylor coefficients or samples of time, the inputs and the switches."""
        step, switches = self.system.step, self.system.switches
        times = [0, 1] if step is None else [numbers.number(k * step.p, step.q) for k in range(length)]
        signals = {TIME: times} | {
            signal: [numbers.draw(rng, scales.get(signal, 1.0)) for _ in range(length)] for signal in self.signals
        }
        if step is not None:
            # Mixing branches is exact only where they can alternate arbitrarily fast.
            taken = [rng.randint(0, len(switches)) for _ in range(length)]
            signals |= {switch: [int(k == branch) for branch in taken] for k, switch in enumerate(switches)}
        return signals

    def initial_states(
        self, numbers: Arithmetic, point: Mapping[sp.Symbol, Any]
    ) -> tuple[dict[sp.Symbol, Any], list[Any]]:
        """The point with the initial states added, and the values of the steps that gave them."""
        numbers.truncate_at(1)
        values = self.start.run(numbers, {symbol: numbers.series([value]) for symbol, value in point.items()})
        states = {state: values[place][0] for state, place in zip(self.states, self.start.results, strict=True)}
        return {**point, **states}, values

    def solve(
        self, numbers: Arithmetic, point: Mapping[sp.Symbol, Any], signals: Mapping[sp.Symbol, list[Any]], length: int
    ) -> dict[sp.Symbol, Any]:
        """The series of every symbol in continuous time, by Picard iteration. `point` holds the initial states."""
        given: dict[sp.Symbol, Any] = {}
        rates = [numbers.series([])] * len(self.states)
        for order in range(1 if self.states else length, length + 1):
            numbers.truncate_at(order)
            given = {symbol: numbers.series([value]) for symbol, value in point.items()}
            given |= {signal: numbers.series(coefficients[:order]) for signal, coefficients in signals.items()}
            for state, rate in zip(self.states, rates, strict=True):
                given[state] += numbers.integral(rate)
            if order < length:
                values = self.dynamics.run(numbers, given)
                rates = [values[place] for place in self.dynamics.results]
        return given

    def sensitivities(
        self,
        numbers: Arithmetic,
        point: Mapping[sp.Symbol, Any],
        signals: Mapping[sp.Symbol, list[Any]],
        length: int,
        rng: random.Random,
        work: Work,
    ) -> list[list[Any]]:
        """A row for each output and each order or sample, with a column for each unknown."""
        point, slopes = self._initial(numbers, point, rng, work)
        size, count = len(self.whole.steps), len(self.states)
        height = count + len(self.system.outputs)
        product = 2 + height * (count + 10) * len(self.columns) / 500
        index = {symbol: i for i, symbol in enumerate([*self.states, *self.columns])}
        work.spend(numbers.cost * length * (size * (3 + length / 25) + product))
        rows: list[list[Any]] = []
        if self.system.step is not None:
            for k in range(length):
                given = {symbol: numbers.series([value]) for symbol, value in point.items()}
                given |= {signal: numbers.series([samples[k]]) for signal, samples in signals.items()}
                values = self.whole.run(numbers, given)
                by_state, by_unknown = self._jacobians(numbers, self.whole, values, index, count, work)
                total = (by_unknown[0] + by_state[0] * slopes).tolist()
                slopes = numbers.matrix(total[:count])
                rows += total[count:]
                for state, place in zip(self.states, self.whole.results, strict=False):
                    point[state] = values[place][0]
                    numbers.watch(point[state])
            return rows
        values = self.whole.run(numbers, self.solve(numbers, point, signals, length))
        self.latest_onset = self._latest_onset(numbers, values, length)
        by_state, by_unknown = self._jacobians(numbers, self.whole, values, index, count, work)
        work.spend(numbers.cost * length * len(by_state) * product / 2)
        history = [slopes]
        for k in range(length):
            total = by_unknown.get(k, numbers.matrix(height, len(self.columns)))
            for j, matrix in by_state.items():
                if j <= k and count:
                    total = total + matrix * history[k - j]
            listed = total.tolist()
            rows += listed[count:]
            if count:
                history.append(numbers.matrix(listed[:count]) * numbers.number(1, k + 1))
        return rows

    def _initial(
        self, numbers: Arithmetic, point: Mapping[sp.Symbol, Any], rng: random.Random, work: Work
    ) -> tuple[dict[sp.Symbol, Any], Any]:
        """The point with the initial states, and their Jacobian."""
        numbers.truncate_at(1)
        levels, point, moves = list(self.system.steady), dict(point), None
        if levels:
            assert isinstance(numbers, Balls)
            steady, moves = equilibrium(self.system, numbers, point, self.columns, rng, work)
            point |= dict(zip(levels, steady, strict=True))
        point, values = self.initial_states(numbers, point)
        index = {symbol: i for i, symbol in enumerate([*levels, *self.columns])}
        by_level, by_unknown = self._jacobians(numbers, self.start, values, index, len(levels), work)
        return point, by_unknown[0] + by_level[0] * moves if levels else by_unknown[0]

    def _jacobians(
        self,
        numbers: Arithmetic,
        tape: Tape,
        values: list[Any],
        index: Mapping[sp.Symbol, int],
        split: int,
        work: Work,
    ) -> tuple[dict[int, Any], dict[int, Any]]:
        """The Jacobians by the first `split` symbols and by the rest, as matrices for the orders that occur."""
        widths = (split, len(index) - split)
        left, right = ({0: numbers.matrix(len(tape.results), width)} for width in widths)
        for i, gradient in enumerate(tape.gradients(numbers, values, index)):
            work.spend(numbers.cost * len(gradient) * (3 + numbers.length))
            for j, series in gradient.items():
                matrices, width, column = (left, widths[0], j) if j < split else (right, widths[1], j - split)
                for k, coefficient in enumerate(series.coeffs()):
                    if k not in matrices:
                        matrices[k] = numbers.matrix(len(tape.results), width)
                    matrices[k][i, column] = coefficient
        return left, right

    def _latest_onset(self, numbers: Arithmetic, values: list[Any], length: int) -> int:
        # A high power of a state that starts at zero can hide behind any fixed number of coefficients.
        latest, vanishing = 0, []
        for step, series in zip(self.whole.steps, values, strict=True):
            orders = (k for k, coefficient in enumerate(series.coeffs()) if k and not numbers.is_zero(coefficient))
            onset = next(orders, 0)
            vanishing.append(not onset and numbers.is_zero(series[0]))
            if vanishing[-1] and step.operation in ("multiply", "power"):
                onset = 0 if any(vanishing[operand] for operand in step.operands) else length
            latest = max(latest, onset)
        return latest
