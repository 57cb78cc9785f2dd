"""Logs of a serial monitor: `12:00:00.123 -> 40,20.5`, or `u:40, y:20.5` with or without the time."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from symid.data.columns.column import Column, shortened
from symid.data.columns.conversion import RawColumn, as_part, convert
from symid.data.columns.options import Options
from symid.data.columns.spelling import Spelling
from symid.data.columns.units import is_unit
from symid.data.reading.found import Found
from symid.data.reading.tables.rows import VALUE, kind_of
from symid.data.record import Provenance
from symid.errors import DataError

_SAMPLED, _MOST_NAMES, _LONGEST = 200, 200, 4000
_CLOCK = r"(?:[-\d/.]{8,10}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
_STAMP = re.compile(rf"""\s*"?(?:\[({_CLOCK})\]|({_CLOCK})\s*(?:-?>|(?=\s[^\W\d][^:=,;\t]{{0,40}}[:=])))\s*""")
_PAIR = re.compile(
    r"[\s,;|>]*+([^\W\d][\w.()\[\]%°/]*+(?: [^\W\d][\w.()\[\]%°/]*+| [(\[][^)\]]{1,12}[)\]]){0,3}+) ?[:=]\s*+"
    r"([-+]?(?:\d++(?:\.\d*+|,\d++(?=[\s;|]|$))?|\.\d++)(?:[eE][-+]?\d+)?|(?i:nan|inf|ovf|on|off|true|false|open|closed)\b)"
    r"(?: ?([^\s\d,;|:=][^\s,;|:=]{0,8}+)(?=[,;|\t]|\s*$|\s+[^\s:=(\[]))?"
)

Pairs = list[tuple[str, str, str]]


def _lines(text: str) -> Iterator[tuple[int, str, str]]:
    """The number, the time and the rest of each line that is not blank."""
    for number, line in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        stamp = _STAMP.match(line[0])
        if rest := line[0][stamp.end() if stamp else 0 :][:_LONGEST].strip(' \t,;"'):
            # Some monitors put a colon before the milliseconds.
            yield number, re.sub(r"(:\d\d:\d\d):", r"\1.", stamp[1] or stamp[2]) if stamp else "", rest


def _pairs(line: str) -> Pairs:
    """Each name, value and unit; none unless they make up the whole line."""
    found, at = [], 0
    while match := _PAIR.match(line, at):
        has_unit = bool(match[3]) and is_unit(match[3])
        found.append((match[1], match[2], match[3] if has_unit else ""))
        at = match.end(3 if has_unit else 2)
    return [] if line[at:].strip(" ,;|\t") else found


def serial_table(text: str, encoding: str, options: Options) -> Found | None:
    """None if it is no such log."""
    sample = list(islice(_lines(text[: _SAMPLED * _LONGEST]), _SAMPLED))
    names = Counter(name for *_, rest in sample for name, *_ in _pairs(rest)[:1])
    has_pairs = sum(count for count in names.values() if count > 2) > 0.5 * len(sample)
    if not has_pairs and not sum(bool(stamp) for _, stamp, _ in sample) > 0.8 * len(sample):
        return None

    def read(label: str) -> tuple[list[Column], Provenance]:
        skipped: list[tuple[int, str]] = []
        raw, lines = _of_pairs(label, text, skipped) if has_pairs else _of_cells(text, options, skipped)
        if not lines:
            raise DataError(f"{label}: there are no rows of numbers in it")
        notes = [
            f"{label}, line {line}: skipped "
            f"'{shortened(rest)}'{f' and {len(skipped) - 1} more line(s)' * (len(skipped) > 1)}, unlike the others"
            for line, rest in sorted(skipped)[:1]
        ]
        details = (f"{encoding} text, a serial monitor's log" + " of names and values" * has_pairs,)
        spelt = [replace(column, spelling=Spelling(column.cells, np.array(lines))) for column in raw]
        # Readings may share a line, which then does not tell their cells apart.
        return convert(spelt if len(set(lines)) == len(lines) else raw, options), Provenance(
            np.array(lines), "line", details, tuple(notes)
        )

    return Found("1", (), "", "", read)


def _of_cells(text: str, options: Options, skipped: list[tuple[int, str]]) -> tuple[list[RawColumn], list[int]]:
    """A line that was cut short would put its values in the wrong columns, so it is skipped."""
    rows = list(_lines(text))
    sample = "\n".join(rest for *_, rest in rows[len(rows) // 2 :][:5])
    separator = options.separator or next((it for it in "\t;|," if it in sample and it != options.decimal), " ")
    split = [
        (line, stamp, [it.strip(' "') for it in rest.split(separator.strip(" ") or None)]) for line, stamp, rest in rows
    ]
    is_data = [
        bool(stamp) and line > (options.header or 0) and VALUE in map(kind_of, cells) and kind_of(cells[0]) != "t"
        for line, stamp, cells in split
    ]
    widths = Counter(len(it[2]) for it, kept in zip(split, is_data, strict=True) if kept)
    width = max(widths, key=widths.__getitem__, default=0)
    data = [it for it, kept in zip(split, is_data, strict=True) if kept and len(it[2]) == width]
    titles = [
        it for it in split if data and it[0] < data[0][0] and len(it[2]) == width and VALUE not in map(kind_of, it[2])
    ]
    header = titles[-1:] if options.header is None else [it for it in split if it[0] == options.header]
    used = {it[0] for it in (*data, *header)}
    skipped += [(line, rest) for line, _, rest in rows if line not in used]
    names = [*(header[0][2] if header else []), *[""] * width]
    columns = [RawColumn(names[at], [as_part([it[2][at] for it in data])]) for at in range(width)]
    return [RawColumn(_clock_name(names), [as_part([it[1] for it in data])]), *columns], [it[0] for it in data]


def _clock_name(names: Sequence[str]) -> str:
    return "clock" if any(it.casefold() in ("t", "time") for it in names) else "time"


def _of_pairs(label: str, text: str, skipped: list[tuple[int, str]]) -> tuple[list[RawColumn], list[int]]:
    """A row ends when a name comes again. If lines with times differ in their names, each value is a reading."""
    rows = []
    for line, stamp, rest in _lines(text):
        if pairs := _pairs(rest):
            rows.append((line, stamp, pairs))
        else:
            skipped.append((line, rest))
    counts = Counter(name for *_, pairs in rows for name, *_ in pairs)
    # A name that comes only once is a setting, or the tail of another where the log began.
    skipped += [
        (line, " ".join(f"{a}:{b}" for a, b, _ in pairs))
        for line, _, pairs in rows
        if any(counts[it[0]] < 2 for it in pairs)
    ]
    rows = [it for it in rows if all(counts[name] > 1 for name, *_ in it[2])]
    units = {name: unit for *_, pairs in rows for name, _, unit in pairs}
    if len(units) > _MOST_NAMES:
        raise DataError(f"{label}: the log has more names than the limit of {_MOST_NAMES}")
    is_timed = all(stamp for _, stamp, _ in rows)
    if is_timed and _clock_name(list(units)) == "time" and 2 * sum(len(it[2]) < len(units) for it in rows) > len(rows):
        readings = [(line, stamp, *it) for line, stamp, pairs in rows for it in pairs]
        titles = ("time", "name", "value", "unit")
        return [RawColumn(title, [as_part([str(it[at]) for it in readings])]) for at, title in enumerate(titles, 1)], [
            it[0] for it in readings
        ]
    table: list[tuple[int, str, dict[str, str]]] = []
    first = rows[0][2][0][0] if rows else ""
    for line, stamp, pairs in rows:
        if not table or any(name in table[-1][2] or name == first for name, *_ in pairs):
            table.append((line, stamp, {}))
        table[-1][2].update((name, value) for name, value, _ in pairs)
    columns = [RawColumn(name, [as_part([it[2].get(name, "") for it in table])], unit) for name, unit in units.items()]
    clock = [RawColumn(_clock_name(list(units)), [as_part([it[1] for it in table])])] * is_timed
    return [*clock, *columns], [it[0] for it in table]
