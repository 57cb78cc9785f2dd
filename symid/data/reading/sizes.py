"""How much memory a NumPy or MATLAB file will take once it is numbers, from its headers alone."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

_MATRIX, _PACKED = 14, 15
_CELL, _STRUCTURE, _OBJECT, _SPARSE = 1, 2, 3, 5
_COMPLEX = 0x800
# Each entry of a cell array or a structure becomes an array of its own in Python.
_BYTES_FOR_AN_ENTRY = 200
_DEEPEST = 100
_PIECE = 1 << 16


def bytes_for(dtype: np.dtype, count: int) -> int:
    """Return the bytes that an array takes as columns, in which every number has at least 8."""
    if dtype.names:
        return max(sum(bytes_for(dtype[name], count) for name in dtype.names), 8 * count)
    if dtype.subdtype:
        return bytes_for(dtype.base, count * math.prod(dtype.shape))
    return count * max(dtype.itemsize, 8)


def numpy_sizes(content: bytes) -> Iterator[int]:
    """Yield the bytes for each array of an .npy or .npz file."""
    if not content.startswith(b"PK"):
        yield _numpy_size(io.BytesIO(content))
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in archive.infolist():
            with archive.open(member) as stream:
                yield _numpy_size(stream)


def _numpy_size(stream: IO[bytes]) -> int:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(stream)
    return bytes_for(dtype, math.prod(shape))


class _Variable:
    """The bytes of one variable of a MATLAB file. Those that are passed over are unpacked in pieces and dropped."""

    def __init__(self, content: memoryview, is_packed: bool) -> None:
        self._content, self._unpacker = content, zlib.decompressobj() if is_packed else None
        self._piece, self._start, self._fed = b"", 0, 0

    def read(self, at: int, count: int) -> bytes:
        """Return bytes from a position that is not before that of the last call."""
        if self._unpacker is None:
            return bytes(self._content[at : at + count])
        while self._start + len(self._piece) < at + count and self._fed < len(self._content):
            dropped = min(at - self._start, len(self._piece))
            # Deflate unpacks to at most a thousand times as much.
            packed, self._fed = self._content[self._fed : self._fed + _PIECE // 16], self._fed + _PIECE // 16
            self._piece, self._start = self._piece[dropped:] + self._unpacker.decompress(packed), self._start + dropped
        return self._piece[at - self._start : at - self._start + count]


def matlab_sizes(content: bytes) -> Iterator[int]:
    """Yield the bytes for each array of a MATLAB file of version 5 to 7, before that array is unpacked."""
    order, at = "<" if content[126:128] == b"IM" else ">", 128
    # A damaged file is reported by whatever reads it next.
    with suppress(struct.error, zlib.error):
        while content.startswith(b"MATLAB") and at < len(content):
            kind, length = struct.unpack_from(f"{order}II", content, at)
            own = memoryview(content)[at + 8 * (kind == _PACKED) : at + 8 + length]
            yield from _sizes_within(_Variable(own, kind == _PACKED), order, 0, 0)
            at += 8 + length


def _sizes_within(variable: _Variable, order: str, at: int, depth: int) -> Iterator[int]:
    kind, length = struct.unpack(f"{order}II", variable.read(at, 8))
    if kind != _MATRIX or not length:
        return
    flags, _, _, dimension_bytes = struct.unpack(f"{order}4I", variable.read(at + 16, 16))
    category, count = flags & 0xFF, 1
    if category <= _MATRIX + 1 and dimension_bytes <= 4 * _DEEPEST:
        count = math.prod(struct.unpack(f"{order}{dimension_bytes // 4}I", variable.read(at + 32, dimension_bytes)))
    if category not in (_CELL, _STRUCTURE, _OBJECT) or depth > _DEEPEST:
        yield max(length, 0 if category == _SPARSE else count * (16 if flags & _COMPLEX else 8))
        return
    yield count * _BYTES_FOR_AN_ENTRY
    part = at + 32 + _padded(dimension_bytes)
    while part < at + 8 + length:
        kind, own_length = struct.unpack(f"{order}II", variable.read(part, 8))
        if kind == _MATRIX:
            yield from _sizes_within(variable, order, part, depth + 1)
        # A part of up to 4 bytes has its length beside its kind.
        part += 8 if kind >> 16 else 8 + _padded(own_length)


def _padded(length: int) -> int:
    return -(-length // 8) * 8
