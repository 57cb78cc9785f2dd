"""All the checks on a method's residuals, in an order in which each rules out what it would be mistaken for."""

import math
from collections.abc import Iterator, Sequence

from symid.analysis.noise.autoregression import predictable_share
from symid.assessment.checks import sensors
from symid.assessment.checks.experiments import disagreement
from symid.assessment.checks.inputs import Alternative, alternatives
from symid.assessment.checks.patterns import Patterns
from symid.assessment.checks.spikes import false_readings
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Case

# For each family of signals, the chance that noise alone passes for it.
_CHANCE = 0.004
# A drift that the fit can mostly absorb, as after one step, does much harm before it shows. So less evidence will do.
_MOSTLY_ABSORBED, _EAGERNESS = 0.6, 5
_FEWEST_ROWS = 12
# The noise of neighbouring frequencies never correlates by so much.
_SMOOTH = 0.7
# A second pattern is worth naming if it holds this share of what the first leaves.
_SECOND_SHARE = 0.2
# A shift of the estimates, in standard errors, from which a 95 % interval covers under 88 %.
HARMFUL_SHIFT = 0.8
_FAULTS = {
    "offset": "the residuals of '{output}' are not centred on zero",
    "drift": "the residuals of '{output}' drift with time",
    "ageing": "the residuals of '{output}' show a gain that changes with time",
    "dynamics": "the residuals of '{output}' follow {source}, as a missing lag or delay would make them",
    "nonlinearity": "the residuals of '{output}' are a nonlinear function of {source}",
    "shape": "the residuals of '{output}' vary smoothly with {source}, so the model has the wrong shape",
    "hysteresis": "the residuals of '{output}' depend on whether {source} last rose or fell, as with hysteresis or "
    "with readings that are taken before they have settled",
}
# The families that are reported under the code of another.
_CODES = {"ageing": "drift", "hysteresis": "nonlinearity"}


def examine(case: Case) -> list[Suspicion]:
    """Return all that the residuals suggest is wrong, apart from what the method already allows for."""
    spikes = None if "input_outliers" in case.allowed else false_readings(case)
    found, others = [spikes] if spikes else [], list(alternatives(case))
    for output in dict.fromkeys(it.output for it in case.sandwich.series):
        found += [it for it in _about_output(case, output, others) if not case.allows(it.code, output)]
    return found


def _about_output(case: Case, output: int, others: Sequence[Alternative]) -> Iterator[Suspicion]:
    readings = sensors.readings(case.records, output)
    for code, check in (("clipped", sensors.clipping), ("coarse", sensors.coarseness)):
        if not case.allows(code, output) and (found := check(*readings, case.outputs[output])):
            yield found
            return
    if outlying := sensors.outliers(case, output):
        yield outlying
    if sum(len(it.rows) for it in case.sandwich.series if it.output == output) < _FEWEST_ROWS:
        return
    yield from _faults(Patterns(case, output, others, bool(outlying)))
    if not (outlying or case.allows("experiments_differ", output)):
        yield from filter(None, [disagreement(case, output, _CHANCE / len(case.outputs))])


def _faults(patterns: Patterns) -> Iterator[Suspicion]:
    case, name = patterns.case, patterns.case.outputs[patterns.output]
    chance = _CHANCE / len(case.outputs) / max(len(patterns.inputs), 1)
    suspects = [it for it in patterns.names if it.partition(" ")[0] in _FAULTS]
    sizes = {it.code: patterns.regression.coefficient(it.code) for it in patterns.others}
    shown = [code for code, (value, error) in sizes.items() if value > 3 * error and 0.3 < value < 2]
    looped = None if "hold" in shown else _looped_input(patterns, suspects, shown, chance)
    if looped is not None and patterns.is_coloured:
        evidence = (
            f"the input '{case.inputs[looped]}' answers to the residuals of '{name}', so the plant is under feedback, "
            "and its disturbance biases the estimates"
        )
        if not case.allows("feedback", patterns.output):
            yield Suspicion("noise_model" if case.predicts else "feedback", evidence, name, math.inf, [looped])
        return
    for other in patterns.others if looped is None else ():
        value, error = sizes[other.code]
        is_possible = other.code in shown or (other.plausible and value + 2.5 * error > 1)
        # A model of the noise hides the shift, but does not undo it.
        if (other.bias > HARMFUL_SHIFT and is_possible) or (other.code in shown and case.predicts):
            share = max(other.bias**2 / patterns.count, patterns.regression.share(other.code, ()))
            yield Suspicion(other.code, other.evidence, name, share, other.inputs, other.true_inputs)
    if "input_noise" in shown:
        # A function that cleans the input would pass for one.
        suspects = [it for it in suspects if not it.startswith("nonlinearity")]
    yield from (found := list(_misfits(patterns, suspects, shown, chance)))
    if case.is_spectrum and not found and (likeness := case.sandwich.lag_one()) > _SMOOTH:
        evidence = (
            f"the residuals at neighbouring frequencies correlate by {likeness:.2f}, so the model's shape is wrong"
        )
        yield Suspicion("shape", evidence, name, likeness)
    if case.predicts and patterns.is_coloured and not found:
        evidence = f"the errors of predicting '{name}' are not white, so the model of the noise is wrong"
        yield Suspicion("noise_model", evidence, name, predictable_share(patterns.residuals))


def _looped_input(patterns: Patterns, suspects: Sequence[str], shown: Sequence[str], chance: float) -> int | None:
    """Return the input that answers to the noise, if there is one."""
    regression, given = patterns.regression, [*suspects, *(it.code for it in patterns.others)]
    for i in patterns.inputs if patterns.case.is_dynamic else ():
        test = regression.test(f"future {i}", given)
        # Through the whitening filter, an input's future also tells a little of its logged noise.
        if any(regression.test(it, ()).share > test.share for it in shown):
            test = test._replace(chance=1.0)
        # A wrong model of a periodic input foretells it too, but the past explains that far better.
        if test.chance < chance / 4 and (
            patterns.is_restless(i) or test.share > max(regression.test(it, ()).share for it in suspects)
        ):
            return i
        if patterns.answers_at_once(i):
            return i
    return None


def _misfits(patterns: Patterns, suspects: list[str], given: list[str], chance: float) -> Iterator[Suspicion]:
    """Yield the family that explains most, and then another if it explains much of the rest."""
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
        source = f"the input '{case.inputs[int(number)]}'" if number else "the model's own value"
        if not number and code in ("shape", "drift"):
            # Rows that are only counted have an order, but nothing drifts along it.
            code, source = (code, "time") if case.has_time else ("shape", "the order of the rows")
        if case.is_spectrum:
            code, source = "shape", "frequency"
        share, name = regression.share(best, given), case.outputs[patterns.output]
        if not is_second or share > _SECOND_SHARE:
            evidence = _FAULTS[code].format(output=name, source=source)
            yield Suspicion(_CODES.get(code, code), evidence, name, share, [int(number)] if number else [])
        given = [*given, best]
