"""Rows from a pipe, each as soon as its line arrives, in constant memory."""

import codecs
import io
import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import chain
from typing import IO, Any

from symid.data.columns import names as naming
from symid.data.columns import numerals
from symid.data.columns.column import SWITCHES, Column, missing_hint, shortened
from symid.data.columns.conversion import as_part, convert, missing_numbers
from symid.data.columns.names import TIME
from symid.data.columns.options import Options
from symid.data.reading.content import STANDARD_INPUT
from symid.data.reading.tables.finder import TableFinder
from symid.data.reading.tables.rows import SPACES, Row, row_of
from symid.data.reading.tables.separators import detect_separator
from symid.data.reading.tables.table import RawTable
from symid.data.reading.text import whole_lines
from symid.errors import DataError, listed
from symid.files import detect_encoding

_MOST_LINES_BEFORE_DATA = 200
_LONGEST_LINE = 1_000_000
_LINE_END = re.compile(r"\r\n|\r|\n")


def read_rows(
    stream: IO[Any] | Iterable[str],
    names: Sequence[str],
    *,
    label: str = STANDARD_INPUT,
    warn: Callable[[str], None] | None = None,
    unfilled: Collection[str] = (),
    optional: Collection[str] = (),
    **settings: Any,
) -> Iterator[tuple[float, ...]]:
    """The values of `names` in each row of a text or binary stream, with NaN for a missing one.

    `settings` are the keyword arguments of `read_data`, but for those that need the whole file: `table`, and `fill`
    other than `"previous"`. `warn` is called with what the user should be told. `fill` passes over
    the `unfilled` names. The `optional` names need no column, if one of them has one.
    """
    options = Options(**settings)
    whole = {"--table": options.table is not None, "--fill linear": options.fill == "linear"}
    whole |= {"--resample": options.resample is not None, "--convert-units": options.convert_units}
    for option in filter(whole.get, whole):
        raise DataError(f"{label}: {option} needs the whole file, and cannot be used on rows as they arrive")
    naming.refuse_unknown(label, options.columns, names)
    lines = _lines(label, stream, options.encoding)
    return _rows(lines, names, label, warn or (lambda _: None), options, unfilled, optional)


def _rows(
    lines: Iterator[str],
    names: Sequence[str],
    label: str,
    warn: Callable[[str], None],
    options: Options,
    unfilled: Collection[str],
    optional: Collection[str],
) -> Iterator[tuple[float, ...]]:
    seen, separator, first_line = _opening(lines, label, options)
    finder = TableFinder(label, options.header, separator == SPACES)
    reader = None
    told: list[str] = []
    for index, line in whole_lines(chain(seen, lines), separator):
        finder.feed(row_of(index + 1, line, separator))
        if not finder.tables or (table := finder.tables[-1]).first.line < first_line:
            continue
        if table.first.line > first_line:
            raise DataError(f"{label}, line {table.first_line}: another table begins here, with other columns")
        if table.problem:
            raise DataError(f"{label}, {table.problem}")
        if reader is None:
            reader, told = _RowReader(label, table, names, options, separator == ";", warn, optional), table.remarks()
            for remark in told:
                warn(f"{label}: {remark}")
        for row in table.take_rows():
            time, values = reader.read(row, unfilled)
            start, stop = options.window or (None, None)
            if stop is not None and time > stop + 2 * math.ulp(stop):
                return
            if start is None or time >= start - 2 * math.ulp(start):
                yield values
    if reader is None:
        raise DataError(f"{label}: there are no rows of numbers in it")
    for remark in finder.finish()[-1].remarks():
        if remark not in told:
            warn(f"{label}: {remark}")


def _opening(lines: Iterator[str], label: str, options: Options) -> tuple[list[str], str, int]:
    """Read up to the first row of data. Returns the lines read, the separator, and the number of that row's line."""
    seen: list[str] = []
    for line in lines:
        seen.append(line)
        if len(seen) > _MOST_LINES_BEFORE_DATA + (options.header or 0):
            break
        if not re.search(r"\d", line):
            continue
        separator = options.separator or detect_separator(seen[-20:], options.decimal)
        finder = TableFinder(label, options.header, separator == SPACES)
        for index, whole in whole_lines(seen, separator):
            finder.feed(row_of(index + 1, whole, separator))
        table = finder.open_table
        if table and not table.is_settings and (table.header or options.columns or table.length > 1):
            return seen, separator, table.first.line
    raise DataError(f"{label}: there are no rows of numbers in its first {len(seen)} lines")


class _RowReader:
    """Turns rows to values. The decimal mark is settled by what has arrived so far."""

    def __init__(
        self,
        label: str,
        table: RawTable,
        names: Sequence[str],
        options: Options,
        semicolons: bool,
        warn: Callable[[str], None],
        optional: Collection[str],
    ) -> None:
        self._label, self._table, self._names, self._options, self._semicolons = (
            label,
            table,
            names,
            options,
            semicolons,
        )
        self._kept = [at for at in range(table.width) if table.described(at, []).header or _cell(table.first, at)]
        self._columns = self._converted([table.first])
        assigned, self._factors = naming.assign(label, self._columns, options.columns)
        self._needs_time = TIME in names or options.window is not None
        needed = [name for name in names if name != TIME] + [TIME] * (self._needs_time and options.dt is None)
        matches = naming.match(self._columns, names, assigned, TIME in needed)
        absent = [name for name in optional if name not in matches.found and name not in matches.rivals]
        if 0 < len(absent) < len(optional):
            needed = [name for name in needed if name not in absent]
            warn(f"{label}: there is no column for {listed(map(repr, absent))}, so it is taken as not measured")
        naming.require(label, self._columns, matches, needed, ". ".join(table.remarks()))
        self._found = {name: matches.found[name] for name in needed}
        for remark in naming.remarks(label, self._columns, self._found, assigned):
            warn(remark)
        self._missing = missing_numbers(options)
        self._proven: dict[int, dict[str, str]] = {at: {} for at in range(len(self._kept))}
        self._previous: dict[str, float] = {}
        self._count = 0

    def read(self, row: Row, unfilled: Collection[str]) -> tuple[float, tuple[float, ...]]:
        """The row's time, or NaN if none is needed, and its values."""
        values = {
            name: self._value(row, position) * self._factors.get(name, 1.0) for name, position in self._found.items()
        }
        if self._options.dt is not None:
            values[TIME] = self._count * self._options.dt
        elif self._needs_time and not values[TIME] >= self._previous.get(TIME, -math.inf):
            fault = "the time is missing" if math.isnan(values[TIME]) else "time runs backwards"
            raise self._error(row, self._found[TIME], fault)
        if self._options.fill:
            values |= {
                name: x for name, x in self._previous.items() if math.isnan(values[name]) and name not in unfilled
            }
        self._previous = values
        self._count += 1
        return values.get(TIME, math.nan), tuple(values.get(name, math.nan) for name in self._names)

    def _converted(self, rows: Sequence[Row]) -> list[Column]:
        raw = [self._table.described(at, [as_part([_cell(row, at) for row in rows])]) for at in self._kept]
        return convert(raw, self._options, self._semicolons)

    def _value(self, row: Row, position: int) -> float:
        if self._columns[position].kind not in ("number", "text"):
            column = self._converted([self._table.first, row])[position]
            if fault := column.fault():
                raise self._error(row, position, fault[1])
            return float(column.values[1])
        cell = numerals.plain(_cell(row, self._kept[position]))
        value = (
            math.nan
            if cell.casefold() in self._options.missing
            else numerals.read_number(cell, self._mark(row, position, cell))
        )
        value = SWITCHES.get(cell.casefold()) if value is None else value
        if value in self._missing:
            return math.nan
        if value is None or math.isinf(value):
            raise self._error(
                row,
                position,
                f"'{shortened(cell)}' is not a "
                f"{'finite ' * (value is not None)}number{missing_hint(cell) * (value is None)}",
            )
        return value

    def _mark(self, row: Row, position: int, cell: str) -> str:
        own = self._proven[position]
        for mark in numerals.proofs(cell):
            if own and mark not in own:
                raise self._error(row, position, numerals.mixed_message(cell, *own.values()))
            own.setdefault(mark, cell)
        if known := next(iter(own), None) or self._options.decimal:
            return known
        if not (doubted := numerals.doubts(cell)):
            return "."
        elsewhere = {*numerals.proofs("\n".join(row.cells)), *chain.from_iterable(self._proven.values())}
        if settled := numerals.settle(doubted, elsewhere, self._semicolons):
            return settled
        raise self._error(row, position, numerals.doubt_message(cell))

    def _error(self, row: Row, position: int, fault: str) -> DataError:
        header = self._columns[position].header
        return DataError(f"{self._label}, line {row.line}, column {repr(header) if header else position + 1}: {fault}")


def _cell(row: Row, at: int) -> str:
    return row.cells[at] if at < len(row.cells) else ""


def _lines(label: str, stream: IO[Any] | Iterable[str], encoding: str | None) -> Iterator[str]:
    """Lines without their ends. A carriage return ends a line at once, without waiting to see what follows it."""
    if not isinstance(stream, io.BufferedIOBase | io.RawIOBase):
        yield from (part for line in stream for part in _LINE_END.split(line.lstrip("\ufeff").rstrip("\r\n")))
        return
    rest, after_return = "", False
    for text in _decoded(stream, encoding):
        if text:
            *whole, rest = _LINE_END.split(rest + text.removeprefix("\n" if after_return else "\ufeff"))
            after_return = text.endswith("\r")
            yield from whole
        if len(rest) > _LONGEST_LINE:
            raise DataError(f"{label}: a line is longer than {_LONGEST_LINE:,} characters")
    if rest := rest.rstrip("\0\x1a"):
        yield rest


def _decoded(stream: io.BufferedIOBase | io.RawIOBase, encoding: str | None) -> Iterator[str]:
    read = getattr(stream, "read1", stream.read)
    pieces = iter(lambda: read(65536), b"")
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= 4:
            break
    # The last bytes may be half a character.
    whole = head[: head.rfind(b"\n") + 1] or head.rstrip(bytes(range(128, 256))) or head
    decoder = codecs.getincrementaldecoder(encoding or detect_encoding(head if 0 in head else whole))("replace")
    for piece in chain([head], pieces):
        yield decoder.decode(piece)
