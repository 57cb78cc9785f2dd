"""Remedies for missing dynamics: a lag or a delay at either end of the plant, and a second path beside it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symid.arrays import Array
from symid.assessment.remedies import signals
from symid.assessment.remedies.draft import Draft, less
from symid.assessment.remedies.remedy import AtSignal, Stage, time_scales

# A lag or a delay this far below the sample interval is as good as none.
_SHORTEST = 1e-4


@dataclass(frozen=True, eq=False)
class _Lateness(AtSignal):
    """Its one amount is a time: that of a lag, or the length of a delay."""

    is_delay: bool = False

    @property
    def code(self) -> str:
        return "dynamics"

    @cached_property
    def probes(self) -> Array:
        interval, span = time_scales(self.plant)
        return np.geomspace(0.4 * interval, max(span / 100, 3 * interval), 2 if self.is_at_input else 3)[:, None]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        interval, span = time_scales(self.plant)
        return np.array([_SHORTEST * interval]), np.array([span / 2])

    @property
    def complexity(self) -> float:
        # Below a sample the two look alike, and a lag is the more common.
        return 1.1 if self.is_delay else 1

    def start(self, probe: Array, multiple: float) -> Array | None:
        return probe * min(multiple, 3.0) if multiple > 0 else None

    def fault(self, amounts: Array) -> tuple[str, str]:
        place = f" at the input '{self.name}'" if self.is_at_input else ""
        return f"a missing {self._kind}{place}", f"with one of {self.duration(amounts[0])}"

    @property
    def _kind(self) -> str:
        return "delay" if self.is_delay else "lag"

    def _written(self, draft: Draft, time: float, signal: str, level: float) -> str:
        """Add the lag or the delay of a signal that rests at `level`, and return the name of the result."""
        name, meaning = f"{self.name}_{self._kind}", f"{self._kind} of {self.name}"
        if self.is_delay:
            return draft.through(f"{self.name}_delayed", draft.delay(name, time, meaning), signal, level)
        lag = draft.parameter(name, time, meaning, 0)
        if level and not draft.has_operating_point and draft.model.sample_time is None:
            # Each record may rest at a level of its own.
            return draft.state(f"{self.name}_lagged", "steady", lambda own: f"({signal} - {own})/{lag}")
        return draft.through(f"{self.name}_lagged", draft.lag(lag), signal, level)


class _AfterThePlant(_Lateness):
    stage = Stage.LAG_OF_OUTPUT

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        time, late = self.plant.records[k].time, signals.delayed if self.is_delay else signals.lagged
        if len(time) > 1:
            table[:, self.number] = late(time, table[:, self.number], amounts[0], self.plant.is_discrete)
        return table


class EarlyOutput(_AfterThePlant):
    """A delay below zero, which no model file can hold. The inputs were logged late, or were not held."""

    rarity = 2

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        return super().outputs(-amounts, k, table)

    def fault(self, amounts: Array) -> tuple[str, str]:
        fault = "that the plant answers sooner than the model, as when clocks differ or an input was not held"
        return fault, f"with the model {self.duration(amounts[0])} earlier"

    @property
    def advice(self) -> str:
        return "Check the clocks of the signals, and any delay that the model has"


class LateOutput(_AfterThePlant):
    """A slow sensor."""

    def write(self, draft: Draft, amounts: Array) -> None:
        draft.set_output(self.name, self._written(draft, amounts[0], draft.output(self.name), self.signals[0][0]))


class LateInput(_Lateness):
    """A slow actuator."""

    stage = Stage.LAG_OF_INPUT
    rarity = 1

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        plant, signal = self.plant, inputs[:, self.number]
        time, changed = plant.records[k].time, inputs.copy()
        if len(time) < 2:
            return inputs
        if plant.is_discrete or self.number in plant.holds:
            late = signals.delayed if self.is_delay else signals.lagged
            changed[:, self.number] = late(time, signal[:, None], amounts[0], plant.is_discrete)[:, 0]
        else:
            held = signals.held_and_delayed if self.is_delay else signals.held_and_lagged
            changed[:, self.number] = held(time, signal, amounts[0], 0.0 if plant.starts_from_zero else signal[0])
        return changed

    def write(self, draft: Draft, amounts: Array) -> None:
        level = 0.0 if self.plant.starts_from_zero else self.signals[0][0]
        draft.replace_input(self.name, lambda: self._written(draft, amounts[0], self.name, level))


class LateResponse(_Lateness):
    """The same for a frequency response, whose two outputs are the parts of a complex gain."""

    stage = Stage.LAG_OF_OUTPUT

    @property
    def output(self) -> None:
        return None

    @cached_property
    def probes(self) -> Array:
        return np.array([[0.1], [1.0], [10.0]]) / self.plant.records[0].time.max()

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return _SHORTEST * self.probes[0], np.array([np.inf])

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        phase = 1j * amounts[0] * self.plant.records[k].time[:, None]
        gain = (table[:, 0] + 1j * table[:, 1]) * (np.exp(-phase) if self.is_delay else 1 / (1 + phase))
        return np.stack([gain.real, gain.imag], axis=1)

    @property
    def name(self) -> str:
        return self.plant.measured_output

    def write(self, draft: Draft, amounts: Array) -> None:
        draft.set_output(self.name, self._written(draft, amounts[0], draft.output(self.name), 0.0))


@dataclass(frozen=True, eq=False)
class SecondPath(AtSignal):
    """An input reaches the output through a further lag, beside the plant: a missing mode, zero or cross-coupling.

    The amounts are that path's gain and its time constant.
    """

    source: int

    stage = Stage.ADDED

    @property
    def code(self) -> str:
        return "dynamics"

    @cached_property
    def probes(self) -> Array:
        interval, span = time_scales(self.plant)
        drive = np.concatenate([it.inputs[:, self.source] for it in self.plant.records])
        gain = 0.01 * (np.ptp(np.concatenate(self.signals)) or 1.0) / np.ptp(drive)
        return np.column_stack([np.full(5, gain), np.geomspace(interval, max(span / 4, 4 * interval), 5)])

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        interval, span = time_scales(self.plant)
        # A slower lag is an integrator, whose gain would run off.
        return np.array([-np.inf, 0.05 * interval]), np.array([np.inf, span])

    def start(self, probe: Array, multiple: float) -> Array | None:
        return probe * np.array([multiple, 1.0])

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        record = self.plant.records[k]
        drive = record.inputs[:, self.source] - self._level(k)
        table[:, self.number, 0] += amounts[0] * signals.lag_of_held(record.time, drive, amounts[1], 0.0)
        return table

    def _level(self, k: int) -> float:
        return 0.0 if self.plant.starts_from_zero else float(self.plant.records[k].inputs[0, self.source])

    def fault(self, amounts: Array) -> tuple[str, str]:
        cure = f"with a gain of {amounts[0]:.2g} and a lag of {self.duration(amounts[1])} in it"
        return f"a second path from the input '{self.plant.inputs[self.source]}'", cure

    def write(self, draft: Draft, amounts: Array) -> None:
        source = self.plant.inputs[self.source]
        gain = draft.parameter(f"{source}_path_gain", amounts[0], f"gain of a second path from {source} to {self.name}")
        lag = draft.parameter(f"{source}_path_lag", amounts[1], "lag of that path", 0)
        drive = source if draft.has_operating_point else less(source, self._level(0))
        held = "" if draft.model.sample_time is None else "/z"
        draft.add_to_output(
            self.name, draft.add("transfer", f"{source}_path", f"{gain}*{draft.lag(lag)}{held} * {drive}")
        )
