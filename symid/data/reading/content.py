"""The bytes of a source, within the limit on their number."""

import io
import os
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

from symid.data.reading import limits
from symid.errors import DataError

STANDARD_INPUT = "standard input"
_PIECE = 1 << 24
# Up to this size a file's text is kept in memory, which costs little and outlasts the file.
_MOST_BYTES_KEPT = 4_000_000


def content_of(source: Any) -> tuple[str, bytes | str]:
    """Return what a path, `"-"` or an open file is called in messages, and all that it holds."""
    label = STANDARD_INPUT if source == "-" else str(getattr(source, "name", "data"))
    try:
        if isinstance(source, io.IOBase):
            return label, _read_all(label, source)  # type: ignore[arg-type]
        if source == "-":
            return label, _read_all(label, getattr(sys.stdin, "buffer", sys.stdin))
        label = os.fsdecode(source)
        with Path(label).expanduser().open("rb") as stream:
            status = os.fstat(stream.fileno())
            _check_size(label, status.st_size)
            return label, stream.read() if stat.S_ISREG(status.st_mode) else _read_all(label, stream)
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as cause:
        raise DataError(f"{label}: cannot be read: {getattr(cause, 'strerror', None) or cause}") from None


def _read_all(label: str, stream: IO[Any]) -> bytes | str:
    pieces = [stream.read(_PIECE)]
    while pieces[-1]:
        _check_size(label, sum(map(len, pieces)))
        pieces.append(stream.read(_PIECE))
    return pieces[0][:0].join(pieces)


def _check_size(label: str, size: int) -> None:
    if size > limits.SIZE_LIMIT:
        raise DataError(f"{label}: it is larger than the limit of {limits.SIZE_LIMIT / 1e6:g} MB; read a part of it")


def second_reading(source: Any) -> Callable[[], bytes | None] | None:
    """Return, for a large file on disk, a function that gives its content again, or None once it has changed."""
    if isinstance(source, str | os.PathLike) and source != "-":
        with suppress(OSError, ValueError, RuntimeError):
            path = Path(os.fsdecode(source)).expanduser().resolve()
            status = path.stat()
            if stat.S_ISREG(status.st_mode) and status.st_size > _MOST_BYTES_KEPT:
                return partial(_unless_changed, path, status.st_size, status.st_mtime_ns)
    return None


def _unless_changed(path: Path, size: int, modified: int) -> bytes | None:
    with suppress(OSError):
        content, status = path.read_bytes(), path.stat()
        if (status.st_size, status.st_mtime_ns) == (size, modified):
            return content
    return None
