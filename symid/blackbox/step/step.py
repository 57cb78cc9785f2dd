"""`symid.step`: a low-order model with delay from a step test."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from symid.blackbox.step import checks, graphical, refinement
from symid.blackbox.step.bump import Bump, find_bump
from symid.blackbox.step.doubts import subject_of
from symid.blackbox.step.integral import integral_method
from symid.blackbox.step.process import CRITICAL, Process
from symid.blackbox.step.refinement import STRUCTURES
from symid.blackbox.step.result import StepModel, StepResult, scored
from symid.blackbox.step.spectral import FrequencyPoints, frequency_method, frequency_points
from symid.data.experiment import DataLike, as_experiment
from symid.errors import DataError, SymidError, finite_number, listed, require_choice
from symid.results.estimates import Estimate
from symid.results.verdict import Finding

if TYPE_CHECKING:
    from symid.spec.loading import ModelLike

_GRAPHICAL = {"log": graphical.log_method, "two-point": graphical.two_point_method, "area": graphical.area_method}
METHODS = (*_GRAPHICAL, "integral", "instrumental", "frequency", "optimal")
# The order of each regression, and whether it has a zero.
_REGRESSIONS = {
    "first-order": (1, False),
    "second-order": (2, False),
    "underdamped": (2, False),
    "with-zero": (2, True),
}


def step(
    data: DataLike,
    *,
    method: str = "optimal",
    structure: str | None = None,
    reference: "ModelLike | None" = None,
    controller: Sequence[float] | None = None,
    input_before: float | None = None,
    compare: bool = True,
    drift: bool = False,
) -> StepResult:
    """Fit a low-order model with delay to the columns `t`, `u` and `y` of a record that begins at rest.

    method: "log", "two-point", "area", "integral", "instrumental", "frequency" or "optimal".
    structure: "first-order", "second-order", "underdamped", "with-zero", "integrating", or "best" for the one the data
        supports best. The default is "first-order", and "best" for the frequency method.
    reference: a linear model against which each frequency response is scored.
    controller: (kc, Ti, Td) of the ideal PID in a closed loop whose set point `r` was logged in place of `u`.
    input_before: the input before the first row, for a record that begins at the step.
    compare: False skips the other methods and structures, which is quicker.
    drift: fit a baseline that rises or falls steadily through the whole record.
    """
    asked, structure = structure, _checked_structure(method, structure)
    pid = None if controller is None else _checked_controller(controller)
    before = None if input_before is None else finite_number("input_before", input_before)
    bump = find_bump(as_experiment(data, ["r" if pid else "u"], ["y"]), before, pid).with_firm_baseline()
    label, findings = bump.experiment.label, list[Finding]()
    if method in _GRAPHICAL and not bump.is_single_step:
        raise DataError(
            f"{label}: the {method} method needs an input that steps once and stays, and this one moves again. "
            "Cut out one step with --window, or use the integral, frequency or optimal method"
        )
    frequency_error = _frequency_error(reference)
    if drift:
        bump, structure = _without_drift(bump, method, structure)
    wanted = list(STRUCTURES) if compare or structure == "best" else [structure]
    with np.errstate(all="ignore"):
        points = frequency_points(bump)
        found = _direct_models(bump, points, wanted, method, compare) if np.ptp(bump.y) or bump.y[0] else {}
        converged = _add_optimal(bump, found, wanted if method == "optimal" or compare else [], structure)
    candidates = [scored(bump, *key, process, frequency_error(process)) for key, process in found.items()]
    if not any(checks.responds(bump, it) for it in candidates):
        return StepResult(None, None, (), True, True, {}, [Finding(checks.no_response(bump), "no_response", "")], bump)

    optimal = [it for it in candidates if it.method == "optimal"]
    recommended = checks.best_supported(bump, optimal or candidates)
    chosen = _chosen(bump, candidates, method, structure, recommended)
    if (
        asked is None
        and method == "optimal"
        and recommended._process.integrates
        and chosen._process.lag > 10 * bump.span
    ):
        chosen = recommended
        findings.append(Finding("the response is a ramp, so the model is an integrating one, and its gain is a slope"))
    spread = refinement.spread_of(bump, STRUCTURES[chosen.structure], chosen._process)
    if method == "optimal":
        parameters = refinement.estimates(bump, STRUCTURES[chosen.structure], chosen._process, spread)
    else:
        parameters = {name: Estimate(value) for name, value in chosen.values.items()}
        parameters |= {} if bump.slope is None else {"drift": Estimate(bump.slope)}
    parameters = {name: replace(it, unit=_unit(bump, chosen, name)) for name, it in parameters.items()}
    settled = checks.has_settled(bump, recommended)
    findings += checks.findings(bump, chosen, recommended, parameters, settled)
    is_converged = method != "optimal" or converged[chosen.structure]
    if not is_converged:
        text = "the optimiser reached its limit on iterations, so these are not the best values"
        findings.append(Finding(text, "not_converged", "Try a simpler --structure"))
    return StepResult(
        chosen=chosen,
        recommended=recommended if compare else chosen,
        candidates=tuple(candidates) if compare else (chosen,),
        settled=settled,
        converged=is_converged,
        _parameters=parameters,
        _findings=findings,
        _bump=bump,
        _points=points,
        _make_subject=partial(
            subject_of, bump, STRUCTURES[chosen.structure], chosen._process, spread, is_optimal=method == "optimal"
        ),
    )


def _unit(bump: Bump, model: StepModel, name: str) -> str:
    labels = bump.experiment.labels
    time, gain = labels.unit("t"), labels.ratio("y", "u")
    if name == "K":
        return (gain and time and f"{gain}/{time}") if model._process.integrates else gain
    return {"wn": time and f"rad/{time}", "zeta": "", "drift": labels.ratio("y", "t")}.get(name, time)


def _without_drift(bump: Bump, method: str, structure: str) -> tuple[Bump, str]:
    """Each structure has a drift of its own, so for the optimal method the best is settled here."""
    with np.errstate(all="ignore"):
        if structure != "best":
            return refinement.without_drift(bump, STRUCTURES[structure]), structure
        models = []
        for name, each in STRUCTURES.items():
            if refined := refinement.refine(own := refinement.without_drift(bump, each), each, [], 30):
                models.append(scored(own, "optimal", name, refined.process, math.nan))
    if not models:
        return bump, structure
    best = checks.best_supported(min(models, key=lambda it: it.sse)._bump, models)
    return best._bump, best.structure if method == "optimal" else structure


def _checked_structure(method: str, structure: str | None) -> str:
    require_choice("method", method, METHODS)
    if structure is None:
        return "best" if method == "frequency" else "first-order"
    require_choice("structure", structure, [*STRUCTURES, "best"])
    offered = ["first-order"] if method in _GRAPHICAL else list(STRUCTURES if method == "optimal" else _REGRESSIONS)
    if structure not in (*offered, "best"):
        raise SymidError(f"the {method} method has no {structure} model: choose {listed(offered, 'or')}")
    return structure


def _checked_controller(controller: Sequence[float]) -> tuple[float, float, float]:
    if np.ndim(controller) != 1 or not 1 <= len(controller) <= 3 or not controller[0]:
        raise SymidError(
            "the controller is KC,TI,TD, with a gain KC other than 0; a TI or TD of 0 leaves that part out"
        )
    gain, reset, rate = [*controller, 0.0, 0.0][:3]
    return finite_number("KC", gain), finite_number("TI", reset, 0), finite_number("TD", rate, 0)


def _direct_models(
    bump: Bump, points: FrequencyPoints | None, wanted: Sequence[str], asked: str, compare: bool
) -> dict[tuple[str, str], Process]:
    """What the methods that need no optimiser make of the record, by method and structure."""
    found = [(name, fit(bump)) for name, fit in _GRAPHICAL.items() if bump.is_single_step and bump.final]
    regressions = ["integral", *["instrumental"] * (compare or asked == "instrumental")]
    for order, with_zero in dict.fromkeys(_REGRESSIONS.get(name, (1, False)) for name in ("first-order", *wanted)):
        found += [
            (name, integral_method(bump if name == asked else bump.condensed, order, with_zero, name != "integral"))
            for name in regressions
        ]
        found += [("frequency", frequency_method(bump, points, order, with_zero))] if points else []
    models: dict[tuple[str, str], Process] = {}
    for method, process in sorted(found, key=lambda pair: METHODS.index(pair[0])):
        if process and math.isfinite(bump.sse(process)):
            models.setdefault((method, _structure_of(process)), process)
    return models


def _structure_of(process: Process) -> str:
    if process.zero or not process.shape:
        return "with-zero" if process.zero else "first-order"
    return "underdamped" if process.shape > CRITICAL else "second-order"


def _add_optimal(
    bump: Bump, found: dict[tuple[str, str], Process], structures: Sequence[str], asked: str
) -> dict[str, bool]:
    """Refine each structure from all models so far. Says which converged."""
    converged = {}
    for name in structures if bump.y.any() else ():
        seeds = [it for it in found.values() if not it.integrates]
        # A structure that is slow to converge has parameters to spare, and for the table its error is enough.
        iterations = 200 if asked in (name, "best") or name == "integrating" else 30
        if refined := refinement.refine(bump, STRUCTURES[name], seeds, iterations):
            if name == "underdamped" and refined.process.shape <= CRITICAL and "second-order" in converged:
                continue
            found["optimal", name], converged[name] = refined.process, refined.converged
    return converged


def _chosen(
    bump: Bump, candidates: Sequence[StepModel], method: str, structure: str, recommended: StepModel
) -> StepModel:
    own = {it.structure: it for it in candidates if it.method == method}
    if structure == "best" and own:
        return checks.best_supported(bump, list(own.values()))
    # A regression of second order finds out by itself whether the poles are complex.
    twin = {"second-order": "underdamped", "underdamped": "second-order"}.get(structure, "")
    if chosen := own.get(structure) or own.get(twin):
        return chosen
    raise DataError(
        f"{bump.experiment.label}: the {method} method finds no stable {structure.replace('best', 'low-order')} model "
        f"in this record; try --method optimal --structure {recommended.structure}"
    )


def _frequency_error(reference: "ModelLike | None") -> Callable[[Process], float]:
    if reference is None:
        return lambda _: math.nan
    from symid.blackbox.step.reference import response_to_phase_crossover

    omega, response = response_to_phase_crossover(reference)
    return lambda process: 100 * float(np.abs(process.frequency_response(omega) / response - 1).max())
