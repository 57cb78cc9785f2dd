"""Rows through a tracker as they arrive, in constant memory."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from symid.arrays import Array
from symid.errors import DataError
from symid.recursive.excitation import ExcitationWindow
from symid.recursive.findings import Findings, Trajectory, followed, rest_warning
from symid.recursive.result import Tracking, column_values
from symid.recursive.tracker import Tracker
from symid.recursive.updating.state import TrackerState
from symid.recursive.whole_record import refuse_unused, time_shift, window_for

_MOST_KEPT = 4096


class Live:
    """Keeps the last window, and an evenly thinned history for a plot. `step` is given if times are only counted."""

    def __init__(
        self,
        tracker: Tracker,
        state: TrackerState,
        label: str,
        window: int | None,
        step: float | None,
        warn: Callable[[str], None],
    ) -> None:
        self.tracker, self.state, self._label, self._step, self._warn = tracker, state, label, step, warn
        self._kept, names = followed(tracker._structure)
        self._window = ExcitationWindow(names, window_for(tracker, window))
        self._latest: deque[tuple[Trajectory, float]] = deque(maxlen=self._window.length)
        self._history: list[tuple[Trajectory, float]] = []
        self.count, self._stride, self._shift, self._excited = 0, 1, 0.0, True

    def take(self, time: float, signals: Sequence[float]) -> Array:
        """Update with a row of inputs and outputs. Returns the row of the table."""
        tracker, width = self.tracker, len(self.tracker.inputs)
        if not self.count:
            self._shift = time_shift(tracker, self.state, time, self._step, self._label)
        time += self._shift
        state = tracker.update(self.state, signals[:width], signals[width:], time)
        row = Trajectory(*(np.array(part)[None] for part in (time, signals[width:], *state[:4], signals[:width])))
        self._window.add(row.regressor[0][:, self._kept])
        entry = (row, self._window.level)
        self._latest.append(entry)
        if self.count % self._stride == 0:
            self._history.append(entry)
            if len(self._history) > _MOST_KEPT:
                self._history, self._stride = self._history[::2], 2 * self._stride
        self.state, self.count = state, self.count + 1
        self._watch(time)
        return column_values(tracker, row, np.array([entry[1]]))[0]

    def _watch(self, time: float) -> None:
        """Say so once each time that excitation is lost."""
        length = self._window.length
        if self.count >= length and self.count % max(length // 4, 1) == 0:
            warning = "; ".join(filter(None, [self._window.warning(), rest_warning(self.tracker, self.state)]))
            if warning and self._excited:
                self._warn(f"at t = {time:.10g}, {warning}")
            self._excited = not warning

    def result(self) -> Tracking:
        if not self.count:
            raise DataError(f"{self._label}: there are no rows of numbers in it")
        history = self._history + ([] if self._history[-1] is self._latest[-1] else [self._latest[-1]])
        rows, latest = (
            Trajectory(*map(np.concatenate, zip(*(row for row, _ in entries), strict=True)))
            for entries in (history, self._latest)
        )
        findings = Findings(self.tracker, self.state, latest, self._window._overall)
        refuse_unused(findings, self._label)
        levels = np.array([level for _, level in history])
        warnings = tuple(findings.warnings())
        return Tracking(
            self.tracker, self.state, self._label, self._window.length, warnings, rows, findings, levels.copy, latest
        )
