"""Delays taken out of a system.

With free inputs, an input and its delayed copy are independent signals, and the length of a delay shows
whenever its copy reaches an output. So each copy becomes an input, and each length a constant output.
"""

from collections.abc import Mapping
from dataclasses import replace

import sympy as sp

from symid.identifiability.systems.system import SmoothSystem, pruned, reached, resting_states, substitute
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.language.functions import Where
from symid.spec.model import Model
from symid.spec.parts import TIME, Delayed

_MOST_COPIES = 400


def first_value(model: Model, source: str) -> sp.Expr:
    """What an input was at the first row and before it."""
    impulse = any(signal.name == source and signal.hold == "impulse" for signal in model.inputs)
    return sp.S.Zero if impulse else sp.Symbol(f"{source}(first)")


def without_delays(system: SmoothSystem, model: Model, knowns: Mapping[sp.Symbol, sp.Expr], work: Work) -> SmoothSystem:
    channels = _Channels(model)
    # Lengths that are written differently can be equal, or zero, once the constants are in.
    merged = {d.symbol: channels.add(replace(d, length=substitute(d.length, knowns))) for d in model.delays}
    system = replace(system.substituted(merged), inputs=(*system.inputs, *channels.of_kind("input")))
    system = pruned(_unrolled(system, channels, work) if channels.used(system, "state") else system)
    if system.step is not None:
        system = _with_registers(system, channels)
    system = _without_gates(system, channels, work)
    copies = channels.used(system, "input")
    lengths = tuple(dict.fromkeys(copy.length for copy in copies if not copy.length.is_number))
    if lengths and model.sample_time is not None:
        note = "In discrete time a fitted delay may show only to the nearest sample."
        return replace(system, doubtful=(*system.doubtful, *lengths)).noting(note)
    exchangeable = any(_may_trade_places(copies, reached([output], system.equations)) for output in system.outputs)
    complete = system.has_all_solutions and not exchangeable
    return replace(system, outputs=(*system.outputs, *lengths), has_all_solutions=complete)


def _may_trade_places(copies: list[Delayed], seen: set[sp.Symbol]) -> bool:
    """Whether two fitted delays of one input could be swapped, which inputs with fixed names cannot show."""
    fitted = [copy for copy in copies if copy.symbol in seen and not copy.length.is_number]
    # Multiples of one length keep their order.
    unrelated = {(copy.source, copy.length.as_content_primitive()[1]) for copy in fitted}
    return len(unrelated) > len({copy.source for copy in fitted})


class _Channels:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.by_symbol: dict[sp.Symbol, Delayed] = {}

    def add(self, channel: Delayed) -> sp.Expr:
        if (length := sp.expand_mul(channel.length)) == 0:
            return sp.S.One if channel.kind == "gate" else sp.Symbol(channel.source)
        channel = replace(channel, name=f"delay({channel.source}, {length})", length=length)
        self.by_symbol[channel.symbol] = channel
        return channel.symbol

    def of_kind(self, kind: str) -> list[sp.Symbol]:
        return [symbol for symbol, channel in self.by_symbol.items() if channel.kind == kind]

    def used(self, system: SmoothSystem, kind: str) -> list[Delayed]:
        seen = reached(system.outputs, system.equations)
        return [self.by_symbol[symbol] for symbol in self.of_kind(kind) if symbol in seen]


def _typical(length: sp.Expr) -> float:
    """A length with fitted parts about 1 and unequal, which is enough to put delays in a possible order."""
    symbols = sorted(length.free_symbols, key=str)
    values = {symbol: 1 + sum(map(ord, symbol.name)) % 97 / 1000 for symbol in symbols}
    return abs(complex(length.xreplace(values)))


def _is_longer(length: sp.Expr, other: sp.Expr) -> bool:
    return all(term.as_coeff_Mul()[0] >= 0 for term in sp.Add.make_args(length - other))


def _unrolled(system: SmoothSystem, channels: _Channels, work: Work) -> SmoothSystem:
    """Delays in feedback loops by the method of steps: a copy of the states for each trip round a loop."""
    loops = {channel.length for channel in channels.used(system, "state")}
    longest = max(_typical(channel.length) for channel in channels.by_symbol.values())
    horizon = (2 * len(loops) + 1.01) * longest
    equations: dict[sp.Symbol, sp.Expr] = {}
    initial: dict[sp.Symbol, sp.Expr] = {}
    waiting: list[tuple[sp.Symbol, sp.Symbol, sp.Expr]] = []
    inputs = {signal.symbol for signal in channels.model.inputs}

    def earlier(channel: Delayed) -> sp.Expr:
        source, past = sp.Symbol(channel.source), _typical(channel.length) > horizon
        if channel.kind != "state":
            before = sp.S.Zero if channel.kind == "gate" else first_value(channels.model, channel.source)
            return before if past else channels.add(channel)
        if past:
            return system.initial[source]
        if (copy := channels.add(channel)) not in initial:
            initial[copy] = system.initial[source]
            waiting.append((copy, source, channel.length))
        return copy

    def shifted(expression: sp.Expr, shift: sp.Expr) -> sp.Expr:
        work.spend(2000)
        values = {TIME: TIME - shift}
        for symbol in sorted(expression.free_symbols, key=str):
            if channel := channels.by_symbol.get(symbol):
                values[symbol] = earlier(replace(channel, length=channel.length + shift))
            elif symbol in inputs or symbol in system.equations:
                values[symbol] = earlier(Delayed("", "input" if symbol in inputs else "state", symbol.name, shift))
        return substitute(expression, values)

    outputs = tuple(shifted(output, sp.S.Zero) for output in system.outputs)
    while waiting:
        if len(initial) > _MOST_COPIES:
            raise Undecided("its feedback loops hold too many different delays")
        copy, state, shift = waiting.pop()
        gate, held = channels.add(Delayed("", "gate", "1", shift)), sp.S.Zero if system.step is None else copy
        equations[copy] = gate * shifted(system.equations[state], shift) + (1 - gate) * held
    signals = (*(signal.symbol for signal in channels.model.inputs), *channels.of_kind("input"))
    for copy in equations:
        channels.by_symbol.pop(copy, None)
    # A few trips do not prove that two solutions agree for ever.
    return replace(
        system, equations=equations, initial=initial, outputs=outputs, inputs=signals, has_only_solutions=False
    )


def _with_registers(system: SmoothSystem, channels: _Channels) -> SmoothSystem:
    """In discrete time a known delay picks out past samples, which the states may remember too."""
    equations, initial, values = dict(system.equations), dict(system.initial), {}
    inputs = list(system.inputs)
    for channel in channels.used(system, "input"):
        if not channel.length.is_number:
            continue
        if (count := int(sp.ceiling(samples := channel.length / system.step))) > _MOST_COPIES:
            continue
        register = [sp.Symbol(channel.source), *(sp.Symbol(f"{channel.source}[-{k + 1}]") for k in range(count))]
        equations |= dict(zip(register[1:], register, strict=False))
        initial |= dict.fromkeys(register[1:], first_value(channels.model, channel.source))
        linear = any(
            signal.name == channel.source and signal.hold in ("linear", "smooth") for signal in channels.model.inputs
        )
        share = count - samples if linear else 0
        values[channel.symbol] = (1 - share) * register[-1] + share * register[-2]
        inputs += [register[0]] if register[0] not in inputs else []
    return replace(system, equations=equations, initial=initial, inputs=tuple(inputs)).substituted(values)


def _without_gates(system: SmoothSystem, channels: _Channels, work: Work) -> SmoothSystem:
    """A gate is dropped if a resting input has the same effect, and otherwise becomes a branch in time."""
    levels = {level.signal: level.symbol for level in channels.model.rest_levels}
    kept = {}
    for gate in sorted(channels.used(system, "gate"), key=lambda channel: _typical(channel.length)):
        work.spend(300 * (len(system.equations) + len(channels.by_symbol)))
        # Later gates are still shut. A later input is not at rest: it holds its first value.
        quiet = {
            symbol: levels.get(channel.source, sp.S.Zero)
            for symbol, channel in channels.by_symbol.items()
            if channel.length == gate.length or (channel.kind == "gate" and _is_longer(channel.length, gate.length))
        }
        shut, opened = (system.substituted(quiet | {gate.symbol: value}) for value in (sp.S.Zero, sp.S.One))
        resting = resting_states(shut)
        if shut.substituted(resting).expressions() == opened.substituted(resting).expressions():
            system = system.substituted({gate.symbol: sp.S.One})
        else:
            kept[gate.symbol] = Where(TIME - gate.length, 1, 0)
    return pruned(system.substituted(kept))
