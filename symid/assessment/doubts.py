"""The doubts about a result, each with how far it may have moved the estimates.

That harm is measured in one of three ways. A remedy that helped moved each estimate by some amount. A method may have
measured a finding of its own. And for a pattern that no remedy removed there is Knudsen's equivalent parameter error:
the change of an estimate that would, with the others refitted, alter the outputs by as much as the pattern does.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symid.assessment.catalogue import DOUBTS, Method
from symid.assessment.checks.examination import examine
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Subject
from symid.assessment.remedies.mending import Mending, Step, mend
from symid.assessment.remedies.readings import Cure
from symid.assessment.remedies.trial import Trial
from symid.results.estimates import FIXED, Estimate
from symid.results.verdict import Finding, sentence

Shifts = Mapping[str, float]

_MOST_REMEDIES = 4
# A remedy is seldom the fault's exact form, so the estimates may move by this much more than it moved them.
_CAUTION = 1.1
# What remedies leave is no doubt of its own if it is below this share of what they removed. Its harm still counts.
_NEGLIGIBLE = 0.05
# An estimate that moves by less than this share is not said to move.
_UNMOVED = 1e-6
# After a fit that failed, only a remedy that removes this share is worth naming.
_DECISIVE = 0.5


@dataclass(frozen=True)
class Doubt:
    """`shifts` has how far the fault may have moved each estimate, or is None if nothing bounds that."""

    code: str
    evidence: str
    remedy: str
    shifts: Shifts | None

    @property
    def text(self) -> str:
        return f"{sentence(self.evidence)}. {self.remedy}" if self.remedy else sentence(self.evidence)


@dataclass(frozen=True, eq=False)
class Inquiry:
    """Examines a result's residuals and tries remedies, when first asked.

    `samples` is the number of values that were fitted, and `foremost` names the estimates that a user cares for.
    """

    method: Method
    subject: Subject
    findings: Sequence[Finding]
    estimates: Mapping[str, Estimate]
    foremost: Sequence[str] = ()
    samples: float = 0

    @cached_property
    def suspicions(self) -> list[Suspicion]:
        return self._not_skipped(it for case in self.subject.cases for it in examine(case))

    def _not_skipped(self, suspicions: Iterable[Suspicion]) -> list[Suspicion]:
        return [it for it in suspicions if it.code not in self.method.skipped]

    @cached_property
    def _hints(self) -> dict[Finding, Suspicion]:
        """The method's findings that a remedy may yet explain in another way."""
        output = next((it.outputs[0] for it in self.subject.cases), "")
        hinting = (it for it in self.findings if it.code and (it.is_symptom or DOUBTS[it.code].shows_in_residuals))
        return {it: Suspicion(it.code, it.text, output) for it in hinting}

    @cached_property
    def _tried(self) -> Mending | None:
        if not (self.subject.cases and (self.suspicions or self._hints)) or (plant := self.subject.plant()) is None:
            return None
        is_lost = any(it.code and not it.shifts and it not in self._hints for it in self.findings)
        # A result that is unreliable anyway only needs its main fault named.
        return mend(plant, self.suspicions, list(self._hints.values()), 1 if is_lost else _MOST_REMEDIES)

    @cached_property
    def _loop(self) -> Suspicion | None:
        """The feedback that is left after all remedies. It biases every refit, so that none says anything."""
        return next((it for it in self._tried.left if it.is_feedback), None) if self._tried else None

    @property
    def mending(self) -> Mending | None:
        return None if self._loop else self._tried

    @cached_property
    def doubts(self) -> list[Doubt]:
        """A code may come up more than once."""
        own = [self._of_finding(it) for it in self.findings if it.code and it not in self._hints]
        found = [it for it in self._of_residuals() if it.code not in self.method.skipped]
        if any(it.code == "not_converged" for it in own):
            decisive = {it.remedy.code for it in self._steps if self._removed(it)[1] > _DECISIVE}
            found = [it for it in found if it.code in decisive | {"feedback", *(it.code for it in self._hints)}]
        return [*own, *found]

    @property
    def _steps(self) -> Sequence[Step]:
        return self.mending.steps if self.mending else ()

    def _doubt(self, code: str, evidence: str, shifts: Shifts | None, remedy: str = "") -> Doubt:
        code = self.method.renamed.get(code, code)
        return Doubt(code, evidence, remedy or self.method.remedy(code), shifts)

    def _of_finding(self, finding: Finding) -> Doubt:
        remedy = self.method.remedy(finding.code) if finding.remedy is None else finding.remedy
        # Away from an optimum, as after Ctrl-C, a refit would take time and measure nothing.
        is_at_optimum = all(it.code != "not_converged" for it in self.findings)
        return Doubt(finding.code, finding.text, remedy, finding.shifts() if finding.shifts and is_at_optimum else None)

    def _of_residuals(self) -> Iterator[Doubt]:
        mending = self.mending
        if mending is None:
            is_new = self._loop and self._tried and self._tried.base.amended.plant.case
            suspicions = [self._loop] if is_new and self._loop else self.suspicions
            yield from (self._doubt(it.code, it.evidence, self.equivalent(it.share)) for it in suspicions)
        else:
            yield from self._of_mending(mending)
        if not self._steps or (mending and self._unexplained(mending)):
            for finding in self._hints:
                if finding.code not in {it.remedy.code for it in self._steps}:
                    shifts = self._reach(mending.base) if mending and not mending.left else self.equivalent(1.0)
                    yield self._of_finding(finding._replace(shifts=lambda found=shifts: found))  # type: ignore[misc]

    def _of_mending(self, mending: Mending) -> Iterator[Doubt]:
        yield from map(self._of_step, mending.steps)
        unexplained = self._unexplained(mending)
        for it in unexplained:
            evidence = f"after that, {it.evidence}" if mending.steps else it.evidence
            is_tried = not (it.sensor or mending.base.amended.plant.predicts or it.code == "input_outliers")
            tried = "; none of the remedies that were tried removes that" if is_tried and it.share < math.inf else ""
            yield self._doubt(it.code, evidence + tried, self._of_leftover(mending, it))
        if mending.base.amended.plant.case:
            return
        # The method has another criterion than the simulation's error, so the refit is a remedy in itself.
        predicts = any(it.predicts for it in self.subject.cases)
        for it in self.suspicions[:1]:
            if it.code == "noise_model" or not (mending.steps or unexplained):
                code, evidence = it.code, it.evidence
                if predicts and code != "noise_model":
                    code, evidence = "noise_model", f"the errors of predicting '{it.output}' are not white"
                moved = self._moved(None, mending.base)
                refit = f"; fitted by its simulation, {moved}" if moved else ""
                yield self._doubt(code, evidence + refit, self._reach(mending.base))

    def _unexplained(self, mending: Mending) -> list[Suspicion]:
        """Return what is left that deserves a doubt of its own."""
        removed, cured = mending.base.point.cost - mending.final.point.cost, {it.remedy.code for it in mending.steps}
        # Patterns are also left by the part of an input's noise that cleaning misses, and by a Kalman filter whose
        # noise levels are still those of the faulty model.
        is_blurred = "input_noise" in cured or (cured and mending.base.amended.plant.predicts)
        least = math.inf if is_blurred else _NEGLIGIBLE * removed
        left = [it for it in self._not_skipped(mending.left) if it.code not in cured]
        # So do false readings that could not be taken out.
        return [it for it in left if it.code == "input_outliers"] or [
            it for it in left if it.sensor or self._squares(mending, it) > least
        ]

    def _of_step(self, step: Step) -> Doubt:
        remedy = step.remedy
        fault, cure = remedy.fault(step.after.amounts(remedy))
        if not isinstance(remedy, Cure):
            output, share = self._removed(step)
            amount = f"{float(f'{100 * share:.2g}'):g} %" if share < 0.995 else "over 99 %"
            part = f"a further {amount} of the errors" if step.before.remedies else f"{amount} of their variance"
            whose = "" if remedy.plant.is_frequency_response else f" of '{output}'"
            fault = f"the residuals{whose} show {fault} ({part})"
        moved = self._moved(step.before, step.after) if cure else ""
        evidence = (
            f"{fault}; {cure}, {moved}"
            if moved
            else f"{fault}; {cure}, that part is gone"
            if cure and remedy.size
            else fault
        )
        shifts = _apart(step.before.quantities, step.after.quantities)
        return self._doubt(remedy.code, evidence, shifts, self.method.mends if remedy.is_writable else remedy.advice)

    def _removed(self, step: Step) -> tuple[str, float]:
        """Return the output whose squared errors a step lowers most, and by what share of their first sum."""
        assert self.mending is not None
        plant, base = step.remedy.plant, self.mending.base
        if plant.is_frequency_response:
            return "", (step.before.point.cost - step.after.point.cost) / base.point.cost
        shares = {
            name: (step.before.squares(o) - step.after.squares(o)) / (base.squares(o) or math.inf)
            for o, name in enumerate(plant.outputs)
            if step.remedy.output in (None, o)
        }
        return max(shares.items(), key=lambda it: it[1])

    def _moved(self, before: Trial | None, after: Trial) -> str:
        """Return in words how the foremost estimate that moves most does so, from a refit or else from the result."""
        if not after.quantities:
            return ""
        old = {name: it[0] for name, it in before.quantities[0].items()} if before else self._values
        pairs = {name: (old.get(name, 0.0), it[0]) for name, it in after.quantities[0].items() if name in self.foremost}
        pairs = {name: pair for name, pair in pairs.items() if pair[0] and np.isfinite(pair).all()}
        if not pairs:
            return ""
        name, (first, second) = max(pairs.items(), key=lambda it: abs(it[1][1] / it[1][0] - 1))
        if (change := abs(second / first - 1)) < _UNMOVED:
            return "the estimates stay as they are"
        digits = max(int(2 - math.log10(change)), 4)
        return f"{name} moves from {first:#.{digits}g} to {second:#.{digits}g}".replace(". ", " ").removesuffix(".")

    @cached_property
    def _values(self) -> dict[str, float]:
        return {name: it.value for name, it in self.estimates.items()}

    def equivalent(self, share: float) -> Shifts | None:
        """Return Knudsen's equivalent errors for a misfit whose squares are that `share` of the residuals'."""
        if not share < math.inf:
            return None
        return {name: it.stderr * math.sqrt(share * self.samples) for name, it in self.estimates.items()}

    def _squares(self, mending: Mending, suspicion: Suspicion) -> float:
        outputs = list(mending.base.amended.plant.outputs)
        return suspicion.share * mending.final.squares(outputs.index(suspicion.output))

    def _of_leftover(self, mending: Mending, suspicion: Suspicion) -> Shifts:
        """Return the equivalent errors of what is left, by the sensitivities of the refit without remedies."""
        final = mending.final
        if suspicion.code == "coarse" and suspicion.sensor and final.quantities:
            moves = final.shifts_by_rounding(
                list(final.amended.plant.outputs).index(suspicion.output), suspicion.sensor[1]
            )
            return {name: float(np.abs(gradient @ moves).max()) for name, (_, gradient) in final.quantities[0].items()}
        spread, size = mending.base.spread, math.sqrt(self._squares(mending, suspicion))
        own = mending.base.quantities[0] if mending.base.quantities else {}
        return {name: size * spread.estimate(*it).stderr / spread.noise for name, it in own.items()}

    def _reach(self, trial: Trial, leftover: Shifts | None = None) -> dict[str, float]:
        """Return how far each interval must be widened to take in the refit's, and at least how far the value moved.

        The refit's interval takes a pattern that is left for slow noise. The `leftover` errors count if they are more.
        """
        found = dict.fromkeys(self.estimates, 0.0)
        for quantities in trial.quantities:
            for name in found.keys() & quantities.keys():
                own, other = self.estimates[name], trial.spread.estimate(*quantities[name])
                wider = np.fmax(other._half_width - np.nan_to_num(own._half_width), (leftover or {}).get(name, 0.0))

                found[name] = max(found[name], float(_CAUTION * abs(other.value - own.value) + wider))
        return found

    @cached_property
    def model_errors(self) -> dict[str, float]:
        """The harm of all the doubts together, for each estimate."""
        parts: list[Shifts | None] = [it.shifts for it in self.doubts]
        if (mending := self.mending) and self.doubts:
            own = (it for it in self.findings if it.code and it not in self._hints)
            parts = [doubt.shifts for doubt, _ in zip(self.doubts, own, strict=False)]
            each = [self._of_leftover(mending, it) for it in self._not_skipped(mending.left)]
            # Patterns in different outputs, or found one after another, are at right angles.
            leftover = {name: math.hypot(*(it.get(name, 0.0) for it in each)) for name in self.estimates}
            parts.append(self._reach(mending.final, leftover))
            rivals = [
                _apart(mending.final.quantities, it.quantities) for step in mending.steps[-1:] for it in step.rivals
            ]
            parts.append({name: max((it.get(name, 0.0) for it in rivals), default=0.0) for name in self.estimates})
        return {name: _total(name, it, parts) for name, it in self.estimates.items()}


def _total(name: str, estimate: Estimate, parts: Sequence[Shifts | None]) -> float:
    if estimate.status == FIXED:
        return 0.0
    shifts = np.array([math.inf if part is None else part.get(name, 0.0) for part in parts], float)
    # An estimate that has no interval, and says why, has none to widen.
    return float(np.sum(np.where(np.isnan(shifts), 0.0 if estimate.status else math.inf, shifts)))


def _apart(one: Sequence[Mapping], other: Sequence[Mapping]) -> dict[str, float]:
    """Return how far the values of two refits are apart, at the most."""
    values = {name: value for name, (value, _) in one[0].items()} if one else {}
    return {name: max((abs(it[name][0] - x) for it in other if name in it), default=0.0) for name, x in values.items()}
