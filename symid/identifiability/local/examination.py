"""The local test of a model, with as many combinations of its branches as its verdicts need.

A few combinations show less than the data can, so they prove what is identifiable, and nothing else. A free mixture of
the branches shows more than the data can, so it proves what is unidentifiable. If the two differ, every combination
is tried, and where those are too many the difference stays undecided.
"""

from typing import NamedTuple

from symid.identifiability.local.directions import LocalVerdicts, local_verdicts
from symid.identifiability.systems.modes import Reach
from symid.identifiability.systems.preparation import prepare
from symid.identifiability.systems.system import SmoothSystem
from symid.identifiability.systems.work import Undecided, Work
from symid.spec.model import Model


class Examination(NamedTuple):
    system: SmoothSystem
    verdicts: LocalVerdicts
    reach: Reach


def examined(model: Model, seed: int, work: Work) -> Examination:
    """Return the local verdicts, and the system that they are for. Raises `Undecided` if there is no such system."""

    def within(reach: Reach, allowed: Work) -> Examination:
        system = prepare(model, allowed, reach=reach)
        return Examination(system, local_verdicts(system, seed, allowed), reach)

    def if_possible(reach: Reach) -> Examination | None:
        try:
            return within(reach, Work(work.left))
        except Undecided:
            return None

    first = within(Reach.SOME, work)
    if not first.system.is_piecewise or first.verdicts.identifiable.issuperset(first.system.unknowns):
        return first
    mixed = if_possible(Reach.MIXED)
    if mixed and _are_alike(first.verdicts, mixed.verdicts):
        return first
    every = if_possible(Reach.ALL)
    if every and (every.verdicts.test or every.verdicts.identifiable > first.verdicts.identifiable):
        return every
    proved = frozenset().union(*(it.verdicts.unidentifiable for it in (mixed, every) if it))
    doubt = first.verdicts.doubt or "its branches have too many combinations to try them all"
    return first._replace(verdicts=LocalVerdicts(first.verdicts.identifiable, proved, doubt))


def _are_alike(one: LocalVerdicts, other: LocalVerdicts) -> bool:
    if one.test is None or other.test is None:
        return False
    return len(one.test.spaces[0].directions) == len(other.test.spaces[0].directions)
