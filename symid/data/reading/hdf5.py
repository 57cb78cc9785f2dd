"""HDF5, and MATLAB's form of it (-v7.3). Links and storage in other files are never followed."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from symid.data.columns.options import Options
from symid.data.reading.arrays import MATLAB_OBJECTS, tables_of
from symid.data.reading.conventions import unpacked
from symid.data.reading.found import Found
from symid.data.reading.limits import require_room
from symid.data.reading.sizes import bytes_for
from symid.errors import DataError, listed

_MOST_VARIABLES, _DEEPEST = 20_000, 30
_NAMES = ("columns", "column_names", "names", "labels", "channels", "channel_names")


def hdf5_tables(label: str, content: bytes, options: Options) -> list[Found]:
    import h5py

    variables: dict[str, Any] = {}
    units, remarks, skipped, notes = {}, {}, list[str](), list[str]()
    try:
        with h5py.File(io.BytesIO(content), "r") as file:
            members = [("", file), *_members(label, file, skipped, set())]
            datasets = {name: it for name, it in members if isinstance(it, h5py.Dataset)}
            require_room(label, sum(bytes_for(it.dtype, it.size) for it in datasets.values() if it.size))
            for name, member in members:
                if "MATLAB_object_decode" in member.attrs:
                    notes.append(MATLAB_OBJECTS)
                    continue
                attributes = _attributes(member)
                if name in datasets and member.size and not _is_placeholder(member, attributes):
                    variables[name], remarks[name] = _unpacked(f"{label}, '{name}'", member, attributes)
                    unit = next((it for key, it in attributes.items() if key.casefold() in ("unit", "units")), "")
                    units[name] = unit if isinstance(unit, str) else ""
                # Settings, and the names or units of a matrix's columns.
                own = {
                    key: it
                    for key, it in attributes.items()
                    if not isinstance(it, np.ndarray) or key.casefold() in (*_NAMES, "units")
                }
                variables |= {f"{name}@{key}": it for key, it in own.items()}
    except DataError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise DataError(f"{label}: it cannot be read as an HDF5 file: {error}") from None
    notes += [f"skipped {listed(skipped[:5])}, which stand(s) in another file"] * bool(skipped)
    tables = tables_of(
        "MATLAB 7.3 file" if content.startswith(b"MATLAB") else "HDF5 file",
        variables,
        list(dict.fromkeys(notes)),
        options,
        units,
        remarks,
    )
    if notes and not tables:
        raise DataError(f"{label}: {notes[0]}")
    return tables


def _members(label: str, group: Any, skipped: list[str], seen: set[Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    import h5py

    for key in (it for it in group if not it.startswith(("#", "_i_"))):
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink) or (isinstance(link, h5py.HardLink) and _is_elsewhere(group[key])):
            skipped.append(prefix + key)
        elif isinstance(link, h5py.HardLink) and (member := group[key]).id not in seen:
            seen.add(member.id)
            if len(seen) > _MOST_VARIABLES or prefix.count(".") > _DEEPEST:
                raise DataError(
                    f"{label}: it has more than {_MOST_VARIABLES} variables, or groups over {_DEEPEST} deep"
                )
            yield prefix + key, member
            if isinstance(member, h5py.Group):
                yield from _members(label, member, skipped, seen, f"{prefix}{key}.")


def _is_elsewhere(member: Any) -> bool:
    return bool(getattr(member, "is_virtual", False) or getattr(member, "external", None))


def _attributes(member: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key in member.attrs:
        try:
            value = np.squeeze(member.attrs[key])
        except (OSError, TypeError):
            continue
        if value.dtype.kind in "SUO" and all(isinstance(it, str | bytes) for it in value.ravel().tolist()):
            texts = [it.decode(errors="replace") if isinstance(it, bytes) else it for it in value.ravel().tolist()]
            found[key] = np.array(texts) if value.ndim else texts[0]
        elif value.dtype.kind in "iuf" and not value.ndim:
            found[key] = float(str(value))
    return found


def _is_placeholder(dataset: Any, attributes: dict[str, Any]) -> bool:
    """Return whether a dataset holds no data. netCDF writes zeros under the name of a dimension, such as `time`."""
    return "MATLAB_empty" in dataset.attrs or str(attributes.get("NAME")).startswith("This is a netCDF dimension")


def _unpacked(place: str, dataset: Any, attributes: dict[str, Any]) -> tuple[Any, list[str]]:
    """Return a dataset's value, and notes for whoever uses it."""
    value = _value(dataset, attributes)
    if not isinstance(value, np.ndarray) or dataset.dtype.kind not in "iuf":
        return value, []
    try:
        return unpacked(value, dataset.attrs, dataset.fillvalue)
    except ValueError as error:
        raise DataError(f"{place}: it cannot be unpacked: {error}") from None


def _value(dataset: Any, attributes: dict[str, Any]) -> Any:
    """MATLAB stores every array transposed, text as numbers, and the entries of a cell array apart."""
    kind, array = attributes.get("MATLAB_class"), np.asarray(dataset[()])
    if kind == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(array.T).tolist()])
    if kind == "cell":
        entries = [dataset.file[it] for it in array.ravel()[:_MOST_VARIABLES]]
        texts = [
            it
            for it in entries
            if _attributes(it).get("MATLAB_class") == "char" and it.size < 1000 and not _is_elsewhere(it)
        ]
        return np.array(
            ["".join(map(chr, it[()].ravel().tolist())).strip("\0") for it in texts]
            if len(texts) == len(entries)
            else []
        )
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    # These are the two ways in which pandas stores timestamps.
    if "index" in (fields := array.dtype.names or ()) and re.fullmatch(
        r"datetime64(\[\w+\])?", stamps := str(attributes.get("index_kind"))
    ):
        return {it: array[it] for it in fields} | {
            "index": array["index"].astype(stamps if "[" in stamps else "M8[ns]")
        }
    if (
        str(stored := attributes.get("kind") or attributes.get("value_type")).startswith(("datetime64", "timedelta64"))
        and array.dtype == np.int64
    ):
        return array.view(stored if "[" in str(stored) else f"{stored}[ns]")
    return array.T if kind else array
