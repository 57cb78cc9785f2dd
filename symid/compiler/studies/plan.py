"""A model with conditions, split so that one program serves them all and none pays for another's parameters.

A *slot* is a parameter or constant of the equations, which a condition fills with a number or with an unknown. The
*core* is the dynamics alone. Its gradients have a column for each of its slots that is ever fitted, and spare columns
for the unknowns that reach an experiment only through its start. The outputs are read off the core's states afterwards.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.dynamics.branches import branches_of
from symid.compiler.studies.readout import Readout
from symid.spec.algebra.timing import switch_times
from symid.spec.language.functions import Sign, Where
from symid.spec.language.implicit import Implicit
from symid.spec.model import Model
from symid.spec.parts import TIME, Condition, Output, Parameter
from symid.spec.parts import Input as Signal

NONE = -1


class Filling(NamedTuple):
    """For each of some slots: the place of the unknown in it, or `NONE` and the number in it."""

    places: Array
    numbers: Array

    def values(self, unknowns: Array) -> Array:
        return np.where(self.places == NONE, self.numbers, np.append(unknowns, 0.0)[self.places])

    def spread(self, count: int) -> Array:
        """The derivatives of the slots by all `count` unknowns."""
        return (self.places[:, None] == np.arange(count)).astype(float)


class Plan:
    def __init__(self, model: Model) -> None:
        self.model, self._places = model, {it.name: k for k, it in enumerate(model.unknowns)}
        fitted = {key for it in model.conditions.values() for key, name in it.values.items() if name in self._places}
        fitted |= self._places.keys()
        statics = [*self._places, *model.knowns]
        starts = [it.initial for it in model.states if it.initial is not None]
        # Only the core can keep an algebraic unknown on its branch, so the outputs are read off the core's solutions.
        solved = {it: sp.Symbol(f"solved {k}") for k, it in enumerate(_followed_in_outputs(model))}
        dynamics = [
            *solved,
            *(it.equation for it in model.states),
            *starts,
            *model._of_events,
            *(it.length for it in model.delays),
        ]
        used = _names(dynamics) | {it.source for it in model.delays}
        self.tied, self.held = (
            [it for it in statics if it in used and (it in fitted) == kind] for kind in (True, False)
        )
        self.inputs = [k for k, it in enumerate(model.inputs) if it.name in used]
        #: Guards that only time moves, which become inputs of the core: rows can then be put where they switch.
        self.timers = [] if self.inputs or model.delays or model.kind != "continuous" else self._timers()
        shown = _names([*(it.equation for it in model.outputs), *model._noises])
        self.equilibrates = bool(model.states) and any(it.equilibrate for it in model.conditions.values())
        self.switch_times = switch_times(model) if self.equilibrates else []
        signals = [it for it in model.states if self.equilibrates or it.name in shown]
        signals = [*signals, *(it for it in model.delays if it.name in shown)] or [*model.states[:1]]  # type: ignore[list-item]
        self.moving, self.fixed = (
            [it for it in statics if it in shown and (it in fitted) == kind] for kind in (True, False)
        )
        given = [
            *(Output(it.name, it.symbol) for it in signals),
            *(Output(it.name, call) for call, it in solved.items()),
        ]
        self.readout = Readout(model, [it.name for it in given], solved, self.moving, self.fixed)
        self._carried: dict[str, list[int]] = {}
        spares = max((len(self.carried(it)) for it in model.conditions.values()), default=0)
        self.core = self._core(spares, given) if given else None
        # The last equilibria found, for the experiments that share one.
        self.equilibria: dict[tuple[object, ...], object] = {}

    def filling(self, entries: Iterable[str | float]) -> Filling:
        pairs = [
            (self._places.get(it, NONE), self.model.knowns.get(it, 0.0)) if isinstance(it, str) else (NONE, it)
            for it in entries
        ]
        return Filling(np.array([it[0] for it in pairs], int), np.array([it[1] for it in pairs], float))

    def slots(self, names: Sequence[str], condition: Condition) -> Filling:
        return self.filling(condition.values.get(it, it) for it in names)

    def carried(self, condition: Condition) -> list[int]:
        """The unknowns that only a spare column can carry."""
        if condition.name not in self._carried:
            reaching = set(self.filling(condition.starts.values()).places.tolist())
            if condition.equilibrate:
                before = self.model.conditions[condition.equilibrate]
                reaching |= {*self.slots(self.tied, before).places.tolist(), *self.carried(before)}
            self._carried[condition.name] = sorted(reaching - {NONE, *self.slots(self.tied, condition).places.tolist()})
        return self._carried[condition.name]

    def columns(self, condition: Condition) -> Filling:
        """The core's unknowns."""
        assert self.core is not None
        tied, carried = self.slots(self.tied, condition), self.carried(condition)
        idle = len(self.core.unknowns) - len(self.tied) - len(carried)
        places = np.array([*tied.places, *carried, *[NONE] * idle], int)
        return Filling(places, np.pad(tied.numbers, (0, len(carried) + idle)))

    def _timers(self) -> list[sp.Expr]:
        guards = {part.args[0] for it in self.model.states for part in it.equation.atoms(Where, Sign)}
        timed = [it for it in guards if it.has(TIME) and _names([it]) <= {TIME.name, *self.held}]
        return sorted(
            (it for it in timed if it.is_polynomial(TIME) and not it.diff(TIME).has(TIME)), key=sp.default_sort_key
        )

    def _core(self, spares: int, outputs: Sequence[Output]) -> Model:
        model, switches = self.model, {it: Signal(f"switch {k}") for k, it in enumerate(self.timers)}
        states = [replace(it, equation=_switched(it.equation, switches)) if switches else it for it in model.states]
        return replace(
            model,
            inputs=(*(model.inputs[k] for k in self.inputs), *switches.values()),
            parameters=tuple(Parameter(it) for it in [*self.tied, *(f"spare {k}" for k in range(spares))]),
            constants=dict.fromkeys(self.held, 0.0),
            states=tuple(states),
            outputs=tuple(outputs),
            record_parameters=(),
            conditions={},
            fitted_records={},
            _is_core=True,
        )


def _followed_in_outputs(model: Model) -> list[sp.Expr]:
    if not (branches := branches_of(model)).symbols or not model.states:
        return []
    calls = sp.Tuple(*(it.equation for it in model.outputs)).atoms(Implicit)
    return sorted(filter(branches.is_followed, calls), key=sp.default_sort_key)


def _switched(expression: sp.Expr, switches: Mapping[sp.Expr, Signal]) -> sp.Expr:
    return expression.replace(
        lambda it: isinstance(it, Where | Sign) and it.args[0] in switches,
        lambda it: it.func(switches[it.args[0]].symbol, *it.args[1:]),
    )


def _names(expressions: Iterable[sp.Expr]) -> set[str]:
    return {symbol.name for it in expressions for symbol in it.free_symbols}


@lru_cache(maxsize=16)
def plan_of(model: Model) -> Plan:
    return Plan(model)
