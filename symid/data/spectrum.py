"""A measured frequency response, from the columns that people give it in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.control_responses import is_control_response, table_of
from symid.data.experiment import DataLike, Experiment, as_experiment
from symid.data.impedance import with_impedance_names
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.errors import DataError, listed

# Of each group, one column or pair is needed.
_FREQUENCIES = {"f": 2 * np.pi, "frequency": 2 * np.pi, "w": 1.0, "omega": 1.0}
_PAIRS = (
    ("re", "im"),
    ("real", "imag"),
    ("magnitude", "phase"),
    ("db", "phase"),
    ("magnitude", "phase_rad"),
    ("db", "phase_rad"),
)
_OPTIONAL = ("amplitude", "held_for")
_DEAD_TIME = "dead_time"
_ALIASES = 12


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Complex gains at angular frequencies, and the input amplitude that each was measured with."""

    columns: Experiment
    omega: Array
    gain: Any
    amplitude: Array
    notes: tuple[str, ...]
    # The sample time, if the gains are those between samples of an input that was held.
    held_for: float = 0.0
    time_unit: str = ""
    # Roughly, if it is known to be long. The phase may then turn too fast between the frequencies to show it.
    dead_time: float = 0.0
    # Of the model's conditions, the one that it was measured under.
    condition: str = ""

    @property
    def data(self) -> Data:
        return self.columns.data

    @property
    def without_hold(self) -> Any:
        return self.gain / hold_gain(self.omega, self.held_for)


def hold_gain(omega: Array, interval: float) -> Any:
    return np.exp(-0.5j * omega * interval) * np.sinc(omega * interval / (2 * np.pi))


def with_aliases(omega: Array, interval: float, has_direct: bool) -> tuple[Array, Callable[[Any], Any]]:
    """Where to evaluate a plant, and the sum of those gains that shows between samples of a held input.

    Far aliases fall as their number squared, so the outer half stands in for those left out. A direct term has none.
    """
    numbers = np.arange(-_ALIASES, _ALIASES + 1)
    aliases = omega[:, None] + 2 * np.pi / interval * numbers
    weights = np.where(np.abs(numbers) > _ALIASES / 2, 2.0, 1.0) * hold_gain(aliases, interval)

    def summed(gains: Any) -> Any:
        direct = gains[-1].real * has_direct
        rest = gains[:-1].reshape(*aliases.shape, *gains.shape[1:]) - direct
        return direct + np.einsum("fa,fa...->f...", weights, rest)

    return np.append(aliases, 1e9 / interval), summed


def of_path(data: Data, path: str) -> Data:
    """The rows for `INPUT:OUTPUT`, of a table that names several paths."""
    if "path" not in data.names or len(parts := {it._group: it for it in data.by("path")}) == 1:
        return data
    if not all(":" in str(it) for it in parts):
        return data
    if path not in parts:
        raise DataError(f"{data.label}: the table has the paths {listed(map(str, parts))}; choose one with --path")
    return parts[path]


def as_table(source: DataLike, path: str = ":", place: tuple[int, int] | None = None) -> Data:
    """Return a response's table. `path` and `place` choose among those of a python-control response."""
    if is_control_response(source):
        return table_of(source, path, place)
    return source if isinstance(source, Data) else read_data(source)


def as_spectrum(
    source: DataLike, path: str = ":", time_unit: str = "", gain_unit: str = "", like: Spectrum | None = None
) -> Spectrum:
    """Return the response in a table. Its units are compared with those of a model, or else of the spectrum `like`."""
    table = of_path(as_table(source, path), path)
    data, understood = with_impedance_names(table)
    names = list(dict.fromkeys([*_FREQUENCIES, *(name for pair in _PAIRS for name in pair), *_OPTIONAL, _DEAD_TIME]))
    units = {name: gain_unit for pair in _PAIRS for name in pair if not name.startswith(("db", "phase"))}
    if time_unit:
        units |= {name: f"{'rad' if turn == 1 else 1}/{time_unit}" for name, turn in _FREQUENCIES.items()}
        units["held_for"] = units[_DEAD_TIME] = time_unit
    offered = as_experiment(
        data, [], names, need_time=False, need_outputs=False, units=units, like=like.columns if like else None
    )
    present = {name for name, column in zip(names, offered.outputs.T, strict=True) if np.isfinite(column).any()}
    axis = next((name for name in _FREQUENCIES if name in present), None)
    pair = next((pair for pair in _PAIRS if set(pair) <= present), None)
    if axis is None or pair is None:
        raise DataError(
            f"{data.label}: a frequency response needs f (cycles per unit "
            "of time) or omega (radians), and either re and im, "
            f"or magnitude (or db) and phase (degrees; phase_rad for radians). The columns are {listed(data.names)}; "
            "name them with --column"
        )
    columns = dict(zip(names, offered.outputs.T, strict=True))
    # A potentiostat logs its rests as rows at 0 Hz, and the frequencies that it never reached as zeros.
    is_empty = ~np.nan_to_num([columns[name] for name in pair]).any(axis=0) & (pair[0] != "db")
    if (idle := (columns[axis] == 0) | is_empty).all():
        raise DataError(f"{data.label}: no row has both a frequency above zero and a gain")
    if idle.any():
        place = table.place(int(np.argmax(idle))).removeprefix(f"{table.label}, ")
        note = f"left out {idle.sum()} row(s) at the frequency 0 or without a gain, the first in {place}"
        return as_spectrum(table._only(np.flatnonzero(~idle))._with_note(note), path, time_unit, gain_unit, like)
    for name in (axis, *pair, *present.intersection(_OPTIONAL)):
        positive = name in (axis, "magnitude", *_OPTIONAL)
        if (bad := ~(columns[name] > (0 if positive else -np.inf))).any():
            raise DataError(f"{data.place(int(np.argmax(bad)))}: '{name}' needs a value{' above zero' * positive}")
    first, second = (columns[name] for name in pair)
    notes = [*offered.notes, *understood]
    if pair[1].startswith("phase"):
        size = 10 ** (first / 20) if pair[0] == "db" else first
        gain = size * np.exp(1j * (second if pair[1] == "phase_rad" else np.radians(second)))
        if pair[1] == "phase" and any("rad" in header.lower() and "phase" in header.lower() for header in data.names):
            raise DataError(
                f"{data.label}: the phase seems to be in radians; name its column with --column phase_rad=HEADER"
            )
        if pair[1] == "phase" and 0 < np.abs(second).max() <= 2 * np.pi:
            notes.append(f"{data.label}: the phase is read as degrees; if it is in radians, name the column phase_rad")
    else:
        gain = first + 1j * second
    for name, unit, remedy in (("magnitude", "db", "db"), ("frequency", "rad", "omega"), ("f", "rad", "omega")):
        if name in (axis, *pair) and any(
            h.lower().startswith(name) and unit in h.lower()[len(name) :] for h in data.names
        ):
            raise DataError(
                f"{data.label}: the unit in the header of '{name}' does not suit it; use --column {remedy}=HEADER"
            )
    amplitude = columns["amplitude"] if "amplitude" in present else np.ones(len(gain))
    held_for = float(columns["held_for"][0]) if "held_for" in present else 0.0
    time_unit = "s" if (unit := offered.labels.unit(axis)).casefold() == "hz" else unit.partition("/")[2]
    omega, dead_time = columns[axis] * _FREQUENCIES[axis], float(np.nan_to_num(columns[_DEAD_TIME][0]))
    return Spectrum(offered, omega, gain, amplitude, tuple(notes), held_for, time_unit, dead_time)
