"""An SBML model as the tables of a model file.

A species' state is what its name means in formulas: its concentration, or its amount if it has only substance units.
In a compartment whose size changes, the state is the amount, and the concentration is a definition.
"""

import math
import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from symid.errors import ModelError
from symid.exchange.dependence import Uses, reached
from symid.exchange.document import blamed, local_parameters, quantities, read_document, species_references, time_unit
from symid.exchange.events import add_events
from symid.exchange.formulas import TIME, Expansion, Names, Unsupported, Writer, bare, names_in, number

_RESERVED = ("t", "pi", "sample_time", "operating_point", "equilibrate", "outputs", "condition")


@dataclass(frozen=True)
class Outside:
    """What a PEtab problem does to a model. The names are SBML's identifiers."""

    parameters: frozenset[str] = frozenset()
    # The columns of the table of conditions, and those of them that have a blank cell.
    settings: frozenset[str] = frozenset()
    blanks: frozenset[str] = frozenset()
    equilibrates: bool = False
    has_infinite_times: bool = False


class Network:
    """An SBML model. `values` are its constants, and `tables` the other tables of its model file."""

    def __init__(self, text: str, label: str, outside: Outside) -> None:
        self.label, self._document, self._outside = label, read_document(text, label), outside
        model = self.model = self._document.getModel()
        self._at, self._given = partial(blamed, label), outside.parameters | outside.settings
        self.expansion = Expansion({it.getId(): it for it in model.getListOfFunctionDefinitions()})
        self.species = {it.getId(): it for it in model.getListOfSpecies()}
        self._references = species_references(model)
        self.parts = {it.getId(): it for it in quantities(model)}
        self._reactions = {it.getId(): it for it in model.getListOfReactions()}
        self._taken = {*self.parts, *self._reactions, *self._given, *_RESERVED}
        self._renamed = {it: self.fresh(it) for it in _RESERVED if self.knows(it)}
        rules = list(model.getListOfRules())
        self.assigned = {it.getVariable(): it for it in rules if it.isAssignment()}
        self._rates = {it.getVariable(): it for it in rules if it.isRate()}
        self._initial = {it.getSymbol(): it for it in model.getListOfInitialAssignments()}
        self._uses, self._uses_at_start = cache(self._find_uses), cache(self._find_uses_at_start)
        reset = {it.getVariable() for event in model.getListOfEvents() for it in event.getListOfEventAssignments()}
        reacting = {name for name, it in self.species.items() if not (it.getBoundaryCondition() or it.getConstant())}
        self._reacting = reacting & {it.getSpecies() for _, it, _ in self._references}
        self._solved = self._algebraic(
            [it for it in rules if it.isAlgebraic()], {*self._rates, *reset, *self._reacting}
        )
        self.states = {*self._rates, *reset, *reacting, *self._carried()} - self.assigned.keys() - self._solved.keys()
        self._moving = reached({TIME, *self.states, *self._solved, *self._reactions}, self._users(self._uses))
        self._amounts = {name: self.fresh(f"{name}_amount") for name in self.species if self._is_diluted(name)}
        self.values: dict[str, float | None] = {}
        self.tables: dict[str, dict[str, Any]] = defaultdict(dict)
        #: The constant that is added to time, once a formula has asked for it. A condition sets it for infinite time.
        self.time_offset = ""
        # For a state that the table of parameters lists, the parameter that is its initial value.
        self._start_parameters = {it: self.fresh(f"{it}_start") for it in sorted(self.states & outside.parameters)}
        # For an initial value that a condition may replace: the constants that say whether it does, and by what.
        self._replaced: dict[str, tuple[str, str]] = {}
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
        """Return the text that stands for an identifier in the model file."""
        if identifier == TIME:
            if self._outside.has_infinite_times and not self.time_offset:
                self.time_offset = self.fresh("time_offset")
                self.values[self.time_offset] = 0.0
            return f"(t + {self.time_offset})" if self.time_offset else "t"
        if not self.knows(identifier):
            raise Unsupported(f"'{identifier}' is not defined")
        return self._renamed.get(identifier, identifier)

    def parameter_name(self, identifier: str) -> str:
        """Return the name of the value that a PEtab table means by this identifier."""
        return self._start_parameters.get(identifier) or self.name(identifier)

    def require_settable(self, identifier: str) -> None:
        if identifier in self.assigned or identifier in self._solved or identifier in self._reactions:
            raise Unsupported(f"'{identifier}' is set by a rule or a rate law, so nothing else can set it")

    def settings(self, identifier: str, value: str | float, after_equilibrium: bool) -> dict[str, str | float]:
        """Return the entries of a condition that gives an identifier this value."""
        self.require_settable(identifier)
        entries: dict[str, str | float] = {}
        if identifier in self._replaced:
            is_replaced, replacement = self._replaced[identifier]
            entries = {is_replaced: 1.0, replacement: value}
        if identifier not in self.states and entries:
            return entries
        if after_equilibrium and identifier in self._amounts:
            raise Unsupported(f"setting '{identifier}' after an equilibration is not supported: its compartment varies")
        if after_equilibrium and identifier in self.states and identifier in self._sizes():
            raise Unsupported(f"setting '{identifier}' after an equilibration is not supported: it sizes a compartment")
        return entries if identifier in self._amounts else entries | {self.name(identifier): value}

    def _sizes(self) -> set[str]:
        """Return what decides the size of a compartment in which some species is diluted."""
        compartments = {it.getCompartment() for name, it in self.species.items() if name in self._amounts}
        return reached(compartments, self._uses)

    def _carried(self) -> set[str]:
        """Return the species that must be states, even without dynamics, to keep the value of an equilibration."""
        outside = self._outside
        if not outside.equilibrates:
            return set()
        differing = reached(outside.settings, self._users(self._uses_at_start)) - outside.settings
        return self.species.keys() & (differing | outside.blanks)

    def _require_one_start(self) -> None:
        """Refuse a constant that is computed from a state which the conditions set both before and after a rest."""
        if not self._outside.equilibrates:
            return
        constants = [it for it in self._initial if it not in self._moving and it not in self._given]
        for state in sorted(self.states & self._outside.settings & reached(constants, self._uses_at_start)):
            raise ModelError(
                f"{self.label}: a constant is computed from the initial value of '{state}', which conditions set. "
                "With an equilibration that is not supported, since PEtab does not say which value counts"
            )

    def has_own_value(self, identifier: str) -> bool:
        """Whether it is a plain number in the SBML model."""
        return identifier in self.parts and identifier not in self._initial and self._number(identifier) is not None

    def has_start(self, identifier: str) -> bool:
        part = self.parts[identifier]
        is_stated = identifier in self.species and (part.isSetInitialAmount() or part.isSetInitialConcentration())
        return is_stated or identifier in self._initial or self.has_own_value(identifier)

    def _formula(self, part: Any, names: Names) -> str:
        with self._at(part):
            return Writer(names, self.expansion).value(part.getMath())

    def _algebraic(self, rules: list[Any], moved: set[str]) -> dict[str, Any]:
        used = {name for it in rules for name in names_in(it.getMath())}
        free = [name for name, it in self.parts.items() if name in used and not it.getConstant()]
        free = [name for name in free if name not in moved and name not in self.assigned]
        if len(free) != len(rules):
            raise ModelError(
                f"{self.label}: {len(rules)} algebraic rule(s) cannot determine {len(free)} free variable(s)"
            )
        return dict(zip(free, rules, strict=True))

    def _varies(self, identifier: str) -> bool:
        return identifier in self._moving

    def _find_uses(self, name: str) -> list[str]:
        """Return the identifiers whose change changes this one at once."""
        if name in self.assigned:
            return names_in(self.assigned[name].getMath())
        return [self.species[name].getCompartment()] if name in self.species and self._is_concentration(name) else []

    def _find_uses_at_start(self, name: str) -> list[str]:
        """Return the identifiers in the formula for this one's value at time zero."""
        if name in self._reactions:
            law = self._reactions[name].getKineticLaw()
            return [] if law is None else names_in(law.getMath())
        if rule := self.assigned.get(name) or self._initial.get(name):
            return names_in(rule.getMath())
        return [self.species[name].getCompartment()] if name in self.species and self._number(name) is None else []

    def _users(self, uses: Uses) -> Uses:
        users = defaultdict(list)
        for name in (*self.parts, *self._reactions):
            for used in uses(name):
                users[used].append(name)
        return users.__getitem__

    def _is_concentration(self, name: str) -> bool:
        with self._at(species := self.species[name]):
            compartment = self.parts.get(species.getCompartment())
            if compartment is None or compartment.getElementName() != "compartment":
                raise Unsupported(f"'{species.getCompartment()}' is not a compartment")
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

    def _replaceable_start(self, name: str) -> str:
        """Return its value at time zero, which is the condition's if that gives one."""
        if name not in self._outside.settings:
            return self._start(name)
        self._replaced[name] = is_replaced, replacement = self.fresh(f"{name}_is_set"), self.fresh(f"{name}_set")
        self.values |= {is_replaced: 0.0, replacement: 0.0}
        return f"where({is_replaced} > 0, {replacement}, {self._start(name)})"

    def _start(self, name: str) -> str:
        """Return the model's own value for it at time zero, before any event."""
        part = self.parts.get(name)
        if name in self._start_parameters:
            return self._start_parameters[name]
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
            for it in local_parameters(reaction):
                own = self._locals[name][it.getId()] = self.fresh(f"{name}_{it.getId()}")
                self.values[own] = it.getValue() if it.isSetValue() else None
            tables["definitions"][self.name(name)] = bare(self._rate(reaction, self.name))
        changes = self._changes()
        sizeless = dict.fromkeys(it for it in self.parts if self._is_sizeless(it))
        for identifier in (it for it in self.parts if it not in sizeless):
            self._add(identifier, self.name(identifier), changes.get(identifier, "0"))
        add_events(self)
        while self._waiting:
            identifier = self._waiting.pop()
            tables["definitions"][self._at_start[identifier]] = bare(self._replaceable_start(identifier))
        self._require_one_start()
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
            tables["algebraic"][name] = {"equation": equation, "guess": self._guess(identifier)}
        elif amount := self._amounts.get(identifier):
            tables["definitions"][name] = f"{amount}/{self.name(compartment)}"
            start = self._starting(identifier) if identifier in self._outside.settings else self._start(identifier)
            tables["states"][amount] = f"{start}*{self._starting(compartment)}"
            tables["dynamics"][amount] = change
        elif identifier in self.states:
            tables["states"][name] = bare(self._start(identifier))
            if identifier in self._rates:
                change = bare(self._formula(self._rates[identifier], self.name))
            elif identifier in self._reacting and self._is_concentration(identifier):
                change = f"({change})/{self.name(compartment)}"
            tables["dynamics"][name] = change
        elif identifier in self._outside.blanks and self.has_start(identifier) and not self.has_own_value(identifier):
            tables["definitions"][name] = self._replaceable_start(identifier)
        elif identifier in self._given or self.has_own_value(identifier):
            self.values[name] = self._number(identifier)
        else:
            tables["definitions"][name] = bare(self._start(identifier))

    def _guess(self, identifier: str) -> str | float:
        """Return the stated initial value of an algebraic unknown, which chooses among several solutions."""
        needed = reached(self._uses_at_start(identifier), self._uses_at_start)
        if identifier in self._initial and needed.isdisjoint(self._solved):
            return bare(self._formula(self._initial[identifier], self._starting))
        return self._number(identifier) or 0.0

    def _changes(self) -> dict[str, str]:
        """What the reactions do to each species' amount."""
        terms = defaultdict(list)
        for reaction, reference, sign in self._references:
            with self._at(reference):
                if (name := reference.getSpecies()) not in self.species:
                    raise Unsupported(f"'{name}' is not a species")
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

    def resets(self, event: Any) -> dict[str, str]:
        """Return the new value of each state that an event changes."""
        values = {it.getVariable(): self._formula(it, self.name) for it in event.getListOfEventAssignments()}

        def after(identifier: str) -> str:
            if identifier in self.assigned and self._varies(identifier):
                return self._formula(self.assigned[identifier], after)
            return values.get(identifier) or self.name(identifier)

        resets = {}
        for target, value in values.items():
            if target in self._amounts:
                resets[self._amounts[target]] = f"{value}*{self.name(self.species[target].getCompartment())}"
            else:
                resets[self.name(target)] = bare(value)
        for name in (it for it in self._rates if it in self.species and self._is_concentration(it)):
            # Its state is a concentration, but what a jump of its compartment keeps is the amount.
            compartment = self.species[name].getCompartment()
            if not reached([compartment], self._uses).isdisjoint(values):
                resets[self.name(name)] = f"{after(name)}*{self.name(compartment)}/{after(compartment)}"
        return resets


def model_document(text: str, label: str) -> dict[str, Any]:
    """Every parameter is to be estimated, and any species may be measured."""
    network = Network(text, label, Outside())
    kinds = {network.name(name): it.getElementName() for name, it in network.parts.items()}
    constants = {name: it for name, it in network.values.items() if kinds.get(name, "parameter") != "parameter"}
    parameters: dict[str, Any] = {
        name: {} if it is None else it for name, it in network.values.items() if name not in constants
    }
    shown = [it for it in network.parts if it in network.species or it in network.states or it in network.assigned]
    outputs = [name for name in map(network.name, shown) if name not in network.values]
    return document_of(
        network,
        {"parameters": parameters, "constants": constants},
        {"outputs": outputs, "time_unit": time_unit(network.model)},
    )


def document_of(network: Network, values: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    settings = {"name": network.model.getId(), "start_time": 0 if network.tables["states"] else "", "any_outputs": True}
    return {key: it for key, it in (settings | values | network.tables | others).items() if it not in ("", {})}


def _stoichiometry(reference: Any) -> float:
    if math.isnan(value := reference.getStoichiometry()):
        raise Unsupported(f"the stoichiometry of '{reference.getSpecies()}' is not given")
    return float(value / reference.getDenominator())
