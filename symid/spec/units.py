"""What a model says, or shows, about its units."""

import re
from functools import lru_cache

import sympy as sp

from symid.results.labels import Labels
from symid.spec.building.source import Source
from symid.spec.model import Model, build_model
from symid.spec.parts import LAPLACE

_TIME = re.compile(r"(?:1/)?(ms|s|sec|seconds?|min|minutes?|h|hr|hours?|d|days?|weeks?|years?)(?:\^-1)?")


def time_unit(model: Model) -> str:
    """As stated; or else that of the parameters which are times or rates, if they agree."""
    found = {match[1] for it in model.parameters if (match := _TIME.fullmatch(it.unit.replace(" ", "")))}
    return str(model._document.get("time_unit") or (found.pop() if len(found) == 1 else ""))


def in_units_of(model: Model, labels: Labels) -> Model:
    """With the units of the record that it was fitted to, where it states none, so that later ones are compared."""
    if not labels.units:
        return model
    document = model.to_dict()
    if labels.unit("t") and not time_unit(model):
        document["time_unit"] = labels.unit("t")
    for section, signals in (("inputs", model.inputs), ("outputs", model.outputs)):
        entries = document.get(section, {})
        entries = {name: {} for name in entries} if isinstance(entries, list) else entries
        for name in (it.name for it in signals if labels.unit(it.name) and not it.unit and it.name in entries):
            entry = entries[name] if isinstance(entries[name], dict) else {"equation": entries[name]}
            entries[name], document[section] = entry | {"unit": labels.unit(name)}, entries
    return model if document == model._document else build_model(document, Source(model.label), model.name)


@lru_cache(maxsize=64)
def time_constants(model: Model) -> set[str]:
    """The parameters that can only be times: delays, `T` in `T*s + 1`, and `T` in `dx/dt = (... - x)/T`."""
    if model.sample_time is not None:
        return set()
    found = {it.length for it in model.delays}
    for total in (it for entry in model.transfers.values() for it in entry.atoms(sp.Add) if sp.S.One in it.args):
        found |= {(term / LAPLACE**k).as_base_exp()[0] for term in total.args for k in (1, 2) if _is_power(term, k)}
    for state in model.states[:50]:
        if not state.internal and sum(len(it.args) > 1 and it.is_Add for it in sp.Mul.make_args(state.equation)) < 3:
            found |= {
                -state.symbol / term
                for term in sp.Add.make_args(sp.expand_mul(state.equation, deep=False))
                if term.is_Mul and len(term.args) <= 3
            }
    return {it.name for it in model.parameters if it.symbol in found}


def _is_power(term: sp.Expr, power: int) -> bool:
    """Whether it is `(T*s)^power`."""
    base, exponent = (term / LAPLACE**power).as_base_exp()
    return bool(base.is_Symbol and base != LAPLACE and exponent == power)
