"""The records of a fleet, however they were given, and their chunks."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from symid.compiler.records import experiments_for
from symid.data.experiment import DataLike, Experiment
from symid.data.reading.reader import read_data
from symid.data.record import Data
from symid.errors import DataError, SymidError
from symid.spec.model import Model

MOST_RECORDS = 1_000_000
_MOST_ROWS_IN_A_CHUNK = 1_500_000


class Source(NamedTuple):
    """A record's name in the table, and what gives its data. A file is read only when its turn comes."""

    name: Any
    read: Callable[[], DataLike]

    def experiments(self, model: Model, like: Experiment | None = None) -> list[Experiment] | str:
        """Return the record's experiment, or one for each condition in it; or the reason why there is none."""
        try:
            found = experiments_for(model, [self.read()], like=like)
        except SymidError as error:
            return str(error)
        return [replace(it, data=it.data._without_spelling()) for it in found]


def sources_of(records: Any, by: str | None) -> list[Source]:
    is_one = isinstance(records, str | os.PathLike | Data) or hasattr(records, "columns")
    if by is not None:
        if not (is_one or isinstance(records, Mapping)):
            raise DataError("with `by`, give the one file or table that holds all records")
        records = (records if isinstance(records, Data) else read_data(records))._groups(by)
    elif hasattr(records, "ngroups"):
        records = dict(iter(records))
    elif is_one or not isinstance(records, Iterable) or _are_columns(records):
        raise DataError("give a list of records, or name the column that tells those of one table apart: by='cell'")
    named = records.items() if isinstance(records, Mapping) else ((_name(it, k), it) for k, it in enumerate(records))
    sources: list[Source] = []
    for name, record in named:
        if len(sources) == MOST_RECORDS:
            raise DataError(f"a fleet has at most {MOST_RECORDS:,} records")
        sources.append(Source(name, partial(_same, record)))
    if not sources:
        raise DataError("no data was given")
    return sources


def _are_columns(records: Any) -> bool:
    first = next(iter(records.values()), "") if isinstance(records, Mapping) else ""
    return not isinstance(first, str | os.PathLike | Data | Mapping) and not hasattr(first, "columns")


def _name(record: DataLike, number: int) -> Any:
    return os.fspath(record) if isinstance(record, str | os.PathLike) else number


def _same(record: DataLike) -> DataLike:
    return record


def chunks_of(model: Model, sources: list[Source], size: int) -> Iterator[dict[int, list[Experiment] | str]]:
    """By the number of the record."""
    chunk: dict[int, list[Experiment] | str] = {}
    rows, first = 0, None
    for number, source in enumerate(sources):
        chunk[number] = found = source.experiments(model, first)
        if first is None and not isinstance(found, str):
            first = found[0]
        rows += 0 if isinstance(found, str) else sum(map(len, found))
        if len(chunk) == size or rows > _MOST_ROWS_IN_A_CHUNK or number == len(sources) - 1:
            yield chunk
            chunk, rows = {}, 0
