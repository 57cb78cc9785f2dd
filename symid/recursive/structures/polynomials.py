"""Polynomial models `A y = B u` with any number of inputs and outputs, in discrete or continuous time."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.runtime.dense import matmul
from symid.compiler.symbolic.terms import Value
from symid.errors import SymidError, require_choice
from symid.recursive.laws.law import Novelty
from symid.recursive.laws.settings import require_count, require_number
from symid.recursive.structures import filters
from symid.recursive.structures.activity import Activity
from symid.recursive.structures.realisation import polynomial_model
from symid.recursive.structures.rest import MOVE, PACE, RecentInputs, Rest
from symid.recursive.structures.structure import Observation, Sample, Structure, checked_names

if TYPE_CHECKING:
    from symid.spec.model import Model

MOST_ORDER, MOST_CONTINUOUS_ORDER, MOST_DELAY = 100, 8, 1000
# An interval that differs from the sample time by more than this share is a gap in the record.
JITTER = 0.3


class Clock(NamedTuple):
    """The sample time, as the mean of the `count` intervals that agreed with it."""

    interval: Value
    count: Value
    latest: Value

    def after(self, dt: Value) -> tuple["Clock", Value]:
        """The clock one row later, and whether that row is off the grid."""
        agrees = jnp.abs(dt - self.interval) <= JITTER * self.interval
        # The very first interval may itself be a gap.
        restart = ~agrees & (dt > 0) & (self.count < 2)
        restart &= (self.count == 0) | (jnp.abs(dt - self.latest) <= JITTER * dt)
        count = jnp.where(restart, 1.0, self.count + agrees)
        interval = jnp.where(agrees, self.interval + (dt - self.interval) / jnp.maximum(count, 1), self.interval)
        off_grid = ~agrees & jnp.isfinite(dt) & ~(restart & (self.count == 0))
        return Clock(jnp.where(restart, dt, interval), count, dt), off_grid


class LaggedSamples(NamedTuple):
    """Samples, the latest first."""

    clock: Clock
    inputs: Value
    outputs: Value
    activity: Activity


class Filtered(NamedTuple):
    clock: Clock
    inputs: Value
    chain: Value
    # For each signal, its last value and how long ago that came.
    latest: Value
    age: Value
    # Time since the filters last saw something that the plant did not.
    settled: Value


class ARX(Structure):
    """`y(k) + a1 y(k-1) + ... + a_na y(k-na) = b1 u(k-nk) + ... + b_nb u(k-nk-nb+1)`.

    With `filter_time` it is `y + a1 y' + ... = b0 u + b1 u' + ...` instead, with `nb` terms on the right and the
    inputs delayed by `nk` samples. With several inputs or outputs, each coefficient is a matrix.

    Args:
        offset: Add a constant `c` on the right, for signals that do not rest at zero.
        filter_time: The time constant of the state-variable filter, below those of the plant.
        filter_order: Its order; `na` by default.
        hold: What the inputs of a continuous-time plant do between samples: `"zero"` or `"linear"`.
    """

    def __init__(
        self,
        na: int,
        nb: int,
        nk: int = 1,
        *,
        inputs: str | Iterable[str] = "u",
        outputs: str | Iterable[str] = "y",
        offset: bool = False,
        filter_time: float | None = None,
        filter_order: int | None = None,
        hold: str = "zero",
    ) -> None:
        self.continuous = self.needs_time = filter_time is not None
        require_count("NA", na, int(self.continuous), MOST_CONTINUOUS_ORDER if self.continuous else MOST_ORDER)
        require_count("NB", nb, 0 if na else 1, na + 1 if self.continuous else MOST_ORDER)
        require_count("NK", nk, 0, MOST_DELAY)
        require_choice("hold", hold, ("zero", "linear"))
        if self.continuous:
            require_number("filter_time", filter_time)
            require_count("filter_order", na if filter_order is None else filter_order, na, 2 * MOST_CONTINUOUS_ORDER)
        elif filter_order is not None or hold != "zero":
            raise SymidError("filter_order and hold are for continuous time: give filter_time too")
        self.na, self.nb, self.nk, self.offset, self.hold = int(na), int(nb), int(nk), bool(offset), hold
        self.filter_time, self.filter_order = float(filter_time or 0), int(filter_order or na)
        self.inputs, self.outputs = checked_names("inputs", inputs) if nb else (), checked_names("outputs", outputs)
        checked_names("inputs and outputs", [*self.inputs, *self.outputs])
        if not self.outputs or (nb and not self.inputs):
            raise SymidError("name at least one output, and one input unless NB is 0")
        self.columns = len(self.outputs)
        self.single = self.columns == 1 and len(self.inputs) <= 1
        terms = [(f"a{k + 1}", name) for k in range(na) for name in self.outputs]
        terms += [(f"b{k + (not self.continuous)}", name) for k in range(nb) for name in self.inputs]
        terms += [("c", "")] * self.offset
        self.names = tuple(
            letter if self.single else f"{letter}[{output}{',' * bool(source)}{source}]"
            for output in self.outputs
            for letter, source in terms
        )
        self.title = f"{'a continuous-time model' if self.continuous else 'ARX'} of orders {na},{nb},{nk}"

    @property
    def regressor_names(self) -> tuple[str, ...]:
        first = f"[{self.outputs[0]}"
        return tuple(name.replace(first, "[:" if self.columns > 1 else first) for name in self.names[: self.size])

    def identity(self) -> dict[str, Any]:
        common = {"orders": [self.na, self.nb, self.nk], "inputs": self.inputs, "outputs": self.outputs}
        return common | {
            "offset": self.offset,
            "filter": self.continuous and [self.filter_time, self.filter_order, self.hold],
        }

    def start(self) -> LaggedSamples | Filtered:
        clock = Clock(np.full((), np.nan), np.zeros(()), np.full((), np.nan))
        inputs = np.full((self.nk + (1 if self.continuous else self.nb), len(self.inputs)), np.nan)
        if not self.continuous:
            outputs = np.full((self.na, self.columns), np.nan)
            return LaggedSamples(clock, inputs, outputs, Activity.empty(len(self.inputs), self.columns, self.size))
        signals = np.zeros(self.columns + len(self.inputs))
        return Filtered(
            clock, inputs, np.outer(np.ones(self.filter_order), signals), signals + np.nan, signals, np.zeros(())
        )

    def observe(self, memory: Any, estimate: Value, row: Sample) -> Observation:
        clock, off_grid = memory.clock.after(row.dt)
        # No regressor reaches across a gap.
        inputs = jnp.concatenate([row.inputs[None], jnp.where(off_grid, jnp.nan, memory.inputs)])[:-1]
        if self.continuous:
            memory, left, right, target = self._filtered(memory._replace(clock=clock, inputs=inputs), row)
            off_grid &= self.nk > 0
        else:
            left, right, target = jnp.where(off_grid, jnp.nan, memory.outputs), inputs[self.nk :], row.outputs
            step = jnp.nan_to_num(jnp.abs(row.inputs - memory.inputs[0])) if self.nb else row.inputs
            outputs = jnp.concatenate([row.outputs[None], left])[:-1]
            memory = LaggedSamples(clock, inputs, outputs, memory.activity.stepped(step))
        regressor = jnp.concatenate([-left.ravel(), right.ravel(), jnp.ones(int(self.offset))])
        fitted = matmul(regressor, estimate)
        # In continuous time the equation holds between filtered signals, and its error is shown on the output.
        prediction = row.outputs - target + fitted if self.continuous else fitted
        error = target - fitted
        if not self.continuous:
            memory = memory._replace(activity=memory.activity.seen(regressor, error))
        return Observation(memory, estimate, regressor[None], prediction, error[None], False, off_grid)

    @property
    def measured_terms(self) -> Array:
        return np.arange(self.size) < self.na * self.columns

    def drive(self, memory: Any, row: Sample) -> RecentInputs:
        arrived = memory.inputs[self.nk]
        if self.continuous:
            return RecentInputs(
                arrived, jnp.minimum(jnp.nan_to_num(row.dt) / (self.filter_order * self.filter_time), PACE)
            )
        # A step must have time to pass through all the terms.
        return RecentInputs(arrived, min(PACE, 1 / self.nb), 2 * memory.activity.squared_amplitudes**0.5)

    def novelty(self, memory: Any, rest: Rest | None, estimate: Value) -> Novelty | None:
        """An input is as new as its steps. An output is as new as what one such step, and the noise, add to it.

        The outputs themselves are far larger in a slow plant, and would make the coefficients `a` follow too slowly.
        """
        if self.continuous:
            return None
        activity, first, constant = memory.activity, self.na * self.columns, np.ones(int(self.offset))
        inputs, outputs, liveliness = activity.squared_amplitudes, activity.errors, 1.0
        if rest is not None:
            gains = jnp.sum(estimate[first : self.size - self.offset].reshape(self.nb, -1, self.columns) ** 2, axis=0)
            # Steps that are small beside the largest, and lost in the errors, are the input's own noise.
            largest = (rest.moves.largest / 2) ** 2
            noise = (inputs < MOVE**2 * largest) & jnp.all(gains * inputs[:, None] < outputs, axis=1)
            inputs = jnp.where(noise, largest, inputs)
            outputs += matmul(inputs, gains)
            each = jnp.tile(activity.liveliness(inputs), self.nb)
            liveliness = rest.clarity * jnp.concatenate([jnp.ones(first), each, constant])
        squares = jnp.concatenate([jnp.tile(outputs, self.na), jnp.tile(inputs, self.nb), 0 * constant])
        centre = jnp.append(jnp.nan_to_num(activity.centre[:-1]), 0.0) if self.offset else None
        return Novelty(squares, liveliness, centre, activity.alarm)

    def _filtered(self, memory: Filtered, row: Sample) -> tuple[Filtered, Value, Value, Value]:
        count, dt = self.columns, jnp.nan_to_num(row.dt)
        signals = jnp.concatenate([row.outputs, memory.inputs[self.nk]])
        present, known, age = jnp.isfinite(signals), jnp.isfinite(memory.latest), memory.age + dt
        held = (np.arange(len(signals)) >= count) & (self.hold == "zero")
        chain = filters.advanced(
            memory.chain, memory.latest, jnp.where(held, memory.latest, signals), age / self.filter_time
        )
        chain = jnp.where(present, jnp.where(known, chain, signals), memory.chain)
        # A short gap in a smooth signal is bridged. A held input may have done anything.
        unknown = ~known | (age > 1.001 * self.filter_time) | (held & ~present)
        settled = jnp.where(jnp.any(unknown), 0.0, memory.settled + dt)
        memory = memory._replace(
            chain=chain,
            latest=jnp.where(present, signals, memory.latest),
            age=jnp.where(present, 0.0, age),
            settled=settled,
        )
        ready = jnp.all(present) & (settled >= self.settling_time)
        rates = jnp.where(ready, filters.derivatives(chain, signals, self.na + 1, self.filter_time), jnp.nan)
        return memory, rates[1:, :count], rates[: self.nb, count:], rates[0, :count]

    @property
    def settling_time(self) -> float:
        """How long the filters remember a wrong start."""
        return (8 + 2 * self.filter_order) * self.filter_time

    def coefficients(self, values: Array) -> dict[str, Array]:
        """`a`, `b` and `c`. With several signals, `a` and `b` are indexed by term, output, and source."""
        rows, outputs, inputs = np.reshape(values, (self.columns, -1)), self.columns, len(self.inputs)
        split = self.na * outputs
        a = rows[:, :split].reshape(outputs, self.na, outputs).transpose(1, 0, 2)
        b = rows[:, split : split + self.nb * inputs].reshape(outputs, self.nb, inputs).transpose(1, 0, 2)
        found = {"a": a.ravel(), "b": b.ravel()} if self.single else {"a": a, "b": b}
        return found | ({"c": rows[0, -1] if self.single else rows[:, -1]} if self.offset else {})

    def gains(self, values: Array, z: np.ndarray) -> np.ndarray:
        """Return the response of a difference equation to each input and to its offset, apart from its delay."""
        found, count = self.coefficients(values), self.columns
        a, b = found["a"].reshape(self.na, count, count), found["b"].reshape(self.nb, count, len(self.inputs))
        left = np.eye(count) + np.tensordot(z[:, None] ** -np.arange(1, self.na + 1), a, 1)
        right = np.tensordot(z[:, None] ** -np.arange(self.nb), b, 1)
        offset = np.broadcast_to(np.reshape(found.get("c", 0.0), (-1, 1)), (len(z), count, 1))
        return np.linalg.pinv(np.nan_to_num(left)) @ np.concatenate([right, offset], axis=2)

    def equation(self) -> str:
        """With the coefficients by name."""
        y, u = (names[0] if len(names) == 1 else letter for names, letter in ((self.outputs, "y"), (self.inputs, "u")))

        def term(name: str, order: int, delay: int = 0) -> str:
            if self.continuous:
                return name + "'" * order + f"(t-{delay}h)" * bool(delay)
            return f"{name}(k-{order + delay})" if order + delay else f"{name}(k)"

        left = [term(y, 0), *(f"a{k} {term(y, k)}" for k in range(1, self.na + 1))]
        right = [f"b{k + (not self.continuous)} {term(u, k, self.nk)}" for k in range(self.nb)] + ["c"] * self.offset
        return f"{' + '.join(left)} = {' + '.join(right) or 0}"

    def to_model(self, values: Array, interval: float) -> "Model":
        return polynomial_model(self, values, interval)
