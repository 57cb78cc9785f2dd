"""Delayed signals, rewritten in terms of delayed inputs.

A system driven by delayed inputs gives the delayed response. So a delay that follows a state is
moved to the inputs of a copy of all that drives the state, which is exact for any length. Only a
delay inside a feedback loop, where that copy would never end, has to look at the state's past.
"""

from typing import Literal

import sympy as sp

from symid.spec.language import limits
from symid.spec.language.expressions import checked
from symid.spec.language.parser import ExpressionError
from symid.spec.parts import TIME, Delayed, State


class Delays:
    """Collects the delays of one model. It adds the copies it needs to `states`."""

    def __init__(self, inputs: list[str], states: dict[sp.Symbol, State]) -> None:
        self.inputs = {sp.Symbol(name) for name in inputs}
        self.states = states
        self.channels: dict[sp.Symbol, Delayed] = {}
        # Placeholders for delayed signals, which can be expanded once every state has its equation.
        self.pending: dict[sp.Symbol, tuple[sp.Expr, sp.Expr]] = {}
        self._expanded: dict[sp.Symbol, sp.Expr] = {}
        self._copies: dict[tuple[sp.Symbol, sp.Expr], sp.Symbol] = {}

    @property
    def delayed_states(self) -> set[sp.Symbol]:
        looped = {sp.Symbol(channel.source) for channel in self.channels.values() if channel.kind == "state"}
        return looped | {symbol for symbol, _ in self._copies}

    def channel(self, kind: Literal["input", "state", "gate"], source: str, length: sp.Expr) -> sp.Symbol:
        if length.is_number and length < 0:
            raise ExpressionError("a delay cannot be negative")
        delayed = Delayed(f"delay({source}, {length})", kind, source, length)
        self.channels[delayed.symbol] = delayed
        if len({channel.length for channel in self.channels.values()}) > limits.DELAYS:
            raise ExpressionError(f"the model has more different delays than the limit of {limits.DELAYS}")
        return delayed.symbol

    def at_rest_until(self, signal: sp.Expr, length: sp.Expr) -> sp.Expr:
        """A placeholder for `signal` delayed by `length`, and zero until then."""
        if length == 0:
            return signal
        self.channel("gate", "1", length)
        placeholder = sp.Symbol(f"pending {len(self.pending)}")
        self.pending[placeholder] = (signal, length)
        return placeholder

    def expand(self, expression: sp.Expr) -> sp.Expr:
        """The expression without placeholders."""
        for placeholder in sorted(expression.free_symbols & self.pending.keys(), key=str):
            if placeholder not in self._expanded:
                signal, length = self.pending[placeholder]
                shifted = self._shift(self.expand(signal), length, self._is_in_loop(placeholder))
                self._expanded[placeholder] = self._gated(shifted, length)
        return self.substitute(expression)

    def substitute(self, expression: sp.Expr) -> sp.Expr:
        """The expression without those placeholders that have been expanded so far."""
        return checked(expression.xreplace(self._expanded))

    def _is_in_loop(self, placeholder: sp.Symbol) -> bool:
        seen: set[sp.Symbol] = set()
        frontier = set(self.pending[placeholder][0].free_symbols)
        while frontier:
            seen.add(symbol := frontier.pop())
            if symbol in self.states:
                frontier |= self.states[symbol].equation.free_symbols - seen
            elif symbol in self.pending:
                frontier |= self.pending[symbol][0].free_symbols - seen
        return placeholder in seen

    def _shift(self, expression: sp.Expr, length: sp.Expr, in_loop: bool) -> sp.Expr:
        shifted = {TIME: TIME - length}
        for symbol in sorted(expression.free_symbols, key=str):
            if symbol in self.inputs:
                shifted[symbol] = self.channel("input", symbol.name, length)
            elif channel := self.channels.get(symbol):
                shifted[symbol] = self.channel(channel.kind, channel.source, channel.length + length)
            elif symbol in self.states and self.states[symbol].carried is None:
                shifted[symbol] = self.channel("state", symbol.name, length) if in_loop else self._copy(symbol, length)
        return expression.xreplace(shifted)

    def _copy(self, symbol: sp.Symbol, length: sp.Expr) -> sp.Symbol:
        if (symbol, length) not in self._copies:
            if len(self.states) >= limits.STATES:
                raise ExpressionError(f"the model has more states than the limit of {limits.STATES}")
            original = self.states[symbol]
            name = f"delay({symbol}, {length}, copy)"
            copy = self._copies[symbol, length] = sp.Symbol(name)
            resting = original.internal and original.initial == 0
            start = original.initial if original.internal else symbol
            self.states[copy] = State(name, start, sp.S.Zero, internal=True)
            equation = self._shift(self.expand(original.equation), length, in_loop=False)
            equation = self._gated(equation, length) if resting else self.channel("gate", "1", length) * equation
            self.states[copy] = State(name, start, equation, internal=True)
        return self._copies[symbol, length]

    def _gated(self, shifted: sp.Expr, length: sp.Expr) -> sp.Expr:
        """Zero until `length` has passed. Resting copies are zero by themselves, so linear stays linear."""
        gate = self.channel("gate", "1", length)
        resting = {copy: sp.S.Zero for copy in self._copies.values() if self.states[copy].initial == 0}
        before = shifted.xreplace(resting)
        if before == shifted or before.has(sp.nan, sp.zoo):
            return gate * shifted
        return shifted + (gate - 1) * before
