"""A model with conditions, as the plain model that one of them makes of it.

The plain model has the unknowns of the whole study. A condition's numbers become constants with names of their own, so
conditions that differ only in their numbers share a compiled program. If the condition starts from an equilibrium, the
plain model holds a second one, the *stage*, whose outputs at rest are the initial values of the states that they are
named after.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import sympy as sp

from symid.spec.parts import Condition, Output, State

if TYPE_CHECKING:
    from symid.spec.model import Model

Substitution = Mapping[sp.Symbol, sp.Expr]


def plain_model(study: "Model", name: str, *, equilibrated: bool = True) -> "Model":
    """Return the model under one condition. Unless `equilibrated`, its states start as if nothing came before."""
    chain = study._chain(name)[: None if equilibrated else 1]
    numbers = {
        _constant(key, depth): value
        for depth, condition in enumerate(chain)
        for key, value in (*condition.values.items(), *condition.starts.items())
        if not isinstance(value, str)
    }
    base = replace(study, constants={**study.constants, **numbers}, conditions={}, _study=study, _condition=name)
    stage = None
    for depth in range(len(chain) - 1, 0, -1):
        stage = _filled(_as_stage(base, chain[depth - 1]), chain[depth], depth, stage)
        stage = stage if stage.outputs else None
    return _filled(base, chain[0], 0, stage)


def _constant(key: str, depth: int) -> str:
    return f"{key} under condition {depth}"


def _fillers(entries: Mapping[str, float | str], depth: int) -> dict[sp.Symbol, sp.Expr]:
    return {
        sp.Symbol(key): sp.Symbol(it if isinstance(it, str) else _constant(key, depth)) for key, it in entries.items()
    }


def _filled(base: "Model", condition: Condition, depth: int, stage: "Model | None") -> "Model":
    """Return the model with the condition's values and starts written in."""
    model, starts = _rewritten(base, _fillers(condition.values, depth)), _fillers(condition.starts, depth)
    carried = {output.name for output in stage.outputs} if stage else set()
    states = []
    for state in model.states:
        if state.symbol in starts:
            state = replace(state, initial=starts[state.symbol])
        elif state.name in carried and state.initial is None:
            # The equilibrium takes the place of the search for a steady start.
            state = replace(state, initial=sp.Float(1.0 if state.guess is None else state.guess))
        states.append(state)
    # A memory that no equilibrium fills keeps its initial value, and need not be a state.
    initials = {state.symbol: state.initial for state in states}
    idle = {
        state.symbol: initials.get(state.initial, state.initial)
        for state in states
        if state.carried is not None and state.name not in carried
    }
    return replace(_without_states(replace(model, states=tuple(states)), idle), _stage=stage)


def _as_stage(model: "Model", following: Condition) -> "Model":
    """Return the model under constant inputs, with an output for each state that it hands on to the next condition."""
    handed_on = [
        Output(state.name, state.symbol if state.carried is None else state.carried)
        for state in model.states
        if (state.carried is not None or not state.internal) and str(_origin(state)) not in following.starts
    ]
    model = replace(model, outputs=tuple(handed_on), process_noise={}, start_time=None)
    has_operating_point = model._document.get("operating_point", "none") != "none"
    return _under_constant_inputs(_with_blocks_at_rest(model) if has_operating_point else model)


def _origin(state: State) -> sp.Expr | None:
    """Return the declared state whose start this one shares."""
    return state.initial if state.internal else state.symbol


def _with_blocks_at_rest(model: "Model") -> "Model":
    """Return the model without its blocks, which at an operating point have no deviation to act on."""
    resting = {state.symbol: state.initial for state in model.states if state.internal}
    levels = {it.symbol: it.signal for it in model.rest_levels if it.signal in [own.name for own in model.inputs]}
    echoes = {it.symbol: sp.Symbol(it.source).xreplace(resting) for it in model.delays if it.kind == "state"}
    gates = {it.symbol: sp.S.One for it in model.delays if it.kind == "gate"}
    model = replace(model, delays=tuple(it for it in model.delays if it.kind == "input"))
    model = _rewritten(model, {**echoes, **gates, **{level: sp.Symbol(signal) for level, signal in levels.items()}})
    return _without_states(model, resting)


def _under_constant_inputs(model: "Model") -> "Model":
    values = {it.name: sp.S.Zero if it.hold == "impulse" else it.symbol for it in model.inputs}
    delayed = {it.symbol: values[it.source] for it in model.delays if it.kind == "input"}
    inputs = tuple(replace(it, hold="zero") for it in model.inputs)
    model = replace(model, inputs=inputs, delays=tuple(it for it in model.delays if it.kind != "input"))
    return _rewritten(model, {**delayed, **{sp.Symbol(name): value for name, value in values.items()}})


def _without_states(model: "Model", values: Mapping[sp.Symbol, sp.Expr | None]) -> "Model":
    if not values:
        return model
    return _rewritten(replace(model, states=tuple(it for it in model.states if it.symbol not in values)), values)


def _rewritten(model: "Model", substitution: Substitution) -> "Model":
    """Return the model with the substitution made in all that a simulation or a frequency response uses."""

    def new(part: Any) -> Any:
        return part.xreplace(substitution) if isinstance(part, sp.Basic) else part

    def each(parts: Mapping[Any, sp.Expr]) -> dict[Any, sp.Expr]:
        return {key: new(part) for key, part in parts.items()}

    return replace(
        model,
        states=tuple(
            replace(it, initial=new(it.initial), equation=new(it.equation), carried=new(it.carried))
            for it in model.states
        ),
        outputs=tuple(replace(it, equation=new(it.equation), noise=new(it.noise)) for it in model.outputs),
        delays=tuple(replace(it, length=new(it.length)) for it in model.delays),
        events=tuple(
            replace(it, guard=new(it.guard), resets=tuple((state, new(value)) for state, value in it.resets))
            for it in model.events
        ),
        signals=each(model.signals),
        transfers=each(model.transfers),
        algebraic=each(model.algebraic),
        process_noise=each(model.process_noise),
        _spectral=model._spectral and replace(model._spectral, gains=new(model._spectral.gains)),
    )
