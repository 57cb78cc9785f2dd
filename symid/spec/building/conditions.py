"""`[conditions]`: what differs between the experiments of one study."""

from collections.abc import Collection
from graphlib import CycleError, TopologicalSorter
from typing import Any

from symid.errors import ModelError, did_you_mean
from symid.spec.building.declarations import Declarations
from symid.spec.language import limits
from symid.spec.parts import Condition

_EQUILIBRATE, _OUTPUTS = "equilibrate", "outputs"


def conditions_of(table: Any, declared: Declarations) -> dict[str, Condition]:
    """Return the conditions by name, without those that set nothing, are not measured, and come before no other."""
    source = declared.source
    if not isinstance(table, dict) or not all(isinstance(it, dict) for it in table.values()):
        raise source.error(("conditions",), "each entry must be a table, as in hot = { T = 80 }")
    if len(table) > limits.CONDITIONS:
        raise source.error(("conditions",), f"the model has more conditions than the limit of {limits.CONDITIONS}")
    found = {name: _condition(name, entry, table, declared) for name, entry in table.items()}
    try:
        order = TopologicalSorter({name: filter(None, [it.equilibrate]) for name, it in found.items()}).static_order()
        depths: dict[str | None, int] = {None: -1}
        for name in order:
            depths[name] = depths[found[name].equilibrate] + 1
            if depths[name] > limits.EQUILIBRIA_IN_A_ROW:
                raise source.error(("conditions", name), f"more than {limits.EQUILIBRIA_IN_A_ROW} equilibria in a row")
    except CycleError as error:
        raise source.error(
            ("conditions", error.args[1][0]), "it would have to come to equilibrium before itself"
        ) from None
    stages = {condition.equilibrate for condition in found.values()}
    found = {name: it for name, it in found.items() if name in stages or it != Condition(name, {}, {}, None, ())}
    used = {it for condition in found.values() for it in condition.sources}
    for name in (it.name for it in declared.parameters if not it.fixed and it.name not in used):
        if found and all(name in it.values for it in found.values()):
            raise source.error(("parameters", name), "every condition sets it, so it belongs in [constants]")
    return found


def require_one_size(conditions: Collection[Condition], declared: Declarations) -> None:
    """Refuse a condition that sets a constant which has shaped the equations."""
    for condition in conditions:
        for key in sorted(condition.values.keys() & declared.indices.sizes):
            cause = f"'{key}' sets the size of the model, which must be the same under all conditions"
            raise declared.source.error(("conditions", condition.name, key), cause)


def _condition(name: str, entry: dict[str, Any], names: Collection[str], declared: Declarations) -> Condition:
    def refusal(key: str, cause: str) -> ModelError:
        return declared.source.error(("conditions", name, key), cause)

    def is_static(name: str) -> bool:
        return declared.section_of.get(name) in ("parameters", "constants")

    given = dict(entry)
    before, outputs = given.pop(_EQUILIBRATE, None), given.pop(_OUTPUTS, None)
    if before is not None and not (isinstance(before, str) and before in names):
        raise refusal(_EQUILIBRATE, f"there is no condition '{before}'{did_you_mean(str(before), names)}")
    if before is not None and declared.sample_time is not None:
        raise refusal(_EQUILIBRATE, 'it needs continuous time; in a discrete model, start the states as "steady"')
    if outputs is not None and not (isinstance(outputs, list) and all(str(it) in declared.outputs for it in outputs)):
        raise refusal(_OUTPUTS, "must be a list of the model's outputs")
    for key, value in given.items():
        if not is_static(key) and key not in declared.states:
            hint = did_you_mean(key, [*declared.section_of, _EQUILIBRATE])
            raise refusal(key, f"'{key}' is not a constant, a parameter or a state{hint}")
        if isinstance(value, str) and not is_static(value):
            raise refusal(key, f"'{value}' is not a parameter or a constant{did_you_mean(value, declared.section_of)}")
        if not isinstance(value, str) and (type(value) not in (int, float) or not abs(value) <= 1e308):
            raise refusal(key, "must be a finite number, or the name of a parameter or a constant")
    values = {key: it if isinstance(it, str) else float(it) for key, it in given.items()}
    starts = {key: values.pop(key) for key in given if key in declared.states}
    return Condition(name, values, starts, before, None if outputs is None else tuple(outputs))
