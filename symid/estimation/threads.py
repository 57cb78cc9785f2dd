"""Keeping BLAS to one thread during a fit.

Its products here are tall and thin, so more threads gain nothing, and their busy waiting slows the simulations.
"""

from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def one_blas_thread() -> Any:
    """A context manager, which restores the number of threads."""
    return _controller().limit(limits=1, user_api="blas")
