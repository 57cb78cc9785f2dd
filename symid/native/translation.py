"""From a jaxpr to the text of an LLVM function: its steps in order, with its loops and branches.

An array is overwritten in place when no live value reads its buffer. Each value that a later step needs *holds* the
buffers that it reads, and so does a loop for all that it reads again in its next pass.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from symid.native import indexing, layout, pointwise, reductions
from symid.native.arrays import (
    SMALL,
    Array,
    InMemory,
    InRegisters,
    Position,
    Recipe,
    computed,
    constant,
    copied,
    writable,
)
from symid.native.blocks import Block, Slot, Step
from symid.native.code import Code, Untranslatable, Variable, Vector, where
from symid.native.memory import Buffer, Index, lay_out_scratch

_RULES = layout.RULES | indexing.RULES | reductions.RULES
# A recipe deeper than this is computed, which bounds the length of one loop's body, and Python's recursion.
_DEEPEST_RECIPE = 40


class Translation(NamedTuple):
    """`body` reads `%argument0`, ..., writes `%result0`, ..., and needs `scratch` bytes at `%scratch`."""

    body: str
    declarations: str
    scratch: int


def translated(program: Any) -> Translation:
    """Return a closed jaxpr in LLVM's language, or raise `Untranslatable`."""
    code, block = Code(), Block(program)
    arguments = [computed(_at_pointer(code, it, f"%argument{k}")) for k, it in enumerate(block.arguments)]
    targets = [_at_pointer(code, it, f"%result{k}") for k, it in enumerate(block.results)]
    _assign(targets, run(code, block, arguments))
    scratch = lay_out_scratch(code, "%scratch")
    return Translation(code.body(), "\n".join(code.globals.values()), scratch)


def _at_pointer(code: Code, slot: Slot, pointer: str) -> InMemory:
    return InMemory(Buffer(code, int(np.prod(slot.shape)), slot.dtype, pointer), slot.shape)


def run(code: Code, block: Block, arguments: Sequence[Array]) -> list[Array]:
    """Emit a block, and return its results, which hold nothing."""
    values: dict[Slot, Array] = {}

    def keep(slots: Sequence[Slot], arrays: Sequence[Array]) -> None:
        for slot, array in zip(slots, arrays, strict=True):
            if block.uses[slot] and 0 not in slot.shape:
                if (array.shape, array.dtype) != (slot.shape, slot.dtype):
                    raise Untranslatable(f"a result of the shape {array.shape} and type {array.dtype}, for {slot}")
                is_reread = block.uses[slot] > 1 or array.depth > _DEEPEST_RECIPE
                values[slot] = array = computed(array) if is_reread or array.size <= SMALL else array
                _hold([array], 1)

    def read(slot: Slot) -> Array:
        if 0 in slot.shape:
            return Array(code, slot.shape, slot.dtype)
        return values[slot] if slot.known is None else constant(code, slot.known)

    keep(block.arguments, arguments)
    for step in block.steps:
        operands = [read(slot) for slot in step.operands]
        _hold([values.pop(slot) for slot in step.ending if slot in values], -1)
        keep(step.results, _results(code, step, operands))
    results = [read(slot) for slot in block.results]
    _hold(values.values(), -1)
    return results


def _hold(arrays: Iterable[Array], change: int) -> None:
    for array in arrays:
        for buffer in array.buffers:
            buffer.holders += change


@contextmanager
def _holding(arrays: Sequence[Array]) -> Iterator[None]:
    _hold(arrays, 1)
    yield
    _hold(arrays, -1)


def _results(code: Code, step: Step, operands: list[Array]) -> Sequence[Array]:
    name, parameters, result = step.primitive, step.parameters, step.results[0]
    if rule := pointwise.rule_for(name, parameters):
        return [_pointwise(rule, operands, result)]
    if name in _RULES:
        return [_RULES[name](code, operands, parameters, result)]
    if name in ("split", "unstack"):
        return getattr(layout, name)(operands[0], parameters, step.results)  # type: ignore[no-any-return]
    if name == "sort":
        return reductions.sort(code, operands, parameters)
    if name == "platform_index":
        platforms = [names is None or "cpu" in names for names in parameters["platforms"]]
        return [constant(code, np.array([*platforms, True].index(True), result.dtype))]
    if name in _CONTROL:
        return _CONTROL[name](code, step, operands)
    raise Untranslatable(f"the primitive {name}")


def _pointwise(rule: pointwise.Rule, operands: Sequence[Array], result: Slot) -> Array:
    spread = [it if it.size == 1 else layout.broadcast(it, result.shape) for it in operands]
    if (size := max(it.size for it in spread)) <= SMALL:
        return InRegisters.of(rule(*(it.whole().spread(size) for it in spread)), result.shape)

    def entries(position: Position, width: int) -> Vector:
        found = {id(it): it for it in spread}
        vectors = {
            key: it.whole().spread(width) if it.size == 1 else it.at(position, width) for key, it in found.items()
        }
        return rule(*(vectors[id(it)] for it in spread))

    return Recipe(operands[0].code, result.shape, result.dtype, entries, spread, is_pointwise=True)


class _Carried:
    """The values that a loop carries, or that branches give: small ones in variables, and long ones in buffers."""

    def __init__(self, values: Sequence[Array]) -> None:
        self._likes = values
        self._variables = {k: Variable.of(it.whole()) for k, it in enumerate(values) if 0 < it.size <= SMALL}
        self._buffers: dict[int, InMemory] = {}
        _hold(values, 1)
        for k, value in enumerate(values):
            _hold([value], -1)
            if value.size > SMALL:
                self._buffers[k] = writable(value)
                self._buffers[k].buffer.touch()
                _hold([self._buffers[k]], 1)
        _hold(self._buffers.values(), -1)

    def get(self) -> list[Array]:
        for array in self._buffers.values():
            array.buffer.touch()
        return [
            InRegisters.of(self._variables[k].get(), it.shape) if k in self._variables else self._buffers.get(k, it)
            for k, it in enumerate(self._likes)
        ]

    def set(self, values: Sequence[Array]) -> None:
        for k, variable in self._variables.items():
            variable.set(values[k].whole())
        _assign(list(self._buffers.values()), [values[k] for k in self._buffers])


def _assign(targets: Sequence[InMemory], values: Sequence[Array]) -> None:
    """Give each target its value, as if all at once: a value may read any of the targets."""
    waiting = {k: it for k, it in enumerate(values) if it.size and getattr(it, "buffer", None) is not targets[k].buffer}
    own = {target.buffer for target in targets}

    def is_read(k: int) -> bool:
        buffer = targets[k].buffer
        return any(buffer in (value.shifted if other == k else value.buffers) for other, value in waiting.items())

    for k, value in list(waiting.items()):
        if not isinstance(value, InMemory) or not value.buffer.is_free or value.buffer in own:
            continue
        # A value that was made after the target was last read can have been made there.
        if targets[k].buffer.last < value.buffer.first and not is_read(k):
            targets[k].buffer.merge(value.buffer)
            del waiting[k]
    while waiting:
        if (ready := next((k for k in waiting if not is_read(k)), None)) is not None:
            targets[ready].write(waiting.pop(ready))
        else:
            entangled = next(k for k, value in waiting.items() if value.buffers & own)
            waiting[entangled] = copied(waiting[entangled])


def _while(code: Code, step: Step, operands: list[Array]) -> list[Array]:
    test, body = Block(step.parameters["cond_jaxpr"]), Block(step.parameters["body_jaxpr"])
    first = step.parameters["cond_nconsts"]
    constants = [computed(it) for it in operands[: first + step.parameters["body_nconsts"]]]

    answers: list[Array] = []

    def goes_on() -> Vector:
        with _holding(now := carried.get()):
            answers.append(computed(run(code, test, [*constants[:first], *now])[0]))
        return reductions.is_any(answers[0])

    with _holding(constants):
        carried = _Carried(operands[len(constants) :])
        with code.loop_while(goes_on):
            [answer], before = answers, carried.get()
            # Under `vmap` each member has its own answer, and one that has finished keeps what it had.
            with _holding([answer, *before] if answer.size > 1 else []):
                after = run(code, body, [*constants[first:], *before])
            carried.set(after if answer.size == 1 else [_chosen(answer, *it) for it in zip(after, before, strict=True)])
    return carried.get()


def _chosen(condition: Array, yes: Array, no: Array) -> Array:
    """Return `yes` where the condition holds, which has their first axes, and `no` elsewhere."""
    if not no.size:
        return no
    spread = layout.broadcast(condition, no.shape, tuple(range(len(condition.shape))))
    return _pointwise(where, [spread, yes, no], Slot(no.shape, no.dtype))


def _scan(code: Code, step: Step, operands: list[Array]) -> list[Array]:
    body, length = Block(step.parameters["jaxpr"]), step.parameters["length"]
    first, count = _scan_counts(step)
    constants, rows = ([computed(it) for it in part] for part in (operands[:first], operands[first + count :]))
    stacks = [InMemory.fresh(code, it.shape, it.dtype) for it in step.results[count:]]
    with _holding([*constants, *rows]):
        carried = _Carried(operands[first : first + count])
        if length:
            with code.loop(length) as number:
                row = Index.of(number) * -1 + (length - 1) if step.parameters["reverse"] else Index.of(number)
                own = [layout.view(it, it.shape[1:], lambda position: (row, *position)) for it in rows]
                results = run(code, body, [*constants, *carried.get(), *own])
                for stack, result in zip(stacks, results[count:], strict=True):
                    stack.write(result, lambda position: (row, *position))
                carried.set(results[:count])
    return [*carried.get(), *stacks]


def _scan_counts(step: Step) -> tuple[int, int]:
    """Return how many of a scan's operands are constants, and how many are carried."""
    if "num_carry" in step.parameters:
        return step.parameters["num_consts"], step.parameters["num_carry"]
    # From JAX 0.12 on, a tree of the operands says so.
    constants, carried, _ = step.parameters["ft_in"].unpack()
    return len(constants), len(carried)


def _cond(code: Code, step: Step, operands: list[Array]) -> list[Array]:
    branches, choice = step.parameters["branches"], operands[0].whole()
    if choice.known is not None:
        return run(code, Block(branches[int(choice.known[0])]), operands[1:])
    carried, given = None, [computed(it) for it in operands[1:]]
    for number in code.cases(choice, len(branches)):
        results = run(code, Block(branches[number]), given)
        if carried is None:
            carried = _Carried(results)
        else:
            carried.set(results)
    assert carried is not None
    return carried.get()


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
