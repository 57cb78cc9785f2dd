"""The device program of a sweep: for a chunk of members, each output's `J'J`, sum of squares, and sum of `J`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from symid.batches.workers import sharded
from symid.compiler.dynamics.lanes import CPU_LANES
from symid.compiler.dynamics.system import Plant, States
from symid.compiler.dynamics.timeline import RecordArrays, Segment, Timeline
from symid.compiler.integrators.assembly import Recipe, assemble
from symid.compiler.integrators.march import Observer
from symid.compiler.runtime.programs import compiled, remembered
from symid.compiler.symbolic.terms import Value
from symid.data.signals.signal import Signal
from symid.native.kernel import kernel
from symid.spec.model import Model
from symid.sweeps.operating_point import resting_outputs, shifts


class _Information(Observer):
    """Adds up inside the loop, so that memory does not grow with the record."""

    def __init__(self, lead: int) -> None:
        self.lead = lead

    def start(self, plant: Plant) -> Any:
        outputs, lanes = len(plant.system.model.outputs), plant.zero_gradient.shape[1:]
        # Gradients are scaled by their unknowns, so that their products stay within the range of float32.
        self.sizes = jnp.where(plant.unknowns != 0, plant.unknowns, 1.0)
        self.model = plant.system.model
        # Only an operating point needs the sum of the gradients.
        sums = jnp.zeros((outputs, plant.width, *lanes)) if resting_outputs(self.model).any() else None
        return jnp.zeros((outputs, plant.width, plant.width, *lanes)), jnp.zeros((outputs, *lanes)), sums

    def see(self, seen: Any, outputs: States, segment: Segment) -> tuple[Any, Any]:
        counts = segment.is_row & (segment.index >= self.lead) if self.lead else segment.is_row
        y, gradients = jnp.where(counts, outputs.x, 0.0), jnp.where(counts, outputs.gradients * self.sizes, 0.0)
        sums = None if seen[2] is None else seen[2] + gradients
        return (seen[0] + gradients[:, :, None] * gradients[:, None], seen[1] + y**2, sums), jnp.zeros(0)

    def result(self, seen: Any, kept: Any, timeline: Timeline) -> Any:
        return *seen[:2], None if seen[2] is None else shifts(
            self.model, seen[2], timeline.record.inputs[:, self.lead :], jnp
        )


@dataclass(frozen=True)
class Batch:
    """All that the device program depends on. With a `signal`, each member has a value of each of `varied`."""

    model: Model
    recipe: Recipe
    signal: Signal | None
    varied: tuple[str, ...]
    lead: int = 0

    def core(self, on_cpu: bool) -> Callable[..., Any]:
        """From arrays with a row for each member to their sums and outcomes."""
        run = assemble(self.model, self.recipe)

        def simulate(unknowns: Value, knowns: Value, inputs: Value, record: RecordArrays, controls: Value) -> Any:
            def members(unknowns: Value, knowns: Value, own: Value) -> Any:
                sums, status = run(
                    unknowns,
                    knowns,
                    record if inputs is None else record._replace(inputs=own),
                    controls,
                    _Information(self.lead),
                )
                return sums, status[0]

            arrays = (unknowns, knowns, inputs)
            if not self.recipe.lanes:
                return lax.map(lambda each: members(*each), arrays) if on_cpu else jax.vmap(members)(*arrays)
            count = len(unknowns)
            lanes = math.gcd(count, CPU_LANES) if on_cpu else count
            groups = jax.tree.map(
                lambda it: jnp.moveaxis(it.reshape(count // lanes, lanes, *it.shape[1:]), 1, -1), arrays
            )
            results = lax.map(lambda each: members(*each), groups)
            return jax.tree.map(lambda it: jnp.moveaxis(it, -1, 1).reshape(count, *it.shape[1:-1]), results)

        return simulate

    def with_signals(self, core: Callable[..., Any]) -> Callable[..., Any]:
        """The core, fed with signals that are generated on the device."""

        def generate(settings: Value) -> Value:
            assert self.signal is not None
            # In 64 bits whatever the sweep's precision, so that every edge falls on the same sample.
            changes = dict(zip(self.varied, settings, strict=True))
            return self.signal._generate(
                jnp, [it.name for it in self.model.inputs], changes, bool(self.model.rest_levels)
            )

        def whole(unknowns: Value, knowns: Value, settings: Value, record: RecordArrays, controls: Value) -> Any:
            inputs = jax.vmap(generate)(settings).astype(unknowns.dtype) if self.varied else None
            with jax.enable_x64(unknowns.dtype == jnp.float64):
                return core(unknowns, knowns, inputs, record, controls)

        return whole

    def portable(self, on_cpu: bool = False) -> Callable[..., Any]:
        """Return the whole program, for any device. Its core is native even if a signal's generator cannot be."""
        return self.with_signals(kernel(self.core(on_cpu)))

    def compiled(self, devices: list[Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
        on_cpu = devices[0].platform == "cpu"
        if len(devices) > 1 or not on_cpu:
            function = sharded(self.portable(on_cpu), devices, (True, True, True, False, False))
            return compiled(function, arguments, devices[0])
        shapes = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(arguments)]
        signal = self.signal if self.varied else None
        key = repr(("sweep", self.model.structure, self.recipe, signal, self.varied, self.lead, shapes))
        with jax.default_device(devices[0]):
            return remembered(key, lambda: self.portable(on_cpu=True), arguments)
