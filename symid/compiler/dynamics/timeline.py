"""A record cut into segments, inside which no input jumps.

Between samples an input is held, `u(t) = u[k]`, is the line from `u[k]` to `u[k+1]`, or is a smooth curve.
Without delays the segments are the sample intervals. A delay `L` adds a cut at every `t[k] + L`, so a fractional delay
is exact. Moving such a cut lets the slope before it act for longer, so the gradients jump there by

    (f before - f after) * dL/dp
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import sympy as sp
from jax import lax

from symid.compiler.dynamics import interpolation
from symid.compiler.runtime.dense import put
from symid.compiler.symbolic.equations import Valuation
from symid.compiler.symbolic.terms import Value
from symid.spec.model import Model
from symid.spec.parts import TIME


class RecordArrays(NamedTuple):
    """The samples of one experiment, padded at the end; only the first `count` are real."""

    elapsed: Value
    inputs: Value  # a row for each input
    start: Value
    count: Value
    longest: Value  # interval; positive even in a record of one row
    # 1 if the first row only marks `start_time`, and otherwise 0. Only a smooth input needs to know.
    lead: Value = None


@dataclass(frozen=True)
class Channel:
    """An input as the equations see it. `group` 0 is undelayed; a gate has no `column`."""

    symbol: sp.Symbol
    column: int | None
    hold: str
    group: int


def delay_groups(model: Model) -> list[sp.Expr]:
    """Each distinct delay, after the zero of the undelayed group."""
    lengths = [delay.length for delay in model.delays]
    # In a loop a jump comes round again one delay later, as a kink that is cheaper to cut at than to find.
    echoes = [delay.length + length for delay in model.delays if delay.kind == "state" for length in lengths]
    return list(dict.fromkeys([sp.S.Zero, *lengths, *echoes]))


def channels(model: Model) -> list[Channel]:
    groups = delay_groups(model)
    direct = {signal.name: Channel(signal.symbol, i, signal.hold, 0) for i, signal in enumerate(model.inputs)}
    gate = Channel(TIME, None, "zero", 0)
    sources = [(delay, direct.get(delay.source, gate)) for delay in model.delays if delay.kind != "state"]
    delayed = [Channel(delay.symbol, it.column, it.hold, groups.index(delay.length)) for delay, it in sources]
    return [*direct.values(), *delayed]


@dataclass
class Segment:
    """`opening` and `closing` are the gradients of its two end times, which move with the delays."""

    elapsed: Value
    time: Value
    length: Value
    index: Value  # of the latest row
    is_row: Value = True
    opening: Value = None
    closing: Value = None
    levels: dict[sp.Symbol, Value] = field(default_factory=dict)
    slopes: dict[sp.Symbol, Value] = field(default_factory=dict)
    gradients: dict[sp.Symbol, Value] = field(default_factory=dict)
    doses: dict[sp.Symbol, Value] = field(default_factory=dict)
    # Of each smooth input: its polynomial, that polynomial's time at the opening, and the gradient of its delay.
    curves: dict[sp.Symbol, tuple[list[Value], Value, Value]] = field(default_factory=dict)

    def signals(self, offset: Value = 0.0) -> Valuation:
        values = {symbol: self.levels[symbol] + offset * slope for symbol, slope in self.slopes.items()}
        gradients = dict(self.gradients)
        for symbol, (coefficients, time, delay_gradient) in self.curves.items():
            values[symbol] = interpolation.value_at(coefficients, time + offset)
            if delay_gradient is not None:
                gradients[symbol] = -interpolation.slope_at(coefficients, time + offset) * delay_gradient
        return Valuation({**self.levels, **values, TIME: self.time + offset}, gradients)

    def speeds(self, offset: Value) -> dict[sp.Symbol, Value]:
        """The slopes in time of the inputs that are not held."""
        curved = {symbol: interpolation.slope_at(it, time + offset) for symbol, (it, time, _) in self.curves.items()}
        return self.slopes | curved


class Timeline:
    """One segment for each row. That is all a model needs unless it integrates a delayed signal."""

    def __init__(
        self, record: RecordArrays, channels: list[Channel], delays: list[Value], delay_gradients: list[Value]
    ) -> None:
        self.record = record
        self.channels = channels
        self.delays = delays
        self.delay_gradients = delay_gradients
        self.size = len(record.elapsed)
        self.count = record.count
        self.duration = record.elapsed[record.count - 1]
        self.mean_interval = self.duration / jnp.maximum(record.count - 1, 1)
        # Times this close are the same instant: 3*0.1 is not 0.3 in floating point.
        self.tie = 1e-9 * self.mean_interval + 4 * jnp.finfo(record.elapsed.dtype).eps * self.duration

    def segment(self, index: Value) -> Segment:
        times = self.record.elapsed
        now = times[index]
        behind = [jnp.searchsorted(times, now - delay + self.tie, side="right") - 1 for delay in self.delays[1:]]
        return self.fill([index, *behind], now, times[jnp.minimum(index + 1, self.count - 1)] - now)

    def rows_of(self, per_segment: Value) -> Value:
        return per_segment

    def fill(self, pointers: list[Value], elapsed: Value, length: Value, opener: Value = 0) -> Segment:
        """The segment in which each group reads the sample `pointers[group]`; below 0 is before the record."""
        times = self.record.elapsed
        segment = Segment(elapsed, self.record.start + elapsed, length, pointers[0])
        for channel in self.channels:
            pointer = pointers[channel.group]
            if channel.column is None:
                segment.levels[channel.symbol] = jnp.where(pointer >= 0, 1.0, 0.0)
                continue
            samples = self.record.inputs[channel.column]
            here = jnp.maximum(pointer, 0)
            level = samples[here]
            if channel.hold == "impulse":
                segment.doses[channel.symbol] = jnp.where(opener == channel.group, level, 0.0)
                level = 0.0
            elif channel.hold == "linear":
                after = jnp.minimum(here + 1, self.record.count - 1)
                interval = times[after] - times[here]
                ramping = (pointer >= 0) & (interval > 0)
                slope = jnp.where(ramping, samples[after] - level, 0.0) / jnp.where(ramping, interval, 1.0)
                segment.slopes[channel.symbol] = slope
                level += slope * (elapsed - self.delays[channel.group] - times[here])
                if channel.group:
                    segment.gradients[channel.symbol] = -slope * self.delay_gradients[channel.group]
            elif channel.hold == "smooth":
                lead = 0 if self.record.lead is None else self.record.lead
                curve = interpolation.polynomial(times, samples, lead, self.record.count, here)
                segment.curves[channel.symbol] = (
                    [level, *(jnp.where(pointer >= lead, it, 0.0) for it in curve[1:])],
                    elapsed - self.delays[channel.group] - times[here],
                    self.delay_gradients[channel.group] if channel.group else None,
                )
            segment.levels[channel.symbol] = level
        return segment


class MergedTimeline(Timeline):
    """Rows and delayed sample times, merged in order.

    Where the two coincide the row comes first, which gives the derivative towards a longer delay,
    unless an output shows the delayed value at once and so must already see the new one.
    """

    def __init__(self, plain: Timeline, delayed_first: bool) -> None:
        super().__init__(plain.record, plain.channels, plain.delays, plain.delay_gradients)
        times, groups = self.record.elapsed, jnp.arange(len(self.delays))
        self.size = len(times) * len(self.delays)
        self._delays = jnp.array(self.delays)
        self._gradients = jnp.stack(self.delay_gradients)
        order = lax.stop_gradient(self._delays + jnp.where(groups > 0, -self.tie if delayed_first else self.tie, 0.0))

        def cut(carry: tuple[Value, ...]) -> tuple[Value, ...]:
            count, pointers, table, places = carry
            coming = jnp.where(pointers + 1 < self.record.count, times[pointers + 1] + order, jnp.inf)
            group = jnp.argmin(jnp.where(jnp.isnan(coming), jnp.inf, coming))
            places = put(places, pointers[0] + 1, count)
            pointers += groups == group
            return count + 1, pointers, put(table, count, jnp.append(pointers, group)), places

        table, places = jnp.zeros((self.size, len(groups) + 1), int), jnp.zeros(len(times), int)
        start = (0, jnp.full(len(groups), -1), table, places)
        self.count, _, self._table, self._places = lax.while_loop(
            lambda carry: (carry[1][0] < self.record.count - 1) & (carry[0] < self.size), cut, start
        )

    def segment(self, index: Value) -> Segment:
        (opener, begin), (closer, end) = self._cut(index), self._cut(jnp.minimum(index + 1, self.count - 1))
        # At a tie the length may round to below zero; its derivative still counts.
        length = end - begin - lax.stop_gradient(jnp.minimum(end - begin, 0.0))
        segment = self.fill(list(self._table[index, :-1]), begin, length, opener)
        segment.is_row, segment.opening, segment.closing = opener == 0, self._gradients[opener], self._gradients[closer]
        return segment

    def _cut(self, index: Value) -> tuple[Value, Value]:
        group = self._table[index, -1]
        return group, self.record.elapsed[self._table[index, group]] + self._delays[group]

    def rows_of(self, per_segment: Value) -> Value:
        return per_segment[self._places]
