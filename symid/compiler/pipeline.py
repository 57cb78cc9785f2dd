"""A long record on two cores: this thread runs the states ahead, and another has the lanes of `pieces.py` follow."""

import math
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.compiler.dynamics.system import System
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.dynamics.traits import traits_of
from symid.compiler.integrators.march import Outcome, Status
from symid.compiler.integrators.pieces import BLOCK_ROWS, Blocks
from symid.compiler.runtime import xla
from symid.compiler.runtime.devices import default_device
from symid.compiler.runtime.programs import Program, remembered
from symid.spec.model import Model

# A second core takes milliseconds to come into play.
FEWEST_ROWS = 100_000
# Of states times gradient entries. A larger model fills the processor's vectors with its gradients alone.
_MOST_CARRIED = 30


def pays(model: Model, rows: int) -> bool:
    """This does not ask for the number of cores, so that every machine takes the same steps."""
    order = len(model.states)
    is_small = bool(model.unknowns) and order * (len(model.unknowns) + order + 1) <= _MOST_CARRIED
    if not (is_small and rows >= FEWEST_ROWS) or model._is_core or model._stage:
        return False
    # A piece must need nothing but its first states and its own rows.
    traits = traits_of(model)
    return "rk4" in traits.faster_if_even and not traits.is_curved and xla.has_one_kernel(default_device().platform)


class Pipeline:
    """Runge-Kutta steps with gradients on one record. `interval` is its sample time, if it has one."""

    def __init__(self, model: Model, record: RecordArrays, interval: float | None) -> None:
        self._model, self._record, self._longest = model, record, interval or record.longest
        blocks = cache(lambda: Blocks(System(model), bool(interval)))

        def program(name: str, *sizes: int) -> Program:
            numbers = np.zeros(len(model.unknowns) + len(model.knowns) + len(model.rest_levels) + 4)
            arguments = (numbers, self._window(0, 1), *map(np.zeros, sizes))
            key = (name, model.structure, bool(interval))
            return remembered(
                key, lambda: xla.compile_ahead(getattr(blocks(), name), arguments, True, options=xla.ONE_THREAD)
            )

        starts, joint = Blocks.sizes(model)
        self._begin, self._ahead, self._fill = (
            program("begin"),
            program("ahead", starts),
            program("fill", starts, joint),
        )

    def _window(self, first: int, count: int) -> Array:
        rows = slice(first, min(first + BLOCK_ROWS + 1, count))
        window = np.vstack([self._record.elapsed[rows], self._record.inputs[:, rows]])
        missing = BLOCK_ROWS + 1 - window.shape[1]
        return np.pad(window, ((0, 0), (0, missing)), "edge") if missing else window

    def run(self, values: Array, knowns: Array, count: int, controls: Array) -> tuple[Array, Array, Status]:
        """The outputs and the Jacobian of the first `count` rows."""
        tolerance, divisions, most_steps = controls.tolist()
        shape = (math.ceil(count / BLOCK_ROWS) * BLOCK_ROWS, len(self._model.outputs))
        tables = _aligned(shape), _aligned((*shape, len(values)))
        steps = self._record.elapsed[count - 1] / self._record.longest
        while True:
            numbers = np.concatenate([values, knowns, [self._record.start, self._longest, tolerance, divisions]])
            wanted, done = self._attempt(numbers, count, tables)
            if done or not 0 < wanted * steps <= most_steps:
                break
            divisions = wanted
        outcome = Outcome.DONE if done else Outcome.TOO_MANY_STEPS
        return tables[0][:count], tables[1][:count], Status(outcome, max(divisions * steps, count - 1), wanted)

    def _attempt(self, numbers: Array, count: int, tables: tuple[Array, Array]) -> list[float]:
        starts, joint = self._begin(numbers, self._window(0, count))
        waiting: deque[tuple[int, Future[list[Array]]]] = deque()

        def fill(window: Array, starts: Any) -> list[Array]:
            nonlocal joint
            parts, joint = self._fill(numbers, window, starts, joint)
            return list(map(np.asarray, parts))

        def store(first: int, filled: Future[list[Array]]) -> None:
            for table, part in zip(tables, filled.result(), strict=True):
                table[first : first + BLOCK_ROWS] = part

        pool = ThreadPoolExecutor(1)
        try:
            for first in range(0, count, BLOCK_ROWS):
                window = self._window(first, count)
                starts = self._ahead(numbers, window, starts)[1].block_until_ready()
                waiting.append((first, pool.submit(fill, window, starts)))
                while waiting and waiting[0][1].done():
                    store(*waiting.popleft())
            while waiting:
                store(*waiting.popleft())
        finally:
            pool.shutdown(cancel_futures=True)
        return list(np.asarray(joint)[-2:].tolist())


def _aligned(shape: tuple[int, ...]) -> Array:
    """JAX takes over an array without copying it only if it begins at a multiple of 64 bytes."""
    room = np.empty(math.prod(shape) + 8)
    return room[-room.ctypes.data % 64 // 8 :][: math.prod(shape)].reshape(shape)
