"""The states of a model with process noise, given the readings so far (filtered) or all of them (smoothed).

The filter gives `x` and `P` before each row's readings. Smoothing is Bryson and Frazier's backward pass, which inverts
nothing. With a reading's error `e`, its variance `s^2`, `C = I - P h'h/s^2` and the transition matrix `F`:

    l <- C' l + h' e/s^2        L <- C' L C + h'h/s^2        at each reading, last first
    l <- F' l                   L <- F' L F                  between rows

The smoothed state is `x + P l`, and its covariance `P - P L P`. That is for a known start. A diffuse one adds its own
variance, carried by the states' derivatives by it (de Jong).
"""

from typing import cast

import numpy as np

from symid.arrays import Array
from symid.compiler.noisy import NoisyRunner
from symid.compiler.runtime.process import own_settings
from symid.estimation.diffuse import DiffuseTerm
from symid.estimation.point import Point

# Information below this share of the most is rounding.
_UNSEEN = 1e-14


@own_settings()
def states_of_records(point: Point, smoothed: bool) -> list[dict[str, Array]]:
    """Return the states of each record of a fit with process noise."""
    each = enumerate(zip(point.objective.responders, point.objective.layout.columns, strict=True))
    return [
        estimated_states(cast(NoisyRunner, runner), point.x[columns], smoothed, point.diffuse.get(k))
        for k, (runner, columns) in each
    ]


def estimated_states(runner: NoisyRunner, values: Array, smoothed: bool, term: DiffuseTerm | None) -> dict[str, Array]:
    """Columns: the time, each named state, and the standard deviation of those that process noise reaches."""
    model, experiment, noisy = runner.model, runner.experiment, list(runner.model.noisy_states)
    detailed = NoisyRunner(model, experiment, tolerance=runner.tolerance, knowns=runner.knowns, smoothing=True)
    states, variances, errors = _given_the_start(detailed, values, smoothed)
    if term is not None and len(term.start.columns):
        changes = [
            (_given_the_start(detailed, values + step, smoothed)[0] - states) / step.sum() for step in term.steps
        ]
        shifts, added = _effect_of_the_start(term, np.stack(changes, axis=-1), errors, smoothed)
        states, variances = states + shifts, variances + added[:, noisy]
    names = {signal: name for name, signal in model.signals.items() if name in model.transfers}
    shown = {
        i: names.get(it.symbol, it.name) for i, it in enumerate(model.states) if it.symbol in names or not it.internal
    }
    return {
        "t": experiment.time,
        **{name: states[:, i] for i, name in shown.items()},
        **{f"std({shown[i]})": it for i, it in zip(noisy, np.sqrt(variances.T), strict=True) if i in shown},
    }


def _effect_of_the_start(term: DiffuseTerm, changes: Array, errors: Array, smoothed: bool) -> tuple[Array, Array]:
    """Return what not knowing the start adds to each state, and to its variance. `changes` are by its unknowns.

    A filtered state may use only what the readings so far say of the start. Until they determine it, its variance is
    infinite.
    """
    start, (rows, outputs) = term.start, errors.shape
    is_used = np.isin(np.arange(errors.size), [*start.anchors, *start.others]).reshape(errors.shape)
    # In units of the anchors, the information about the start is at least one once they have all been read.
    slopes = np.where(is_used[..., None], term.jacobian[..., start.columns] / term.spreads[..., None], 0.0)
    slopes, changes = slopes @ term.inverse, changes @ term.inverse
    read_at = np.concatenate([np.zeros(len(start.prior_weights), int), start.anchors // outputs])
    is_pending = (read_at > np.arange(rows)[:, None]) & (not smoothed)
    has_prior = np.arange(len(read_at)) < len(start.prior_weights)
    information = np.cumsum(np.einsum("koi,koj->kij", slopes, slopes), axis=0)
    pulls = np.cumsum(np.einsum("koi,ko->ki", slopes, np.where(is_used, errors / term.spreads, 0.0)), axis=0)
    if smoothed:
        information, pulls = information[-1:], 0 * pulls
    # At the fitted start, a prior pulls as hard as all the readings do.
    pulls = pulls - has_prior * pulls[-1]
    covariances = np.linalg.pinv(information + np.diag(has_prior.astype(float)), _UNSEEN, hermitian=True)
    variances = np.einsum("ksi,ksi->ks", changes @ covariances, changes)
    depends = np.abs(changes) > _UNSEEN**0.5 * np.abs(changes).max(axis=2, keepdims=True)
    shifts = (changes @ covariances @ pulls[..., None])[..., 0]
    return shifts, np.where((depends & is_pending[:, None]).any(axis=2), np.inf, variances)


def _given_the_start(detailed: NoisyRunner, values: Array, smoothed: bool) -> tuple[Array, Array, Array]:
    """Return the states, the variances of the noisy ones, and the prediction errors."""
    model, experiment, noisy = detailed.model, detailed.experiment, list(detailed.model.noisy_states)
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
    return states, np.maximum(np.einsum("kii->ki", after), 0.0), experiment.outputs - centres


def _outer(a: Array, b: Array) -> Array:
    return np.asarray(a[:, :, None] * b[:, None, :])
