"""Jumps in the dynamics, such as `sign(v)` and `where(t > t1, a, b)`.

Each switch has a guard `g` and a mode, which stays fixed during a step so that the solver sees smooth equations. Mode 1
takes the branch `a`, for `g > 0`, and mode -1 the branch `b`. In mode 0 both sides push towards `g = 0`, and the model
follows the blend that stays there (Filippov's solution), which is how a body sticks under dry friction:

    w a + (1 - w) b,    with the weight w such that dg/dt = 0, for as long as 0 <= w <= 1

`floor(a)` is one switch too, between the even and the odd whole number beside `a`; its guard is a wave in `a`. Both
branches stay constant up to half a unit past a jump, so no step may take `a` that far.
"""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
import sympy as sp
from jax import lax

from symid.compiler.dynamics.system import Plant, States, System
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.nodes import Parity
from symid.compiler.symbolic.symbols import symbols_in
from symid.compiler.symbolic.terms import Value
from symid.spec.language.functions import Branching, Floor, Lookup, LookupSlope, Maximum, Minimum, Modulo, Sign, Where
from symid.spec.parts import TIME


def _rate_symbol(symbol: sp.Symbol) -> sp.Symbol:
    return sp.Symbol(f"rate of {symbol}")


class SwitchedEquations:
    """With `kinks`, the corners of `min`, `max`, `abs` and tables are switches too, which second derivatives need.

    The corners of a table of time always are, since a step could pass a whole pulse unseen.
    """

    def __init__(self, system: System, moving: set[sp.Symbol], kinks: bool) -> None:
        self._moving, self._states, self.kinks = moving, set(system.states), kinks
        # For each guard, the weight of its positive branch when it is exactly zero.
        self.ties: dict[sp.Expr, float] = {}
        self._jumps: set[int] = set()
        # The argument of each `floor`, by the number of its switch.
        self.stairs: dict[int, sp.Expr] = {}
        # An event's guard comes first. It is a switch of its own, whatever other guard may look the same.
        events = system.model.events
        self.ties |= {sp.Symbol(f"event {k}"): 0.0 for k in range(len(events))}
        flow = [self._frozen(equation) for equation in system.flow]
        own = [self._frozen(it, kinks=False) for it in system.branches.anchored(it.guard for it in events)]
        guards = [*own, *list(self.ties)[len(events) :]]
        self.resets = [
            (
                [system.states.index(state) for state, _ in it.resets],
                system.prepare(system.branches.anchored(value for _, value in it.resets)),
            )
            for it in events
        ]
        count = len(self.ties)
        self.modes, self.weights = ([sp.Symbol(f"{kind} {i}") for i in range(count)] for kind in ("mode", "weight"))
        speeds = dict(zip(system.states, flow, strict=True)) | {TIME: sp.S.One}
        speeds |= {symbol: _rate_symbol(symbol) for symbol in moving - speeds.keys()}

        def rate_of(expression: sp.Expr) -> sp.Expr:
            return sp.Add(*(expression.diff(x) * speed for x, speed in speeds.items() if expression.has(x)))

        rates = list(map(rate_of, guards))
        self.climbs = system.prepare([*self.stairs.values(), *map(rate_of, self.stairs.values())], differentiated=False)
        self.sliders = [i for i, rate in enumerate(rates) if rate.has(self.weights[i]) and i in self._jumps]
        sliding = [self.weights[i] for i in self.sliders]
        affine = not any(rates[i].diff(weight).has(*sliding) for i in self.sliders for weight in sliding)
        # A guard that holds other switches can only be judged once they have been.
        self.depth = 1 + sum(guard.has(*self.modes) for guard in guards)
        self.newton_steps = 1 if affine else 5
        # Nothing slides along an event's guard, so its rate is left out of the work that every slope does.
        self.event_rates = system.prepare(rates[: len(events)], differentiated=False)
        rates[: len(events)] = [sp.S.Zero] * len(events)
        self.dynamics, self.guards, self.rates = map(system.prepare, (flow, guards, rates))

    def is_stair(self, switch: Value) -> Value:
        return jnp.any(switch == jnp.array(list(self.stairs)))

    def _frozen(self, expression: sp.Expr, kinks: bool = True) -> sp.Expr:
        if not symbols_in(expression) & self._moving or expression.is_Atom:
            return expression
        parts = [self._frozen(part, kinks) for part in expression.args]
        if isinstance(expression, Sign):
            factor, guard = parts[0].as_independent(*self._moving, as_Add=False)
            return Sign(factor) * self._switch(guard, sp.S.One, -sp.S.One, 0.5)
        if isinstance(expression, Floor):
            return self._floor(parts[0])
        if isinstance(expression, Modulo):
            return parts[0] - parts[1] * self._floor(parts[0] / parts[1])
        if kinks and self.kinks and isinstance(expression, Branching):
            guard, above, below = expression.branches(*parts).args
            return self._switch(guard, above, below, 0.0, jumps=False)
        if type(expression) is Lookup and self._locates(expression, kinks and self.kinks):
            return self._table(Lookup(*parts))
        if isinstance(expression, Where) and symbols_in(parts[0]) & self._moving:
            return self._switch(parts[0], parts[1], parts[2], 0.0)
        return expression.func(*parts)

    def _floor(self, argument: sp.Expr, width: sp.Expr = sp.S.One, jumps: bool = True) -> sp.Expr:
        guard, quarter = Parity(argument, 0) * width, sp.Rational(1, 4)
        even, odd = 2 * Floor(argument / 2 + quarter), 2 * Floor(argument / 2 - quarter) + 1
        frozen = self._switch(guard, even, odd, 0.0, jumps)
        self.stairs[list(self.ties).index(guard)] = argument
        return frozen

    def _locates(self, table: Lookup, kinks: bool) -> bool:
        used = symbols_in(table.args[0]) & self._moving
        return bool(used) if kinks else TIME in used and not used & self._states

    def _table(self, table: Lookup) -> sp.Expr:
        """Return the line of the table's segment, whose number is the `floor` of a position that counts the knots."""
        x, inner, half = table.args[0], table.knots, sp.S.Half
        # A flat segment is added at each end, and the position stops in its middle.
        knots = (2 * inner[0] - inner[1], *inner, 2 * inner[-1] - inner[-2])
        values, numbers = (table.values[0], *table.values, table.values[-1]), range(-1, len(knots) - 1)
        inside = Minimum(Maximum(x, half * (knots[0] + knots[1])), half * (knots[-2] + knots[-1]))
        # Scaled by the segment's width, the guard has the same slope on both sides of a knot.
        width = 1 / LookupSlope(inside, *knots, *numbers)
        number = self._floor(Lookup(inside, *knots, *numbers), width, jumps=False)
        slope = LookupSlope(number + half, *numbers, *values) / LookupSlope(number + half, *numbers, *knots)
        return Lookup(number, *numbers, *values) + slope * (x - Lookup(number, *numbers, *knots))

    def _switch(self, guard: sp.Expr, above: sp.Expr, below: sp.Expr, tie: float, jumps: bool = True) -> sp.Expr:
        guard = guard.as_content_primitive()[1]
        if guard.could_extract_minus_sign():
            guard, above, below, tie = -guard, below, above, 1 - tie
        self.ties.setdefault(guard, tie)
        number = list(self.ties).index(guard)
        self._jumps |= {number} if jumps else set()
        mode, weight = sp.Symbol(f"mode {number}"), sp.Symbol(f"weight {number}")
        return Where(mode, above, Where(-mode, below, weight * above + (1 - weight) * below))


class Switched:
    """The switched equations at one point and in given modes.

    `holding` marks the guards that are kept at zero, and `balance` the weights that this takes; a
    weight outside 0 to 1 means that the guard is breaking away.
    """

    def __init__(
        self, equations: SwitchedEquations, plant: Plant, valuation: Valuation, speeds: dict, modes: Value
    ) -> None:
        self.equations, self.plant, self.speeds, self.modes = equations, plant, speeds, modes
        values = {_rate_symbol(symbol): speed for symbol, speed in speeds.items()}
        self.valuation = valuation | Valuation(values | dict(zip(equations.modes, modes, strict=True)), {})
        self._holding = [False] * len(modes)
        self._balance = ties = list(equations.ties.values())
        self._weigh(ties)
        rates = equations.rates.values(self.valuation)
        self._weigh(
            weights := [jnp.where(r > 0, 1.0, jnp.where(r < 0, 0.0, tie)) for r, tie in zip(rates, ties, strict=True)]
        )
        if equations.sliders:
            self._slide(weights)

    @property
    def holding(self) -> Value:
        return jnp.array(self._holding)

    @property
    def balance(self) -> Value:
        return jnp.array(self._balance)

    def _weigh(self, weights: list[Value], gradients: dict | None = None) -> None:
        self.valuation |= Valuation(dict(zip(self.equations.weights, weights, strict=True)), gradients or {})

    def _slide(self, weights: list[Value]) -> None:
        """Find the weights at which the guards in mode 0 stand still, and the gradients of those weights."""
        equations, sliders = self.equations, self.equations.sliders
        for _ in range(equations.newton_steps):
            pull = equations.rates.entries(self.valuation, [equations.weights[i] for i in sliders])
            holding = [(self.modes[i] == 0) & (pull[i, k] < 0) for k, i in enumerate(sliders)]
            matrix = {
                (k, j): jnp.where(holding[k], pull[i, j], float(j == k))
                for k, i in enumerate(sliders)
                for j in range(len(sliders))
                if (i, j) in pull
            }
            rates = equations.rates.values(self.valuation)
            changes = _eliminate(
                matrix, [jnp.where(held, rates[i], 0.0) for i, held in zip(sliders, holding, strict=True)]
            )
            for i, held, change in zip(sliders, holding, changes, strict=True):
                weights[i], self._holding[i] = weights[i] - change, held
            self._weigh(weights)
        self._balance = list(weights)
        drift = self.plant.evaluate(equations.rates, self.valuation).gradients
        changes = _eliminate(matrix, [jnp.where(self._holding[i], drift[i], 0.0) for i in sliders])
        gradients = {}
        for i, change in zip(sliders, changes, strict=True):
            inside = (weights[i] >= 0) & (weights[i] <= 1)
            gradients[equations.weights[i]] = jnp.where(inside, -change, 0.0)
            weights[i] = jnp.where(inside, weights[i], jnp.where(weights[i] > 1, 1.0, 0.0))
        self._weigh(weights, gradients)

    def slope(self) -> States:
        return self.plant.evaluate(self.equations.dynamics, self.valuation).stacked()

    def guards(self) -> States:
        return self.plant.evaluate(self.equations.guards, self.valuation).stacked()

    @cached_property
    def levels(self) -> Value:
        """The guards without their gradients."""
        return jnp.array(self.equations.guards.values(self.valuation))

    def rates(self) -> Value:
        of_events = self.equations.event_rates.values(self.valuation)
        return jnp.array(of_events + self.equations.rates.values(self.valuation)[len(of_events) :])

    def climbs(self) -> Value:
        """Return the argument of each `floor`, and in a second row its slope in time."""
        return lax.stop_gradient(jnp.array(self.equations.climbs.values(self.valuation)).reshape(2, -1))

    def margins(self) -> Value:
        """Positive for as long as each mode holds."""
        sticking = jnp.where(self.holding, jnp.minimum(self.balance, 1 - self.balance), 1.0)
        return jnp.where(self.modes == 0, sticking, self.modes * self.levels)


def resynchronised(at: Callable[[Value], Switched], modes: Value, before: Value, blur: Value = None) -> Value:
    """The modes after a jump of an input or of another switch: a guard that jumped takes its new sign.

    What a guard does in the time `blur` is no jump. A crossing there is left to the next step, which gives it its
    derivative.
    """
    settled = modes
    for _ in range(at(modes).equations.depth):
        now = at(settled)
        guards = lax.stop_gradient(now.levels)
        noise = 1e-6 * (jnp.abs(guards) + jnp.abs(before))
        if blur is not None:
            noise += blur * jnp.nan_to_num(jnp.abs(lax.stop_gradient(now.rates())), posinf=0.0)
        unchanged = jnp.abs(guards - before) <= noise
        settled = jnp.where(unchanged, modes, jnp.sign(guards))
    # An event's condition is true or false, and never held between the two.
    return jnp.where((jnp.arange(len(modes)) < len(at(modes).equations.resets)) & (settled == 0), -1.0, settled)


def _eliminate(matrix: dict[tuple[int, int], Value], right: list[Value]) -> list[Value]:
    """Gauss-Jordan elimination on the entries that exist.

    Guards that hold dominate the diagonal, so it needs no pivoting.
    """
    matrix, right = dict(matrix), list(right)
    for k in range(len(right)):
        for i in [i for i, j in matrix if j == k != i]:
            factor = matrix.pop((i, k)) / matrix[k, k]
            right[i] -= factor * right[k]
            for j in [j for row, j in matrix if row == k != j]:
                matrix[i, j] = matrix.get((i, j), 0.0) - factor * matrix[k, j]
    return [value / matrix[k, k] for k, value in enumerate(right)]
