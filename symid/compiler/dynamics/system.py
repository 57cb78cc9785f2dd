"""A model's equations, prepared symbolically, and then tied to parameter values inside a trace.

With states `x`, inputs `u` and unknowns `p`, the gradients `S = dx/dp` obey an equation of their own:

    x' = f(x, u, p)    S' = (df/dx) S + df/dp    S(0) = dx(0)/dp
    y  = g(x, u, p)    dy/dp = (dg/dx) S + dg/dp

Both are integrated together. An impulse of size `a` adds `(df/du) a` to the states at once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import sympy as sp
from jax import lax

from symid.compiler.dynamics import kalman
from symid.compiler.dynamics.branches import ANCHORS, branches_of
from symid.compiler.dynamics.steady import equilibrium
from symid.compiler.dynamics.timeline import RecordArrays, Segment, Timeline, channels, delay_groups
from symid.compiler.runtime import reversal
from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.equations import Equations, Hoister, Valuation
from symid.compiler.symbolic.terms import Value
from symid.spec.model import Model

T = TypeVar("T")


class States(NamedTuple):
    """Each state's value and gradient, as lists or stacked into arrays."""

    x: Value
    gradients: Value

    def stacked(self) -> "States":
        return States(*(jnp.stack(list(it)) if isinstance(it, list | tuple) else it for it in self))


def known_symbols(model: Model) -> list[sp.Symbol]:
    return [*map(sp.Symbol, model.knowns), *(level.symbol for level in model.rest_levels)]


class System:
    def __init__(self, model: Model, lenient: bool = False, reversible: bool = False) -> None:
        self.model = model
        self.reversible = reversible
        self.states = [state.symbol for state in model.states]
        self.channels = channels(model)
        self.hoister = Hoister([unknown.symbol for unknown in model.unknowns], known_symbols(model))
        self.lenient = lenient
        impulses = [channel.symbol for channel in self.channels if channel.hold == "impulse"]
        self.branches = branches_of(model)
        self.anchors = self.prepare(self.branches.latest, differentiated=False)
        equations = self.branches.anchored(state.equation for state in model.states)
        self.flow = [equation.xreplace(dict.fromkeys(impulses, sp.S.Zero)) for equation in equations]
        self.dynamics = self.prepare(self.flow)
        self.impulse_jumps = (
            self.prepare([sum(f.diff(dose) * dose for dose in impulses) for f in equations]) if impulses else None
        )
        self.outputs = self.prepare(self.branches.anchored(output.equation for output in model.outputs))
        self.output_slopes = self.prepare(self.branches.anchored(model._filtering.slopes)) if model._filtering else None
        self.delays = self.prepare(delay_groups(model))
        # A delayed copy starts where its original does.
        starts = {state.symbol: state.initial for state in model.states}
        self.origins = [self.states.index(x if x in starts else symbol) for symbol, x in starts.items()]
        self.initial = self.prepare([sp.S.Zero if x is None or x in starts else x for x in starts.values()])

    def looped(self, compute: Callable[[], T]) -> T:
        """The result of a computation that holds a loop of unknown length."""
        return reversal.reversible(compute) if self.reversible else compute()

    def prepare(self, expressions: list[sp.Expr], differentiated: bool = True) -> Equations:
        return Equations(expressions, self.hoister, self.lenient, differentiated)


class Plant:
    """A system at given parameter values. Gradients begin with an entry for each of the first `width` unknowns.

    `extra_entries` entries follow. The last is the probe: the derivative along a mixture of all unknowns,
    which is cheap to watch in place of each one. The others pad the gradient for vector instructions.
    """

    # Of a study's core: whether each state's start is given, and then those values and their gradients.
    start: Value = None

    def __init__(
        self, system: System, unknowns: Value, knowns: Value, record: RecordArrays, width: int, extra_entries: int = 0
    ) -> None:
        self.system = system
        self.unknowns = unknowns
        self.width = width
        self.zero_gradient = jnp.zeros(width + extra_entries, unknowns.dtype)
        symbols = [unknown.symbol for unknown in system.model.unknowns]
        values = dict(zip([*symbols, *known_symbols(system.model)], [*unknowns, *knowns], strict=True))
        places = jnp.arange(len(self.zero_gradient))
        gradients = {symbol: (places == i).astype(unknowns.dtype) for i, symbol in enumerate(symbols[:width])}
        for i, symbol in enumerate(symbols[:width] if extra_entries else ()):
            # Unlike weights, so that effects do not cancel.
            weight = math.cos(2.4 * i) + math.copysign(0.7, math.cos(2.4 * i))
            gradients[symbol] += (places == len(places) - 1) * weight * jnp.where(unknowns[i] != 0, unknowns[i], 1.0)
        #: The parameters, and the terms that hold nothing else.
        self.static = system.hoister.extend(Valuation(values, gradients))
        delays, delay_gradients = self.evaluate(system.delays, self.static)
        # A negative delay would need the future.
        self.valid = jnp.all(jnp.array(delays) >= 0)
        self.timeline = Timeline(record, system.channels, delays, delay_gradients)

    def evaluate(self, equations: Equations, valuation: Valuation) -> States:
        values, gradients = equations(valuation)
        dtype = self.zero_gradient.dtype
        return States(
            [jnp.asarray(x, dtype) for x in values],
            [self.zero_gradient if gradient is None else gradient for gradient in gradients],
        )

    def valuation(self, states: States, signals: Valuation) -> Valuation:
        symbols = self.system.states
        gradients = dict(zip(symbols, states.gradients, strict=True)) if self.zero_gradient.size else {}
        values = dict(zip(symbols, states.x, strict=True))
        if anchors := self.system.branches.symbols:
            values |= zip(anchors, signals.values.get(ANCHORS, self.no_anchors()), strict=True)
        return self.static | signals | Valuation(values, gradients)

    def no_anchors(self) -> Value:
        return jnp.full((len(self.system.branches.symbols), *self.zero_gradient.shape[1:]), jnp.nan)

    def anchors_at(self, states: States, signals: Valuation) -> Value:
        """Return the algebraic unknowns and their arguments here, from which later solutions go on."""
        values = self.system.anchors.values(self.valuation(states, signals))
        return lax.stop_gradient(jnp.stack([jnp.broadcast_to(it, self.zero_gradient.shape[1:]) for it in values]))

    def carried(self, states: States) -> States:
        """In the form that a loop carries."""
        return States(list(states.x), list(states.gradients))

    def slope(self, states: States, signals: Valuation) -> States:
        return self.evaluate(self.system.dynamics, self.valuation(states, signals))

    def observe(self, states: States, signals: Valuation) -> States:
        outputs, gradients = self.evaluate(self.system.outputs, self.valuation(states, signals))
        return States(outputs, [gradient[: self.width] for gradient in gradients]).stacked()

    def measure(self, states: States, signals: Valuation, is_row: Value) -> tuple[States, States]:
        """The outputs, after the states as the row's readings leave them. Only a Kalman filter changes those."""
        system = self.system
        if (filtering := system.model._filtering) is None or system.output_slopes is None:
            return states, self.observe(states, signals)
        valuation = self.valuation(states, signals)
        parts = [states, *(self.evaluate(it, valuation) for it in (system.outputs, system.output_slopes))]
        values, gradients = zip(*(part.stacked() for part in parts), strict=True)
        readings = jnp.array([signals.values[symbol] for symbol in filtering.readings])
        (x, outputs), (of_x, of_outputs) = kalman.corrected(filtering, values, gradients, readings, is_row)
        return States(list(x), list(of_x)), States(outputs, of_outputs[:, : self.width])

    def first_signals(self) -> Valuation:
        """The inputs at the first row, with every delay still showing what came before."""
        pointers = [0, *[-1] * (len(self.timeline.delays) - 1)]
        segment = self.timeline.fill([jnp.asarray(pointer) for pointer in pointers], 0.0, 0.0)
        return segment.signals().without_gradients()

    def resting_valuation(self, states: States, signals: Valuation) -> Valuation:
        """The point at the first row. The past of a state is its initial value."""
        valuation = self.valuation(states, signals)
        past = {d.symbol: sp.Symbol(d.source) for d in self.system.model.delays if d.kind == "state"}
        return valuation | Valuation(*({echo: part[x] for echo, x in past.items() if x in part} for part in valuation))

    def initial(self) -> States:
        return self._with_start(self._own_initial())

    def _with_start(self, states: States) -> States:
        if self.start is None or not (order := len(self.system.states)):
            return states
        is_given, x, own = self.start[:order] > 0, self.start[order : 2 * order], states.stacked()
        gradients = self._as_gradients(self.start[2 * order :].reshape(order, len(self.unknowns))[:, : self.width])
        return self.carried(
            States(jnp.where(is_given, x, own.x), jnp.where(is_given[:, None], gradients, own.gradients))
        )

    def _as_gradients(self, derivatives: Value) -> Value:
        if len(self.zero_gradient) == self.width:
            return derivatives
        return matmul(derivatives, jnp.stack([self.static.gradients[it.symbol] for it in self.system.model.unknowns]))

    def _own_initial(self) -> States:
        system = self.system
        given = self._with_start(self.evaluate(system.initial, self.static))
        steady = [i for i, state in enumerate(system.model.states) if state.initial is None]

        def completed(x: Value, gradients: Value) -> States:
            found = {i: (x[k], gradients[k]) for k, i in enumerate(steady)}
            pairs = [found.get(i, (given.x[i], given.gradients[i])) for i in system.origins]
            return States([x for x, _ in pairs], [gradient for _, gradient in pairs])

        if not steady:
            return completed((), ())
        signals = self.first_signals()

        def balance(x: Value, own_gradients: Value) -> tuple[Value, Value, Value]:
            valuation = self.resting_valuation(completed(x, own_gradients), signals)
            slope, gradients = (part[jnp.array(steady)] for part in self.evaluate(system.dynamics, valuation).stacked())
            matrix = system.dynamics.matrix(valuation, [system.states[i] for i in steady])[jnp.array(steady)]
            if system.model.kind == "discrete":
                return slope - x, matrix - jnp.eye(len(steady)), gradients - own_gradients
            return slope, matrix, gradients

        guesses = [system.model.states[i].guess for i in steady]
        guess = jnp.array([1.0 if guess is None else guess for guess in guesses], self.zero_gradient.dtype)
        return completed(
            *system.looped(lambda: equilibrium(balance, guess, jnp.stack([self.zero_gradient] * len(steady))))
        )

    def after_impulses(self, states: States, segment: Segment, signals: Valuation) -> States:
        """The states after the impulses that open the segment."""
        if self.system.impulse_jumps is None:
            return states
        jump = self.evaluate(self.system.impulse_jumps, self.valuation(states, signals | Valuation(segment.doses, {})))
        return States(*([a + b for a, b in zip(old, new, strict=True)] for old, new in zip(states, jump, strict=True)))

    def rounding_floor(self, start: States, tolerance: Value) -> Value:
        """Sizes below which a state is rounding noise, which no step size can resolve."""
        valuation = self.resting_valuation(start, self.first_signals())
        dynamics = self.system.dynamics
        coupling = jnp.nan_to_num(jnp.abs(dynamics.matrix(valuation, self.system.states)), posinf=0.0)
        fastest = jnp.sqrt(jnp.max(coupling * coupling.T))
        reach = coupling * self.timeline.mean_interval / (1 + self.timeline.mean_interval * fastest)
        noise = jnp.abs(start.stacked().x)
        for _ in range(3):
            noise += jnp.sum(reach * noise, axis=1)
        return noise * 100 * jnp.finfo(noise.dtype).eps / tolerance

    def per_unknown(self) -> Value:
        """What turns the size of a state into the size of its gradient."""
        sizes = jnp.abs(self.unknowns[: self.width])
        return jnp.where(sizes > 0, 1 / jnp.where(sizes > 0, sizes, 1.0), 0.0)


def allowed_error(peaks: States, floor: Value, per_unknown: Value, tolerance: Value) -> States:
    """Each state to the tolerance; each derivative to ten times that, unless it is too small to matter."""
    gradients = jnp.maximum(peaks.gradients, jnp.maximum(1e-4 * peaks.x, floor)[:, None] * per_unknown)
    tiny = jnp.finfo(floor.dtype).tiny
    return States(tolerance * jnp.maximum(peaks.x, floor) + tiny, 10 * tolerance * gradients + tiny)


def moved(states: States, slope: list[Value], time_gradient: Value) -> States:
    """The gradients seen at a cut that moves: a later cut gives the slope that much longer to act."""
    return States(states.x, [gradient + f * time_gradient for gradient, f in zip(states.gradients, slope, strict=True)])
