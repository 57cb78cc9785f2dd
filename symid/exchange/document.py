"""An SBML file as libSBML's model, once it is known to be safe to parse, unambiguous and supported."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import libsbml

from symid.errors import ModelError
from symid.exchange.formulas import Unsupported
from symid.exchange.xml_scan import require_readable

FILE_BYTES = 20_000_000
# That of any model, checked here before the work of converting.
_MOST_NAMES = 20_000
# A part of the file, and what is wrong with it.
Fault = tuple[Any, str]
_TIME_UNITS = {1e-6: "us", 1e-3: "ms", 1: "s", 60: "min", 3600: "h", 86_400: "d", 604_800: "week"}


def read_document(text: str, label: str) -> Any:
    """Return libSBML's document. Its model lives only as long as it does."""
    if len(text) > FILE_BYTES:
        raise ModelError(f"{label}: the model is larger than the limit of {FILE_BYTES / 1e6:g} MB")
    require_readable(text, label)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        # The packages that are left do not bear on the mathematics.
        is_of_package = error.getPackage() not in ("", "core") or error.getErrorId() == libsbml.RequiredPackagePresent
        if error.isFatal() or (error.isError() and not is_of_package):
            raise ModelError(f"{label}, line {error.getLine()}: not valid SBML: {error.getShortMessage()}")
    if (model := document.getModel()) is None:
        raise ModelError(f"{label}: the SBML file holds no model")
    if model.getNumParameters() + model.getNumSpecies() + model.getNumReactions() > _MOST_NAMES:
        raise ModelError(f"{label}: the model has more names than the limit of {_MOST_NAMES}")
    for part, what in _unsupported(model):
        raise ModelError(f"{label}, line {part.getLine()}: {what} is not supported")
    for part, cause in _contradictions(model):
        raise ModelError(f"{label}, line {part.getLine()}: not valid SBML: {cause}")
    return document


@contextmanager
def blamed(label: str, part: Any) -> Iterator[None]:
    """Raise what is unsupported as an error that names the line of this part."""
    try:
        yield
    except Unsupported as cause:
        raise ModelError(f"{label}, line {part.getLine()}: {cause}") from None


def species_references(model: Any) -> list[tuple[Any, Any, str]]:
    """Return each reactant and product, as its reaction, itself, and the sign of its change."""
    return [
        (reaction, reference, sign)
        for reaction in model.getListOfReactions()
        for sign, side in (("-", reaction.getListOfReactants()), ("+", reaction.getListOfProducts()))
        for reference in side
    ]


def quantities(model: Any) -> list[Any]:
    """Return the parts that have a value, which rules and assignments may set."""
    named = (it for _, it, _ in species_references(model) if it.isSetId())
    return [*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies(), *named]


def local_parameters(reaction: Any) -> list[Any]:
    law = reaction.getKineticLaw()
    return [] if law is None else list(map(law.getParameter, range(law.getNumParameters())))


def time_unit(model: Any) -> str:
    """Return the unit of time that the file states, or "". The default of level 2 is too often untrue to count."""
    name = model.getTimeUnits() if model.getLevel() > 2 else "time"
    if (definition := model.getUnitDefinition(name)) is None or definition.getNumUnits() != 1:
        return "s" if name == "second" else ""
    unit = definition.getUnit(0)
    seconds = float(f"{unit.getMultiplier():.12g}e{unit.getScale()}") if unit.getMultiplier() < 1e15 else 0.0
    return _TIME_UNITS.get(seconds, "") if unit.isSecond() and unit.getExponentAsDouble() == 1 else ""


def _unsupported(model: Any) -> Iterator[Fault]:
    for constraint in model.getListOfConstraints():
        yield constraint, "a constraint"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield reaction, f"the fast reaction '{reaction.getId()}'"
    for event in model.getListOfEvents():
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield event, f"the delay of the event '{event.getId()}'"


def _contradictions(model: Any) -> Iterator[Fault]:
    """Yield what gives a name two meanings or none. libSBML's own validation also refuses much that does no harm."""
    parts, events = quantities(model), list(model.getListOfEvents())
    named = [*parts, *model.getListOfReactions(), *model.getListOfFunctionDefinitions()]
    for group in (named, *map(local_parameters, model.getListOfReactions())):
        yield from _repeats(((it.getId(), it) for it in group), "is defined twice")
    rules = [(it.getVariable(), it) for it in model.getListOfRules() if not it.isAlgebraic()]
    starts = [(it.getSymbol(), it) for it in model.getListOfInitialAssignments()]
    resets = [[(it.getVariable(), it) for it in event.getListOfEventAssignments()] for event in events]
    yield from _repeats(rules, "has two rules")
    for group in (starts, *resets):
        yield from _repeats(group, "is assigned twice")
    known, assigned = {it.getId() for it in parts}, {name for name, it in rules if it.isAssignment()}
    assignments = [it for group in (starts, *resets) for it in group]
    for name, part in (*rules, *assignments):
        if name not in known:
            yield part, f"'{name}' is set, but is no species, compartment, parameter or stoichiometry"
    for name, part in assignments:
        if name in assigned:
            yield part, f"'{name}' is set by a rule, so nothing else can set it"
    reacting = {it.getSpecies() for _, it, _ in species_references(model)} & dict(rules).keys()
    for species in model.getListOfSpecies():
        if species.getId() in reacting and not (species.getBoundaryCondition() or species.getConstant()):
            yield species, f"'{species.getId()}' has a rule and reactions, so it must be a boundary species"
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            yield species, f"'{species.getId()}' has both an initial amount and an initial concentration"


def _repeats(named: Iterable[tuple[str, Any]], cause: str) -> Iterator[Fault]:
    seen = set()
    for name, part in named:
        if name in seen:
            yield part, f"'{name}' {cause}"
        seen.add(name)
