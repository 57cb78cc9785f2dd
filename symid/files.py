"""Reading text as people save it, and writing files without ever leaving half of one."""

import codecs
import json
import math
import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any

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


def write_atomically(path: PathLike, content: str | bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    target = Path(path).resolve()
    scratch = target.parent / f".{secrets.token_hex(8)}.part"
    payload = content.encode() if isinstance(content, str) else content
    try:
        if target.exists() and not target.is_file():
            # A device or a pipe is written to, never replaced.
            target.write_bytes(payload)
            return
        try:
            with scratch.open("xb") as stream:
                stream.write(payload)
                stream.flush()
                os.fsync(stream.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as cause:
        raise SymidError(f"{path}: cannot be written: {cause.strerror}") from None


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
