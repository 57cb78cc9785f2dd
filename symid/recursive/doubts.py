"""What a tracker's latest prediction errors betray."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from symid.analysis.spread import Part, Spread
from symid.arrays import Array, root_mean_square
from symid.assessment.catalogue import DOUBTS, Method
from symid.assessment.checks.spikes import has_spikes
from symid.assessment.fitted import Case, Observed, Plant, Subject, linear_plant
from symid.recursive.findings import Trajectory
from symid.recursive.structures.physical import Physical
from symid.recursive.structures.structure import Structure

_MOST_ROWS, _FEWEST_ROWS = 2000, 30
# Errors below this share of an output's variation are what is left of the start.
_ROUNDING = 1e-4
_BATCH = "and use symid fit on a stretch of the record"
TRACK = Method(
    remedies={
        "feedback": "Give the model a disturbance state with [process_noise]",
        "noise_model": "Track a model file whose disturbance has a state of its own under [process_noise]",
        "dynamics": "Add a lag or a delay to the model",
        "nonlinearity": "Track a model file with a term such as deadzone(u, w)",
        "shape": "Add a term to the model",
        "offset": "Track an offset too (--offset, or a parameter that is added to the output)",
        "drift": "Track an offset too, which then follows the drift",
        "clipped": f"Blank those cells, or give the output that limit as min or max {_BATCH}",
        "coarse": f"Give the output that step as resolution, {_BATCH}",
        "outliers": "Blank those cells",
        "input_outliers": "Blank those cells",
    },
    skipped=dict.fromkeys(("hold", "input_noise"), "a tracker keeps too little of the past to run it on other inputs"),
)


def subject_of(structure: Structure, whole: Trajectory, names: Sequence[str], has_time: bool) -> Subject:
    """Return the errors that the last estimate would have made in the later half of the rows, after the start.

    Remedies are tried on a model of one output that does not look at earlier readings, linearised at that estimate.
    """
    rows = Trajectory(*(part[-min(max(len(part) // 2, 1), _MOST_ROWS) :] for part in whole))
    model = structure.model if isinstance(structure, Physical) else None
    is_dynamic = bool(model.states or model.delays) if model else bool(structure.measured_terms.any())
    predicts = bool(model.process_noise) if model else is_dynamic
    cases = []
    for o, name in enumerate(structure.outputs):
        errors, regressor = (rows.measured - rows.prediction)[:, o], rows.regressor[:, o % rows.regressor.shape[1]]
        used = np.flatnonzero(np.isfinite(errors) & np.isfinite(regressor).all(axis=1))
        if len(used) < _FEWEST_ROWS or not root_mean_square(errors[used]) > _ROUNDING * np.std(rows.measured[used, o]):
            continue
        estimates = rows.estimate.reshape(len(errors), structure.columns, -1)[:, o % structure.columns]
        is_steady = _is_steady(estimates, rows.stderr[-1].reshape(structure.columns, -1)[o % structure.columns])
        # A false reading of an input throws the estimate about too, and is the one thing to look for then.
        if not (is_steady or has_spikes(np.nan_to_num(rows.inputs))):
            continue
        # Each prediction was made with the estimate of the row before, so the first row's is not known.
        changes = np.einsum("kn,kn->k", regressor[1:], estimates[-1] - estimates[:-1]) * is_steady
        modelled, used = rows.prediction[:, o] + np.append(0.0, np.nan_to_num(changes)), used[used > 0]
        spread = Spread([Part(used, modelled[used], rows.measured[used, o] - modelled[used])], regressor[used])
        signals = np.nan_to_num(rows.inputs), rows.measured[:, [o]], modelled[:, None]
        record = Observed(rows.time, *signals, lambda row: f"t = {rows.time[row]:.10g}")
        case = Case([record], structure.inputs, [name], spread.sandwich, is_dynamic, predicts, has_time)
        cases.append(case if is_steady else replace(case, allowed=DOUBTS.keys() - {"input_outliers"}))

    def plant() -> Plant | None:
        if (
            predicts
            or len(structure.outputs) > 1
            or cases[0].allowed
            or not np.isfinite(cases[0].records[0].modelled).all()
        ):
            return None
        weights = np.isin(np.arange(len(rows.time)), cases[0].sandwich.series[0].rows).astype(float)
        values = dict(zip(names, rows.estimate[-1].tolist(), strict=True))
        return linear_plant(
            cases[0], np.nan_to_num(rows.regressor[:, 0]), values, weights, np.nan_to_num(rows.measured[:, 0])
        )

    return Subject(cases, plant)


def _is_steady(estimates: Array, stderr: Array) -> bool:
    """A plant that changes is no fault of the model, and would look like every one."""
    spread = np.where(np.isfinite(stderr), 10 * stderr, 0.05 * np.abs(estimates[-1]))
    return bool(np.all(np.ptp(estimates, axis=0) <= spread))
