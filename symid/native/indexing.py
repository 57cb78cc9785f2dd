"""The primitives that read or write at indices known only at run time. Every index is clamped or checked first."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from symid.native.arrays import (
    SMALL,
    Array,
    InRegisters,
    Position,
    Recipe,
    chunks,
    computed,
    copied,
    each_entry,
    grid,
    writable,
)
from symid.native.blocks import Slot
from symid.native.code import INDEX, Code, Vector, where
from symid.native.layout import Parameters, assembled, broadcast, moved_by, view
from symid.native.memory import Index, linear


def _as_index(start: Vector) -> Vector:
    # The largest unsigned numbers would turn negative.
    return (where(start > 2**62, 2**62, start) if start.dtype == np.uint64 else start).converted(INDEX)


def _clamped(start: Vector, last: int) -> Vector:
    """Return the nearest start from 0 to `last`."""
    start = _as_index(start)
    return where(start < 0, 0, where(start > last, last, start)) if last else start.like(0)


def _is_within(start: Vector, last: int) -> Vector:
    start = _as_index(start)
    return (start >= 0) & (start <= last)


def _starts(starts: Sequence[Array], whole: Array, part: Sequence[int]) -> list[Vector]:
    return [_clamped(it.whole(), size - length) for it, size, length in zip(starts, whole.shape, part, strict=True)]


def dynamic_slice(x: Array, starts: Sequence[Index], shape: Sequence[int]) -> Array:
    """Return a copy, since a view would keep the array from being written in place. `starts` must be in range."""
    part = view(x, shape, moved_by(starts))
    return computed(part) if part.size <= SMALL else copied(part)


def _dynamic_slice(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    x, *starts = operands
    return dynamic_slice(x, [Index.of(it) for it in _starts(starts, x, result.shape)], result.shape)


def _dynamic_update_slice(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    x, update, *given = operands
    if not update.size:
        return x
    starts = _starts(given, x, update.shape)
    move, varying = moved_by([Index.of(it) for it in starts]), [k for k, it in enumerate(starts) if it.known is None]
    if x.size <= SMALL and not varying:
        return assembled(code, result, [(x, lambda position: position), (update, move)])
    if x.size <= SMALL and all(length in (1, size) for length, size in zip(update.shape, x.shape, strict=True)):
        # Choosing lanes is faster than a trip through memory.
        axes = [k for k, length in enumerate(update.shape) if length < x.shape[k]]
        is_new = reduce(Vector.__and__, (grid(x.shape)[k].vector(code, x.size).equals(starts[k]) for k in axes))
        return InRegisters.of(where(is_new, broadcast(update, x.shape).whole(), x.whole()), x.shape)
    if update.buffers & x.buffers:
        update = copied(update)
    target = writable(x)
    target.write(update, move)
    return target


def _gather(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    (x, indices), numbers, sizes = map(computed, operands), parameters["dimension_numbers"], parameters["slice_sizes"]
    skipped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    window_axes = [axis for axis in range(len(x.shape)) if axis not in skipped]
    fills = parameters["mode"].name == "FILL_OR_DROP"

    def entries(position: Position, width: int) -> Vector:
        batch = [index for axis, index in enumerate(position) if axis not in numbers.offset_dims]
        source = [Index()] * len(x.shape)
        for axis, own in zip(window_axes, numbers.offset_dims, strict=True):
            source[axis] = position[own]
        for axis, own in zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True):
            source[axis] = batch[own]
        # Lanes of one window share their start, and are then read together.
        lanes, count = np.arange(width), width
        if (place := linear(batch, indices.shape[:-1])).is_regular and all(it.is_regular for it in batch):
            _, distinct, lanes = np.unique(place.each_offset(width), return_index=True, return_inverse=True)
            batch, count = [index.taken(distinct) for index in batch], len(distinct)
        is_inside = code.constant(np.ones(count, bool))
        for k, axis in enumerate(numbers.start_index_map):
            start, last = indices.at((*batch, Index(k)), count), x.shape[axis] - sizes[axis]
            source[axis] += Index.of(_clamped(start, last), lanes)
            is_inside = is_inside & _is_within(start, last) if fills else is_inside
        found = x.at(tuple(source), width)
        return where(is_inside.picked(lanes), found, parameters["fill_value"]) if fills else found

    return Recipe(code, result.shape, result.dtype, entries, [x, indices])


def _scatter(combine: Callable[[Vector, Vector], Vector] | None) -> Callable[..., Array]:
    def rule(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
        x, indices, updates = operands
        if not updates.size:
            return x
        indices, updates = (copied(it) if it.buffers & x.buffers else it for it in (indices, updates))
        target, numbers = writable(x), parameters["dimension_numbers"]
        skipped = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        window_axes = [axis for axis in range(len(x.shape)) if axis not in skipped]
        window = {axis: updates.shape[own] for axis, own in zip(window_axes, numbers.update_window_dims, strict=True)}
        # One window after another, since they may overlap.
        for batch in each_entry(code, indices.shape[:-1]):
            starts, is_inside = [Index()] * len(x.shape), code.constant(True)
            for axis, own in zip(numbers.operand_batching_dims, numbers.scatter_indices_batching_dims, strict=True):
                starts[axis] = batch[own]
            for k, axis in enumerate(numbers.scatter_dims_to_operand_dims):
                start, last = indices.at((*batch, Index(k)), 1), x.shape[axis] - window.get(axis, 1)
                starts[axis] = Index.of(_clamped(start, last))
                is_inside = is_inside if parameters["mode"].name == "CLIP" else is_inside & _is_within(start, last)
            with code.only_if(is_inside):
                for inside, width in chunks(code, tuple(window.values())):
                    offsets, outer, inner = dict(zip(window, inside, strict=True)), iter(batch), iter(inside)
                    place = tuple(start + offsets.get(axis, 0) for axis, start in enumerate(starts))
                    source = tuple(
                        next(inner) if axis in numbers.update_window_dims else next(outer)
                        for axis in range(len(updates.shape))
                    )
                    value = updates.at(source, width)
                    target.put(place, combine(target.at(place, width), value) if combine else value)
        return target

    return rule


RULES: dict[str, Callable[[Code, Sequence[Array], Parameters, Slot], Array]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": _scatter(None),
    **dict.fromkeys(("scatter-add", "scatter_add"), _scatter(Vector.__add__)),
}
