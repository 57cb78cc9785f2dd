"""A reference model's frequency response over the band that matters for control."""

import numpy as np

from symid.arrays import Array
from symid.errors import ModelError
from symid.linear.linearisation import linearise
from symid.spec.loading import ModelLike

_POINTS = 400


def response_to_phase_crossover(reference: ModelLike) -> tuple[Array, np.ndarray]:
    """Up to a phase of -180 degrees; where that is never reached, up to ten times the fastest pole."""
    linear = linearise(reference)
    if len(linear.inputs) != 1 or len(linear.outputs) != 1:
        raise ModelError(f"{linear.name}: the reference of a step test must have one input and one output")
    poles = np.linalg.eigvals(linear.a).astype(complex)
    if linear.sample_time:
        poles = np.log(poles[poles != 0]) / linear.sample_time
    rates = np.abs(np.append(poles, 1 / np.array(linear.delays)))
    if not len(rates := rates[rates > 1e-12 * rates.max(initial=0.0)]):
        raise ModelError(f"{linear.name}: the reference has no lag and no delay, so it has no band to compare in")
    highest = min(10 * rates.max(), np.pi / linear.sample_time if linear.sample_time else np.inf)
    omega = np.geomspace(1e-3 * rates.min(), highest, 10 * _POINTS)
    response = linear.response(omega)[:, 0, 0]
    if not response.all():
        raise ModelError(f"{linear.name}: the reference has no response, so errors relative to it have no meaning")
    # A negative gain is no lag, but an integrator's quarter turn is.
    phase = np.unwrap(np.angle(response * np.sign((response[0] * (1 + 1j)).real)))
    if (passed := phase <= -np.pi).any():
        row = int(passed.argmax())
        highest = np.interp(-np.pi, phase[[row, row - 1]], omega[[row, row - 1]])
    omega = np.union1d(np.geomspace(omega[0], highest, _POINTS), np.linspace(omega[0], highest, _POINTS))
    return omega, linear.response(omega)[:, 0, 0]
