"""The frequencies and phases of a model that its unknowns set: those of its sines, and of its linear modes.

On samples `step` apart, the angular frequencies `w` and `2 pi k / step +- w` look alike. Of these aliases, just one
lies below the Nyquist frequency, `pi / step`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from symid.arrays import Array
from symid.compiler.studies.runner import AnyRunner
from symid.estimation.objective import Objective
from symid.spec.algebra.linearity import linear_form, split_terms, varying_symbols
from symid.spec.language.functions import value_of
from symid.spec.model import Model
from symid.spec.parts import TIME

# The eigenvalues of more states would cost an ordinary fit more than they are likely to save.
_MOST_STATES = 12
# Relative to the wanted frequency.
_REACHED = 1e-4


@dataclass(frozen=True, eq=False)
class Oscillation:
    """One sine, or all the modes of linear dynamics.

    `frequencies` gives their angular frequencies, in ascending order, at any values of the unknowns, of which it reads
    `columns`. `axes` has, by record, the time or the input along which they turn.
    """

    frequencies: Callable[[Array], Array]
    columns: Array
    axes: Mapping[int, Array]
    step: float
    is_sine: bool

    @property
    def nyquist(self) -> float:
        return math.pi / self.step

    def aliases(self, frequencies: Array, near: Array | float = 0.0) -> Array:
        """Return the alias of each frequency that is nearest to `near`; by default the one below Nyquist."""
        period, signed = 2 * self.nyquist, np.array([frequencies, -frequencies])
        both = np.abs(signed + period * np.round((near - signed) / period))
        return np.where(np.abs(both[0] - near) <= np.abs(both[1] - near), *both)

    def tuned(self, x: Array, wanted: Array, lower: Array, upper: Array) -> Array | None:
        """Return `x` with the least factors on its unknowns that give these frequencies, if the bounds allow any."""
        from scipy.optimize import least_squares

        columns, floor = self.columns, _REACHED * self.nyquist

        def moved(logs: Array) -> Array:
            result = x.copy()
            result[columns] = np.clip(x[columns] * np.exp(logs), lower[columns], upper[columns])
            return result

        def misses(logs: Array) -> Array:
            ratios = (self.frequencies(moved(logs)) + floor) / (np.sort(wanted) + floor)
            return np.concatenate([np.nan_to_num(np.log(ratios), nan=1e3, posinf=1e3), _REACHED * logs])

        with np.errstate(all="ignore"):
            found = least_squares(misses, np.zeros(len(columns)), max_nfev=50)
        return moved(found.x) if np.abs(found.fun[: len(wanted)]).max() < _REACHED else None


@dataclass(frozen=True, eq=False)
class Phase:
    """An unknown that shifts a sine. `slope` gives the radians for each of its units."""

    column: int
    slope: Callable[[Array], Array]


def oscillations_of(objective: Objective) -> list[Oscillation]:
    found = []
    for expressions, axis, is_sine in _oscillating_parts(objective.model):
        for columns, records in _sharing(objective, sp.Tuple(*expressions)).items():
            axes = {k: _axis(objective, k, axis) for k in records}
            read = (np.unique(it[objective.measured[k].any(axis=1)]) for k, it in axes.items())
            if len(gaps := np.concatenate([np.diff(it) for it in read])):
                entries = partial(_values, objective, records[0], expressions)
                # The lower quartile is the step of a grid with gaps, and no accident of uneven samples.
                step = float(np.quantile(gaps, 0.25, method="lower"))
                found.append(
                    Oscillation(partial(_frequencies, entries, is_sine), np.array(columns), axes, step, is_sine)
                )
    return found


def has_sines(model: Model) -> bool:
    """Return whether an unknown sets the frequency of a sine of time or of an input."""
    unknowns = {it.symbol for it in model.unknowns}
    return any(is_sine and rates[0].free_symbols & unknowns for rates, _, is_sine in _oscillating_parts(model))


def phases_of(objective: Objective) -> list[Phase]:
    model, found = objective.model, {}
    for angle in _angles(model):
        for unknown in (it.symbol for it in model.unknowns if it.symbol in angle.free_symbols):
            if not (slope := angle.diff(unknown)).free_symbols & {unknown, *varying_symbols(model)}:
                for (column,), (k, *_) in _sharing(objective, unknown).items():
                    found[column] = Phase(column, partial(_values, objective, k, (slope,)))
    return list(found.values())


def strongest_frequencies(axis: Array, signal: Array, step: float, count: int) -> Array:
    """Return the angular frequencies of the highest peaks of the periodogram below Nyquist, the highest first."""
    axis, signal = axis[np.isfinite(signal)], signal[np.isfinite(signal)]
    # Four bins for each step hold uneven samples, and as many frequencies for each resolved one find a peak's top.
    bins = np.round((axis - axis.min(initial=np.inf)) / step * 4)
    if len(axis) < 4 or not 0 < bins.max() < 2**22:
        return np.zeros(0)
    signal = signal - np.polyval(np.polyfit(bins, signal, 1), bins)
    size = 2 ** math.ceil(math.log2(4 * bins.max() + 4))
    power = np.abs(np.fft.rfft(np.bincount(bins.astype(int), signal), size))[: size // 8 + 1]
    peaks = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    return np.asarray(peaks[np.argsort(-power[peaks])[:count]] * 8 * math.pi / (size * step))


@lru_cache(maxsize=64)
def _angles(model: Model) -> list[sp.Expr]:
    sines = (part for equation in model.equations for part in equation.atoms(sp.sin, sp.cos, sp.tan))
    return sorted({part.args[0] for part in sines}, key=str)


@lru_cache(maxsize=64)
def _oscillating_parts(model: Model) -> list[tuple[tuple[sp.Expr, ...], sp.Symbol, bool]]:
    """Return each sine's angular frequency, or the entries of the state matrix; the axis; and which of the two."""
    axes, varying = {TIME, *(it.symbol for it in model.inputs)}, varying_symbols(model)
    rates = [(rate, term) for it in _angles(model) for term, rate in split_terms(it, varying).items() if term in axes]
    # A harmonic follows its fundamental.
    slowest: dict[tuple[sp.Expr, sp.Symbol], sp.Expr] = {}
    for rate, axis in sorted(rates, key=lambda it: abs(it[0].as_coeff_Mul()[0])):
        slowest.setdefault((rate.as_coeff_Mul()[1], axis), rate)
    parts: list[tuple[tuple[sp.Expr, ...], sp.Symbol, bool]] = [
        ((it,), axis, True) for (_, axis), it in slowest.items()
    ]
    may_ring = model.sample_time is None and 2 <= len(model.states) <= _MOST_STATES
    if may_ring and (form := linear_form(model, [it.equation for it in model.states])):
        parts.append((tuple(form.a), TIME, False))
    return parts


def _sharing(objective: Objective, expression: sp.Basic) -> dict[tuple[int, ...], list[int]]:
    """Return the records in time, by the free unknowns that the expression has in them."""
    layout, groups = objective.layout, dict[tuple[int, ...], list[int]]()
    is_used = np.array([it.symbol in expression.free_symbols for it in objective.model.unknowns], bool)
    for k, columns in enumerate(layout.columns[:, is_used]):
        free = tuple(columns[layout.lower[columns] < layout.upper[columns]].tolist())
        if free and isinstance(objective.responders[k], AnyRunner):
            groups.setdefault(free, []).append(k)
    return groups


def _axis(objective: Objective, k: int, symbol: sp.Symbol) -> Array:
    experiment, inputs = objective.experiments[k], [it.symbol for it in objective.model.inputs]
    return experiment.elapsed if symbol == TIME else experiment.inputs[:, inputs.index(symbol)]


def _values(objective: Objective, k: int, expressions: tuple[sp.Expr, ...], x: Array) -> Array:
    model = objective.model
    values = dict(zip((it.name for it in model.unknowns), x[objective.layout.columns[k]].tolist(), strict=True))
    values = defaultdict(lambda: math.nan, {**model.knowns, **values})
    return np.array([float(it) if it.is_Number else value_of(it, values) for it in expressions])


def _frequencies(entries: Callable[[Array], Array], is_sine: bool, x: Array) -> Array:
    values = entries(x)
    if is_sine:
        return np.abs(values)
    size = math.isqrt(len(values))
    if not np.isfinite(values).all():
        return np.full(size // 2, np.nan)
    return np.sort(np.linalg.eigvals(values.reshape(size, size)).imag)[size - size // 2 :]
