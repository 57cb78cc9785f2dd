"""A table with a row for each reading: a tag, a time, a value, and perhaps a quality and a unit."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.data.apart.signals import Apart, Signal
from symid.data.columns import numerals
from symid.data.columns.column import Column, Kind, RowNumbers, shortened
from symid.data.columns.groups import rows_by_label
from symid.data.columns.names import QUALITY, folded_name
from symid.errors import listed

MOST_TAGS = 100_000
_TAG = re.compile(
    r"(tag|signal|channel|variable|var|sensor|point|item|metric|topic|field|entity|parameter|series|key|node)(name|id|path|index)?|name|id"
)
_VALUE = re.compile(
    r"(data|num|numeric|float|real|double|var|tag|signal|point|process)?(value|val)(numeric)?|reading|wert|messwert|valeur|valor|state|measurement"
)
_UNIT = re.compile(r"(eng|engineering)?units?(ofmeasure(ment)?)?|uom|einheit")
_GOOD = re.compile(r"(?i)good|ok\b|valid|normal|pass|gut|true")
_ABOUT_THE_QUERY = ("result", "table", "_start", "_stop")
# Two sensors that are read together have half as many times as readings.
_MOSTLY = 0.75
_MOST_SERIES = 10_000


class _Series(NamedTuple):
    name: str
    tag: str
    rows: RowNumbers


def by_tag(columns: Sequence[Column], time: int, source: str, lines: RowNumbers) -> Apart | None:
    """Return the signals of a table of readings, or None if the table has another form."""
    is_influx = {"_time", "_value"} <= {it.header for it in columns}
    free = {
        at: folded_name(it).strip("_")
        for at, it in enumerate(columns)
        if at != time and not (is_influx and it.header in _ABOUT_THE_QUERY)
    }

    def named(pattern: re.Pattern[str]) -> list[int]:
        # InfluxDB's own columns come before those of its user.
        return sorted((at for at in free if pattern.fullmatch(free[at])), key=lambda at: columns[at].header[:1] != "_")

    quality, unit = named(QUALITY)[:1], named(_UNIT)[:1]
    others = [at for at in free if at not in (*quality, *unit)]
    # A column called `state` or `measurement` is the value only for want of a better one.
    values = sorted(named(_VALUE), key=lambda at: free[at] in ("state", "measurement"))[:1]
    texts = [at for at in others if columns[at].kind == "text" and at not in (values if is_influx else named(_VALUE))]
    tags = [at for at in named(_TAG) if at in texts] or named(_TAG) or texts
    values = values or [at for at in others if columns[at].kind == "number" and at not in tags[:1]]
    if not tags or len(values) != 1 or not (named(_TAG) or named(_VALUE) or not any(free.values())):
        return None
    # With more numbers beside the value, it is a table with a column for each signal.
    beside = [at for at in others if at not in (tags[0], values[0])]
    if not is_influx and sum(columns[at].kind == "number" for at in beside) > (0 if free[values[0]] == "state" else 2):
        return None
    tag, value = columns[tags[0]], columns[values[0]]
    if len(groups := rows_by_label(tag, lines)) > min(MOST_TAGS, len(lines) / (1 if is_influx else 2)):
        return None
    series = [_Series(key, key, rows) for key, rows in groups.items()]
    for labels in (columns[at] for at in beside if is_influx or at in texts):
        series = [part for it in series for part in _told_apart(it, labels, columns[time].values, lines, is_influx)]
    is_good, notes = _good(columns[quality[0]], lines) if quality else (None, [])
    signals = []
    for name, key, every_row in series:
        own, rows = list[str](), every_row
        if is_good is not None and not (kept := is_good[rows]).all():
            poor = rows_by_label(columns[quality[0]].at(rows[~kept]), lines[rows[~kept]])
            words = listed(f"'{shortened(word, 20)}'" for word in list(poor)[:4])
            own.append(
                f"left out {int((~kept).sum())} reading(s) of quality {words}, the first on line "
                f"{lines[rows[kept.argmin()]]}"
            )
            rows = rows[kept]
        column = value.at(rows)
        stated = columns[unit[0]].at(rows[:1]).texts.tolist() if unit else []
        kind: Kind = "text" if 2 * len(column.texts) > len(rows) else "number"
        column = replace(
            column,
            header=name,
            kind=kind,
            unit="".join(stated) or value.stated_unit,
            other_headers=() if name == key else (key,),
            notes=(*column.notes, *own),
        )
        signals.append(Signal(column, columns[time].at(rows), source, lines[rows]))
    return Apart(signals, "a row for each reading", True, tuple(notes))


def _told_apart(series: _Series, labels: Column, time: Array, lines: RowNumbers, is_key: bool) -> list[_Series]:
    """Return a tag's readings as a series for each label, such as a sensor's, where those were logged side by side.

    Unless the column `is_key` of the series by its format, it might hold remarks, so the series must share most times.
    """
    rows = series.rows
    if not is_key and len(np.unique(time[rows])) > _MOSTLY * len(rows):
        return [series]
    parts = {label: rows[own] for label, own in rows_by_label(labels.at(rows), lines[rows]).items()}
    spans = sorted((time[own].min(), time[own].max()) for own in parts.values())
    overlap = any(later[0] <= earlier[1] for earlier, later in pairwise(spans))
    is_settled = sum(len(np.unique(time[own])) for own in parts.values()) > len(np.unique(time[rows])) / _MOSTLY
    if not overlap or len(parts) > _MOST_SERIES or not (is_key or is_settled):
        return [series]
    return [_Series(f"{series.name}.{label}".rstrip("."), series.tag, own) for label, own in parts.items()]


def _good(quality: Column, lines: RowNumbers) -> tuple[np.ndarray | None, list[str]]:
    """Which readings to keep. OPC's codes are good from 192 to 255, or in its later form at 0."""
    groups = rows_by_label(quality, lines)
    numbers = {key: numerals.read_number(key, ".") for key in groups}
    codes = {key: number for key, number in numbers.items() if number is not None and not np.isnan(number)}
    blank = [key for key, number in numbers.items() if number is not None and key not in codes]
    good = [key for key in groups if _GOOD.match(key) or 192 <= codes.get(key, 0) < 256]
    notes = []
    if codes and not good:
        good = [max(codes, key=lambda key: len(groups[key]))]
        notes += [f"the commonest '{quality.header}', {good[0]}, is taken to mean good"] * (len(codes) > 1)
    if not good and not blank:
        return None, [f"no word in '{quality.header}' is known to mean good, so all readings are kept"]
    is_good = np.zeros(len(quality.values), bool)
    for key, rows in groups.items():
        is_good[rows] = key in good or key in blank
    return is_good, notes
