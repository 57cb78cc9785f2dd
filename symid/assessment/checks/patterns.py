"""One output's residuals, set beside the signals that they should have nothing to do with."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from symid.arrays import Array
from symid.assessment.checks import features
from symid.assessment.checks.feedback import answers_at_once
from symid.assessment.checks.inputs import Alternative
from symid.assessment.checks.regression import FITTED, Regression
from symid.assessment.fitted import Case, Observed

Signal = Callable[[Observed], Array]

_MOST_ROWS = 100_000
_MOST_INPUTS = 6
_MOST_SHARED = 40


def _input(number: int) -> Signal:
    return lambda record: record.inputs[:, number]


class Patterns:
    """`regression` has a family for each of `names`: a fault's code, and then the number of its input if it has one.

    `probes` are further families, by name. Each has every record's changes of the residuals, (rows, outputs, columns).
    """

    def __init__(
        self,
        case: Case,
        output: int,
        others: Sequence[Alternative] = (),
        has_outliers: bool = False,
        probes: Mapping[str, Sequence[Array]] | None = None,
    ) -> None:
        self.case, self.output, self.others = case, output, others
        sandwich = case.sandwich
        members = [k for k, it in enumerate(sandwich.series) if it.output == output]
        self.series = [sandwich.series[k] for k in members]
        self.count = min(total := sum(len(it.rows) for it in self.series), _MOST_ROWS)
        self.windows = [self._window(it.basis, len(it.rows) * self.count // total) for it in self.series]
        self.scales = [sandwich.scales[k][rows, None] for k, rows in zip(members, self.windows, strict=True)]
        residuals = [it.residuals[rows] / scale[:, 0] for it, rows, scale in self._pieces()]
        if has_outliers:
            limit = 4 * np.median(np.abs(np.concatenate(residuals)))
            residuals = [np.clip(it, -limit, limit) for it in residuals]
        self.residuals = residuals
        self.two_levels: list[str] = []
        # The inputs that move, as many as the rows can bear.
        moving = [i for i in range(len(case.inputs)) if np.ptp(self._all(_input(i))) > 0]
        self.inputs = moving[: min(_MOST_INPUTS, max(self.count // 40, 1))]
        self.is_coloured = output in sandwich.coloured
        # Under feedback, whatever looks ahead explains some of the noise itself.
        ahead = [*(f"future {i}" for i in self.inputs), *(it.code for it in others if case.predicts)]
        shared, own = self._fitted()
        families = {FITTED: shared} | self._families()
        for name, changes in (probes or {}).items():
            families[name] = [changes[it.record][it.rows[rows], output] / scale for it, rows, scale in self._pieces()]
        self.regression = Regression(residuals, families, ahead, own)

    def _fitted(self) -> tuple[list[Array], list[Array]]:
        """What the fit could absorb, as columns that all records share and columns of each record's own.

        Among many unknowns, each record is taken to have its own values of all, which loses a little power.
        """
        shared, own = [], []
        for it, rows, scale in self._pieces():
            basis, shift = it.basis[rows] / scale, [] if it.shift is None else [it.shift[rows, None] / scale]
            is_wide = it.lift.shape[1] > max(_MOST_SHARED, 2 * len(it.lift))
            shared.append(basis[:, :0] if is_wide else basis @ it.lift)
            own.append(np.hstack([basis if is_wide else basis[:, :0], *shift]))
        return shared, own

    @staticmethod
    def _window(basis: Array, length: int) -> slice:
        """Of a long record, the stretch that says most about the unknowns."""
        if length >= len(basis):
            return slice(None)
        weights = np.append(0.0, np.cumsum(np.einsum("ij,ij->i", basis, basis)))
        first = int(np.argmax(weights[max(length, 1) :] - weights[: -max(length, 1)]))
        return slice(first, first + max(length, 1))

    def _pieces(self) -> Iterator[tuple]:
        return zip(self.series, self.windows, self.scales, strict=True)

    def _all(self, signal: Signal) -> Array:
        return np.concatenate([signal(self.case.records[it.record]) for it in self.series])

    def _normalised(self, signal: Signal) -> list[Array]:
        """For each record, the signal from the window's first row to its last, between -1 and 1 over all records."""
        everything = self._all(signal)
        low, high = np.nanmin(everything), np.nanmax(everything)
        parts = [signal(self.case.records[it.record])[self._span(k)] for k, it in enumerate(self.series)]
        return [np.nan_to_num((2 * part - low - high) / ((high - low) or 1.0)) for part in parts]

    def _span(self, k: int) -> slice:
        rows = self.series[k].rows[self.windows[k]]
        return slice(0 if self.windows[k] == slice(None) else int(rows[0]), int(rows[-1]) + 1)

    def _table(self, columns: Sequence[Sequence[Array]], most: int) -> list[Array]:
        """The columns at the measured rows, weighted as the residuals are."""
        tables = []
        for k, (it, window, scale) in enumerate(self._pieces()):
            rows = it.rows[window] - self._span(k).start
            weights = 1.0 if it.weights is None else it.weights[window, None]
            tables.append(np.column_stack([column[rows] for column in columns[k][:most]]) * weights / scale)
        return tables

    def _families(self) -> dict[str, list[Array]]:
        case, output, size = self.case, self.output, self.series[0].lift.shape[1]
        most = int(np.clip((self.count - size) // (10 * max(len(self.inputs), 1)), 1, 14))
        modelled, time = self._normalised(lambda it: it.modelled[:, output]), self._normalised(lambda it: it.time)
        families = {
            "offset": self._table([[np.ones(len(it))] for it in time], 1),
            "drift": self._table([[it] for it in time], 1),
        }
        if case.has_time and self.inputs and not case.is_spectrum:
            families["ageing"] = self._table([[a * b] for a, b in zip(time, modelled, strict=True)], 1)
        for other in self.others:
            families[other.code] = [
                -other.changes[it.record][it.rows[rows], output, None] / scale for it, rows, scale in self._pieces()
            ]
        longest = max(map(len, time))
        for i in self.inputs:
            signals = self._normalised(_input(i))
            pairs = list(zip(signals, modelled, strict=True))
            if not case.is_dynamic:
                families[f"shape {i}"] = self._table([features.curves(it) for it in signals], min(most + 2, 8))
                headings = [features.heading(it, features.CLEAR_MOVE) for it in signals]
                if not case.is_spectrum and any(np.ptp(it) == 2 for it in headings):
                    families[f"hysteresis {i}"] = self._table([[it] for it in headings], 1)
                continue
            at_once = (self.is_coloured and not case.predicts) or not self.is_restless(i)
            families[f"dynamics {i}"] = self._table([features.dynamics(*it, longest, at_once) for it in pairs], most)
            many = len(np.unique(np.concatenate([it[:: max(len(it) // 2000, 1)] for it in signals]))) > 2
            self.two_levels += [f"nonlinearity {i}"] * (not many)
            families[f"nonlinearity {i}"] = self._table([features.bends(*it, longest, many) for it in pairs], most)
            families[f"future {i}"] = self._table([features.future(it) for it in signals], most)
        if not self.inputs:
            families["shape"] = self._table([features.curves(it) for it in time], min(most + 2, 8))
        elif not case.is_dynamic and len(self.inputs) > 1:
            families["nonlinearity"] = self._table([features.curves(it) for it in modelled], min(most, 4))
        self.names = list(families)
        return families

    def answers_at_once(self, number: int) -> bool:
        modelled = self._at_rows(lambda record: record.modelled[:, self.output])
        return self.is_restless(number) and answers_at_once(self._at_rows(_input(number)), modelled, self.residuals)

    def is_restless(self, number: int) -> bool:
        """As a controller's output is, and a test signal mostly is not."""
        return bool(np.mean(np.diff(self._all(_input(number))) != 0) > 0.3)

    def _at_rows(self, signal: Signal) -> list[Array]:
        return [np.nan_to_num(signal(self.case.records[it.record])[it.rows[rows]]) for it, rows, _ in self._pieces()]
