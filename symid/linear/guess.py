"""`symid.bode_guess`: a first model of a measured response, as corners or as a sum of modes."""

from dataclasses import replace
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.experiment import DataLike
from symid.data.spectrum import as_spectrum
from symid.errors import DataError
from symid.estimation.threads import one_blas_thread
from symid.linear.asymptotes import Asymptotes, bound_for
from symid.linear.held_corners import held_corners, held_errors
from symid.linear.vector_fitting import CLEARLY, Measured, Modes, best_modes, residues_of
from symid.spec.loading import load
from symid.spec.model import Model

_MOST_FREQUENCIES = 1500
_USUAL_ERROR = 0.01
# A table's dead time may be too long by so many rows of its record.
_DOUBTFUL_ROWS = 4

# The corners and their errors once fitted; the modes, and the weighting by which the two are compared.
_Rivals = tuple[Asymptotes, Any, Modes, Measured]


def bode_guess(data: DataLike) -> Model:
    """A transfer function from `u` to `y`, to start `fit_frequency` from.

    It has up to five corners and a delay, unless a sum of modes, of any number, fits clearly better.
    """
    spectrum = as_spectrum(data)
    rows = np.argsort(spectrum.omega)[:: (len(spectrum.omega) - 1) // _MOST_FREQUENCIES + 1]
    omega, gain, amplitude = spectrum.omega[rows], spectrum.without_hold[rows], spectrum.amplitude[rows]
    if len(np.unique(omega)) < 5 or not np.all(gain != 0):
        raise DataError(f"{spectrum.data.label}: a guess from asymptotes needs a gain at five frequencies or more")
    step = spectrum.held_for or np.pi / omega[-1]
    known = max(spectrum.dead_time - _DOUBTFUL_ROWS * step, 0.0)
    gain = gain * np.exp(1j * omega * known)
    with one_blas_thread(), np.errstate(all="ignore"):
        if spectrum.held_for:
            # Without amplitudes nothing is known of the errors, and they are taken as a share of the gain.
            amplitude = amplitude if np.ptp(amplitude) else 1 / (_USUAL_ERROR * np.abs(gain))
            corners, errors, modes, measured = _of_held(omega, gain, amplitude, spectrum.held_for)
        else:
            corners, errors, modes, measured = _of_smooth(omega, gain, amplitude)
        # The corners are easier to read.
        is_enough = measured.criterion(errors, corners.count) <= modes.score + CLEARLY
    corners, modes = replace(corners, delay=corners.delay + known), replace(modes, delay=modes.delay + known)
    parameters, blocks = corners.written() if is_enough else _written(modes)
    return load({"name": "bode_guess", "inputs": ["u"], "outputs": ["y"], "parameters": parameters, "transfer": blocks})


def _of_smooth(omega: Array, gain: Any, amplitude: Array) -> _Rivals:
    corners = Asymptotes.of(omega, gain)
    modes, measured = best_modes([Measured(omega, gain, it) for it in (amplitude, 1 / np.abs(gain))], corners.delay)
    weights = measured.weights / np.linalg.norm(measured.weights * gain)
    fitted = corners.fitted(lambda it: (it.response(omega) - gain) * weights)
    return corners, fitted.response(omega) - gain, modes, measured


def _of_held(omega: Array, gain: Any, amplitude: Array, interval: float) -> _Rivals:
    """Of a table of `symid.spectrum`, whose amplitudes are reciprocal standard errors."""
    # A slight smoothing of its peaks is no reason for another pole. Nor are aliases, which the modes leave out.
    aliases = np.median(np.abs(gain[omega >= omega[-1] / 3])) * omega * interval / np.pi
    strict, lenient = (
        Measured(omega, gain, 1 / np.hypot(1 / amplitude, it + 0.01 * np.abs(gain)), 1.3 * len(omega))
        for it in (0.0, aliases)
    )
    clear = np.abs(gain) * lenient.weights > 3
    clear |= clear.sum() < 5
    plotted = Asymptotes.of(omega[clear], gain[clear])
    modes, _ = best_modes([lenient], plotted.delay)
    corners = held_corners(plotted, modes, strict, interval)
    return corners, held_errors(corners, strict, interval), modes, lenient


def _written(modes: Modes) -> tuple[dict[str, Any], dict[str, str]]:
    """Each mode has its share `K` of the static gain, and a resonance its `w` in radians per unit of time."""
    parameters: dict[str, Any] = {}
    source, blocks = "late" if modes.delay else "u", {}
    each = sorted(zip(modes.poles.tolist(), residues_of(modes), strict=True), key=lambda it: abs(it[0]))
    for k, (pole, residue) in enumerate(each, start=1):
        size = abs(pole)
        if pole.imag:
            parameters[f"w{k}"], parameters[f"zeta{k}"] = (
                {"guess": _short(it)} | bound_for(it) for it in (size, -pole.real / size)
            )
            parameters[f"K{k}"] = _short(-2 * (residue[0] * pole.real + residue[1] * pole.imag) / size**2)
            parameters[f"C{k}"] = _short(2 * residue[0] / size)
            blocks[f"mode{k}"] = f"(K{k} + C{k}*s/w{k})/(s^2/w{k}^2 + 2*zeta{k}*s/w{k} + 1) * {source}"
        else:
            time = -1 / pole.real
            parameters |= {f"T{k}": {"guess": _short(time)} | bound_for(time), f"K{k}": _short(residue[0] * time)}
            blocks[f"mode{k}"] = f"K{k}/(T{k}*s + 1) * {source}"
    parameters |= {"D": _short(modes.direct)} if modes.direct else {}
    parameters |= {"L": {"guess": _short(modes.delay), "min": 0}} if modes.delay else {}
    total = " + ".join([*blocks, *[f"D*{source}"] * bool(modes.direct)])
    return parameters, ({"late": "exp(-L*s) * u"} if modes.delay else {}) | blocks | {"y": total}


def _short(value: float) -> float:
    return float(f"{value:.7g}")
