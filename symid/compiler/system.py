"""A model's equations, prepared symbolically, and then bound to parameter values inside a trace."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import sympy as sp

from symid.compiler import xla
from symid.compiler.equations import Equations, Hoister, Point
from symid.compiler.lowering import Value
from symid.compiler.steady import equilibrium
from symid.compiler.timeline import Record, Segment, Timeline, channels, delay_groups
from symid.spec.model import Model


class States(NamedTuple):
    """Each state's value and row, as lists or stacked into arrays."""

    x: Value
    rows: Value

    def stacked(self) -> "States":
        return States(jnp.stack(list(self.x)), jnp.stack(list(self.rows)))


def known_symbols(model: Model) -> list[sp.Symbol]:
    return [*map(sp.Symbol, model.knowns), *(level.symbol for level in model.rest_levels)]


class System:
    def __init__(self, model: Model, lenient: bool = False) -> None:
        self.model = model
        self.states = [state.symbol for state in model.states]
        self.channels = channels(model)
        self.hoister = Hoister([unknown.symbol for unknown in model.unknowns], known_symbols(model))
        self.lenient = lenient
        impulses = [channel.symbol for channel in self.channels if channel.hold == "impulse"]
        equations = [state.equation for state in model.states]
        self.flow = [equation.xreplace(dict.fromkeys(impulses, sp.S.Zero)) for equation in equations]
        self.dynamics = self.prepare(self.flow)
        self.kicks = (
            self.prepare([sum(f.diff(dose) * dose for dose in impulses) for f in equations]) if impulses else None
        )
        self.outputs = self.prepare([output.equation for output in model.outputs])
        self.delays = self.prepare(delay_groups(model))
        # A delayed copy starts where its original does.
        starts = {state.symbol: state.initial for state in model.states}
        self.origins = [self.states.index(x if x in starts else symbol) for symbol, x in starts.items()]
        self.initial = self.prepare([sp.S.Zero if x is None or x in starts else x for x in starts.values()])

    def prepare(self, expressions: list[sp.Expr]) -> Equations:
        return Equations(expressions, self.hoister, self.lenient)


class Bound:
    """A system at given parameter values. Rows begin with an entry for each of the first `width` unknowns.

    `spare` entries follow. The last is the probe: the derivative along a mixture of all unknowns,
    which is cheap to watch in place of each one. The others pad the row for vector instructions.
    """

    def __init__(
        self, system: System, unknowns: Value, knowns: Value, record: Record, width: int, spare: int = 0
    ) -> None:
        self.system = system
        self.unknowns = unknowns
        self.width = width
        self.zero_row = jnp.zeros(width + spare, unknowns.dtype)
        symbols = [unknown.symbol for unknown in system.model.unknowns]
        values = dict(zip([*symbols, *known_symbols(system.model)], [*unknowns, *knowns], strict=True))
        places = jnp.arange(len(self.zero_row))
        rows = {symbol: (places == i).astype(unknowns.dtype) for i, symbol in enumerate(symbols[:width])}
        for i, symbol in enumerate(symbols[:width] if spare else ()):
            # Unlike weights, so that effects do not cancel.
            weight = math.cos(2.4 * i) + math.copysign(0.7, math.cos(2.4 * i))
            rows[symbol] += (places == len(places) - 1) * weight * jnp.where(unknowns[i] != 0, unknowns[i], 1.0)
        self._static = [xla.packed(part) for part in system.hoister.extend(Point(values, rows))]
        delays, delay_rows = self.evaluate(system.delays, self.static)
        # A negative delay would need the future.
        self.valid = jnp.all(jnp.array(delays) >= 0)
        self.timeline = Timeline(record, system.channels, delays, delay_rows)

    @property
    def static(self) -> Point:
        """The parameters, and the terms that hold nothing else."""
        return Point(*(unpack() for unpack in self._static))

    def evaluate(self, equations: Equations, point: Point) -> States:
        values, rows = equations(point, self.system.hoister.zeros)
        dtype = self.zero_row.dtype
        return States([jnp.asarray(x, dtype) for x in values], [self.zero_row if row is None else row for row in rows])

    def point(self, states: States, signals: Point) -> Point:
        symbols = self.system.states
        rows = dict(zip(symbols, states.rows, strict=True)) if self.zero_row.size else {}
        return self.static | signals | Point(dict(zip(symbols, states.x, strict=True)), rows)

    def slope(self, states: States, signals: Point) -> States:
        return self.evaluate(self.system.dynamics, self.point(states, signals))

    def observe(self, states: States, signals: Point) -> States:
        outputs, rows = self.evaluate(self.system.outputs, self.point(states, signals))
        return States(outputs, [row[: self.width] for row in rows]).stacked()

    def first_signals(self) -> Point:
        """The inputs at the first row, with every delay still showing what came before."""
        pointers = [0, *[-1] * (len(self.timeline.delays) - 1)]
        segment = self.timeline.fill([jnp.asarray(pointer) for pointer in pointers], 0.0, 0.0)
        return segment.signals().without_rows()

    def resting_point(self, states: States) -> Point:
        """The point at the first row. The past of a state is its initial value."""
        point = self.point(states, self.first_signals())
        past = {d.symbol: sp.Symbol(d.source) for d in self.system.model.delays if d.kind == "state"}
        return point | Point(*({echo: part[x] for echo, x in past.items() if x in part} for part in point))

    def initial(self) -> States:
        system = self.system
        given = self.evaluate(system.initial, self.static)
        steady = [i for i, state in enumerate(system.model.states) if state.initial is None]

        def completed(x: Value, rows: Value) -> States:
            found = {i: (x[k], rows[k]) for k, i in enumerate(steady)}
            pairs = [found.get(i, (given.x[i], given.rows[i])) for i in system.origins]
            return States([x for x, _ in pairs], [row for _, row in pairs])

        if not steady:
            return completed((), ())

        def balance(x: Value, own_rows: Value) -> tuple[Value, Value, Value]:
            point = self.resting_point(completed(x, own_rows))
            slope, rows = (part[jnp.array(steady)] for part in self.evaluate(system.dynamics, point).stacked())
            matrix = system.dynamics.matrix(point, [system.states[i] for i in steady])[jnp.array(steady)]
            if system.model.kind == "discrete":
                return slope - x, matrix - jnp.eye(len(steady)), rows - own_rows
            return slope, matrix, rows

        guesses = [system.model.states[i].guess for i in steady]
        guess = jnp.array([1.0 if guess is None else guess for guess in guesses], self.zero_row.dtype)
        return completed(*equilibrium(balance, guess, jnp.stack([self.zero_row] * len(steady))))

    def kicked(self, states: States, segment: Segment, signals: Point) -> States:
        """The states after the impulses that open the segment."""
        if self.system.kicks is None:
            return states
        jump = self.evaluate(self.system.kicks, self.point(states, signals | Point(segment.doses, {})))
        return States(*([a + b for a, b in zip(old, new, strict=True)] for old, new in zip(states, jump, strict=True)))

    def rounding_floor(self, start: States, tolerance: Value) -> Value:
        """Sizes below which a state is rounding noise, which no step size can resolve."""
        point = self.resting_point(start)
        dynamics = self.system.dynamics
        coupling = jnp.nan_to_num(jnp.abs(dynamics.matrix(point, self.system.states)), posinf=0.0)
        fastest = jnp.sqrt(jnp.max(coupling * coupling.T))
        reach = coupling * self.timeline.mean_interval / (1 + self.timeline.mean_interval * fastest)
        noise = jnp.abs(start.stacked().x)
        for _ in range(3):
            noise += jnp.sum(reach * noise, axis=1)
        return noise * 100 * jnp.finfo(noise.dtype).eps / tolerance

    def per_unknown(self) -> Value:
        """What turns the size of a state into the size of its row."""
        sizes = jnp.abs(self.unknowns[: self.width])
        return jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1.0), 0.0)


def allowed_error(peaks: States, floor: Value, per_unknown: Value, tolerance: Value) -> States:
    """Each state to the tolerance; each derivative to ten times that, unless it is too small to matter."""
    rows = jnp.maximum(peaks.rows, jnp.maximum(1e-4 * peaks.x, floor)[:, None] * per_unknown)
    tiny = jnp.finfo(floor.dtype).tiny
    return States(tolerance * jnp.maximum(peaks.x, floor) + tiny, 10 * tolerance * rows + tiny)


def moved(states: States, slope: list[Value], time_row: Value) -> States:
    """The rows seen at a cut that moves: a later cut gives the slope that much longer to act."""
    return States(states.x, [row + f * time_row for row, f in zip(states.rows, slope, strict=True)])
