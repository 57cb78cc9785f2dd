"""Dates and times as people write them, to whole seconds and nanoseconds.

Cells that differ only in their digits have one shape. Each shape is parsed once, and its digits are read as arrays.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from symid.data.columns.column import RowNumbers

Flags = NDArray[np.bool_]

SHAPE = str.maketrans("023456789", "111111111")
DAY = 86400

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = "(?P<month>" + "|".join([*_MONTHS, *(month[:3] for month in _MONTHS), "sept"]) + r")\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6}\.?,? )?"
_OFFSET = r"(?:utc|gmt)? ?(?P<sign>[-+])(?P<zone_h>11?)(?::?(?P<zone_m>11))?(?: [a-z]{3,4})?"
_ZONE = rf"(?: ?(?:{_OFFSET}|(?P<zone>z|[a-z]{{1,3}}t|utc)))?"
_CLOCK = r"(?P<h>1{1,6}):(?P<m>11?)(?::(?P<s>11?))?(?:[.,](?P<fraction>1+))?(?: ?(?P<half>[ap])\.?m\.?)?" + _ZONE
_THEN_CLOCK = rf"(?:(?:t|_|,? +|,? at ){_CLOCK})?"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        r"(?P<year>1111)(?P<mark>[-/.])(?P<b>11?)(?P=mark)(?P<day>11?)" + _THEN_CLOCK,
        r"(?P<year>1111)年(?P<b>11?)月(?P<day>11?)日" + _THEN_CLOCK,
        _WEEKDAY + r"(?P<a>11?)(?P<mark>[-/.])(?P<b>11?)(?P=mark)(?P<c>1111|11)" + _THEN_CLOCK,
        _WEEKDAY + rf"(?P<day>11?)(?:st|nd|rd|th|\.)?[-/ ]?{_MONTH}[-/, ]{{0,2}}(?P<year>1111|11)" + _THEN_CLOCK,
        _WEEKDAY + rf"{_MONTH}[-/ ]+(?P<day>11?)(?:st|nd|rd|th)?[-/, ]{{1,2}}(?P<year>1111)" + _THEN_CLOCK,
        _WEEKDAY + rf"{_MONTH} +(?P<day>11?) {_CLOCK} (?P<year>1111)",
        rf"(?P<year>1111)[-/ ]{_MONTH}[-/ ](?P<day>11?)" + _THEN_CLOCK,
        r"(?P<year>1111)-(?P<b>11)",
        r"(?P<year>1111)(?P<b>11)(?P<day>11)(?:[t_ ]?(?P<h>11)(?P<m>11)(?P<s>11)?(?:[.,](?P<fraction>1+))?"
        + _ZONE
        + ")?",
        _CLOCK,
        r"(?P<days>1{1,5})(?: ?(?:d|days?),? +|\.(?=11:11:11))" + _CLOCK,
    )
]
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE_HOURS |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_LONGEST = 60


@lru_cache(maxsize=4096)
def form_of(shape: str) -> re.Match[str] | None:
    if len(shape) > _LONGEST or "1" not in shape:
        return None
    return next((match for form in _FORMS if (match := form.fullmatch(shape))), None)


def fields_of(cell: str) -> set[str]:
    """The names of the fields that a cell has. `b` is in every date with a numbered month, and `h` in every clock."""
    match = form_of(cell[: _LONGEST + 1].translate(SHAPE))
    return {name for name, text in match.groupdict().items() if text} if match else set()


def has_date(fields: set[str]) -> bool:
    return "b" in fields or "month" in fields


@dataclass
class Stamps:
    """What each cell says. `date` has year, month and day, except in `loose` rows, where it has them as written."""

    valid: Flags
    dated: Flags
    loose: Flags
    zoned: Flags
    date: NDArray[np.int16]
    seconds: RowNumbers
    nanoseconds: RowNumbers
    orders: set[str]
    zone_names: set[str]
    has_clock: bool = False
    short_clock: int | None = None

    def days(self, order: str) -> tuple[RowNumbers, Flags]:
        """Days since 1970 with the loose dates read in this order, and which of the dates exist."""
        year, month, day = (
            np.where(self.loose, self.date[order.index(field)], self.date[at]).astype(np.int64)
            for at, field in enumerate("ymd")
        )
        year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
        months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1)
        exists = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months)
        return days.astype(np.int64), exists


def read_stamps(parts: Iterable[str], count: int) -> Stamps:
    """Parse `count` cells, which come one to a line in several parts."""
    valid, dated, loose, zoned = np.zeros((4, count), bool)
    seconds, nanoseconds = np.zeros((2, count), np.int64)
    date = np.ones((3, count), np.int16)
    stamps = Stamps(valid, dated, loose, zoned, date, seconds, nanoseconds, {"dmy", "mdy", "ymd"}, set())
    start = 0
    for part in parts:
        cells = part.split("\n")
        rows_by_shape = defaultdict(list)
        for row, shape in enumerate(part.translate(SHAPE).split("\n")):
            rows_by_shape[shape].append(row)
        for shape, rows in rows_by_shape.items():
            if form := form_of(shape):
                _read_shape(stamps, form, [cells[row] for row in rows], np.array(rows) + start)
        start += len(cells)
    return stamps


def _read_shape(stamps: Stamps, form: re.Match[str], cells: Sequence[str], rows: RowNumbers) -> None:
    digits = np.frombuffer("".join(cells).encode("ascii", "replace"), np.uint8).reshape(len(cells), -1)
    said = {name: text for name, text in form.groupdict().items() if text}

    def number(name: str, default: int = 0) -> RowNumbers:
        if name not in said:
            return np.full(len(cells), default)
        start, width = form.start(name), min(len(said[name]), 9)
        return (digits[:, start : start + width].astype(np.int64) - ord("0")) @ 10 ** np.arange(width)[::-1]

    if dated := has_date(set(said)):
        stamps.dated[rows] = True
        if "a" in said:
            stamps.loose[rows] = True
            stamps.date[:, rows] = number("a"), number("b"), number("c")
            # Nobody writes the month first with dots, or a day with four digits.
            stamps.orders &= {"dmy"} if said["mark"] == "." else {"dmy", "mdy", *(["ymd"] * (len(said["c"]) == 2))}
        else:
            named = [month[:3] for month in _MONTHS].index(said.get("month", "jan")[:3].casefold()) + 1
            stamps.date[:, rows] = number("year"), number("b", named), number("day", 1)

    hours, minutes, seconds = number("h"), number("m"), number("s")
    valid = (minutes < 60) & (seconds <= 60)
    if "h" in said and "s" not in said and not dated and "half" not in said:
        if "fraction" in said:
            hours, minutes, seconds = seconds, hours, minutes
        elif stamps.short_clock is None:
            stamps.short_clock = int(rows[0])
    elif "fraction" in said and "s" not in said:
        valid[:] = False
    if "half" in said:
        valid &= hours <= 12
        hours = hours % 12 + 12 * (said["half"] in "pP")
    seconds = DAY * number("days") + 3600 * hours + 60 * minutes + seconds
    stamps.valid[rows] = valid & (seconds <= DAY) if dated else valid
    stamps.has_clock |= "h" in said
    stamps.nanoseconds[rows] = number("fraction") * 10 ** (9 - min(len(said.get("fraction", "")), 9))

    zone = said.get("zone", "").upper()
    if "sign" in said:
        seconds -= (3600 * number("zone_h") + 60 * number("zone_m")) * (1 if said["sign"] == "+" else -1)
    elif zone in _ZONE_HOURS:
        seconds -= 3600 * _ZONE_HOURS[zone]
    elif zone:
        stamps.zone_names.add(zone)
    stamps.zoned[rows] = "sign" in said or zone in _ZONE_HOURS
    stamps.seconds[rows] = seconds
