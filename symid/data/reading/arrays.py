"""MATLAB and NumPy files: vectors of one length make a table, and so does each matrix."""

import io
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symid.data.columns.column import Column
from symid.data.columns.frames import columns_of
from symid.data.columns.options import Options
from symid.data.reading.found import Found
from symid.data.reading.tables.finder import MOST_COLUMNS
from symid.data.record import Provenance
from symid.errors import DataError, listed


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
    return _tables("NumPy file", variables, notes, options)


def matlab_tables(label: str, content: bytes, options: Options) -> list[Found]:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise DataError(f"{label}: HDF5 and MATLAB 7.3 files are not read; in MATLAB, save it with the option -v7")
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # A damaged file fails in many ways.
        raise DataError(f"{label}: it cannot be read as a MATLAB file: {error}") from None
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    objects = [name for name, value in variables.items() if isinstance(value, MatlabOpaque)]
    notes = ["skipped MATLAB objects, such as a table or iddata; save their columns as arrays"] if objects else []
    tables = _tables("MATLAB file", {k: v for k, v in variables.items() if k not in objects}, notes, options)
    if objects and not tables:
        raise DataError(f"{label}: {notes[0]}")
    return tables


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array under its dotted name, with those in structures."""
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        elif isinstance(value, list):
            value = {str(index): entry for index, entry in enumerate(value, 1)}
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield prefix + name, np.squeeze(value) if isinstance(value, np.ndarray) else np.empty(0)


def _tables(kind: str, variables: Mapping[str, Any], notes: list[str], options: Options) -> list[Found]:
    by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    skipped, turned = [], []
    arrays = dict(_flattened(variables))
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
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
    details = [kind, *([f"not columns: {listed(skipped[:20])}"] if skipped else [])]
    found = []
    for number, group in enumerate(filter(_has_numbers, groups), 1):
        turns = [f"'{name}' is read with one signal in each of its rows" for name in group if name in turned]
        found.append(_found(number, group, details, notes + turns, options))
    return found


def _has_numbers(group: Mapping[str, np.ndarray]) -> bool:
    return any(array.dtype.kind in "biufcmM" for array in group.values())


def _found(number: int, group: dict[str, np.ndarray], details: list[str], notes: list[str], options: Options) -> Found:
    def read(label: str) -> tuple[list[Column], Provenance]:
        pairs: list[tuple[str, np.ndarray]] = []
        for name, array in chosen.items():
            if array.ndim == 1:
                pairs.append((name, array))
            else:
                pairs += [(f"{name}_{at}" if len(chosen) > 1 else "", cells) for at, cells in enumerate(array.T, 1)]
        # The field `run.y` also answers to `y`.
        columns = [replace(c, other_headers=(c.header.rpartition(".")[2],)) for c in columns_of(pairs, options, label)]
        read_as = (*details, f"read {listed(list(chosen)[:20])}")
        return columns, Provenance(None, "row", read_as, tuple(f"{label}: {note}" for note in notes))

    # Naming a structure or a matrix picks it out from the other variables of its length.
    wanted = str(options.table)
    own = {name: a for name, a in group.items() if name.startswith(f"{wanted}.") or (name == wanted and a.ndim == 2)}
    chosen = own or group
    names = (*group, *(name.rpartition(".")[0] for name in group if "." in name))
    description = f"{len(next(iter(group.values())))} rows of {', '.join(list(group)[:6])}"
    return Found(str(number), names, description, "", read)
