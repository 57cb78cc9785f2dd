"""The verdicts on a model, and how they read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import sympy as sp

from symid.errors import listed
from symid.identifiability.uniqueness.proofs import OtherSolution
from symid.identifiability.uniqueness.supervisor import Ending
from symid.results.summary import Result, Summary, Table
from symid.spec.language.spelling import spell

Verdict = Literal["global", "local", "identifiable", "unidentifiable", "undecided"]

_MEANINGS = {
    "global": "one value fits perfect data",
    "local": "several separate values fit equally well",
    "identifiable": "at least locally; other values are not ruled out",
    "unidentifiable": "a whole range of values fits equally well",
    "undecided": "the test could not tell",
}
_UNSETTLED = {
    "finished": "The global test cannot settle the rest for a model of this form.",
    "out of time": "The global test ran out of time; a longer time limit may settle the rest.",
    "failed": "The global test could not start, or ran out of memory or failed, before it settled the rest.",
    "skipped": "The global test was not run.",
}
_SOLUTIONS_SHOWN = 6


@dataclass(frozen=True, repr=False)
class Identifiability(Result):
    """What perfect data from one experiment with free inputs would determine."""

    model: str
    # The verdict on each parameter and unknown initial state.
    parameters: Mapping[str, Verdict]
    # In how many independent ways the parameters, initial states aside, can move unseen. None if undecided.
    free_directions: int | None
    combinations: tuple[sp.Expr, ...]
    # A smallest set of unknowns whose values, once known, make all others identifiable.
    fix: tuple[str, ...]
    # Signals any one of which, if measured too, makes every parameter identifiable, and those that only help.
    measure: tuple[str, ...]
    measure_helps: tuple[str, ...]
    other_solutions: tuple[OtherSolution, ...]
    global_test: Ending
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def _named(self, verdict: Verdict) -> list[str]:
        return [name for name, given in self.parameters.items() if given == verdict]

    def summary(self) -> Summary:
        rows = [(name, verdict, _MEANINGS[verdict]) for name, verdict in self.parameters.items()]
        blocks: list[Table | str] = [Table(("unknown", "verdict", "meaning"), rows)] if rows else []
        if self.other_solutions:
            lines = [f"  {solution.sentence()}" for solution in self.other_solutions[:_SOLUTIONS_SHOWN]]
            more = ["  and more"] if len(self.other_solutions) > _SOLUTIONS_SHOWN else []
            blocks.append("\n".join(["Other solutions give the same outputs:", *lines, *more]))
        if self.combinations:
            blocks.append("\n".join(["These can be estimated:", *(f"  {spell(x)}" for x in self.combinations)]))
        blocks.append("\n".join(self._cures()))
        unsettled = [_UNSETTLED[self.global_test]] if self._named("identifiable") else []
        blocks.append("\n".join([*self.notes, *unsettled]))
        return Summary(f"{self.model}: {self._headline()}", blocks, self.warnings)

    def _headline(self) -> str:
        total = len(self.parameters)
        if not total:
            return "there is nothing to estimate"
        if count := len(self._named("unidentifiable")):
            return f"{count} of {total} unknowns cannot be identified"
        if count := len(self._named("undecided")):
            return f"{count} of {total} unknowns are undecided"
        return "every unknown can be identified" + (", but not uniquely" if self._named("local") else "")

    def _cures(self) -> list[str]:
        if not self.fix:
            return []
        cures = [
            f"To identify the rest, fix {listed(self.fix)} at {'known values' if self.fix[1:] else 'a known value'}."
        ]
        if self.measure:
            goal = "parameter" if self.free_directions else "initial state"
            cures.append(f"Or also measure {listed(self.measure, 'or')}: that makes every {goal} identifiable.")
        elif self.measure_helps:
            cures.append(f"Measuring {listed(self.measure_helps, 'or')} too would help, but not settle it.")
        return cures

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "parameters": dict(self.parameters),
            "free_directions": self.free_directions,
            "combinations": [spell(combination) for combination in self.combinations],
            "fix": list(self.fix),
            "measure": list(self.measure),
            "measure_helps": list(self.measure_helps),
            "other_solutions": [dict(solution.values) for solution in self.other_solutions],
            "global_test": self.global_test,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }
