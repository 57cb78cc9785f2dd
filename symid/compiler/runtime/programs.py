"""Compiled programs, shared by every record of a similar length."""

import math
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable
from typing import Any

import jax

from symid.compiler.runtime import store
from symid.compiler.runtime.devices import default_device
from symid.compiler.runtime.process import own_settings, require_threads

_MOST_IN_MEMORY = 128
_LONG_RECORD = 16_384
_WORTH_AN_EXACT_SIZE = 2000

# Gives an executable, and whether its one-kernel form also compiles inside a user's own `jit`.
Build = Callable[[], tuple[Any, bool]]


class Program:
    """An executable for one device. One that came from disk is on trial until it has run."""

    kernel_anywhere: bool

    def __init__(self, key: Any, build: Build, device: Any, stored: bool) -> None:
        self._key, self._device, self._stored = key, device, stored
        found = store.fetch(key, device) if stored else None
        self._rebuild = build if found else None
        self._executable, self.kernel_anywhere = found or self._built(build)

    def _built(self, build: Build) -> tuple[Any, bool]:
        with own_settings(), jax.default_device(self._device):
            found = build()
        if self._stored:
            store.keep(self._key, self._device, *found)
        return found

    def __call__(self, *arguments: Any) -> Any:
        with own_settings():
            if build := self._rebuild:
                try:
                    result = jax.block_until_ready(self._executable(*arguments))
                except Exception:
                    store.discard(self._key, self._device)
                    self._executable, self.kernel_anywhere = self._built(build)
                    result = self._executable(*arguments)
                self._rebuild = None
                return result
            return self._executable(*arguments)


_lock = threading.RLock()
_programs: OrderedDict[Any, Program] = OrderedDict()
_sizes: defaultdict[str, frozenset[int]] = defaultdict(frozenset)


def padded_size(structure: str, count: int, unpadded: bool = False) -> int:
    """A size already in use if one is near, and otherwise a round one with room to spare.

    `structure` is the model's digest. If `unpadded`, a model's first long record gets no padding, which would
    have to be cut off after each call.
    """
    if unpadded and not _sizes[structure] and count >= _WORTH_AN_EXACT_SIZE:
        _sizes[structure] |= {count}
    most = max(256, 4 * count) if count < _LONG_RECORD else 1.5 * count
    if not (fitting := [size for size in _sizes[structure] if count <= size <= most]):
        octave = 2 ** math.ceil(math.log2(max(256, 1.25 * count)))
        grain = octave if count < _LONG_RECORD else octave // 16
        fitting = [grain * math.ceil(1.1 * count / grain)]
        _sizes[structure] |= {fitting[0]}
    return min(fitting)


def remembered(key: Any, build: Build, stored: bool = True) -> Program:
    """The program for `key` on the default device: from memory, from disk if `stored`, or newly built.

    The key's `repr` must say all that it depends on.
    """
    require_threads()
    device = default_device()
    with _lock:
        if (key, device) not in _programs:
            _programs[key, device] = Program(key, build, device, stored)
            if len(_programs) > _MOST_IN_MEMORY:
                _programs.popitem(last=False)
        return _programs[key, device]
