"""Keeping symid's programs independent of how the user's process has set JAX up."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from symid.compiler.runtime.devices import on_device
from symid.errors import SymidError
from symid.interrupts import interruptible


class _Threads:
    """JAX's threads do not survive a fork, and a child that waits for them waits for ever."""

    started = False
    lost = False

    @classmethod
    def after_fork(cls) -> None:
        cls.lost = cls.started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Threads.after_fork)


def require_threads() -> None:
    if _Threads.lost:
        raise SymidError(
            "this process was forked after JAX had started, so JAX would hang in it. Use threads, or start the "
            'workers afresh, as with multiprocessing.get_context("spawn").Pool()'
        )
    _Threads.started = True


def require_64_bits() -> None:
    """For functions that hand JAX arrays to the user's own code, which would round them."""
    require_threads()
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise SymidError("JAX's 64-bit mode was turned off, and this needs it; use `with jax.enable_x64(True):`")


@contextmanager
def plain_promotion() -> Iterator[None]:
    """The rules of broadcasting and of types that symid's traced code is written for."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class _Settings(threading.local):
    are_own = False


_settings = _Settings()


@contextmanager
def own_settings() -> Iterator[None]:
    """For building and running programs from the host. A failed trial gives NaN, which is no fault to stop at."""
    require_threads()
    if _settings.are_own:
        with interruptible():
            yield
        return
    with (
        interruptible(),
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        plain_promotion(),
        on_device(None),
    ):
        _settings.are_own = True
        try:
            yield
        finally:
            _settings.are_own = False
