"""Where an impulse input may stand: it has no value, and can only add to states."""

from collections.abc import Sequence

import sympy as sp

from symid.spec.building.declarations import Declarations
from symid.spec.building.delays import Delays
from symid.spec.parts import Event, Output


def require_sound_impulses(
    declared: Declarations, delays: Delays, outputs: Sequence[Output], events: Sequence[Event]
) -> None:
    """Refuse an impulse, delayed or not, that stands anywhere but in an affine term of a state's equation."""
    impulses, refusal = sorted(it.name for it in declared.inputs if it.hold == "impulse"), declared.source.error
    doses = {sp.Symbol(name): name for name in impulses}
    doses |= {symbol: channel.source for symbol, channel in delays.channels.items() if channel.source in impulses}
    for dose, name in doses.items():
        keys = ("inputs", name)
        if declared.sample_time is not None:
            raise refusal(keys, "an impulse needs a model in continuous time")
        if any(it.has(dose) for event in events for it in event.expressions):
            raise refusal(keys, "an impulse has no value that an event could use")
        if any(output.equation.has(dose) for output in outputs):
            raise refusal(keys, "an impulse has no value that an output could show; it can only drive states")
        for state in delays.states.values():
            gain = state.equation.diff(dose)
            if state.equation.has(dose) and (gain == 0 or gain.has(*doses)):
                raise refusal(keys, f"the equation of '{state.name}' must be affine in this impulse")
