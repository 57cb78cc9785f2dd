"""Reading text as people save it, and writing files without ever leaving half of one."""

import codecs
import errno
import json
import math
import os
import secrets
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, Literal

from symid.errors import SymidError

PathLike = str | os.PathLike[str]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_LINKS = 40
# Why a file that may be written cannot be replaced: its folder is closed, or it is mounted on its own.
_IRREPLACEABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.EBUSY)


class ReaderLeftError(SymidError):
    """A pipe was closed at its other end."""


def read_bytes(path: PathLike, limit: int, error: type[SymidError] = SymidError) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with Path(path).open("rb") as stream:
            too_large = os.fstat(stream.fileno()).st_size > limit
            content = b"" if too_large else stream.read(limit + 1)
    except (OSError, ValueError) as cause:
        raise error(f"{path}: cannot be read: {getattr(cause, 'strerror', None) or cause}") from None
    if too_large or len(content) > limit:
        raise error(f"{path}: the file is larger than the limit of {limit / 1e6:g} MB")
    return content


def detect_encoding(content: bytes) -> str:
    """The encoding that a byte-order mark declares, or else the first that fits."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096].rstrip(b"\0")  # Zeros at the end are padding.
    if head.count(b"\0\0\0") > len(head) // 5:
        return "utf-32-le" if head[0] else "utf-32-be"
    if 4 * head.count(0) > len(head):
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for encoding in ("utf-8", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"


def decode(content: bytes) -> str:
    """Text with `\\n` line ends, whatever the encoding and line ends of `content`."""
    text = content.decode(detect_encoding(content), errors="replace")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def writing(name: PathLike) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names the file."""
    try:
        yield
    except OSError as cause:
        error = ReaderLeftError if isinstance(cause, BrokenPipeError) else SymidError
        raise error(f"{name}: cannot be written: {cause.strerror or cause}") from None


def descriptor_of(path: PathLike) -> int | None:
    """The descriptor that a name like /dev/stdout stands for. Opening it anew would erase what it already holds."""
    link, tables = Path(path), {os.path.realpath(it) for it in ("/dev/fd", "/proc/self/fd", "/proc/thread-self/fd")}
    with suppress(OSError):
        for _ in range(_MOST_LINKS):
            if link.name.isdecimal() and len(link.name) < 10 and os.path.realpath(link.parent) in tables:
                return int(link.name)
            link = link.parent / link.readlink()
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(found := Path(path).stat(), os.fstat(descriptor)) and stat.S_ISREG(found.st_mode):
                return descriptor
    return None


def is_stream(path: PathLike) -> bool:
    """Whether the name is a descriptor, a device or a pipe, which is written to and never replaced."""
    with suppress(OSError):
        mode = Path(path).stat().st_mode
        if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
            return True
    return descriptor_of(path) is not None


def require_writable(path: PathLike) -> None:
    """Try what writing the file will need, and leave everything as it was."""
    with writing(path):
        if (descriptor := descriptor_of(path)) is not None:
            _require_open(descriptor)
        elif not is_stream(path):
            _require_room(Path(os.path.realpath(path)))
        elif not Path(path).is_fifo():
            os.close(os.open(path, os.O_WRONLY))
        # Opening a pipe would wait for its reader, and closing it would send the reader away.
        elif not os.access(path, os.W_OK):
            raise OSError("it is read-only")


def _require_open(descriptor: int) -> None:
    try:
        os.write(descriptor, b"")
    except OSError as cause:
        if cause.errno == errno.EBADF:
            raise OSError("it is not open for writing") from None


def _require_room(target: Path) -> None:
    old = _overwritable(target)
    if not target.parent.is_dir():
        raise OSError(f"its folder does not exist: {target.parent}")
    try:
        # Under its own name, since file systems differ in the names that they take.
        with tempfile.TemporaryDirectory(prefix=".", dir=target.parent) as trial:
            Path(trial, target.name).write_bytes(b"\n")
    except OSError as cause:
        if not (old and cause.errno in _IRREPLACEABLE):
            raise OSError(f"no file can be made in {target.parent}: {cause.strerror}") from None


def _overwritable(target: Path) -> os.stat_result | None:
    """The status of the file that is there now, if any. Renaming over it would ask for no permission."""
    try:
        old = target.stat()
    except FileNotFoundError:
        return None
    if stat.S_ISDIR(old.st_mode):
        raise OSError("it is a folder")
    # The system would let the superuser through.
    if not old.st_mode & 0o222:
        raise OSError("it is read-only")
    os.close(os.open(target, os.O_WRONLY))
    return old


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole. Links and permissions stay."""
    with writing(path):
        payload = _encoded(content)
        if is_stream(path) or not _replace(Path(os.path.realpath(path)), payload):
            with _open_in_place(path, "wb") as stream:
                stream.write(payload)


def write_gradually(path: PathLike, pieces: Iterable[str]) -> None:
    """Grow a file that can be watched. What it held stays until there is a first piece."""
    with writing(path):
        stale, stream = not is_stream(path), _open_in_place(path, "ab")
    try:
        for piece in pieces:
            with writing(path):
                if stale:
                    stream.truncate(0)
                    stale = False
                stream.write(_encoded(piece))
                stream.flush()
    finally:
        # Closing only tries again what has just failed.
        with suppress(OSError):
            stream.close()


def _encoded(content: str | bytes) -> bytes:
    # The name of a data file may hold bytes that are no text.
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content


def _open_in_place(path: PathLike, mode: Literal["wb", "ab"]) -> BinaryIO:
    if (descriptor := descriptor_of(path)) is None:
        return Path(path).open(mode)
    # What was printed earlier comes first. A failure of that is for the one who printed to report.
    for printed in filter(None, (sys.stdout, sys.stderr)):
        with suppress(OSError):
            printed.flush()
    return os.fdopen(descriptor, "wb", closefd=False)


def _replace(target: Path, payload: bytes) -> bool:
    """False if the file can only be written in place."""
    old, scratch = _overwritable(target), target.parent / f".{secrets.token_hex(8)}.part"
    try:
        with scratch.open("xb") as stream:
            if old:
                _inherit(scratch, target, old)
            stream.write(payload)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    except OSError as cause:
        if old and cause.errno in _IRREPLACEABLE:
            return False
        raise
    finally:
        with suppress(OSError):
            scratch.unlink()
    return True


def _inherit(scratch: Path, target: Path, old: os.stat_result) -> None:
    """Pass on the group, the owner and the permissions, each as far as this user and file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(scratch, owner, group)
    with suppress(OSError):
        shutil.copystat(target, scratch)
        os.utime(scratch)


def strict_json(value: Any, indent: int | None = None) -> str:
    """JSON in which arrays are lists and every number that is not finite is null."""
    return json.dumps(_plain(value), allow_nan=False, indent=indent)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def picture_format(path: Path) -> str:
    if (kind := path.suffix.lower().lstrip(".")) not in ("png", "svg", "pdf"):
        raise SymidError(f"{path}: the name of a plot must end in .png, .svg or .pdf")
    return kind
