"""Records that are made anew for a method: signals joined on time, and rows made even."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from symid.arrays import Array
from symid.data import resampling
from symid.data.apart.clocks import clock_places
from symid.data.apart.joining import joined
from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.names import TIME
from symid.data.columns.options import Options
from symid.data.record import Data, Provenance
from symid.errors import DataError


def is_used_apart(data: Data, names: Sequence[str], needed: Sequence[str]) -> bool:
    """A table of readings is taken as it stands if its own columns have all that is asked for."""
    if data._provenance.apart or data._picks_tags:
        return True
    found = naming.match(data._columns, names, data._assigned, need_time=False).found
    if not clock_places(data._columns) and set(needed) <= found.keys() and found.keys() & set(names):
        return False
    return data._apart is not None and bool(names)


def with_signals_joined(data: Data, names: Sequence[str], needed: Sequence[str], holds: Mapping[str, str]) -> Data:
    """A plain record of the signals with these `names`, if they have times of their own."""
    if not is_used_apart(data, names, needed) or (apart := data._apart) is None:
        return data
    catalogue, (assigned, factors) = apart.catalogue, data._picked()
    naming.refuse_unknown(data.label, assigned, names)
    matches = naming.match(catalogue, names, assigned, need_time=False)
    found = {name: matches.found[name] for name in names if name in matches.found}
    wanted = [*needed, *(it for it in names if it in matches.rivals)] if found else names
    naming.require(
        data.label, catalogue, matches, wanted, f"It is read as {apart.form}, so each signal counts as a column"
    )
    signals = {name: it for name, at in found.items() if (it := apart.signals[at])}
    if len(signals) < len(found) or not signals:
        raise DataError(
            f"{data.label}: a clock cannot be a signal; name one clock as the time of all with --column t=POSITION"
        )
    time, values, lines, notes = joined(data.label, signals, holds)
    notes += naming.remarks(data.label, catalogue, found, assigned) + [f"{data.label}: {it}" for it in apart.notes]
    clock, factors = next(iter(signals.values())).clock, {**factors, TIME: data._factors.get(TIME, 1.0)}
    columns = [Column(clock.header, time, clock.kind, clock.unit, origin=clock.origin, notes=clock.notes)]
    columns += [Column(it.column.header, values[name], unit=it.column.unit) for name, it in signals.items()]
    places = {
        name: f"#{at}" if factors.get(name, 1) == 1 else f"{factors[name]!r}*#{at}"
        for at, name in enumerate([TIME, *signals], 1)
    }
    numbered = (None, "joined row") if data._provenance.apart else (lines, data._provenance.line_word)
    provenance = Provenance(numbered[0], numbered[1], data._provenance.details, (*data.notes, *notes), is_joined=True)
    record = Data._of(data.label, columns, provenance, replace(data._options, columns=places))
    record._group = data._group
    return record if data._window == (None, None) else record.window(*data._window)


def on_even_rows(
    data: Data, time: Array, holds: Mapping[str, str], inputs: Array, names: Sequence[str], outputs: Array
) -> tuple[Data, Array, Array, Array, list[str]]:
    """The record, its time, inputs and outputs, and notes."""
    if (np.diff(time) < 0).any():
        raise DataError(f"{data.label}: --resample needs rows in order of time")
    grid, rows = resampling.grid_for(data.label, time, float(data._options.resample or 0))
    driving = [
        resampling.input_on(grid, time, values, hold) for values, hold in zip(inputs.T, holds.values(), strict=True)
    ]
    measured = [resampling.output_on(grid, time, values) for values in outputs.T]
    table = np.column_stack([grid, *driving, *(it for it, _ in measured)])
    columns = [Column(name, np.array(it)) for name, it in zip([TIME, *holds, *names], table.T, strict=True)]
    provenance = Provenance(data._whereabouts[1][rows], data._provenance.line_word, is_joined=True)
    even = Data._of(data.label, columns, provenance, Options())
    even._group = data._group
    notes = resampling.remarks(data.label, len(time), grid, names, [it for _, it in measured])
    return even, grid, table[:, 1 : 1 + len(holds)], table[:, 1 + len(holds) :], notes
