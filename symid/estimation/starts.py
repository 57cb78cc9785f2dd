"""Where to start: the user's guesses made usable, and seeded random points around them.

A guess is varied as `guess * 10^v`, with `v` uniform within so many decades. An unknown without one is drawn between
its bounds, evenly in the logarithm if they are positive.
"""

from functools import lru_cache
from itertools import combinations

import numpy as np

from symid.arrays import Array
from symid.compiler.layout import Layout
from symid.spec.model import Model

# A prior that misses the bounds so many times gives way to them.
_TRIES = 100


@lru_cache(maxsize=64)
def exchangeable(model: Model) -> tuple[tuple[str, str], ...]:
    """Pairs of parameters that the equations cannot tell apart, such as two time constants in series."""
    parts = [
        *model.equations,
        *model._of_events,
        *model.constraints.values(),
        *(delay.length for delay in model.delays),
    ]
    parts += [state.initial for state in model.states if state.initial is not None]
    # A condition that names a parameter tells it from the others.
    named = {name for it in model.conditions.values() for name in (*it.values, *it.sources)}
    free = [it for it in model.parameters if not it.fixed and it.name not in named]
    places = {it: [part for part in parts if it.symbol in part.free_symbols] for it in free}
    return tuple(
        (a.name, b.name)
        for a, b in combinations(places, 2)
        if places[a] and places[a] == places[b]
        if all(part.xreplace({a.symbol: b.symbol, b.symbol: a.symbol}) == part for part in places[a])
    )


def first_start(model: Model, layout: Layout, guesses: Array) -> Array:
    """The guesses, with a neutral value where there is none, and equal exchangeable ones pulled apart."""
    low, high = layout.lower, layout.upper
    x = np.where(np.isnan(guesses), _neutral(layout), guesses) if np.isnan(guesses).any() else np.array(guesses, float)
    if len(set(x)) < len(x):
        for pair in exchangeable(model):
            if set(pair) <= set(layout.names):
                i, j = map(layout.names.index, pair)
                x[j] *= (0.8 if 0.8 * x[j] > low[j] else 1.25) if x[i] == x[j] else 1.0
    return np.clip(x, low, high)


def _neutral(layout: Layout) -> Array:
    """Return the mean of each unknown's prior, or else a value of no great size within its bounds."""
    low, high = layout.lower, layout.upper
    with np.errstate(invalid="ignore"):
        middle = np.where(low > 0, np.sqrt(low * high), (low + high) / 2)
        neutral = np.where(
            np.isfinite(middle), middle, np.where(low >= 1, 2 * low, np.where(high <= 1, high - 1 - abs(high), 1.0))
        )
    means = np.array([it.prior.mean if it.prior else np.nan for it in layout.parameters])
    return np.where(np.isnan(means), neutral, means)


def has_a_range(layout: Layout) -> Array:
    """Return which unknowns have a prior or both bounds."""
    return np.isfinite(layout.upper - layout.lower) | np.array([it.prior is not None for it in layout.parameters], bool)


def may_be_drawn(layout: Layout) -> Array:
    """Return which guesses can be ignored: all but those of initial states and operating points without a range."""
    return (layout.lower < layout.upper) & (~layout.of_record | has_a_range(layout))


class RandomStarts:
    """Guesses are varied by factors, since their errors are. Unknowns without one range over all sizes."""

    def __init__(self, layout: Layout, guesses: Array, seed: int) -> None:
        self.layout = layout
        self.blind = np.isnan(guesses)
        self.random = np.random.default_rng(seed)

    def around(self, centre: Array, decades: float, flips: float = 0.0, anywhere: bool = False) -> Array:
        layout, random, size = self.layout, self.random, len(centre)
        # Initial states and offsets are usually read off the data, so they are nearly right.
        reach = np.where(layout.of_record, 0.2 * min(decades, 1.0), decades)
        x = centre * 10 ** (reach * random.uniform(-1, 1, size))
        x *= np.where(
            (random.random(size) < flips) & (layout.lower < 0) & (layout.upper > 0) & ~layout.of_record, -1, 1
        )
        outside = (x < layout.lower) | (x > layout.upper)
        x = np.where(self.blind & anywhere, self._anywhere(), x)
        nearest = np.clip(x, layout.lower, layout.upper)
        return np.where(outside & ~(self.blind & anywhere), centre + random.random(size) * (nearest - centre), nearest)

    @property
    def has_ranges(self) -> bool:
        """Whether the model says where to look: every unknown has both bounds, and some a logarithmic scale."""
        layout = self.layout
        return bool(np.isfinite(layout.upper - layout.lower).all()) and any(
            it.scale == "log" for it in layout.parameters
        )

    def spread(self) -> Array:
        """Anywhere within the bounds, evenly on each unknown's scale."""
        low, high = self.layout.lower, self.layout.upper
        is_log = np.array([it.scale == "log" for it in self.layout.parameters], bool)
        return np.where(is_log, self._anywhere(), self.random.uniform(low, high))

    def drawn(self, centre: Array, which: Array) -> Array:
        """Return `centre` with these unknowns drawn from their priors, or else evenly within their bounds."""
        layout, random = self.layout, self.random
        is_linear = np.array([it.scale != "log" for it in layout.parameters], bool)
        with np.errstate(invalid="ignore"):
            even = layout.lower + (layout.upper - layout.lower) * random.random(len(centre))
        x = np.where(is_linear & np.isfinite(even), even, self._anywhere())
        for i, prior in ((i, it.prior) for i, it in enumerate(layout.parameters) if it.prior):
            shifts = prior.std * (random.laplace if prior.distribution == "laplace" else random.normal)(size=_TRIES)
            values = prior.mean * np.exp(shifts) if prior.scale == "log" else prior.mean + shifts
            x[i] = next((it for it in values if layout.lower[i] <= it <= layout.upper[i]), x[i])
        return np.where(which, x, centre)

    def _anywhere(self) -> Array:
        low, high, random = self.layout.lower, self.layout.upper, self.random
        share, size = random.random(len(low)), 10 ** random.normal(0, 2, len(low))
        with np.errstate(all="ignore"):
            between = np.where(
                low > 0, low * (high / low) ** share, low + (high - low) * share ** np.where(low == 0, 3, 1)
            )
        # On a logarithmic scale with no least value, six decades below the largest.
        by_factors = np.array([it.scale == "log" for it in self.layout.parameters], bool) & (low == 0)
        between = np.where(by_factors, high * 1e-6**share, between)
        beyond = np.where(low >= 0, low + size, np.where(high <= 0, high - size, np.where(share < 0.3, -size, size)))
        return np.where(np.isfinite(low) & np.isfinite(high), between, beyond)
