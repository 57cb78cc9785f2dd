"""Compiled programs, shared by every record of a similar length."""

import math
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from symid.compiler import store, xla
from symid.compiler.program import Recipe, assemble
from symid.spec.model import Model

_MOST_IN_MEMORY = 128
_LONG_RECORD = 16_384
_WORTH_A_SNUG_SIZE = 2000


class Program(NamedTuple):
    call: Any
    # Whether the one-kernel form also compiles inside a user's own `jit`.
    kernel_anywhere: bool


_lock = threading.RLock()
_programs: OrderedDict[Any, Program] = OrderedDict()
_sizes: defaultdict[str, set[int]] = defaultdict(set)


def padded_size(model: Model, count: int, snug: bool = False) -> int:
    """A size already in use if one is near, and otherwise a round one with room to spare.

    If `snug`, a model's first long record gets no padding, which would have to be cut off after each call.
    """
    sizes = _sizes[model.structure]
    if snug and not sizes and count >= _WORTH_A_SNUG_SIZE:
        sizes.add(count)
    most = max(256, 4 * count) if count < _LONG_RECORD else 1.5 * count
    if not (fitting := [size for size in sizes if count <= size <= most]):
        octave = 2 ** math.ceil(math.log2(max(256, 1.25 * count)))
        grain = octave if count < _LONG_RECORD else octave // 16
        fitting = [grain * math.ceil(1.1 * count / grain)]
        sizes.add(fitting[0])
    return min(fitting)


def program_for(model: Model, recipe: Recipe, arguments: tuple[Any, ...]) -> Program:
    kernel = xla.has_one_kernel(jax.default_backend())
    key = (model.structure, recipe, len(arguments[2].elapsed), kernel)
    return remembered(key, lambda: xla.compile_ahead(assemble(model, recipe), arguments, kernel))


def remembered(key: Any, build: Callable[[], tuple[Any, bool]]) -> Program:
    """The program for `key`: from memory, from disk, or newly built.

    The key's `repr` must say all that it depends on.
    """
    with _lock:
        if key not in _programs:
            if (found := store.fetch(key)) is None:
                found = build()
                store.keep(key, *found)
            _programs[key] = Program(*found)
            if len(_programs) > _MOST_IN_MEMORY:
                _programs.popitem(last=False)
        return _programs[key]
