"""Standard output and error that fail in an orderly way, whoever prints to them."""

import errno
import io
import os
import select
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from symid.files import writing


class _Outlet(io.RawIOBase):
    """After a failure it drops what it is given, so that no buffer is left for Python to fail on as it ends.

    The failure is raised once as a `SymidError`, unless there is no `label` to report it under.
    """

    def __init__(self, raw: Any, label: str | None) -> None:
        self._raw, self._label, self._failed = raw, label, False

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._raw is not None and self._raw.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._raw is None else self._raw.fileno()

    def write(self, content: Any) -> int:
        if self._failed:
            return len(content)
        try:
            if self._raw is None:
                raise OSError(errno.EBADF, os.strerror(errno.EBADF))
            # The program at the other end may have made a pipe non-blocking.
            while (count := self._raw.write(content)) is None:
                select.select([], [self._raw], [])
        except OSError:
            self._failed = True
            if self._label is None:
                return len(content)
            with writing(self._label):
                raise
        return count


@contextmanager
def guarded(name: str, label: str | None) -> Iterator[None]:
    """Put an `_Outlet` under `sys.stdout` or `sys.stderr`. Python makes them None if they were closed at the start."""
    before = getattr(sys, name)
    if before is not None and not isinstance(before, io.TextIOWrapper):
        yield
        return
    raw, encoding = None, "utf-8"
    if before is not None:
        before.flush()
        raw, encoding = getattr(before.buffer, "raw", before.buffer), before.encoding
    # A pipe may have an encoding that lacks a letter of the user's names.
    stream = io.TextIOWrapper(io.BufferedWriter(_Outlet(raw, label)), encoding, "backslashreplace", line_buffering=True)
    setattr(sys, name, stream)
    try:
        yield
    finally:
        setattr(sys, name, before)
        stream.flush()
