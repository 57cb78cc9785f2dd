"""`symid.spectrum`: frequency response, coherence and impulse response, with no structure assumed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.blackbox.dead_times import Tap
from symid.blackbox.learnt.alignment import Alignment
from symid.blackbox.learnt.result import SKIPPED, LearntResult
from symid.blackbox.learnt.scaled import Scaled, Setting
from symid.blackbox.spectrum import estimates
from symid.blackbox.spectrum.realisation import lags_holding, realisation_of
from symid.blackbox.transients import Transient
from symid.data.experiment import DataLike
from symid.errors import DataError, SymidError, require_choice, whole_number
from symid.estimation.threads import one_blas_thread
from symid.results.labels import Labels
from symid.results.summary import Summary, Table, rounded
from symid.results.verdict import Finding

if TYPE_CHECKING:
    import pandas as pd

_MOST_SIGNALS, _SHOWN = 12, 12
# Welch's method is the default when so many segments fit, each so many times the plant's memory.
_SEGMENTS, _MEMORIES = 40, 24
_METHODS = {
    "welch": "Welch's method",
    "local": "local polynomials",
    "periodic": "the harmonics of a periodic input",
    "transient": "the ratio of a transient's transforms",
}
# A transient has not died away if its end moves more than so many times its noise, and than this share of its peak.
_RINGING, _FADED = 2.0, 0.005
_ROWS_FOR_NOISE = 8


def _headed(columns: Mapping[str, Any], units: Mapping[str, str]) -> dict[str, Any]:
    labels = Labels(units)
    return {labels.caption(name): it for name, it in columns.items()}


@dataclass(frozen=True, repr=False, eq=False)
class SpectrumResult(LearntResult):
    """`gain` and `std` are (frequencies, outputs, inputs), `coherence` is (frequencies, outputs), and `impulse` is
    (lags, outputs, inputs). The scores and the model are those of the impulse response.
    """

    method: str
    hold: str
    frequency: Array
    gain: np.ndarray
    std: Array
    coherence: Array
    impulse: Array
    _freedom: Array
    # Of each output and input.
    _dead_times: Array

    _name = "spectrum"
    _next_step = "write the table (--output) for symid frequency"
    _method = Method(
        {"nonlinearity": "The response holds for this amplitude only; see symid nonlinear"},
        SKIPPED | dict.fromkeys(("dynamics", "not_at_rest"), "the response assumes no structure that could be wrong"),
    )

    @property
    def _if_sound(self) -> str:
        return "No doubts: the checks found nothing against the 95 % bands"

    @property
    def radius(self) -> Array:
        """Of the circle around each gain that holds the true one with 95 % confidence, by Fisher's distribution."""
        freedom = self._freedom[:, None, None]
        return np.asarray(self.std * np.sqrt(freedom * (0.05 ** (-1 / freedom) - 1)))

    @property
    def paths(self) -> dict[str, tuple[int, int]]:
        """The output's and the input's number, for each `input:output`."""
        inputs, outputs = self._setting.inputs.names, self._setting.outputs.names
        return {f"{u}:{y}": (i, j) for i, y in enumerate(outputs) for j, u in enumerate(inputs)}

    def _columns(self) -> dict[str, Any]:
        count, rows = len(self.paths), len(self.frequency)
        gain, std, radius = (it.reshape(rows, -1).T.ravel() for it in (self.gain, self.std, self.radius))
        return {
            **({"path": np.repeat(list(self.paths), rows)} if count > 1 else {}),
            **{"f": np.tile(self.frequency, count), "re": gain.real, "im": gain.imag, "radius": radius},
            "coherence": np.repeat(self.coherence.T, self.gain.shape[2], axis=0).ravel(),
            "amplitude": 1 / np.maximum(std, 1e-9 * np.abs(gain).max()),
            **({"held_for": np.full(len(gain), self.sample_time)} if self.hold == "zero" else {}),
            **({"dead_time": np.repeat(self._dead_times.ravel(), rows)} if self._dead_times.any() else {}),
        }

    def _table(self) -> dict[str, Any]:
        """With the record's units in the headers, which a model's are compared with. Paths may share no unit."""
        labels, setting = self._setting.labels, self._setting
        time = labels.unit("t")
        gains = {labels.quotient(y, u) for y in setting.outputs.names for u in setting.inputs.names}
        shared = gains.pop() if len(gains) == 1 else ""
        units = {"f": "Hz" if time == "s" else time and f"1/{time}", "held_for": time, "dead_time": time}
        return _headed(self._columns(), units | dict.fromkeys(("re", "im", "radius"), shared))

    def _impulse_table(self) -> dict[str, Any]:
        labels = self._setting.labels
        inputs, outputs = self._setting.inputs.names, self._setting.outputs.names
        units = {name: labels.ratio(outputs[i], inputs[j]) for name, (i, j) in self.paths.items()}
        return _headed(self._impulse_columns(), units | {"t": labels.unit("t")})

    def to_frame(self) -> "pd.DataFrame":
        """As `symid.fit_frequency` takes it."""
        import pandas as pd

        return pd.DataFrame(self._table())

    def _impulse_columns(self) -> dict[str, Array]:
        return {"t": np.arange(len(self.impulse)) * self.sample_time} | {
            name: self.impulse[:, *it] for name, it in self.paths.items()
        }

    @property
    def _title(self) -> str:
        return f"Frequency response by {_METHODS[self.method]}, at {len(self.frequency)} frequencies"

    def to_dict(self) -> dict[str, Any]:
        return {"method": self.method, "response": self._columns(), "impulse": self._impulse_columns(), **self._keys()}

    def summary(self) -> Summary:
        shown = np.unique(
            np.geomspace(1, len(self.frequency), max(_SHOWN // len(self.paths), 4)).round().astype(int) - 1
        )
        size, radius = np.abs(self.gain), self.radius
        rows = [
            (
                name * (len(self.paths) > 1),
                *(
                    rounded(float(it), 4)
                    for it in (self.frequency[k], size[k, i, j], np.degrees(np.angle(self.gain[k, i, j])))
                ),
                *(rounded(radius[k, i, j], 2), round(float(self.coherence[k, i]), 3)),
            )
            for name, (i, j) in self.paths.items()
            for k in shown
        ]
        time = self._setting.labels.unit("t") or "unit of time"
        caption = f"Some of them, in cycles per {time}; --output writes all:"
        table = Table(("Path", "Frequency", "Gain", "Phase", "95 % radius", "Coherence"), rows, caption)
        return self._summary(
            [f"The scores are those of the impulse response, which has {len(self.impulse)} lags.", table]
        )


def spectrum(
    data: DataLike | Sequence[DataLike],
    *,
    inputs: str | Sequence[str] = "u",
    outputs: str | Sequence[str] = "y",
    method: str = "auto",
    segment: int | None = None,
    hold: str = "zero",
    validate: DataLike | Sequence[DataLike] | None = None,
    split: float | None = None,
    initial_samples: int | str | None = None,
) -> SpectrumResult:
    """The response of each output to each input, from one experiment or a list of them.

    method: "welch", "local" polynomials, or "auto", which takes the first for long records, and has methods of its
        own for a periodic input and for a transient from rest, such as a hammer blow or a step.
    segment: the rows in each of Welch's segments.
    hold: "zero" if the inputs were held between rows, or "smooth" if they were band-limited. `fit_frequency` allows
        for it.
    validate, split, initial_samples: as for `symid.fit`.
    """
    require_choice("method", method, ("auto", "welch", "local"))
    require_choice("hold", hold, ("zero", "smooth"))
    if segment is not None and method == "local":
        raise SymidError("a segment belongs to the method welch")
    segment = None if segment is None else whole_number("the segment", segment, 8, 10**8)
    setting = Setting.of(data, inputs, outputs, validate, split, initial_samples, _MOST_SIGNALS)
    with one_blas_thread():
        alignment, impulse, model, partial = realisation_of(Alignment.of(setting.scaled))
        restored, held_out = alignment.restored(model), setting.held_out_errors(alignment.aligned(), partial)
        memory, method = lags_holding(impulse, 0.99), "welch" if segment else method
        if method == "auto" and len(alignment.transients) >= len(setting.inputs.names):
            whole = alignment.records
            method, segment, found = "transient", 0, estimates.transient(whole.u, whole.filled, alignment.transients)
        else:
            method, segment, found = _after_dead_times(setting, alignment, method, segment, memory)
    if not len(found.frequency):
        raise DataError(f"{setting.label}: {setting.scaled.rows} rows are too few for a frequency response")
    units = setting.outputs.spreads[:, None] / setting.inputs.spreads
    return SpectrumResult(
        *(setting, restored, held_out),
        (*_findings(setting, alignment, segment, memory, found), *alignment.findings()),
        method=method,
        hold=hold,
        frequency=found.frequency / setting.sample_time,
        gain=found.gain * units,
        std=np.sqrt(found.variance) * units,
        coherence=found.coherence,
        impulse=_by_input(impulse, list(alignment.taps)) * units,
        _freedom=found.freedom,
        _dead_times=_delays(alignment)[0] * setting.sample_time,
    )


def _by_input(impulse: Array, taps: Sequence[Tap]) -> Array:
    """Return the impulse response to each input, from that to each of its taps."""
    if not taps:
        return impulse
    whole = np.zeros((len(impulse) + max(tap.delay for tap in taps), impulse.shape[1], taps[-1].input + 1))
    for k, tap in enumerate(taps):
        whole[tap.delay : tap.delay + len(impulse), :, tap.input] += impulse[:, :, k]
    return whole


def _delays(alignment: Alignment) -> tuple[np.ndarray, int]:
    """Return the rows after which each output first answers each input, and the longest that an echo comes later."""
    shape = alignment.records.y[0].shape[1], alignment.records.u[0].shape[1]
    first, echo = np.zeros(shape, int), 0
    for i, j in np.ndindex(shape):
        if delays := [tap.delay for tap, outputs in alignment.taps.items() if tap.input == j and i in outputs]:
            first[i, j], echo = min(delays), max(echo, max(delays) - min(delays))
    return first, echo


def _after_dead_times(
    setting: Setting, alignment: Alignment, method: str, segment: int | None, memory: int
) -> tuple[str, int, estimates.Response]:
    """Return as `_estimated` does. Each output is compared with the inputs as they were a dead time before.

    Otherwise the phase would turn faster than a band can follow.
    """
    records = alignment.records
    longest, period = max((tap.delay for tap in alignment.taps), default=0), estimates.period_of(records.u[0])
    # Two whole periods are worth more than the rows that a dead time spoils.
    if not longest or (period and len(records.u[0]) - longest < 2 * period):
        return _estimated(setting, records, method, segment, memory)
    (delays, echo), estimated = _delays(alignment), []
    for i, rows in enumerate(delays.tolist()):
        shifted = replace(alignment, taps={Tap(*it): [i] for it in enumerate(rows)}).aligned(longest)
        alone = replace(shifted, y=[y[:, [i]] for y in shifted.y])
        estimated.append(_estimated(setting, alone, method, segment, max(memory, echo)))
    frequency = reduce(np.intersect1d, (found.frequency for *_, found in estimated))
    each = [estimates.Response(*(it[np.isin(found.frequency, frequency)] for it in found)) for *_, found in estimated]
    gain, variance, coherence = (np.concatenate([it[k] for it in each], axis=1) for k in (1, 2, 3))
    lag = np.exp(-2j * np.pi * np.multiply.outer(frequency, delays))
    return *estimated[0][:2], estimates.Response(frequency, gain * lag, variance, coherence, each[0].freedom)


def _estimated(
    setting: Setting, records: Scaled, method: str, segment: int | None, memory: int
) -> tuple[str, int, estimates.Response]:
    """The method, the rows whose reciprocal is its resolution, and the estimate."""
    u, y, inputs = records.u, records.filled, records.u[0].shape[1]
    period = estimates.period_of(u[0]) if method != "welch" else None
    if period and inputs == len(u) == 1:
        return "periodic", 0, estimates.periodic(u[0], y[0], period)
    wanted = 2 ** int(np.ceil(np.log2(max(_MEMORIES * memory, 256))))

    def segments(rows: int) -> int:
        return sum(max(2 * len(it) // rows - 1, 0) for it in u)

    if method == "welch" or (method == "auto" and not period and segments(wanted) >= _SEGMENTS * inputs):
        while not segment and wanted > 8 and segments(wanted) < 8 + 2 * inputs:
            wanted //= 2
        if segments(segment := segment or wanted) < inputs + 3:
            raise DataError(
                f"{setting.label}: {records.rows} rows are too few for segments of {segment}; it takes "
                f"{inputs + 3} of them"
            )
        return "welch", segment, estimates.welch(u, y, segment)
    mean = sum(map(len, u)) / len(u)
    width = max(estimates.fewest_lines(inputs, len(u)) / (period or mean), min(0.25 / memory, 30 / mean))
    return "local", round(_MEMORIES * 0.5 / width), estimates.local(u, y, width)


def _is_cut_short(y: Array, rest: Transient) -> bool:
    """Return whether an output is still moving in the last rows of a transient."""
    tail = y[(rest.quiet + len(y)) // 2 :]
    before = y[: rest.first].std(axis=0) if rest.first >= _ROWS_FOR_NOISE else 0.0
    # The weaker half of its lines gives the noise, whatever rings or drifts in the others.
    lines = np.abs(np.fft.rfft((tail - tail.mean(axis=0)) * np.hanning(len(tail))[:, None], axis=0, norm="ortho")) ** 2
    noise = np.maximum(np.sqrt(np.median(lines, axis=0) / np.log(2) * 8 / 3), before)
    return bool((tail.std(axis=0) > np.maximum(_RINGING * noise, _FADED * np.ptp(y, axis=0))).any())


def _findings(
    setting: Setting, alignment: Alignment, segment: int, memory: int, found: estimates.Response
) -> Iterator[Finding]:
    if any(_is_cut_short(y, rest) for y, rest in zip(alignment.records.filled, alignment.transients, strict=False)):
        yield Finding(
            "the response has not died away by the end of the record, which flattens its peaks", "not_settled"
        )
    if alignment.looped is not None:
        evidence = setting.feedback_through(alignment.looped)
        remedy = (
            "Take the set point as the input, for both the plant's input and its output, and divide; or "
            "use symid statespace"
        )
        yield Finding(
            f"{evidence}, and the frequency response leans towards the controller's inverse", "feedback", remedy
        )
    if 0 < segment < _MEMORIES * memory / 3:
        evidence = (
            f"the plant remembers about {memory} rows, too long for this resolution, so peaks are "
            "flattened beyond the bands"
        )
        yield Finding(evidence, "resolution")
    if np.median(np.sqrt(found.variance) / (np.abs(found.gain) + 1e-300), axis=(1, 2)).min() > 0.3:
        yield Finding(
            "at no frequency does the response stand clear of the noise",
            "poor_input",
            "Use a larger input, or a longer record",
        )
    if (top := found.frequency[-1]) < 0.4:
        yield Finding(
            f"the inputs hold next to nothing above the frequency {top / setting.sample_time:.3g}, so the "
            "impulse response is right only in what is slower"
        )
    if any(np.isnan(it.outputs).any() for it in setting.experiments):
        yield Finding("missing outputs were bridged by straight lines, which lowers the gain at high frequencies")
