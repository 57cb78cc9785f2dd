"""A folder of a sweep's finished chunks, from which it can resume."""

import io
import json
from pathlib import Path

import numpy as np

from symid.arrays import Array
from symid.errors import SymidError
from symid.files import PathLike, strict_json, write_atomically

_KIND, _FORMAT = "symid sweep", 1


class ChunkStore:
    """`sweep.json` says which sweep this is; `chunk-N.npy` holds the columns that it lists for chunk N.

    A store without the key `operating_point_noise` has error bars that leave that noise out. If it `matters`, the
    chunks are computed again as `chunk-N.corrected.npy`, and the others are left as they are.
    """

    def __init__(self, folder: PathLike, fingerprint: str, columns: list[str], chunk_size: int, matters: bool) -> None:
        self.folder, self.width, self.chunk_size = Path(folder), len(columns), chunk_size
        manifest = self.folder / "sweep.json"
        try:
            self.folder.mkdir(exist_ok=True)
            if not manifest.exists():
                if any(not path.name.startswith(".") for path in self.folder.iterdir()):
                    raise SymidError(f"{folder}: this folder holds other files; give a new or empty one for the store")
                content = {
                    "kind": _KIND,
                    "format": _FORMAT,
                    "fingerprint": fingerprint,
                    "columns": columns,
                    "chunk_size": chunk_size,
                    "operating_point_noise": True,
                }
                write_atomically(manifest, strict_json(content, indent=1))
            found = json.loads(manifest.read_text(encoding="utf-8"))
            kind, version, same, self.chunk_size = (
                found["kind"],
                found["format"],
                found["fingerprint"] == fingerprint,
                int(found["chunk_size"]),
            )
        except OSError as error:
            raise SymidError(f"{folder}: cannot be used as a store: {error.strerror}") from None
        except SymidError:
            raise
        except (ValueError, LookupError, TypeError):
            raise SymidError(f"{manifest}: the store's description is damaged") from None
        self._suffix = ".corrected" * (matters and "operating_point_noise" not in found)
        if (kind, version) != (_KIND, _FORMAT):
            raise SymidError(
                f"{manifest}: this symid reads sweep stores of format {_FORMAT}, not {version}; upgrade symid"
            )
        if not same or self.chunk_size < 1:
            raise SymidError(
                f"{folder}: this store belongs to a different sweep (model, "
                "data, members or settings); give another folder"
            )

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
