"""A jaxpr as a flat list of the steps that its results need, with its calls written out."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from symid.native.code import Untranslatable

# Primitives that only call a jaxpr, and the parameters under which the releases of JAX keep it.
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat", "remat2", "native_kernel"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_CALLED = ("jaxpr", "call_jaxpr", "call")
# Primitives that give their operands back. They matter only to transformations, which are over.
_IDENTITIES = {"copy", "copy_p", "stop_gradient", "optimization_barrier", "device_put", "pvary", "real"}
_IDENTITIES |= {"nonbatchable", "nondifferentiable_backward", "unvmap_any", "unvmap_all", "unvmap_max"}
# Primitives that a method of theirs defines by others. The first two are equinox's, on which diffrax stands.
_WRITTEN_IN_JAX = {"maybe_set": "impl", "vprim": "impl", "call_hi_primitive": "to_lojax"}
_WRITES = {"dynamic_update_slice", "scatter", "scatter-add"}


@dataclass(eq=False, slots=True)
class Slot:
    """A value of the program. A constant has its `known` numbers."""

    shape: tuple[int, ...]
    dtype: Any
    known: np.ndarray | None = None


@dataclass(slots=True)
class Step:
    """`ending` are the operands that no later step needs."""

    primitive: str
    operands: list[Slot]
    results: list[Slot]
    parameters: Mapping[str, Any]
    ending: list[Slot] = field(default_factory=list)


class Block:
    """`uses` counts the steps and results that read each slot."""

    def __init__(self, program: Any) -> None:
        jaxpr = getattr(program, "jaxpr", program)
        self.arguments = [_slot_for(it.aval) for it in jaxpr.invars]
        steps: list[Step] = []
        self.results = _write_out(program, self.arguments, steps)
        self.steps = _with_writes_put_off(_needed(steps, self.results))
        self.uses = Counter(self.results)
        for step in reversed(self.steps):
            step.ending = [it for it in dict.fromkeys(step.operands) if it not in self.uses and it.known is None]
            self.uses.update(set(step.operands))


def _slot_for(aval: Any) -> Slot:
    if not isinstance(getattr(aval, "dtype", None), np.dtype):
        raise Untranslatable(f"a value of the kind {aval}")
    return Slot(tuple(aval.shape), aval.dtype)


def _constant(value: Any, aval: Any) -> Slot:
    slot = _slot_for(aval)
    slot.known = np.asarray(value, slot.dtype).reshape(slot.shape)
    return slot


def _write_out(program: Any, arguments: Sequence[Slot], steps: list[Step]) -> list[Slot]:
    """Add the steps of a jaxpr, open or closed, and return its results."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    slots = {name: _constant(value, name.aval) for name, value in zip(jaxpr.constvars, constants, strict=True)}
    slots.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Slot:
        return _constant(atom.val, atom.aval) if isinstance(atom, Literal) else slots[atom]

    for equation in jaxpr.eqns:
        name, parameters, operands = equation.primitive.name, equation.params, [read(it) for it in equation.invars]
        if equation.effects:
            raise Untranslatable(f"the side effects of {name}")
        if name in _CALLS:
            results = _write_out(next(parameters[key] for key in _CALLED if key in parameters), operands, steps)
        elif name in _IDENTITIES and [(it.shape, it.dtype) for it in operands] == [
            (it.aval.shape, it.aval.dtype) for it in equation.outvars
        ]:
            results = operands
        elif name == "select_if_vmap":
            results = operands[1:2]
        elif name in _WRITTEN_IN_JAX:
            shapes = [jax.ShapeDtypeStruct(it.shape, it.dtype) for it in operands]
            written = jax.make_jaxpr(partial(getattr(equation.primitive, _WRITTEN_IN_JAX[name]), **parameters))(*shapes)
            results = _write_out(written, operands, steps)
        else:
            steps.append(Step(name, operands, results := [_slot_for(it.aval) for it in equation.outvars], parameters))
        slots.update(zip(equation.outvars, results, strict=True))
    return [read(it) for it in jaxpr.outvars]


def _needed(steps: Sequence[Step], results: Sequence[Slot]) -> list[Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if any(it in wanted and 0 not in it.shape for it in step.results):
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]


def _with_writes_put_off(steps: Sequence[Step]) -> list[Step]:
    """Return the steps with each write just before its first reader, so that the old array is more often done with."""
    waiting: dict[Slot, Step] = {}
    ordered: list[Step] = []
    for step in steps:
        ordered += [waiting.pop(it) for it in step.operands if it in waiting]
        if step.primitive in _WRITES:
            waiting[step.results[0]] = step
        else:
            ordered.append(step)
    return [*ordered, *waiting.values()]
