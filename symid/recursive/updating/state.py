"""An estimator's whole state, and its file."""

import json
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from symid.compiler.symbolic.terms import Value
from symid.errors import SymidError
from symid.files import PathLike, decode, read_bytes, strict_json, write_atomically

KIND = "symid tracker state"
FORMAT = 1
_MOST_BYTES = 100_000_000
# A state of format 1 may lack this part, which then starts afresh.
_OPTIONAL = ("internal.rest.", "internal.structure.activity.usual")


class TrackerState(NamedTuple):
    """Immutable arrays. `internal` is the tracker's own business; the rest describes the latest sample.

    Attributes:
        estimate: The parameters, in the order of `Tracker.names`.
        stderr: Their standard errors; NaN for the gradient laws, and until the samples outnumber the parameters.
        prediction: Of each output, made before the sample was used; NaN if none could be made.
        regressor: A row for each equation; NaN if the sample was skipped.
    """

    estimate: Value
    stderr: Value
    prediction: Value
    regressor: Value
    internal: Any


def _key(path: Any) -> str:
    """A field's name in format 1."""
    return jax.tree_util.keystr(path).lstrip(".").replace(".gradients", ".rows")


def save_state(state: TrackerState, identity: dict[str, Any], path: PathLike) -> None:
    arrays = {_key(place): np.asarray(leaf) for place, leaf in jax.tree.leaves_with_path(state)}
    content = {"kind": KIND, "format": FORMAT, "tracker": identity, "state": arrays}
    write_atomically(path, strict_json(content) + "\n")


def load_state(path: PathLike, identity: dict[str, Any], template: TrackerState) -> TrackerState:
    """The saved state, which must have the shapes of `template`, or be a batch of such."""
    try:
        content = json.loads(decode(read_bytes(path, _MOST_BYTES)))
    except (json.JSONDecodeError, RecursionError) as error:
        raise SymidError(f"{path}: not a saved state: the JSON is damaged: {error}") from None
    if not isinstance(content, dict) or content.get("kind") != KIND:
        raise SymidError(f"{path}: not a saved state; write one with `symid track --save-state`")
    if (found := content.get("format")) != FORMAT:
        raise SymidError(f"{path}: this symid reads saved states of format {FORMAT}, not {found}; upgrade symid")
    saved, arrays = content.get("tracker"), content.get("state")
    if not isinstance(saved, dict) or not isinstance(arrays, dict):
        raise SymidError(f"{path}: the saved state is damaged: 'tracker' or 'state' is missing")
    for key, value in json.loads(strict_json(identity)).items():
        if saved.get(key) != value:
            cause = f"its {key} is {str(saved.get(key))[:100]}, not {value}"
            if key in ("model", "orders", "regressors") and (key == "model" or key not in saved):
                cause = "the equations differ"
            raise SymidError(f"{path}: the state is from another estimator or model: {cause}")

    batches: set[tuple[int, ...]] = set()
    lacking = tuple(part for part in _OPTIONAL if not any(key.startswith(part) for key in arrays))

    def restored(place: Any, blank: Value) -> Value:
        if _key(place).startswith(lacking):
            return jnp.broadcast_to(blank, next(iter(batches)) + blank.shape)
        try:
            array = np.array(arrays[_key(place)], dtype=float)
            if not blank.size:
                return jnp.zeros(next(iter(batches)) + blank.shape, blank.dtype)
            batches.add(array.shape[: array.ndim - blank.ndim])
            unsound = np.isinf(array).any() or (np.isnan(array).any() and np.isfinite(blank).all())
            if unsound or len(batches) > 1 or array.shape[array.ndim - blank.ndim :] != blank.shape:
                raise ValueError
        except (KeyError, TypeError, ValueError, OverflowError):
            raise SymidError(f"{path}: the saved state is damaged at '{_key(place)}'") from None
        return jnp.asarray(array, blank.dtype)

    return jax.tree.map_with_path(restored, template)
