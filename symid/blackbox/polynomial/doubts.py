"""The doubts about a fitted difference equation."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from symid.analysis.spread import Spread
from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.assessment.checks.inputs import interval_means
from symid.assessment.fitted import Case, Observed, Subject
from symid.blackbox.dead_times import dead_times
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.polynomial import checks
from symid.blackbox.polynomial.lagged import LaggedRegression, OutputFit
from symid.blackbox.polynomial.plant import Refittable
from symid.blackbox.transients import transients_of
from symid.errors import listed
from symid.estimation.misfit import POOR, has_pattern, leaves_too_much
from symid.results.estimates import UNDETERMINED
from symid.results.verdict import Finding

if TYPE_CHECKING:
    from symid.blackbox.polynomial.result import ArxResult

Fitted = Sequence[tuple[LaggedRegression, OutputFit]]

_WEAK = 10
# In percent. A model that simulates so well has missed no dead time that matters.
_WELL_SIMULATED = 80
# A pole this far outside the unit circle is not an integrator's.
UNSTABLE = 1 + 1e-6
ARX = Method(
    remedies={
        "feedback": "Use --structure bj or armax, or name the set point with --instrument",
        "noise_model": "The coefficients may be biased by more than their error bars: try --structure oe or bj, higher "
        "orders, or in a closed loop --instrument with the set point",
        "dynamics": "Raise NA or NB, or change NK; without --orders they are searched for",
        "hold": "Lower NK by one and raise NB by one, which allows for any input between the samples",
        "offset": "Use --offset each",
        "drift": "Use --structure bj, whose noise model can follow a drift",
        "input_noise": "Fit to the command that was sent (--column), or name that command with --instrument",
    },
)


def findings(result: "ArxResult", fitted: Fitted) -> Iterator[Finding]:
    if not result.converged:
        text = "the optimiser did not converge; the orders are often too high when that happens"
        yield Finding(text, "not_converged", "Lower them")
    if loose := [name for name, it in result._parameters.items() if it.status == UNDETERMINED]:
        yield Finding(f"the data does not determine {listed(loose)}: other values fit just as well")
    if (growth := np.abs(result.poles).max(initial=0.0)) > UNSTABLE:
        yield Finding(f"the model is unstable (a pole of size {growth:.6g}), so its simulation grows without bound")
    for (output, scores), (regression, solution) in zip(result.scores.items(), fitted, strict=True):
        unexplained = 1 - scores["simulation"].fit_percent / 100
        if growth <= UNSTABLE and not unexplained <= POOR:
            text = f"the inputs explain little of '{output}' in simulation, however well it is predicted from its past"
            # Errors of prediction that are white show that the rest is noise, which the intervals allow for.
            is_wrong = any(map(has_pattern, solution.residuals)) and not regression.records.instruments
            yield Finding(text, "poor_fit" if is_wrong and leaves_too_much(unexplained, True) else "")
        if regression.records.instruments and (strength := checks.instrument_strength(regression)) < _WEAK:
            text = f"the instruments explain little of the signals (F = {strength:.2g}), so the bias is not removed"
            yield Finding(text, "weak_instrument")


def beyond_the_search(result: "ArxResult", reach: int) -> Iterator[Finding]:
    """Yield what a search for orders could not see, whose candidates read at most `reach` earlier rows."""
    scaled = Scaled.of([it.inputs for it in result._experiments], [it.outputs for it in result._experiments])
    u, y = scaled.u, scaled.filled
    if (transients := transients_of(u, y)) and all(it.first < reach for it in transients):
        text = f"the inputs move within the first {reach} rows, which the search for orders leaves out"
        yield Finding(text, "poor_input", "Give --orders, lower --max-delay, or use symid statespace")
    elif not transients and any(not it.fit_percent > _WELL_SIMULATED for it in result._scores.values()):
        for tap in (tap for tap in dead_times(u, y, direct=False) if tap.delay > reach):
            text = f"the input '{result.inputs[tap.input]}' acts after about {tap.delay} rows, beyond the search"
            yield Finding(text, "dynamics", "Raise --max-delay, or use symid statespace, which takes longer dead times")


def subject_of(result: "ArxResult", spreads: Sequence[Spread], has_instruments: bool) -> Subject:
    """Return each equation's residuals, and the plant unless the loop is known to be closed or it is unstable."""
    equations, offsets, runs = result._simulator.equations, result._simulator.offsets, result._runs
    predicts = result.structure not in ("iv", "oe")

    def respond(output: int, k: int, inputs: Array) -> Array:
        it = runs[k].experiment
        change = equations.innovations(it.inputs - inputs, 0 * it.outputs, 0 * offsets[k])
        return np.nan_to_num(change[:, [output]]) / spreads[output].noise

    def respond_smoothly(output: int, k: int, numbers: Sequence[int]) -> Array:
        return respond(output, k, interval_means(runs[k].experiment.inputs, numbers))

    modelled = []
    for run, offset in zip(runs, offsets, strict=True):
        it = run.experiment
        with np.errstate(all="ignore"):
            own = equations.predict(it.inputs, it.outputs, offset, 1) if predicts else run.simulated
        # An unstable simulation would drown every other signal.
        limits = 10 * np.nanmax(np.abs(it.outputs), axis=0, initial=0)
        modelled.append(np.clip(own, -limits, limits))
    cases = [
        Case(
            [Observed.of(run.experiment, own, [i]) for run, own in zip(runs, modelled, strict=True)],
            result.inputs,
            [result.outputs[i]],
            spread.sandwich,
            is_dynamic=True,
            predicts=predicts,
            respond=None if result.structure == "iv" else partial(respond, i),
            respond_smoothly=None if result.structure == "iv" else partial(respond_smoothly, i),
            # As if that were stated, since a difference equation with no delay allows for it by itself.
            held={j: True for j, delay in enumerate(result.orders.nk) if delay},
            allowed=["feedback", "dynamics", "nonlinearity"] if has_instruments else (),
        )
        for i, spread in enumerate(spreads)
        if not spread.is_rounding
    ]
    if has_instruments or np.abs(result.poles).max(initial=0.0) > UNSTABLE:
        return Subject(cases)
    return Subject(cases, Refittable(result).plant)
