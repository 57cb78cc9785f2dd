"""Which device a job runs on.

A GPU is fast only with hundreds of independent members. One record's loop would run there a small step at a time.
"""

import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

from symid.errors import SymidError, require_choice

_FEWEST_FOR_A_GPU = 512


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def devices_of(kind: str) -> list[Any]:
    require_choice("device", kind, ("cpu", "gpu"))
    try:
        return jax.local_devices(backend=kind)
    except RuntimeError:
        remedy = "install symid with its cuda extra on a machine that has one, or leave out --device gpu"
        raise SymidError(f"JAX finds no {kind.upper()} here; {remedy}") from None


def devices_for(members: int, asked: str | None) -> list[Any]:
    """For a job of so many independent members."""
    if asked is not None:
        return devices_of(asked)
    if members < _FEWEST_FOR_A_GPU and jax.default_backend() != "cpu":
        try:
            return jax.local_devices(backend="cpu")
        except RuntimeError:
            # JAX_PLATFORMS has ruled the CPU out.
            pass
    return jax.local_devices()


def default_device() -> Any:
    """For one record: the CPU, unless `jax.default_device` or `on_device` says otherwise."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return devices_for(1, None)[0]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def traced_for_cpu() -> bool:
    """Whether a function inside the user's own `jit` will run on a CPU. There JAX chooses, and prefers a GPU."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (jax.default_backend() if chosen is None else getattr(chosen, "platform", chosen)) == "cpu"


def on_device(kind: str | None) -> AbstractContextManager[Any]:
    """Where the work on single records runs; without a `kind`, on `default_device`."""
    if kind is None and jax.default_backend() == "cpu":
        return nullcontext()
    return jax.default_device(default_device() if kind is None else devices_of(kind)[0])
