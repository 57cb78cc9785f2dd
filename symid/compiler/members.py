"""One simulation that becomes the sweep's lanes under `jax.vmap`.

In a batch of descents, some members have arrived while others go on. So a member says whether it is `wanted`. On a CPU
those that are go first, and only as many groups of lanes run as they fill.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.dynamics.timeline import RecordArrays
from symid.compiler.dynamics.traits import traits_of
from symid.compiler.integrators.assembly import Recipe, assemble, takes_lanes
from symid.compiler.integrators.march import Observer
from symid.compiler.symbolic.terms import Value
from symid.native.kernel import kernel
from symid.spec.model import Model

# Fewer members run sooner one by one than in lanes that are mostly padding.
_FEWEST_IN_LANES = 4


class Member(NamedTuple):
    """`own` is what the observer is made from."""

    unknowns: Value
    knowns: Value
    record: RecordArrays
    controls: Value
    own: Any = None


def simulation(
    model: Model, recipe: Recipe, is_cpu: bool, observer: Callable[[Any], Observer] = lambda own: Observer()
) -> Callable[[Value, Member], tuple[Any, Value]]:
    """From `wanted` and a member to what the observer kept and the status. Those are zeros if it is not wanted."""

    @cache
    def program(lanes: bool) -> Callable[[Member], Any]:
        run = assemble(model, replace(recipe, lanes=True, even=False) if lanes else recipe)
        # Jitted, so that it is traced once for its shapes and for its use.
        return jax.jit(kernel(lambda it: run(*it[:4], observer(it.own))))

    def alone(wanted: Value, member: Member) -> Any:
        blank = _zeros(jax.eval_shape(program(False), member))
        return lax.cond(wanted, program(False), lambda _: blank, member)

    def together(size: int, batched: Member, wanted: Value, members: Member) -> Any:
        has_own_times = batched.record.elapsed or batched.record.count
        lanes = takes_lanes(model, recipe.integrator) and not model._filtering and size >= _FEWEST_IN_LANES
        lanes &= not (has_own_times and traits_of(model).is_curved)
        if not is_cpu and not lanes:
            return jax.vmap(program(False), [jax.tree.map(lambda it: 0 if it else None, batched)])(members)
        if not is_cpu:
            return _in_lanes(program(True), size, batched, members)
        if lanes:
            return _in_groups(
                partial(_in_lanes, program(True), CPU_LANES, batched), CPU_LANES, batched, wanted, members
            )

        def one(group: Member) -> Any:
            found = program(False)(jax.tree.map(lambda it, own: it[0] if own else it, group, batched))
            return jax.tree.map(lambda it: it[None], found)

        return _in_groups(one, 1, batched, wanted, members)

    def batch_of(size: int, batched: Member) -> Callable[[Value, Member], Any]:
        """A further `vmap` only makes the batch longer."""
        function = custom_vmap(partial(together, size, batched))

        @function.def_vmap
        def longer(outer: int, also: Any, wanted: Value, members: Member) -> Any:
            def flat(leaf: Value, is_outer: bool, is_inner: bool) -> Value:
                if not (is_outer or is_inner):
                    return leaf
                leaf = leaf if is_outer else leaf[None]
                leaf = leaf if is_inner else leaf[:, None]
                return jnp.broadcast_to(leaf, (outer, size, *leaf.shape[2:])).reshape(outer * size, *leaf.shape[2:])

            either = jax.tree.map(lambda a, b: a or b, also[1], batched)
            found = batch_of(outer * size, either)(
                flat(wanted, also[0], True), jax.tree.map(flat, members, also[1], batched)
            )
            return _all_batched(jax.tree.map(lambda it: it.reshape(outer, size, *it.shape[1:]), found))

        return function

    single = custom_vmap(alone)
    single.def_vmap(
        lambda size, batched, wanted, members: _all_batched(
            batch_of(size, batched[1])(jnp.broadcast_to(wanted, size), members)
        )
    )
    return single


def _all_batched(results: Any) -> tuple[Any, Any]:
    return results, jax.tree.map(lambda _: True, results)


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), shapes)


def _in_lanes(program: Callable[[Member], Any], size: int, batched: Member, members: Member) -> Any:
    def last(leaf: Value, own: bool, always: bool = True) -> Value:
        if own:
            return jnp.moveaxis(leaf, 0, -1)
        return jnp.broadcast_to(leaf[..., None], (*leaf.shape, size)) if always else leaf

    record = jax.tree.map(partial(last, always=False), members.record, batched.record)
    if batched.record.elapsed or batched.record.count:
        # A record that has ended takes steps of no length.
        record = jax.tree.map(
            last, members.record._replace(inputs=None), batched.record._replace(inputs=None)
        )._replace(inputs=record.inputs)
        ends = jnp.take_along_axis(record.elapsed, record.count[None] - 1, axis=0)
        record = record._replace(elapsed=jnp.minimum(record.elapsed, ends), count=jnp.max(record.count))
    own = jax.tree.map(lambda leaf, own: last(leaf, own) if own else leaf[..., None], members.own, batched.own)
    unknowns, knowns, controls = map(last, *((it.unknowns, it.knowns, it.controls) for it in (members, batched)))
    return jax.tree.map(lambda it: jnp.moveaxis(it, -1, 0), program(Member(unknowns, knowns, record, controls, own)))


def _in_groups(run: Callable[[Member], Any], width: int, batched: Member, wanted: Value, members: Member) -> Any:
    size, count = len(wanted), jnp.sum(wanted)
    # Those of like length and like steps go together, since a group takes as long as its slowest.
    effort = members.record.count * members.controls[..., 1]
    order = jnp.argsort(jnp.where(wanted, effort, jnp.inf))

    def group(number: Value) -> tuple[Value, Member]:
        picked = order[jnp.minimum(number * width + jnp.arange(width), count - 1)]
        return picked, jax.tree.map(lambda it, own: it[picked] if own else it, members, batched)

    def add(number: Value, results: Any) -> Any:
        picked, own = group(number)
        return jax.tree.map(lambda all_, part: all_.at[picked].set(part), results, run(own))

    shapes = jax.eval_shape(lambda: run(group(0)[1]))
    blank = jax.tree.map(lambda it: jnp.zeros((size, *it.shape[1:]), it.dtype), shapes)
    return lax.fori_loop(0, (count + width - 1) // width, add, blank)
