"""Choosing the order, and the way of fitting it, by rows that were held out.

Subspace estimates depend on their horizon and weighting, so several are made. The best is refined, and the refinement
is kept unless the held-out rows show that it has begun to fit the disturbances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from symid.arrays import Array
from symid.assessment.selection import HeldOut, Margin, simplest
from symid.blackbox.lags import Window, longest_past
from symid.blackbox.learnt.scaled import HELD_OUT, Scaled
from symid.blackbox.statespace.linear import Linear
from symid.blackbox.statespace.sections import Refinement, Sections
from symid.blackbox.statespace.subspace import Subspace

MOST_ORDER = 200
_LADDER = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 26, 32, 40, 50, 60, 80, 100)
_HORIZONS = (5, 10, 20, 40)
_PATIENCE = 4
_EXACT = 1e-6
_CAUTION, _MOST_CHANCE = 0.25, 0.04
# In the rough seconds of `Refinement.work`.
_FOR_AN_ORDER, _FOR_THE_BEST = 1.0, 15.0
_ROWS_FOR_AN_UNKNOWN = 3
_NEARLY = 1.05


class Variant(NamedTuple):
    """If it `ignores_drift`, the output matrices are fitted again to what is faster than the horizon."""

    past: int
    closed: bool
    canonical: bool
    ignores_drift: bool = False


@dataclass(frozen=True, eq=False)
class Candidate:
    """`error` is on the held-out rows: of prediction if that is what was fitted, else of simulation.

    A subspace estimate that was left as it is has its `variant`.
    """

    sections: Sections
    error: float
    by_stretch: Array
    variant: Variant | None = None

    @property
    def order(self) -> int:
        return len(self.sections.b)


class Fitter:
    """If it `predicts`, the error of predicting one row ahead is minimised, and no input acts at once if `closed`."""

    def __init__(self, records: Scaled, predicts: bool, closed: bool, least_order: int = 1) -> None:
        self.records, self.predicts, self.closed, self._least = records, predicts, closed, least_order
        self.inputs, self.outputs = records.u[0].shape[1], records.y[0].shape[1]
        self.direct = 0 if predicts and closed else self.inputs
        self.refinement = Refinement(self.signals(records), records.y, self.direct)
        self._subspaces: dict[Variant, Subspace] = {}

    def signals(self, records: Scaled) -> list[Array]:
        return (
            [np.hstack(it) for it in zip(records.u, records.filled, strict=True)] if self.predicts else list(records.u)
        )

    @property
    def most_order(self) -> int:
        each = self.inputs + self.outputs * (1 + self.predicts) + len(self.records.u)
        by_unknowns = self.records.rows * self.outputs // (_ROWS_FOR_AN_UNKNOWN * each)
        by_rows = min(self.records.rows // (3 * (self.inputs + self.outputs)), max(map(len, self.records.u)) // 4) // 2
        return min(by_unknowns, by_rows * self.outputs, MOST_ORDER)

    @cached_property
    def variants(self) -> list[Variant]:
        """The longest horizon first."""
        fewest = -(-self._least // self.outputs) + 1
        longest = max(longest_past(self.records.u, self.records.y, 60), fewest)
        pasts = [longest, *(it for it in _HORIZONS if fewest <= it < 0.8 * longest)]
        loops = (True,) if self.predicts else (True, False) if self.closed else (False,)
        return [
            Variant(past, closed, canonical)
            for past in pasts
            for closed in loops
            for canonical in (True, False)[: 2 - self.predicts]
        ]

    @cached_property
    def _window(self) -> Callable[[int], Window]:
        return cache(lambda past: Window.of(self.records.u, self.records.filled, 2 * past))

    def subspace(self, variant: Variant) -> Subspace:
        if (variant := variant._replace(ignores_drift=False)) not in self._subspaces:
            past, closed, canonical, _ = variant
            self._subspaces[variant] = Subspace(self._window(past), past, closed, bool(self.direct), canonical)
        return self._subspaces[variant]

    def estimate(self, variant: Variant, order: int) -> Sections:
        """A predictor has no weights yet."""
        a, b, c, d, k = self.subspace(variant).model(order)
        if self.predicts:
            return Sections.of(a - k @ c, np.hstack([b - k @ d, k]), len(self.records.u))[0]
        if variant.ignores_drift:
            u, y = (
                [lfilter([1, -1], [1, 1 / variant.past - 1], it, axis=0) for it in part]
                for part in (self.records.u, self.records.filled)
            )
            for it in y:
                it[: min(2 * variant.past, len(it) // 4)] = np.nan
            a, b, c, d, _ = Linear(Refinement(u, y, self.direct).weighted(Sections.of(a, b, len(u))[0])).matrices()
        return Linear.of(a, b, c, d, np.zeros(len(c)), self.records, stable=True).centred(self.records).sections

    def steps_within(self, seconds: float, order: int, most: int) -> int:
        return int(np.clip(seconds / self.refinement.work(order), 2, most))

    def plant(self, sections: Sections) -> Linear:
        return Linear.of_predictor(sections, self.records) if self.predicts else Linear(sections)


@dataclass(frozen=True, eq=False)
class Search:
    """`partial` is the chosen model before it has seen the held-out rows, and `lean` that of the lowest order which
    simulates them nearly as well. `errors` are by order.
    """

    plant: Linear
    partial: Linear
    lean: Linear
    errors: dict[int, float]
    singular_values: Array
    # Whether the order that was asked for leaves the disturbance too few states.
    is_cramped: bool = False


class _Trials:
    def __init__(self, records: Scaled, fitter: Fitter) -> None:
        self.records, self.fitter, self.signals = records, fitter, fitter.signals(records)
        self.found: dict[int, Candidate] = {}
        self._criteria: dict[int, float] = {}
        # A gain below this share could be chance.
        self.margin = 0.002 + 5 / (HELD_OUT * records.rows * fitter.outputs)

    def scored(self, sections: Sections, variant: Variant | None = None) -> Candidate:
        with np.errstate(all="ignore"):
            modelled = [sections.outputs(z, start) for z, start in zip(self.signals, sections.starts, strict=True)]
        errors, by_stretch = self.records.errors_after(self.fitter.records, modelled)
        return Candidate(sections, float(errors.mean()), by_stretch, variant)

    def caution(self, sections: Sections) -> float:
        """A mode that outlasts the held-out rows can mimic a drift, and they cannot tell. So it must gain clearly."""
        memory = 1 / max(1 - Linear(sections).growth, 1e-12) / (HELD_OUT * self.records.rows)
        return 1 + _CAUTION * float(np.clip((memory - 0.2) / 0.8, 0, 1))

    def add(self, order: int) -> None:
        fitter, refinement = self.fitter, self.fitter.refinement
        estimates = {
            it: fitter.estimate(it, order) for it in fitter.variants if len(fitter.subspace(it).values) >= order
        }
        plain = (
            []
            if fitter.predicts
            else sorted((self.scored(it, variant) for variant, it in estimates.items()), key=lambda it: it.error)
        )
        starts = [it.sections for it in plain[:3]] or list(estimates.values())
        if plain and plain[0].variant:
            steady = plain[0].variant._replace(ignores_drift=True)
            plain = sorted([*plain, self.scored(fitter.estimate(steady, order), steady)], key=lambda it: it.error)
        first = 3 * (refinement.work(order) < 0.1)
        start, cost = min(
            (refinement.refined(it, first) for it in starts), key=lambda it: it[1], default=(None, np.inf)
        )
        if start is None or not np.isfinite(cost):
            return
        if fitter.predicts:
            # Errors of prediction are white, so Hannan and Quinn's criterion is sharper than held-out rows.
            found, cost = refinement.refined(start, fitter.steps_within(_FOR_AN_ORDER, order, 30))
            values, unknowns = refinement.target.size, found.b.size + order * fitter.outputs
            price = 2 * np.log(np.log(values)) * unknowns / max(values - unknowns, 1)
            self.found[order], self._criteria[order] = (
                self.scored(found),
                float(np.log(cost / values + _EXACT**2) + price),
            )
            return
        path = [self.scored(start)]
        refinement.refined(
            start, fitter.steps_within(_FOR_AN_ORDER, order, 20), lambda it: path.append(self.scored(it))
        )
        self.found[order] = self._first_good([*path[::-1], *plain])

    def _first_good(self, candidates: list[Candidate]) -> Candidate:
        """Return the first that is no worse than the best by more than chance."""
        scores = [HeldOut(it.error * self.caution(it.sections), it.by_stretch) for it in candidates]
        return candidates[simplest(scores, Margin(1.0, self.margin, max(_MOST_CHANCE, self.margin), _EXACT))]

    @property
    def best(self) -> Candidate:
        if self.fitter.predicts:
            return self.found[min(self.found, key=self._criteria.__getitem__)]
        return self._first_good([self.found[it] for it in sorted(self.found)])


def search(
    records: Scaled, predicts: bool, closed: bool, order: int | None, most: int, show: Callable[[str], None]
) -> Search | None:
    fitter = Fitter(records.held_in(), predicts, closed, order or 1)
    trials, values = _Trials(records, fitter), fitter.subspace(fitter.variants[0]).values

    def tried(order: int) -> bool:
        show(f"Fitting order {order}")
        if order not in trials.found:
            trials.add(order)
        return order in trials.found

    most, idle = min(most, fitter.most_order, len(values)), 0
    # The widest gap between singular values often shows the order at once.
    gap = int(np.argmax(values[:-1][:most] / (values[1:][:most] + 1e-7))) + 1 if len(values) > 1 else 1
    for candidate in [order] if order else [gap, *(it for it in _LADDER if gap / 2 - 2 <= it <= most)]:
        tried(candidate)
        idle = idle + 1 if trials.found and trials.best.order < candidate else 0
        if idle >= _PATIENCE - 2 * (candidate > 20):
            break
    if not trials.found:
        return None
    # A predictor needs states for the disturbance too, which a user who knows the plant's order has not counted.
    for higher in (order + fitter.outputs, order + 2 * fitter.outputs) if order and predicts else ():
        if higher <= min(fitter.most_order, len(values)):
            tried(higher)
    if not order and trials.best.order < most:
        tried(trials.best.order + 1)
    while not order and (lower := trials.best.order - 1) and lower not in trials.found and tried(lower):
        continue
    best, whole = trials.best, Fitter(records, predicts, closed)
    show(f"Fitting order {best.order} to all rows")
    ends = [best.sections, whole.estimate(best.variant, best.order)] if best.variant else [best.sections]
    if not best.variant:
        whole.refinement.refined(best.sections, whole.steps_within(_FOR_THE_BEST, best.order, 10), ends.append)
    sections = ends[-1] if predicts else min(ends, key=lambda it: records.error_of(Linear(it)) * trials.caution(it))
    errors = {it: trials.found[it].error for it in sorted(trials.found)}
    plant, partial = whole.plant(sections), fitter.plant(best.sections)
    if order and best.order > order:
        if max(plant.growth, partial.growth) >= 1 and order in trials.found:
            own = trials.found[order].sections
            plant, partial = whole.plant(whole.refinement.refined(own, 10)[0]), fitter.plant(own)
            return Search(plant, partial, partial, errors, values, True)
        plant, partial = plant.truncated(order, records), partial.truncated(order, fitter.records)
    lowest = min((it for it, error in errors.items() if error <= _NEARLY * best.error), default=best.order)
    lean = partial if predicts or lowest == best.order else Linear(trials.found[lowest].sections)
    return Search(plant, partial, lean, errors, values)
