"""How well a simulation agrees with an experiment, under the noise that the model states."""

import numpy as np

from symid.compiler.runner import Trace
from symid.data.experiment import Experiment
from symid.errors import SimulationError
from symid.spec.model import Model


def agreement(model: Model, experiment: Experiment, trace: Trace) -> tuple[float, float]:
    """Chi-square, and the log-likelihood of the measured values themselves, whatever their scale."""
    assert trace.noise is not None
    rows, columns = np.nonzero(np.isfinite(experiment.outputs))
    y, centre, spread = (it[rows, columns] for it in (experiment.outputs, trace.outputs, trace.noise.std))
    is_log, is_laplace = np.array([(it.scale == "log", it.distribution == "laplace") for it in model.outputs])[
        columns
    ].T
    if (bad := is_log & ~((y > 0) & (centre > 0))).any():
        place, name = experiment.data.place(rows[bad][0]), model.outputs[columns[bad][0]].name
        raise SimulationError(f"{place}: '{name}' has a log scale, so it must be above zero, measured and simulated")
    sizes = np.where(is_log, y, 1.0)
    residuals = np.where(is_log, np.log(np.where(is_log, centre, 1.0) / sizes), centre - y) / spread
    densities = np.where(is_laplace, np.abs(residuals) + np.log(2), (residuals**2 + np.log(2 * np.pi)) / 2)
    return float(residuals @ residuals), -float(np.sum(densities + np.log(spread * sizes)))
