"""Saying where and why a simulation failed."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.integrators.march import Outcome
from symid.compiler.runner import Runner, Trace
from symid.errors import SimulationError, listed
from symid.spec.language.functions import Floor, Modulo
from symid.spec.language.implicit import EquationSet
from symid.spec.parts import TIME, Output, State


def failure(runner: Runner, values: Array, trace: Trace, occasion: str) -> SimulationError:
    model = runner.model
    settings = ", ".join(f"{unknown.name} = {value:.6g}" for unknown, value in zip(model.unknowns, values, strict=True))
    head = f"{model.label}: cannot be simulated on {runner.experiment.label} {occasion}"
    return SimulationError(f"{head}{f' ({settings[:300]})' if settings else ''}: {_cause(runner, values, trace)}")


def _cause(runner: Runner, values: Array, trace: Trace) -> str:
    model, status, time = runner.model, trace.status, runner.experiment.time
    if status.outcome == Outcome.NEGATIVE_DELAY:
        return "a delay is negative"
    if status.outcome == Outcome.NEVER_RESTED:
        return f"the states never come to rest in the equilibration before '{model._condition}'"
    if status.outcome == Outcome.CHATTERED:
        return (
            f"the event '{model.events[int(status.state)].name}' fires ever faster near t = {status.time:.10g}, "
            "without end. Give it a gap to cross, as a thermostat has, or a state in which it rests"
        )
    if model.algebraic and (cause := _in_algebraic(runner, values, trace)):
        return cause
    if model.states and (cause := _in_states(runner, values, trace)):
        return cause
    for what, array in (
        ("the output '{}'", trace.outputs),
        ("a derivative of the output '{}'", trace.jacobian.sum(axis=2)),
    ):
        if len(bad := np.argwhere(~np.isfinite(array) & runner.needed)):
            row, column = bad[0]
            place = f"t = {time[row]:.10g}" if model.needs_time else runner.experiment.data.place(row)
            return f"{what.format(model.outputs[column].name)} is not a finite number at {place}"
    return "the outputs are too large to compute with"


def _shown(runner: Runner, values: Array, signals: Mapping[str, sp.Expr]) -> Trace:
    """The simulation with other outputs."""
    shown = replace(runner.model, outputs=tuple(Output(*it) for it in signals.items()))
    blank = replace(runner.experiment, outputs=np.full((len(runner.experiment), len(signals)), np.nan))
    return Runner(shown, blank, integrator=runner.integrators[-2:][0], gradients=False, knowns=runner.knowns).run(
        values
    )


def _in_algebraic(runner: Runner, values: Array, trace: Trace) -> str:
    """The first unknown that has no value at a row, or just past the point where the integration broke down."""
    model, time = runner.model, runner.experiment.time
    states = {f"state {it.name}": it.symbol for it in model.states}
    table = _shown(runner, values, {**model.algebraic, **states}).outputs
    unknowns, x = table[:, : len(model.algebraic)], table[:, len(model.algebraic) :]
    if np.isfinite(table).all():
        return ""
    row = int(np.argmin(np.isfinite(table).all(axis=1)))
    place = f"t = {time[row]:.10g}" if model.needs_time else runner.experiment.data.place(row)
    lost = ~np.isfinite(unknowns[row])
    if not np.isfinite(x[row]).all():
        # Between two rows. It is the equations' fault if they fail a little further along the states' course.
        if row == 0 or model.kind != "continuous":
            return ""
        place = f"t = {trace.status.time if trace.status.outcome == Outcome.BROKE_DOWN else time[row]:.10g}"
        lost = _lost_ahead(runner, values, row - 1)
    if not lost.any():
        return ""
    name = list(model.algebraic)[int(np.argmax(lost))]
    sets = [it for it in model.algebraic[name].atoms(EquationSet) if any(own.is_bounded for own in it.limits)]
    return (
        f"no solution was found for the algebraic unknown '{name}' at {place}{' within the bounds' if sets else ''}, "
        "or its equations are singular there"
    )


def _lost_ahead(runner: Runner, values: Array, row: int) -> Array:
    """Which unknowns have no value once the states have gone on from `row` for two intervals at their slopes there."""
    model, time = runner.model, runner.experiment.time
    span = 2 * float(time[row + 1] - time[row])
    ahead = {it.symbol: it.symbol + span * it.equation for it in model.states} | {TIME: TIME + span}
    return ~np.isfinite(
        _shown(runner, values, {name: it.xreplace(ahead) for name, it in model.algebraic.items()}).outputs[row]
    )


def _in_states(runner: Runner, values: Array, trace: Trace) -> str:
    model, status = runner.model, trace.status
    looped = [delay.length for delay in model.delays if delay.kind == "state"]
    if status.outcome == Outcome.TOO_MANY_STEPS:
        if looped:
            return f"it takes too many steps; a delay in a feedback loop ({looped[0]}) must be at least one sample long"
        if any(it.has(Floor, Modulo) for it in (*(state.equation for state in model.states), *model._of_events)):
            return f"it takes too many steps before t = {status.time:.10g}; floor, ceil or mod may jump too often"
        if "stiff" not in runner.integrators:
            return (
                f"the integrator '{runner.integrators[0]}' takes too many steps; the model may be stiff, so try 'auto'"
            )
        return (
            f"even the stiff integrator takes too many steps near t = {status.time:.10g}, "
            f"for {_named(model.states[int(status.state)])}"
        )
    states = _shown(runner, values, {state.name: state.symbol for state in model.states}).outputs
    broken = ~np.isfinite(states)
    if broken[0].any():
        failed = [state for state, bad in zip(model.states, broken[0], strict=True) if bad]
        if steady := [state.name for state in failed if state.initial is None]:
            return (
                f"no single equilibrium was found for {listed(steady)}; "
                f"give a start, as in {{ steady = true, guess = 1 }}"
            )
        return f"the initial value of {_named(failed[0])} is not a finite number"
    row = int(np.argmax(broken.any(axis=1)))
    if status.outcome == Outcome.BROKE_DOWN:
        index, when = int(status.state), status.time
    elif row:
        index, when = (
            int(np.argmax(np.where(broken[row], np.abs(states[row - 1]), -1.0))),
            runner.experiment.time[row],
        )
    else:
        return ""
    last = f" (it was {states[row - 1, index]:.4g} at the sample before)" if row else ""
    return f"{_named(model.states[index])} grows without bound or becomes undefined at t = {when:.10g}{last}"


def _named(state: State) -> str:
    block = state.name.removeprefix("delay(").partition("[")[0].partition(",")[0]
    return f"a state of '{block}'" if state.internal else f"the state '{state.name}'"
