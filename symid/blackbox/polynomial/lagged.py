"""One output's difference equation as a linear regression, by least squares or instrumental variables."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from symid.analysis import colour
from symid.arrays import Array
from symid.blackbox.polynomial.difference import Orders, delayed, stabilised, stretches
from symid.blackbox.regression import solve, solve_instrumental, span

_INSTRUMENT_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Records:
    """Each experiment's inputs and outputs, less common levels that keep the regressions well conditioned.

    `offsets` says how many constants an equation has: none, one, or one for each experiment.
    """

    u: Sequence[Array]
    y: Sequence[Array]
    offsets: int


@dataclass(frozen=True, eq=False)
class OutputFit:
    """`theta` is a, b, the offsets, c and d. `residuals` and `jacobian` give its covariance."""

    theta: Array
    residuals: list[Array]
    jacobian: Array
    # The number of initial states that were fitted along with it.
    spent: int = 0
    converged: bool = True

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

    def denominator(self, theta: Array) -> Array:
        return np.append(1.0, theta[: self.poles])

    def filtered(self, table: Array, numerator: Array, denominator: Array) -> Array:
        return np.concatenate([lfilter(numerator, denominator, table[part], axis=0) for part in self.parts])

    def least_squares(self) -> OutputFit:
        theta = solve(self.matrix, self.target)
        errors = self.target - self.matrix @ theta
        return OutputFit(theta, [errors[part] for part in self.parts], self.matrix)

    def instrumental(self) -> OutputFit:
        """The instruments are the model's own noise-free outputs. Both sides are filtered to whiten the errors."""
        theta = self.least_squares().theta
        table, kept = self.table, np.ones(len(self.table), bool)
        for round_ in range(_INSTRUMENT_ROUNDS):
            instruments = self._instruments(theta)
            if round_ >= 2:
                whitening, kept = self._whitening(self.target - self.matrix @ theta)
                table, instruments = (self.filtered(it, whitening, np.ones(1)) for it in (self.table, instruments))
            theta = solve_instrumental(table[kept, :-1], table[kept, -1], instruments[kept])
        errors, basis = table[:, -1] - table[:, :-1] @ theta, span(instruments[kept])
        residuals = [errors[part][kept[part]] for part in self.parts if kept[part].any()]
        return OutputFit(theta, residuals, basis @ (basis.T @ table[kept, :-1]))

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
        order = min(colour.order_of(parts), len(errors) // (4 * len(parts)))
        kept = np.concatenate([np.arange(len(part)) >= order for part in parts])
        return autoregression(parts, order), kept


def autoregression(parts: Sequence[Array], order: int) -> Array:
    """The stable polynomial D that makes `D(q) v` as small as possible."""
    covariances = colour.autocovariance(parts, order)
    if not order or not covariances[0] > 0:
        return np.eye(1, order + 1)[0]
    lags = np.arange(order)
    return np.append(1.0, -solve(covariances[np.abs(lags[:, None] - lags)], covariances[1:]))
