"""Multiple shooting: a record cut into stretches, each simulated from an estimated state of its own.

An error grows as `exp(rate * t)` in an unstable or chaotic plant. Restarting at `x(t[j]) = z[j]`, with every `z[j]`
among the unknowns, keeps `t` short.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar

import numpy as np

from symid.arrays import Array
from symid.compiler.layout import Layout
from symid.compiler.records import knowns_of, suggested_value
from symid.data.experiment import Experiment
from symid.errors import SymidError
from symid.spec.model import Model
from symid.spec.parts import Parameter

MOST_SEGMENTS = 200
R = TypeVar("R")


def most_segments(model: Model, experiments: Sequence[Experiment]) -> int:
    """A segment has no past, so there are none with delays; and each needs more rows than there are states."""
    if model.delays or model.events or not model.states:
        return 1
    return max(min(min(map(len, experiments)) // (2 * len(model.states) + 2), MOST_SEGMENTS), 1)


def cut_into_segments(
    model: Model, experiments: Sequence[Experiment], count: int, runner_for: Callable[..., R]
) -> tuple[Model, list[R], Layout, Array]:
    """The model with every initial state unknown, a runner for each segment, their layout, and the guesses."""
    if not 1 <= count <= (most := most_segments(model, experiments)):
        raise SymidError(
            f"{model.label}: at most {most} segment(s) suit this data; a model with delays, events or no states has one"
        )
    declared = {it.name: it for it in model.record_parameters}
    starts = [
        declared.pop(f"{state.name}(0)", Parameter(f"{state.name}(0)", per_experiment=True)) for state in model.states
    ]
    starts = [replace(start, prior=None) for start in starts]
    states = tuple(replace(state, initial=start.symbol) for state, start in zip(model.states, starts, strict=True))
    free = replace(model, states=states, record_parameters=(*starts, *declared.values()))
    known = {
        f"{it.name}(0)": float(it.initial) for it in model.states if it.initial is not None and it.initial.is_number
    }
    runners, origins, guesses = [], [], []
    for number, whole in enumerate(experiments):
        for first, last in pairwise(np.linspace(0, len(whole), count + 1).astype(int)):
            part = replace(
                whole, time=whole.time[first:last], inputs=whole.inputs[first:last], outputs=whole.outputs[first:last]
            )
            runners.append(runner_for(free, part, knowns=knowns_of(free, whole)))
            origins.append(number)
            shown = {
                it.name: suggested_value(free, part if it in starts else whole, it.name)
                for it in free.record_parameters
            }
            given = {
                it.name: known.get(it.name, 0.0 if it in starts else np.nan) if it.guess is None else it.guess
                for it in free.unknowns
            }
            guesses.append(
                np.array([value if shown.get(name) is None else shown[name] for name, value in given.items()])
            )
    layout = Layout(free, origins)
    return free, runners, layout, layout.gather(guesses)
