"""How a file was understood: what `symid data` prints."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.apart.signals import Signal
from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.units import split_unit
from symid.data.experiment import as_experiment
from symid.data.record import Data
from symid.errors import DataError
from symid.results.summary import Result, Summary, Table

_MOST_SIGNALS = 100


@dataclass(frozen=True)
class ColumnFacts:
    """`first` and `last` are the values in the first and last rows. `used_as` is a name given by `--column`, or `t`."""

    name: str
    unit: str
    kind: str
    used_as: str
    first: float
    last: float
    minimum: float | None
    maximum: float | None
    missing: int
    text: int


@dataclass(frozen=True)
class SignalFacts:
    """Of a signal with times of its own. `step` is the median one."""

    name: str
    unit: str
    used_as: str
    readings: int
    start: float | None = None
    stop: float | None = None
    step: float | None = None
    minimum: float | None = None
    maximum: float | None = None


@dataclass(frozen=True, repr=False)
class Description(Result):
    label: str
    rows: int
    columns: tuple[ColumnFacts, ...]
    details: tuple[str, ...]
    time: str
    sample_time: float | None
    warnings: tuple[str, ...]
    signals: tuple[SignalFacts, ...] = ()

    def summary(self) -> Summary:
        header = ("#", "column", "unit", "kind", "used as", "first", "last", "min", "max", "missing", "text")
        rows = [
            (
                at,
                c.name,
                c.unit,
                c.kind,
                c.used_as,
                *map(_digits, (c.first, c.last, c.minimum, c.maximum)),
                c.missing or None,
                c.text or None,
            )
            for at, c in enumerate(self.columns, 1)
        ]
        read_as = f"Read as: {'; '.join(self.details)}." if self.details else ""
        table = Table(header, rows)
        if self.signals:
            each: list[Any] = [
                (
                    it.name,
                    it.unit,
                    it.used_as,
                    it.readings,
                    *map(_digits, (it.start, it.stop, it.step, it.minimum, it.maximum)),
                )
                for it in self.signals[:_MOST_SIGNALS]
            ]
            caption = f"The first {len(each)} of {len(self.signals)} signals:" * (len(each) < len(self.signals))
            table = Table(
                ("signal", "unit", "used as", "readings", "from", "to", "usual step", "min", "max"), each, caption
            )
        return Summary(f"{self.label}: {self.rows} rows", [read_as, table, self.time], self.warnings)

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "columns": [dict(vars(column)) for column in self.columns],
            **({"signals": [dict(vars(it)) for it in self.signals]} if self.signals else {}),
            "sample_time": self.sample_time,
            "read_as": list(self.details),
            "warnings": list(self.warnings),
        }


def describe(data: Data) -> Description:
    """Faults in columns are warnings here, since no column is in use; only an ambiguity is refused."""
    if _is_shown_apart(data):
        return _of_signals(data)
    used_as = _names_by_position(data._assigned, data._factors)
    matches = naming.match(data._columns, (), data._assigned, need_time=True)
    position = matches.found.get(naming.TIME) if data._options.dt is None else None
    if position is not None:
        used_as.setdefault(position, naming.TIME)
    warnings, facts = list(data.notes), []
    for at, (name, column) in enumerate(zip(data.names, (it.as_used for it in data._columns), strict=True)):
        if column.problem:
            data._values(at)
        if column.kind != "text" and (fault := column.fault()):
            warnings.append(f"{data._cell(fault[0], at)}: {fault[1]}")
        warnings += [f"{data.label}, column '{name}': {note}" for note in column.notes]
        facts.append(_facts(name, column, used_as.get(at, "")))

    sample_time, time = None, "No time column: name one with --column t=HEADER, or give the sample time with --dt."
    if position is not None or data._options.dt is not None or naming.TIME in matches.rivals:
        try:
            experiment = as_experiment(data, (), list(data._assigned), need_outputs=False)
        except DataError as error:
            time = "The time cannot be used as it is."
            warnings.append(str(error))
        else:
            sample_time = experiment.interval
            warnings += [it for it in experiment.notes if ": resampled " in it]
            time = _time_sentence(
                experiment.time, sample_time, "" if position is None else data._columns[position].counted_from
            )
    details = data._provenance.details
    return Description(data.label, len(data), tuple(facts), details, time, sample_time, tuple(dict.fromkeys(warnings)))


def _is_shown_apart(data: Data) -> bool:
    is_plain = not data._picks_tags and data._assigned.keys() - {naming.TIME}
    return data._apart is not None and not (data._apart.is_optional and is_plain)


def _names_by_position(assigned: Mapping[str, int], factors: Mapping[str, float]) -> dict[int, str]:
    called = {name: f"{name} (times {factors[name]:g})" if name in factors else name for name in assigned}
    return {at: ", ".join(called[name] for name in assigned if assigned[name] == at) for at in assigned.values()}


def _readings(data: Data, signal: Signal, warnings: list[str]) -> tuple[Array, Array]:
    """Within the window; none if they cannot be used."""
    try:
        time, values, _, notes = signal.readings()
    except DataError as error:
        warnings += [str(error)] * bool(signal.column.as_used.kind != "text" or signal.clock.fault())
        return np.zeros(0), np.zeros(0)
    warnings += [*notes, *(f"{data.label}, '{signal.column.header}': {it}" for it in signal.column.as_used.notes)]
    time, (first, last) = data._scaled(naming.TIME, time), data._window
    rows = (time >= (-np.inf if first is None else first)) & (time <= (np.inf if last is None else last))
    return time[rows], values[rows]


def _of_signals(data: Data) -> Description:
    assert data._apart is not None
    apart, used_as, signals = data._apart, _names_by_position(*data._picked()), []
    warnings, clock = [*data.notes, *(f"{data.label}: {it}" for it in apart.notes)], apart.present[0].clock
    if clock.problem:
        apart.present[0].readings()
    for at, signal in ((at, it) for at, it in enumerate(apart.signals) if it):
        time, values = _readings(data, signal, warnings)
        step = float(f"{np.median(np.diff(time)):.6g}") if len(time) > 1 else None
        figures = (float(time[0]), float(time[-1]), step, float(values.min()), float(values.max())) if len(time) else ()
        signals.append(
            SignalFacts(signal.column.header, signal.column.stated_unit, used_as.get(at, ""), len(time), *figures)
        )
    unit = (
        f"Time is in {clock.counted_from}. "
        if clock.origin
        else f"Time is in {clock.stated_unit}. " * bool(clock.stated_unit)
    )
    how = "Inputs will follow their hold between readings, and outputs stay at their own times."
    if step := data._options.resample:
        how = f"All will be resampled to rows {step:g} apart: inputs by their hold, and outputs by interpolation."
    facts = tuple(_facts(name, it, "") for name, it in zip(data.names, data._columns, strict=True))
    details = (*data._provenance.details, apart.form)
    return Description(
        data.label, len(data), facts, details, unit + how, None, tuple(dict.fromkeys(warnings)), tuple(signals)
    )


def series_of(data: Data) -> tuple[str, list[tuple[str, Array, Array]]]:
    """For a plot: what its axis is, and each signal's caption, times and values."""
    if _is_shown_apart(data):
        assert data._apart is not None
        (assigned, factors), clock, columns = data._picked(), data._apart.present[0].clock, data._apart.catalogue
        readings = {at: _readings(data, it, []) for at, it in enumerate(data._apart.signals) if it}
    else:
        assigned, factors, columns = dict(data._assigned), data._factors, list(data._columns)
        at = naming.match(columns, (), assigned, need_time=True).found.get(naming.TIME)
        time, clock = data._counted_time(1.0) + 1, Column("row", np.zeros(0))
        if data._options.dt is not None:
            time, clock = data[naming.TIME], Column(naming.TIME, np.zeros(0))
        elif at is not None:
            time, clock = data._scaled(naming.TIME, columns[at].values), columns[at]
        assigned.pop(naming.TIME, None)
        readings = {
            k: (time, it.as_used.values) for k, it in enumerate(columns) if k != at and it.as_used.kind == "number"
        }

    def caption(column: Column, factor: float) -> str:
        text, unit = column.header, column.stated_unit * (abs(factor) == 1)
        return (f"{factor:g} times " * (factor != 1)) + (
            f"{text} ({unit})" if unit and not split_unit(text)[1] else text
        )

    chosen = [(f"{name}: ", at, factors.get(name, 1.0)) for name, at in assigned.items()] or [
        ("", at, 1.0) for at in readings
    ]
    series = [
        (name + (caption(columns[at], factor) or f"column {at + 1}"), readings[at][0], factor * readings[at][1])
        for name, at, factor in chosen
        if at in readings and np.isfinite(readings[at][1]).any()
    ]
    return clock.counted_from or caption(clock, data._factors.get(naming.TIME, 1.0)), series


def _facts(name: str, column: Column, used_as: str) -> ColumnFacts:
    known = column.values[~np.isnan(column.values)]
    return ColumnFacts(
        name=name,
        unit=column.unit or split_unit(column.header)[1],
        kind=column.kind,
        used_as=used_as,
        first=float(column.values[0]),
        last=float(column.values[-1]),
        minimum=float(known.min()) if len(known) else None,
        maximum=float(known.max()) if len(known) else None,
        missing=len(column.values) - len(known) - len(column.text_rows),
        text=len(column.text_rows),
    )


def _digits(value: float | None) -> str:
    """Enough digits to check against the file."""
    return "" if value is None or np.isnan(value) else f"{value:.10g}"


def _time_sentence(time: np.ndarray, interval: float | None, counted: str) -> str:
    sentence = f"Time runs from {_digits(time[0])} to {_digits(time[-1])}{counted and ' '}{counted}"
    if len(time) < 2:
        return f"{sentence}."
    steps = np.diff(time)
    return f"{sentence}, in steps of {f'{interval:g}' if interval else f'{steps.min():g} to {steps.max():g}'}."
