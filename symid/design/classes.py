"""`symid.design_signal`: the best signal within a class."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import DataLike
from symid.data.record import Data
from symid.data.signals.signal import Signal
from symid.design.criteria import CRITERIA, measures_of, side_by_side
from symid.errors import ModelError, SimulationError, SymidError, require_choice
from symid.fitting.result import Fit
from symid.results.summary import Result, Summary, Table, rounded
from symid.spec.loading import ModelLike, load, read_saved_fit
from symid.spec.model import Model
from symid.sweeps.members import as_columns, grid, unit_sobol
from symid.sweeps.sweep import Noise, record_for, sweep

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 64
_MOST_SHOWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """Each of `candidates` holds its settings and its measures. `signal` is the best, and `data` its samples."""

    model: Model
    criterion: str
    robust: str | None
    varied: tuple[str, ...]
    candidates: list[dict[str, float]]
    best: dict[str, float]
    signal: Signal
    compared: dict[str, float] | None
    warnings: tuple[str, ...]

    @property
    def data(self) -> Data:
        return record_for(self.model, self.signal)

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.candidates)

    def to_dict(self) -> dict[str, Any]:
        keys = ("criterion", "robust", "candidates", "best", "compared", "warnings")
        return {"signal": self.signal.kind} | {key: getattr(self, key) for key in keys}

    def summary(self) -> Summary:
        criterion = CRITERIA[self.criterion]
        shown, caption = self.candidates, ""
        if len(shown) > _MOST_SHOWN:
            shown = sorted(shown, key=lambda it: np.nan_to_num(-criterion.sign * it[criterion.column], nan=np.inf))[
                :_MOST_SHOWN
            ]
            caption = f"The best {_MOST_SHOWN} of {len(self.candidates)} candidates"
        columns = list(dict.fromkeys([*self.varied, "ratio", "s_min", criterion.column]))
        rows = [(*(rounded(it[name], 4) for name in columns), "best" if it is self.best else "") for it in shown]
        settings = ", ".join(f"{name} = {value:.4g}" for name, value in self.signal.settings.items())
        over = f", {self.robust} case over the uncertain parameters" if self.robust else ""
        inputs = {"Best": self.best} | ({"Given input": self.compared} if self.compared else {})
        blocks = [Table((*columns, ""), rows, caption), f"Best: {settings}", *side_by_side(inputs)]
        return Summary(
            f"Design of a {self.signal.kind} input for {self.model.name}, by {criterion.words}{over}",
            blocks,
            self.warnings,
        )


@own_settings()
def design_signal(
    model: ModelLike,
    signal: Signal,
    *,
    vary: Mapping[str, Any] | None = None,
    criterion: str = "ratio",
    robust: str | None = None,
    uncertain: Mapping[str, Any] | None = None,
    noise: Noise = None,
    compare: DataLike | None = None,
    **options: Any,
) -> Design:
    """Try every combination of the values in `vary` as settings of `signal`; by default, a range of its speed.

    criterion: "ratio", "s_min", "s_i_min", "D", "A" or "E".
    robust: judge by the "mean" or the "worst" case over parameter sets. These are `uncertain`, as in
    `symid.sweep`, or else drawn from the covariance of `model`, if that is a fit.
    noise: the outputs' standard deviations, for predicted error bars. compare: an input to set beside the best.
    `options` go to `symid.sweep`.
    """
    require_choice("criterion", criterion, CRITERIA)
    loaded, chosen = load(model).for_planning(), CRITERIA[criterion]
    robust = robust or ("mean" if uncertain else None)
    if robust:
        require_choice("robust", robust, ("mean", "worst"))
    sets = as_columns(uncertain) if uncertain else _drawn(model, loaded, signal.seed) if robust else {}
    axes = dict(vary or _speeds(signal))
    settings = grid(axes)
    count = len(next(iter(settings.values())))
    found = _over_sets(sweep(loaded, signal, parameters=sets, settings=settings, noise=noise, **options), count, robust)
    candidates = [{name: float(column[k]) for name, column in (settings | found).items()} for k in range(count)]
    scores = chosen.sign * found[chosen.column]
    if np.isnan(scores).all():
        raise SimulationError(
            f"{loaded.label}: cannot be simulated with any of the candidates; `symid simulate` says why"
        )
    best = candidates[int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))]
    warnings = [f"{failed} of {count} candidates could not be simulated"] if (failed := np.isnan(scores).sum()) else []
    if best["s_min"] == 0:
        warnings.append("no candidate determines every parameter, so none is really best; see `symid check`")
    for name, values in settings.items():
        if len(set(values)) > 2 and best[name] in (values.min(), values.max()) and best["s_min"] > 0:
            warnings.append(f"the best {name} is at the end of the range tried; a better one may lie beyond")
    winner = signal.replace(**{name: best[name] for name in settings})
    compared = None
    if compare is not None:
        options.pop("store", None)
        other = sweep(loaded, compare, parameters=sets, noise=noise, **options)
        compared = {name: float(column[0]) for name, column in _over_sets(other, 1, robust).items()}
    return Design(loaded, criterion, robust, tuple(settings), candidates, best, winner, compared, tuple(warnings))


def _over_sets(table: Any, count: int, robust: str | None) -> dict[str, Array]:
    """Each candidate's mean or worst measures. One that fails for any parameter set has none."""
    larger_is_better = {it.column for it in CRITERIA.values() if it.sign > 0}
    return {
        name: (np.mean if robust != "worst" else np.min if name in larger_is_better else np.max)(
            column.reshape(count, -1), axis=1
        )
        for name, column in measures_of(table).items()
    }


def _speeds(signal: Signal) -> dict[str, Array]:
    span, dt = signal.samples * signal.dt, signal.dt
    times = np.unique(np.round(np.geomspace(1, max(signal.samples / 8, 1), 25))) * dt
    ranges = {
        "end_frequency": np.geomspace(2 / span, 0.4 / dt, 25).clip(max=0.5 / dt),
        "frequency": np.geomspace(0.5 / span, 0.25 / dt, 41),
    }
    ranges |= {
        "hold": times,
        "width": times,
        "steps": np.arange(1, min(11, signal.samples)),
        "start": np.linspace(0, span / 2, 11),
    }
    return next({name: values} for name, values in ranges.items() if name in signal.settings)


def _drawn(source: ModelLike, model: Model, seed: int) -> dict[str, Array]:
    """Parameter sets from a fit's covariance; log-normal for positive parameters, so that they stay positive."""
    from scipy.special import ndtri

    if isinstance(source, Fit):
        names, covariance = list(source.names), source.covariance
    else:
        try:
            saved = read_saved_fit(str(source))["result"]["covariance"]
            names, covariance = list(saved["names"]), np.array(saved["matrix"], float)
        except (ModelError, LookupError, TypeError, ValueError):
            raise SymidError(
                "a robust design needs a fit as its model, or ranges of the uncertain parameters (--uncertain)"
            ) from None
    used = [it for it in model.parameters if it.name in names and np.isfinite(covariance[(names.index(it.name),) * 2])]
    if not used:
        raise SymidError(
            "the fit has no parameter with an error bar; give ranges of the uncertain parameters (--uncertain)"
        )
    places = [names.index(it.name) for it in used]
    covariance = covariance[np.ix_(places, places)]
    spread = np.sqrt(np.diag(covariance)) + 1e-300
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    shifts = ndtri(unit_sobol(len(used), _DRAWS, seed)) @ (vectors * np.sqrt(np.maximum(values, 0))).T * spread
    centres = [it.guess or 0.0 for it in used]
    return {
        it.name: np.clip(
            centre * np.exp(np.clip(shift / centre, -5, 5)) if it.min >= 0 and centre > 0 else centre + shift,
            it.min,
            it.max,
        )
        for it, centre, shift in zip(used, centres, shifts.T, strict=True)
    }
