"""Remedies for a missing nonlinearity: a static bend at an input or at a sensor.

A bend leaves the signal as it is at an anchor, with a slope of 1 there (or, for a dead zone, outside it). So a gain
keeps its meaning: it is the one at zero, or at the operating point if the signal stays far from zero.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from symid.arrays import Array
from symid.assessment.remedies.draft import Draft, less, number
from symid.assessment.remedies.remedy import AtSignal, Stage

# In units of the largest distance from the anchor. A stronger power is another model, and no bend of this one.
_STRONGEST, _WIDTHS = 2.0, (1e-5, 30.0)


class Shape(NamedTuple):
    """A function of `v`, the distance from the anchor as a share of the largest, and of some amounts.

    Each amount is a width, or else the coefficient of one of the `powers` of `v`. In `formula`, `{0}` and `{1}` are
    the amounts in the signal's unit. It takes `levels` different values of the signal to show the bend.
    """

    name: str
    words: str
    function: Callable[[Array, Array], Array]
    formula: str
    probes: tuple[tuple[float, ...], ...]
    powers: tuple[int, ...] = ()
    levels: int = 3


CURVES = (
    Shape("square", "a curvature", lambda v, a: v + a[0] * v**2, "{v} + {0}*{v}^2", ((0.02,),), (2,)),
    Shape("cube", "a curvature", lambda v, a: v + a[0] * v**3, "{v} + {0}*{v}^3", ((0.02,),), (3,)),
    Shape(
        "curve",
        "a curvature",
        lambda v, a: v + a[0] * v**2 + a[1] * v**3,
        "{v} + {0}*{v}^2 + {1}*{v}^3",
        ((0.02, 0.02), (0.02, -0.02)),
        (2, 3),
        4,
    ),
    Shape(
        "square_law", "a curvature", lambda v, a: v + a[0] * v * np.abs(v), "{v} + {0}*{v}*abs({v})", ((0.02,),), (2,)
    ),
    Shape("saturation", "a soft saturation", lambda v, a: a[0] * np.tanh(v / a[0]), "{0}*tanh({v}/{0})", ((1.0,),)),
)
CORNERS = (
    Shape(
        "dead_zone",
        "a dead zone",
        lambda v, a: v - np.clip(v, -a[0], a[0]),
        "deadzone({v}, {0})",
        ((0.05,), (0.3,)),
    ),
    Shape("limit", "a limit", lambda v, a: np.clip(v, -a[0], a[0]), "clip({v}, -{0}, {0})", ((0.85,), (0.55,))),
    Shape("kink", "two slopes", lambda v, a: v + a[0] * np.maximum(v, 0), "{v} + {0}*max({v}, 0)", ((0.02,),), (1,)),
    Shape("ceiling", "an upper limit", lambda v, a: np.minimum(v, a[0]), "min({v}, {0})", ((0.7,),)),
)


@dataclass(frozen=True, eq=False)
class _Bend(AtSignal):
    shape: Shape

    @property
    def code(self) -> str:
        return "nonlinearity" if self.plant.is_dynamic else "shape"

    @cached_property
    def reach(self) -> float:
        return float(np.nanmax(np.abs(np.concatenate(self.signals) - self.anchor))) or 1.0

    @cached_property
    def probes(self) -> Array:
        return np.array(self.shape.probes)

    @property
    def bounds(self) -> tuple[Array, Array]:
        low, high = (-_STRONGEST, _STRONGEST) if self.shape.powers else _WIDTHS
        return np.full(self.size, low), np.full(self.size, high)

    def start(self, probe: Array, multiple: float) -> Array | None:
        if self.shape.powers:
            return probe * multiple
        return probe if multiple > 0 else None

    def _bent(self, amounts: Array, signal: Array) -> Array:
        return self.anchor + self.reach * self.shape.function((signal - self.anchor) / self.reach, amounts)

    def fault(self, amounts: Array) -> tuple[str, str]:
        place = f"at the input '{self.name}'" if self.is_at_input else "in the sensor or the output"
        if not self.shape.powers:
            return f"{self.shape.words} {place}", f"with one at {amounts[0] * self.reach:.2g} from {self.anchor:.4g}"
        signal = np.concatenate(self.signals)
        most = np.nanmax(np.abs(self._bent(amounts, signal) - signal)) / self.reach
        return f"{self.shape.words} {place}", f"with a bend of up to {float(f'{100 * most:.2g}'):g} %"

    def _written(self, draft: Draft, amounts: Array, signal: str, anchor: float) -> str:
        shape, meaning = self.shape, f"{self.shape.words} of {self.name}"
        names = [
            draft.parameter(f"{self.name}_power{power}", amount / self.reach ** (power - 1), meaning)
            for power, amount in zip(shape.powers, amounts, strict=False)
        ] or [draft.parameter(f"{self.name}_{shape.name}", amounts[0] * self.reach, meaning, 0)]
        formula = shape.formula.format(*names, v=less(signal, anchor))
        return f"{number(anchor)} + {formula}" if anchor else formula


class BentInput(_Bend):
    stage = Stage.BEND_OF_INPUT

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        changed = inputs.copy()
        changed[:, self.number] = self._bent(amounts, inputs[:, self.number])
        return changed

    def write(self, draft: Draft, amounts: Array) -> None:
        def bent() -> str:
            return draft.add("definitions", f"{self.name}_bent", self._written(draft, amounts, self.name, self.anchor))

        draft.replace_input(self.name, bent)


class Backlash(AtSignal):
    """The plant's input only follows once the logged one has crossed a gap. The amount is half that gap."""

    stage = Stage.BEND_OF_INPUT
    rarity = 1

    @property
    def code(self) -> str:
        return "nonlinearity"

    @cached_property
    def probes(self) -> Array:
        return np.array([[0.01], [0.08]]) * np.ptp(np.concatenate(self.signals))

    @property
    def bounds(self) -> tuple[Array, Array]:
        return 1e-3 * self.probes[0], 30 * self.probes[0]

    def start(self, probe: Array, multiple: float) -> Array | None:
        return probe if multiple > 0 else None

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        changed, play = inputs.copy(), float(amounts[0])
        moves = np.diff(inputs[:, self.number], prepend=np.nan) != 0
        levels = inputs[moves, self.number].tolist()
        followed = accumulate(levels, lambda held, level: min(max(held, level - play), level + play))
        changed[:, self.number] = np.fromiter(followed, float)[np.cumsum(moves) - 1]
        return changed

    def fault(self, amounts: Array) -> tuple[str, str]:
        return f"backlash at the input '{self.name}'", f"with a gap of {2 * amounts[0]:.2g}"

    @property
    def advice(self) -> str:
        return "Log the actuator's true position, or use moves that are large beside that gap"


class BentOutput(_Bend):
    stage = Stage.BEND_OF_OUTPUT
    rarity = 1

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        own, step = table[:, self.number], 1e-6 * self.reach
        slope = (self._bent(amounts, own[:, 0] + step) - self._bent(amounts, own[:, 0] - step)) / (2 * step)
        own[:, 1:] *= slope[:, None]
        own[:, 0] = self._bent(amounts, own[:, 0])
        return table

    def write(self, draft: Draft, amounts: Array) -> None:
        # With an operating point, the equation is of the deviation, and the level is added afterwards.
        anchor = 0.0 if draft.has_operating_point else self.anchor
        draft.set_output(self.name, self._written(draft, amounts, draft.output(self.name), anchor))
