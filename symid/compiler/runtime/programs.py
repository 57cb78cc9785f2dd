"""Compiled programs, shared by every record of a similar length."""

import contextlib
import math
import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax

from symid.compiler.runtime import store
from symid.compiler.runtime.devices import default_device
from symid.compiler.runtime.process import own_settings, require_threads
from symid.native.code import Untranslatable
from symid.native.kernel import NativeFunction, is_wanted

_MOST_IN_MEMORY = 128
_LONG_RECORD = 16_384
_WORTH_AN_EXACT_SIZE = 2000

# Gives the function to compile. It is called only if no program is found, since that may take seconds.
Build = Callable[[], Callable[..., Any]]


def compiled(function: Callable[..., Any], arguments: Sequence[Any], device: Any) -> Callable[..., Any]:
    """Return the function compiled for arguments like these: as native code where that can be, and else by XLA."""
    with own_settings(), jax.default_device(device):
        traced = jax.jit(function).trace(*arguments)
        if is_wanted(device.platform):
            with contextlib.suppress(Untranslatable):
                return NativeFunction.of(traced)
        return traced.lower().compile()  # type: ignore[no-any-return]


class Program:
    """A compiled function for one device. One that came from disk is on trial until it has run."""

    def __init__(self, key: Any, build: Build, arguments: Sequence[Any], device: Any, stored: bool) -> None:
        self._key, self._device, self._stored = key, device, stored
        found = store.fetch(key, device) if stored else None
        self._rebuild = build if found else None
        self._function = found or self._built(build, arguments)

    def _built(self, build: Build, arguments: Sequence[Any]) -> Callable[..., Any]:
        with own_settings():
            found = compiled(build(), arguments, self._device)
        if self._stored:
            store.keep(self._key, self._device, found)
        return found

    def __call__(self, *arguments: Any, frozen: bool = False) -> Any:
        """Return the results. If they go to the user, they must be `frozen`, as XLA's always are."""
        if (build := self._rebuild) is None:
            return self._run(arguments, frozen)
        try:
            result = jax.block_until_ready(self._run(arguments, frozen))
        except Exception:
            store.discard(self._key, self._device)
            self._function = self._built(build, arguments)
            result = self._run(arguments, frozen)
        self._rebuild = None
        return result

    def _run(self, arguments: Sequence[Any], frozen: bool) -> Any:
        if isinstance(self._function, NativeFunction):
            return self._function(*arguments, frozen=frozen)
        with own_settings():
            return self._function(*arguments)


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


def remembered(key: Any, build: Build, arguments: Sequence[Any], stored: bool = True) -> Program:
    """Return the program for `key` on the default device: from memory, from disk if `stored`, or newly built.

    The key's `repr` must say all that it depends on, the shapes of the `arguments` included.
    """
    require_threads()
    device = default_device()
    key = (key, is_wanted(device.platform))
    with _lock:
        if (key, device) not in _programs:
            _programs[key, device] = Program(key, build, arguments, device, stored)
            if len(_programs) > _MOST_IN_MEMORY:
                _programs.popitem(last=False)
        return _programs[key, device]
