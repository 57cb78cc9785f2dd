"""How a file was understood: what `symid data` prints."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.units import split_unit
from symid.data.experiment import as_experiment
from symid.data.record import Data
from symid.errors import DataError
from symid.results.summary import Result, Summary, Table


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


@dataclass(frozen=True, repr=False)
class Description(Result):
    label: str
    rows: int
    columns: tuple[ColumnFacts, ...]
    details: tuple[str, ...]
    time: str
    sample_time: float | None
    warnings: tuple[str, ...]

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
        return Summary(f"{self.label}: {self.rows} rows", [read_as, Table(header, rows), self.time], self.warnings)

    def to_dict(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "columns": [dict(vars(column)) for column in self.columns],
            "sample_time": self.sample_time,
            "read_as": list(self.details),
            "warnings": list(self.warnings),
        }


def describe(data: Data) -> Description:
    """Faults in columns are warnings here, since no column is in use; only an ambiguity is refused."""
    used_as = {position: name for name, position in data._assigned.items()}
    matches = naming.match(data._columns, (), data._assigned, need_time=True)
    position = matches.found.get(naming.TIME) if data._options.dt is None else None
    if position is not None:
        used_as.setdefault(position, naming.TIME)
    warnings, facts = list(data.notes), []
    for at, (name, column) in enumerate(zip(data.names, data._columns, strict=True)):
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
            time = _time_sentence(
                experiment.time, sample_time, "" if position is None else data._columns[position].origin
            )
    details = data._provenance.details
    return Description(data.label, len(data), tuple(facts), details, time, sample_time, tuple(dict.fromkeys(warnings)))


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


def _time_sentence(time: np.ndarray, interval: float | None, origin: str) -> str:
    sentence = f"Time runs from {_digits(time[0])} to {_digits(time[-1])}{origin and ' seconds after '}{origin}"
    if len(time) < 2:
        return f"{sentence}."
    steps = np.diff(time)
    return f"{sentence}, in steps of {f'{interval:g}' if interval else f'{steps.min():g} to {steps.max():g}'}."
