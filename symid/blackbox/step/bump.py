"""Finding the step, the baseline and the final value in a record."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from symid.arrays import Array, noise_level
from symid.blackbox.step.drive import Drive
from symid.blackbox.step.process import Process
from symid.data.experiment import Experiment
from symid.errors import DataError

# The standard error of a baseline, as a share of the response, from which it spoils the estimates.
UNCERTAIN_BASELINE = 0.03
_FEWEST_SAMPLES = 5
_SEARCH_SAMPLES = 1000
_CONDENSED_SAMPLES = 4000
_MOST_GRID_POINTS = 200_000


@dataclass(frozen=True, eq=False)
class Bump:
    """A test as deviations from rest. `t` counts from the step, and `y` holds what was measured from then on."""

    experiment: Experiment
    # The row of the step, and the input in every row.
    row: int
    input: Array
    input_before: float
    baseline: float
    resting_samples: int
    # False in closed loop, and wherever else the input moves again.
    is_single_step: bool
    t: Array
    y: Array
    drive: Drive
    # The slope of a baseline that was fitted with a drift. It is already taken out of `y`.
    slope: float | None = None

    @cached_property
    def clock(self) -> Array:
        """The time since the step, in every row."""
        return self.experiment.elapsed - self.experiment.elapsed[self.row]

    @cached_property
    def measured_rows(self) -> Array:
        return np.flatnonzero(np.isfinite(self.experiment.outputs[:, 0]))

    @cached_property
    def before(self) -> tuple[Array, Array]:
        """As `t` and `y`, before the step."""
        rows = self.measured_rows[self.measured_rows < self.row]
        return self.clock[rows], self.experiment.outputs[rows, 0] - self._level(self.clock[rows])

    def _level(self, t: Array) -> Array:
        return self.baseline + (self.slope or 0.0) * t

    def drifting(self, shift: float, slope: float) -> "Bump":
        """With a line added to the baseline."""
        total = slope + (self.slope or 0.0)
        return replace(
            self, baseline=float(self.baseline + shift), slope=float(total), y=self.y - shift - slope * self.t
        )

    @property
    def span(self) -> float:
        return float(self.t[-1])

    @cached_property
    def interval(self) -> float:
        steps = np.diff(self.t)
        return float(np.median(steps[steps > 0]))

    @cached_property
    def noise(self) -> float:
        return noise_level(self.y)

    @property
    def baseline_error(self) -> float:
        return self.noise / math.sqrt(self.resting_samples)

    @cached_property
    def size(self) -> float:
        """The lasting change of the input."""
        moved = self.input[self.row :] - self.input_before
        if self.is_single_step:
            return float(moved.mean())
        return final_value(self.experiment.elapsed[self.row :], moved, noise_level(moved))

    @cached_property
    def final(self) -> float:
        return final_value(self.t, self.y, self.noise)

    @cached_property
    def from_zero(self) -> tuple[Array, Array]:
        """`t` and `y` with a sample at the step itself, for integrals."""
        return (self.t, self.y) if self.t[0] == 0 else (np.append(0.0, self.t), np.append(0.0, self.y))

    def integral(self, values: Array) -> Array:
        """The running integral, from the step, of a signal with a value at each of `t`."""
        return cumulative_trapezoid(values, self.t, initial=0) + self.t[0] * values[0] / 2

    def simulate(self, process: Process) -> Array:
        return self.drive.response(lambda since: process.step_response(since)[:1])[0]

    def sse(self, process: Process) -> float:
        with np.errstate(all="ignore"):
            total = float(np.sum((self.y - self.simulate(process)) ** 2))
        return total if math.isfinite(total) else math.inf

    def simulate_record(self, process: Process) -> Array:
        """The output in every row of the record, in its own units."""
        drive = Drive(self.drive.times, self.drive.sizes, self.clock, self.drive.spacing)
        return self._level(self.clock) + drive.exact_response(lambda since: process.step_response(since)[:1])[0]

    @cached_property
    def coarse(self) -> "Bump":
        """Few enough samples to search on. They lie closer early on, where a fast response is."""
        spacing = max(self.drive.spacing, (self.span - self.drive.times[0]) / (2 * _SEARCH_SAMPLES))
        rows = np.arange(len(self.t))
        if len(rows) > _SEARCH_SAMPLES:
            rows = np.unique(np.round(np.linspace(0, 1, _SEARCH_SAMPLES) ** 1.5 * rows[-1]).astype(int))
        elif spacing == self.drive.spacing or len(self.drive.times) == 1:
            return self
        drive = Drive(self.drive.times, self.drive.sizes, self.t[rows], spacing)
        return replace(self, t=self.t[rows], y=self.y[rows], drive=drive)

    @cached_property
    def condensed(self) -> "Bump":
        """A long record as the means of blocks of samples, which is enough for a starting value."""
        if (size := len(self.t) // _CONDENSED_SAMPLES) < 2:
            return self
        t, y = (values[: len(values) // size * size].reshape(-1, size).mean(axis=1) for values in (self.t, self.y))
        spacing = max(self.drive.spacing, (self.span - self.drive.times[0]) / (2 * _CONDENSED_SAMPLES))
        return replace(self, t=t, y=y, drive=Drive(self.drive.times, self.drive.sizes, t, spacing))

    def with_firm_baseline(self) -> "Bump":
        """If the samples before the step are too few for the noise, add the early part of the delay to them."""
        # In a short record the bend of the response would pass for noise.
        if not self.is_single_step or len(self.t) < 50 or self.baseline_error <= UNCERTAIN_BASELINE * abs(self.final):
            return self
        # The delay of the best first-order response on a grid, with the baseline left free.
        t, y = self.coarse.t, self.coarse.y
        delays, count = self.span * np.geomspace(0.003, 0.8, 40), len(t) + self.resting_samples
        explained = np.zeros(len(delays))
        for lag in self.span * np.geomspace(0.003, 1, 12):
            shapes = -np.expm1(-np.maximum(t - delays[:, None], 0) / lag)
            sums = shapes.sum(axis=1)
            spread = np.sum(shapes**2, axis=1) - sums**2 / count
            explained = np.maximum(explained, (shapes @ y - sums * y.sum() / count) ** 2 / spread)
        quiet = self.y[self.t < 0.7 * delays[np.argmax(explained)]]
        if len(quiet) <= self.resting_samples:
            return self
        count = self.resting_samples + len(quiet)
        shift = float(quiet.sum() / count)
        return replace(self, baseline=self.baseline + shift, resting_samples=count, y=self.y - shift)


def drift(t: Array, y: Array, noise: float) -> tuple[float, float]:
    """How much a straight line through the samples rises across them, and the standard error of that."""
    centred = t - t.mean()
    if not (spread := float(centred @ centred)):
        return 0.0, 0.0
    return float(centred @ y * np.ptp(t) / spread), float(noise * np.ptp(t) / math.sqrt(spread))


def final_value(t: Array, y: Array, noise: float) -> float:
    """The mean of the last fifth, or of as much of its end as shows no trend."""
    count = int(np.sum(t >= t[-1] - 0.2 * (t[-1] - t[0])))
    while count > 1:
        rise, error = drift(t[-count:], y[-count:], noise)
        if abs(rise) <= 3 * error:
            break
        count //= 2
    return float(y[-count:].mean())


def find_bump(
    experiment: Experiment, input_before: float | None = None, controller: tuple[float, float, float] | None = None
) -> Bump:
    """With a PID `controller`, the record's input is the set point, and the controller's output is worked out."""
    label, elapsed = experiment.label, experiment.elapsed
    u, y = experiment.inputs[:, 0], experiment.outputs[:, 0]
    if input_before is None:
        row, is_single = _find_step(label, u)
        input_before = float(u[0] if np.ptp(u[:row]) == 0 else u[:row].mean())
    elif np.all(u == input_before):
        raise DataError(f"{label}: the input never leaves {input_before:g}, so there is no step")
    else:
        row = int(np.argmax(u != input_before))
        is_single = _is_level(u[row:] - u[row:].mean(), u[row:].mean() - input_before)
    measured = np.flatnonzero(np.isfinite(y))
    resting, after = measured[: max(int(np.searchsorted(measured, row)), 1)], measured[measured >= row]
    if (count := len(np.unique(elapsed[after]))) < _FEWEST_SAMPLES:
        place = experiment.data.place(row)
        raise DataError(f"{place}: at least {_FEWEST_SAMPLES} samples are needed from the step on, not {count}")
    baseline = float(y[resting[0]] if np.ptp(y[resting]) == 0 else y[resting].mean())
    clock = elapsed - elapsed[row]
    if controller:
        error = u - input_before - (np.interp(clock, clock[measured], y[measured]) - baseline)
        u = np.append(np.zeros(row), _controller_output(label, clock[row:], error[row:], *controller))
        input_before, is_single = 0.0, False
    changes = np.diff(u, prepend=input_before)
    spacing = experiment.interval or max(float(np.median(np.diff(clock))) / 8, elapsed[-1] / _MOST_GRID_POINTS)
    drive = Drive(clock[changes != 0], changes[changes != 0], clock[after], spacing)
    deviation = y[after] - baseline
    return Bump(experiment, row, u, input_before, baseline, len(resting), is_single, clock[after], deviation, drive)


def _find_step(label: str, u: Array) -> tuple[int, bool]:
    """The first row after the input leaves its rest, and whether it then stays at one level."""
    if np.ptp(u) == 0:
        raise DataError(
            f"{label}: the input is {u[0]:g} in every row, so the record holds no step. If the step was made at the "
            "first row, say what the input was until then with --input-before"
        )
    # The split into two levels that leaves the least error.
    counts = np.arange(1, len(u))
    row = int(np.argmax(np.cumsum(u - u.mean())[:-1] ** 2 / (counts * (len(u) - counts)))) + 1
    before, after = u[:row].mean(), u[row:].mean()
    scatter = np.concatenate([u[:row] - before, u[row:] - after])
    if _is_level(scatter, after - before):
        return row, True
    noise = noise_level(u)
    away = np.abs(u - u[0])
    moved = away > max(7 * noise, 0.05 * away.max())
    if not moved.any():
        raise DataError(
            f"{label}: no step stands out from the other changes of the input. For an input that moves all the time, "
            "use `symid arx`"
        )
    row = int(moved.argmax())
    while row > 1 and abs(u[row - 1] - np.median(u[: row - 1])) > 3 * noise:
        row -= 1
    return row, False


def _is_level(scatter: Array, size: float) -> bool:
    """Whether what is left around the levels of a step is no more than ripple or white noise."""
    largest, deviation = np.abs(scatter).max(), scatter.std()
    if largest <= 0.05 * abs(size):
        return True
    is_white = deviation <= 1.2 * np.diff(scatter).std() / math.sqrt(2)
    return bool(is_white and deviation < 0.25 * abs(size) and largest < max(6 * deviation, 0.2 * abs(size)))


def _controller_output(label: str, t: Array, error: Array, gain: float, reset: float, rate: float) -> Array:
    """The mean output of an ideal PID controller over each interval, the first with the derivative's kick."""
    steps = np.diff(t)
    if not steps.all():
        raise DataError(f"{label}: two rows have the same time, so the controller's output cannot be worked out")
    level = error + (cumulative_trapezoid(error, t, initial=0) / reset if reset else 0.0)
    mean = (level[1:] + level[:-1]) / 2 + rate * np.diff(error[1:], prepend=0.0) / steps
    return gain * np.append(mean, mean[-1])
