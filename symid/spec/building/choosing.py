"""The file of a study, cut down to some of its conditions."""

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from symid.spec.model import Model


def document_under(study: "Model", names: Collection[str], without_conditions: "Model") -> dict[str, Any]:
    """Return the study's tables with only the named conditions measured, and only the parameters that they use.

    The others keep their names, so that their rows in a file are known, and left out.
    """
    document = study.to_dict()
    needed = {condition.name: condition for name in names for condition in study._chain(name)}
    table = document["conditions"]
    for name in table.keys() - set(names):
        table[name] = (table[name] if name in needed else {}) | {"outputs": []}
    sources = {source for condition in needed.values() for source in condition.sources}
    replaced = set.intersection(*(set(it.values) for it in needed.values())) - sources
    copies = {source for it in study.conditions.values() for source in it.sources} - sources
    copies -= without_conditions._names_in_equations
    parameters = document.get("parameters", {})
    for parameter in study.parameters:
        if parameter.name not in copies and (parameter.name not in replaced or parameter.fixed):
            continue
        if parameter.name in copies:
            _drop_formulas_with(parameter.name, document, without_conditions)
        if parameters.pop(parameter.name, None) is None:
            # An element of a range has no entry to remove, and is held by getting one.
            parameters[parameter.name] = {"guess": parameter.guess or 0.0, "fixed": True}
        elif parameter.name not in copies:
            document.setdefault("constants", {})[parameter.name] = parameter.guess or 0.0
    first_stages = [condition for condition in needed.values() if condition.equilibrate is None]
    for unknown in study.record_parameters:
        state = unknown.name.removesuffix("(0)")
        if state in document.get("states", {}) and all(state in it.starts for it in first_stages):
            # No record is left that would estimate this start.
            document["states"][state] = 0.0
    if len(names) == 1:
        _move_numbers_to_constants(document, next(iter(names)), needed, sources)
    return document


def _drop_formulas_with(name: str, document: dict[str, Any], model: "Model") -> None:
    for section, formulas in (("derived", model.derived), ("constraints", model.constraints)):
        for key, formula in formulas.items():
            if name in map(str, formula.free_symbols):
                # The links of a chain of inequalities are numbered.
                document[section].pop(key.partition("[")[0], None)


def _move_numbers_to_constants(
    document: dict[str, Any], name: str, needed: Mapping[str, Any], sources: Collection[str]
) -> None:
    """Make the one condition's numbers the model's own, which `--set` and a sweep can change."""
    table, constants = document["conditions"], document.get("constants", {})
    for key, value in needed[name].values.items():
        if key in constants and key not in sources and not isinstance(value, str):
            for stage in needed.keys() - {name}:
                table[stage].setdefault(key, constants[key])
            constants[key] = table[name].pop(key)
