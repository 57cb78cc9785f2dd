"""Making Ctrl-C dependable while JAX is at work.

Python drops a `KeyboardInterrupt` that is raised during a garbage collection, where JAX runs code of its own. And
XLA goes on compiling after one, so that the interpreter crashes if it ends meanwhile. In both cases the interrupt is
kept here, and raised when the next `interruptible` block begins or ends.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


class _Watch:
    active = False
    pending = False


def _deliver() -> None:
    if _Watch.pending:
        _Watch.pending = False
        raise KeyboardInterrupt


@contextmanager
def interruptible(patient: bool = True) -> Iterator[None]:
    """If `patient`, the first Ctrl-C waits for a running compilation. A handler that the user has set is left alone."""
    if threading.current_thread() is not threading.main_thread():
        yield
    elif _Watch.active:
        _deliver()
        yield
        _deliver()
    else:
        with _watching(patient):
            yield


@contextmanager
def _watching(patient: bool) -> Iterator[None]:
    def on_signal(number: int, frame: FrameType | None) -> None:
        compiling = frame is not None and frame.f_code.co_name.startswith("backend_compile")
        _Watch.pending = patient and compiling and not _Watch.pending
        if not _Watch.pending:
            raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        if dropped.exc_type is KeyboardInterrupt:
            _Watch.pending = True
        else:
            hook(dropped)

    hook, is_default = sys.unraisablehook, signal.getsignal(signal.SIGINT) is signal.default_int_handler
    try:
        _Watch.active, sys.unraisablehook = True, on_dropped
        if is_default:
            signal.signal(signal.SIGINT, on_signal)
        yield
    finally:
        _Watch.active, sys.unraisablehook = False, hook
        if is_default:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        _deliver()
