"""The doubts about a fitted difference equation."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.examination import doubts_of
from symid.arrays import Array
from symid.blackbox.polynomial import checks
from symid.blackbox.polynomial.lagged import LaggedRegression, OutputFit
from symid.blackbox.polynomial.result import ArxResult
from symid.blackbox.regression import Spread
from symid.blackbox.remedies import BY_FITTING
from symid.errors import listed
from symid.results.estimates import UNDETERMINED
from symid.results.verdict import Finding

Fitted = Sequence[tuple[LaggedRegression, OutputFit]]

_WEAK = 10
_REMEDIES = BY_FITTING | {
    "feedback": "Use --structure bj or armax, or name the set point with --instrument",
    "noise_model": "Try --structure bj, higher orders, or in a closed loop --instrument with the set point",
    "dynamics": "Raise NA or NB, or change NK; without --orders they are searched for",
    "offset": "Use --offset each",
    "drift": "Use --structure bj, whose noise model can follow a drift",
    "input_noise": "Fit to the command that was sent (--column), or name that command with --instrument",
}


def findings(result: ArxResult, fitted: Fitted) -> Iterator[Finding]:
    if not result.converged:
        text = "the optimiser did not converge; the orders are often too high when that happens"
        yield Finding(text, "not_converged", "Lower them")
    if loose := [name for name, it in result.parameters.items() if it.status == UNDETERMINED]:
        yield Finding(f"the data does not determine {listed(loose)}: other values fit just as well")
    if (growth := np.abs(result.poles).max(initial=0.0)) > 1 + 1e-6:
        yield Finding(f"the model is unstable (a pole of size {growth:.6g}), so its simulation grows without bound")
    for (output, scores), (regression, solution) in zip(result.scores.items(), fitted, strict=True):
        is_exact = solution.cost <= 1e-14 * float(regression.target @ regression.target)
        if not is_exact and result.structure not in ("iv", "oe") and not checks.is_white(solution.residuals):
            remedy = "try --structure armax, oe or bj" if result.structure == "arx" else "try higher orders or bj"
            yield Finding(
                f"the errors of '{output}' are not white, so the coefficients may be biased by more than their error "
                f"bars; {remedy.removesuffix(' or bj' * (result.structure == 'bj'))}",
                "noise_model",
            )
        if growth <= 1 + 1e-6 and not scores["simulation"].fit_percent >= 20:
            yield Finding(
                f"the inputs explain little of '{output}' in simulation, however well it is predicted from its past"
            )
        if regression.records.instruments and (strength := checks.instrument_strength(regression)) < _WEAK:
            yield Finding(
                f"the instruments explain little of the signals (F = {strength:.2g}), so the bias is not removed",
                "weak_instrument",
                "Move the set point more, or use --structure bj without an instrument",
            )


def about_residuals(result: ArxResult, spreads: Sequence[Spread], has_instruments: bool) -> dict[str, str]:
    equations, runs = result._equations, result._runs
    found: dict[str, str] = {}
    predicts = result.structure not in ("iv", "oe")

    def respond(output: int, k: int, inputs: Array) -> Array:
        it = runs[k].experiment
        change = equations.innovations(it.inputs - inputs, 0 * it.outputs, 0 * runs[k].offset)
        return np.nan_to_num(change[:, [output]]) / spreads[output].noise

    for i, spread in enumerate(spreads):
        if spread.is_rounding:
            continue
        records = []
        for run in runs:
            it = run.experiment
            with np.errstate(all="ignore"):
                modelled = equations.predict(it.inputs, it.outputs, run.offset, 1) if predicts else run.simulated
            # An unstable simulation would drown every other signal.
            modelled = np.clip(
                modelled[:, [i]], *(np.array([-10, 10]) * np.nanmax(np.abs(it.outputs[:, i]), initial=0))
            )
            records.append(Observed(it.time, it.inputs, it.outputs[:, [i]], modelled, it.data.place))
        case = Case(
            *(records, result.inputs, [result.outputs[i]], spread.sandwich, True, predicts),
            respond=None if result.structure == "iv" else partial(respond, i),
            allowed=["feedback", "dynamics", "nonlinearity"] * has_instruments,
        )
        found = doubts_of(case, _REMEDIES) | found
    return found
