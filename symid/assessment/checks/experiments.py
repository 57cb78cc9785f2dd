"""Experiments that want different values of the unknowns: Chow's test, under the noise that the residuals show.

Each record is refitted by itself, to first order. What is left then shows the noise, and the F ratio compares the gain
of those refits with it. The noise has to come from there, or the differences themselves would pass for slow noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from symid.analysis.noise.colour import Colour
from symid.arrays import Array
from symid.assessment.checks.regression import orthonormal, whitened
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Case


def disagreement(case: Case, output: int, chance: float) -> Suspicion | None:
    """Return the suspicion that the records differ, if noise alone would show as much with less than that `chance`."""
    sandwich = case.sandwich
    members = [k for k, it in enumerate(sandwich.series) if it.output == output]
    if len(members) < 2:
        return None
    lifts = [sandwich.series[k].lift for k in members]
    residuals = [sandwich.series[k].residuals / sandwich.scales[k] for k in members]
    bases = [sandwich.series[k].basis / sandwich.scales[k][:, None] for k in members]
    # An operating point from a few rows errs differently in each record, and the intervals allow for that.
    levels = [sandwich.series[k].shift for k in members]
    for place, k in enumerate(members):
        if (level := levels[place]) is not None:
            unit = orthonormal((level / sandwich.scales[k])[:, None])
            residuals[place], bases[place] = (it - unit @ (unit.T @ it) for it in (residuals[place], bases[place]))
    found, share, spans = _chow_test(residuals, bases, lifts, True)
    if found > chance:
        return None
    colour = Colour([z - it @ (z @ it) for z, it in zip(residuals, spans, strict=True)], spans)
    if not colour.is_white:
        residuals, bases = ([whitened(it, *colour.whitening()) for it in each] for each in (residuals, bases))
        if _chow_test(residuals, bases, lifts, False)[0] > chance:
            return None
    name = case.outputs[output]
    return Suspicion("experiments_differ", f"the experiments want different values to explain '{name}'", name, share)


def _chow_test(
    residuals: Sequence[Array], bases: Sequence[Array], lifts: Sequence[Array], is_white: bool
) -> tuple[float, float, list[Array]]:
    """Return the chance of the gain under noise, its share of the squares, and a basis of each record's refit."""
    spans = [orthonormal(it) for it in bases]
    pulls = np.concatenate([z @ it for z, it in zip(residuals, spans, strict=True)])
    together = orthonormal(
        np.vstack([it.T @ basis @ lift for it, basis, lift in zip(spans, bases, lifts, strict=True)])
    )
    squares, gain = sum(z @ z for z in residuals), pulls @ pulls - np.sum((pulls @ together) ** 2)
    added, freedom = len(pulls) - together.shape[1], sum(map(len, residuals)) - len(pulls)
    if added < 1 or freedom < 3 or not squares > pulls @ pulls:
        return 1.0, 0.0, spans
    ratio = max(gain, 0.0) / added / ((squares - pulls @ pulls) / freedom)
    # A spectrum that was estimated is less sure than its count of samples.
    return float(fdtrc(added, freedom if is_white else min(freedom, 10 + freedom / 20), ratio)), gain / squares, spans
