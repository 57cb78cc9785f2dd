"""Buffers, the addresses in them, and the scratch memory that they share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from symid.native.code import BOOL, INDEX, Code, Vector, joined, llvm_type

ALIGNMENT = 64
_BYTE = np.dtype(np.uint8)
# One load and a shuffle beat separate loads if they skip no more than about so many numbers.
_WORTH_SKIPPING = 6

# A scalar that all lanes share, or one for each lane.
Dynamic = Vector | Sequence[Vector]


class Index:
    """A position along one axis for each lane: constant `offsets`, plus multiples of scalars known only at run time.

    Keeping the two apart shows which lanes lie side by side in memory.
    """

    __slots__ = ("offsets", "terms")

    def __init__(self, offsets: Any = 0, terms: tuple[tuple[Dynamic, int], ...] = ()) -> None:
        self.offsets, self.terms = offsets, terms

    @classmethod
    def of(cls, values: Vector, lanes: np.ndarray | None = None) -> "Index":
        """Return the index that is a scalar, or in each lane the entry of `values` that `lanes` names."""
        values = values.converted(INDEX)
        if values.known is not None:
            return cls(int(values.known[0]) if lanes is None else values.known[lanes])
        if lanes is None or values.width == 1:
            return cls(0, ((values, 1),))
        scalars = [values.lane(number) for number in range(values.width)]
        return cls(0, (([scalars[number] for number in lanes.tolist()], 1),))

    def __add__(self, other: "Index | int") -> "Index":
        if isinstance(other, Index):
            return Index(self.offsets + other.offsets, self.terms + other.terms)
        return Index(self.offsets + other, self.terms)

    def __mul__(self, factor: int) -> "Index":
        return Index(self.offsets * factor, tuple((scalars, own * factor) for scalars, own in self.terms))

    @property
    def is_regular(self) -> bool:
        """Whether the lanes differ only by their constant offsets."""
        return all(isinstance(scalars, Vector) for scalars, _ in self.terms)

    def each_offset(self, width: int) -> np.ndarray:
        return self.offsets if np.ndim(self.offsets) else np.full(width, self.offsets)

    def taken(self, lanes: np.ndarray) -> "Index":
        """Return a regular index for only these lanes."""
        return Index(self.offsets[lanes] if np.ndim(self.offsets) else self.offsets, self.terms)

    def groups(self, code: Code, width: int) -> list[tuple[Vector, np.ndarray]]:
        """Return each distinct run-time part, with the lanes that have it."""
        shared = _total(code, [(scalars, factor) for scalars, factor in self.terms if isinstance(scalars, Vector)])
        if not (own := [(scalars, factor) for scalars, factor in self.terms if not isinstance(scalars, Vector)]):
            return [(shared, np.arange(width))]
        found: dict[tuple[str, ...], list[int]] = {}
        for lane in range(width):
            found.setdefault(tuple(scalars[lane].name for scalars, _ in own), []).append(lane)
        return [
            (shared + _total(code, [(scalars[lanes[0]], factor) for scalars, factor in own]), np.array(lanes))
            for lanes in found.values()
        ]

    def vector(self, code: Code, width: int) -> Vector:
        groups = self.groups(code, width)
        bases = _in_order([(base.spread(len(lanes)), lanes) for base, lanes in groups])
        return bases + code.constant(self.each_offset(width).astype(INDEX))


def _total(code: Code, terms: Sequence[tuple[Vector, int]]) -> Vector:
    parts = [scalar if factor == 1 else scalar * factor for scalar, factor in terms]
    return sum(parts[1:], parts[0]) if parts else code.constant(np.int64(0))


def _in_order(parts: Sequence[tuple[Vector, np.ndarray]]) -> Vector:
    """Return one vector from parts that each name the lanes that they fill."""
    return joined([part for part, _ in parts]).picked(np.argsort(np.concatenate([lanes for _, lanes in parts])))


def linear(index: Sequence[Index], shape: Sequence[int]) -> Index:
    """Return the place in an array that is stored row by row."""
    total = Index()
    for along, length in zip(index, shape, strict=True):
        # Along an axis of one entry the position can only be zero.
        total = total * length + along if length > 1 else total
    return total


class Buffer:
    """Memory for one array. Without a `pointer` it is scratch, whose place is chosen when all lives are known.

    `holders` counts the live values that read it. With none, scratch may be overwritten.
    """

    def __init__(self, code: Code, size: int, dtype: Any, pointer: str | None = None) -> None:
        self.code, self.size, self.dtype = code, size, dtype
        self.is_scratch, self.pointer = pointer is None, pointer or code.fresh()
        self.first = self.last = code.time
        self.holders = 0
        self.merged_into: Buffer | None = None
        # Booleans are single bits in registers.
        self._stored = _BYTE if dtype == BOOL else dtype
        code.buffers.append(self)

    @classmethod
    def constant(cls, code: Code, values: np.ndarray) -> "Buffer":
        content = "\\" + values.tobytes().hex("\\")
        name = code.globals.setdefault(content, f"@c{len(code.globals)} = ").partition(" ")[0]
        code.globals[content] = f'{name} = private constant [{values.nbytes} x i8] c"{content}", align {ALIGNMENT}'
        return cls(code, values.size, values.dtype, name)

    @property
    def is_free(self) -> bool:
        return self.is_scratch and not self.holders and self.merged_into is None

    def touch(self) -> None:
        self.last = self.code.time

    def merge(self, other: "Buffer") -> None:
        """Let `other`, whose life has ended, have been this very memory all along."""
        other.merged_into, self.last = self, max(self.last, other.last)

    def load(self, place: Index, width: int) -> Vector:
        offsets, parts = place.each_offset(width), []
        for base, lanes in place.groups(self.code, width):
            wanted = offsets[lanes]
            for low, high in _runs(np.unique(wanted), _WORTH_SKIPPING):
                inside = (wanted >= low) & (wanted < high)
                kind = llvm_type(self._stored, high - low)
                run = self.code.emit(f"load {kind}, {self._address(base, low)}", high - low, self._stored)
                parts.append((run.picked(wanted[inside] - low), lanes[inside]))
        return _in_order(parts).converted(self.dtype)

    def store(self, place: Index, value: Vector) -> None:
        """The place must be regular, and rise from lane to lane."""
        offsets, value = place.each_offset(value.width), value.converted(self._stored)
        [(base, _)] = place.groups(self.code, value.width)
        for low, high in _runs(offsets, 0):
            run = value.picked(np.flatnonzero((offsets >= low) & (offsets < high)))
            self.code.write(f"store {run}, {self._address(base, low)}")

    def _address(self, base: Vector, offset: int) -> str:
        self.touch()
        place = base + offset if offset else base
        pointer = self.code.emit(f"getelementptr {llvm_type(self._stored)}, ptr {self.pointer}, {place}", 1, INDEX)
        return f"ptr {pointer.name}, align {self._stored.itemsize}"


def _runs(offsets: np.ndarray, most_skipped: int) -> list[tuple[int, int]]:
    """Return the ranges that cover rising offsets, bridging gaps until so many numbers of a range are skipped."""
    first, *others = offsets.tolist()
    runs, skipped = [[first, first + 1]], 0
    for offset in others:
        skipped += offset - runs[-1][1]
        if skipped > most_skipped:
            runs.append([offset, offset])
            skipped = 0
        runs[-1][1] = offset + 1
    return [(low, high) for low, high in runs]


def lay_out_scratch(code: Code, scratch: str) -> int:
    """Give each scratch buffer a place after the pointer `scratch`, and return how many bytes they need.

    Buffers whose lives do not overlap share memory.
    """
    own = [it for it in code.buffers if it.is_scratch and it.merged_into is None]
    starts, ends = np.array(code.loops, int).reshape(-1, 2).T
    for buffer in own:
        # What was made before a loop and is used inside is needed until the loop ends.
        buffer.last = ends[(starts >= buffer.first) & (starts <= buffer.last)].max(initial=buffer.last)
    live: list[tuple[int, int, int]] = []
    needed = 0
    for buffer in sorted(own, key=lambda it: it.first):
        size, offset = -(-buffer.size * buffer.dtype.itemsize // ALIGNMENT) * ALIGNMENT, 0
        live = sorted(it for it in live if it[2] >= buffer.first)
        for low, high, _ in live:
            if low - offset >= size:
                break
            offset = high
        live.append((offset, offset + size, buffer.last))
        needed = max(needed, offset + size)
        code.entry.append(f"{buffer.pointer} = getelementptr i8, ptr {scratch}, i64 {offset}")
    for buffer in code.buffers:
        if (root := buffer.merged_into) is not None:
            while root.merged_into is not None:
                root = root.merged_into
            code.entry.append(f"{buffer.pointer} = getelementptr i8, ptr {root.pointer}, i64 0")
    return needed
