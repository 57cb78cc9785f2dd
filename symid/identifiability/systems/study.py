"""A model with conditions as one model, in which each condition has its own copy of the states and the inputs."""

from dataclasses import replace

import sympy as sp

from symid.identifiability.systems.work import Undecided
from symid.spec.building.per_condition import as_expressions
from symid.spec.model import Model
from symid.spec.parts import Input, Output, State

_MOST_STATES = 300


def side_by_side(model: Model) -> Model:
    if any(it.equilibrate for it in model.conditions.values()):
        raise Undecided("the test cannot follow a start from equilibrium under another condition")
    if model.delays or model.rest_levels or any(it.per_experiment for it in model.unknowns):
        raise Undecided("with conditions, the test takes no delays, operating points or unknowns of one experiment")
    if len(model.states) * len(model.conditions) > _MOST_STATES:
        raise Undecided(f"all the conditions together have more than {_MOST_STATES} states")
    inputs: list[Input] = []
    states: list[State] = []
    outputs: list[Output] = []
    for name, condition in model.conditions.items():
        values, starts = as_expressions(condition.values), as_expressions(condition.starts)
        own = values | {it.symbol: sp.Symbol(f"{it.name}[{name}]") for it in (*model.inputs, *model.states)}
        inputs += [replace(it, name=own[it.symbol].name) for it in model.inputs]
        for it in model.states:
            initial = starts.get(it.symbol, None if it.initial is None else it.initial.xreplace(own))
            states.append(replace(it, name=own[it.symbol].name, initial=initial, equation=it.equation.xreplace(own)))
        shown = [it for it in model.outputs if condition.outputs is None or it.name in condition.outputs]
        outputs += [replace(it, name=f"{it.name}[{name}]", equation=it.equation.xreplace(own)) for it in shown]
    return replace(model, inputs=tuple(inputs), states=tuple(states), outputs=tuple(outputs), signals={}, conditions={})
