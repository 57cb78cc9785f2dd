"""Records made fit for methods that only look a few rows back, and their models taken back to the real records."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from symid.arrays import Array
from symid.assessment.validation import Visited
from symid.blackbox.dead_times import LONGEST, Tap, dead_times
from symid.blackbox.lags import looped_input
from symid.blackbox.learnt.scaled import Learnt, Scaled
from symid.blackbox.transients import Transient, transients_of
from symid.results.verdict import Finding

# So many rows of rest go before a transient: as many as the longest window of a regression.
_LEAD_IN = 120
# A record with fewer rows after its dead time adds nothing to a fit.
_FEWEST_ROWS = 8
# An initial state is fitted to so many rows after the dead time, and to no response that has grown by more.
_INITIAL_ROWS, _MOST_GROWTH = 1000, 1e6
_MOST_VISITS, _MOST_STEPS, _NUDGE = 2000, 6, 1e-5


@dataclass(frozen=True, eq=False)
class Alignment:
    """What the `records` show of feedback, of rests before and after a transient, and of dead times.

    `looped` is an input that answers to the outputs. `taps` has the outputs that each delayed input acts on.
    """

    records: Scaled
    looped: int | None
    transients: Sequence[Transient]
    taps: dict[Tap, list[int]]

    @classmethod
    def of(cls, records: Scaled) -> "Alignment":
        transients = transients_of(records.u, records.filled)
        found = cls(records, None if transients else looped_input(records.u, records.filled), transients, {})
        rested = found._after_rest(min(max(map(len, records.u)) // 2, LONGEST) + _LEAD_IN)
        # A tap stands a row before the first effect, so that its model needs no direct term.
        taps = dead_times(rested.u, rested.filled, found.looped is None)
        return replace(found, taps={tap._replace(delay=max(tap.delay - 1, 0)): it for tap, it in taps.items()})

    def with_single_taps(self) -> "Alignment":
        """Return the alignment with only the earliest tap of each input."""
        earliest = {tap.input: tap for tap in reversed(self.taps)}
        taps = {tap: self.taps[tap] for tap in sorted(earliest.values())}
        return replace(self, taps=taps if any(tap.delay for tap in taps) else {})

    def aligned(self, longest: int | None = None) -> Scaled:
        """Return the records with a column for each tap, from the row on in which all of those are known.

        With `longest`, they begin as if there were so long a dead time.
        """
        taps = list(self.taps)
        longest = longest or max((tap.delay for tap in taps), default=0)
        records = self._after_rest(longest + _LEAD_IN)
        if not taps:
            return records
        kept = [(u, y) for u, y in zip(records.u, records.y, strict=True) if len(u) >= longest + _FEWEST_ROWS]
        return replace(records, u=[_tapped(u, taps, longest) for u, _ in kept], y=[y[longest:] for _, y in kept])

    def restored(self, model: Learnt, is_linear: bool = True) -> Learnt:
        """Return a model of the aligned records as one of the real ones, with its initial state on each."""
        if not self.taps and not self.transients:
            return model
        aligned, inputs = self.aligned(), self.records.u[0].shape[1]
        with np.errstate(all="ignore"):
            states = np.vstack([model.states(u, start) for u, start in zip(aligned.u, model.starts, strict=True)])
        spreads = np.nan_to_num(np.sqrt(np.mean(states**2, axis=0)), nan=1.0, posinf=1.0)
        noise = float(np.clip(aligned.error_of(model), 1e-6, 1.0))
        found = Delayed(model, tuple(self.taps or (Tap(j, 0) for j in range(inputs))), is_linear, spreads, noise, [])
        return replace(found, starts=[found.start_for(*it) for it in zip(self.records.u, self.records.y, strict=True)])

    def findings(self) -> Iterator[Finding]:
        for it in (it for it in self.transients if it.is_guessed):
            kind = "a pulse" if np.array_equal(it.before, it.after) else "a step"
            yield Finding(
                f"a record begins as its input moves, which is taken for {kind} from rest; keep a few rows before that"
            )

    def _after_rest(self, rows: int) -> Scaled:
        """Return the records, each transient with so many rows of its rest before it."""
        if not self.transients:
            return self.records
        inputs = self.records.u[0].shape[1]
        both = [
            np.vstack([np.tile(it.before, (rows, 1)), np.hstack([u, y])])
            for it, u, y in zip(self.transients, self.records.u, self.records.y, strict=True)
        ]
        return Scaled([it[:, :inputs] for it in both], [it[:, inputs:] for it in both], is_transient=True)


def _tapped(u: Array, taps: Sequence[Tap], first: int) -> Array:
    return np.column_stack([u[first - tap.delay : len(u) - tap.delay, tap.input] for tap in taps])


@dataclass(frozen=True, eq=False)
class Delayed:
    """A model behind delay lines. Its states are the `inner` model's, and then each input's past, newest first.

    `spreads` are the usual sizes of the inner states, and `noise` that of the outputs' errors.
    """

    inner: Learnt
    taps: tuple[Tap, ...]
    is_linear: bool
    spreads: Array
    noise: float
    starts: Sequence[Array]

    @property
    def lines(self) -> list[range]:
        """The places of each input's past among the states."""
        inputs = range(max(tap.input for tap in self.taps) + 1)
        lengths = [max(tap.delay for tap in self.taps if tap.input == j) for j in inputs]
        ends = (len(self.spreads) + np.cumsum(lengths)).tolist()
        return [range(end - length, end) for end, length in zip(ends, lengths, strict=True)]

    def simulate(self, u: Array, start: Array) -> Array:
        return self.inner.simulate(self._inputs(u, start), start[: len(self.spreads)])

    def states(self, u: Array, start: Array) -> Array:
        """Return the states in some of the rows, since all of them could be too many to hold."""
        whole, rows = self._with_past(u, start), np.arange(0, len(u), len(u) // _MOST_VISITS + 1)
        past = [whole[rows[:, None] + self.longest - 1 - np.arange(len(line)), j] for j, line in enumerate(self.lines)]
        return np.hstack([self.inner.states(self._inputs(u, start), start[: len(self.spreads)])[rows], *past])

    def start_for(self, u: Array, y: Array, near: Visited | None = None) -> Array:
        """Return the likeliest initial state, by Gauss and Newton's steps.

        The prior is always that of states of their usual size. What a line held need not resemble the fitted inputs.
        """
        rows, size = self.longest + _INITIAL_ROWS, self.lines[-1].stop
        u, y, spreads = u[:rows], y[:rows], np.append(3 * self.spreads + 1e-9, np.ones(size - len(self.spreads)))
        centre = np.append(np.zeros(len(self.spreads)), np.repeat(u[0], [len(line) for line in self.lines]))

        def errors(start: Array) -> Array:
            return np.asarray((y - self.simulate(u, start)) / self.noise)

        start, cost = centre, np.inf
        with np.errstate(all="ignore"):
            for _ in range(1 if self.is_linear else _MOST_STEPS):
                effects, left = self._effects(u, start) * spreads, errors(start)
                usable = np.isfinite(left) & (np.abs(effects).max(axis=2) < _MOST_GROWTH)
                slopes, away = effects[usable] / self.noise, (start - centre) / spreads
                step = spreads * _damped_solution(slopes, left[usable], away)
                trials = [start + share * step for share in (1.0, 0.5, 0.1, 0.0)]
                costs = [np.sum(errors(it)[usable] ** 2) + np.sum(((it - centre) / spreads) ** 2) for it in trials]
                start, before, cost = trials[np.argmin(np.nan_to_num(costs, nan=np.inf))], cost, np.nanmin(costs)
                if cost > 0.99 * before:
                    break
        return start

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        past = [
            [name, *(f"{stem}line{j + 1}_{k + 1}" for k in range(len(line)))]
            for j, (name, line) in enumerate(zip(inputs, self.lines, strict=True))
        ]
        tapped = [past[tap.input][tap.delay] for tap in self.taps]
        tables, outputs = self.inner.tables(tapped, start[: len(self.spreads)], stem)
        for names, line in zip(past, self.lines, strict=True):
            tables["states"] |= {name: {"guess": float(start[k])} for name, k in zip(names[1:], line, strict=True)}
            tables["updates"] |= dict(zip(names[1:], names, strict=False))
        return tables, outputs

    def matrices(self, a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array, Array, Array]:
        """Return the inner model's matrices with the states of the lines."""
        size, lines = self.lines[-1].stop, self.lines
        # Where each input stands among the states and the inputs, now and in each earlier row.
        past = [[size + j, *line] for j, line in enumerate(lines)]
        whole, own = np.zeros((size + len(c), size + len(lines))), [*range(len(a)), *range(size, size + len(c))]
        whole[np.ix_(own, [*range(len(a)), *(past[j][delay] for j, delay in self.taps)])] = np.block([[a, b], [c, d]])
        for places in past:
            whole[places[1:], places[:-1]] = 1.0
        return whole[:size, :size], whole[:size, size:], whole[size:, :size], whole[size:, size:]

    @property
    def longest(self) -> int:
        return max(tap.delay for tap in self.taps)

    def _with_past(self, u: Array, start: Array) -> Array:
        past = np.zeros((self.longest, u.shape[1]))
        for j, line in enumerate(self.lines):
            past[: len(line), j] = start[line.start : line.stop]
        return np.vstack([past[::-1], u])

    def _inputs(self, u: Array, start: Array) -> Array:
        return _tapped(self._with_past(u, start), self.taps, self.longest)

    def _effects(self, u: Array, start: Array) -> Array:
        """Return the derivatives of the outputs by the initial state: (rows, outputs, states)."""
        steps = np.append(self.spreads + 1e-9, np.ones(len(start) - len(self.spreads))) * (
            1.0 if self.is_linear else _NUDGE
        )
        base = self.simulate(u, start)
        effects = [
            (self.simulate(u, start + nudge) - base) / step for nudge, step in zip(np.diag(steps), steps, strict=True)
        ]
        return np.stack(effects, axis=2)


def _damped_solution(slopes: Array, errors: Array, away: Array) -> Array:
    """Return the step that minimises `|errors - slopes step|^2 + |away + step|^2`."""
    products = slopes.T @ slopes
    # What the products lose to rounding must not outweigh the prior.
    ridge = 1 + 1e-13 * np.trace(products)
    return np.asarray(cho_solve(cho_factor(products + ridge * np.eye(len(away))), slopes.T @ errors - away))
