"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile
from datetime import timedelta
from typing import Any

from symid.data.columns.frames import cell_text
from symid.data.columns.options import Options
from symid.data.reading.found import Found, from_table
from symid.data.reading.tables.finder import TableFinder, main_tables
from symid.data.reading.tables.rows import Row
from symid.data.reading.tables.table import RawTable
from symid.errors import DataError

_MOST_CELLS = 50_000_000
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^>]*\bt=["'])e(["'])""")
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]{1,3})(\d{1,7})"')


def find_tables(label: str, content: bytes, options: Options) -> list[Found]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    sheets: list[tuple[int, str, list[RawTable]]] = []
    hidden: list[tuple[int, str, list[RawTable]]] = []
    try:
        content, notes = _prepared(label, content) if content.startswith(b"PK") else (content, [])
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for number, sheet in enumerate(book.sheets_metadata, 1):
            if sheet.typ == SheetTypeEnum.WorkSheet:
                grid = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                if tables := _tables(f"{label} (sheet {sheet.name})", grid, options):
                    is_hidden = sheet.visible != SheetVisibleEnum.Visible and options.table is None
                    (hidden if is_hidden else sheets).append((number, sheet.name, tables))
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the Rust library is not an Exception.
        raise DataError(f"{label}: it cannot be read as a workbook: {error}") from None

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
            where = f" (sheet {name})" if len(book.sheet_names) > 1 else ""
            found.append(from_table(table, key, options, [f"workbook, sheet '{name}'"], sheet=name, where=where))
    return found


def _tables(label: str, grid: list[list[Any]], options: Options) -> list[RawTable]:
    finder = TableFinder(label, options.header)
    for number, cells in enumerate(grid, 1):
        finder.feed(Row.of(number, [_text(cell) for cell in cells]))
    return main_tables(finder.finish())


def _text(cell: Any) -> str:
    # A duration is stored as a fraction of a day, and comes back with noise in its last digits.
    return cell_text(timedelta(seconds=round(cell.total_seconds(), 3)) if isinstance(cell, timedelta) else cell)


def _prepared(label: str, content: bytes) -> tuple[bytes, list[str]]:
    """The workbook with error cells such as #DIV/0! turned to text, for the library would hand them over as blanks."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    notes, changed = [], False
    for name, xml in members.items():
        if not name.startswith("xl/worksheets/"):
            continue
        if corner := _DIMENSION.search(xml, 0, 4096):
            width = sum((letter - 64) * 26**power for power, letter in enumerate(corner[1][::-1]))
            if width * int(corner[2]) > _MOST_CELLS:
                last = (corner[1] + corner[2]).decode()
                raise DataError(f"{label}: a sheet reaches to cell {last}, past the limit of {_MOST_CELLS:,} cells")
        if _UNCOMPUTED.search(xml):
            notes = ["formulas without a stored result are read as missing; open the workbook and save it again"]
        members[name], count = _ERROR_CELL.subn(rb"\1str\2", xml)
        changed |= count > 0
    if not changed:
        return content, notes
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return buffer.getvalue(), notes
