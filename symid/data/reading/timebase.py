"""Time that no column gives as it is: a start and an increment among the settings, or a clock that is too coarse."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns import numerals
from symid.data.columns.column import Column
from symid.data.columns.options import Options

_KINDS = {
    "interval": r"sampl(e|ing)[ _]?(interval|period|time)|delta[ _]?[xt]|dt|ts|"
    r"(x|time|wf)?[ _]?incr(ement)?|time[ _]?(step|interval)|hresolution",
    "rate": r"sampl(e|ing)[ _]?(rate|freq(uency)?)|fs|abtastrate",
    "start": r"x0|t0|(x|time|wf)?[ _]?start([ _]offset)?|x[ _]?(origin|zero)|hoffset",
}
_UNIT = r"[a-zμµ/]{1,12}"
_SETTING = re.compile(
    rf"[\W_]*(?:{'|'.join(f'(?P<{kind}>{it})' for kind, it in _KINDS.items())})"
    rf"""\s*(?:[(\[](?P<before>{_UNIT})[)\]])?[\s"]*[:=,;|\s][\s":=,;|]*(?P<numbers>[-+.\d][-+.,;|"\d\se]*?)[(\[]?(?P<after>{_UNIT})?[)\]]?[\s",;|]*""",
    re.IGNORECASE,
)
_SECONDS = {
    "": 1.0,
    "s": 1.0,
    "sec": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "msec": 1e-3,
    "us": 1e-6,
    "μs": 1e-6,
    "ns": 1e-9,
    "ps": 1e-12,
    "min": 60.0,
    "h": 3600.0,
}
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
        factor = _SECONDS.get(unit.casefold())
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
    if not columns[0].header and np.allclose(np.diff(first), interval.value, rtol=1e-3, atol=0):
        return [replace(columns[0], header=naming.TIME), *columns[1:]]
    start = last["start"].value if "start" in last else 0.0
    # A scope numbers the samples of a part of its memory from the start of the whole.
    is_counted = columns[0].header.casefold() == "x" and np.array_equal(first, first[0] + np.arange(len(first)))
    time = start + interval.value * (first if is_counted else np.arange(len(first)))
    note = f"the time is made from the setting '{interval.text}'" + f", from {start:g} on" * bool(start)
    problem = (
        None
        if np.isfinite(time[0])
        else (0, "the channels have time bases of their own; export a time column for each, or give --dt")
    )
    made = Column(naming.TIME, time, unit="s" * interval.has_unit, problem=problem, notes=(note,))
    return [
        *(
            replace(it, header=f"{it.header} (empty)") if at in places and it.header == naming.TIME else it
            for at, it in enumerate(columns)
        ),
        made,
    ]


def with_finer_clock(columns: Sequence[Column], options: Options) -> Sequence[Column]:
    """A wall clock that rounds to seconds or minutes takes its times from a column of elapsed time that agrees."""
    if (
        options.dt is not None
        or naming.TIME in options.columns
        or not any(it.kind in ("timestamp", "clock") for it in columns)
    ):
        return columns
    at = naming.match(columns, (), {}, need_time=True).found.get(naming.TIME)
    if at is None or (clock := columns[at]).kind not in ("timestamp", "clock") or clock.fault():
        return columns
    steps = np.diff(clock.values)
    if not (len(steps) and (steps >= 0).all() and (np.round(clock.values) == clock.values).all()):
        return columns
    tick = 60.0 if steps.any() and not (steps % 60).any() else 1.0
    timed = [
        it
        for it in columns
        if it.kind in ("number", "clock") and it is not clock and naming.is_elapsed(it) and not it.fault()
    ]
    for it in timed:
        unit = it.stated_unit.casefold()
        for factor in [_SECONDS[unit]] if unit in _SECONDS and unit else (1.0, 1e-3, 1e-6, 60.0, 3600.0):
            finer = clock.values[0] + np.round((it.values - it.values[0]) * factor, 9)
            apart = finer - clock.values
            agrees = (np.diff(finer) >= 0).all() and np.ptp(apart) <= 1.5 * tick + 2e-4 * np.ptp(finer)
            if agrees and apart.any() and np.count_nonzero(np.diff(finer)) >= np.count_nonzero(steps):
                note = f"it is too coarse, so the times are those of '{it.header}', which agrees with it"
                return [*columns[:at], replace(clock, values=finer, notes=(*clock.notes, note)), *columns[at + 1 :]]
    if timed and 2 * np.count_nonzero(steps) <= len(steps):
        note = (
            f"most rows share their time with another; if '{timed[0].header}' is finer, name it with --column t=HEADER"
        )
        return [*columns[:at], replace(clock, notes=(*clock.notes, note)), *columns[at + 1 :]]
    return columns
