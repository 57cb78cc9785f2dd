"""The states of a model with process noise, given the readings so far (filtered) or all of them (smoothed).

The filter gives `x` and `P` before each row's readings. Smoothing is Bryson and Frazier's backward pass, which inverts
nothing. With a reading's error `e`, its variance `s^2`, `C = I - P h'h/s^2` and the transition matrix `F`:

    l <- C' l + h' e/s^2        L <- C' L C + h'h/s^2        at each reading, last first
    l <- F' l                   L <- F' L F                  between rows

The smoothed state is `x + P l`, and its covariance `P - P L P`.
"""

from typing import cast

import numpy as np

from symid.arrays import Array
from symid.compiler.noisy import NoisyRunner
from symid.compiler.runtime.process import own_settings
from symid.estimation.point import Point


@own_settings()
def states_of_records(point: Point, smoothed: bool) -> list[dict[str, Array]]:
    """Return the states of each record of a fit with process noise."""
    each = zip(point.objective.responders, point.objective.layout.columns, strict=True)
    return [estimated_states(cast(NoisyRunner, it), point.x[columns], smoothed) for it, columns in each]


def estimated_states(runner: NoisyRunner, values: Array, smoothed: bool) -> dict[str, Array]:
    """Columns: the time, each named state, and the standard deviation of those that process noise reaches."""
    model, experiment, noisy = runner.model, runner.experiment, list(runner.model.noisy_states)
    detailed = NoisyRunner(model, experiment, tolerance=runner.tolerance, knowns=runner.knowns, smoothing=True)
    table = detailed.whole.verified(values, detailed.whole.run(values))[0].outputs
    count, size = len(model.outputs), len(noisy)
    widths = np.cumsum([count, count, count, len(model.states), size**2, size**2])
    _, centres, spreads, states, *flat = np.split(table, widths, axis=1)
    before, moved, slopes = (part.reshape(len(table), -1, size) for part in flat)
    shift, after = np.zeros((len(table), size)), before.copy()
    # All of a row's readings together: l <- carry' l + pull, and L <- carry' L carry + information.
    carry, pull, information = np.tile(np.eye(size), (len(table), 1, 1)), 0 * shift, 0 * before
    for o, used in enumerate(detailed.corrects.T):
        h = np.where(used[:, None], slopes[:, o], 0.0)
        weight = np.where(used, 1 / np.where(used, spreads[:, o], 1.0) ** 2, 0.0)[:, None]
        error = np.where(used, experiment.outputs[:, o] - centres[:, o], 0.0)[:, None]
        link, seen = np.einsum("kij,kj->ki", after, h), np.einsum("ki,kij->kj", h, carry)
        shift, after = shift + link * weight * error, after - _outer(link * weight, link)
        pull, information = pull + seen * weight * error, information + _outer(seen * weight, seen)
        carry = carry - _outer(link * weight, seen)
    if smoothed:
        onward = moved[1:] @ carry[:-1]
        for k in reversed(range(len(onward))):
            pull[k] += pull[k + 1] @ onward[k]
            information[k] += onward[k].T @ information[k + 1] @ onward[k]
        shift, after = np.einsum("kij,kj->ki", before, pull), before - before @ information @ before
    states = states.copy()
    states[:, noisy] += shift
    deviations = np.sqrt(np.maximum(np.einsum("kii->ik", after), 0.0))
    names = {signal: name for name, signal in model.signals.items() if name in model.transfers}
    shown = {
        i: names.get(it.symbol, it.name) for i, it in enumerate(model.states) if it.symbol in names or not it.internal
    }
    return {
        "t": experiment.time,
        **{name: states[:, i] for i, name in shown.items()},
        **{f"std({shown[i]})": it for i, it in zip(noisy, deviations, strict=True) if i in shown},
    }


def _outer(a: Array, b: Array) -> Array:
    return np.asarray(a[:, :, None] * b[:, None, :])
