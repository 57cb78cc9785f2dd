"""The primitives that rearrange entries in a way that is known when translating."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from symid.native.arrays import SMALL, Array, InMemory, InRegisters, Position, Recipe, computed, grid, in_memory
from symid.native.blocks import Slot
from symid.native.code import Code, Vector
from symid.native.memory import Index, linear

Move = Callable[[Position], Position]
Parameters = Mapping[str, Any]


def view(x: Array, shape: Sequence[int], source: Move) -> Array:
    """Return the array whose entry at each position is that of `x` at the `source` of that position."""
    found = Recipe(x.code, shape, x.dtype, lambda position, width: x.at(source(position), width), [x], cost=0)
    if isinstance(x, InRegisters) and 0 < found.size <= SMALL:
        place = linear(source(grid(found.shape)), x.shape)
        if not place.terms:
            return InRegisters(x.sources, x.lanes.ravel()[place.each_offset(found.size)].reshape(shape))
    return found


def moved_by(starts: Sequence[Index | int], strides: Sequence[int] | None = None) -> Move:
    steps = strides or [1] * len(starts)
    return lambda position: tuple(it * step + start for it, step, start in zip(position, steps, starts, strict=True))


def assembled(code: Code, result: Slot, parts: Sequence[tuple[Array, Move]]) -> Array:
    """Return the array in which each part stands where its move puts it. Later parts cover earlier ones."""
    parts = [(part, move) for part, move in parts if part.size]
    if np.prod(result.shape) > SMALL:
        whole = InMemory.fresh(code, result.shape, result.dtype)
        for part, move in parts:
            whole.write(part, move)
        return whole
    sources, lanes, first = list[Vector](), np.zeros(result.shape, int), 0
    for part, move in parts:
        held = computed(part)
        assert isinstance(held, InRegisters)
        places = linear(move(grid(held.shape)), result.shape).each_offset(held.size)
        lanes.ravel()[places] = first + held.lanes.ravel()
        sources += held.sources
        first += sum(source.width for source in held.sources)
    return InRegisters(sources, lanes)


def reshaped(x: Array, shape: Sequence[int]) -> Array:
    if isinstance(x, InRegisters):
        return InRegisters(x.sources, x.lanes.reshape(shape))
    old, new = ([axis for axis, length in enumerate(it) if length != 1] for it in (x.shape, shape))
    if isinstance(x, InMemory) or [x.shape[axis] for axis in old] != [shape[axis] for axis in new]:
        stored = in_memory(x)
        return InMemory(stored.buffer, shape, stored.known)
    return _with_axes(x, shape, dict(zip(old, new, strict=True)))


def _with_axes(x: Array, shape: Sequence[int], axes: Mapping[int, int]) -> Array:
    """Return a view in which each axis of `x` runs along the one that `axes` names, or stays at zero."""
    return view(x, shape, lambda at: tuple(at[axes[k]] if k in axes else Index() for k in range(len(x.shape))))


def broadcast(x: Array, shape: Sequence[int], axes: Sequence[int] | None = None) -> Array:
    """Return `x` spread over a shape, with its axes along `axes`, or else along the last ones."""
    if x.shape == tuple(shape) and axes in (None, tuple(range(len(shape)))):
        return x
    axes = range(len(shape) - len(x.shape), len(shape)) if axes is None else axes
    if x.size < np.prod(shape):
        x = computed(x)
    elif isinstance(x, InMemory) and list(axes) == sorted(axes):
        return reshaped(x, shape)
    return _with_axes(x, shape, {own: axis for own, axis in enumerate(axes) if x.shape[own] != 1})


def _transposed(x: Array, order: Sequence[int]) -> Array:
    return _with_axes(x, [x.shape[axis] for axis in order], {axis: k for k, axis in enumerate(order)})


def _reshape(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    order = parameters.get("dimensions")
    return reshaped(_transposed(operands[0], order) if order else operands[0], result.shape)


def _reverse(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    is_reversed = [axis in parameters["dimensions"] for axis in range(len(result.shape))]
    starts = [length - 1 if it else 0 for length, it in zip(result.shape, is_reversed, strict=True)]
    return view(operands[0], result.shape, moved_by(starts, [-1 if it else 1 for it in is_reversed]))


def _along(axis: int, rank: int, start: int) -> Move:
    return moved_by([start if own == axis else 0 for own in range(rank)])


def _concatenated(code: Code, parts: Sequence[Array], axis: int, result: Slot) -> Array:
    starts = accumulate((part.shape[axis] for part in parts), initial=0)
    return assembled(
        code, result, [(it, _along(axis, len(result.shape), k)) for it, k in zip(parts, starts, strict=False)]
    )


def _stack(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    axis = parameters["axis"]
    shape = (*result.shape[:axis], 1, *result.shape[axis + 1 :])
    return _concatenated(code, [reshaped(it, shape) for it in operands], axis, result)


def _tile(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    x = operands[0]
    shape = [length for pair in zip(parameters["reps"], x.shape, strict=True) for length in pair]
    return reshaped(broadcast(x, shape, tuple(range(1, len(shape), 2))), result.shape)


def _pad(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    x, filler = operands
    lows, _, gaps = np.array(parameters["padding_config"], int).reshape(-1, 3).T
    strides = gaps + 1
    # Negative padding cuts entries off.
    firsts = np.maximum(-(lows // strides), 0)
    lengths = np.maximum(np.minimum(x.shape, -((lows - np.array(result.shape, int)) // strides)) - firsts, 0)
    kept = view(x, lengths.astype(int).tolist(), moved_by(firsts.tolist()))
    place = moved_by((lows + firsts * strides).tolist(), strides.tolist())
    return assembled(code, result, [(broadcast(filler, result.shape), lambda position: position), (kept, place)])


def _iota(code: Code, operands: Sequence[Array], parameters: Parameters, result: Slot) -> Array:
    def entries(position: Position, width: int) -> Any:
        return position[parameters["dimension"]].vector(code, width).converted(result.dtype)

    return Recipe(code, result.shape, result.dtype, entries, cost=0)


def split(x: Array, parameters: Parameters, results: Sequence[Slot]) -> list[Array]:
    x, axis = computed(x), parameters["axis"]
    starts = accumulate(parameters["sizes"], initial=0)
    return [view(x, it.shape, _along(axis, len(x.shape), start)) for it, start in zip(results, starts, strict=False)]


def unstack(x: Array, parameters: Parameters, results: Sequence[Slot]) -> list[Array]:
    x, axis = computed(x), parameters["axis"]

    def layer(number: int) -> Move:
        return lambda position: (*position[:axis], Index(number), *position[axis:])

    return [view(x, it.shape, layer(number)) for number, it in enumerate(results)]


RULES: dict[str, Callable[[Code, Sequence[Array], Parameters, Slot], Array]] = {
    "reshape": _reshape,
    "squeeze": lambda code, xs, parameters, result: reshaped(xs[0], result.shape),
    "broadcast_in_dim": lambda code, xs, p, result: broadcast(xs[0], result.shape, tuple(p["broadcast_dimensions"])),
    "transpose": lambda code, xs, parameters, result: _transposed(xs[0], parameters["permutation"]),
    "slice": lambda code, xs, p, result: view(xs[0], result.shape, moved_by(p["start_indices"], p["strides"])),
    "rev": _reverse,
    "concatenate": lambda code, xs, parameters, result: _concatenated(code, xs, parameters["dimension"], result),
    "stack": _stack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
}
