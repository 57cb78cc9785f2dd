"""A record's columns as the time, inputs and outputs that a method asks for, checked and ready to compute with."""

import math
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.columns import names as naming
from symid.data.columns.names import TIME
from symid.data.labelling import labelled
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.data.remade import on_even_rows, with_signals_joined
from symid.errors import DataError, listed
from symid.results.labels import Labels

# A `Data`, a DataFrame, a dict of columns or a path.
DataLike = Any
_UNMEASURED = "so it is taken as not measured"


@dataclass(frozen=True, eq=False)
class Experiment:
    """`inputs` and `outputs` have a row for each sample and a column for each name. Only outputs hold NaN.

    `notes` are what the user should be told about how the data was read. The first `lead` rows are not in the data:
    they hold the moment at which a model starts.
    """

    data: Data
    time: Array
    inputs: Array
    outputs: Array
    has_time: bool
    notes: tuple[str, ...] = ()
    lead: int = 0
    condition: str = ""
    labels: Labels = field(default_factory=Labels)

    @property
    def label(self) -> str:
        return self.data.label

    def __len__(self) -> int:
        return len(self.time)

    def rows(self, first: int, stop: int) -> "Experiment":
        if (first, stop) == (0, len(self)):
            return self
        parts = {name: getattr(self, name)[first:stop] for name in ("time", "inputs", "outputs")}
        return replace(self, data=self.data._part(first, stop), lead=self.lead * (first == 0), **parts)

    def begun_at(self, time: float, inputs: Array) -> "Experiment":
        """With a row before the first, in which nothing is measured."""
        rows = {"time": [time], "inputs": [inputs], "outputs": np.full_like(self.outputs[:1], np.nan)}
        parts: dict[str, Any] = {name: np.concatenate([row, getattr(self, name)]) for name, row in rows.items()}
        return replace(self, data=self.data._with_first_row_twice(), lead=1, **parts)

    def blanked(self, first: int, stop: int | None = None) -> "Experiment":
        """Without the outputs of these rows."""
        outputs = self.outputs.copy()
        outputs[first:stop] = np.nan
        return replace(self, outputs=outputs)

    @cached_property
    def elapsed(self) -> Array:
        """Time since the first row, without the rounding noise of a clock that stands far from zero."""
        elapsed = self.time - self.time[0]
        if abs(self.time[0]) > 1e3 * elapsed[-1]:
            rounded = np.round(elapsed, -math.ceil(math.log10(4 * self._resolution)))
            if np.all(np.abs(rounded - elapsed) <= self._resolution):
                return rounded
        return elapsed

    @cached_property
    def interval(self) -> float | None:
        """The sample time, or None when the samples are not evenly spaced."""
        if len(self) < 2:
            return None
        interval = self.elapsed[-1] / (len(self) - 1)
        slack = 1e-9 * interval + 2 * self._resolution
        even = interval > 0 and np.all(np.abs(self.elapsed - interval * np.arange(len(self))) <= slack)
        return float(interval) if even else None

    @property
    def _resolution(self) -> float:
        return float(np.spacing(max(abs(self.time[0]), abs(self.time[-1]))))


def as_experiment(
    source: DataLike,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    need_time: bool = True,
    need_outputs: bool = True,
    dt: float | None = None,
    impulses: Collection[str] = (),
    optional: Collection[str] = (),
    holds: Mapping[str, str] | None = None,
    units: Mapping[str, str] | None = None,
    like: Experiment | None = None,
) -> Experiment:
    """Match columns to names.

    Without a time column, rows are `dt` apart. When time is not needed, its order is not checked, and rows count from 0
    if there is none that can be read. Outputs that are not needed, and not there or not readable, are NaN.
    So are `optional` outputs that have no column. A blank cell of one of the `impulses` is zero, as is all of an
    `optional` one without a column. Inputs that were read at other times follow their `holds`, by default "zero".
    `units` are those that a model states; the others should be `like` those of an earlier record.
    """
    data = source if isinstance(source, Data) else read_data(source)
    signals = [*inputs, *outputs]
    naming.refuse_unknown(data.label, data._assigned, signals)
    needed = [*inputs, *(outputs if need_outputs else [])]
    holds = {name: "impulse" if name in impulses else (holds or {}).get(name, "zero") for name in inputs}
    data = with_signals_joined(data, signals, [it for it in needed if it not in optional], holds)
    if need_time and dt is None and data._options.dt is None:
        needed.insert(0, TIME)
    matches = naming.match(data._columns, signals, data._assigned, need_time=TIME in needed)
    if need_time and data._options.dt is None and TIME in matches.rivals:
        needed.insert(0, TIME)
    absent = [name for name in optional if name not in matches.found and name not in matches.rivals]
    if not need_outputs or not set(outputs) <= set(absent):
        needed = [name for name in needed if name not in absent]
    naming.require(data.label, data._columns, matches, needed, ". ".join(data.notes))

    notes = list(data.notes)
    if need_outputs and (absent := [name for name in absent if name in outputs]):
        notes.append(f"{data.label}: there is no column for {listed(map(repr, absent))}, {_UNMEASURED}")
    found = dict(matches.found)
    held = [found[name] for name in inputs if name not in impulses]
    data = _before_blank_rows(data, held, [found[name] for name in signals if name in found], notes)
    time = _time(data, found, need_time, dt, notes)
    has_time = time is not None
    if time is None:
        time = data._counted_time(1.0)
    if data._provenance.gaps and TIME not in found:
        notes.append(f"{data.label}: {data._provenance.gaps}; the rows around are taken to follow one another")
    used = {name: found[name] for name in [*([TIME] if need_time else []), *signals] if name in found}
    notes += naming.remarks(data.label, data._columns, used, data._assigned)

    input_values = np.empty((len(data), len(inputs)))
    for index, name in enumerate(inputs):
        if name in impulses:
            input_values[:, index] = (
                np.nan_to_num(data._scaled(name, data._values(found[name]))) if name in found else 0.0
            )
        else:
            input_values[:, index] = data._scaled(name, _input(data, name, found[name], time, notes))
    output_values = np.full((len(data), len(outputs)), np.nan)
    for index, name in enumerate(outputs):
        if name in found:
            output_values[:, index] = _output(data, name, found[name], need_outputs, notes) * data._factors.get(
                name, 1.0
            )
    if need_outputs and outputs and np.isnan(output_values).all():
        raise DataError(f"{data.label}: there are no values of {listed(repr(name) for name in outputs)}")
    labels, conversions, about_units = labelled(
        data, used, units or {}, None if like is None else (like.label, like.labels)
    )
    for table, names in ((input_values, inputs), (output_values, outputs)):
        for index, change in ((k, conversions[name]) for k, name in enumerate(names) if name in conversions):
            table[:, index] = change.factor * table[:, index] + change.offset
    if data._options.resample is not None:
        if not has_time:
            raise DataError(f"{data.label}: --resample needs a time column")
        data, time, input_values, output_values, more = on_even_rows(
            data, time, holds, input_values, outputs, output_values
        )
        notes += more
    time = time * conversions[TIME].factor if TIME in conversions else time
    notes = list(dict.fromkeys([*about_units, *notes]))
    return Experiment(data, time, input_values, output_values, has_time, tuple(notes), labels=labels)


def _before_blank_rows(data: Data, held: Sequence[int], signals: Sequence[int], notes: list[str]) -> Data:
    """Return the record without last rows that have a time alone. If no input is missed there, they are simulated."""
    if data._options.fill or not any(np.isnan(data._columns[at].values[-1]) for at in held):
        return data
    is_filled = np.zeros(len(data), bool)
    for column in (data._columns[at] for at in signals):
        is_filled |= ~np.isnan(column.values)
        is_filled[column.text_rows] = True
    if (stop := len(data) - int(is_filled[::-1].argmax())) < len(data):
        notes.append(f"{data.place(stop)}: left out the last {len(data) - stop} row(s), which have no values")
        return data._part(0, stop)
    return data


def _time(data: Data, found: dict[str, int], needed: bool, dt: float | None, notes: list[str]) -> Array | None:
    """The time of each row, if it is known. A time column that is not used is taken out of `found`."""
    given = data._options.dt
    if given is None and TIME in found:
        if needed:
            return data._time(found[TIME])
        with suppress(DataError):
            return data._time(found[TIME], ordered=False)
    position = found.pop(TIME, None)
    if (step := given or dt) is None:
        return None
    if needed and position is not None:
        column = data._columns[position]
        if not np.allclose(np.diff(column.values), step, rtol=1e-6, atol=0):
            notes.append(f"{data.label}: --dt {step:g} is used in place of column '{column.header}', which disagrees")
    return data._counted_time(step)


def _input(data: Data, name: str, position: int, time: Array, notes: list[str]) -> Array:
    values, fill = data._values(position), data._options.fill
    blank = np.isnan(values)
    if not blank.any():
        return values
    first = int(blank.argmax())
    missing = f"the input '{name}' has no value"
    if fill is None:
        raise DataError(
            f"{data._cell(first, position)}: {missing}. To fill gaps, give --fill previous or --fill linear"
        )
    if first == 0 or (fill == "linear" and blank[-1]):
        row, side = (0, "before") if first == 0 else (len(values) - 1, "after")
        raise DataError(
            f"{data._cell(row, position)}: {missing}, and none {side} it to fill from. Leave it out with --window"
        )
    if fill == "previous":
        filled = values[np.maximum.accumulate(np.where(blank, 0, np.arange(len(values))))]
    else:
        along = time if np.all(time[1:] >= time[:-1]) else np.arange(len(values))
        filled = np.where(blank, np.interp(along, along[~blank], values[~blank]), values)
    notes.append(f"{data.place(first)}: filled {_values(int(blank.sum()))} of '{name}' ({fill}), the first here")
    return filled


def _output(data: Data, name: str, position: int, needed: bool, notes: list[str]) -> Array | float:
    try:
        values = data._values(position)
    except DataError as error:
        if needed:
            raise
        notes.append(f"{error}; the measured '{name}' is left out")
        return math.nan
    if needed and not data._provenance.is_joined and (blank := np.isnan(values)).any():
        notes.append(
            f"{data.place(int(blank.argmax()))}: left out {_values(int(blank.sum()))} of '{name}', the first here"
        )
    return values


def _values(count: int) -> str:
    return f"{count} missing value{'s' * (count > 1)}"


def several(sources: DataLike | Sequence[DataLike]) -> list[DataLike]:
    """One record or many, as a list."""
    records = list(sources) if isinstance(sources, list | tuple) else [sources]
    if not records:
        raise DataError("no data was given")
    return records


def is_about_unmeasured(note: str) -> bool:
    return note.endswith(_UNMEASURED) or (": left out " in note and " missing value" in note)
