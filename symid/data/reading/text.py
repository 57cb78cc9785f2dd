"""Delimited text. The first lines are looked at one by one; the bulk of a long table is parsed in C."""

import csv
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from symid.data.columns import numerals
from symid.data.columns.column import RowNumbers
from symid.data.columns.conversion import Part
from symid.data.columns.options import Options
from symid.data.columns.stamps import SHAPE
from symid.data.reading.found import Found, first_rows, from_table
from symid.data.reading.serial import serial_table
from symid.data.reading.tables import separators
from symid.data.reading.tables.finder import TableFinder, main_tables
from symid.data.reading.tables.rows import COMMENT, INVISIBLE, SPACES, VALUE, Row, kind_of, row_of, split
from symid.data.reading.tables.table import MOST_SETTINGS, RawTable
from symid.data.reading.timebase import Setting
from symid.errors import DataError, InputWarning
from symid.files import detect_encoding

_FIRST_CHUNK = 20_000
_CHUNK = 500_000
_LINES_SAMPLED = 100
_MOST_LINES_IN_A_CELL = 20
_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")


def decode_text(label: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, with `\\n` line ends, and the name of its encoding."""
    used = encoding or detect_encoding(content)
    try:
        text = _decoded(content, used, "strict" if encoding else "replace")
    except UnicodeError as error:
        raise DataError(f"{label}: it is not {encoding} text ({error}); check --encoding") from None
    if len(_BINARY.findall(text, 0, 4096)) > 4:
        raise DataError(
            f"{label}: it is not text, a workbook, or a MATLAB, NumPy, HDF5, Parquet, WAV or TDMS file. Unpack "
            "it, or export it as CSV"
        )
    return text, used


def _decoded(content: bytes, encoding: str, errors: str) -> str:
    text = content.decode(encoding, errors)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Loggers pad their files with zeros, and DOS ends them with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def find_tables(
    label: str, text: str, encoding: str, options: Options, read_again: Callable[[], bytes | None] | None = None
) -> list[Found]:
    """Return the tables in a text. It is kept for the spelling of labels, unless its file can be `read_again`."""
    if log := serial_table(text, encoding, options):
        return [log]
    separator = options.separator or separators.detect_separator(_sample(text), options.decimal)
    finder = TableFinder(label, options.header, separator == SPACES)
    number, settings = 1, list[tuple[int, Setting]]()
    for chunk in _chunks(text):
        lines = chunk.split("\n")
        table = finder.open_table
        if table and (parts := _parse_block(table, chunk, lines, separator, options)):
            table.add_block(number, len(lines), parts)
        else:
            rows: Iterable[Row] = (row_of(number + k, line, separator) for k, line in whole_lines(lines, separator))
            if number == 1:
                rows, settings = first_rows(list(rows), separator)
            for row in rows:
                finder.feed(row)
        number += len(lines)
    tables = finder.finish()
    # InfluxDB begins a new table, under a header of its own, wherever the columns or their types change.
    is_answer = all(it.header and {"table", "_time"} <= set(it.header.names) for it in tables)
    if is_stacked := is_answer and len(tables) > 1 and options.table is None:
        for table in tables[1:]:
            tables[0].extend(table)
    tables = tables[:1] if is_stacked else main_tables(tables)
    details = [f"{encoding} text, separated by {separators.NAMES.get(separator, repr(separator))}"]
    cells_at = (
        partial(_cells_in_file, label, read_again, encoding, separator)
        if read_again
        else partial(_cells_in_text, text, separator)
    )
    found = []
    for index, table in enumerate(tables, 1):
        is_guess = options.encoding is None and not encoding.startswith("utf")
        if is_guess and table.header and re.search(r"[^\0-\x7f]{2}", " ".join(table.header.names)):
            table.notes.append(f"the encoding is taken to be {encoding}; if the names look wrong, give --encoding")
        where = f" (table {index})" if len(tables) > 1 else ""
        semicolons = separator == ";" and table.width > 1
        found.append(
            from_table(
                table,
                str(index),
                options,
                details,
                where=where,
                semicolons=semicolons,
                settings=settings,
                cells_at=None if is_stacked else cells_at,
            )
        )
    return found


def _cells_in_file(
    label: str, read_again: Callable[[], bytes | None], encoding: str, separator: str, lines: RowNumbers, at: int
) -> Iterable[list[str]]:
    if (content := read_again()) is None:
        cause = "it has changed since it was read, so labels such as 1.1 and 1.10 are compared as numbers"
        warnings.warn(f"{label}: {cause}", InputWarning, 2)
        return ()
    return _cells_in_text(_decoded(content, encoding, "replace"), separator, lines, at)


def _cells_in_text(text: str, separator: str, lines: RowNumbers, at: int) -> Iterator[list[str]]:
    """Yield, in batches, the cell at one place of each of these lines."""
    number = 1
    for chunk in _chunks(text):
        own = chunk.split("\n")
        wanted = lines[np.searchsorted(lines, number) : np.searchsorted(lines, number + len(own))] - number
        number += len(own)
        whole: Sequence[str] | dict[int, str] = dict(whole_lines(own, separator)) if '"' in chunk else own
        chosen = map(whole.__getitem__, wanted.tolist())
        if separator == SPACES or any(mark in chunk for mark in ('"', "'", "#", "//")):
            rows = (split(line, separator) for line in chosen)
        else:
            rows = (line.split(separator, at + 1) for line in chosen)
        yield [row[at] if at < len(row) else "" for row in rows]


def whole_lines(lines: Iterable[str], separator: str) -> Iterator[tuple[int, str]]:
    """Each line with its index, joined to the next ones where a quoted cell holds line breaks."""
    opened = re.compile(rf'(?:^|{re.escape(separator)}) *+"(?:[^"]|"")*+$')
    sample = re.compile(rf'"[^"]+"{re.escape(separator)}|[-+\d][^{re.escape(separator)}"]*{re.escape(separator)}')
    rest: Iterator[tuple[int, str]] = enumerate(lines)
    held: list[tuple[int, str]] = []
    while item := held.pop(0) if held else next(rest, None):
        index, line = item
        if line.count('"') % 2 and opened.search(line) and not COMMENT.match(line):
            ahead = []
            for following in islice(
                chain(iter(lambda: held.pop(0) if held else None, None), rest), _MOST_LINES_IN_A_CELL
            ):
                ahead.append(following)
                # A stray quote must not swallow the samples after it.
                if sample.match(following[1]):
                    break
                if following[1].count('"') % 2:
                    line, ahead = " ".join([line, *(text for _, text in ahead)]), []
                    break
            held[:0] = ahead
        yield index, line


def _sample(text: str) -> list[str]:
    """Lines from the start, and from the middle in case the start is a long preamble."""
    head = text[:_CHUNK].split("\n", _LINES_SAMPLED)
    if len(head) <= _LINES_SAMPLED:
        return head
    middle = max(len(text) // 2, sum(map(len, head[:-1])) + _LINES_SAMPLED - 1)
    return head[:-1] + text[middle : middle + _CHUNK].split("\n", _LINES_SAMPLED)[1:-1]


def _chunks(text: str) -> Iterator[str]:
    """Runs of whole lines, which grow so that little of a long file is read line by line."""
    start, size, end = 0, _FIRST_CHUNK, len(text) - text.endswith("\n")
    while start < end:
        stop = text.find("\n", start + size)
        # A chunk must not end inside a quoted cell.
        for _ in range(10 * _MOST_LINES_IN_A_CELL):
            ending = text[max(start, stop - _CHUNK // 10) : max(stop, 0)].split("\n")[-_MOST_LINES_IN_A_CELL:]
            if stop < 0 or not _has_open_quote(ending):
                break
            stop = text.find("\n", stop + 1)
        stop = end if stop < 0 else stop
        yield text[start:stop]
        start, size = stop + 1, min(2 * size, _CHUNK)


def _has_open_quote(lines: Iterable[str]) -> bool:
    return any(line.count('"') % 2 for line in lines)


def _parse_block(table: RawTable, chunk: str, lines: list[str], separator: str, options: Options) -> list[Part] | None:
    """A part for each column, if every line is plainly one more row of the table."""
    if (
        "#" in chunk.replace("#N/A", "")
        or "//" in chunk
        or ('"' in chunk and _has_open_quote(lines))
        or not chunk.strip()
    ):
        return None
    if table.labelled and table.length <= MOST_SETTINGS:
        return None  # It may yet turn out to be a list of settings.
    width = len(table.first.cells)
    # The C parser takes every point as decimal, which between semicolons has to be proved first.
    marks = {*numerals.proofs("\n".join(table.first.cells)), *(options.decimal or "")}
    has_points = marks == {"."} or (not marks and separator != ";")
    if has_points and table.first.kinds == VALUE * width and not options.time_format:
        try:
            block = np.loadtxt(lines, delimiter=None if separator == SPACES else separator, comments=None, ndmin=2)
        except ValueError:
            pass
        else:
            if block.shape == (len(lines), width):
                return list(block.T)

    if separator == SPACES or "'" in chunk or '="' in chunk:
        rows: Sequence[list[str]] = [split(line, separator) for line in lines]
    else:
        try:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return None
    if len(rows) != len(lines) or set(map(len, rows)) != {width}:
        return None
    parts = ["\n".join([row[at].strip().strip(INVISIBLE) for row in rows]) for at in range(width)]
    if any(kind_of(shape) != VALUE for shape in set(parts[table.key].translate(SHAPE).split("\n"))):
        return None
    # Labels are looked at one by one for the rows that sum up a table or are commented out.
    if table.key and any(map(RawTable.is_summary, labels := set(parts[0].split("\n")))):
        return None
    return None if table.key and any(map(COMMENT.match, labels)) else list(parts)
