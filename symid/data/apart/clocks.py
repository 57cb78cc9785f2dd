"""A table in which each signal, or each few, has a column of times before it, or else after it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from symid.data.apart.signals import Apart, Signal, aligned
from symid.data.columns.column import Column, RowNumbers
from symid.data.columns.names import folded_name, is_time_word
from symid.errors import listed


def clock_places(columns: Sequence[Column]) -> list[int]:
    """Of `Time, u, Time.1, y`, or `t_u, u, t_y, y`."""
    places = _alike(columns)
    return places if places and min(np.diff(places)) > 1 else []


def about_unpaired(label: str, columns: Sequence[Column]) -> list[str]:
    """A note if clocks stand side by side, so that nothing says which signal each belongs to."""
    places = _alike(columns)
    if (
        not places
        or min(np.diff(places)) > 1
        or all(np.array_equal(columns[places[0]].values, columns[it].values) for it in places)
    ):
        return []
    names = listed(f"'{columns[it].header}'" for it in places[:4])
    return [
        f"{label}: {names} are clocks that differ, and one times all signals; to use each, put it just before its own"
    ]


def _alike(columns: Sequence[Column]) -> list[int]:
    """Two or more rising columns of times with one name. A time and a date, or a total and a step time, are not
    such.
    """
    names, stems = [folded_name(it) for it in columns], {}
    for at, (name, following) in enumerate(pairwise([*names, ""])):
        # pandas numbers a repeated header after its unit.
        header = re.sub(r"\.\d+$", "", columns[at].header)
        bare = name if header == columns[at].header else folded_name(replace(columns[at], header=header))
        for stem in (name.removeprefix(following), name.removesuffix(following), bare.rstrip("0123456789")):
            if is_time_word(stem) and (stem != "t" or "t" in columns[at].header) and columns[at].may_be_time:
                stems[at] = stem
    is_alike = len(stems) > 1 and len(set(stems.values())) == 1
    return list(stems) if is_alike and all(_rises(columns[at]) for at in stems) else []


def _rises(column: Column) -> bool:
    known = column.values[~np.isnan(column.values)]
    return len(known) > 0 and not (np.diff(known) < 0).any()


def by_clock(label: str, columns: Sequence[Column], places: Sequence[int], source: str, lines: RowNumbers) -> Apart:
    clocks = dict(zip(places, aligned(label, [columns[at] for at in places]), strict=True))
    owners = [max((it for it in places if it <= at), default=places[0]) for at in range(len(columns))]
    if places[0] > 0 and places[-1] == len(columns) - 1:
        owners = [min(it for it in places if it >= at) for at in range(len(columns))]
    signals = [None if at in clocks else Signal(it, clocks[owners[at]], source, lines) for at, it in enumerate(columns)]
    return Apart(signals, "a clock for each signal")
