"""A small table with a named row for each entry, such as a study's conditions. Its cells may all be words.

A table of samples is found by its numbers. This one is found by its header, whose names the caller knows.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from symid.data.columns import numerals
from symid.data.columns.conversion import RawColumn, as_part, convert
from symid.data.columns.frames import cell_text, frame_pairs
from symid.data.columns.options import Options
from symid.data.columns.units import split_unit, unbracketed
from symid.data.reading import text
from symid.data.reading.archives import is_workbook
from symid.data.reading.content import content_of
from symid.data.reading.recordings import is_parquet, parquet_frame
from symid.data.reading.tables import separators
from symid.data.reading.tables.headers import is_unit_row
from symid.data.reading.tables.rows import Row, row_of
from symid.data.reading.workbook import visible_rows
from symid.errors import DataError, listed

_MOST_LINES_ABOVE = 200
_LONGEST_SYMBOL = 5
_NAMES_OF_ROWS = ("condition", "conditions")
_REMARKS = re.compile(r"(?i)(remark|comment|note|description)s?")


class Cell(NamedTuple):
    """`number` is None for a word. `place` names the file, the line and the column."""

    text: str
    number: float | None
    place: str


class Heading(NamedTuple):
    name: str
    unit: str
    place: str


@dataclass(frozen=True)
class Entries:
    """`rows` has the cells that are filled, by the name of their row and of their column."""

    headings: list[Heading]
    rows: dict[str, dict[str, Cell]]


class _Layout(NamedTuple):
    """One way to see a source as rows: a separator of a text, or a sheet of a workbook."""

    label: str
    line_word: str
    rows: list[Row]
    semicolons: bool = False


def read_entries(source: Any, is_known: Callable[[str], bool], most_bytes: int) -> Entries:
    """Return the table of a text file, a workbook, a Parquet file or a DataFrame.

    `is_known` tells the names that may head a column. Text may have `most_bytes`.
    """
    label, layouts = _layouts(source, is_known, most_bytes)
    found = [(*_header(layout.rows, is_known), layout) for layout in layouts if layout.rows]
    if not found:
        raise DataError(f"{label}: it is empty")
    merit, first, layout = max(found, key=lambda candidate: candidate[0])
    rivals = [other.label for own, _, other in found if own[0] and other.label != layout.label]
    if merit[0] and rivals:
        raise DataError(f"{label}: the table could be that of {listed([layout.label, *rivals], 'or')}; keep one")
    return _entries(layout, first, is_known)


def _layouts(source: Any, is_known: Callable[[str], bool], most_bytes: int) -> tuple[str, list[_Layout]]:
    if hasattr(source, "iloc"):
        return "conditions", [_of_frame("conditions", source if source.ndim == 2 else source.to_frame(), is_known)]
    label, content = content_of(source)
    if isinstance(content, bytes) and is_parquet(content):
        return label, [_of_frame(label, parquet_frame(label, content)[0], is_known)]
    if isinstance(content, bytes) and is_workbook(label, content):
        return label, [_Layout(f"{label} (sheet {name})", "row", rows) for name, rows in visible_rows(label, content)]
    if len(content) > most_bytes:
        raise DataError(f"{label}: it is larger than the limit of {most_bytes / 1e6:g} MB")
    decoded, _ = text.decode_text(label, content.encode() if isinstance(content, str) else content, None)
    lines = decoded.split("\n")

    def rows(own: list[str], separator: str) -> list[Row]:
        return [row_of(k + 1, line, separator) for k, line in text.whole_lines(own, separator)]

    separator = max(separators.NAMES, key=lambda mark: _header(rows(lines[:_MOST_LINES_ABOVE], mark), is_known)[0])
    return label, [_Layout(label, "line", rows(lines, separator) if decoded.strip() else [], separator == ";")]


def _of_frame(label: str, frame: Any, is_known: Callable[[str], bool]) -> _Layout:
    pairs = frame_pairs(frame)
    # With no column for the names of the rows, they are in the index.
    if pairs and _heading(str(pairs[0][0]), is_known) and list(frame.index) != list(range(len(frame))):
        pairs.insert(0, ("", frame.index))
    headers = [f"{name[0]} ({name[-1]})" if isinstance(name, tuple) else str(name) for name, _ in pairs]
    columns = [
        ["" if is_blank else cell_text(value) for value, is_blank in zip(values.tolist(), values.isna(), strict=True)]
        for _, values in pairs
    ]
    rows = [Row.of(k, list(cells)) for k, cells in enumerate(zip(*columns, strict=True), 1)]
    return _Layout(label, "row", [Row.of(0, headers), *rows])


def _heading(header: str, is_known: Callable[[str], bool]) -> tuple[str, str] | None:
    """Return the known name and the unit in a header such as `k`, `k (1/s)` or `k [1/s]`."""
    if is_known(header):
        return header, ""
    # The case of a symbol matters, but not that of a long word such as `Equilibrate`.
    if len(header) > _LONGEST_SYMBOL and is_known(header.casefold()):
        return header.casefold(), ""
    name, _, rest = header.partition(" ")
    if is_known(name) and (unit := unbracketed(rest.strip())) != rest.strip():
        return name, unit
    name, unit = split_unit(header)
    # `k_h` is more likely a slip for another name than `k` in hours.
    return (name, unit) if is_known(name) and not header.isidentifier() else None


def _header(rows: Sequence[Row], is_known: Callable[[str], bool]) -> tuple[tuple[bool, int, int], int]:
    """Return how well the best row serves as the header, and its index. Titles may mention a name too."""

    def merit(row: Row) -> tuple[bool, int, int]:
        cells = [cell for cell in _after_names(row) if is_known(cell) or not _REMARKS.fullmatch(cell)]
        known = sum(_heading(cell, is_known) is not None for cell in cells)
        is_whole = 0 < known == len(cells) or (not cells and "".join(row.cells).casefold() in _NAMES_OF_ROWS)
        return is_whole, known, 0 if known or row.is_comment else len(row.filled) > 1

    merits = [merit(row) for row in rows[:_MOST_LINES_ABOVE]]
    return max(merits), merits.index(max(merits))


def _place_of_names(header: Row) -> int | None:
    return next((at for at, cell in enumerate(header.cells) if cell.casefold() in _NAMES_OF_ROWS), None)


def _after_names(header: Row) -> list[str]:
    """Return the headers but for that of the names, which may be blank."""
    if (at := _place_of_names(header)) is not None:
        return [cell for k, cell in enumerate(header.cells) if cell and k != at]
    return header.filled[1:] if header.cells and header.cells[0] else header.filled[-1:] + header.filled[1:-1]


def _entries(layout: _Layout, first: int, is_known: Callable[[str], bool]) -> Entries:
    header = layout.rows[first]
    body = [row for row in _body(layout.rows[first + 1 :]) if row.cells != header.cells]
    if not body:
        raise DataError(f"{layout.label}: it needs a line of names, and a row for each condition, with its name first")

    def place(row: Row, at: int | None = None) -> str:
        line = f"{layout.label}, {layout.line_word} {row.line}" if row.line else layout.label
        return line if at is None else f"{line}, column {_cell(header, at) or at + 1!r}"

    key = _place_of_names(header)
    if key is None:
        key = min(len(row.kinds) - len(row.kinds.lstrip()) for row in (header, *body))
    named = [at for at, cell in enumerate(header.cells) if cell and at != key]
    places = [at for at in named if is_known(header.cells[at]) or not _REMARKS.fullmatch(header.cells[at])]
    units = body.pop(0) if _is_unit_row(body[0], key) else Row.of(0, [])
    # Rows may be named by a quantity, such as their temperature, which then has that value too.
    if _heading(_cell(header, key), is_known) and all(numerals.is_number(_cell(row, key)) for row in body):
        places.insert(0, key)
    headings = {}
    for at in places:
        name, unit = _heading(header.cells[at], is_known) or (header.cells[at], "")
        headings[at] = Heading(name, unit or unbracketed(_cell(units, at)), place(header, at))
    names = [heading.name for heading in headings.values()]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise DataError(f"{place(header)}: {listed(twice)} stands twice")

    numbers = _numbers(body, places, layout.semicolons, place)
    rows: dict[str, dict[str, Cell]] = {}
    for k, row in enumerate(body):
        if not (name := _cell(row, key)) or name in rows:
            raise DataError(f"{place(row)}: each row needs a name of its own")
        if any(cell and at not in named for at, cell in enumerate(row.cells) if at > key):
            raise DataError(f"{place(row)}: there are more cells than names")
        rows[name] = {
            headings[at].name: Cell(_cell(row, at), numbers[at][k], place(row, at)) for at in places if _cell(row, at)
        }
    return Entries(list(headings.values()), rows)


def _cell(row: Row, at: int) -> str:
    return numerals.as_typed(numerals.plain(row.cells[at])) if at < len(row.cells) else ""


def _body(rows: Sequence[Row]) -> Iterator[Row]:
    """Yield the rows that are no comment, rule or footer. A footer is one cell in a row, after an empty row."""
    last = max((k for k, row in enumerate(rows) if len(row.filled) > 1 and not _is_remark(row)), default=0)
    for k, row in enumerate(rows):
        if not row.filled and k > last:
            return
        is_rule = all(len(cell) > 2 and not cell.strip("-=:_`") for cell in row.filled)
        if not (is_rule or _is_remark(row)):
            yield row


def _is_remark(row: Row) -> bool:
    # Runs are also named #1, #2.
    return row.is_comment and not row.cells[0][1:].isdecimal()


def _is_unit_row(row: Row, key: int) -> bool:
    """Return whether a row gives units. It has no name, since `A` or `K` could as well name groups."""
    name = _cell(row, key)
    is_nameless = name.casefold() in ("", "-", "unit", "units") or unbracketed(name) != name
    rest = Row.of(row.line, [cell for at, cell in enumerate(row.cells) if at != key])
    return is_nameless and (is_unit_row(rest) or set(rest.filled) == {"-"})


def _numbers(
    body: Sequence[Row], places: Sequence[int], semicolons: bool, place: Callable[[Row, int], str]
) -> dict[int, list[float | None]]:
    """Return the value of each cell that is a number, with the decimal mark settled as it is for samples."""
    written = [[numerals.plain(row.cells[at]) if at < len(row.cells) else "" for row in body] for at in places]
    numeric = [[cell if numerals.is_number(cell) else "" for cell in cells] for cells in written]
    columns = convert([RawColumn("", [as_part(cells)]) for cells in numeric], Options(), semicolons)
    found = {}
    for at, cells, column in zip(places, numeric, columns, strict=True):
        if column.problem:
            row, cause = column.problem
            # The options for data files do not reach this table.
            if "--decimal" in cause:
                cause = cause.partition("Give --decimal")[0] + "Add a 0 after the decimals, or leave the separator out"
            raise DataError(f"{place(body[row], at)}: {cause}")
        found[at] = [value if cell else None for cell, value in zip(cells, column.values.tolist(), strict=True)]
    return found
