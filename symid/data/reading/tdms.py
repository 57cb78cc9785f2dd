"""TDMS files: a table for each group. A channel is timed by a channel of times, or else by its waveform properties."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from symid.data.apart.clocks import clock_places
from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.frames import columns_of
from symid.data.columns.options import Options
from symid.data.columns.units import is_time_unit, is_unit, seconds_in
from symid.data.reading.found import Found
from symid.data.reading.join import on_their_clocks
from symid.data.reading.limits import require_room
from symid.data.reading.recordings import guarded
from symid.data.reading.timebase import setting_in, with_time_base
from symid.data.record import Provenance
from symid.errors import DataError, listed

# LabVIEW counts from 1904, so a start in that year is a duration, and most often just unset.
_LABVIEW_EPOCH, _FIRST_REAL_START = np.datetime64("1904-01-01", "us"), np.datetime64("1905-01-01", "us")
_UNSET = "its increment is 1, which programs also write when they know none; if it is wrong, give --dt"


class _Axis(NamedTuple):
    """What the waveform properties say. `began` is None if they give no date."""

    name: str
    unit: str
    offset: float
    increment: float
    began: np.datetime64 | None
    length: int
    # Whether all this is what LabVIEW writes by default.
    is_default: bool


def tdms_tables(label: str, content: bytes, options: Options) -> list[Found]:
    from nptdms import TdmsFile

    file = guarded(label, "TDMS", lambda: TdmsFile.open(io.BytesIO(content)))
    groups = {it: own for it in file.groups() if (own := [channel for channel in it.channels() if len(channel)])}
    return [
        Found(
            str(k),
            (group.name,),
            f"{group.name}, with {listed([it.name for it in own][:6])}",
            f" (group {group.name})" * (len(groups) > 1),
            partial(_of_group, own, {**file.properties, **group.properties}, options),
        )
        for k, (group, own) in enumerate(groups.items(), 1)
    ]


def _of_group(
    channels: list[Any], properties: Mapping[str, Any], options: Options, label: str
) -> tuple[list[Column], Provenance]:
    require_room(label, 8 * sum(map(len, channels)))
    columns = [guarded(label, "TDMS", partial(_column, it, options, label)) for it in channels]
    axes = [guarded(label, "TDMS", partial(_axis, {**properties, **it.properties}, len(it))) for it in channels]
    provenance = Provenance(None, "sample", ("TDMS file",))
    is_table = len({len(it) for it in channels}) == 1
    if is_table and options.dt is not None:
        return columns, provenance
    made = {axis: _clock(axis) for axis in dict.fromkeys(axes) if axis}
    timed_by = _time_channels(columns, any(axis.increment != 1 for axis in made))
    clocks = [
        made.get(axis) if axis and (time is None or _agrees(time, made[axis])) else time
        for axis, time in zip(axes, timed_by, strict=True)
    ]
    if is_table and not any(clock in made.values() for clock in clocks):
        settings = (setting_in(f"{name} = {value}") for name, value in properties.items())
        return with_time_base(columns, filter(None, settings), options), provenance
    if is_table and len(set(filter(None, clocks))) == 1:
        others = [it for it in columns if it.header != naming.TIME or it not in timed_by]
        return [*others, next(filter(None, clocks))], provenance
    signals = [(column, clock) for column, clock in zip(columns, clocks, strict=True) if column not in timed_by]
    if not any(clock for _, clock in signals):
        raise DataError(f"{label}: the channels differ in length or in their times, and no signal has a clock")
    return on_their_clocks(label, signals, "sample", "TDMS channels with clocks of their own", [])


def _column(channel: Any, options: Options, label: str) -> Column:
    unit = channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription", "")
    column = columns_of([(channel.name, channel[:])], options, label)[0]
    # The format keeps its timestamps in UTC.
    return replace(column, unit=str(unit), is_zoned=column.is_zoned or channel.dtype.kind == "M")


def _axis(properties: Mapping[str, Any], length: int) -> _Axis | None:
    if not (increment := float(properties.get("wf_increment", 0.0))) > 0:
        return None
    stated = str(properties.get("wf_xunit_string", "")).strip()
    name, unit = naming.TIME, stated or "s"
    # A spectrum has frequencies along its axis.
    if not is_time_unit(unit) and is_unit(unit):
        name = str(properties.get("wf_xname", "")).strip() or "x"
    offset, began = float(properties.get("wf_start_offset", 0.0)), properties.get("wf_start_time")
    if not (isinstance(began, np.datetime64) and name == naming.TIME and seconds_in(unit)):
        began = None
    elif began < _FIRST_REAL_START:
        offset, began = offset + (began - _LABVIEW_EPOCH) / np.timedelta64(1, "s") / (seconds_in(unit) or 1), None
    return _Axis(name, unit, float(offset), increment, began, length, increment == 1 and began is None and not stated)


def _clock(axis: _Axis) -> Column:
    values = axis.offset + axis.increment * np.arange(axis.length)
    clock = Column(axis.name, values, unit=axis.unit, notes=(_UNSET,) if axis.is_default else ())
    if axis.began is None:
        return clock
    origin, epoch = f"{np.datetime_as_string(axis.began, 'auto')} UTC", int(axis.began.astype("M8[us]").astype(int))
    return replace(clock, origin=origin, epoch=1000 * epoch, is_zoned=True)


def _time_channels(columns: Sequence[Column], has_rival: bool) -> list[Column | None]:
    """Return, for each channel, the channel of times of its length that stands before it, or else after it."""
    paired = clock_places(columns)
    places = [at for at, it in enumerate(columns) if at in paired or _holds_times(it, has_rival)]
    is_time_last = bool(places) and places[0] > 0 and places[-1] == len(columns) - 1

    def time_of(at: int) -> Column | None:
        fitting = [it for it in places if len(columns[it].values) == len(columns[at].values)]
        near = [it for it in fitting if it >= at][:1] if is_time_last else [it for it in fitting if it <= at][-1:]
        return next((columns[it] for it in (*near, *fitting)), None)

    return [time_of(at) for at in range(len(columns))]


def _holds_times(column: Column, has_rival: bool) -> bool:
    """Return whether a channel is the time. Against a stated increment, its name is not enough."""
    if not naming.match([column], (), {}, need_time=False).found:
        return False
    steps = np.diff(column.values)
    rises = bool((steps >= 0).all()) and (steps.any() if column.kind == "timestamp" else bool(steps.all()))
    return bool(rises) or not has_rival


def _agrees(time: Column, made: Column) -> bool:
    """Return whether a channel of times says nothing else than the waveform properties do."""
    if time.kind == "timestamp":
        # Stamps in whole seconds are coarser than the increment.
        apart = np.ptp(time.values - made.values * (seconds_in(made.unit) or 1.0))
        return not (time.values % 1).any() and (np.diff(time.values) == 0).any() and bool(apart <= 1)
    is_same_unit = seconds_in(time.stated_unit or made.unit) == seconds_in(made.unit)
    return is_same_unit and not made.notes and bool(np.allclose(time.values, made.values, rtol=1e-9, atol=0))
