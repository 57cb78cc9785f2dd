"""A compiled program that Python calls on numpy's arrays. Loading and running one needs nothing of JAX."""

import ctypes
import math
import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from symid.native import entries, machine
from symid.native.memory import ALIGNMENT

# The shape of an array, and the name of its type.
Kind = tuple[tuple[int, ...], str]
_Entry = ctypes.CFUNCTYPE(None, ctypes.c_char_p)
# Results up to this size share one allocation. A larger one must not be kept alive by a small one.
_SHARED_BYTES = 4096


class ObjectCode(NamedTuple):
    """All that must be stored of a program."""

    code: bytes
    arguments: tuple[Kind, ...]
    results: tuple[Kind, ...]
    scratch: int


class Frozen(np.ndarray):
    """A result that users get in place of JAX's array, which takes ten times as long to make as a small program to run.

    It cannot be changed, and has the two members that set JAX's arrays apart in daily use.
    """

    # Only an array that a program made has these, and saves the next program from looking them up.
    address: int
    kind: Kind | None = None

    def block_until_ready(self) -> "Frozen":
        return self

    @property
    def at(self) -> Any:
        import jax.numpy as jnp

        return jnp.asarray(self).at


class Executable:
    """Any number of threads may call it at once, and each call lets go of Python's lock."""

    def __init__(self, compiled: ObjectCode) -> None:
        self.compiled, self._library = compiled, machine.linked(compiled.code)
        self._run = _Entry(self._library[entries.DIRECT])
        self._table = struct.Struct(f"{len(compiled.arguments) + len(compiled.results) + 1}P")
        # Each result's place in the allocation that they share with small scratch, or None if it has its own.
        sizes = [_bytes_of(*kind) for kind in (*compiled.results, ((compiled.scratch,), "uint8"))]
        *starts, self._shared = accumulate((size if size <= _SHARED_BYTES else 0 for size in sizes), initial=0)
        *places, self._scratch = (it if size <= _SHARED_BYTES else None for it, size in zip(starts, sizes, strict=True))
        self._results = [(it, np.dtype(it[1]), place) for it, place in zip(compiled.results, places, strict=True)]

    @property
    def handler(self) -> int:
        """The address at which XLA can call it, for as long as this object lives."""
        return int(self._library[entries.FROM_XLA])

    def __call__(self, *arguments: Any, frozen: bool = False) -> list[np.ndarray]:
        pointers, kept_alive, results = [], [], []
        for argument, kind in zip(arguments, self.compiled.arguments, strict=True):
            if type(argument) is Frozen and argument.kind == kind:
                pointers.append(argument.address)
            else:
                kept_alive.append(array := _as_argument(argument, *kind))
                pointers.append(_address(array))
        shared, shared_address = _allocated(self._shared, frozen)
        for kind, dtype, place in self._results:
            memory, address = (
                (shared, shared_address + place) if place is not None else _allocated(_bytes_of(*kind), frozen)
            )
            results.append(result := (Frozen if frozen else np.ndarray)(kind[0], dtype, memory, place or 0))
            pointers.append(address)
            if isinstance(result, Frozen):
                result.address, result.kind = address, kind
        if self._scratch is None:
            scratch, address = _allocated(self.compiled.scratch, frozen)
            kept_alive.append(scratch)
        else:
            address = shared_address + self._scratch
        self._run(self._table.pack(*pointers, address))
        return results


def _bytes_of(shape: Sequence[int], dtype: str) -> int:
    return -(-math.prod(shape) * np.dtype(dtype).itemsize // ALIGNMENT) * ALIGNMENT


def _as_argument(value: Any, shape: tuple[int, ...], dtype: str) -> np.ndarray:
    array = np.asarray(value, dtype, order="C")
    if array.shape != shape:
        raise TypeError(f"the program was compiled for an argument of the shape {shape}, not {array.shape}")
    return array if array.flags.aligned else array.copy()


def _address(array: np.ndarray) -> int:
    try:
        # Several times as fast as `array.ctypes`, but only for an array that has entries and may be written.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data


def _allocated(size: int, frozen: bool) -> tuple[np.ndarray, int]:
    """Return memory and its address, which is aligned so that JAX can take it over without a copy."""
    memory = np.empty(size + ALIGNMENT, np.uint8)
    address = _address(memory)
    memory.flags.writeable = not frozen
    return memory[(skipped := -address % ALIGNMENT) :], address + skipped
