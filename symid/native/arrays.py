"""The arrays of a program while it is translated.

Every array can give the vector of its entries at any lanes of indices. A small array is in registers. A long one is in
memory, or is only a recipe, which is fused into the loop of whatever reads it. Loops take a chunk of neighbouring
entries at a time, so they are vector code as they are written.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np

from symid.native.code import Code, Vector, joined
from symid.native.memory import Buffer, Index, linear

# Up to so many entries an array is one vector, and so many lanes make a chunk of a longer one.
SMALL, CHUNK = 16, 8
# So few entries are one chunk, and need no loop.
_MOST_UNROLLED = 32

Shape = tuple[int, ...]
Position = tuple[Index, ...]


class Array:
    """`buffers` are those that it reads, and `shifted` those that it reads anywhere but at the place asked for."""

    buffers: frozenset[Buffer] = frozenset()
    shifted: frozenset[Buffer] = frozenset()
    # How many operations deep the arithmetic of a recipe is.
    depth = 0

    def __init__(self, code: Code, shape: Sequence[int], dtype: Any) -> None:
        self.code, self.shape, self.dtype, self.size = code, tuple(shape), dtype, math.prod(shape)

    def at(self, position: Position, width: int) -> Vector:
        """Return the entries at a position, which has an index for each axis."""
        raise NotImplementedError("an array without entries is never read")

    def whole(self) -> Vector:
        return self.at(grid(self.shape), self.size)


class InRegisters(Array):
    """Each entry is a lane of one of the `sources`, which `lanes` numbers through. So rearranging it costs nothing."""

    def __init__(self, sources: Sequence[Vector], lanes: np.ndarray) -> None:
        super().__init__(sources[0].code, lanes.shape, sources[0].dtype)
        self.sources, self.lanes = sources, lanes
        self._mark = self.code.mark()
        self._copy: Buffer | None = None

    @classmethod
    def of(cls, vector: Vector, shape: Sequence[int]) -> "InRegisters":
        return cls([vector], np.arange(vector.width).reshape(shape))

    def whole(self) -> Vector:
        return self._picked(self.lanes.ravel())

    def at(self, position: Position, width: int) -> Vector:
        place = linear(position, self.shape)
        if not place.terms:
            return self._picked(self.lanes.ravel()[place.each_offset(width)])
        if self._copy is None and all(source.known is not None for source in self.sources):
            self._copy = Buffer.constant(self.code, self.whole().known)  # type: ignore[arg-type]
        elif self._copy is None:
            # Registers cannot be indexed at run time. The copy is made where the array was, outside any later loop.
            self._copy = Buffer(self.code, self.size, self.dtype)
            self._copy.first = self._mark.time
            with self.code.at(self._mark):
                self._copy.store(Index(np.arange(self.size)), self.whole())
        return self._copy.load(place, width)

    def _picked(self, lanes: np.ndarray) -> Vector:
        if len(self.sources) == 1:
            return self.sources[0].picked(lanes)
        firsts = np.array([0, *accumulate(source.width for source in self.sources)])
        distinct, order = np.unique(lanes, return_inverse=True)
        owners = np.searchsorted(firsts, distinct, side="right") - 1
        parts = [self.sources[k].picked(distinct[owners == k] - firsts[k]) for k in np.unique(owners).tolist()]
        return joined(parts).picked(order)


class InMemory(Array):
    """A whole buffer, row by row. `known` has its numbers if they are constant."""

    def __init__(self, buffer: Buffer, shape: Sequence[int], known: np.ndarray | None = None) -> None:
        super().__init__(buffer.code, shape, buffer.dtype)
        self.buffer, self.buffers, self.known = buffer, frozenset([buffer]), known

    @classmethod
    def fresh(cls, code: Code, shape: Sequence[int], dtype: Any) -> "InMemory":
        return cls(Buffer(code, math.prod(shape), dtype), shape)

    def at(self, position: Position, width: int) -> Vector:
        place = linear(position, self.shape)
        if self.known is not None and not place.terms:
            return self.code.constant(self.known.ravel()[place.each_offset(width)])
        return self.buffer.load(place, width)

    def put(self, position: Position, value: Vector) -> None:
        self.buffer.store(linear(position, self.shape), value)

    def write(self, source: Array, placed: Callable[[Position], Position] = lambda position: position) -> None:
        """Write all of `source`, each entry at the position that `placed` makes of its own."""
        for position, width in chunks(self.code, source.shape):
            self.put(placed(position), source.at(position, width))


class Recipe(Array):
    """An array that is computed where it is read. If it `is_pointwise`, each entry comes from the operands' own."""

    def __init__(
        self,
        code: Code,
        shape: Sequence[int],
        dtype: Any,
        entries: Callable[[Position, int], Vector],
        operands: Sequence[Array] = (),
        *,
        is_pointwise: bool = False,
        cost: int = 1,
    ) -> None:
        super().__init__(code, shape, dtype)
        self._entries = entries
        self.buffers = frozenset[Buffer]().union(*(it.buffers for it in operands))
        self.shifted = frozenset[Buffer]().union(*(it.shifted for it in operands)) if is_pointwise else self.buffers
        self.depth = cost + max((it.depth for it in operands), default=0)

    def at(self, position: Position, width: int) -> Vector:
        return self._entries(position, width)


def constant(code: Code, values: np.ndarray) -> Array:
    if not values.size:
        return Array(code, values.shape, values.dtype)
    if values.size <= SMALL:
        return InRegisters.of(code.constant(values), values.shape)
    return InMemory(Buffer.constant(code, values), values.shape, values)


def in_memory(array: Array) -> InMemory:
    return array if isinstance(array, InMemory) else copied(array)


def copied(array: Array) -> InMemory:
    target = InMemory.fresh(array.code, array.shape, array.dtype)
    target.write(array)
    return target


def writable(array: Array, others: Sequence[Array] = ()) -> InMemory:
    """Return the array in memory that may be overwritten: its own, if no live value and none of `others` reads that."""
    is_free = isinstance(array, InMemory) and array.buffer.is_free
    if is_free and not any(array.buffers & other.buffers for other in others):
        return in_memory(array)
    return copied(array)


def computed(array: Array) -> Array:
    """Return the array in a form that is cheap to read many times."""
    if 0 < array.size <= SMALL and not isinstance(array, InRegisters):
        return InRegisters.of(array.whole(), array.shape)
    return copied(array) if array.depth and array.size else array


@lru_cache(maxsize=256)
def grid(shape: Shape) -> Position:
    """Return the position that has a lane for every entry."""
    return tuple(Index(offsets.ravel()) for offsets in np.indices(shape))


def each_entry(code: Code, shape: Sequence[int]) -> Iterator[Position]:
    """Yield one position, the same in all lanes, inside the loops that take it through a shape."""
    with ExitStack() as loops:
        yield tuple(Index.of(loops.enter_context(code.loop(length))) for length in shape)


def chunks(code: Code, shape: Shape) -> Iterator[tuple[Position, int]]:
    """Yield positions with their numbers of lanes, inside the loops that take them through a shape."""
    size = math.prod(shape)
    if size <= _MOST_UNROLLED:
        yield from [(grid(shape), size)] if size else []
    elif (row := size // shape[0]) > CHUNK:
        with code.loop(shape[0]) as first:
            for position, width in chunks(code, shape[1:]):
                yield (Index.of(first), *position), width
    else:
        rows = CHUNK // row
        with code.loop(shape[0] // rows) as block:
            yield _from_row(Index.of(block) * rows, (rows, *shape[1:]))
        if left := shape[0] % rows:
            yield _from_row(Index(shape[0] - left), (left, *shape[1:]))


def _from_row(first: Index, shape: Shape) -> tuple[Position, int]:
    rows, *others = grid(shape)
    return (first + rows, *others), math.prod(shape)
