"""Remedies that add a signal to an output: an offset, a drift, a power, or a start that was not at rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symid.arrays import Array
from symid.assessment.fitted import Plant
from symid.assessment.remedies.draft import Draft, less
from symid.assessment.remedies.remedy import AtSignal, Remedy, Stage, time_scales


class _Added(AtSignal):
    stage = Stage.ADDED

    @cached_property
    def _typical(self) -> float:
        """The size of the output's errors, which is that of any term that could explain them."""
        errors = np.concatenate([(it.measured - it.modelled)[:, self.number] for it in self.plant.records])
        return float(np.nanmean(np.abs(errors))) or 1.0

    def term(self, amounts: Array, k: int) -> Array | float:
        """Return what is added to the output in record `k`."""
        raise NotImplementedError

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        table[:, self.number, 0] += self.term(amounts, k)
        return table

    def _elapsed(self, k: int) -> Array:
        time = self.plant.records[k].time
        return np.asarray(time - time[0])


@dataclass(frozen=True, eq=False)
class Offset(_Added):
    """One for all records, or one for `each`."""

    each: bool = False

    @property
    def code(self) -> str:
        return "experiments_differ" if self.each else "offset"

    @cached_property
    def probes(self) -> Array:
        return np.full((1, len(self.plant.records) if self.each else 1), self._typical)

    def term(self, amounts: Array, k: int) -> float:
        return float(amounts[k if self.each else 0])

    def fault(self, amounts: Array) -> tuple[str, str]:
        if self.each:
            return "that the experiments have different offsets", f"with {amounts.min():.2g} to {amounts.max():.2g}"
        return "an offset", f"with one of {amounts[0]:.2g}"

    def write(self, draft: Draft, amounts: Array) -> None:
        if draft.has_operating_point:
            is_first = draft.tables["operating_point"] == "first"
            draft.tables["operating_point"] = "estimate" if is_first else draft.tables["operating_point"]
            return
        each = {"per_experiment": True} if self.each else {}
        draft.add_to_output(self.name, draft.parameter(f"{self.name}_offset", amounts.mean(), "offset", **each))


@dataclass(frozen=True, eq=False)
class Drift(_Added):
    """A slope from each record's first row on, and `with_offset` a level there."""

    with_offset: bool = False

    @property
    def code(self) -> str:
        return "drift"

    @cached_property
    def probes(self) -> Array:
        slope = self._typical / time_scales(self.plant)[1]
        return np.array([[slope, self._typical], [slope, -self._typical]] if self.with_offset else [[slope]])

    def term(self, amounts: Array, k: int) -> Array:
        return np.asarray(amounts[0] * self._elapsed(k) + amounts[1:].sum())

    def fault(self, amounts: Array) -> tuple[str, str]:
        return "a drift", f"with one of {amounts[0] * time_scales(self.plant)[1]:.2g} over the record"

    def write(self, draft: Draft, amounts: Array) -> None:
        if draft.has_operating_point:
            draft.tables["operating_point"] = "drifting"
            return
        slope = draft.parameter(f"{self.name}_drift", amounts[0], "drift")
        draft.add_to_output(self.name, f"{slope}*{_clock(draft, self.plant)}")
        if self.with_offset:
            draft.add_to_output(self.name, draft.parameter(f"{self.name}_offset", amounts[1], "offset"))


class _Ageing(AtSignal):
    """A signal's distance from its rest grows or shrinks steadily, as when a gain changes with temperature."""

    @property
    def code(self) -> str:
        return "drift"

    @cached_property
    def probes(self) -> Array:
        return np.array([[0.02 / time_scales(self.plant)[1]]])

    def _factor(self, amounts: Array, k: int) -> Array:
        time = self.plant.records[k].time
        return np.asarray(1 + amounts[0] * (time - time[0]))

    def fault(self, amounts: Array) -> tuple[str, str]:
        change = 100 * amounts[0] * time_scales(self.plant)[1]
        return "a gain that drifts", f"with a change of {change:.2g} % over the record"

    def _written(self, draft: Draft, amounts: Array, signal: str, anchor: float) -> str:
        slope = draft.parameter(f"{self.name}_ageing", amounts[0], "drift of the gain")
        return f"{signal} + {slope}*{_clock(draft, self.plant)}*{less(signal, anchor)}"


class AgeingInput(_Ageing):
    stage = Stage.BEND_OF_INPUT
    rarity = 2

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        changed = inputs.copy()
        changed[:, self.number] = self.anchor + (inputs[:, self.number] - self.anchor) * self._factor(amounts, k)
        return changed

    def write(self, draft: Draft, amounts: Array) -> None:
        def aged() -> str:
            return draft.add("definitions", f"{self.name}_aged", self._written(draft, amounts, self.name, self.anchor))

        draft.replace_input(self.name, aged)


class AgeingOutput(_Ageing):
    stage = Stage.BEND_OF_OUTPUT
    rarity = 1

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        own = table[:, self.number]
        own[:, 0] -= self.anchor
        own *= self._factor(amounts, k)[:, None]
        own[:, 0] += self.anchor
        return table

    def write(self, draft: Draft, amounts: Array) -> None:
        anchor = 0.0 if draft.has_operating_point else self.anchor
        draft.set_output(self.name, self._written(draft, amounts, draft.output(self.name), anchor))


def _clock(draft: Draft, plant: Plant) -> str:
    """Return the expression for the time since each record's first row."""
    starts = {it.time[0] for it in plant.records}
    return less("t", starts.pop()) if len(starts) == 1 else draft.state("elapsed", 0, lambda _: "1")


@dataclass(frozen=True, eq=False)
class Power(_Added):
    """A power of the input `source` of a static model, or of the time since the first row if that is None."""

    source: int | None
    power: int

    rarity = -1

    @property
    def code(self) -> str:
        return "shape"

    @property
    def complexity(self) -> float:
        # In time, a straight drift is the more common.
        return 1.1 if self.source is None else 1

    def _variable(self, k: int) -> Array:
        return self._elapsed(k) if self.source is None else self.plant.records[k].inputs[:, self.source]

    @cached_property
    def probes(self) -> Array:
        largest = max(np.abs(self._variable(k)).max() for k in range(len(self.plant.records)))
        return np.array([[self._typical / largest**self.power]])

    def term(self, amounts: Array, k: int) -> Array:
        return np.asarray(amounts[0] * self._variable(k) ** self.power)

    @property
    def _formula(self) -> str:
        base = less("t", self.plant.records[0].time[0]) if self.source is None else self.plant.inputs[self.source]
        return f"{base}^{self.power}" if self.power > 1 else base

    def fault(self, amounts: Array) -> tuple[str, str]:
        return "that the model has the wrong shape", f"with the term {amounts[0]:.2g}*{self._formula}"

    def write(self, draft: Draft, amounts: Array) -> None:
        coefficient = draft.parameter(f"{self.name}_power{self.power}", amounts[0], f"coefficient of {self._formula}")
        draft.add_to_output(self.name, f"{coefficient}*{self._formula}")


class Transient(_Added):
    """What is left of an earlier motion, and dies away. The amounts are its time constant and each record's size."""

    @property
    def code(self) -> str:
        return "not_at_rest"

    @cached_property
    def probes(self) -> Array:
        interval, span = time_scales(self.plant)
        times = np.geomspace(2 * interval, max(span / 8, 4 * interval), 4)
        return np.column_stack([times, np.full((len(times), len(self.plant.records)), self._typical)])

    @property
    def bounds(self) -> tuple[Array, Array]:
        (lower, upper), (interval, span) = super().bounds, time_scales(self.plant)
        # Anything slower is a drift.
        lower[0], upper[0] = interval / 2, max(span / 5, 4 * interval)
        return lower, upper

    def start(self, probe: Array, multiple: float) -> Array | None:
        return np.append(probe[0], multiple * probe[1:])

    def term(self, amounts: Array, k: int) -> Array:
        return np.asarray(amounts[1 + k] * np.exp(-self._elapsed(k) / amounts[0]))

    def fault(self, amounts: Array) -> tuple[str, str]:
        largest = amounts[1 + np.argmax(np.abs(amounts[1:]))]
        cure = f"with a transient of {largest:.2g} that fades in {self.duration(amounts[0])}"
        return "that the plant did not start as the model does", cure

    def write(self, draft: Draft, amounts: Array) -> None:
        time = draft.parameter(f"{self.name}_fading", amounts[0], "time constant of the first transient", 0)
        state = draft.state(f"{self.name}_transient", {"guess": float(amounts[1])}, lambda own: f"-{own}/{time}")
        draft.add_to_output(self.name, state)


class OperatingPoint(Remedy):
    """Transfer blocks act on the inputs' changes, and each output has a level in each record."""

    stage = Stage.ADDED
    # It is only tried when the first rows call for it.
    rarity = -2

    @property
    def code(self) -> str:
        return "not_at_rest"

    @cached_property
    def probes(self) -> Array:
        firsts = [
            column[np.isfinite(column)][:1].sum() for record in self.plant.records for column in record.measured.T
        ]
        return np.array([firsts])

    @property
    def complexity(self) -> float:
        return 1

    def inputs(self, amounts: Array, k: int, inputs: Array) -> Array:
        is_level = [self.plant.holds.get(i) != "impulse" for i in range(inputs.shape[1])]
        return np.asarray(inputs - inputs[0] * is_level)

    def outputs(self, amounts: Array, k: int, table: Array) -> Array:
        table[..., 0] += amounts.reshape(len(self.plant.records), -1)[k]
        return table

    def fault(self, amounts: Array) -> tuple[str, str]:
        return "that the model starts at rest from zero, but the plant does not", "with an operating point"

    def write(self, draft: Draft, amounts: Array) -> None:
        draft.tables["operating_point"] = "estimate"
