"""All the checks on a method's residuals, in an order in which each rules out what it would be mistaken for."""

from collections.abc import Iterator, Mapping, Sequence

from symid.analysis.doubts import sensors
from symid.analysis.doubts.case import Case
from symid.analysis.doubts.inputs import Alternative, alternatives
from symid.analysis.doubts.patterns import Patterns

# For each family of signals, the chance that noise alone passes for it.
_CHANCE = 0.004
# A drift that the fit can mostly absorb, as after one step, does much harm before it shows. So less evidence will do.
_MOSTLY_ABSORBED, _EAGERNESS = 0.6, 5
_FEWEST_ROWS = 12
# A shift of the estimates, in standard errors, from which a 95 % interval covers under 88 %.
_HARMFUL = 0.8
_FAULTS = {
    "offset": "the residuals of '{output}' are not centred on zero",
    "drift": "the residuals of '{output}' drift with time",
    "dynamics": "the residuals of '{output}' follow {source}, as a missing lag or delay would make them",
    "nonlinearity": "the residuals of '{output}' are a nonlinear function of {source}",
    "shape": "the residuals of '{output}' vary smoothly with {source}, so the model has the wrong shape",
}


def doubts_of(case: Case, remedies: Mapping[str, str]) -> dict[str, str]:
    """For each doubt that has a remedy here, its evidence and that remedy."""
    found: dict[str, str] = {}
    others = list(alternatives(case))
    for output in dict.fromkeys(it.output for it in case.sandwich.series):
        for code, evidence in _about_output(case, output, others):
            if code in remedies and not case.allows(code, output):
                found.setdefault(code, f"{evidence[0].upper()}{evidence[1:]}. {remedies[code]}")
    return found


def _about_output(case: Case, output: int, others: Sequence[Alternative]) -> Iterator[tuple[str, str]]:
    for code, check in (("clipped", sensors.clipping), ("coarse", sensors.coarseness)):
        if not case.allows(code, output) and (evidence := check(case, output)):
            yield code, evidence
            return
    if outlying := sensors.outliers(case, output):
        yield "outliers", outlying
    if sum(len(it.rows) for it in case.sandwich.series if it.output == output) >= _FEWEST_ROWS:
        yield from _faults(Patterns(case, output, others, bool(outlying)))


def _faults(patterns: Patterns) -> Iterator[tuple[str, str]]:
    case, name = patterns.case, patterns.case.outputs[patterns.output]
    chance = _CHANCE / len(case.outputs) / max(len(patterns.inputs), 1)
    suspects = [it for it in patterns.names if it.partition(" ")[0] in _FAULTS]
    sizes = {it.code: patterns.regression.coefficient(it.code) for it in patterns.others}
    shown = [code for code, (value, error) in sizes.items() if value > 3 * error and 0.3 < value < 2]
    looped = None if "hold" in shown else _looped_input(patterns, suspects, chance)
    if looped is not None and patterns.is_coloured:
        evidence = f"the input '{case.inputs[looped]}' answers to the residuals of '{name}'"
        if not case.allows("feedback", patterns.output):
            code = "noise_model" if case.predicts else "feedback"
            yield code, f"{evidence}, so the plant is under feedback, and its disturbance biases the estimates"
        return
    for other in patterns.others if looped is None else ():
        value, error = sizes[other.code]
        if other.bias > _HARMFUL and (other.code in shown or (other.plausible and value + 2.5 * error > 1)):
            yield other.code, f"{other.evidence}. That shifts the estimates by {other.bias:.2g} standard errors"
        elif other.code in shown and case.predicts:
            # A model of the noise hides the shift, but does not undo it.
            yield other.code, other.evidence
    if "input_noise" in shown:
        # A function that cleans the input would pass for one.
        suspects = [it for it in suspects if not it.startswith("nonlinearity")]
    yield from (found := list(_misfits(patterns, suspects, shown, chance)))
    if case.predicts and patterns.is_coloured and not found:
        yield "noise_model", f"the errors of predicting '{name}' are not white, so the model of the noise is wrong"


def _looped_input(patterns: Patterns, suspects: Sequence[str], chance: float) -> int | None:
    """The input that answers to the noise, if there is one."""
    regression, given = patterns.regression, [*suspects, *(it.code for it in patterns.others)]
    for i in patterns.inputs if patterns.case.is_dynamic else ():
        test = regression.test(f"future {i}", given)
        # A wrong model of a periodic input foretells it too, but the past explains that far better.
        if test.chance < chance / 4 and (
            patterns.is_restless(i) or test.share > max(regression.test(it, ()).share for it in suspects)
        ):
            return i
        if patterns.answers_at_once(i):
            return i
    return None


def _misfits(patterns: Patterns, suspects: list[str], given: list[str], chance: float) -> Iterator[tuple[str, str]]:
    """The family that explains most, and then another if it explains much of the rest."""
    case, regression = patterns.case, patterns.regression
    for is_second in (False, True):
        tests = {
            it: regression.test(it, [*given, *["offset"] * (it != "offset")]) for it in suspects if it not in given
        }
        if "drift" in tests and regression.visible("drift", ["offset"]) < _MOSTLY_ABSORBED:
            tests["drift"] = tests["drift"]._replace(chance=tests["drift"].chance / _EAGERNESS)
        # Far past the threshold every chance rounds to zero, and the share decides.
        best = min(tests, key=lambda it: (max(tests[it].chance, 1e-300), -tests[it].share))
        if tests[best].chance > chance / (1 + 20 * is_second):
            return
        code, _, number = best.partition(" ")
        # Under an input of two levels, a bend of the response is more often a lag than a nonlinearity.
        if best in patterns.two_levels and (lag := f"dynamics {number}") in tests and tests[lag].chance < chance:
            code, best = "dynamics", lag
        other = "time" if code == "shape" else "the model's own value"
        source, share = f"the input '{case.inputs[int(number)]}'" if number else other, regression.share(best, given)
        if not is_second or share > 0.2:
            evidence = _FAULTS[code].format(output=case.outputs[patterns.output], source=source)
            yield code, f"{evidence} ({100 * share:.2g} % of their variance)"
        given = [*given, best]
