"""The levels at which a plant rests. With an operating point, transfer blocks act on the deviations from them."""

from collections.abc import Collection, Set

import sympy as sp

from symid.spec.building.declarations import Declarations
from symid.spec.building.delays import Delays
from symid.spec.language.expressions import checked
from symid.spec.language.parser import ExpressionError, Node
from symid.spec.parts import TIME, Condition, Parameter, RestLevel, State


class OperatingPoint:
    """Collects the levels that one model uses."""

    def __init__(
        self, declared: Declarations, delays: Delays, impulses: Set[str], conditions: Collection[Condition]
    ) -> None:
        self._declared, self._delays, self._impulses = declared, delays, impulses
        self._conditions = conditions
        self._kind = declared.operating_point
        self._levels: dict[str, RestLevel] = {}

    def deviation(self, signal: sp.Expr) -> sp.Expr:
        return signal if self._kind == "none" else signal - self._at_rest(signal)

    def level_of_entry(self, name: str) -> sp.Expr:
        """That of the output which shows the entry as it is, if there is one."""
        shown_as = [key for key, output in self._declared.outputs.items() if output.equation == Node("name", (name,))]
        return self._level(shown_as[0]) if shown_as and self._kind != "none" else sp.S.Zero

    def output(self, name: str, equation: sp.Expr) -> sp.Expr:
        """The equation of an output that uses a transfer entry, moved to its own level."""
        if self._kind == "none":
            return equation
        at_rest = self._at_rest(equation, as_declared=True)
        levels = {level.symbol for level in self._levels.values() if level.signal in self._declared.outputs}
        # An output that brings its own offset keeps it.
        if not at_rest.free_symbols & (levels | {p.symbol for p in self._declared.parameters}):
            equation += self._level(name) - self._at_rest(equation)
        if self._kind == "drifting":
            equation += sp.Symbol(f"{name}(drift)") * (TIME - self._level("t"))
        return equation

    def among(self, used: Set[sp.Symbol]) -> tuple[list[Parameter], tuple[RestLevel, ...]]:
        """The levels and drifts that are estimated, and the levels that are read from the data."""
        outputs, levels = self._declared.outputs, [level for level in self._levels.values() if level.symbol in used]
        estimated = [
            Parameter(level.name, outputs[level.signal].rest, unit=outputs[level.signal].unit, per_experiment=True)
            for level in levels
            if self._kind in ("estimate", "drifting") and level.signal in outputs
        ]
        drifts = [Parameter(f"{name}(drift)", it.drift, per_experiment=True) for name, it in outputs.items()]
        estimated += [drift for drift in drifts if drift.symbol in used]
        return estimated, tuple(level for level in levels if level.name not in {p.name for p in estimated})

    def _level(self, signal: str) -> sp.Expr:
        return self._levels.setdefault(signal, RestLevel(f"{signal}(rest)", signal)).symbol

    def _start_of(self, state: State) -> sp.Expr | None:
        """Return the state's initial value, or a memory of it if that depends on the condition."""
        if state.internal or not any(it.equilibrate or state.name in it.starts for it in self._conditions):
            return state.initial
        memory = State(f"{state.name}[start]", state.symbol, sp.S.Zero, internal=True, carried=state.symbol)
        return self._delays.states.setdefault(memory.symbol, memory).symbol

    def _at_rest(self, expression: sp.Expr, as_declared: bool = False) -> sp.Expr:
        """Return a signal's value at the operating point; `as_declared`, whatever the conditions say of the states."""
        delays = self._delays
        values: dict[sp.Symbol, sp.Expr] = {}
        for symbol in sorted(expression.free_symbols, key=str):
            channel = delays.channels.get(symbol)
            if symbol in delays.inputs or symbol == TIME or channel:
                signal = channel.source if channel else symbol.name
                values[symbol] = sp.S.Zero if signal in self._impulses else self._level(signal)
            elif symbol in delays.pending:
                values[symbol] = sp.S.Zero
            elif symbol in delays.states:
                if (state := delays.states[symbol]).initial is None:
                    raise ExpressionError(f"with an operating point, a block cannot use the steady state '{symbol}'")
                values[symbol] = state.initial if as_declared else self._start_of(state)
        return checked(expression.xreplace(values))
