"""The search for remedies: add the one that helps most, examine what is left, and go on until nothing helps.

A remedy helps if its effect stands out from the noise, and the refit predicts held-out rows better. Of those that help
about equally, the simplest is named, and the others are its rivals: the estimates may as well move as they say.

On real data almost any freedom helps a little. So a remedy that is not decisive must meet two more demands. Its effect
must show, and not merely cancel a large change of the estimates; and if it leaves a pattern, its gain must be clear.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from symid.assessment.checks.examination import examine
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Plant
from symid.assessment.remedies.candidates import promising
from symid.assessment.remedies.readings import Cure, cure_for
from symid.assessment.remedies.remedy import Remedy
from symid.assessment.remedies.trial import Amended, Runs, Trial
from symid.assessment.selection import Margin, is_clearly_worse, simplest

# Of the Jacobian of a refit, which is dense.
_MOST_CELLS = 30_000_000
# These margins are of squared errors.
_AS_GOOD, _RIVAL = Margin(1.0, 0.0, 0.1), Margin(2.0, 0.002, 0.3)
_CLEAR = Margin(2.0, 0.0, 0.5)
# A remedy is decisive if it leaves white noise, or no more than this share of the squares.
_DECISIVE = 0.1
# The least size of what any other removes, over that of its own effect.
_VISIBLE = 0.12
# No remedy of the structure can be told from the faults of these codes, or cure them.
_BEYOND_REMEDY = ("coarse", "noise_model", "hold", "input_noise", "input_outliers", "clipped")


class Step(NamedTuple):
    """The refits `before` and `after` a remedy was added, and those with other remedies that did about as well."""

    before: Trial
    after: Trial
    rivals: Sequence[Trial] = ()

    @property
    def remedy(self) -> Remedy:
        return self.after.remedies[-1]


@dataclass(frozen=True, eq=False)
class Mending:
    """`base` is the refit without remedies, and `left` what is still suspected after the last of the `steps`."""

    base: Trial
    steps: Sequence[Step]
    left: Sequence[Suspicion]

    @cached_property
    def final(self) -> Trial:
        return self.steps[-1].after if self.steps else self.base


def mend(plant: Plant, suspicions: Sequence[Suspicion], hints: Sequence[Suspicion], most: int) -> Mending | None:
    """Return up to `most` remedies that help, or None if the plant cannot be refitted.

    `suspicions` are those of the method's own residuals, and `hints` come from its other findings.
    """
    if sum(it.size for it in plant.weights) * (len(plant.x) + len(plant.records)) > _MOST_CELLS:
        return None
    unamended = Amended(Runs(plant), ())
    if (base := unamended.refitted(plant.x, 0) if plant.case else unamended.refitted(plant.x)) is None:
        return None
    steps: list[Step] = []
    trial, uncured = base, []
    # Faults of the inputs come first, since they make the residuals show every other.
    for suspicion in {it.code: it for it in suspicions if it.inputs and it.code in _BEYOND_REMEDY}.values():
        if step := _cured(trial, suspicion):
            steps.append(step)
            trial = step.after
        elif suspicion.code != "noise_model":
            uncured.append(suspicion)
    left = [it for it in suspicions if it not in uncured] if plant.case and not steps else _examined(trial)
    while len(steps) < most and (found := _next(trial, [*left, *hints] if left or not steps else [])):
        step, left = found
        steps.append(step)
        trial = step.after
    return Mending(base, _without_needless(steps), [*uncured, *left])


def _examined(trial: Trial) -> list[Suspicion]:
    return [] if trial.spread.is_rounding else examine(trial.case)


def _cured(trial: Trial, suspicion: Suspicion) -> Step | None:
    cure = cure_for(trial.amended.plant, suspicion)
    after = cure and trial.with_remedy(cure, cure.probes[0])
    return Step(trial, after) if after else None


def _next(trial: Trial, suspicions: Sequence[Suspicion]) -> tuple[Step, list[Suspicion]] | None:
    """Return the next remedy's step, with what is suspected after it."""
    by_code = {it.code: it for it in reversed(suspicions)}
    if "clipped" in by_code and (step := _cured(trial, by_code["clipped"])):
        return step, _examined(step.after)
    # A predictor takes remedies at its inputs only, and one of those would stand in for an offset.
    beyond = (*_BEYOND_REMEDY, "offset", "drift") if trial.amended.plant.predicts else _BEYOND_REMEDY
    patterns = [it for it in suspicions if it.code not in beyond]
    step = _best_step(trial, patterns) if patterns else None
    left = _examined(step.after) if step else []
    if step and ((left and not _is_clear(step)) or (_has_loop(suspicions) and _hides_the_loop(step))):
        step = None
    # A missing lag leaves a spike at each step of the input. Readings are only wild if no such remedy explains them.
    are_wild = "outliers" in by_code and (step is None or any(it.code == "outliers" for it in left))
    if are_wild and (cured := _cured(trial, by_code["outliers"])):
        return cured, _examined(cured.after)
    return (step, left) if step else None


def _best_step(trial: Trial, suspicions: Sequence[Suspicion]) -> Step | None:
    folds = trial.folds()
    before = trial.held_out(folds).error
    refits = filter(None, (trial.with_remedy(it.remedy, it.amounts) for it in promising(trial, suspicions)))
    scores = {it: score for it in refits if (score := it.held_out(folds)).error < before and _is_a_cause(trial, it)}
    if not scores:
        return None

    def simplicity(refit: Trial) -> tuple[float, ...]:
        remedy = refit.remedies[-1]
        return remedy.complexity, remedy.rarity, scores[refit].error

    ranked = sorted(scores, key=simplicity)
    chosen, best = ranked[simplest([scores[it] for it in ranked], _AS_GOOD)], min(scores.values(), key=lambda it: it[0])
    close = [it for it in ranked if not is_clearly_worse(scores[it], best, _RIVAL)]
    # A remedy with more amounts can always do as well, so one with fewer is enough if it leaves nothing to suspect.
    chosen = next((it for it in close if it.remedies[-1].size < chosen.remedies[-1].size and not _examined(it)), chosen)
    rivals = [it for it in close if it is not chosen and it.remedies[-1].size <= chosen.remedies[-1].size]
    return Step(trial, chosen, rivals)


def _is_decisive(before: Trial, after: Trial) -> bool:
    return after.point.cost < _DECISIVE * before.point.cost or after.is_white


def _is_a_cause(before: Trial, after: Trial) -> bool:
    """Return whether the last remedy explains the residuals, and does not just take over the work of the estimates."""
    if _is_decisive(before, after):
        return True
    squares = 0.0
    for k, (modelled, weights) in enumerate(zip(after.point.modelled, after.amended.weights, strict=True)):
        with np.errstate(all="ignore"):
            if (without := before.amended.outputs(after.point.x[: len(before.point.x)], k)) is None:
                return False
            squares += np.sum(((modelled - without) * weights) ** 2)
    return bool(before.point.cost - after.point.cost > _VISIBLE**2 * squares)


def _has_loop(suspicions: Sequence[Suspicion]) -> bool:
    return any(it.is_feedback for it in suspicions)


def _hides_the_loop(step: Step) -> bool:
    """Return whether the recorded inputs still answer to the residuals, as inputs that were bent may not."""
    case, recorded = step.after.case, step.after.amended.plant.records
    records = [replace(it, inputs=own.inputs) for it, own in zip(case.records, recorded, strict=True)]
    return not step.after.spread.is_rounding and _has_loop(examine(replace(case, records=records)))


def _is_clear(step: Step) -> bool:
    if step.remedy.code == "experiments_differ":
        # That is already known from a test of its own.
        return True
    folds = step.before.folds()
    return _is_decisive(*step[:2]) or is_clearly_worse(step.before.held_out(folds), step.after.held_out(folds), _CLEAR)


def _without_needless(steps: list[Step]) -> list[Step]:
    """Return the steps without an early remedy that only stood in for the later ones."""
    for needless in (it for it in steps[:-1] if not isinstance(it.remedy, Cure)):
        final = steps[-1].after
        if (fewer := final.without(needless.remedy)) is None:
            continue
        folds = final.folds()
        if not is_clearly_worse(fewer.held_out(folds), final.held_out(folds), Margin(0.0, 0.0, 0.0)):
            again: list[Step] = []
            for remedy in fewer.remedies[:-1]:
                before = again[-1].after if again else steps[0].before
                if (after := before.with_remedy(remedy, fewer.amounts(remedy))) is None:
                    return steps
                again.append(Step(before, after))
            return _without_needless([*again, Step(again[-1].after if again else steps[0].before, fewer)])
    return steps
