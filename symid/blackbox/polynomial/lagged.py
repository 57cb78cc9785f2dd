"""One output's difference equation as a linear regression, by least squares or instrumental variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from symid.analysis.noise.autoregression import autoregression, order_of
from symid.analysis.spread import Part
from symid.arrays import Array
from symid.assessment.checks.features import lagged, shifted
from symid.blackbox.polynomial.difference import Orders, delayed, stabilised, stretches
from symid.blackbox.regression import solve, solve_instrumental, span

_INSTRUMENT_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Records:
    """Each experiment's inputs and outputs, less common levels that keep the regressions well conditioned.

    `offsets` says how many constants an equation has: none, one, or one for each experiment.
    `instruments` are signals that move the inputs and know nothing of the noise, such as set points.
    """

    u: Sequence[Array]
    y: Sequence[Array]
    offsets: int
    instruments: Sequence[Array] = ()


@dataclass(frozen=True, eq=False)
class OutputFit:
    """`theta` is a, b, the offsets, c and d. `residuals` and `jacobian` give its covariance."""

    theta: Array
    residuals: list[Array]
    jacobian: Array
    # The number of initial states that were fitted along with it.
    spent: int = 0
    converged: bool = True
    # Which of the regression's rows have a residual, if not all.
    kept: Array | None = None

    @property
    def cost(self) -> float:
        return float(sum(part @ part for part in self.residuals))


class LaggedRegression:
    """`target = matrix @ theta + error`, in `parts` of consecutive rows that never reach across a gap or two records.

    With `coupled`, the other outputs' past enters too. No row before `first` is used.
    """

    def __init__(self, records: Records, orders: Orders, output: int, coupled: bool, first: int = 0) -> None:
        self.records, self.orders, self.output = records, orders, output
        self.sources = list(range(records.y[0].shape[1])) if coupled else [output]
        self.poles = orders.na * len(self.sources)
        self.size = self.poles + len(orders.input_lags) + records.offsets
        tables, self._rows = [np.empty((0, self.size + 1))], []
        for number, (u, y) in enumerate(zip(records.u, records.y, strict=True)):
            columns = [-delayed(y[:, j], lag + 1, np.nan) for j in self.sources for lag in range(orders.na)]
            columns += [delayed(u[:, j], lag, np.nan) for j, lag in orders.input_lags]
            columns += [np.full(len(y), float(records.offsets == 1 or k == number)) for k in range(records.offsets)]
            table = np.column_stack([*columns, y[:, output]])
            self._rows.append(np.isfinite(table).all(axis=1) & (np.arange(len(y)) >= first))
            tables.append(table[self._rows[-1]])
        self.table = np.vstack(tables)
        self.matrix, self.target = self.table[:, :-1], self.table[:, -1]

    @cached_property
    def parts(self) -> list[slice]:
        ends = np.cumsum([0, *(run.stop - run.start for rows in self._rows for run in stretches(rows))])
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def by_record(self, fit: OutputFit) -> list[Part]:
        kept = np.ones(len(self.target), bool) if fit.kept is None else fit.kept
        records = np.repeat(np.arange(len(self._rows)), [it.sum() for it in self._rows])[kept]
        rows, errors = np.concatenate([np.flatnonzero(it) for it in self._rows])[kept], np.concatenate(fit.residuals)
        modelled = self.target[kept] - errors
        return [Part(*(it[records == k] for it in (rows, modelled, errors))) for k in range(len(self._rows))]

    def denominator(self, theta: Array) -> Array:
        return np.append(1.0, theta[: self.poles])

    def filtered(self, table: Array, numerator: Array, denominator: Array) -> Array:
        return np.concatenate([lfilter(numerator, denominator, table[part], axis=0) for part in self.parts])

    def least_squares(self) -> OutputFit:
        theta = solve(self.matrix, self.target)
        errors = self.target - self.matrix @ theta
        return OutputFit(theta, [errors[part] for part in self.parts], self.matrix)

    def instrumental(self) -> OutputFit:
        """Unless given, the instruments are the model's own outputs. Both sides are filtered to whiten the errors."""
        theta = self.least_squares().theta
        table, kept = self.table, np.ones(len(self.table), bool)
        for round_ in range(_INSTRUMENT_ROUNDS):
            instruments = self.given_instruments if self.records.instruments else self._instruments(theta)
            if round_ >= 2:
                whitening, kept = self._whitening(self.target - self.matrix @ theta)
                table, instruments = (self.filtered(it, whitening, np.ones(1)) for it in (self.table, instruments))
            theta = solve_instrumental(table[kept, :-1], table[kept, -1], instruments[kept])
        errors, basis = table[:, -1] - table[:, :-1] @ theta, span(instruments[kept])
        residuals = [errors[part][kept[part]] for part in self.parts if kept[part].any()]
        return OutputFit(theta, residuals, basis @ (basis.T @ table[kept, :-1]), kept=kept)

    @cached_property
    def given_instruments(self) -> Array:
        """The offsets, and each instrument's recent values and slower averages, which between them span its effect."""
        orders, tables = self.orders, []
        lags = sorted({start + lag for start in (0, *orders.nk) for lag in range(orders.na + max(orders.nb) + 2)})
        times = np.geomspace(3, max(max(map(len, self._rows)) / 20, 6), 5)
        for signals, rows in zip(self.records.instruments, self._rows, strict=True):
            columns = [shifted(signal, lag) for signal in signals.T for lag in lags]
            columns += [lagged(signal, time) for signal in signals.T for time in times]
            tables.append(np.column_stack(columns)[rows])
        return np.hstack([np.vstack(tables), self.matrix[:, self.size - self.records.offsets :]])

    def _instruments(self, theta: Array) -> Array:
        instruments, order = self.matrix.copy(), self.poles
        denominator = stabilised(self.denominator(theta))
        forcing = self.matrix[:, order:] @ theta[order:]
        for part in self.parts if order else ():
            # Each stretch starts from its measured past.
            past = -self.matrix[part.start, :order]
            state = [-denominator[k + 1 :] @ past[: order - k] for k in range(order)]
            simulated = np.append(past[::-1], lfilter([1.0], denominator, forcing[part], zi=state)[0])
            for lag in range(1, order + 1):
                instruments[part, lag - 1] = -simulated[order - lag : -lag]
        return instruments

    def _whitening(self, errors: Array) -> tuple[Array, np.ndarray]:
        """An autoregression of the errors, and the rows that have enough rows before them for it."""
        parts = [errors[part] for part in self.parts]
        order = min(order_of(parts), len(errors) // (4 * len(parts)))
        kept = np.concatenate([np.arange(len(part)) >= order for part in parts])
        return autoregression(parts, order), kept
