"""An SBML model as the tables of a model file.

A species' state is what its name means in formulas: its concentration, or its amount if it has only substance units.
In a compartment whose size changes, the state is the amount, and the concentration is a definition.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from symid.errors import ModelError
from symid.exchange.document import read_document
from symid.exchange.formulas import TIME, Names, Tree, Unsupported, Writer, bare, number

_RESERVED = ("t", "pi", "sample_time", "operating_point", "equilibrate", "outputs", "condition")


class Network:
    """`given` names get their values from outside, whatever the model says of them. `values` are the constants."""

    def __init__(self, text: str, label: str, given: Collection[str] = ()) -> None:
        self.label, self._document = label, read_document(text, label)
        model = self.model = self._document.getModel()
        self._given, self.functions = set(given), {it.getId(): it for it in model.getListOfFunctionDefinitions()}
        self.species = {it.getId(): it for it in model.getListOfSpecies()}
        reactions = list(model.getListOfReactions())
        self._references = [(r, it, sign) for r in reactions for sign, side in _sides(r) for it in side]
        parts = [*model.getListOfCompartments(), *model.getListOfParameters(), *self.species.values()]
        self.parts = {it.getId(): it for it in (*parts, *(it for _, it, _ in self._references if it.isSetId()))}
        self._reactions = {it.getId(): it for it in reactions}
        self._taken = {*self.parts, *self._reactions, *given, *_RESERVED}
        self._renamed = {
            it: self.fresh(it) for it in _RESERVED if it in self.parts or it in self._reactions or it in given
        }
        rules = list(model.getListOfRules())
        self.assigned = {it.getVariable(): it for it in rules if it.isAssignment()}
        self._rates = {it.getVariable(): it for it in rules if it.isRate()}
        self._initial = {it.getSymbol(): it for it in model.getListOfInitialAssignments()}
        self._events = list(model.getListOfEvents())
        reset = {it.getVariable() for event in self._events for it in event.getListOfEventAssignments()}
        reacting = {name for name, it in self.species.items() if not (it.getBoundaryCondition() or it.getConstant())}
        self._reacting = reacting & {it.getSpecies() for _, it, _ in self._references}
        self._solved = self._algebraic(
            [it for it in rules if it.isAlgebraic()], {*self._rates, *reset, *self._reacting}
        )
        self.states = {*self._rates, *reset, *reacting} - self.assigned.keys() - self._solved.keys()
        self._moving = {TIME, *self.states, *self._solved, *self._reactions}
        self._amounts = {name: self.fresh(f"{name}_amount") for name in self.species if self._is_diluted(name)}
        self.values: dict[str, float | None] = {}
        self.tables: dict[str, dict[str, Any]] = defaultdict(dict)
        self._at_start: dict[str, str] = {}
        self._waiting: list[str] = []
        self._build()

    def fresh(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def knows(self, identifier: str) -> bool:
        return identifier in self.parts or identifier in self._reactions or identifier in self._given

    def name(self, identifier: str) -> str:
        """Its name in the model file."""
        if identifier == TIME:
            return "t"
        if not self.knows(identifier):
            raise Unsupported(f"'{identifier}' is not defined")
        return self._renamed.get(identifier, identifier)

    def require_settable(self, identifier: str) -> None:
        if identifier in self.assigned or identifier in self._solved:
            raise Unsupported(f"'{identifier}' is set by a rule, so nothing else can set it")
        if identifier in self._amounts:
            raise Unsupported(f"setting '{identifier}', whose compartment changes its size, is not supported")
        if identifier in self.states and identifier in self._at_start:
            raise Unsupported(f"setting '{identifier}', on which another initial value depends, is not supported")

    def has_own_value(self, identifier: str) -> bool:
        """Whether it is a plain number in the SBML model."""
        return identifier in self.parts and identifier not in self._initial and self._number(identifier) is not None

    def has_start(self, identifier: str) -> bool:
        part = self.parts[identifier]
        is_stated = identifier in self.species and (part.isSetInitialAmount() or part.isSetInitialConcentration())
        return is_stated or identifier in self._initial or self.has_own_value(identifier)

    @contextmanager
    def _at(self, part: Any) -> Iterator[None]:
        try:
            yield
        except Unsupported as cause:
            raise ModelError(f"{self.label}, line {part.getLine()}: {cause}") from None

    def _formula(self, part: Any, names: Names) -> str:
        with self._at(part):
            return Writer(names, self.functions).value(part.getMath())

    def _algebraic(self, rules: list[Any], moved: set[str]) -> dict[str, Any]:
        used = {name for it in rules for name in _names_in(it.getMath())}
        free = [name for name, it in self.parts.items() if name in used and not it.getConstant()]
        free = [name for name in free if name not in moved and name not in self.assigned]
        if len(free) != len(rules):
            raise ModelError(
                f"{self.label}: {len(rules)} algebraic rule(s) cannot determine {len(free)} free variable(s)"
            )
        return dict(zip(free, rules, strict=True))

    def _varies(self, identifier: str) -> bool:
        return self._depends_on(identifier, self._moving)

    def _depends_on(self, identifier: str, others: Collection[str]) -> bool:
        seen, waiting = set(), [identifier]
        while waiting:
            if (name := waiting.pop()) in others:
                return True
            if name in self.assigned and name not in seen:
                waiting += _names_in(self.assigned[name].getMath())
            elif name in self.species and name not in seen and self._is_concentration(name):
                waiting.append(self.species[name].getCompartment())
            seen.add(name)
        return False

    def _is_concentration(self, name: str) -> bool:
        with self._at(species := self.species[name]):
            self.name(species.getCompartment())
        compartment = self.parts[species.getCompartment()]
        return not species.getHasOnlySubstanceUnits() and compartment.getSpatialDimensionsAsDouble() != 0

    def _is_diluted(self, name: str) -> bool:
        is_ruled = name in self.assigned or name in self._rates or name in self._solved
        return self._is_concentration(name) and not is_ruled and self._varies(self.species[name].getCompartment())

    def _number(self, name: str) -> float | None:
        part = self.parts[name]
        if name in self.species:
            value = part.getInitialConcentration() if self._is_concentration(name) else part.getInitialAmount()
            is_set = part.isSetInitialConcentration() if self._is_concentration(name) else part.isSetInitialAmount()
            return value if is_set else None
        getter = {"compartment": "Size", "parameter": "Value"}.get(part.getElementName(), "Stoichiometry")
        is_set = getattr(part, f"isSet{getter}")() or (getter == "Stoichiometry" and part.getLevel() < 3)
        return float(getattr(part, f"get{getter}")()) if is_set else None

    def _start(self, name: str) -> str:
        """Its value at time zero, before any event."""
        part = self.parts.get(name)
        if name in self._reactions:
            return self._rate(self._reactions[name], self._starting)
        if rule := self.assigned.get(name) or self._initial.get(name):
            return self._formula(rule, self._starting)
        with self._at(part):
            if name in self._solved:
                raise Unsupported(
                    f"an initial value that needs '{name}', which an algebraic rule sets, is not supported"
                )
            if (value := self._number(name)) is not None:
                return number(value)
            if name in self.species and self.has_start(name):
                species, size = self.species[name], self._starting(self.species[name].getCompartment())
                if species.isSetInitialAmount():
                    return f"({number(species.getInitialAmount())}/{size})"
                return f"({number(species.getInitialConcentration())}*{size})"
            if name in self._given:
                # A condition that leaves it open is refused.
                return "0"
            raise Unsupported(f"'{name}' has no value")

    def _starting(self, identifier: str) -> str:
        """Text for its value at time zero."""
        if identifier == TIME:
            return "0"
        name = self.name(identifier)
        if not self._varies(identifier):
            return name
        if identifier not in self._at_start:
            self._at_start[identifier] = self.fresh(f"{identifier}_initial")
            self._waiting.append(identifier)
        return self._at_start[identifier]

    def _rate(self, reaction: Any, names: Names) -> str:
        if (law := reaction.getKineticLaw()) is None:
            raise ModelError(f"{self.label}, line {reaction.getLine()}: the reaction '{reaction.getId()}' has no rate")
        own = self._locals[reaction.getId()]
        return self._formula(law, lambda it: own.get(it) or names(it))

    def _build(self) -> None:
        tables, self._locals = self.tables, defaultdict[str, dict[str, str]](dict)
        for name, reaction in self._reactions.items():
            law = reaction.getKineticLaw()
            for it in map(law.getParameter, range(law.getNumParameters())) if law else ():
                own = self._locals[name][it.getId()] = self.fresh(f"{name}_{it.getId()}")
                self.values[own] = it.getValue() if it.isSetValue() else None
            tables["definitions"][self.name(name)] = bare(self._rate(reaction, self.name))
        changes = self._changes()
        sizeless = [it for it in self.parts if self._is_sizeless(it)]
        for identifier in (it for it in self.parts if it not in sizeless):
            self._add(identifier, self.name(identifier), changes.get(identifier, "0"))
        self._add_events()
        while self._waiting:
            identifier = self._waiting.pop()
            tables["definitions"][self._at_start[identifier]] = bare(self._start(identifier))
        used = set(re.findall(r"\w+", repr(tables))) if sizeless else set()
        for identifier in (it for it in sizeless if self.name(it) in used):
            self._start(identifier)

    def _is_sizeless(self, identifier: str) -> bool:
        """A compartment needs no size if no formula asks for it."""
        is_set = self.has_start(identifier) or identifier in self._given or self._varies(identifier)
        return self.parts[identifier].getElementName() == "compartment" and not (is_set or identifier in self.assigned)

    def _add(self, identifier: str, name: str, change: str) -> None:
        tables = self.tables
        compartment = self.species[identifier].getCompartment() if identifier in self.species else ""
        if identifier in self.assigned:
            tables["definitions"][name] = bare(self._formula(self.assigned[identifier], self.name))
        elif identifier in self._solved:
            equation = bare(self._formula(self._solved[identifier], self.name))
            tables["algebraic"][name] = {"equation": equation, "guess": self._number(identifier) or 0.0}
        elif amount := self._amounts.get(identifier):
            tables["definitions"][name] = f"{amount}/{self.name(compartment)}"
            tables["states"][amount] = f"{self._start(identifier)}*{self._starting(compartment)}"
            tables["dynamics"][amount] = change
        elif identifier in self.states:
            tables["states"][name] = bare(self._start(identifier))
            if identifier in self._rates:
                change = bare(self._formula(self._rates[identifier], self.name))
            elif identifier in self._reacting and self._is_concentration(identifier):
                change = f"({change})/{self.name(compartment)}"
            tables["dynamics"][name] = change
        elif identifier in self._given or self.has_own_value(identifier):
            self.values[name] = self._number(identifier)
        else:
            tables["definitions"][name] = bare(self._start(identifier))

    def _changes(self) -> dict[str, str]:
        """What the reactions do to each species' amount."""
        terms = defaultdict(list)
        for reaction, reference, sign in self._references:
            with self._at(reference):
                self.name(name := reference.getSpecies())
                if name not in self._reacting:
                    continue
                if reference.isSetStoichiometryMath():
                    count = self._formula(reference.getStoichiometryMath(), self.name)
                else:
                    count = self.name(reference.getId()) if reference.isSetId() else number(_stoichiometry(reference))
                factor = self.species[name].getConversionFactor() or self.model.getConversionFactor()
                factors = [count] * (count != "1") + [self.name(it) for it in (factor, reaction.getId()) if it]
            terms[name].append(f"{sign} {'*'.join(factors)}")
        return {name: " ".join(own).removeprefix("+ ") for name, own in terms.items()}

    def _add_events(self) -> None:
        by_trigger: dict[tuple[str, str], dict[str, str]] = {}
        for k, event in enumerate(it for it in self._events if it.getNumEventAssignments()):
            with self._at(event):
                if (trigger := event.getTrigger()) is None:
                    raise Unsupported("an event without a trigger is not supported")
                when, provided = Writer(self.name, self.functions).trigger(trigger.getMath())
                resets = self._resets(event, self.name)
                earlier = by_trigger.get((when, provided)) if event.getUseValuesFromTriggerTime() else None
                if provided:
                    resets = {state: f"where({provided}, {value}, {state})" for state, value in resets.items()}
                if earlier is None:
                    by_trigger[when, provided] = resets
                    self.tables["events"][event.getId() or f"event_{k + 1}"] = {"when": bare(when), "set": resets}
                else:
                    # As one event, both take the values from before either.
                    earlier |= resets
                if event.getLevel() > 2 and not trigger.getInitialValue():
                    # Such an event also fires if its trigger holds from the start.
                    holds = Writer(self._starting, self.functions).condition(trigger.getMath())
                    states = self.tables["states"]
                    for state, value in self._resets(event, self._starting).items():
                        states[state] = f"where({holds}, {value}, {states[state]})"

    def _resets(self, event: Any, names: Names) -> dict[str, str]:
        values = {it.getVariable(): self._formula(it, names) for it in event.getListOfEventAssignments()}

        def after(identifier: str) -> str:
            if identifier in self.assigned and self._varies(identifier):
                return self._formula(self.assigned[identifier], after)
            return values.get(identifier) or names(identifier)

        resets = {}
        for target, value in values.items():
            if target in self._amounts:
                resets[self._amounts[target]] = f"{value}*{names(self.species[target].getCompartment())}"
            else:
                resets[self.name(target)] = bare(value)
        for name in (it for it in self._rates if it in self.species and self._is_concentration(it)):
            # Its state is a concentration, but what a jump of its compartment keeps is the amount.
            compartment = self.species[name].getCompartment()
            if self._depends_on(compartment, values):
                resets[self.name(name)] = f"{after(name)}*{names(compartment)}/{after(compartment)}"
        return resets


def model_document(text: str, label: str) -> dict[str, Any]:
    """Every parameter is to be estimated, and any species may be measured."""
    network = Network(text, label)
    kinds = {network.name(name): it.getElementName() for name, it in network.parts.items()}
    constants = {name: it for name, it in network.values.items() if kinds.get(name, "parameter") != "parameter"}
    parameters: dict[str, Any] = {
        name: {} if it is None else it for name, it in network.values.items() if name not in constants
    }
    shown = [it for it in network.parts if it in network.species or it in network.states or it in network.assigned]
    outputs = [name for name in map(network.name, shown) if name not in network.values]
    return document_of(network, {"parameters": parameters, "constants": constants}, {"outputs": outputs})


def document_of(network: Network, values: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    settings = {"name": network.model.getId(), "start_time": 0 if network.tables["states"] else "", "any_outputs": True}
    return {key: it for key, it in (settings | values | network.tables | others).items() if it not in ("", {})}


def _sides(reaction: Any) -> tuple[tuple[str, Any], ...]:
    return ("-", reaction.getListOfReactants()), ("+", reaction.getListOfProducts())


def _stoichiometry(reference: Any) -> float:
    if math.isnan(value := reference.getStoichiometry()):
        raise Unsupported(f"the stoichiometry of '{reference.getSpecies()}' is not given")
    return float(value / reference.getDenominator())


def _names_in(tree: Tree) -> list[str]:
    names: list[str] = []
    waiting = [] if tree is None else [tree]
    while waiting:
        part = waiting.pop()
        names += [TIME if part.getDefinitionURLString().endswith("time") else part.getName()] if part.isName() else []
        waiting += map(part.getChild, range(part.getNumChildren()))
    return names
