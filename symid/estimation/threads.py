"""Keeping BLAS to one thread during a fit.

Its products here are tall and thin, so more threads gain nothing, and their busy waiting slows the simulations.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


class _Limit:
    """The number of threads belongs to the process: the first fit to begin lowers it, the last to end restores it."""

    lock = threading.Lock()
    holders = 0
    original: Any = None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    with _Limit.lock:
        if not _Limit.holders:
            _Limit.original = _controller().limit(limits=1, user_api="blas")
        _Limit.holders += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.holders -= 1
            if not _Limit.holders:
                _Limit.original.restore_original_limits()
