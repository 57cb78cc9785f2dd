"""The one reader: it tells the kind of a source by its content, never by its name alone."""

import io
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from symid.data.apart.clocks import about_unpaired
from symid.data.columns.frames import columns_of, frame_pairs
from symid.data.columns.names import TIME
from symid.data.columns.options import Options
from symid.data.columns.wall_clock import with_true_time
from symid.data.reading import arrays, hdf5, recordings, tdms, text, workbook
from symid.data.reading.archives import ARCHIVE, is_workbook
from symid.data.reading.content import content_of, second_reading
from symid.data.reading.found import Found, choose
from symid.data.reading.join import of_files
from symid.data.reading.second_clock import with_second_clock
from symid.data.record import Data, Provenance, unpadded
from symid.errors import DataError, listed
from symid.exchange.kinds import is_petab
from symid.exchange.reading import petab_problem


def read_data(
    source: Any,
    *,
    columns: Mapping[str, str | int] | None = None,
    dt: float | None = None,
    table: str | int | None = None,
    window: tuple[float | None, float | None] | None = None,
    fill: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] = (),
    date_order: str | None = None,
    time_format: str | None = None,
    timezone: str | None = None,
    encoding: str | None = None,
    join: bool = False,
    resample: float | None = None,
    convert_units: bool = False,
) -> Data:
    """Read a path, `"-"` (standard input), an open file, a DataFrame, a dict of columns or a matrix.

    Args:
        columns: For each name, the header of its column, the position counted from 1, or its tag. A header may be
            negated or scaled, as in `-Current` or `0.001*Voltage`.
        dt: The sample time, for data without a time column.
        table: The number or name of a sheet, table or variable, where there are several.
        window: The first and last time to keep. None leaves an end open.
        fill: `"previous"` or `"linear"`, to fill missing inputs.
        header: The line that holds the names, or 0 for none.
        separator: One character, `"tab"` or `"space"`.
        decimal: `"."` or `","`, which settles numbers such as 1,234.
        missing: More words or numbers that mean a missing value.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, which settles dates such as 01/02/2024.
        time_format: A `strptime` format for times that are not recognised.
        timezone: The zone of timestamps that state none, such as `"Europe/Berlin"`.
        encoding: The encoding of a text file.
        join: The source is a list of files, which hold the signals of one experiment.
        resample: The spacing of even rows, for the methods that need them.
        convert_units: Bring each column that is used to the unit that the model states.
    """
    options = Options(
        columns={} if columns is None else columns,
        dt=dt,
        table=table,
        window=window,
        fill=fill,
        header=header,
        separator=separator,
        decimal=decimal,
        missing=missing,
        date_order=date_order,
        time_format=time_format,
        timezone=timezone,
        encoding=encoding,
        resample=resample,
        convert_units=convert_units,
    )
    data = _joined(source, options) if join else _read(source, options)
    return data if window is None else data.window(*window)


def _read(source: Any, options: Options) -> Data:
    if isinstance(source, str | os.PathLike | io.IOBase):
        label, tables = _tables(source, options)
        found = choose(label, tables, options.table)
        label += found.where
        columns, provenance = found.read(label)
    else:
        label, columns, provenance = "data", columns_of(_pairs(source), options), Provenance()
    if TIME not in options.columns:
        provenance = replace(provenance, notes=(*provenance.notes, *about_unpaired(label, columns)))
    kept, provenance = unpadded(label, columns, provenance, options)
    return Data._of(label, with_true_time(with_second_clock(kept, options), options), provenance, options)


def _joined(sources: Any, options: Options) -> Data:
    if not isinstance(sources, list | tuple) or not sources or options.dt is not None:
        raise DataError("--join takes a list of files, each with a time column of its own")
    own = replace(options, columns={name: it for name, it in options.columns.items() if name == TIME})
    parts = [_read(it, own) for it in sources]
    label = listed(it.label for it in parts) if len(parts) < 4 else f"{parts[0].label} and {len(parts) - 1} more"
    others = {name: it for name, it in options.columns.items() if name != TIME}
    if factor := parts[0]._factors.get(TIME):
        others[TIME] = f"{factor!r}*{TIME}"
    return Data._of(label, *of_files(label, parts), replace(options, columns=others))


def _pairs(source: Any) -> list[tuple[Any, Any]]:
    if isinstance(source, Data):
        source = source.to_frame()
    if hasattr(source, "iloc"):
        return frame_pairs(source if source.ndim == 2 else source.to_frame())
    if isinstance(source, Mapping):
        return list(source.items())
    if isinstance(source, np.ndarray) and source.dtype.names:
        return [(name, source[name]) for name in source.dtype.names]
    if isinstance(source, np.ndarray) and source.ndim == 2:
        return [("", column) for column in source.T]
    raise DataError(f"data must be a path, an open file, a DataFrame or a dict of columns, not {type(source).__name__}")


def _tables(source: Any, options: Options) -> tuple[str, list[Found]]:
    read_again = second_reading(source)
    label, content = content_of(source)
    if isinstance(content, str):
        decoded = text.decode_text(label, content.encode(errors="replace"), "utf-8")
    elif is_workbook(label, content):
        return label, workbook.find_tables(label, content, options)
    elif content.startswith((b"\x93NUMPY", *ARCHIVE)):
        return label, arrays.numpy_tables(label, content, options)
    elif any(content.startswith(b"\x89HDF\r\n", at) for at in (0, 512, 1024, 2048)) or content.startswith(
        (b"MATLAB 7.3 MAT", b"\x89HDF")
    ):
        return label, hdf5.hdf5_tables(label, content, options)
    elif recordings.is_parquet(content):
        return label, recordings.parquet_tables(label, content, options)
    elif content.startswith((b"RIFF", b"RIFX", b"RF64")) and content.startswith(b"WAVE", 8):
        return label, recordings.wav_tables(label, content, options)
    elif content.startswith(b"TDSm") and 0 in content[4:8]:
        return label, tdms.tdms_tables(label, content, options)
    elif content.startswith(b"MATLAB 5.0 MAT") or _is_matlab_4(label, content):
        return label, arrays.matlab_tables(label, content, options)
    else:
        decoded = text.decode_text(label, content, options.encoding)
    del content
    if not decoded[0] or decoded[0].isspace():
        raise DataError(f"{label}: it is empty")
    if is_petab(decoded[0]):
        return label, [_of_problem(label, decoded[0], options)]
    return label, text.find_tables(label, *decoded, options, read_again)


def _of_problem(label: str, content: str, options: Options) -> Found:
    problem = petab_problem(content, label)
    provenance = Provenance(details=("a PEtab problem",), notes=tuple(problem.notes))
    return Found("1", (), "", "", lambda _: (columns_of(list(problem.columns.items()), options), provenance))


def _is_matlab_4(label: str, content: bytes) -> bool:
    """These files have no signature, but begin with a small whole number."""
    return label.casefold().endswith(".mat") and content[:4].count(0) >= 2
