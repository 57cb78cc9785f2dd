"""A folder of a sweep's finished chunks, from which it can resume."""

import io
from pathlib import Path

import numpy as np

from symid.arrays import Array
from symid.batches.store import open_store
from symid.files import PathLike, write_atomically

_FORMAT = 1


class ChunkStore:
    """`sweep.json` says which sweep this is; `chunk-N.npy` holds the columns that it lists for chunk N.

    A store without the key `operating_point_noise` has error bars that leave that noise out. If it `matters`, the
    chunks are computed again as `chunk-N.corrected.npy`, and the others are left as they are.
    """

    def __init__(self, folder: PathLike, fingerprint: str, columns: list[str], chunk_size: int, matters: bool) -> None:
        found = open_store(
            folder, "sweep", _FORMAT, fingerprint, chunk_size, columns=columns, operating_point_noise=True
        )
        self.folder, self.width, self.chunk_size = Path(folder), len(columns), found["chunk_size"]
        self._suffix = ".corrected" * (matters and "operating_point_noise" not in found)

    def _path(self, number: int) -> Path:
        return self.folder / f"chunk-{number}{self._suffix}.npy"

    def load(self, number: int, rows: int) -> Array | None:
        """The chunk, unless it is missing or damaged and must be computed."""
        try:
            table = np.load(self._path(number), allow_pickle=False)
        except (OSError, ValueError, EOFError):
            return None
        return table if table.shape == (rows, self.width) else None

    def save(self, number: int, table: Array) -> None:
        buffer = io.BytesIO()
        np.save(buffer, table)
        write_atomically(self._path(number), buffer.getvalue())
