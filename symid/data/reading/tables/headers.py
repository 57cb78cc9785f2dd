"""Which of the lines above a table name its columns, and which give their units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from symid.data.columns.column import shortened
from symid.data.columns.numerals import STORED
from symid.data.columns.units import is_unit, split_unit, unbracketed
from symid.data.reading.tables.rows import COMMENT, EMPTY, TEXT, VALUE, Row, kind_of

_ROWS_SEARCHED = 8
_LONGEST_NAME = 200
_TIME_NAME = re.compile(r"t|(?i:time|timestamp|date|datetime|zeit)")
_SURE_UNIT = re.compile(r"[(\[].*[)\]]|m?s|secs?|seconds|min")


@dataclass(frozen=True)
class Header:
    """`rows` are all the rows that it was read from."""

    line: int
    names: list[str]
    rows: list[Row]
    units: list[str] = field(default_factory=list)
    others: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def find_header(above: Sequence[Row], first: Row, spaced: bool, *, with_numbers: bool) -> Header | None:
    """The header of the table whose first row is `first`. `spaced` says that cells are separated by spaces."""
    near: list[Row] = []
    for row in reversed(above[-_ROWS_SEARCHED:]):
        if VALUE in row.kinds and not row.is_comment and not is_unit_row(row):
            break
        near.insert(0, row)
    aligned = {row.line: names for row in near if (names := _names(row, first, spaced)) and _covers(names, first)}
    candidates = [row for row in near if row.line in aligned and not (row.is_comment and _has_value(aligned[row.line]))]
    if not candidates:
        return _header_with_numbers(above[-1], first, spaced) if above and with_numbers else None

    def merit(row: Row) -> tuple[bool, ...]:
        names = [name for name in aligned[row.line] if name]
        return (
            not (is_unit_row(row) and any(map(_SURE_UNIT.fullmatch, names))),
            not row.is_comment,
            any(_TIME_NAME.fullmatch(split_unit(name)[0]) for name in names),
            len(set(names)) == len(names),
            len(aligned[row.line]) >= len(first.kinds) and len(names) >= first.kinds.count(VALUE),
        )

    chosen = max(reversed(candidates), key=merit)
    # Over a line of units, `x-axis,1,2` names its channels by number.
    over = [row for row in above[-_ROWS_SEARCHED:] if row.line == chosen.line - 1 and VALUE in row.kinds]
    if over and is_unit_row(chosen) and (numbered := _header_with_numbers(over[0], first, spaced)):
        is_whole = all(kind_of(name) != VALUE or name.isdecimal() for name in numbered.names)
        if is_whole and len(over[0].kinds) == len(chosen.kinds):
            return _completed(over[0], numbered.names, near, aligned)
    return _completed(chosen, aligned[chosen.line], near, aligned)


def stated_header(row: Row, below: Sequence[Row], first: Row, spaced: bool) -> Header | None:
    """The header on the line that the user named, if it has a name for each column."""
    names = _names(row, first, spaced)
    return _completed(row, names, [row, *below], {}) if names else None


def is_unit_row(row: Row) -> bool:
    cells = row.filled
    if row.is_comment:
        cells = [cell for cell in (COMMENT.sub("", cells[0], 1), *cells[1:]) if cell]
    if TEXT not in row.kinds or any(kind_of(cell) == VALUE and cell != "1" for cell in cells):
        return False
    units = sum(unbracketed(cell) != cell or is_unit(cell) for cell in cells)
    return units == len(cells) if VALUE in row.kinds else 2 * units >= len(cells)


def _completed(chosen: Row, names: list[str], near: Sequence[Row], aligned: dict[int, list[str]]) -> Header:
    units: list[str] = []
    others, rows, notes = [], [chosen], []
    for row in near:
        if row.line > chosen.line:
            rows.append(row)
            is_rule = TEXT not in row.kinds and all(len(cell) > 2 for cell in row.filled)
            if not (row.is_comment or is_rule or is_unit_row(row)):
                notes.append(f"line {row.line} is taken as part of the header: '{shortened(' '.join(row.filled))}'")
        if row.line > chosen.line and not units and is_unit_row(row):
            units = [unbracketed(cell) for cell in aligned.get(row.line, [] if row.is_comment else row.cells)]
        elif row is not chosen and row.line in aligned and not row.is_comment:
            others.append(aligned[row.line])
    return Header(chosen.line, names, rows, units, others, notes)


def _header_with_numbers(row: Row, first: Row, spaced: bool) -> Header | None:
    """A header such as `time,400,450`, which gives itself away by text above a value."""
    names = _names(row, first, spaced)
    over_value = any(pair == (TEXT, VALUE) for pair in zip(row.kinds, first.kinds, strict=False))
    if row.is_comment or not (names and over_value and row.starts_with_text and _covers(names, first)):
        return None
    note = f"line {row.line} is taken as the header although it holds numbers; --header 0 says that there is none"
    return Header(row.line, names, [row], notes=[note])


def _has_value(names: Sequence[str]) -> bool:
    return any(kind_of(name) == VALUE for name in names)


def _covers(names: Sequence[str], first: Row) -> bool:
    """Whether these are names for the columns of `first`, and not a title with empty cells after it."""
    filled = [at for at, kind in enumerate(first.kinds) if kind != EMPTY]
    named = [at for at in filled if at < len(names) and names[at]]
    enough = 2 * len(named) >= len(filled) or len(named) > 1
    return enough and any(kind_of(name) == TEXT for name in names)


def _names(row: Row, first: Row, spaced: bool) -> list[str] | None:
    """The cells of a row lined up with the columns of `first`, or None if their number does not allow it."""
    names = [" ".join(cell.split())[:_LONGEST_NAME] for cell in row.cells]
    names = [name.removesuffix(STORED) if kind_of(name) == VALUE else name for name in names]
    if row.is_comment:
        bare = COMMENT.sub("", names[0], 1)
        names = [bare, *names[1:]] if bare else names[1:] if spaced or len(names) > len(first.cells) else names
    named = len(names) - next((at for at, name in enumerate(reversed(names)) if name), len(names))
    width = len(first.kinds)
    if spaced and named != width:
        line = COMMENT.sub("", row.text.strip(), 1) if row.is_comment else row.text.strip()
        for spelling in (_with_units_attached(names), re.split(r"\s{2,}|\t", line), _with_date_and_time_joined(names)):
            if len(spelling) == width:
                return spelling
    if len(names) == width - 1 and _has_row_label(first):
        return ["", *names]
    if spaced or row.is_comment:
        return names if width <= named <= len(first.cells) else None
    return names if len(names) > first.kinds.rfind(VALUE) else None


def _has_row_label(first: Row) -> bool:
    """R writes a label before each row, and no name above the labels."""
    if first.kinds[0] == TEXT:
        return first.kinds[-1] != TEXT or first.text.startswith('"')
    return bool(re.match(r'"\d+"', first.text)) and first.text.count('"') < 2 * len(first.cells)


def _with_units_attached(words: Sequence[str]) -> list[str]:
    return re.findall(r"[^\s(\[]+(?: ?[(\[][^()\[\]]*[)\]])?", " ".join(words))


def _with_date_and_time_joined(words: Sequence[str]) -> list[str]:
    return [word.replace("\0", " ") for word in re.sub(r"(?i)\b(date) (time)\b", "\\1\0\\2", " ".join(words)).split()]
