"""Parquet, WAV and TDMS files."""

import io
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from symid.data.apart.signals import Signal
from symid.data.columns.column import Column
from symid.data.columns.frames import columns_of, frame_pairs
from symid.data.columns.options import Options
from symid.data.reading.found import Found
from symid.data.reading.join import of_signals
from symid.data.reading.limits import require_room
from symid.data.reading.tables.finder import MOST_COLUMNS
from symid.data.record import Provenance
from symid.errors import DataError, listed


def _guarded(label: str, kind: str, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except DataError:
        raise
    except Exception as error:  # A damaged file fails in many ways.
        raise DataError(f"{label}: it cannot be read as a {kind} file: {error}") from None


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\x15" in content[4:5])


def parquet_frame(label: str, content: bytes) -> tuple[Any, list[str]]:
    """Return a DataFrame, and the names of the columns that are left out because they hold lists or records."""
    try:
        from pyarrow import parquet, types
    except ImportError:
        raise DataError(
            f"{label}: a Parquet file needs pyarrow: pip install pyarrow, or symid's extra 'parquet'"
        ) from None

    def read() -> tuple[Any, list[str]]:
        file = parquet.ParquetFile(io.BytesIO(content))
        facts, flat = file.metadata, [it.name for it in file.schema_arrow if not types.is_nested(it.type)]
        if len(flat) > MOST_COLUMNS:
            raise DataError(f"{label}: more than {MOST_COLUMNS} columns; a sample is a row")
        require_room(
            label,
            max(
                8 * facts.num_rows * len(flat),
                sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups)),
            ),
        )
        # One long word may stand for every row of a column, so words are measured before they are written out.
        words = [
            it.name
            for it in file.schema_arrow
            if types.is_string(it.type) or types.is_large_string(it.type) or types.is_binary(it.type)
        ]
        table = parquet.ParquetFile(io.BytesIO(content), read_dictionary=words).read(flat, use_pandas_metadata=True)
        parts = (part for it in table.columns if types.is_dictionary(it.type) for part in it.chunks)
        require_room(
            label,
            sum(
                np.array([len(str(word)) for word in it.dictionary.to_pylist()] or [0])[
                    it.indices.drop_null().to_numpy()
                ].sum()
                for it in parts
            ),
        )
        return table.to_pandas(), [it for it in file.schema_arrow.names if it not in flat]

    frame, nested = _guarded(label, "Parquet", read)
    return frame, nested


def parquet_tables(label: str, content: bytes, options: Options) -> list[Found]:
    frame, nested = parquet_frame(label, content)
    notes = (f"{label}: skipped {listed(nested[:10])}, whose cells are lists or records",) * bool(nested)
    provenance = Provenance(None, "row", ("Parquet file",), notes)
    return [Found("1", (), "", "", lambda label: (columns_of(frame_pairs(frame), options, label), provenance))]


def wav_tables(label: str, content: bytes, options: Options) -> list[Found]:
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True, action="always") as caught:
        rate, samples = _guarded(label, "WAV", lambda: wavfile.read(io.BytesIO(content)))
    require_room(label, 8 * (samples.size + len(samples)))
    if rate <= 0 or not samples.size or samples.size > MOST_COLUMNS * len(samples):
        raise DataError(f"{label}: it has no samples, no sample rate, or more than {MOST_COLUMNS} channels")
    # Whole numbers of 8 bits have no sign, and rest at 128.
    full = 1.0 if samples.dtype.kind == "f" else 2.0 ** (8 * samples.itemsize - 1)
    channels = (samples.reshape(len(samples), -1) - full * (samples.dtype.kind == "u")) / full
    columns = [Column(f"ch{k}", np.array(it, float)) for k, it in enumerate(channels.T, 1)]
    time = Column("t", np.arange(len(samples)) / rate, unit="s")
    notes = tuple(
        f"{label}: the file ends sooner than its header says" for it in caught or () if "EOF" in str(it.message)
    )
    provenance = Provenance(None, "sample", (f"WAV file, {rate} samples a second, with full scale as 1",), notes)
    return [Found("1", (), "", "", lambda _: ([*columns, time], provenance))]


def tdms_tables(label: str, content: bytes, options: Options) -> list[Found]:
    """A table for each group."""
    from nptdms import TdmsFile

    file = _guarded(label, "TDMS", lambda: TdmsFile.open(io.BytesIO(content)))
    groups = {it.name: own for it in file.groups() if (own := [channel for channel in it.channels() if len(channel)])}
    return [
        Found(
            str(k),
            (name,),
            f"{name}, with {listed([it.name for it in own][:6])}",
            f" (group {name})" * (len(groups) > 1),
            partial(_of_group, own, options),
        )
        for k, (name, own) in enumerate(groups.items(), 1)
    ]


def _of_group(channels: list[Any], options: Options, label: str) -> tuple[list[Column], Provenance]:
    require_room(label, 8 * sum(map(len, channels)))
    columns = [
        replace(
            columns_of([(it.name, _guarded(label, "TDMS", partial(it.__getitem__, slice(None))))], options, label)[0],
            unit=str(it.properties.get("unit_string", "")),
        )
        for it in channels
    ]
    bases = [_guarded(label, "TDMS", partial(_time_base, it, channels[0])) for it in channels]
    provenance = Provenance(None, "sample", ("TDMS file",))
    clocks = {it: Column("t", it[0] + it[1] * np.arange(it[2]), unit="s") for it in dict.fromkeys(bases)}
    if len({it[2] for it in bases}) == 1 and (options.dt is not None or not all(it[1] for it in bases)):
        return columns, provenance
    if not all(it[1] for it in bases):
        raise DataError(f"{label}: the channels differ in length, and not all of them state their sample time")
    if len(clocks) == 1:
        return [*columns, clocks[bases[0]]], provenance
    signals = [
        Signal(it, clocks[base], f"{label}, sample", np.arange(1, base[2] + 1))
        for it, base in zip(columns, bases, strict=True)
    ]
    return of_signals(label, signals, "TDMS channels with clocks of their own", [])


def _time_base(channel: Any, first: Any) -> tuple[float, float, int]:
    """The start, counted from that of the `first`; the increment, or 0; and the length."""
    own, began = channel.properties, first.properties.get("wf_start_time")
    later = (
        (own["wf_start_time"] - began) / np.timedelta64(1, "s") if began is not None and "wf_start_time" in own else 0
    )
    return (
        float(own.get("wf_start_offset", 0.0)) + float(later),
        max(float(own.get("wf_increment", 0.0)), 0.0),
        len(channel),
    )
