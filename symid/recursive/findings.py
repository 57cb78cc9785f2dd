"""Reasons not to trust the last estimate, found from the state and the latest samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from symid.arrays import Array
from symid.errors import listed
from symid.recursive import excitation
from symid.recursive.excitation import UnexcitedDirection
from symid.recursive.laws.gradient import GradientLaw
from symid.recursive.structures.physical import Physical
from symid.recursive.structures.polynomials import ARX
from symid.recursive.structures.structure import Structure
from symid.recursive.tracker import Tracker
from symid.recursive.updating.state import TrackerState
from symid.recursive.updating.update import MARGIN, Counts
from symid.results.estimates import AT_BOUND, UNDETERMINED
from symid.results.verdict import Finding

# A nonlinear model's regressor moves with the estimate, which looks like a little excitation.
_UNEXCITED_NONLINEAR = 1e-6
_TIME_CONSTANTS = 3
_MOST_CHECKS = 2000
_FAR = 100
_FEW_SAMPLES = 200
# Shorter rests, as between the steps of a test, are not worth a warning.
_LONG_REST = 100
_NOT_HELD = (
    "and this estimator goes on learning from the noise when nothing excites the plant, so the estimate may have "
    "drifted far beyond its error bars; lddif with its default settings holds it"
)


class Trajectory(NamedTuple):
    """Samples, and the state's public fields after each."""

    time: Array
    measured: Array
    estimate: Array
    stderr: Array
    prediction: Array
    regressor: Array
    inputs: Array


def followed(structure: Structure) -> tuple[list[int], list[str]]:
    """The entries of the regressor that belong to parameters, and their names."""
    kept = [i for i, name in enumerate(structure.regressor_names) if name not in structure.hidden]
    return kept, [structure.regressor_names[i] for i in kept]


def _is_pulled(tracker: Tracker, state: TrackerState) -> bool:
    """Whether noise in the regressor has had long enough at rest to move an estimate that is not held."""
    rest = state.internal.rest
    return bool(rest.noisy >= _LONG_REST and (tracker._structure.measured_terms.any() or rest.moves.unchanged == 0))


def rest_warning(tracker: Tracker, state: TrackerState) -> str | None:
    """What a long rest, if the plant is in one, means for the estimate."""
    if not tracker._update.can_rest or (length := int(state.internal.rest.length)) < _LONG_REST:
        return None
    opening = f"the plant has been at rest for the last {length} samples"
    if tracker._update.holds:
        return f"{opening}, so the estimate is held and follows only the level: another change would go unseen"
    return f"{opening}, {_NOT_HELD}" if _is_pulled(tracker, state) else None


@dataclass(frozen=True, eq=False)
class Findings:
    """`latest` is the last window, and `overall` the mean of `phi phi'` over the whole record."""

    tracker: Tracker
    state: TrackerState
    latest: Trajectory
    overall: Array

    @property
    def _structure(self) -> Structure:
        return self.tracker._structure

    @cached_property
    def counts(self) -> Counts:
        return Counts(*np.asarray(self.state.internal.counts, int).tolist())

    def _weak(self, regressors: Array | None, level: float | None = None) -> list[UnexcitedDirection]:
        kept, names = followed(self._structure)
        matrix = self.overall if regressors is None else excitation.mean_square(regressors[..., kept])
        level = level or (excitation.UNEXCITED if self._structure.linear else _UNEXCITED_NONLINEAR)
        return excitation.weak_directions(matrix, np.diag(self.overall), names, level)

    def _involved(self, directions: list[UnexcitedDirection]) -> NDArray[np.bool_]:
        named = {name for direction in directions for name in direction}
        return np.tile([name in named for name in self._structure.regressor_names], self._structure.columns)

    @property
    def level(self) -> float:
        matrix = excitation.mean_square(self.latest.regressor[..., followed(self._structure)[0]])
        return float(excitation.level_of(matrix))

    @cached_property
    def unexcited(self) -> list[UnexcitedDirection]:
        return self._weak(self.latest.regressor)

    @cached_property
    def resting(self) -> bool:
        return rest_warning(self.tracker, self.state) is not None

    @cached_property
    def notes(self) -> dict[str, str]:
        """Why a parameter has no error bar."""
        update, values = self.tracker._update, np.asarray(self.state.estimate)
        never = self._involved(self._weak(None))
        remembers = self._structure.linear and not getattr(self.tracker.estimator, "forgets", True)
        noise_only = np.tile(self._structure.measured_terms, self._structure.columns) & self.resting
        lately = (self._involved(self.unexcited) | noise_only) & (not remembers)
        at_bound = np.zeros(len(values), bool)
        for bound in (update.lower, update.upper):
            reach = 0.0 if self._structure.linear else 10 * MARGIN * np.abs(update.start - bound)
            at_bound |= np.isfinite(bound) & (np.abs(values - bound) <= reach)
        texts = np.select([never, at_bound, lately], [UNDETERMINED, AT_BOUND, "not excited lately"], "")
        pairs = zip(self.tracker.names, texts.tolist(), strict=True)
        return {name: text for name, text in pairs if text and name not in self._structure.hidden}

    def everything(self) -> Iterator[Finding]:
        """Each check's warnings, with its code and remedy if they are doubts."""
        checks = (
            (self._losses, "", ""),
            (self._start, "not_settled", ""),
            (self._excitation, "", ""),
            (self._rests, "", ""),
            (self._drifts, "poor_input", ""),
            (self._slowness, "not_settled", ""),
            (self._lag, "not_settled", "Wait, or forget faster (--forgetting)"),
            (self._misfit, "noise_model", "Track a model file, with [process_noise] if the plant is disturbed"),
            (self._runaway, "runaway", ""),
        )
        for check, code, remedy in checks:
            yield from (Finding(text, code, remedy) for text in check())
        if bounded := [name for name, note in self.notes.items() if note == AT_BOUND]:
            yield Finding(f"{listed(bounded)} ended at a bound, so the data would take it further")

    def warnings(self) -> Iterator[str]:
        return (it.text for it in self.everything())

    def lapses(self, whole: Trajectory) -> Iterator[str]:
        """The first stretch without excitation before the last window."""
        window, count = len(self.latest.time), len(whole.time)
        if self._weak(None):
            return
        lost: list[int] = []
        for end in range(window, count - window, max(window // 2, count // _MOST_CHECKS, 1)):
            if self._weak(whole.regressor[end - window : end]):
                lost.append(end)
            elif lost:
                directions = excitation.described(self._weak(whole.regressor[lost[0] - window : lost[0]]))
                begin, last = whole.time[lost[0] - window], whole.time[lost[-1] - 1]
                yield (
                    f"from t = {begin:.10g} to {last:.10g} the data does not excite {directions}; "
                    "a change there would have gone unseen"
                )
                return

    def _losses(self) -> Iterator[str]:
        counts = self.counts
        if counts.failed:
            hint = "check the guesses and bounds"
            if isinstance(self._structure, Physical) and self._structure.model.states:
                hint += "; a stiff model needs --integrator stiff, and an unstable one cannot be tracked"
            yield f"the update failed at {counts.failed} of {counts.rows} samples, which were skipped: {hint}"
        if counts.off_grid:
            yield f"{counts.off_grid} of {counts.rows} samples do not follow the one before by the sample time"
        if counts.used < counts.rows / 2:
            yield f"only {counts.used} of {counts.rows} samples could be used"

    def _start(self) -> Iterator[str]:
        counts = self.counts
        if not self._structure.linear and counts.used < _FEW_SAMPLES:
            yield (
                f"after only {counts.used} samples the estimate of a nonlinear model still depends on the guesses, "
                "more than its error bars show; symid fit finds the optimum"
            )

    def _excitation(self) -> Iterator[str]:
        window = f"the last {len(self.latest.time)} samples"
        if never := self._weak(None):
            yield f"the data does not excite {excitation.described(never)}: there the estimate is not from this data"
        elif self.unexcited:
            yield f"{window} do not excite {excitation.described(self.unexcited)}: there the estimate is an earlier one"
        elif not self.resting:
            vague = ~(np.asarray(self.state.stderr) < 0.3 * np.abs(self.state.estimate))
            weak = [
                it for it in self._weak(self.latest.regressor, excitation.WEAK) if (self._involved([it]) & vague).any()
            ]
            if weak:
                yield f"{window} only weakly excite {excitation.described(weak)}, so the estimate is uncertain there"

    def _rests(self) -> Iterator[str]:
        if self.tracker._update.holds and (warning := rest_warning(self.tracker, self.state)):
            yield warning

    def _drifts(self) -> Iterator[str]:
        update, rest = self.tracker._update, self.state.internal.rest
        if update.can_rest and not update.holds and _is_pulled(self.tracker, self.state):
            earlier = f"the plant was at rest for {int(rest.noisy)} of {self.counts.rows} samples, {_NOT_HELD}"
            yield rest_warning(self.tracker, self.state) or earlier
        if rest is not None and self._structure.measured_terms.any() and not rest.moves.ever:
            yield (
                "no input has moved, so unless the outputs show a free response, "
                "the coefficients a describe the noise and not the plant"
            )

    def _slowness(self) -> Iterator[str]:
        """A gradient law has no error bars, but it is known how far it can have converged."""
        if not isinstance(law := self.tracker.estimator, GradientLaw) or self._weak(None):
            return
        kept, names = followed(self._structure)
        root = np.linalg.cholesky(law.gain_matrix(self._structure.size)[np.ix_(kept, kept)])
        values, vectors = np.linalg.eigh(
            root.T @ np.asarray(self.state.internal.law.exposure)[np.ix_(kept, kept)] @ root
        )
        if slow := int(np.sum(values < _TIME_CONSTANTS)):
            shares = np.linalg.norm(vectors[:, :slow], axis=1)
            behind = listed(name for name, share in zip(names, shares, strict=True) if share > 0.2 * shares.max())
            yield (
                f"the estimate of {behind} has not converged: the slowest direction has had "
                f"{max(values[0], 0):.2g} time constants; change the gain, or use least squares"
            )

    def _lag(self) -> Iterator[str]:
        """Compare with a batch fit to the last window, which owes nothing to the samples before it."""
        rows, structure = self.latest, self._structure
        if len(self.tracker.outputs) > structure.columns or self.unexcited or self.tracker._update.constraint:
            return
        if self.resting:
            return
        kept, _ = followed(structure)
        estimates = rows.estimate.reshape(len(rows.time), structure.columns, -1)[..., kept]
        regressors, errors = rows.regressor[1:, 0][:, kept], (rows.measured - rows.prediction)[1:]
        # The errors that the last estimate would have made.
        errors = errors + np.einsum("kn,kcn->kc", regressors, estimates[:-1] - estimates[-1])
        used = np.isfinite(errors).all(axis=1)
        if used.sum() < 4 * len(kept) + 10 or AT_BOUND in self.notes.values():
            return
        regressors, errors = regressors[used], errors[used]
        sizes = np.linalg.norm(regressors, axis=0) + 1e-300
        inverse = np.linalg.pinv(regressors / sizes) / sizes[:, None]
        shift = inverse @ errors
        left = errors - regressors @ shift
        follows = np.clip(np.sum(left[1:] * left[:-1], axis=0) / (np.sum(left**2, axis=0) + 1e-300), 0, 0.99)
        variance = np.outer(np.mean(left**2, axis=0) * (1 + follows) / (1 - follows), np.sum(inverse**2, axis=1))
        own = np.nan_to_num(rows.stderr[-1]).reshape(structure.columns, -1)[:, kept]
        apart = np.abs(shift.T) > np.maximum(4 * np.sqrt(variance + own**2), 2e-3 * np.abs(estimates[-1]))
        apart &= np.abs(shift.T) * sizes > 1e-6 * np.max(np.abs(estimates[-1]) * sizes, axis=1, keepdims=True)
        names = np.reshape(self.tracker.names, (structure.columns, -1))[:, kept][apart]
        better = [f"{name} = {x:.4g}" for name, x in zip(names, (estimates[-1] + shift.T)[apart], strict=True)]
        if better:
            yield (
                f"the estimate has not settled: the last {len(rows.time)} samples by themselves point to "
                f"{listed(better[:6])}. The plant has just changed, or the estimator follows too slowly"
            )

    def _runaway(self) -> Iterator[str]:
        structure, start, values = self._structure, self.tracker._update.start, np.abs(self.state.estimate)
        far = (start != 0) & (values > _FAR * np.abs(start)) & (not structure.linear)
        if names := [name for name in np.array(self.tracker.names)[far].tolist() if name not in structure.hidden]:
            yield (
                f"{listed(names)} grew to over {_FAR} times the guess, so the estimate has probably run away: "
                "start from a fit to the first part of the record"
            )

    def _misfit(self) -> Iterator[str]:
        rows, structure = self.latest, self._structure
        correlations = np.asarray(self.state.internal.residuals.correlation())
        for k, name in enumerate(self.tracker.outputs):
            # The second half, so that a short record is not judged by its start.
            measured, errors = (part[len(part) // 2 :, k] for part in (rows.measured, rows.measured - rows.prediction))
            measured, errors = measured[np.isfinite(errors)], errors[np.isfinite(errors)]
            if len(errors) < 5:
                continue
            error, spread, mean = np.sqrt(np.mean(errors**2)), measured.std(), abs(measured.mean())
            if error <= 1e-4 * max(spread, 1e-3 * mean):
                continue
            if error > 0.8 * spread and not (self.unexcited or self.resting):
                yield f"the model predicts little at the end: '{name}' varies by {spread:.3g}, the error by {error:.3g}"
            elif correlations[k] > 0.25 or (correlations[k] < -0.25 and not isinstance(structure, Physical)):
                yield (
                    f"the errors of '{name}' are not white (neighbours correlate by {correlations[k]:.2f}), so the "
                    "estimate may be biased beyond its error bars: the model misses something, or the output is noisy"
                )
            if isinstance(structure, ARX) and not structure.offset and mean > 5 * spread and not self.unexcited:
                yield f"'{name}' stays far from 0; if the plant rests there, the coefficients need --offset"
