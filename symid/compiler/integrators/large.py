"""The adaptive steps of a large model: the same control, on whole vectors, with banded solves where it is stiff."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from symid.compiler.dynamics.large import LargePlant, LargeSystem
from symid.compiler.dynamics.system import States
from symid.compiler.dynamics.timeline import Segment
from symid.compiler.integrators.adaptive import AdaptiveSteps, roots_in
from symid.compiler.integrators.solvers import Linearised
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value

# Of the largest state. Far down a chain the states begin at sizes such as 1e-200, and following those would take ages.
_NEGLIGIBLE = 1e-10


class LargeEquations:
    """What `AdaptiveSteps` asks of the equations. A large model has no switches."""

    modes = resets = stairs = ()

    def __init__(self, system: LargeSystem) -> None:
        powers = [(i, power) for i, equation in enumerate(system.flow) for power in roots_in(equation)]
        self.root_owners = [i for i, _ in powers]
        self.root_bases = system.shapes([power.base for _, power in powers])
        self.root_exponents = system.shapes([power.exp for _, power in powers])


class _Instant(NamedTuple):
    plant: LargePlant
    states: States
    signals: Valuation

    @property
    def valuation(self) -> Value:
        return self.plant.vector(self.states.x, self.signals)

    def slope(self) -> States:
        return self.plant.slope(self.states, self.signals)


class LargeSteps(AdaptiveSteps):
    plant: LargePlant

    def at(self, segment: Segment, past: Any, offset: Value, states: States, modes: Value, side: Value = 1.0) -> Any:
        return _Instant(self.plant, states, segment.signals(offset))

    def _floor_under(self, peaks: Value) -> Value:
        return jnp.maximum(self.floor, _NEGLIGIBLE * jnp.max(peaks))

    def _linearised(self, valuation: Any, size: Value) -> Linearised:
        system = self.plant.system
        entries = lax.stop_gradient(size * system.slopes.with_entries(valuation)[1])
        return Linearised(system.diagonal(entries), lambda weight: system.factored(weight * entries), system.solved)

    def _term_sizes(self, valuation: Any) -> Value:
        return jnp.asarray(self.plant.system.slopes.sizes(valuation))
