"""A model and a choice of integrator, assembled into one pure function:

    (unknowns p, knowns, record, controls) -> (y[k] and dy[k]/dp for every sample k, status)

Only the equations and the `Recipe` are built in. All numbers are arguments, so one program serves any values.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from symid.compiler.dynamics.lanes import Lanes
from symid.compiler.dynamics.large import LargePlant, LargeSystem
from symid.compiler.dynamics.system import Plant, System, known_symbols
from symid.compiler.dynamics.timeline import MergedTimeline, RecordArrays
from symid.compiler.dynamics.traits import has_many_coefficients, traits_of
from symid.compiler.integrators.equilibration import Equilibration
from symid.compiler.integrators.fixed import EvenFixedSteps, FixedSteps, LaneSteps
from symid.compiler.integrators.linear import EvenSteps, EvenTimeline, ExactSteps, LinearEquations
from symid.compiler.integrators.march import Controls, Integrator, Loop, Observer, Outcome, counted_loop, scan_loop
from symid.compiler.symbolic.terms import Value
from symid.spec.model import Model

# From the unknowns, the knowns, a record, the `Controls` as an array and perhaps an observer to what that kept, and the
# `Status` as an array.
Run = Callable[..., tuple[Any, Value]]


@dataclass(frozen=True)
class Recipe:
    """All that a program depends on besides the model's structure and the size of the record."""

    integrator: str
    even: bool = False
    gradients: bool = True
    # The program will be differentiated again, for second derivatives.
    curvature: bool = False
    # With a number of steps for each segment, the program can be differentiated in reverse by its inputs.
    substeps: int | None = None
    # Unknowns and knowns, and the inputs if they differ, have a last axis of members. Only if `takes_lanes`.
    lanes: bool = False
    # The program will be differentiated in reverse by its inputs, whatever steps it takes. Its record is not padded.
    reversible: bool = False


def takes_lanes(model: Model, integrator: str) -> bool:
    """Return whether many members can run as the lanes of one program."""
    return integrator == "rk4" and not model.delays and model._stage is None


def assemble(model: Model, recipe: Recipe) -> Run:
    adaptive = recipe.integrator in ("adaptive", "stiff", "bdf")
    is_large = (adaptive and traits_of(model).is_large) or has_many_coefficients(model)
    system = LargeSystem(model, recipe.reversible) if is_large else System(model, adaptive, recipe.reversible)
    integrator = _integrator(system, recipe)
    loop, count = _loop(recipe), len(known_symbols(model))
    width = len(model.unknowns) if recipe.gradients else 0
    has_probe = width and recipe.integrator == "rk4" and not (recipe.substeps or recipe.reversible)
    extra_entries = (4 - width % 4 if width > 8 else 1) if has_probe else 0
    merged = bool(model.delays) and recipe.integrator != "direct" and not recipe.even
    delayed = {delay.symbol for delay in model.delays if delay.kind != "state"}
    delayed_first = any(output.equation.free_symbols & delayed for output in model.outputs) or any(
        channel.hold == "impulse" and channel.group for channel in system.channels
    )

    equilibration = model._stage and Equilibration(
        model, lambda stage, name: assemble(stage, Recipe(name, gradients=recipe.gradients, curvature=recipe.curvature))
    )

    def run(
        unknowns: Value, knowns: Value, record: RecordArrays, controls: Value, observer: Observer | None = None
    ) -> tuple[Any, Value]:
        knowns, start = (knowns[:count], knowns[count:]) if model._is_core else (knowns, None)
        if equilibration:
            start, has_rested = system.looped(
                partial(equilibration.start, unknowns, knowns, record.inputs[:, 0], controls[0])
            )
        if recipe.lanes:
            plant: Plant = Lanes(system, unknowns, knowns, record, width)
        elif isinstance(system, LargeSystem):
            plant = LargePlant(system, unknowns, knowns, record, width)
        else:
            plant = Plant(system, unknowns, knowns, record, width, extra_entries)
        plant.start = start
        if recipe.even and recipe.integrator == "exact":
            plant.timeline = EvenTimeline(plant.timeline)
        elif merged:
            plant.timeline = MergedTimeline(plant.timeline, delayed_first)
        result, status = integrator(plant).run(observer or Observer(), Controls(*controls), loop)
        status = status._replace(outcome=jnp.where(plant.valid, status.outcome, int(Outcome.NEGATIVE_DELAY)))
        if equilibration:
            status = status._replace(outcome=jnp.where(has_rested, status.outcome, int(Outcome.NEVER_RESTED)))
        # One array, because each result of a compiled call costs time.
        return result, jnp.array(jnp.broadcast_arrays(*status), dtype=unknowns.dtype)

    return run


def _integrator(system: System, recipe: Recipe) -> Callable[[Plant], Integrator]:
    traits = traits_of(system.model)
    if recipe.integrator == "direct":
        return Integrator
    if recipe.lanes and system.impulse_jumps is None:
        return LaneSteps
    if recipe.integrator == "rk4":
        return lambda plant: (EvenFixedSteps if recipe.even and not recipe.reversible else FixedSteps)(
            plant, recipe.substeps
        )
    if recipe.integrator == "exact":
        assert traits.linear is not None
        linear = LinearEquations(system, traits.linear, traits.ramps)
        return lambda plant: (EvenSteps if recipe.even else ExactSteps)(plant, linear)
    if isinstance(system, LargeSystem):
        from symid.compiler.integrators.large import LargeEquations, LargeSteps
        from symid.compiler.integrators.multistep import MultiSteps

        # A step that passes over rows has no derivative by each row's input.
        steps = MultiSteps if recipe.integrator == "bdf" and not recipe.reversible else LargeSteps
        return partial(steps, equations=LargeEquations(system), implicit=recipe.integrator != "adaptive")
    from symid.compiler.integrators.adaptive import AdaptiveEquations, AdaptiveSteps

    equations = AdaptiveEquations(system, traits.moving, kinks=recipe.curvature)
    return lambda plant: AdaptiveSteps(plant, equations, implicit=recipe.integrator == "stiff")


def _loop(recipe: Recipe) -> Loop:
    if recipe.substeps:
        return scan_loop
    if recipe.reversible:
        # Each step's Jacobian is computed again on the way back, since all of them would fill the memory.
        return lambda step, *others: scan_loop(jax.checkpoint(step, prevent_cse=False), *others)
    return counted_loop
