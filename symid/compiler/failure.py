"""Saying where and why a simulation failed."""

from dataclasses import replace

import numpy as np

from symid.arrays import Array
from symid.compiler.integrators.march import Outcome
from symid.compiler.runner import Runner, Trace
from symid.errors import SimulationError, listed
from symid.spec.parts import Output, State


def failure(runner: Runner, values: Array, trace: Trace, occasion: str) -> SimulationError:
    model = runner.model
    settings = ", ".join(f"{unknown.name} = {value:.6g}" for unknown, value in zip(model.unknowns, values, strict=True))
    head = f"{model.label}: cannot be simulated on {runner.experiment.label} {occasion}"
    return SimulationError(f"{head}{f' ({settings[:300]})' if settings else ''}: {_cause(runner, values, trace)}")


def _cause(runner: Runner, values: Array, trace: Trace) -> str:
    model, status, time = runner.model, trace.status, runner.experiment.time
    if status.outcome == Outcome.NEGATIVE_DELAY:
        return "a delay is negative"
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


def _in_states(runner: Runner, values: Array, trace: Trace) -> str:
    model, status = runner.model, trace.status
    looped = [delay.length for delay in model.delays if delay.kind == "state"]
    if status.outcome == Outcome.TOO_MANY_STEPS:
        if looped:
            return f"it takes too many steps; a delay in a feedback loop ({looped[0]}) must be at least one sample long"
        if "stiff" not in runner.integrators:
            return (
                f"the integrator '{runner.integrators[0]}' takes too many steps; the model may be stiff, so try 'auto'"
            )
        return (
            f"even the stiff integrator takes too many steps near t = {status.time:.10g}, "
            f"for {_named(model.states[int(status.state)])}"
        )
    shown = replace(model, outputs=tuple(Output(state.name, state.symbol) for state in model.states))
    blank = replace(runner.experiment, outputs=np.full((len(runner.experiment), len(model.states)), np.nan))
    probe = Runner(shown, blank, integrator=runner.integrators[-2:][0], gradients=False, knowns=runner.knowns)
    states = probe.run(values).outputs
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
