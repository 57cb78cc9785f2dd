"""The grade of a result and the headline of its report, from its doubts and the harm that they may have done."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from symid.assessment.doubts import Doubt, Inquiry
from symid.errors import listed
from symid.results.estimates import Estimate
from symid.results.scores import Score
from symid.results.verdict import Finding, Grade, Verdict, sentence

# An estimate that may be off by this share is of no use, and so is a faulty model that leaves as much unexplained.
_USELESS = 0.5
# Past this share, not even the size of an estimate is known.
_UNKNOWN = 1.0
# A model error of this many half intervals makes the interval a grave deception.
_DECEIVING = 3.0
# An error counts towards the grade only if it would change the outputs by this share of their variation.
_TELLING = 0.05
# A shift below this share of the interval's half width, or of the value, is minor.
_MINOR_OF_INTERVAL, _MINOR_OF_VALUE = 0.5, 1e-3
# For a result without estimates, so is a fault in a model that leaves less than this share of the outputs unexplained.
_MINOR_OF_OUTPUT = 1e-3
# Fresh data may be missed by this many times the fit's error. With fewer samples, that ratio says little.
_MOST_ERROR_RATIO, _FEWEST_SAMPLES = 2.0, 20
# Fit percentages: above the first any error is harmless, and below the second a model is no good for the fresh data.
_EXCELLENT, _LEAST_FRESH_FIT = 99.5, 50.0
_MOST_NAMED = 6


def about_validation(
    fitted: Mapping[str, Score], fresh: Mapping[str, Score], estimates: Mapping[str, Estimate]
) -> Iterator[Finding]:
    """Yield a doubt for each output that is missed by far more on rows that were not fitted than on the others."""
    samples = sum(it.samples for it in fitted.values())
    for name, it in fresh.items():
        own = fitted[name]
        if min(it.samples, own.samples) < _FEWEST_SAMPLES or not own.rmse < math.inf:
            continue
        # A record that never changes has no percentage.
        is_worse = not it.rmse <= _MOST_ERROR_RATIO * own.rmse and not it.fit_percent >= min(
            own.fit_percent, _EXCELLENT
        )
        if not (is_worse or (it.fit_percent < 0 and it.rmse > 1.3 * own.rmse and own.fit_percent > 0)):
            continue
        ratio = it.rmse / own.rmse if own.rmse else math.inf
        # The equivalent parameter errors of the excess.
        shifts = {key: each.stderr * math.sqrt(samples * (ratio**2 - 1)) for key, each in estimates.items()}
        size = f"{float(f'{ratio:.2g}'):g} times that of the fit" if ratio < math.inf else "without bound"
        yield Finding(
            f"the error of '{name}' on rows that were not fitted is {size}, so the model does not carry over to them",
            "validation",
            shifts=shifts.copy if it.fit_percent >= _LEAST_FRESH_FIT else None,
        )


@dataclass(frozen=True, eq=False)
class Grading:
    """`scores` are those on the fitted rows, and `fresh` those on others."""

    inquiry: Inquiry
    scores: Mapping[str, Score]
    fresh: Mapping[str, Score]

    @cached_property
    def _reach(self) -> dict[str, float]:
        """Half of each foremost estimate's interval plus its model error, as a share of its value."""
        estimates, errors = self.inquiry.estimates, self.inquiry.model_errors
        return {
            name: float(np.nan_to_num(estimates[name]._half_width) + errors[name]) / abs(estimates[name].value)
            for name in self.inquiry.foremost
        }

    @cached_property
    def _useless(self) -> list[str]:
        return [name for name, share in self._reach.items() if share > _USELESS]

    def _is_spoilt(self, name: str) -> bool:
        """Return whether it is the faults that make an estimate useless, by an error that would show in the outputs."""
        it, error = self.inquiry.estimates[name], self.inquiry.model_errors[name]
        if error < np.clip(
            np.nan_to_num(_DECEIVING * it._half_width), _USELESS * abs(it.value), _UNKNOWN * abs(it.value)
        ):
            return False
        # Knudsen's equivalence the other way round: what that error does to the outputs, with the others refitted.
        return not error / math.sqrt(self.inquiry.samples) * _unexplained(self.scores) < _TELLING * it.stderr

    @cached_property
    def grade(self) -> Grade:
        doubts, count = self.inquiry.doubts, len(self._reach)
        if not doubts:
            return "sound"
        if any(it.shifts is None for it in doubts) or math.inf in self._reach.values():
            return "unreliable"
        if not count:
            is_useless = self._unexplained > _USELESS
        else:
            is_useless = min(self._reach.values()) > _UNKNOWN or 2 * sum(map(self._is_spoilt, self._useless)) >= count
        return "unreliable" if is_useless else "approximate"

    @property
    def _unexplained(self) -> float:
        return _unexplained({**self.scores, **self.fresh})

    def _harm(self, doubt: Doubt) -> float:
        """Return the largest shift of a foremost estimate, in units of one that would be minor."""
        if doubt.shifts is None:
            return math.inf
        if not self.inquiry.foremost:
            return self._unexplained / _MINOR_OF_OUTPUT
        estimates = {name: self.inquiry.estimates[name] for name in self.inquiry.foremost}
        return max(
            np.nan_to_num(doubt.shifts.get(name, 0.0), posinf=math.inf)
            / np.fmax(_MINOR_OF_INTERVAL * it._half_width, _MINOR_OF_VALUE * abs(it.value))
            for name, it in estimates.items()
        )

    @cached_property
    def _by_code(self) -> dict[str, list[Doubt]]:
        """In the order in which they were found, but with those that nothing bounds first and the minor ones last."""
        found: dict[str, list[Doubt]] = {}
        for doubt in sorted(self.inquiry.doubts, key=lambda it: (it.shifts is not None, self._harm(it) < 1)):
            found.setdefault(doubt.code, []).append(doubt)
        return found

    @cached_property
    def doubts(self) -> dict[str, str]:
        return {code: _joined(each) for code, each in self._by_code.items()}

    def verdict(self, if_sound: str, next_step: str) -> Verdict:
        """Return the opening of a report. `if_sound` is what it says without doubts, and `next_step` follows that."""
        minor = [code for code, each in self._by_code.items() if all(self._harm(it) < 1 for it in each)]
        if self.grade == "sound":
            headline = f"{if_sound}. Next, {next_step}." if next_step else f"{if_sound}."
        elif self.grade == "approximate":
            headline = self._usable()
        else:
            count = f"are {len(self.doubts)} doubts" if len(self.doubts) > 1 else "is one doubt"
            is_measured = all(it.shifts is not None for it in self.inquiry.doubts)
            harm = (
                f"{_named(self._useless)} may be off by over {100 * _USELESS:g} %. "
                if is_measured and self._useless
                else ""
            )
            headline = f"DO NOT RELY ON THIS RESULT YET. {harm}There {count}:"
        return Verdict(self.grade, headline, self.doubts, minor)

    def _usable(self) -> str:
        usable = {name: share for name, share in self._reach.items() if name not in self._useless}
        if self._reach and not usable:
            name = max(self._reach, key=self._reach.__getitem__)
            return f"Usable only roughly, to about {_percent(self._reach[name])} in {name}."
        if not usable:
            return f"Usable, to about {_percent(self._unexplained)} of the outputs' variation."
        name = max(usable, key=usable.__getitem__)
        but = f", but not for {_named(self._useless)}" if self._useless else ""
        return f"Usable, to about {_percent(usable[name])} in {name}{but}."


def _unexplained(scores: Mapping[str, Score]) -> float:
    """Return the largest error of any output, as a share of its variation."""
    return max((1 - it.fit_percent / 100 for it in scores.values() if math.isfinite(it.fit_percent)), default=1.0)


def _percent(share: float) -> str:
    return f"{float(f'{100 * share:.{1 if share < 0.1 else 2}g}'):g} %" if share > 1e-5 else "0.001 %"


def _named(names: Sequence[str]) -> str:
    return listed([*names[:_MOST_NAMED], "others"] if len(names) > _MOST_NAMED else names)


def _joined(doubts: Sequence[Doubt]) -> str:
    """Return one text for the doubts of one code: the evidence of up to three, and one remedy."""
    first, *others = list({it.evidence: it for it in doubts}.values())[:3]
    opening = first.evidence.partition(" show ")[0] + " show "
    evidence = ". ".join(
        [first.evidence, *(sentence(it.evidence.replace(opening, "They also show ")) for it in others)]
    )
    return Doubt(first.code, evidence, first.remedy, None).text
