"""The signals that a method needs, on all their times together. Inputs follow their hold; outputs are never filled."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.data.apart.signals import Signal
from symid.data.columns.column import RowNumbers
from symid.errors import DataError, listed

_MOST_CELLS = 250_000_000
_HOW = {"zero": "held between them", "linear": "joined by straight lines", "smooth": "joined by a spline"}


class Joined(NamedTuple):
    time: Array
    values: dict[str, Array]
    lines: RowNumbers
    notes: list[str]


def joined(label: str, signals: Mapping[str, Signal], holds: Mapping[str, str]) -> Joined:
    """`holds` names the inputs. It begins when all of those are known."""
    readings = {name: it.readings() for name, it in signals.items()}
    notes = [note for *_, own in readings.values() for note in own]
    time = np.unique(np.concatenate([it[0] for it in readings.values()]))
    if len(time) * len(signals) > _MOST_CELLS:
        raise DataError(f"{label}: joined, these signals pass the limit of {_MOST_CELLS:,} cells")
    lasting = {name: readings[name][0] for name in holds if name in readings and holds[name] != "impulse"}
    if empty := [name for name, own in lasting.items() if not len(own)] or list(signals) * (not len(time)):
        raise DataError(f"{label}: there are no readings of '{empty[0]}' ('{signals[empty[0]].column.header}')")
    latest = max(lasting, key=lambda name: lasting[name][0], default=None)
    start = time[0] if latest is None else lasting[latest][0]
    time, values = time[time >= start], {}
    lines = np.zeros(len(time), np.int64)
    for name, (own, known, numbers, _) in readings.items():
        kept = own >= start
        rows = np.searchsorted(time, own[kept])
        lines[rows] = numbers[kept]
        if name in lasting:
            values[name] = _following(holds[name], time, own, known)
            if len(rows) < len(time):
                notes.append(
                    f"{label}: the input '{name}' has {len(own)} reading(s) for {len(time)} rows, and is "
                    f"{_HOW[holds[name]]}"
                )
            continue
        values[name] = np.full(len(time), np.nan)
        values[name][rows] = known[kept]
        if not kept.all():
            notes.append(
                f"{label}: left out {int((~kept).sum())} reading(s) of '{name}' from before the first of the "
                f"input '{latest}'"
            )
    outputs = [it[0] for name, it in readings.items() if name not in holds and len(it[0])]
    if outputs and (
        ended := [name for name, own in lasting.items() if len(own) > 1 and own[-1] < min(it[0] for it in outputs)]
    ):
        notes.append(
            f"{label}: the readings of {listed(map(repr, ended))} end before those of the outputs begin; check "
            "the clocks"
        )
    return Joined(time, values, lines, notes)


def _following(hold: str, time: Array, own: Array, values: Array) -> Array:
    if hold == "zero":
        return values[np.searchsorted(own, time, "right") - 1]
    if hold == "smooth" and len(own) > 3:
        from scipy.interpolate import CubicSpline

        return np.asarray(CubicSpline(own, values)(np.minimum(time, own[-1])))
    return np.interp(time, own, values)
