"""Time that no column gives: a start and an increment among the settings."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.data.columns import names as naming
from symid.data.columns import numerals
from symid.data.columns.column import Column
from symid.data.columns.options import Options
from symid.data.columns.units import seconds_in

_KINDS = {
    "interval": r"sampl(e|ing)[ _]?(interval|period|time)|delta[ _]?[xt]|dt|ts|"
    r"(x|t|time|wf)?[ _]?inc(r|rement)?|time[ _]?(step|interval)|hresolution",
    "rate": r"sampl(e|ing)[ _]?(rate|freq(uency)?)|fs|abtastrate",
    "start": r"x0|t0|(x|time|wf)?[ _]?start([ _]offset)?|x[ _]?(origin|zero)|hoffset",
}
_UNIT = r"[a-zμµ/]{1,12}"
_SETTING = re.compile(
    rf"[\W_]*(?:{'|'.join(f'(?P<{kind}>{it})' for kind, it in _KINDS.items())})"
    rf"""\s*(?:[(\[](?P<before>{_UNIT})[)\]])?[\s"]*[:=,;|\s][\s":=,;|]*(?P<numbers>[-+.\d][-+.,;|"\d\se]*?)[(\[]?(?P<after>{_UNIT})?[)\]]?[\s",;|]*""",
    re.IGNORECASE,
)
_RATE = re.compile(r"([kKMG]?)(?i:hz|sa?/s(ec)?|sps|samples/s(ec)?|1/s)|")
_PREFIXES = {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class Setting(NamedTuple):
    """An "interval" or a "start", in seconds if it `has_unit`. It is NaN if the channels differ."""

    kind: str
    value: float
    has_unit: bool
    text: str


def setting_in(text: str, separator: str = "\t") -> Setting | None:
    if len(text) > 2000 or not (match := _SETTING.fullmatch(text)):
        return None
    kind, unit = next(it for it in _KINDS if match[it]), (match["before"] or match["after"] or "").replace("µ", "μ")
    cells = [it for it in re.split(rf'[\s";|{"," * (separator == ",")}]+', match["numbers"]) if it]
    values = {numerals.read_number(it, ".") for it in cells}
    # 1,000 may be one or a thousand.
    if None in values or re.search(r"(?<![.\d])[1-9]\d{0,2},\d{3}(?![\d.eE])", match["numbers"]):
        return None
    value = float(values.pop() or 0.0) if len(values) == 1 else np.nan
    text = " ".join(text.replace(numerals.STORED + " ", " ").strip('#%/,;" \t').split())[:60]
    if kind != "rate":
        factor = seconds_in(unit) if unit else 1.0
        return None if factor is None else Setting(kind, value * factor, bool(unit), text)
    prefix = _RATE.fullmatch(unit)
    return (
        Setting("interval", 1 / (value * _PREFIXES.get(prefix[1], 1.0)), bool(unit), text) if prefix and value else None
    )


def with_time_base(columns: list[Column], settings: Iterable[Setting], options: Options) -> list[Column]:
    """With a column `t` after the others, if there is none and the settings give one."""
    last = {it.kind: it for it in settings}
    if (
        "interval" not in last
        or last["interval"].value <= 0
        or options.dt is not None
        or naming.TIME in options.columns
    ):
        return columns
    matches = naming.match(columns, (), {}, need_time=False)
    places = [matches.found[naming.TIME]] if naming.TIME in matches.found else matches.rivals.get(naming.TIME, [])
    if any(not np.isnan(columns[at].values).all() for at in places) or any(it.header == "T" for it in columns[:1]):
        return columns
    interval, first = last["interval"], columns[0].values
    start = last["start"].value if "start" in last else 0.0
    # A scope numbers the samples of a part of its memory from the start of the whole.
    is_counted = columns[0].header.casefold() == "x" and np.array_equal(first, first[0] + np.arange(len(first)))
    return with_made_time(columns, made_time(interval, start, first if is_counted else np.arange(len(first))))


def with_made_time(columns: list[Column], made: Column) -> list[Column]:
    """Return the columns with `made` after them, unless the first has no name and holds those very times."""
    steps = np.diff(columns[0].values), np.diff(made.values)
    if not columns[0].header and not made.problem and np.allclose(*steps, rtol=1e-3, atol=0):
        return [replace(columns[0], header=naming.TIME), *columns[1:]]
    return [
        *(
            replace(it, header=f"{it.header} (empty)") if it.header == naming.TIME and np.isnan(it.values).all() else it
            for it in columns
        ),
        made,
    ]


def made_time(interval: Setting, start: float, counts: Array) -> Column:
    """Return the column `t` for the samples with these numbers."""
    time = start + interval.value * counts
    note = f"the time is made from the setting '{interval.text}'" + f", from {start:g} on" * bool(start)
    cause = "the channels have time bases of their own; export a time column for each, or give --dt"
    problem = None if np.isfinite(time[0]) else (0, cause)
    return Column(naming.TIME, time, unit="s" * interval.has_unit, problem=problem, notes=(note,))
