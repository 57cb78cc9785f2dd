"""MATLAB and NumPy files: vectors of one length make a table, and so does each matrix."""

import io
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from symid.data.columns import names as naming
from symid.data.columns.column import Column
from symid.data.columns.conversion import with_origin
from symid.data.columns.frames import columns_of
from symid.data.columns.options import Options
from symid.data.reading import scopes
from symid.data.reading.found import Found
from symid.data.reading.join import on_their_clocks
from symid.data.reading.limits import require_room_for_all
from symid.data.reading.sizes import matlab_sizes, numpy_sizes
from symid.data.reading.tables.finder import MOST_COLUMNS
from symid.data.reading.timebase import Setting, with_made_time
from symid.data.record import Provenance
from symid.errors import DataError, listed

MATLAB_OBJECTS = "skipped MATLAB objects, such as a table or iddata; save their columns as arrays"
_NAMES = re.compile(r"name|label|head|column|channel|signal|item|title|var|field", re.IGNORECASE)


class _Facts(NamedTuple):
    """What a file says about its arrays, by their names. An array's path is its name, unless `paths` has another."""

    units: Mapping[str, str]
    remarks: Mapping[str, Sequence[str]]
    paths: Mapping[str, str]
    settings: Mapping[str, Setting]


def numpy_tables(label: str, content: bytes, options: Options) -> list[Found]:
    variables, unread = {}, []
    try:
        require_room_for_all(label, numpy_sizes(content))
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        for name in () if isinstance(loaded, np.ndarray) else loaded.files:
            try:
                variables[name] = loaded[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                unread.append(name)
    except DataError:
        raise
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
    require_room_for_all(label, matlab_sizes(content))
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque

    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = loadmat(io.BytesIO(content), simplify_cells=True)
    except Exception as error:  # A damaged file fails in many ways.
        raise DataError(f"{label}: it cannot be read as a MATLAB file: {error}") from None
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    # Files of version 4 are not packed, but may hold a byte for each number.
    require_room_for_all(label, (8 * it.size for it in variables.values() if isinstance(it, np.ndarray)))
    objects = [name for name, value in variables.items() if isinstance(value, MatlabOpaque)]
    notes = [MATLAB_OBJECTS] if objects else []
    tables = tables_of("MATLAB file", {k: v for k, v in variables.items() if k not in objects}, notes, options)
    if objects and not tables:
        raise DataError(f"{label}: {notes[0]}")
    return tables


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
            yield prefix + name, np.squeeze(value) if isinstance(value, np.ndarray | int | float | str) else np.empty(0)


def _words(array: np.ndarray) -> list[str] | None:
    if array.ndim != 1 or array.dtype.kind not in "SUO" or not 0 < len(array) <= MOST_COLUMNS:
        return None
    cells = [it.decode(errors="replace") if isinstance(it, bytes) else it for it in array.tolist()]
    return [it.strip(" \0") for it in cells] if all(isinstance(it, str) for it in cells) else None


def _with_named_columns(
    arrays: dict[str, np.ndarray], units: dict[str, str], paths: dict[str, str]
) -> dict[str, np.ndarray]:
    """Return the arrays, with a vector for each signal of a matrix whose signals are named in another variable.

    Their units join `units`, and their places inside the matrix `paths`.
    """
    lists = {name: words for name, array in arrays.items() if (words := _words(array))}
    matrices = {name: it for name, it in arrays.items() if it.ndim == 2 and it.dtype.kind in "biuf"}
    lengths = {len(it) for it in arrays.values() if it.ndim == 1 and it.dtype.kind in "biufmM"}
    found = {
        name: it
        for name, it in arrays.items()
        if name not in lists or len(it) in lengths or not any(len(it) == min(own.shape) for own in matrices.values())
    }
    lists_about = scopes.by_nearness(lists)
    for name, matrix in matrices.items():
        ranks = {key: rank for rank, keys in enumerate(lists_about(name)) for key in keys}
        fitting = {
            key: it
            for key, it in ((key, lists[key]) for key in ranks)
            if len(it) == min(matrix.shape)
            or (len(it) in matrix.shape and _NAMES.search(key) and len(it) not in lengths)
        }
        stated = [it for key, it in fitting.items() if "unit" in key.casefold()]
        merits = {
            key: (-ranks[key], key.startswith(re.split(r"_(?=[^_]*$)", name)[0]), bool(_NAMES.search(key)))
            for key, it in fitting.items()
            if "unit" not in key.casefold() and all(it) and len(set(it)) == len(it)
        }
        if len(best := [key for key, it in merits.items() if it == max(merits.values())]) == 1:
            words = fitting[best[0]]
            titles = [f"{name}.{it}" if it in found or len(matrices) > 1 else it for it in words]
            found = {key: it for key, it in found.items() if key not in (name, best[0])}
            found |= dict(zip(titles, matrix.T if matrix.shape[1] == len(words) else matrix, strict=True))
            units |= dict(zip(titles, stated[0] if stated else (), strict=False))
            paths |= {title: f"{name}.{at}" for at, title in enumerate(titles, 1)}
    return found


def tables_of(
    kind: str,
    variables: Mapping[str, Any],
    notes: list[str],
    options: Options,
    units: Mapping[str, str] | None = None,
    remarks: Mapping[str, Sequence[str]] | None = None,
) -> list[Found]:
    """Return the tables among a file's variables. `remarks` are notes for whoever uses a variable."""
    by_length: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    skipped, turned, units = [], [], dict(units or {})
    paths: dict[str, str] = {}
    arrays = _with_named_columns(dict(_flattened(variables)), units, paths)
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    facts = _Facts(units, remarks or {}, paths, scopes.settings_among(arrays, units))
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
        found.append(_found(number, group, details, notes + turns, options, facts))
    return found


def _has_numbers(group: Mapping[str, np.ndarray]) -> bool:
    return any(array.dtype.kind in "biufcmM" for array in group.values())


def _found(
    number: int,
    group: dict[str, np.ndarray],
    details: list[str],
    notes: list[str],
    options: Options,
    facts: _Facts,
) -> Found:
    def read(label: str) -> tuple[list[Column], Provenance]:
        pairs: list[tuple[str, np.ndarray]] = []
        names: list[str] = []
        for name, array in chosen.items():
            if array.ndim == 1:
                pairs.append((name, array))
            else:
                pairs += [(f"{name}_{at}" if len(chosen) > 1 else "", cells) for at, cells in enumerate(array.T, 1)]
            names += [name] * (len(pairs) - len(names))
        columns = [_described(*it, facts) for it in zip(columns_of(pairs, options, label), names, strict=True)]
        read_as = (*details, f"read {listed(list(chosen)[:20])}")
        provenance = Provenance(None, "row", read_as, tuple(f"{label}: {note}" for note in notes))
        return _timed(label, columns, [facts.paths.get(it, it) for it in names], provenance, facts.settings, options)

    # Naming a structure or a matrix picks it out from the other variables of its length.
    wanted = str(options.table)
    own = {name: a for name, a in group.items() if name.startswith(f"{wanted}.") or (name == wanted and a.ndim == 2)}
    chosen = own or group
    names = (*group, *(name.rpartition(".")[0] for name in group if "." in name))
    description = f"{len(next(iter(group.values())))} rows of {', '.join(list(group)[:6])}"
    return Found(str(number), names, description, "", read)


def _described(column: Column, name: str, facts: _Facts) -> Column:
    # The field `run.y` also answers to `y`.
    others, notes = (column.header.rpartition(".")[2],), (*column.notes, *facts.remarks.get(name, ()))
    return with_origin(replace(column, other_headers=others, unit=facts.units.get(name, column.unit), notes=notes))


def _timed(
    label: str,
    columns: list[Column],
    paths: list[str],
    provenance: Provenance,
    settings: Mapping[str, Setting],
    options: Options,
) -> tuple[list[Column], Provenance]:
    """Return a table with the time that its own structures give, or its signals apart if they give several."""
    if options.dt is not None or naming.TIME in options.columns:
        return columns, provenance
    clocks = scopes.clocks_of(columns, paths, settings)
    matches = naming.match(columns, (), {}, need_time=True)
    distinct = list(dict.fromkeys(filter(None, clocks)))
    if not distinct:
        notes = () if matches.found or matches.rivals else scopes.about_others(settings)
        return columns, replace(provenance, notes=(*provenance.notes, *(f"{label}: {it}" for it in notes)))
    made = [it for it in distinct if it not in columns]
    is_one_time = all(clocks) and not any(it.problem for it in distinct[1:]) and _are_alike(distinct)
    if is_one_time and made == distinct:
        return with_made_time(columns, made[0]), provenance
    # Vectors of times that are named alike are rivals, and `--column t=` chooses among them.
    if is_one_time or (not made and (len(distinct) == 1 or matches.rivals)):
        return columns, provenance
    signals = [(it, clock) for it, clock in zip(columns, clocks, strict=True) if it is not clock]
    if not any(clock for _, clock in signals):
        return columns, provenance
    table, apart = on_their_clocks(label, signals, "row", "arrays with clocks of their own", provenance.notes)
    return table, replace(apart, details=provenance.details)


def _are_alike(clocks: list[Column]) -> bool:
    units = {it.stated_unit for it in clocks} - {""}
    return len(units) < 2 and all(np.allclose(it.values, clocks[0].values, rtol=1e-9, atol=0) for it in clocks[1:])
