"""The point at which a nonlinear model is linearised."""

from collections.abc import Mapping
from dataclasses import replace

import sympy as sp

from symid.data.record import Data
from symid.spec.model import Model
from symid.spec.parts import Output


def equilibrium(model: Model, point: Mapping[str, float], start: Mapping[str, float] | None = None) -> dict[str, float]:
    """Return the states at rest, with the inputs and any states in `point` held. The search begins at `start`."""
    if all(state.name in point for state in model.states):
        return {}
    opened = {delay.symbol: sp.S.One if delay.kind == "gate" else sp.Symbol(delay.source) for delay in model.delays}
    guesses = {it.name: it.guess for it in model.states}
    guesses |= {it.name.removesuffix("(0)"): it.guess for it in model.record_parameters} | dict(start or {})
    states = []
    for state in model.states:
        # Only an event moves such a state, so it rests wherever it begins.
        initial = state.initial if state.equation == 0 and model.events else None
        initial = sp.Float(point[state.name]) if state.name in point else initial
        equation = state.equation.xreplace(opened)
        states.append(replace(state, equation=equation, initial=initial, guess=guesses[state.name]))
    return initial_states(replace(model, states=tuple(states), delays=(), events=()), point)


def initial_states(model: Model, point: Mapping[str, float]) -> dict[str, float]:
    """Return the states in which the model begins a record with the inputs of `point`."""
    from symid.compiler.simulate import simulate

    shown = replace(
        model,
        outputs=tuple(Output(f"state {k}", it.symbol) for k, it in enumerate(model.states)),
        record_parameters=tuple(replace(it, guess=it.guess or 0.0) for it in model.record_parameters),
        fitted_records={},
        start_time=None,
    )
    data = Data({"t": [point.get("t", 0.0)]} | {it.name: [point[it.name]] for it in model.inputs})
    data.label = "the operating point"
    return {it.name: float(y[0]) for it, y in zip(model.states, simulate(shown, data).outputs.values(), strict=True)}
