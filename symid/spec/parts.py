"""The parts of a model. Every name is a plain `sympy.Symbol` of that name in the model's expressions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import sympy as sp

from symid.arrays import Array

TIME = sp.Symbol("t")
LAPLACE = sp.Symbol("s")


@dataclass(frozen=True)
class Named:
    name: str

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.name)


@dataclass(frozen=True)
class Input(Named):
    hold: str = "zero"
    unit: str = ""
    description: str = ""
    # Within which the model is known to hold.
    range: tuple[float, float] | None = None


@dataclass(frozen=True)
class Prior:
    """On the "log" `scale`, `mean` is the median, and `std` is that of the natural logarithm."""

    mean: float
    std: float
    scale: str = "linear"
    distribution: str = "normal"

    @property
    def is_plain(self) -> bool:
        return (self.scale, self.distribution) == ("linear", "normal")

    def distance(self, value: float) -> tuple[float, float]:
        """From the mean in standard deviations, and the slope of that."""
        if self.scale == "linear":
            return (value - self.mean) / self.std, 1 / self.std
        return (math.log(value / self.mean) / self.std, 1 / (value * self.std)) if value > 0 else (math.inf, 0.0)


@dataclass(frozen=True)
class Parameter(Named):
    """A parameter; also an unknown initial state, `x(0)`, or an operating point, `y(rest)` and `y(drift)`."""

    guess: float | None = None
    min: float = -math.inf
    max: float = math.inf
    unit: str = ""
    description: str = ""
    fixed: bool = False
    per_experiment: bool = False
    prior: Prior | None = None
    scale: str = "linear"
    # What a simulation uses in place of the guess. It need not keep the bounds.
    nominal: float | None = None


@dataclass(frozen=True)
class State(Named):
    """A state and its equation: the derivative, or in discrete time the next value.

    `initial` is an expression of parameters and constants, or the symbol `x(0)` when it is estimated,
    or None for a steady start, whose search begins at `guess`. The delayed copy of a state has that
    state's symbol as `initial`. `internal` marks the states that symid adds for transfer blocks.
    Such a state may be a memory, which never changes: `carried` is then what it takes from an equilibrium.
    """

    initial: sp.Expr | None
    equation: sp.Expr
    guess: float | None = None
    internal: bool = False
    carried: sp.Expr | None = None


@dataclass(frozen=True)
class Network(Named):
    """A function to be learnt. It has a range for each argument, and `size` is about that of its values."""

    ranges: tuple[tuple[float, float], ...]
    size: float
    hidden: int
    penalty: float
    # The name that each argument always is, or "".
    arguments: tuple[str, ...] = ()

    @property
    def units(self) -> list[list[str]]:
        """The names of each unit's strength, its bias, and its slope for each argument."""
        kinds = ["a", "b", *(f"w{j + 1}_" for j in range(len(self.ranges)))]
        return [[f"{self.name}_{kind}{k + 1}" for kind in kinds] for k in range(self.hidden)]

    @property
    def weights(self) -> list[str]:
        return [f"{self.name}_c", *(name for unit in self.units for name in unit)]


@dataclass(frozen=True)
class Event(Named):
    """When `guard` rises above zero, each state in `resets` is set to its expression of the values just before.

    Among the events of one instant, a `persistent` one fires even if an earlier one has made its condition false, and
    one `from_trigger` uses the values from when its condition became true. In a run that begins at the time `armed_at`,
    it fires at once if its condition holds.
    """

    guard: sp.Expr
    resets: tuple[tuple[sp.Symbol, sp.Expr], ...]
    persistent: bool = False
    from_trigger: bool = False
    armed_at: float | None = None

    @property
    def expressions(self) -> list[sp.Expr]:
        return [self.guard, *(value for _, value in self.resets)]


@dataclass(frozen=True)
class Sensor:
    """A reading at `min` or `max` means that or beyond, and one with a `resolution` anything within half of it."""

    min: float = -math.inf
    max: float = math.inf
    resolution: float = 0.0

    @property
    def is_limited(self) -> bool:
        return self != Sensor()

    def bounds(self, readings: Array) -> tuple[Array, Array]:
        """Between which values each reading places the signal. They are equal for a reading that is exact."""
        low = np.where(readings <= self.min, -np.inf, np.minimum(readings, self.max) - self.resolution / 2)
        return low, np.where(readings >= self.max, np.inf, np.maximum(readings, self.min) + self.resolution / 2)


@dataclass(frozen=True)
class Output(Named):
    """`noise` is a known standard deviation, "proportional", "log", an expression, or None if it is not stated."""

    equation: sp.Expr
    unit: str = ""
    description: str = ""
    noise: float | str | sp.Expr | None = None
    sensor: Sensor = Sensor()
    # Whether `noise` is that of the output or of its logarithm, and its kind.
    scale: str = "linear"
    distribution: str = "normal"
    range: tuple[float, float] | None = None

    @property
    def is_plain(self) -> bool:
        return (self.scale, self.distribution) == ("linear", "normal")

    @property
    def has_noise_model(self) -> bool:
        return isinstance(self.noise, sp.Expr) or self.sensor.is_limited or not self.is_plain


@dataclass(frozen=True)
class Condition(Named):
    """`values` of parameters and constants, and `starts` of states: each a number, or the name of one of the former.

    The other states start from the equilibrium under the condition `equilibrate`, if there is one.
    """

    values: Mapping[str, float | str]
    starts: Mapping[str, float | str]
    equilibrate: str | None = None
    # Those that are measured, if not all.
    outputs: tuple[str, ...] | None = None

    @property
    def sources(self) -> set[str]:
        return {it for it in (*self.values.values(), *self.starts.values()) if isinstance(it, str)}


@dataclass(frozen=True)
class Filtering:
    """How a model that the compiler has extended by a Kalman filter takes its readings.

    `states` numbers those with a covariance, and `covariances` the state that holds each of its entries, row by row.
    `slopes` are the derivatives of each output by `states`, and `readings` the inputs that bring the measurements.
    """

    states: tuple[int, ...]
    covariances: tuple[int, ...]
    slopes: tuple[sp.Expr, ...]
    readings: tuple[sp.Symbol, ...]
    restarts_transition: bool


@dataclass(frozen=True)
class Delayed(Named):
    """A signal as it was `length` ago; before the first row it had the first row's value.

    The signal is an input, a state (only inside a feedback loop), or a gate, which is 0 until
    `length` has passed and 1 from then on, and keeps a delayed transfer block at rest until then.
    """

    kind: Literal["input", "state", "gate"]
    source: str
    length: sp.Expr


@dataclass(frozen=True)
class RestLevel(Named):
    """The operating point of an input or an output, which each record supplies from its first samples."""

    signal: str


@dataclass(frozen=True)
class Spectral:
    """Of a model with no form in time: its gains in `s`, as (outputs, inputs), and the error for any other use.

    Such a model's equations leave out the blocks that are to blame.
    """

    gains: sp.ImmutableMatrix
    refusal: str


def reached_from(sources: Iterable[sp.Symbol], states: Sequence[State]) -> set[sp.Symbol]:
    """The states that depend on `sources`, those included."""
    reached, size = set(sources), 0
    while len(reached) > size:
        size = len(reached)
        reached |= {state.symbol for state in states if state.equation.free_symbols & reached}
    return reached
