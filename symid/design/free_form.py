"""`symid.design_free_form`: an input of many levels, optimised by gradient through the sensitivities."""

import math
from collections.abc import Callable, Mapping
from functools import cache

import numpy as np

from symid.compiler.runtime.process import own_settings
from symid.data.signals.signal import Signal
from symid.design.criteria import CRITERIA, DesignedInput
from symid.design.level_search import STARTS, Candidate, LevelSearch
from symid.design.limits import Range, limits_of
from symid.errors import ModelError, SymidError, require_choice
from symid.spec.loading import ModelLike, load
from symid.sweeps.sweep import Noise, noise_levels

MOST_SAMPLES = 20_000


@own_settings()
def design_free_form(
    model: ModelLike,
    *,
    samples: int,
    dt: float,
    amplitude: Range | Mapping[str, Range] = 1.0,
    rate: float | Mapping[str, float] = math.inf,
    output_limits: Mapping[str, Range] | None = None,
    hold: float | None = None,
    criterion: str = "D",
    noise: Noise = None,
    iterations: int = 150,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> DesignedInput:
    """The best input by `criterion` that is constant over pieces of length `hold`.

    Without `hold` there are about 100 pieces, each of which begins with a ramp if `rate` needs one.
    `amplitude` and `output_limits` are sizes or (low, high). `rate` limits the change from one sample to
    the next, divided by `dt`. Without `noise`, each output's noise is taken to be in proportion to its size.
    """
    model = load(model)._plain().for_planning()
    require_choice("criterion", criterion, CRITERIA)
    if samples > MOST_SAMPLES:
        raise SymidError(f"a free-form input has at most {MOST_SAMPLES:,} samples, not {samples:,}")
    if not model.unknowns or any(delay.kind == "state" for delay in model.delays):
        raise ModelError(
            f"{model.label}: a free-form design needs unknown parameters, and no delay inside a feedback loop"
        )
    square = Signal("square", samples=samples, dt=dt, seed=seed)
    limits = limits_of(model, square, amplitude, rate, output_limits or {}, hold)
    search = LevelSearch(model, square, limits, criterion, noise_levels(model, noise))
    pieces, names = limits.pieces, [it.name for it in model.inputs]
    reference = _best_square(search, square)
    random = np.random.default_rng(seed)
    # A little noise breaks the symmetry of a wave, which could otherwise be a saddle.
    growing = reference.levels * np.linspace(0.1, 0.98, pieces) + 0.02 * random.uniform(-1, 1, reference.levels.shape)
    starts = [reference.levels, growing]
    starts += [
        np.repeat(random.uniform(-1, 1, (len(names), pieces)), 2 + 4 * k, axis=1)[:, :pieces] for k in range(STARTS - 2)
    ]
    ends = search.climb(np.array(starts), iterations, progress or (lambda _: None))
    found = [best for levels in ends if (best := search.best_of([levels], shrinking=True))]
    best = max([reference, *found], key=lambda it: it.score)
    warnings = ["no input better than the square wave was found"] if best is reference else []
    if best.measures["s_min"] == 0:
        warnings.append("the input does not determine every parameter; see `symid check`")
    held = dt if (limits.ramps > 1).any() else limits.rows * dt
    if hold is not None and not math.isclose(held, hold):
        warnings.append(f"the hold is {held:g}, since {hold:g} is not a whole number of samples")
    title = f"Free-form input for {model.name}, by {CRITERIA[criterion].words}"
    return DesignedInput(
        title, search.data(best.levels), best.measures, reference.measures, {"hold": held}, tuple(warnings)
    )


def _best_square(search: LevelSearch, square: Signal) -> Candidate:
    """Waves of every frequency and a few shapes; then the best one's settings are varied in turn."""
    names, span = [it.name for it in search.model.inputs], square.samples * square.dt
    rows, pieces = search.limits.rows, search.limits.pieces
    choices = {
        "low": np.linspace(-1, 1, 21),
        "high": np.linspace(-1, 1, 21),
        "duty": np.linspace(0.1, 0.9, 9),
        "frequency": np.geomspace(0.5 / span, 0.5 / (rows * square.dt), 40),
    }

    @cache
    def tried(low: float, high: float, duty: float, frequency: float) -> Candidate | None:
        wave = square.replace(frequency=frequency, duty=duty)._generate(np, names, {})[:, : pieces * rows : rows]
        return search.best_of([np.where(wave > 0, high, low)])

    def score(settings: dict[str, float]) -> float:
        found = tried(*settings.values())
        return -np.inf if found is None else found.score

    # A symmetric wave has one size of input, and cannot show a gain that depends on it.
    shapes = [(-size, size) for size in (1, 0.8, 0.6, 0.45, 0.3, 0.15)] + [(-0.4, 1), (-0.2, 0.5)]
    # Tight output limits may leave only small waves, or those at one end of the range.
    narrow = [(-0.05, 0.05), (-0.01, 0.01), (-1, -0.5), (-1, -0.9), (0.5, 1), (0.9, 1)]
    for group in shapes, narrow:
        best = max(
            (
                {"low": low, "high": high, "duty": 0.5, "frequency": f}
                for f in choices["frequency"]
                for low, high in group
            ),
            key=score,
        )
        if tried(*best.values()):
            break
    for name in [*choices] * 3:
        best = max([best, *(best | {name: value} for value in choices[name])], key=score)
    if (found := tried(*best.values())) is None:
        raise SymidError(
            f"{search.model.label}: no square wave keeps the outputs within their limits and can be simulated; "
            "check the limits"
        )
    return found
