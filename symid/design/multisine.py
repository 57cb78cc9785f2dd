"""`symid.design_multisine`: for a linear model, the best share of power at each frequency."""

from collections.abc import Mapping

import numpy as np

from symid.arrays import Array
from symid.compiler.compile import require_values
from symid.compiler.frequency import frequency_response
from symid.compiler.runtime.process import own_settings
from symid.data.record import Data
from symid.data.signals.signal import Signal
from symid.design.criteria import CRITERIA, DesignedInput, assessed
from symid.design.limits import Range, input_ranges, scaled
from symid.errors import ModelError, SymidError, require_choice
from symid.spec.loading import ModelLike, load
from symid.sweeps.sweep import Noise, noise_levels

_CANDIDATES = 150
_LEAST_SHARE = 0.01


@own_settings()
def design_multisine(
    model: ModelLike,
    *,
    samples: int,
    dt: float,
    amplitude: Range | Mapping[str, Range] = 1.0,
    criterion: str = "D",
    noise: Noise = None,
) -> DesignedInput:
    """A sum of harmonics of the record, optimal by the "D" or "A" criterion in periodic steady state.

    Its phases are then chosen for a low crest factor, and it is scaled to `amplitude`.
    """
    model = load(model)._plain(equilibrated=False).for_planning()
    require_choice("criterion for a multisine", criterion, ("D", "A"))
    t = Signal("sine", samples=samples, dt=dt).t
    ranges = input_ranges(model, amplitude)
    if not len(ranges):
        raise ModelError(f"{model.label}: the model has no input to apply a signal to")
    if samples <= 2 * len(ranges):
        raise SymidError(f"a multisine for this model needs more than {2 * len(ranges)} samples, not {samples}")
    values = np.array([it.guess if it in model.parameters else it.guess or 0.0 for it in model.unknowns], float)
    # Well below half the sample rate, where a held signal is still like a sine.
    harmonics = np.unique(np.round(np.geomspace(1, max(samples / 5, len(ranges)), _CANDIDATES))).astype(int)
    omega, lines = 2 * np.pi * harmonics / (samples * dt), np.arange(len(harmonics))
    gains, slopes = frequency_response(model)(require_values(model, values), omega)
    # Each frequency serves one input, so that the inputs are uncorrelated.
    owners = lines % len(ranges)
    sizes = np.ptp(ranges, axis=1)[owners, None]
    gains, slopes = np.asarray(gains)[lines, :, owners] * sizes, np.asarray(slopes)[lines, :, owners] * sizes[..., None]
    levels = noise_levels(model, noise)
    levels = np.sqrt(np.mean(np.abs(gains) ** 2, axis=0)) + 1e-300 if levels is None else levels
    slopes = slopes * np.where(values != 0, values, 1.0) / levels[:, None]
    # Initial states and offsets do not show in a frequency response.
    slopes = slopes[..., np.abs(slopes).max(axis=(0, 1)) > 0]
    information = np.einsum("kop,koq->kpq", slopes.conj(), slopes).real
    total = information.sum(axis=0)
    if (
        not total.size
        or not np.isfinite(total).all()
        or np.linalg.cond(total / np.sqrt(np.outer(*[np.diag(total)] * 2))) > 1e13
    ):
        raise ModelError(f"{model.label}: no multisine determines every parameter; see `symid check`")
    shares = _optimal_shares(information, owners, criterion)
    columns, tones = {"t": t}, {}
    for i, (signal, (low, high)) in enumerate(zip(model.inputs, ranges, strict=True)):
        own = (owners == i) & (shares > 0)
        wave = low_crest(harmonics[own], np.sqrt(shares[own]), samples)
        # It begins where it crosses its middle, which a model with an operating point takes as that point.
        wave = np.roll(wave, -np.argmin(np.abs(wave)))
        columns[signal.name] = scaled(wave, low, high)
        crest = float(1 / np.sqrt(np.mean(wave**2)))
        tones[signal.name] = {
            "frequencies": omega[own] / (2 * np.pi),
            "power_shares": shares[own],
            "crest_factor": crest,
        }
    data = Data(columns)
    found = ", ".join(f"{f:.4g}" for it in tones.values() for f in np.atleast_1d(it["frequencies"]))
    title = f"Multisine for {model.name}, by {CRITERIA[criterion].words}, at the frequencies {found}"
    return DesignedInput(title, data, assessed(model, data, noise), None, {"tones": tones})


def _optimal_shares(information: Array, owners: Array, criterion: str) -> Array:
    """The multiplicative algorithm, which raises the share of each frequency by how much it would help."""
    shares = np.ones(len(owners))
    for iteration in range(4000):
        if iteration == 3000:
            shares = np.where(
                shares >= np.minimum(_LEAST_SHARE, [shares[owners == i].max() for i in owners]), shares, 0.0
            )
        shares /= np.bincount(owners, shares)[owners]
        inverse = np.linalg.pinv(np.tensordot(shares, information, 1), 1e-15, hermitian=True)
        shares *= np.sqrt(
            np.maximum(np.tensordot(information, inverse if criterion == "D" else inverse @ inverse), 1e-300)
        )
    return shares / np.bincount(owners, shares)[owners]


def low_crest(harmonics: Array, amplitudes: Array, samples: int) -> Array:
    """A multisine of peak 1.

    From Schroeder's phases, the peaks are clipped and the amplitudes restored, again and again.
    """
    power = amplitudes**2 / np.sum(amplitudes**2)
    phases, best = -2 * np.pi * np.cumsum(np.cumsum(power) - power), None
    spectrum = np.zeros(samples // 2 + 1, complex)
    for _ in range(int(np.clip(2e7 // samples, 10, 400))):
        spectrum[harmonics] = amplitudes * np.exp(1j * phases)
        wave = np.fft.irfft(spectrum, samples)
        peak = np.abs(wave).max()
        best = wave if best is None or peak < np.abs(best).max() else best
        phases = np.angle(np.fft.rfft(np.clip(wave, -0.8 * peak, 0.8 * peak))[harmonics])
    assert best is not None
    return best / np.abs(best).max()
