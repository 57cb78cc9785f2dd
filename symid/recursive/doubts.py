"""What a tracker's latest prediction errors betray."""

import numpy as np

from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.examination import doubts_of
from symid.analysis.noise.sandwich import Sandwich
from symid.analysis.noise.series import Series
from symid.arrays import Array, column_sizes, root_mean_square
from symid.recursive.findings import Trajectory
from symid.recursive.structures.physical import Physical
from symid.recursive.structures.structure import Structure

_MOST_ROWS = 2000
_BATCH = "and use symid fit on a stretch of the record"
_REMEDIES = {
    "feedback": "Give the model a disturbance state with [process_noise]",
    "noise_model": "Track a model file whose disturbance has a state of its own under [process_noise]",
    "dynamics": "Add a lag or a delay to the model",
    "nonlinearity": "Track a model file with a term such as deadzone(u, w)",
    "shape": "Add a term to the model",
    "clipped": f"Blank those cells, or give the output that limit as min or max {_BATCH}",
    "coarse": f"Give the output that step as resolution, {_BATCH}",
    "outliers": "Blank those cells",
}


def about_errors(structure: Structure, whole: Trajectory) -> dict[str, str]:
    """From the later half of the rows, so that the start is not judged."""
    rows = Trajectory(*(part[-min(max(len(part) // 2, 1), _MOST_ROWS) :] for part in whole))
    model = structure.model if isinstance(structure, Physical) else None
    is_dynamic = bool(model.states or model.delays) if model else bool(structure.measured_terms.any())
    predicts = bool(model.process_noise) if model else is_dynamic
    found: dict[str, str] = {}
    for o, name in enumerate(structure.outputs):
        errors, regressor = (rows.prediction - rows.measured)[:, o], rows.regressor[:, o % rows.regressor.shape[1]]
        used = np.flatnonzero(np.isfinite(errors) & np.isfinite(regressor).all(axis=1))
        if len(used) < 30 or not root_mean_square(errors[used]) > 1e-4 * np.std(rows.measured[used, o]):
            continue
        # The errors that the last estimate would have made, as far as the regressor tells.
        estimates = rows.estimate.reshape(len(errors), structure.columns, -1)[:, o % structure.columns]
        if not _is_steady(estimates, rows.stderr[-1].reshape(structure.columns, -1)[o % structure.columns]):
            continue
        errors = errors + np.einsum("kn,kn->k", regressor, estimates[-1] - np.vstack([estimates[:1], estimates[:-1]]))
        left, values, _ = np.linalg.svd(regressor[used] / column_sizes(regressor[used]), full_matrices=False)
        basis = left[:, values > 1e-8]
        residuals = errors[used] - basis @ (errors[used] @ basis)
        residuals /= root_mean_square(residuals) or 1.0
        series = Series(0, 0, used, residuals, basis, np.eye(basis.shape[1]), rows.prediction[used, o])
        signals = np.nan_to_num(rows.inputs), rows.measured[:, [o]], rows.prediction[:, [o]]
        record = Observed(rows.time, *signals, lambda row: f"t = {rows.time[row]:.10g}")
        case = Case([record], structure.inputs, [name], Sandwich([series], basis.shape[1]), is_dynamic, predicts)
        found = doubts_of(case, _REMEDIES) | found
    return found


def _is_steady(estimates: Array, stderr: Array) -> bool:
    """A plant that changes is no fault of the model, and would look like every one."""
    spread = np.where(np.isfinite(stderr), 10 * stderr, 0.05 * np.abs(estimates[-1]))
    return bool(np.all(np.ptp(estimates, axis=0) <= spread))
