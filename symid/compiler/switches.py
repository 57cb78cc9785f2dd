"""Jumps in the dynamics, such as `sign(v)` and `where(t > t1, a, b)`.

Each switch has a guard `g` and a mode, which stays fixed during a step so that the solver sees
smooth equations. Mode 1 takes the branch for `g > 0`, mode -1 the other. In mode 0 both sides push
towards `g = 0`, and the branches are blended so that the guard stays there (Filippov's solution):
that is how a body sticks under dry friction.
"""

import jax.numpy as jnp
import sympy as sp

from symid.compiler.dense import solve
from symid.compiler.equations import Point
from symid.compiler.lowering import Value
from symid.compiler.system import Bound, States, System
from symid.spec.functions import Branching, Sign, Where
from symid.spec.parts import TIME


def _rate_symbol(symbol: sp.Symbol) -> sp.Symbol:
    return sp.Symbol(f"rate of {symbol}")


class SwitchedEquations:
    """With `kinks`, the corners of `min`, `max` and `abs` are switches too, which second derivatives need."""

    def __init__(self, system: System, moving: set[sp.Symbol], kinks: bool) -> None:
        self._moving, self._kinks = moving, kinks
        # For each guard, the weight of its positive branch when it is exactly zero.
        self.ties: dict[sp.Expr, float] = {}
        flow = [self._frozen(equation) for equation in system.flow]
        count = len(self.ties)
        self.modes, self.weights = ([sp.Symbol(f"{kind} {i}") for i in range(count)] for kind in ("mode", "weight"))
        speeds = dict(zip(system.states, flow, strict=True)) | {TIME: sp.S.One}
        speeds |= {symbol: _rate_symbol(symbol) for symbol in moving - speeds.keys()}
        rates = [sp.Add(*(g.diff(x) * speed for x, speed in speeds.items() if g.has(x))) for g in self.ties]
        self.sliders = [i for i, rate in enumerate(rates) if rate.has(self.weights[i])]
        sliding = [self.weights[i] for i in self.sliders]
        affine = not any(rates[i].diff(weight).has(*sliding) for i in self.sliders for weight in sliding)
        self.newton_steps = 1 if affine else 5
        self.dynamics, self.guards, self.rates = map(system.prepare, (flow, list(self.ties), rates))

    def _frozen(self, expression: sp.Expr) -> sp.Expr:
        if not expression.free_symbols & self._moving or expression.is_Atom:
            return expression
        parts = [self._frozen(part) for part in expression.args]
        if isinstance(expression, Sign):
            factor, guard = parts[0].as_independent(*self._moving, as_Add=False)
            return Sign(factor) * self._switch(guard, sp.S.One, -sp.S.One, 0.5)
        if self._kinks and isinstance(expression, Branching):
            expression = expression.branches(*parts)
            parts = list(expression.args)
        if isinstance(expression, Where) and parts[0].free_symbols & self._moving:
            return self._switch(parts[0], parts[1], parts[2], 0.0)
        return expression.func(*parts)

    def _switch(self, guard: sp.Expr, above: sp.Expr, below: sp.Expr, tie: float) -> sp.Expr:
        guard = guard.as_content_primitive()[1]
        if guard.could_extract_minus_sign():
            guard, above, below, tie = -guard, below, above, 1 - tie
        self.ties.setdefault(guard, tie)
        number = list(self.ties).index(guard)
        mode, weight = sp.Symbol(f"mode {number}"), sp.Symbol(f"weight {number}")
        return Where(mode, above, Where(-mode, below, weight * above + (1 - weight) * below))


class Switched:
    """The switched equations at one point and in given modes."""

    def __init__(self, equations: SwitchedEquations, bound: Bound, point: Point, speeds: dict, modes: Value) -> None:
        self.equations, self.bound, self.modes = equations, bound, modes
        ties = jnp.array(list(equations.ties.values()))
        values = {_rate_symbol(symbol): speed for symbol, speed in speeds.items()}
        self.point = point | Point(values | dict(zip(equations.modes, modes, strict=True)), {})
        self.holding = jnp.zeros(len(modes), bool)
        self.balance = ties
        if not len(modes):
            return
        self._weigh(ties)
        rates = self.rates()
        self._weigh(weights := jnp.where(rates > 0, 1.0, jnp.where(rates < 0, 0.0, ties)))
        if equations.sliders:
            self._slide(weights)

    def _weigh(self, weights: Value, rows: dict | None = None) -> None:
        self.point |= Point(dict(zip(self.equations.weights, weights, strict=True)), rows or {})

    def _slide(self, weights: Value) -> None:
        """Find the weights at which the guards in mode 0 stand still, and the rows of those weights."""
        equations = self.equations
        identity = jnp.eye(len(weights))
        for _ in range(equations.newton_steps):
            pull = equations.rates.matrix(self.point, equations.weights)
            self.holding = (self.modes == 0) & (jnp.diag(pull) < 0)
            matrix = jnp.where(self.holding[:, None], pull, identity)
            weights -= _solve(matrix, jnp.where(self.holding, self.rates(), 0.0)[:, None])[:, 0]
            self._weigh(weights)
        self.balance = weights
        drift = self.bound.evaluate(equations.rates, self.point).stacked().rows
        inside = self.holding & (weights >= 0) & (weights <= 1)
        rows = jnp.where(inside[:, None], -_solve(matrix, jnp.where(self.holding[:, None], drift, 0.0)), 0.0)
        clipped = jnp.where(inside, weights, jnp.clip(weights, 0.0, 1.0))
        self._weigh(clipped, {equations.weights[i]: rows[i] for i in equations.sliders})

    def slope(self) -> States:
        return self.bound.evaluate(self.equations.dynamics, self.point).stacked()

    def guards(self) -> States:
        return self.bound.evaluate(self.equations.guards, self.point).stacked()

    def rates(self) -> Value:
        return jnp.array(self.equations.rates.values(self.point))

    def margins(self) -> Value:
        """Positive for as long as each mode holds."""
        sticking = jnp.where(self.holding, jnp.minimum(self.balance, 1 - self.balance), 1.0)
        return jnp.where(self.modes == 0, sticking, self.modes * self.guards().x)


def _solve(matrix: Value, right: Value) -> Value:
    return right / matrix if len(matrix) == 1 else solve(matrix, right)
