"""The cells of a workbook's sheets, with what the usual readers lose: errors, and the fine parts of times."""

import io
import re
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from typing import Any, NamedTuple

from symid.errors import DataError

_MOST_CELLS = 50_000_000
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\s[^>]*\bt=["'])e(["'])""")
_UNCOMPUTED = re.compile(rb"</f>(?:<v ?/>|<v></v>)?</c>")
_FAR_COLUMN = re.compile(rb' r="([A-Z]{2,3})\d')
_ROW_NUMBER = re.compile(rb'.row [^>]*?\br="(\d{1,9})"')
_OPEN_REPEATS = re.compile(rb'-repeated="(\d{1,18})"')
_OPEN_CELL = re.compile(rb"<table:table-cell\b([^>]*)(?<!/)>(.*?)</table:table-cell>", re.DOTALL)
_OPEN_ERROR = re.compile(rb"<text:p[^>]*>(#[A-Z/0]+[!?]?|Err:\d+)</text:p>")
_OPEN_TIME = re.compile(rb'office:(?:time-value="P(?:(\d+)D)?T(\d+)H(\d+)M(\d+)([.,]\d+)?S"|date-value="([-\dT:.]+)")')
# Dates in the first year of a workbook's calendar are durations that a format of hours has wrapped around.
_LONGEST_DURATION = 366


class Sheet(NamedTuple):
    number: int
    name: str
    is_visible: bool
    grid: list[list[Any]]


def sheets_of(label: str, content: bytes, notes: list[str]) -> tuple[int, Iterator[Sheet]]:
    """With how many there are."""
    if not content.startswith(b"PK"):
        return _of_xls(label, content)
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    patched = {name: own for name, xml in members.items() if (own := _patched(label, name, xml, notes)) != xml}
    members |= patched
    book = CalamineWorkbook.from_filelike(_packed(members) if patched else io.BytesIO(content))

    def each() -> Iterator[Sheet]:
        unstyled = None
        for number, sheet in enumerate(book.sheets_metadata, 1):
            if sheet.typ == SheetTypeEnum.WorkSheet:
                grid: list[list[Any]] = book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                if "xl/styles.xml" in members and any(
                    isinstance(it, date | time | timedelta) for row in grid for it in row
                ):
                    # Without its styles a workbook gives the numbers that its times are stored as.
                    unstyled = unstyled or CalamineWorkbook.from_filelike(
                        _packed(members | {"xl/styles.xml": b"<styleSheet></styleSheet>"})
                    )
                    _restore_times(grid, unstyled.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
                yield Sheet(number, sheet.name, sheet.visible == SheetVisibleEnum.Visible, grid)

    return len(book.sheet_names), each()


def _of_xls(label: str, content: bytes) -> tuple[int, Iterator[Sheet]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True)

    def cell(kind: int, value: Any) -> Any:
        if kind == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(value, book.datemode)
        return xlrd.error_text_from_code.get(value, "#ERROR!") if kind == xlrd.XL_CELL_ERROR else value

    def each() -> Iterator[Sheet]:
        for number in range(book.nsheets):
            sheet = book.sheet_by_index(number)
            numbers = [sheet.row_values(row) for row in range(sheet.nrows)]
            grid = [list(map(cell, sheet.row_types(row), own)) for row, own in enumerate(numbers)]
            _restore_times(grid, numbers)
            yield Sheet(number + 1, sheet.name, not sheet.visibility, grid)
            book.unload_sheet(number)

    return book.nsheets, each()


def _restore_times(grid: list[list[Any]], numbers: list[list[Any]]) -> None:
    """Days are stored with noise in their last digits, so a column is rounded to milliseconds if all are near one."""
    columns: dict[int, list[tuple[int, float]]] = {}
    for row, (cells, stored) in enumerate(zip(grid, numbers, strict=True)):
        for at, cell in enumerate(cells):
            if isinstance(cell, date | time | timedelta) and isinstance(days := stored[at], int | float):
                columns.setdefault(at, []).append((row, 86400.0 * days))
    for at, cells in columns.items():
        is_duration = max(seconds for _, seconds in cells) < 86400 * _LONGEST_DURATION
        is_coarse = all(abs(seconds - round(seconds, 3)) < 5e-5 for _, seconds in cells) and len(
            {round(it, 3) for _, it in cells}
        ) == len({it for _, it in cells})
        has_clock = any(round(seconds, 3) % 86400 for _, seconds in cells)
        for row, seconds in cells:
            cell, rounded = grid[row][at], round(seconds, 3 if is_coarse else 6 if is_duration else 5)
            if is_duration or not isinstance(cell, date):
                grid[row][at] = timedelta(seconds=rounded) if rounded >= 0 else rounded
            elif not has_clock:
                grid[row][at] = date(cell.year, cell.month, cell.day)
            else:
                near = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
                beyond = (rounded - near.second + 30) % 60 - 30
                grid[row][at] = near.replace(microsecond=0) + timedelta(seconds=round(beyond, 5))


def _patched(label: str, name: str, xml: bytes, notes: list[str]) -> bytes:
    """With errors such as #DIV/0! as text, for the library would hand them over as blanks or zeros."""
    if name == "content.xml":
        for sheet in xml.split(b"<table:table ")[1:]:
            _require_few_cells(label, *_open_extent(sheet))
        return _OPEN_CELL.sub(_open_cell, xml)
    if not name.startswith("xl/worksheets/"):
        return xml
    _require_few_cells(label, *_extent(xml))
    if _UNCOMPUTED.search(xml) and not notes:
        notes.append("formulas without a stored result are read as missing; open the workbook and save it again")
    return _ERROR_CELL.sub(rb"\1str\2", xml)


def _require_few_cells(label: str, rows: int, columns: int) -> None:
    """Refuse a sheet that is too large. The library makes room for all cells, and aborts if there is none."""
    if rows * columns > _MOST_CELLS:
        extent = f"{rows:,} rows and {columns:,} columns"
        raise DataError(f"{label}: a sheet reaches over {extent}, past the limit of {_MOST_CELLS:,} cells")


def _extent(xml: bytes) -> tuple[int, int]:
    """Return the rows and columns of an .xlsx sheet. Up to 26 columns no sheet can pass the limit."""
    letters = max(set(_FAR_COLUMN.findall(xml)), key=lambda it: (len(it), it), default=b"")
    last_row = _ROW_NUMBER.match(xml, max(xml.rfind(b"<row "), xml.rfind(b":row "), 0))
    width = sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))
    return int(last_row[1]) if last_row else 0, width


def _open_extent(sheet: bytes) -> tuple[int, int]:
    """Return the rows and columns of an OpenDocument sheet up to its last value. One cell may stand for many."""
    row = rows = columns = 0
    for own in sheet.split(b"<table:table-row")[1:]:
        repeated = _OPEN_REPEATS.search(own, 0, own.find(b">"))
        row += int(repeated[1]) if repeated else 1
        if (last := own.rfind(b"office:value-type")) >= 0:
            cells = own[own.find(b">") : own.find(b">", last)]
            width = cells.count(b"<table:table-cell") + sum(int(it) - 1 for it in _OPEN_REPEATS.findall(cells))
            rows, columns = row, max(columns, width)
    return rows, columns


def _open_cell(cell: re.Match[bytes]) -> bytes:
    """Of OpenDocument. Times become text too, with all their digits and hours."""
    if error := _OPEN_ERROR.search(cell[2]):
        text = error[1]
    elif stamp := _OPEN_TIME.search(cell[1]):
        days, hours, minutes, seconds = (int(it or 0) for it in stamp.groups()[:4])
        text = stamp[6] or b"%d:%02d:%02d%s" % (24 * days + hours, minutes, seconds, stamp[5] or b"")
    else:
        return cell[0]
    kept = b"".join(re.findall(rb'\stable:number-columns-\w+="\d+"', cell[1]))
    return b'<table:table-cell%s office:value-type="string"><text:p>%s</text:p></table:table-cell>' % (kept, text)


def _packed(members: dict[str, bytes]) -> io.BytesIO:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    buffer.seek(0)
    return buffer
