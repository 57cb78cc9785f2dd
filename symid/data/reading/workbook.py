"""Excel and OpenDocument workbooks."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Any

from symid.data.columns.frames import cell_text
from symid.data.columns.options import Options
from symid.data.reading.found import Found, first_rows, from_table
from symid.data.reading.sheets import sheets_of
from symid.data.reading.tables.finder import TableFinder, main_tables
from symid.data.reading.tables.rows import Row
from symid.data.reading.tables.table import RawTable
from symid.data.reading.timebase import Setting
from symid.errors import DataError

_FIRST_ROWS = 300


def find_tables(label: str, content: bytes, options: Options) -> list[Found]:
    sheets: list[tuple[int, str, list[RawTable]]] = []
    hidden: list[tuple[int, str, list[RawTable]]] = []
    notes, settings = list[str](), {}
    with _reported(label):
        count, each = sheets_of(label, content, notes)
        for number, name, is_visible, grid in each:
            tables, settings[number] = _tables(f"{label} (sheet {name})", grid, options)
            if tables:
                (sheets if is_visible or options.table is not None else hidden).append((number, name, tables))

    notes += [f"skipped the hidden sheet '{name}'; --table can choose it" for _, name, _ in hidden if sheets]
    sheets = sheets or hidden
    if options.table is None and len(data := [s for s in sheets if not all(t.is_settings for t in s[2])]) == 1:
        notes += [f"skipped the sheet '{s[1]}', which looks like a list of settings" for s in sheets if s not in data]
        sheets = data
    found = []
    for number, name, tables in sheets:
        for index, table in enumerate(tables, 1):
            table.notes += notes
            key = str(number) if len(tables) == 1 else str(index) if len(sheets) == 1 else f"{number}.{index}"
            where = f" (sheet {name})" if count > 1 else ""
            found.append(
                from_table(
                    table,
                    key,
                    options,
                    [f"workbook, sheet '{name}'"],
                    sheet=name,
                    where=where,
                    settings=settings[number],
                )
            )
    return found


def visible_rows(label: str, content: bytes) -> list[tuple[str, list[Row]]]:
    """Return the name and the rows of each sheet that is not hidden."""
    with _reported(label):
        return [(sheet.name, list(_rows(sheet.grid))) for sheet in sheets_of(label, content, [])[1] if sheet.is_visible]


@contextmanager
def _reported(label: str) -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise DataError(f"{label}: it cannot be read as a workbook: {error}") from None


def _rows(grid: list[list[Any]]) -> Iterator[Row]:
    return (Row.of(number, [cell_text(cell) for cell in cells]) for number, cells in enumerate(grid, 1))


def _tables(label: str, grid: list[list[Any]], options: Options) -> tuple[list[RawTable], list[tuple[int, Setting]]]:
    finder = TableFinder(label, options.header)
    rows = _rows(grid)
    head, settings = first_rows(list(islice(rows, _FIRST_ROWS)), "\t")
    for row in chain(head, rows):
        finder.feed(row)
    return main_tables(finder.finish()), settings
