"""Columns from what Python programs hold: arrays, lists and DataFrames."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, time, timedelta
from decimal import Decimal
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from symid.data.columns.column import Column
from symid.data.columns.conversion import Part, RawColumn, as_part, convert
from symid.data.columns.numerals import STORED, stored
from symid.data.columns.options import Options
from symid.data.columns.spelling import Spelling
from symid.errors import DataError, listed

_ROWS_IN_A_PART = 20_000


def columns_of(pairs: Sequence[tuple[Any, Any]], options: Options, label: str = "data") -> list[Column]:
    """Copies of named sequences, which may hold numbers, dates, durations or text."""
    arrays = [_array(label, name, values) for name, values in pairs]
    if len({len(array) for array in arrays}) > 1:
        lengths = listed(f"{name} has {len(array)}" for (name, _), array in zip(pairs, arrays, strict=True))
        raise DataError(f"{label}: the columns differ in length: {lengths}")
    if not arrays or not len(arrays[0]):
        raise DataError(f"{label}: there are no rows")
    raw = []
    for (name, values), array in zip(pairs, arrays, strict=True):
        # The levels of a DataFrame's columns are most often a name and a unit.
        levels = [str(level).strip() for level in (name if isinstance(name, tuple) and name else [name])]
        parts = _parts(array, is_utc=getattr(getattr(values, "dtype", None), "tz", None) is not None)
        raw.append(RawColumn(levels[0], parts, levels[-1] if len(levels) > 1 else "", tuple(levels[1:])))
    columns = convert(raw, options)
    for at, array in enumerate(arrays):
        if spelling := _spelling(array, raw[at], columns[at]):
            columns[at] = replace(columns[at], spelling=spelling)
        if array.dtype.kind == "m":
            columns[at] = replace(columns[at], kind="clock")
        elif array.dtype.kind == "c" and array.imag.any():
            problem = "complex numbers cannot be used; give the real and imaginary parts as two columns"
            columns[at] = replace(columns[at], problem=(int((array.imag != 0).argmax()), problem))
    return columns


def _spelling(array: np.ndarray, raw: RawColumn, column: Column) -> Spelling | None:
    """Return how the cells were written, if their values do not tell and the column could hold labels."""
    if array.dtype == np.float32:
        return Spelling(partial(_in_single_precision, column.values))
    if array.dtype.kind not in "iuOSUT" or len(column.text_rows) == len(array):
        return None
    # A long column that rises in every row is a clock, and its text would take much memory.
    if len(array) > _ROWS_IN_A_PART and (column.values[1:] > column.values[:-1]).all():
        return None
    if array.dtype.kind not in "iu":
        return Spelling(raw.cells)
    is_rounded = max(int(array.max()), -int(array.min())) >= 2**53
    return Spelling(partial(_digits, array.copy())) if is_rounded else None


def _in_single_precision(values: np.ndarray) -> Iterator[Iterator[str]]:
    """Yield the numbers as they were typed, 1.1 and not 1.100000023841858."""
    for first in range(0, len(values), _ROWS_IN_A_PART):
        yield map(stored, values[first : first + _ROWS_IN_A_PART].astype(np.float32).astype(str).astype(float).tolist())


def _digits(array: np.ndarray) -> Iterator[Iterator[str]]:
    return (
        map(str, array[first : first + _ROWS_IN_A_PART].tolist()) for first in range(0, len(array), _ROWS_IN_A_PART)
    )


def frame_pairs(frame: Any) -> list[tuple[Any, Any]]:
    """A DataFrame's columns, after those levels of its index that have a name or hold times."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    kept = [
        (level.name if level.name is not None else "index", level)
        for level in levels
        if (level.name is not None or level.dtype.kind in "mM" or hasattr(level, "to_timestamp"))
        and level.name not in list(frame.columns)
    ]
    kept = [(name, level.to_timestamp() if hasattr(level, "to_timestamp") else level) for name, level in kept]
    # pandas numbers nameless columns from 0, and positions here count from 1.
    is_nameless = list(frame.columns) == list(range(frame.shape[1]))
    return [*kept, *(("" if is_nameless else name, values) for name, values in frame.items())]


def cell_text(value: Any) -> str:
    """A cell of a workbook or an object array, as the text that reads back to it."""
    if isinstance(value, str):
        return value.strip()
    if value is None:
        return ""
    if isinstance(value, Decimal) and "E" not in (text := str(value)):
        return text + STORED if "." in text else text
    if isinstance(value, float | Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64):
        try:
            number = float(value)
            return str(int(value)) if abs(number) >= 2**53 and isinstance(value, Integral) else stored(number)
        except (OverflowError, ValueError):
            return "inf"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta) and value.days >= 0:
        minutes, seconds = divmod(value.days * 86400 + value.seconds, 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}.{value.microseconds:06}"
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)


def _array(label: str, name: Any, values: Any) -> np.ndarray:
    try:
        if getattr(getattr(values, "dtype", None), "tz", None) is not None:
            values = getattr(values, "dt", values).tz_convert(None)
        if isinstance(values, np.ma.MaskedArray):
            cells = values.data if values.dtype.kind in "biuf" else values.data.astype(object)
            values = np.where(np.ma.getmaskarray(values), np.nan, cells)
        array = np.asarray(values)
        if array.dtype.kind == "U" and not isinstance(values, np.ndarray):
            array = np.array(values, dtype=object)
    except (TypeError, ValueError) as error:
        raise DataError(f"{label}: column '{name}' cannot be made an array: {error}") from None
    if array.ndim != 1:
        raise DataError(f"{label}: column '{name}' must be one-dimensional, not of shape {array.shape}")
    return array


def _parts(array: np.ndarray, is_utc: bool) -> list[Part]:
    if array.dtype.kind in "biufc":
        return [np.asarray(array.real, dtype=float)]
    if array.dtype.kind == "m":
        return [array.astype("m8[ns]") / np.timedelta64(1, "s")]
    pieces = [array[start : start + _ROWS_IN_A_PART] for start in range(0, len(array), _ROWS_IN_A_PART)]
    if array.dtype.kind == "M":
        # Hours or years alone would not read as dates.
        unit = np.promote_types(array.dtype, "M8[s]")
        stamps = (np.datetime_as_string(piece.astype(unit), timezone="UTC" if is_utc else "naive") for piece in pieces)
        return [as_part(piece.tolist()) for piece in stamps]
    return [as_part([cell_text(value) for value in piece.tolist()]) for piece in pieces]
