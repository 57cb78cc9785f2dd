"""Parquet and WAV files."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from symid.data.columns.column import Column
from symid.data.columns.frames import columns_of, frame_pairs
from symid.data.columns.options import Options
from symid.data.reading.found import Found
from symid.data.reading.limits import require_room
from symid.data.reading.tables.finder import MOST_COLUMNS
from symid.data.record import Provenance
from symid.errors import DataError, listed


def guarded(label: str, kind: str, read: Callable[[], Any]) -> Any:
    """Return what a library reads, and report its failure as that of a damaged file."""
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
        wide = sum(it.type.byte_width for it in file.schema_arrow if types.is_fixed_size_binary(it.type))
        if len(flat) > MOST_COLUMNS:
            raise DataError(f"{label}: more than {MOST_COLUMNS} columns; a sample is a row")
        require_room(
            label,
            max(
                facts.num_rows * (8 * len(flat) + wide),
                sum(facts.row_group(k).total_byte_size for k in range(facts.num_row_groups)),
            ),
        )
        # One long word may stand for every row of a column, so words are measured before they are written out.
        words = [it.name for it in file.schema_arrow if str(it.type).removeprefix("large_") in ("string", "binary")]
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

    frame, nested = guarded(label, "Parquet", read)
    return frame, nested


def parquet_tables(label: str, content: bytes, options: Options) -> list[Found]:
    frame, nested = parquet_frame(label, content)
    notes = (f"{label}: skipped {listed(nested[:10])}, whose cells are lists or records",) * bool(nested)
    provenance = Provenance(None, "row", ("Parquet file",), notes)
    return [Found("1", (), "", "", lambda label: (columns_of(frame_pairs(frame), options, label), provenance))]


def wav_tables(label: str, content: bytes, options: Options) -> list[Found]:
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True, action="always") as caught:
        rate, samples = guarded(label, "WAV", lambda: wavfile.read(io.BytesIO(content)))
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
