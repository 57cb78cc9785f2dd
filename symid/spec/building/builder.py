"""Declarations to a `Model`: names are resolved, and each section is built after those that it uses."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import sympy as sp

from symid.errors import ModelError, did_you_mean, listed
from symid.spec.building.algebraic import solutions
from symid.spec.building.carried_form import CarriedForm
from symid.spec.building.conditions import conditions_of, require_one_size
from symid.spec.building.declarations import Declarations, Steady
from symid.spec.building.delays import Delays
from symid.spec.building.impulses import require_sound_impulses
from symid.spec.building.networks import Applied, with_penalty, with_weights
from symid.spec.building.noise import with_noise_levels
from symid.spec.building.observer_form import ObserverForm
from symid.spec.building.operating_point import OperatingPoint
from symid.spec.building.per_condition import for_each_condition, with_fillers
from symid.spec.building.sharing import Sharing
from symid.spec.building.source import Source
from symid.spec.building.spectral import gains_of
from symid.spec.building.transfer import Block, NotRealisable, split_blocks
from symid.spec.language import limits
from symid.spec.language.expressions import FUNCTIONS, Builder, Scope, TooLarge, checked, exact
from symid.spec.language.functions import Lookup
from symid.spec.language.implicit import Implicit
from symid.spec.language.indices import require_within_family
from symid.spec.language.parser import ExpressionError, Node
from symid.spec.parts import LAPLACE, TIME, Condition, Event, Output, Parameter, Spectral, State, reached_from

_IMPLICIT = "To solve them together, write one as an equation in [algebraic]"


def model_fields(document: Mapping[str, Any], source: Source, default_name: str) -> dict[str, Any]:
    """The arguments of `Model`."""
    declared = Declarations(document, source)
    for complete in (with_weights, with_noise_levels):
        if (completed := complete(document, declared)) is not None:
            document, declared = completed, Declarations(completed, source)
    conditions = conditions_of(document.get("conditions", {}), declared)
    try:
        return _Builder(declared, conditions, shares=False).fields(document, default_name)
    except ModelError as error:
        if not isinstance(error.__context__, TooLarge):
            raise
    return _Builder(declared, conditions, shares=True).fields(document, default_name)


class _Builder:
    def __init__(self, declared: Declarations, conditions: Mapping[str, Condition], shares: bool) -> None:
        self.declared, self.conditions, self.shares = declared, conditions, shares
        self.source = declared.source
        self.static = {sp.Symbol(name) for name in [*(p.name for p in declared.parameters), *declared.constants]}
        self.states: dict[sp.Symbol, State] = {}
        self.delays = Delays([signal.name for signal in declared.inputs], self.states)
        self.impulses = {signal.name for signal in declared.inputs if signal.hold == "impulse"}
        self.operating_point = OperatingPoint(declared, self.delays, self.impulses, conditions.values())
        # An output with a name of its own can be used like a definition.
        own = {name: output.equation for name, output in declared.outputs.items() if name not in declared.section_of}
        own = {name: node for name, node in own.items() if node != Node("name", (name,))}
        self.named = {**declared.definitions, **declared.derived, **own}
        self.section_of = declared.section_of | dict.fromkeys(own, "outputs")
        # Named expressions in which transfer entries are still symbols, and those entries in terms of states.
        self.written: dict[str, sp.Expr] = {}
        self.entries: dict[sp.Symbol, sp.Expr] = {}
        # The entries that have no states, and why.
        self.unrealisable: dict[str, str] = {}
        # The algebraic unknowns, each after those that it uses.
        self.solved: list[str] = []
        self.networks = [Applied(it) for it in self.declared.networks.values()]
        self.functions: dict[str, Builder] = FUNCTIONS | {"delay": (2, self._delay)}
        self.scope = Scope(self._value, self.functions)

    def fields(self, document: Mapping[str, Any], default_name: str) -> dict[str, Any]:
        declared = self.declared
        self._add_tables()
        self._add_definitions()
        self._add_algebraic()
        self._add_states()
        transfers = self._add_transfers()
        for name, node in declared.equations.items():
            with self.source.at(declared.equation_section, name):
                symbol = sp.Symbol(name)
                self.states[symbol] = replace(self.states[symbol], equation=self._in_states(self.scope.build(node)))
        outputs = self._expand_delays([self._output(name) for name in declared.outputs])
        events = self._events()
        require_sound_impulses(declared, self.delays, outputs, events)
        process_noise = self._process_noise()
        noises = [*process_noise.values(), *(it.noise for it in outputs if isinstance(it.noise, sp.Expr))]
        for name in declared.derived:
            with self.source.at("derived", name):
                self._require_static(self.written[name], "a derived quantity")
        equations = [*(state.equation for state in self.states.values()), *(output.equation for output in outputs)]
        equations += [it for event in events for it in event.expressions]
        equations += [state.carried for state in self.states.values() if state.carried is not None]
        used = set().union(*(equation.free_symbols for equation in [*equations, *noises]))
        estimated, rest_levels = self.operating_point.among(used)
        delays = tuple(channel for symbol, channel in self.delays.channels.items() if symbol in used)
        signals, conditions = self._signals(used), self.conditions.values()
        require_one_size(conditions, declared)
        lengths, levels = (with_fillers(parts, conditions) for parts in ([it.length for it in delays], noises))
        derived = {name: self.written[name] for name in declared.derived}
        return dict(  # noqa: C408
            name=declared.name or default_name,
            description=declared.description,
            label=self.source.label,
            sample_time=declared.sample_time,
            inputs=tuple(declared.inputs),
            parameters=tuple(self._limited(it, lengths, levels) for it in with_penalty(declared)),
            networks=tuple(it.named() for it in self.networks),
            constants=declared.constants,
            states=tuple(self.states.values()),
            outputs=outputs,
            record_parameters=(*(s for s in declared.states.values() if isinstance(s, Parameter)), *estimated),
            rest_levels=rest_levels,
            delays=delays,
            signals=signals,
            transfers=transfers,
            derived=for_each_condition(derived, conditions, self.section_of),
            process_noise=process_noise,
            constraints=for_each_condition(self._constraints(), conditions),
            events=events,
            algebraic={name: it for name in self.solved if (it := signals.get(name)) is not None},
            start_time=declared.start_time,
            _spectral=self._spectral(transfers),
            conditions=self.conditions,
            _any_outputs=declared.any_outputs,
            _sizes=frozenset(declared.indices.sizes),
            _document=document,
        )

    def _add_definitions(self) -> None:
        sharing = Sharing(self.static, set(map(sp.Symbol, [*self.impulses, *self.declared.transfer])))
        uses = {name: [used for used in node.names() if used in self.named] for name, node in self.named.items()}
        for name in self._in_order(uses, "the definitions are circular"):
            with self.source.at(self.section_of[name], name):
                built = self.scope.build(self.named[name])
                self.written[name] = sharing.sealed(built) if self.shares else built
        if shared := sharing.resolved():
            self.written = {name: it.xreplace(shared) for name, it in self.written.items()}

    def _limited(self, parameter: Parameter, lengths: set[sp.Expr], noises: set[sp.Expr]) -> Parameter:
        if parameter.symbol not in (*lengths, *noises):
            return parameter
        if (parameter.guess or 0) < 0 or parameter.max <= 0:
            what = "a delay" if parameter.symbol in lengths else "a noise level"
            raise self.source.error(("parameters", parameter.name), f"this is {what}, which cannot be negative")
        return replace(parameter, min=max(parameter.min, 0.0))

    def _noise(self, node: Node, words: tuple[str, ...] = ()) -> sp.Expr:
        def value(name: str) -> sp.Expr:
            if name not in self.section_of and (hint := did_you_mean(name, words)):
                raise ExpressionError(f"'{name}' is not a name, nor {listed(words, 'or')}{hint}")
            return self._value(name)

        level = self.delays.expand(self._in_states(Scope(value, self.functions).build(node)))
        if level.is_number and level < 0:
            raise ExpressionError("a noise level cannot be negative")
        if doses := [name for name in sorted(self.impulses) if level.has(sp.Symbol(name))]:
            raise ExpressionError(f"the impulse '{doses[0]}' has no value that a noise level could use")
        return level

    def _process_noise(self) -> dict[sp.Symbol, sp.Expr]:
        """The noise of a transfer entry drives the state that its output shows."""
        found = {}
        for name, node in self.declared.process_noise.items():
            with self.source.at("process_noise", name):
                state = sp.Symbol(f"{name}[1.1]" if name in self.declared.transfer else name)
                if state not in self.states:
                    hint = did_you_mean(name, [*self.declared.states, *self.declared.transfer])
                    raise ExpressionError(f"'{name}' is not a state, nor a transfer entry with a lag{hint}")
                found[state] = self._noise(node)
        with self.source.at("process_noise"):
            reached = reached_from(found, list(self.states.values()))
            if len(reached) > limits.NOISY_STATES:
                raise ExpressionError(
                    f"the noise reaches {len(reached)} states, past the limit of {limits.NOISY_STATES}"
                )
            if delayed := self.delays.delayed_states & reached:
                raise ExpressionError(
                    f"the noise reaches '{str(min(delayed, key=str)).partition('[')[0]}', which is delayed afterwards. "
                    "A Kalman filter can only take delays of the inputs"
                )
        return found

    def _add_algebraic(self) -> None:
        """From here on an algebraic unknown is a definition."""
        declared = self.declared.algebraic
        found = solutions(declared, self.scope.build, self.static, self.source) if declared else {}
        for name, written in self.written.items() if found else ():
            with self.source.at(self.section_of[name], name):
                self.written[name] = checked(written.xreplace(found))
        self.written |= {symbol.name: it for symbol, it in found.items()}
        self.solved = [symbol.name for symbol in found]

    def _events(self) -> tuple[Event, ...]:
        def expanded(expression: sp.Expr) -> sp.Expr:
            return self.delays.expand(self._in_states(expression))

        def is_held(expression: sp.Expr) -> bool:
            states = {symbol for symbol, it in self.states.items() if it.equation == 0}
            inputs = {sp.Symbol(it.name) for it in self.declared.inputs if it.hold == "zero"}
            return bool(expanded(expression).free_symbols <= self.static | states | inputs)

        events = []
        for name, declared in self.declared.events.items():
            with self.source.at("events", name):
                resets = ((sp.Symbol(key), expanded(self.scope.build(it))) for key, it in declared.resets.items())
                guard = expanded(self.scope.guard(declared.when, is_held))
                events.append(Event(name, guard, tuple(resets), **declared.options))
                if self.declared.process_noise or self.delays.delayed_states:
                    raise ExpressionError("events go with neither process noise nor a delay of a state")
        return tuple(events)

    def _constraints(self) -> dict[str, sp.Expr]:
        found = {}
        for name, node in self.declared.constraints.items():
            with self.source.at("constraints", name):
                if node.kind != "comparison" or {"==", "!="} & set(node.words):
                    raise ExpressionError("must be an inequality, such as T1 > T2; an equality is a definition")
                sides = [self._require_static(self.scope.build(side), "a constraint") for side in node.operands]
                for k, word in enumerate(node.words):
                    excess = (sides[k] - sides[k + 1]) * (1 if word.startswith("<") else -1)
                    found[name if len(sides) == 2 else f"{name}[{k + 1}]"] = checked(excess)
        return found

    def _in_order(self, uses: Mapping[str, list[str]], fault: str) -> list[str]:
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise self.source.error(
                (self.section_of[cycle[0]], cycle[0]), f"{fault}: {' -> '.join(cycle)}. {_IMPLICIT}"
            ) from None

    def _value(self, name: str) -> sp.Expr:
        if name in self.written:
            return self.written[name]
        if name in self.declared.tables:
            raise ExpressionError(f"'{name}' is a table; use it as {name}(x)")
        if name in self.declared.networks:
            raise ExpressionError(f"'{name}' is a network; use it as {name}(x)")
        if name in self.named:
            raise ExpressionError(f"a table's values are numbers, parameters or constants, and '{name}' is none")
        if name in self.section_of or name == "t":
            return sp.Symbol(name)
        if name == "pi":
            return sp.pi
        require_within_family(name, self.section_of)
        hint = did_you_mean(name, self.section_of)
        if name in ("s", "z"):
            hint = "; only [transfer] knows s (continuous time) and z (with sample_time at the top)"
        raise ExpressionError(f"unknown name '{name}'{hint}")

    def _require_static(self, expression: sp.Expr, what: str) -> sp.Expr:
        if expression.has(Implicit) and what != "an initial value":
            raise ExpressionError(f"{what} cannot use an unknown of [algebraic] that has no formula")
        if others := sorted(map(str, expression.free_symbols - self.static)):
            raise ExpressionError(f"{what} may only use parameters and constants, not {listed(others)}")
        return expression

    def _delay(self, signal: sp.Expr, length: sp.Expr) -> sp.Expr:
        if signal not in self.delays.inputs:
            raise ExpressionError("delay(u, L) takes an input; delay any other signal in [transfer], as exp(-L*s) * x")
        self._require_static(length, "the length of a delay")
        return self.delays.channel("input", signal.name, length) if length != 0 else signal

    def _add_tables(self) -> None:
        def lookup(*points: sp.Expr) -> Callable[[sp.Expr], sp.Expr]:
            return lambda x: Lookup(x, *points)

        for name in [*self.declared.tables, *self.declared.networks]:
            if name in self.functions or name == "where":
                raise self.source.error((self.section_of[name], name), f"'{name}' is already a function")
        self.functions |= {it.network.name: (len(it.network.ranges), it) for it in self.networks}
        for name, (knots, nodes) in self.declared.tables.items():
            with self.source.at("tables", name):
                values = [self._require_static(self.scope.build(node), "a table") for node in nodes]
                self.functions[name] = (1, lookup(*map(exact, knots), *values))

    def _add_states(self) -> None:
        for name, start in self.declared.states.items():
            with self.source.at("states", name):
                if isinstance(start, Steady):
                    self._add_state(State(name, None, sp.S.Zero, start.guess))
                elif isinstance(start, Parameter):
                    self._add_state(State(name, start.symbol, sp.S.Zero))
                else:
                    initial = self._require_static(self.scope.build(start), "an initial value")
                    self._add_state(State(name, initial, sp.S.Zero))

    def _add_state(self, state: State) -> None:
        if len(self.states) >= limits.STATES:
            raise ExpressionError(f"the model has more states than the limit of {limits.STATES}")
        self.states[state.symbol] = state

    def _in_states(self, expression: sp.Expr) -> sp.Expr:
        """The expression with varying definitions and transfer entries written in terms of states."""
        definitions = {
            symbol: self.written[symbol.name] for symbol in expression.free_symbols if symbol.name in self.written
        }
        return checked(expression.xreplace(definitions).xreplace(self.entries))

    def _add_transfers(self) -> dict[str, sp.Expr]:
        variable = sp.Symbol("s" if self.declared.sample_time is None else "z")
        if self.declared.transfer and variable.name in self.section_of:
            cause = f"'{variable}' is the variable of [transfer]; choose another name"
            raise self.source.error((self.section_of[variable.name], variable.name), cause)
        # With an operating point, blocks begin every record at rest.
        carries = self.declared.operating_point == "none" and any(it.equilibrate for it in self.conditions.values())
        transfers, forms = {}, {}
        for name, node in self.declared.transfer.items():
            with self.source.at("transfer", name):
                entry = transfers[name] = Scope(lambda used: self._in_block(used, variable), self.functions).build(node)
                # An order may be given as a constant.
                orders = set().union(
                    *(power.exp.free_symbols for power in entry.atoms(sp.Pow) if power.base.has(variable))
                )
                if orders & {sp.Symbol(constant) for constant in self.declared.constants}:
                    entry = self._with_constants(node, variable, {symbol.name for symbol in orders})
                forms[name] = (CarriedForm if carries else ObserverForm)(name, self._blocks(name, entry, variable))
        uses = {name: self._direct_uses(form) for name, form in forms.items()}
        uses |= {name: [s.name for s in x.free_symbols if s.name in forms] for name, x in self.written.items()}
        for name in self._in_order(uses, "an algebraic loop, with no lag anywhere in it"):
            if name in forms:
                with self.source.at("transfer", name):
                    self.entries[sp.Symbol(name)] = self._entry(name, forms[name])
        for name, form in forms.items():
            with self.source.at("transfer", name):
                for symbol, equation in form.equations(self._drive):
                    self.states[symbol] = replace(self.states[symbol], equation=equation)
                for symbol, carried in form.remembered(self._drive):
                    self.states[symbol] = replace(self.states[symbol], carried=carried)
        return transfers

    def _blocks(self, name: str, entry: sp.Expr, variable: sp.Symbol) -> list[Block]:
        try:
            # Process noise enters an entry's first state, and must pass its whole denominator.
            in_sections = name not in self.declared.process_noise
            return split_blocks(entry, variable, entry.free_symbols - self.static - {variable}, in_sections)
        except NotRealisable as cause:
            if variable != LAPLACE:
                raise
            self.unrealisable.setdefault(name, str(cause))
            return []

    def _spectral(self, transfers: Mapping[str, sp.Expr]) -> Spectral | None:
        if not self.unrealisable:
            return None
        if self.declared.events or self.declared.algebraic:
            name, cause = next(iter(self.unrealisable.items()))
            raise self.source.error(("transfer", name), f"{cause}; so it goes with neither [events] nor [algebraic]")
        declared, (name, cause) = self.declared, next(iter(self.unrealisable.items()))
        definitions = {sp.Symbol(key): it for key, it in self.written.items()}
        signals = {sp.Symbol(key): it.xreplace(definitions) for key, it in transfers.items()}
        signals |= {sp.Symbol(key): self.scope.build(node) / LAPLACE for key, node in declared.equations.items()}
        outputs = [self.scope.build(output.equation) for output in declared.outputs.values()]
        with self.source.at("transfer", name):
            gains = gains_of(
                signals, outputs, [it.symbol for it in declared.inputs], list(self.delays.channels.values())
            )
        refusal = self.source.error(("transfer", name), f"{cause}. Only `symid frequency` can use this model")
        return Spectral(gains, str(refusal))

    def _in_block(self, name: str, variable: sp.Symbol) -> sp.Expr:
        """Inside a block a definition that varies is one signal, however nonlinear it is."""
        if name == variable.name:
            return variable
        value = self._value(name)
        return sp.Symbol(name) if name in self.written and not value.free_symbols <= self.static else value

    def _with_constants(self, node: Node, variable: sp.Symbol, names: set[str]) -> sp.Expr:
        values = {name: exact(value) for name, value in self.declared.constants.items() if name in names}
        self.declared.indices.sizes.update(values)
        return Scope(
            lambda name: values[name] if name in values else self._in_block(name, variable), self.functions
        ).build(node)

    def _direct_uses(self, form: ObserverForm) -> list[str]:
        symbols = set().union(*(block.signal.free_symbols for block in form.direct))
        return sorted(s.name for s in symbols if s.name in self.written or s.name in self.declared.transfer)

    def _entry(self, name: str, form: ObserverForm) -> sp.Expr:
        for symbol in form.states:
            self._add_state(State(symbol.name, sp.S.Zero, sp.S.Zero, internal=True))
        for symbol in form.memories:
            self._add_state(State(symbol.name, sp.S.Zero, sp.S.Zero, internal=True, carried=sp.S.Zero))
        return checked(sp.Add(*form.terms(self._drive), self.operating_point.level_of_entry(name)))

    def _drive(self, block: Block) -> sp.Expr:
        signal = self._in_states(block.signal)
        if block.signal != 1:
            signal = self.operating_point.deviation(signal)
        return self.delays.at_rest_until(signal, block.delay)

    def _output(self, name: str) -> Output:
        declared = self.declared.outputs[name]
        with self.source.at("outputs", name):
            written = self.scope.build(declared.equation)
            equation = self._in_states(written)
            if written.free_symbols & self.entries.keys():
                equation = self.operating_point.output(name, equation)
        return Output(
            name,
            equation,
            declared.unit,
            declared.description,
            declared.noise,
            declared.sensor,
            *declared.kind,
            declared.range,
        )

    def _expand_delays(self, outputs: list[Output]) -> tuple[Output, ...]:
        expanded = []
        for output in outputs:
            with self.source.at("outputs", output.name):
                output = replace(output, equation=self.delays.expand(output.equation))
            with self.source.at("outputs", output.name, "noise"):
                if isinstance(output.noise, Node):
                    output = replace(output, noise=self._noise(output.noise, ("proportional", "log")))
            expanded.append(output)
        with self.source.at("transfer"):
            equations = {symbol: self.delays.expand(state.equation) for symbol, state in list(self.states.items())}
        for symbol, equation in equations.items():
            self.states[symbol] = replace(self.states[symbol], equation=equation)
        for symbol, state in list(self.states.items()):
            if state.carried is not None:
                self.states[symbol] = replace(state, carried=self.delays.expand(state.carried))
        return tuple(expanded)

    def _signals(self, used: set[sp.Symbol]) -> dict[str, sp.Expr]:
        """Definitions and entries, as far as the model's states and delays give their values."""
        known = used | self.static | self.delays.inputs | set(self.states) | {TIME}
        signals = {}
        for name in [*self.declared.definitions, *self.declared.transfer, *self.solved]:
            with self.source.at(self.section_of[name], name):
                signals[name] = self.delays.substitute(self._in_states(sp.Symbol(name)))
        return {name: signal for name, signal in signals.items() if signal.free_symbols <= known}
