"""Structural identifiability of a model: verdicts, other solutions and cures."""

import numbers
from collections.abc import Iterator

from symid.errors import SymidError, listed
from symid.identifiability.cures.combinations import identifiable_combinations
from symid.identifiability.cures.measurements import Advice, free_directions, further_measurements
from symid.identifiability.local.directions import LocalVerdicts
from symid.identifiability.local.examination import examined
from symid.identifiability.result import Identifiability, Verdict
from symid.identifiability.systems.study import side_by_side
from symid.identifiability.systems.work import Undecided, Work
from symid.identifiability.uniqueness.proofs import Finding
from symid.identifiability.uniqueness.supervisor import Ending, run_global_test
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

_WORK_FOR_VERDICTS = 2e7
_WORK_FOR_EACH_CURE = 5e6


def check(model: ModelLike, *, time_limit: float = 10.0, seed: int = 0) -> Identifiability:
    """Which parameters and initial states perfect data would determine, and what to do about the others.

    The verdicts are for one experiment with free inputs (one under each condition, if there are any).
    They use the model's initial values and ignore bounds.
    `time_limit` is the number of seconds that the global test may take; 0 leaves it out. `seed` selects the
    random points at which the equations are tested.
    """
    if isinstance(time_limit, bool) or not isinstance(time_limit, numbers.Real) or not time_limit >= 0:
        raise SymidError(f"the time limit is a number of seconds, 0 or more, not {time_limit!r}")
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or seed < 0:
        raise SymidError(f"the seed is a whole number, 0 or more, not {seed!r}")
    ignored = list(_about_noise(written := load(model)))
    model, seed, work = written.holding_noise(), int(seed), Work(_WORK_FOR_VERDICTS)
    try:
        model = side_by_side(model) if model.conditions else model
        system, local, reach = examined(model, seed, work)
        notes = list(system.notes)
    except Undecided as reason:
        local, notes = LocalVerdicts(doubt=str(reason)), []
    findings: list[Finding] = []
    outcome: Ending = "skipped"
    if time_limit and (asked := [x.symbol for x in model.unknowns if x.symbol in local.identifiable]):
        findings, outcome = run_global_test(system, asked, seed, float(time_limit))
    verdicts = _verdicts(model, local, findings)
    space = local.test.spaces[0] if local.test else None
    combinations, advice = (), Advice()
    if local.test and space and space.directions:
        combinations = identifiable_combinations(model, local.test, Work(_WORK_FOR_EACH_CURE))
        advice = further_measurements(model, space, seed, Work(_WORK_FOR_EACH_CURE), reach)
        if missing := len(space.moving) - len(space.directions) - len(combinations):
            notes.append(f"No short formula was found for {missing} of the combinations that can be estimated.")
        if advice.untried:
            notes.append(f"It is left open whether measuring {_some(advice.untried)} would help.")
    undecided = tuple(name for name, verdict in verdicts.items() if verdict == "undecided")
    solutions = {tuple(sorted(f.solution.values.items())): f.solution for f in findings if f.solution}
    return Identifiability(
        model=model.name,
        parameters=verdicts,
        free_directions=free_directions(model, space) if space else None,
        combinations=combinations,
        fix=tuple(symbol.name for symbol in space.directions) if space else (),
        measure=advice.settling,
        measure_helps=advice.helping,
        other_solutions=tuple(sorted(solutions.values(), key=lambda solution: len(solution.values))),
        global_test=outcome,
        notes=(*notes, *ignored),
        warnings=(f"no verdict on {_some(undecided)}: {local.doubt}",) if undecided else (),
    )


def _about_noise(model: Model) -> Iterator[str]:
    if model.process_noise:
        yield (
            "The process noise is ignored: the verdicts are for the plant without it. What only the noise excites, "
            "such as a disturbance's time constant, may be estimated all the same."
        )
    if names := tuple(it.name for it in model.unknowns if it.name in model.noise_only):
        yield f"There is no verdict on {_some(names)}, which only the noise depends on."
    if limited := tuple(it.name for it in model.outputs if it.sensor.is_limited):
        yield f"The limits and the resolution of the sensor of {_some(limited)} are ignored."


def _verdicts(model: Model, local: LocalVerdicts, findings: list[Finding]) -> dict[str, Verdict]:
    verdicts: dict[str, Verdict] = {unknown.name: "undecided" for unknown in model.unknowns}
    verdicts.update((symbol.name, "identifiable") for symbol in local.identifiable)
    verdicts.update((symbol.name, "unidentifiable") for symbol in local.unidentifiable)
    verdicts.update((name, "global") for finding in findings for name in finding.unique)
    verdicts.update((name, "local") for finding in findings for name in finding.several)
    return verdicts


def _some(names: tuple[str, ...]) -> str:
    return listed(names if len(names) <= 8 else [*names[:6], f"{len(names) - 6} more"])
