"""The tables that a file holds, and the choice among them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from symid.data.columns.column import Column, RowNumbers
from symid.data.columns.conversion import convert
from symid.data.columns.options import Options
from symid.data.columns.spelling import Spelling
from symid.data.reading.tables.margins import without_margins
from symid.data.reading.tables.rows import Row
from symid.data.reading.tables.table import RawTable
from symid.data.reading.timebase import Setting, setting_in, with_time_base
from symid.data.record import Provenance
from symid.errors import DataError, did_you_mean

_MOST_LISTED = 20


@dataclass(frozen=True)
class Found:
    """`--table` picks it by `number` or by any of `names`. `where` is added to the file's name in messages."""

    number: str
    names: tuple[str, ...]
    description: str
    where: str
    read: Callable[[str], tuple[list[Column], Provenance]]


def choose(label: str, tables: Sequence[Found], wanted: str | int | None) -> Found:
    if not tables:
        raise DataError(f"{label}: there are no rows of numbers in it")
    listing = "".join(f"\n  {table.number}: {table.description}" for table in tables[:_MOST_LISTED])
    if wanted is None:
        if len(tables) > 1:
            raise DataError(f"{label}: it holds {len(tables)} tables. Choose one with --table NUMBER or NAME:{listing}")
        return tables[0]
    word = str(wanted).strip()
    by_name = [] if not isinstance(wanted, str) else [table for table in tables if word in table.names]
    by_number = [table for table in tables if table.number == word]
    loosely = [table for table in tables if word.casefold() in (name.strip().casefold() for name in table.names)]
    fitting = by_name or by_number or loosely
    if len(fitting) > 1:
        raise DataError(f"{label}: --table {word} could be any of {len(fitting)} tables. Give a number:{listing}")
    if not fitting:
        hint = did_you_mean(word, (name for table in tables for name in table.names))
        raise DataError(f"{label}: there is no table '{word}' with data{hint or '.'} It holds:{listing}")
    return fitting[0]


def first_rows(rows: list[Row], separator: str) -> tuple[list[Row], list[tuple[int, Setting]]]:
    """Without the settings that stand beside them; and those settings that give a time base, each with its line."""
    rows, beside = without_margins(rows)
    found = [(it.line, setting_in(it.text or " \t".join(it.filled), separator)) for it in rows if it.starts_with_text]
    return rows, [(line, it) for line, it in (*found, *((0, setting_in(text)) for text in beside)) if it]


def from_table(
    table: RawTable,
    number: str,
    options: Options,
    details: Sequence[str],
    *,
    sheet: str = "",
    where: str,
    semicolons: bool = False,
    settings: Sequence[tuple[int, Setting]] = (),
    cells_at: Callable[[RowNumbers, int], Iterable[list[str]]] | None = None,
) -> Found:
    """Return a table of a text file, or of the sheet with the given name.

    `cells_at` looks up the text at one place in some lines, so that the table need not keep its own.
    """
    word = "row" if sheet else "line"

    def worded(text: str) -> str:
        return text.replace("line", word, 1)

    def read(label: str) -> tuple[list[Column], Provenance]:
        if table.problem:
            raise DataError(f"{label}, {worded(table.problem)}")
        lines = table.lines()
        raw = [
            replace(column, spelling=Spelling(partial(cells_at, lines, at) if cells_at else column.cells, lines))
            for at, column in table.columns().items()
        ]
        columns = convert(raw, options, semicolons)
        columns = with_time_base(columns, (it for line, it in settings if line < table.first.line), options)
        header = f"names on {word} {table.header.line}" if table.header else "no header"
        extent = f"{header}; data on {word}s {table.first.line} to {table.last_line}"
        notes = tuple(f"{label}: {worded(note)}" for note in table.remarks())
        gaps = f"skipped {worded(str(table.gaps))}, without data" if table.gaps else ""
        return columns, Provenance(lines, word, (*details, extent, *[gaps] * bool(gaps)), notes, gaps)

    names = tuple(filter(None, (sheet, table.title)))
    headers = [name for name in table.header.names if name] if table.header else []
    content = f" of {', '.join(headers[:6])}{', ...' * (len(headers) > 6)}" if headers else ""
    description = f"{names[0] + ', ' if names else ''}{table.length} rows{content}, from {word} {table.first_line}"
    return Found(number, names, description, where, read)
