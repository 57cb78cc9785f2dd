"""MATLAB and NumPy files: vectors of one length make a table, and so does each matrix."""

import io
import re
import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from symid.data.columns.column import Column
from symid.data.columns.frames import columns_of
from symid.data.columns.options import Options
from symid.data.reading.found import Found
from symid.data.reading.limits import require_room
from symid.data.reading.tables.finder import MOST_COLUMNS
from symid.data.reading.timebase import Setting, setting_in, with_time_base
from symid.data.record import Provenance
from symid.errors import DataError, listed

MATLAB_OBJECTS = "skipped MATLAB objects, such as a table or iddata; save their columns as arrays"
_NAMES = re.compile(r"name|label|head|column|channel|signal|item|title|var|field", re.IGNORECASE)
_PACKED = 15


def numpy_tables(label: str, content: bytes, options: Options) -> list[Found]:
    variables, unread = {}, []
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        for name in () if isinstance(loaded, np.ndarray) else loaded.files:
            try:
                variables[name] = loaded[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                unread.append(name)
    except Exception as error:  # A damaged file fails in many ways.
        cause = "it holds pickled objects, which are never loaded" if "allow_pickle" in str(error) else error
        raise DataError(f"{label}: it cannot be read as a NumPy file: {cause}") from None
    if isinstance(loaded, np.ndarray):
        variables["array"] = loaded
    notes = [f"skipped {listed(unread)}: pickled objects are never loaded"] if unread else []
    if unread and not variables:
        raise DataError(f"{label}: {notes[0]}")
    return tables_of("NumPy file", variables, notes, options)


def matlab_tables(label: str, content: bytes, options: Options) -> list[Found]:
    require_room(label, _unpacked_size(content))
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # A damaged file fails in many ways.
        raise DataError(f"{label}: it cannot be read as a MATLAB file: {error}") from None
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    objects = [name for name, value in variables.items() if isinstance(value, MatlabOpaque)]
    notes = [MATLAB_OBJECTS] if objects else []
    tables = tables_of("MATLAB file", {k: v for k, v in variables.items() if k not in objects}, notes, options)
    if objects and not tables:
        raise DataError(f"{label}: {notes[0]}")
    return tables


def _unpacked_size(content: bytes) -> int:
    """Each packed variable of a MATLAB file begins with its own size."""
    tag, at, size = "<II" if content[126:128] == b"IM" else ">II", 128, 0
    with suppress(struct.error, zlib.error):
        while content.startswith(b"MATLAB") and at < len(content):
            kind, length = struct.unpack_from(tag, content, at)
            head = (
                zlib.decompressobj().decompress(content[at + 8 : at + 2008], 8)
                if kind == _PACKED
                else content[at : at + 8]
            )
            size, at = size + struct.unpack(tag, head)[1], at + 8 + length
    return size


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array under its dotted name, with those in structures."""
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        elif isinstance(value, list) and value and all(isinstance(it, str) for it in value):
            value = np.array(value)
        elif isinstance(value, list):
            value = {str(index): entry for index, entry in enumerate(value, 1)}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, np.squeeze(value) if isinstance(value, np.ndarray | int | float) else np.empty(0)


def _words(array: np.ndarray) -> list[str] | None:
    if array.ndim != 1 or array.dtype.kind not in "SUO" or not 0 < len(array) <= MOST_COLUMNS:
        return None
    cells = [it.decode(errors="replace") if isinstance(it, bytes) else it for it in array.tolist()]
    return [it.strip(" \0") for it in cells] if all(isinstance(it, str) for it in cells) else None


def _with_named_columns(arrays: dict[str, np.ndarray], units: dict[str, str]) -> dict[str, np.ndarray]:
    """A matrix whose signals are named in another variable, as a vector for each. Their units join `units`."""
    lists = {name: words for name, array in arrays.items() if (words := _words(array))}
    matrices = {name: it for name, it in arrays.items() if it.ndim == 2 and it.dtype.kind in "biuf"}
    lengths = {len(it) for it in arrays.values() if it.ndim == 1 and it.dtype.kind in "biufmM"}
    found = {
        name: it
        for name, it in arrays.items()
        if name not in lists or len(it) in lengths or not any(len(it) == min(own.shape) for own in matrices.values())
    }
    for name, matrix in matrices.items():
        fitting = {
            key: it
            for key, it in lists.items()
            if len(it) == min(matrix.shape)
            or (len(it) in matrix.shape and _NAMES.search(key) and len(it) not in lengths)
        }
        stated = [it for key, it in fitting.items() if "unit" in key.casefold()]
        merits = {
            key: (
                key.startswith(re.split(r"_(?=[^_]*$)", name)[0]),
                bool(_NAMES.search(key)),
            )
            for key, it in fitting.items()
            if "unit" not in key.casefold() and all(it) and len(set(it)) == len(it)
        }
        if len(best := [key for key, it in merits.items() if it == max(merits.values())]) == 1:
            words = fitting[best[0]]
            titles = [f"{name}.{it}" if it in found or len(matrices) > 1 else it for it in words]
            found = {key: it for key, it in found.items() if key not in (name, best[0])}
            found |= dict(zip(titles, matrix.T if matrix.shape[1] == len(words) else matrix, strict=True))
            units |= dict(zip(titles, stated[0] if stated else (), strict=False))
    return found


def tables_of(
    kind: str, variables: Mapping[str, Any], notes: list[str], options: Options, units: Mapping[str, str] | None = None
) -> list[Found]:
    by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    skipped, turned, units = [], [], dict(units or {})
    arrays = _with_named_columns(dict(_flattened(variables)), units)
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    numbers = {name: float(it) for name, it in arrays.items() if not it.ndim and it.dtype.kind in "iuf"}
    settings = [
        it for name, value in numbers.items() if (it := setting_in(f"{re.split('[.@]', name)[-1]} = {value!r}"))
    ]
    for name, array in arrays.items():
        if array.ndim not in (1, 2) or not array.size or (min(array.shape) > MOST_COLUMNS and array.ndim == 2):
            skipped.append(name)
            continue
        if array.ndim == 2:
            rows, columns = array.shape
            if (columns in lengths, columns) > (rows in lengths, rows):
                array = array.T
                turned.append(name)
        by_length[len(array)][name] = array
    groups: list[dict[str, np.ndarray]] = []
    for group in by_length.values():
        has_vector = any(array.ndim == 1 for array in group.values())
        groups += [group] if has_vector else [{name: array} for name, array in group.items()]
    # A list of labels beside the data is no table.
    skipped += [name for group in groups for name in group if not _has_numbers(group)]
    skipped = [name for name in skipped if "@" not in name]
    details = [kind, *([f"not columns: {listed(skipped[:20])}"] if skipped else [])]
    found = []
    for number, group in enumerate(filter(_has_numbers, groups), 1):
        turns = [f"'{name}' is read with one signal in each of its rows" for name in group if name in turned]
        found.append(_found(number, group, details, notes + turns, options, units, settings))
    return found


def _has_numbers(group: Mapping[str, np.ndarray]) -> bool:
    return any(array.dtype.kind in "biufcmM" for array in group.values())


def _found(
    number: int,
    group: dict[str, np.ndarray],
    details: list[str],
    notes: list[str],
    options: Options,
    units: Mapping[str, str],
    settings: list[Setting],
) -> Found:
    def read(label: str) -> tuple[list[Column], Provenance]:
        pairs: list[tuple[str, np.ndarray]] = []
        for name, array in chosen.items():
            if array.ndim == 1:
                pairs.append((name, array))
            else:
                pairs += [(f"{name}_{at}" if len(chosen) > 1 else "", cells) for at, cells in enumerate(array.T, 1)]
        # The field `run.y` also answers to `y`.
        columns = [
            replace(c, other_headers=(c.header.rpartition(".")[2],), unit=units.get(c.header, ""))
            for c in columns_of(pairs, options, label)
        ]
        columns = with_time_base(columns, settings, options)
        read_as = (*details, f"read {listed(list(chosen)[:20])}")
        return columns, Provenance(None, "row", read_as, tuple(f"{label}: {note}" for note in notes))

    # Naming a structure or a matrix picks it out from the other variables of its length.
    wanted = str(options.table)
    own = {name: a for name, a in group.items() if name.startswith(f"{wanted}.") or (name == wanted and a.ndim == 2)}
    chosen = own or group
    names = (*group, *(name.rpartition(".")[0] for name in group if "." in name))
    description = f"{len(next(iter(group.values())))} rows of {', '.join(list(group)[:6])}"
    return Found(str(number), names, description, "", read)
