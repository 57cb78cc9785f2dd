"""The primitives that combine entries along axes: sums and their like, products of matrices, and sorting."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from symid.native import pointwise
from symid.native.arrays import (
    CHUNK,
    SMALL,
    Array,
    InMemory,
    InRegisters,
    Position,
    Recipe,
    Shape,
    chunks,
    computed,
    copied,
    each_entry,
    grid,
)
from symid.native.blocks import Slot
from symid.native.code import Code, Untranslatable, Variable, Vector, where
from symid.native.layout import Parameters
from symid.native.memory import Index

Combine = Callable[[Vector, Vector], Vector]
# The terms at a position of the result and one among the axes that are summed over.
Terms = Callable[[Position, Position, int], Vector]

# So many terms are written out one by one, and more get a loop.
_MOST_UNROLLED = 8
# With fewer results than this, the lanes go to the terms.
_FEW_RESULTS = 4
# Sorting by insertion takes a time that grows with the square.
_LONGEST_SORTED = 4096
_COMBINATIONS: dict[str, Combine] = {
    "sum": pointwise.add,
    "prod": Vector.__mul__,
    "max": pointwise.maximum,
    "min": pointwise.minimum,
    "and": Vector.__and__,
    "or": Vector.__or__,
}


def _neutral(kind: str, dtype: Any) -> Any:
    """Return the number that leaves any other as it is in this kind of combination."""
    if kind in ("max", "min"):
        limits = {"f": (-np.inf, np.inf), "b": (False, True)}.get(dtype.kind)
        return np.array((limits or (np.iinfo(dtype).min, np.iinfo(dtype).max))[kind == "min"], dtype)
    return ~np.zeros((), dtype) if kind == "and" else np.array(kind == "prod", dtype)


def _reduced(
    code: Code, result: Slot, over: Shape, kind: str, terms: Terms, operands: Sequence[Array], is_innermost: bool
) -> Array:
    """Return the combination of the terms over a shape. If that `is_innermost`, they are neighbours in memory."""
    combine, count, size = _COMBINATIONS[kind], math.prod(over), math.prod(result.shape)

    def neutral(width: int) -> Vector:
        return code.constant(np.full(width, _neutral(kind, result.dtype)))

    def across_results(position: Position, width: int) -> Vector:
        if count <= _MOST_UNROLLED or count * size <= SMALL:
            each = [terms(position, tuple(map(Index, own)), width) for own in np.ndindex(over)]
            return reduce(combine, each) if each else neutral(width)
        total = Variable.of(neutral(width))
        for own in each_entry(code, over):
            total.set(combine(total.get(), terms(position, own, width)))
        return total.get()

    def across_terms(position: Position) -> Vector:
        # The last chunk may be narrower, and so has a total of its own.
        before, totals = code.mark(), {}
        for own, width in chunks(code, over):
            if width not in totals:
                with code.at(before):
                    totals[width] = Variable.of(neutral(width))
            totals[width].set(combine(totals[width].get(), terms(position, own, width)))
        return reduce(combine, (total.get().folded(combine) for total in totals.values()))

    if count > 1 and size < _FEW_RESULTS and count * size <= SMALL:
        everything = grid((*over, *result.shape))
        found = terms(everything[len(over) :], everything[: len(over)], count * size).folded(combine, size)
        return InRegisters.of(found, result.shape)
    if count >= CHUNK and (is_innermost or size == 1):
        target = InMemory.fresh(code, result.shape, result.dtype)
        for position in each_entry(code, result.shape):
            target.put(position, across_terms(position))
        return target
    return Recipe(code, result.shape, result.dtype, across_results, operands, cost=max(count, 1))


def _merged(rank: int, *parts: tuple[Sequence[int], Sequence[Index]]) -> Position:
    """Return the position that has each part's indices on that part's axes."""
    found = {axis: index for axes, indices in parts for axis, index in zip(axes, indices, strict=True)}
    return tuple(found[axis] for axis in range(rank))


def _others(x: Array, *axes: int) -> list[int]:
    return [axis for axis in range(len(x.shape)) if axis not in axes]


def _is_last(x: Array, axes: Sequence[int]) -> bool:
    return max((axis for axis, length in enumerate(x.shape) if length > 1), default=-1) in axes


def _reduce(kind: str) -> Callable[..., Array]:
    def rule(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
        x, axes = operands[0], sorted(parameters["axes"])

        def terms(position: Position, own: Position, width: int) -> Vector:
            return x.at(_merged(len(x.shape), (_others(x, *axes), position), (axes, own)), width)

        return _reduced(code, result, tuple(x.shape[axis] for axis in axes), kind, terms, [x], _is_last(x, axes))

    return rule


def is_any(x: Array) -> Vector:
    """Return whether any entry is true."""
    return _reduce("or")(x.code, [x], {"axes": range(len(x.shape))}, Slot((), x.dtype)).whole()


def _dot_general(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    (left, right), (summed, batches) = map(computed, operands), parameters["dimension_numbers"]
    free = [_others(x, *summed[k], *batches[k]) for k, x in enumerate((left, right))]
    shared, middle = len(batches[0]), len(batches[0]) + len(free[0])

    def terms(position: Position, own: Position, width: int) -> Vector:
        a, b = (
            x.at(_merged(len(x.shape), (batches[k], position[:shared]), (free[k], outer), (summed[k], own)), width)
            for k, (x, outer) in enumerate([(left, position[shared:middle]), (right, position[middle:])])
        )
        return a.converted(result.dtype) * b.converted(result.dtype)

    over = tuple(left.shape[axis] for axis in summed[0])
    is_innermost = _is_last(left, summed[0]) and _is_last(right, summed[1])
    return _reduced(code, result, over, "sum", terms, [left, right], is_innermost)


def _arg_extreme(beats: Combine) -> Callable[..., Array]:
    def rule(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
        x, [axis] = operands[0], parameters["axes"]

        def entries(position: Position, width: int) -> Vector:
            def entry(index: Index) -> Vector:
                return x.at((*position[:axis], index, *position[axis:]), width)

            best, place = Variable.of(entry(Index())), Variable.of(code.constant(np.zeros(width, result.dtype)))
            is_short = x.shape[axis] <= _MOST_UNROLLED
            for [index] in (
                [[Index(k)] for k in range(1, x.shape[axis])] if is_short else each_entry(code, [x.shape[axis]])
            ):
                new, old = entry(index), best.get()
                # The first NaN wins.
                wins = beats(new, old) | (new.differs(new) & old.equals(old))
                best.set(where(wins, new, old))
                place.set(where(wins, index.vector(code, width).converted(result.dtype), place.get()))
            return place.get()

        return Recipe(code, result.shape, result.dtype, entries, [x], cost=x.shape[axis])

    return rule


def _cumulative(kind: str) -> Callable[..., Array]:
    def rule(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
        x, axis, target = operands[0], parameters["axis"], InMemory.fresh(code, result.shape, result.dtype)
        for others, width in chunks(code, tuple(x.shape[own] for own in _others(x, axis))):
            total = Variable.of(code.constant(np.full(width, _neutral(kind, result.dtype))))
            for [index] in each_entry(code, [x.shape[axis]]):
                index = index * -1 + (x.shape[axis] - 1) if parameters["reverse"] else index
                position = (*others[:axis], index, *others[axis:])
                total.set(_COMBINATIONS[kind](total.get(), x.at(position, width)))
                target.put(position, total.get())
        return target

    return rule


def sort(code: Code, operands: Sequence[Array], parameters: Parameters) -> list[Array]:
    """Return the operands in the stable order of the first one, with NaN last."""
    axis, shape = parameters["dimension"], operands[0].shape
    if parameters["num_keys"] != 1 or shape[axis] > _LONGEST_SORTED:
        raise Untranslatable("a long sort, or one by several keys")
    targets = [copied(it) for it in operands]
    for others in each_entry(code, [shape[own] for own in _others(operands[0], axis)]):
        with code.loop(shape[axis]) as last:
            _insert(targets, last, lambda index, others=others: (*others[:axis], Index.of(index), *others[axis:]))  # type: ignore[misc]
    return [*targets]


def _insert(targets: Sequence[InMemory], last: Vector, position: Callable[[Vector], Position]) -> None:
    """Move the entries at `last` down to their place among the sorted ones before them."""
    moving, hole = [it.at(position(last), 1) for it in targets], Variable.of(last)

    def belongs_lower() -> Vector:
        has_room = hole.get() > 0
        before = targets[0].at(position(where(has_room, hole.get() - 1, 0)), 1)
        return has_room & pointwise.sorts_before(moving[0], before)

    with last.code.loop_while(belongs_lower):
        for target in targets:
            target.put(position(hole.get()), target.at(position(hole.get() - 1), 1))
        hole.set(hole.get() - 1)
    for target, value in zip(targets, moving, strict=True):
        target.put(position(hole.get()), value)


RULES: dict[str, Callable[[Code, Sequence[Array], Parameters, Slot], Array]] = {
    **{f"reduce_{kind}": _reduce(kind) for kind in _COMBINATIONS},
    **{f"cum{kind}": _cumulative(kind) for kind in ("sum", "prod", "max", "min")},
    "dot_general": _dot_general,
    "argmax": _arg_extreme(Vector.__gt__),
    "argmin": _arg_extreme(Vector.__lt__),
}
