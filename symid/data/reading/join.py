"""Several files, or channels, as the signals of one experiment."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from symid.data.apart.signals import Apart, Signal, aligned
from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.record import Data, Provenance
from symid.errors import DataError


def of_files(label: str, parts: Sequence[Data]) -> tuple[list[Column], Provenance]:
    """A column whose header is blank, or is also another file's, is called after its file."""
    each = [(PurePath(it.label).stem, _signals_of(it)) for it in parts]
    counts, signals = Counter(it.column.header for _, own in each for it in own), []
    for stem, own in each:
        numeric = [it for it in own if it.column.as_used.kind != "text"]
        for it in own:
            header, is_alone = it.column.header, numeric == [it]
            name = header if header and counts[header] == 1 else stem if is_alone else f"{stem}.{header}"
            column = replace(
                it.column,
                header=name,
                unit=it.column.stated_unit,
                other_headers=(*it.column.other_headers, *[stem] * is_alone),
            )
            signals.append(replace(it, column=column))
    notes = [note for it in parts for note in it.notes] + [
        f"{it.label}: {note}" for it in parts if it._apart for note in it._apart.notes
    ]
    return of_signals(
        label,
        signals,
        f"{len(parts)} files joined on time" if len(parts) > 1 else "signals, each sorted by time",
        notes,
    )


def on_their_clocks(
    label: str, columns: Sequence[tuple[Column, Column | None]], line_word: str, form: str, notes: Sequence[str]
) -> tuple[list[Column], Provenance]:
    """Return a file's columns as signals that are apart. One without a clock is refused only if it is used."""
    first = next(clock for _, clock in columns if clock)
    signals = []
    for column, clock in columns:
        count = len(column.values)
        if clock is None:
            clock = replace(first, values=np.full(count, np.nan))
            column = replace(column, problem=(0, "nothing gives its times; give --dt, or --column t=HEADER"))
        signals.append(Signal(column, clock, f"{label}, {line_word}", np.arange(1, count + 1)))
    return of_signals(label, signals, form, notes)


def of_signals(
    label: str, signals: Sequence[Signal], form: str, notes: Sequence[str]
) -> tuple[list[Column], Provenance]:
    """As a table, it has a row for each reading."""
    clocks = list(dict.fromkeys(it.clock for it in signals))
    if any(it.origin for it in clocks) and not all(it.origin for it in clocks):
        notes = [
            *notes,
            f"{label}: only some signals say when they began; the others are taken to begin with the first",
        ]
    shared = dict(zip(clocks, aligned(label, clocks), strict=True))
    signals = [replace(it, clock=shared[it.clock]) for it in signals]
    names = np.repeat(
        np.array([it.column.header for it in signals], np.dtypes.StringDType()), [len(it.lines) for it in signals]
    )
    first = signals[0].clock
    columns = [
        Column("signal", np.full(len(names), np.nan), "text", text_rows=np.arange(len(names)), texts=names),
        Column(
            naming.TIME,
            np.concatenate([it.clock.values for it in signals]),
            first.kind,
            first.unit,
            origin=first.origin,
        ),
        Column("value", np.concatenate([it.column.as_used.values for it in signals])),
    ]
    return columns, Provenance(None, "reading", notes=tuple(notes), apart=Apart(signals, form))


def _signals_of(data: Data) -> list[Signal]:
    if data._apart:
        return data._apart.present
    columns, matches = data._columns, naming.match(data._columns, (), data._assigned, need_time=True)
    if naming.TIME not in matches.found and len(columns) == 2 and not columns[0].header:
        matches.found[naming.TIME] = 0
    naming.require(data.label, columns, matches, [naming.TIME], "Each file that is joined needs a time column")
    time = matches.found[naming.TIME]
    if not (own := [it for at, it in enumerate(columns) if at != time and it.kind in ("number", "text")]):
        raise DataError(f"{data.label}: there is no signal beside the time")
    return [Signal(it, columns[time], *data._whereabouts) for it in own]
