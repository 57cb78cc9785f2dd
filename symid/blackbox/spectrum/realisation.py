"""The impulse response, and a small state-space model that has it, by Ho and Kalman's method."""

from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.blackbox.lags import impulse_response
from symid.blackbox.learnt.alignment import Alignment
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.statespace.delays import search_with_delays
from symid.blackbox.statespace.linear import Linear

_MOST_LAGS, _MOST_ORDER, _MOST_BLOCK = 20_000, 60, 400


class Realisation(NamedTuple):
    """The `impulse` response and the `model` of the aligned records; `partial` has not seen the held-out rows."""

    alignment: Alignment
    impulse: Array
    model: Linear
    partial: Linear


def realisation_of(alignment: Alignment) -> Realisation:
    """Return the impulse response of a long difference equation, with a model that has it.

    A transient has too few rows that move for so many coefficients. There the model comes first, from the search for
    a state-space one.
    """
    if alignment.transients:
        alignment, found = search_with_delays(alignment, False, False, None, _MOST_ORDER, lambda _: None)
        if found:
            impulse = _impulse_of(found.plant, _lags_for(alignment.records))
            return Realisation(alignment, _until_faded(impulse), found.plant, found.partial)
    records, direct = alignment.aligned(), alignment.looped is None
    impulse, early = _measured_impulse(records, direct), records.held_in()
    return Realisation(
        alignment, impulse, _realised(impulse, records), _realised(_measured_impulse(early, direct), early)
    )


def _lags_for(records: Scaled) -> int:
    return int(np.clip(max(map(len, records.u)) // 2, 8, _MOST_LAGS))


def _impulse_of(model: Linear, count: int) -> Array:
    order, inputs = model.sections.b.shape
    pulses = (np.outer(np.eye(1, count), one) for one in np.eye(inputs))
    return np.stack([model.simulate(it, np.zeros(order)) - model.matrices()[-1] for it in pulses], axis=2)


def _measured_impulse(records: Scaled, direct: bool) -> Array:
    """(lags, outputs, inputs), until it has died away."""
    with np.errstate(all="ignore"):
        response = impulse_response(records.u, records.filled, _lags_for(records), direct)
    return _until_faded(response[: int(np.argmin(np.append(np.abs(response).max(axis=(1, 2)) < 1e6, False)))])


def _until_faded(response: Array) -> Array:
    return response[: max(lags_holding(response, 1 - 1e-6) * 5 // 4, 8)]


def lags_holding(response: Array, share: float) -> int:
    """How many lags hold that share of the energy of every output."""
    energy = np.cumsum(np.sum(response**2, axis=2), axis=0)
    return int(np.argmax((energy >= share * energy[-1]).all(axis=1))) + 1


def _realised(response: Array, records: Scaled) -> Linear:
    _, outputs, inputs = response.shape
    size = max(min((len(response) - 1) // 2, _MOST_BLOCK // max(outputs, inputs)), 1)
    lags = np.add.outer(np.arange(size), np.arange(size))
    now, later = (response[lags + k].transpose(0, 2, 1, 3).reshape(size * outputs, -1) for k in (1, 2))
    left, values, right = np.linalg.svd(now, full_matrices=False)
    order = int(np.clip(np.sum(values > 2e-3 * values[0]), 1, _MOST_ORDER))
    roots = np.sqrt(values[:order]) + 1e-150
    a = (left[:, :order] / roots).T @ later @ (right[:order].T / roots)
    b, c = roots[:, None] * right[:order, :inputs], left[:outputs, :order] * roots
    return Linear.of(a, b, c, response[0], np.zeros(outputs), records, stable=True).centred(records)
