"""The outputs of a rational system as polynomials in its unknowns, one order or one sample at a time."""

from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

import sympy as sp

from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.tape import Operation, Tape
from symid.identifiability.uniqueness.ideal import Ideal, Polynomial


class PolynomialSeries:
    """The Taylor coefficients of a tape's steps, kept small by the equations known so far."""

    def __init__(self, tape: Tape, ideal: Ideal) -> None:
        self.ideal = ideal
        self.steps: list[Operation] = []
        places: list[int] = []
        for operation, operands, detail in tape.steps:
            operands = tuple(places[operand] for operand in operands)
            if operation == "power":
                self.steps.append(Operation("multiply", operands * 2))
                self.steps += [Operation("multiply", (len(self.steps) - 1 + k, *operands)) for k in range(detail - 2)]
            else:
                self.steps.append(Operation(operation, operands, detail))
            places.append(len(self.steps) - 1)
        self.results = [places[place] for place in tape.results]
        self.series: list[list[Polynomial]] = [[] for _ in self.steps]

    def extend(self, given: Mapping[sp.Symbol, Polynomial]) -> list[Polynomial]:
        """The next coefficient of each result, from that of each symbol; a missing symbol has none."""
        ideal, zero = self.ideal, self.ideal.ring.constant(0)
        for (operation, operands, detail), own in zip(self.steps, self.series, strict=True):
            parts = [self.series[operand] for operand in operands]
            match operation:
                case "symbol":
                    value = zero + given.get(detail, 0)
                case "number":
                    value = zero if own else zero + ideal.numbers.number(*detail)
                case "add":
                    value = sum((part[-1] for part in parts), zero)
                case "multiply":
                    value = sum((a * b for a, b in zip(parts[0], reversed(parts[1]), strict=True)), zero)
                case _ if not own:
                    value = ideal.reciprocal(parts[0][0])
                case _:
                    earlier = sum((a * b for a, b in zip(parts[0][1:], reversed(own), strict=True)), zero)
                    value = -own[0] * ideal.reduce(earlier)
            own.append(ideal.reduce(value))
        return [self.series[place][-1] for place in self.results]

    def simplify(self) -> None:
        self.series = [[self.ideal.reduce(coefficient) for coefficient in own] for own in self.series]


def output_terms(
    system: SmoothSystem, constants: Mapping[sp.Symbol, Any], signals: Mapping[sp.Symbol, list[Any]], ideal: Ideal
) -> Iterator[list[Polynomial]]:
    """For each order, or each sample in discrete time, a polynomial for each output."""
    states = list(system.equations)
    tape = Tape([*system.equations.values(), *system.outputs])
    values = PolynomialSeries(Tape(system.initial[state] for state in states), ideal).extend(constants)
    series = PolynomialSeries(tape, ideal)
    for k in count():
        given = {signal: terms[k] for signal, terms in signals.items() if k < len(terms)}
        given |= dict(zip(states, values, strict=True))
        if system.step is None:
            series.simplify()
            results = series.extend(given if k else {**constants, **given})
            values = [rate * ideal.numbers.number(1, k + 1) for rate in results[: len(states)]]
        else:
            results = PolynomialSeries(tape, ideal).extend({**constants, **given})
            values = results[: len(states)]
        yield results[len(states) :]
