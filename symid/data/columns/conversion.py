"""Cells to columns of numbers. Every kind of source ends here, so that all are read alike."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import islice, pairwise

import numpy as np

from symid.arrays import Array
from symid.data.columns import numerals
from symid.data.columns.clocks import timeline
from symid.data.columns.column import Column, RowNumbers
from symid.data.columns.names import QUALITY
from symid.data.columns.options import Options
from symid.data.columns.spelling import Spelling
from symid.data.columns.stamps import DAY, fields_of, has_date, read_stamps
from symid.data.columns.units import since, split_unit

# Numbers already parsed, or cells one to a line, which takes a tenth of the memory of a list.
Part = Array | str

_CELLS_SAMPLED = 50
_TIME_HEADER = re.compile(r"time|date|stamp|zeit|datum|^t$", re.IGNORECASE)
_COMPACT_DATE = re.compile(r"(19|20)\d{6}(\d{4}(\d\d)?)?")
_SENTINELS = (-999, -999.9, -999.25, -9999, -99999, 9.9e37, 9.91e37)
_LEAST_SENTINEL = min(map(abs, _SENTINELS))


@dataclass
class RawColumn:
    header: str
    parts: list[Part] = field(default_factory=list)
    unit: str = ""
    other_headers: tuple[str, ...] = ()
    spelling: Spelling | None = None

    def texts(self) -> Iterator[str]:
        for part in self.parts:
            yield part if isinstance(part, str) else "\n".join(map(numerals.stored, part.tolist()))

    def cells(self) -> Iterator[list[str]]:
        return (text.split("\n") for text in self.texts())

    def cell(self, row: int) -> str:
        return next(islice((cell for text in self.texts() for cell in text.split("\n")), row, None))

    def sample(self) -> list[str]:
        """The first cells of text that are not missing."""
        lines = (hit[0] for part in self.parts if isinstance(part, str) for hit in re.finditer(".+", part))
        return list(islice((cell for cell in lines if not numerals.is_missing(cell)), _CELLS_SAMPLED))

    def is_empty(self) -> bool:
        return all(not part.strip() if isinstance(part, str) else False for part in self.parts)


def as_part(cells: Sequence[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):
        text = "\n".join(cell.replace("\n", " ") for cell in cells)
    return text


def convert(raw: Sequence[RawColumn], options: Options, semicolons: bool = False) -> list[Column]:
    """`semicolons` says that the cells were separated as they are in countries with a decimal comma."""
    raw = [_with_iso_stamps(_without_missing_words(column, options), options) for column in raw]
    stamped = {at: fields for at, column in enumerate(raw) if (fields := _stamp_fields(column))}
    for left, right in pairwise(sorted(stamped)):
        date, clock = (left, right) if has_date(stamped[left]) else (right, left)
        apart = has_date(stamped[date]) and "h" not in stamped[date] and not has_date(stamped[clock])
        if (
            apart
            and "days" not in stamped[clock]
            and not re.search("elapsed|duration|run", raw[clock].header, re.IGNORECASE)
        ):
            raw[clock] = _joined(raw[date], raw[clock])
    proven = [{} if at in stamped else _first_rows(column, numerals.proofs) for at, column in enumerate(raw)]
    marks = {mark for own in proven for mark in own}
    columns = []
    for at, column in enumerate(raw):
        if at in stamped:
            columns.append(_times(column, options))
        else:
            columns.append(_compact_times(column, options) or _numbers(column, proven[at], marks, options, semicolons))
    return columns


def _first_rows(column: RawColumn, search: "numerals.Matcher") -> dict[str, tuple[int, str]]:
    found: dict[str, tuple[int, str]] = {}
    start = 0
    for part in column.parts:
        if isinstance(part, str):
            for mark, hit in search(part).items():
                found.setdefault(mark, (start + part.count("\n", 0, hit.start()), hit[0]))
        start += _length(part)
    return found


def _length(part: Part) -> int:
    return part.count("\n") + 1 if isinstance(part, str) else len(part)


def _without_missing_words(column: RawColumn, options: Options) -> RawColumn:
    if not any(isinstance(part, str) for part in column.parts):
        return column
    parts = [numerals.plain(part) if isinstance(part, str) else part for part in column.parts]
    # A blank quality would pass for a good one.
    if options.missing and not QUALITY.fullmatch(re.sub(r"[\W_]", "", column.header).casefold()):
        words = re.compile(f"^({'|'.join(map(re.escape, options.missing))})$", re.MULTILINE | re.IGNORECASE)
        parts = [words.sub("", part) if isinstance(part, str) else part for part in parts]
    return replace(column, parts=parts)


def missing_numbers(options: Options) -> list[float]:
    values = (numerals.read_number(word, options.decimal or ".") for word in options.missing)
    return [value for value in values if value is not None]


def _numbers(
    column: RawColumn, proven: dict[str, tuple[int, str]], marks: set[str], options: Options, semicolons: bool
) -> Column:
    problem, notes = None, []
    doubted = {} if len(proven) > 1 else _first_rows(column, numerals.doubts)
    mark = next(iter(proven), None) or options.decimal or numerals.settle(doubted, marks, semicolons)
    if len(proven) > 1:
        (_, first), (row, second) = sorted(proven.values())
        problem = row, numerals.mixed_message(second, first)
    elif mark is None:
        row, cell = min(doubted.values())
        problem = row, numerals.doubt_message(cell)
    elif mark != options.decimal:
        grouped = [cell for other, (_, cell) in doubted.items() if other != mark]
        notes += [
            f"'{cell}' is read as {numerals.read_number(cell, mark):g}, to suit the other cells" for cell in grouped
        ]

    pieces, text_rows, start = [], [], 0
    for part in column.parts:
        values, rows = numerals.read_numbers(part, mark or ".") if isinstance(part, str) else (part, [])
        pieces.append(values)
        text_rows.append(np.array(rows, np.int64) + start)
        start += len(values)
    values = np.concatenate(pieces)
    for code_of_missing in missing_numbers(options):
        values[values == code_of_missing] = np.nan
    if (np.abs(values) >= _LEAST_SENTINEL).any() and (suspect := np.isin(values, _SENTINELS)).any():
        code = f"{values[suspect.argmax()]:g}"
        notes.append(f"{code} is read as a number; if it marks a missing value, give --missing={code}")
    if _are_day_numbers(column, values):
        notes.append("these look like a spreadsheet's day numbers; they are read as they stand, so time is in days")
    if unit := _unit_since_1970(column, values):
        notes.append(f"these look like {unit} since 1970; they are read as they stand, so time is in {unit}")
    rows_of_text = np.concatenate(text_rows)
    is_text = len(rows_of_text) > np.count_nonzero(~np.isnan(values))
    read = Column(column.header, values, "text" if is_text else "number", problem=problem, notes=tuple(notes))
    return _completed(read, column, rows_of_text)


def _are_day_numbers(column: RawColumn, values: Array) -> bool:
    """Whether a time column holds dates of this century that have lost their format."""
    head = values[:_CELLS_SAMPLED]
    if not (_TIME_HEADER.search(column.header) and np.all((head > 36526) & (head < 73051))):
        return False
    is_fine = np.any(np.round(head, 4) != head) and np.all(np.abs(np.diff(head)) < 1)
    return not (column.unit or split_unit(column.header)[1]) and bool(is_fine or "dat" in column.header.casefold())


def _unit_since_1970(column: RawColumn, values: Array) -> str | None:
    """Of a time column that states no unit, if its numbers are dates of this century in a finer one than seconds."""
    if not _TIME_HEADER.search(column.header) or column.unit or split_unit(column.header)[1]:
        return None
    head, units = values[:_CELLS_SAMPLED], {"milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
    return next((unit for unit, it in units.items() if np.all((head > 9.4e8 * it) & (head < 4.1e9 * it))), None)


def _completed(read: Column, column: RawColumn, text_rows: RowNumbers) -> Column:
    texts, start = [read.texts], 0
    for part in column.parts if len(text_rows) else ():
        stop = start + _length(part)
        rows = text_rows[np.searchsorted(text_rows, start) : np.searchsorted(text_rows, stop)] - start
        if len(rows):
            cells = next(RawColumn("", [part]).texts()).split("\n")
            texts.append(np.array([cells[row] for row in rows.tolist()], read.texts.dtype))
        start = stop
    read = replace(
        read,
        unit=column.unit,
        other_headers=column.other_headers,
        text_rows=text_rows,
        texts=np.concatenate(texts),
        spelling=column.spelling if len(text_rows) < len(read.values) else None,
    )
    return with_origin(read)


def with_origin(column: Column) -> Column:
    """Return a column in `hours since 2024-03-01` as one in hours, which knows the moment that it counts from."""
    if column.kind != "number" or not (stated := since(column.unit or split_unit(column.header)[1])):
        return column
    unit, moment = stated
    # The CF conventions allow '1900-1-1 0:0:0 -6:00', and mean UTC if there is no zone.
    stamps = read_stamps([re.sub(r"(?<=\d)([ T]\d\d?)$", r"\1:00", moment)], 1)
    days, exists = stamps.days("ymd")
    if not (stamps.valid & stamps.dated & exists & ~stamps.loose)[0]:
        return replace(column, unit=unit)
    epoch = (int(days[0]) * DAY + int(stamps.seconds[0])) * 10**9 + int(stamps.nanoseconds[0])
    return replace(column, unit=unit, origin=moment, epoch=epoch, is_zoned=True)


def _stamp_fields(column: RawColumn) -> set[str]:
    """The fields that a column's dates or times have, or none if it holds something else."""
    sample = column.sample()
    forms = [fields for cell in sample if not numerals.is_number(cell) and (fields := fields_of(cell))]
    return set().union(*forms) if 2 * len(forms) >= len(sample) else set()


def _times(column: RawColumn, options: Options) -> Column:
    line = timeline(read_stamps(column.texts(), sum(map(_length, column.parts))), options, column.cell)
    origin = column.cell(int(line.valid.argmax())) if line.kind != "clock" else ""
    read = Column(
        column.header,
        line.values,
        line.kind,
        origin=origin,
        problem=line.problem,
        notes=line.notes,
        epoch=line.epoch,
        is_zoned=line.is_zoned,
    )
    read = _completed(read, column, np.flatnonzero(~line.valid))
    is_text = np.array([not numerals.is_missing(text) for text in read.texts], bool)
    return replace(read, text_rows=read.text_rows[is_text], texts=read.texts[is_text])


def _compact_times(column: RawColumn, options: Options) -> Column | None:
    """A time column of numbers such as 20240131235959, which would jump at every minute if read as numbers."""
    if not _TIME_HEADER.search(column.header) or not _length(first := column.parts[0]):
        return None
    cell = first.partition("\n")[0] if isinstance(first, str) else numerals.stored(float(first[0]))
    unit = split_unit(column.header)[1] or column.unit
    if not _COMPACT_DATE.fullmatch(cell) or (unit and "yy" not in unit.casefold()):
        return None
    read = _times(column, options)
    return None if len(read.text_rows) else read


def _joined(dates: RawColumn, clocks: RawColumn) -> RawColumn:
    days = (cell for text in dates.texts() for cell in text.split("\n"))
    parts: list[Part] = [
        "\n".join(f"{day} {clock}" if clock else "" for clock, day in zip(text.split("\n"), days, strict=False))
        for text in clocks.texts()
    ]
    return replace(clocks, parts=parts)


def _with_iso_stamps(column: RawColumn, options: Options) -> RawColumn:
    """A column written as `--time-format` says, rewritten in the standard form."""
    finder = options.time_format
    if finder is None or not (sample := column.sample()):
        return column
    has_day = bool(re.search("%[YyjdxcbB]", finder))

    def rewritten(cell: str) -> str:
        try:
            moment = datetime.strptime(cell, finder)
        except (ValueError, re.error):
            # Marked, so that a cell in another form is reported and not read by the usual rules.
            return cell if numerals.is_missing(cell) else f"{cell} (not {finder})"
        return moment.isoformat() if has_day else moment.timetz().isoformat()

    is_signal = numerals.is_number(sample[0]) and not _TIME_HEADER.search(column.header)
    if is_signal or rewritten(sample[0]).endswith(")"):
        return column
    return replace(column, parts=["\n".join(map(rewritten, text.split("\n"))) for text in column.texts()])
