"""`symid.Signal`: a test input from one of the standard classes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.data.record import Data
from symid.data.signals.waveforms import CLASSES, MOST_TONES, Grid
from symid.errors import SymidError, require_choice

MOST_SAMPLES = 10_000_000


class Signal:
    """`Signal("square", samples=1000, dt=0.1, frequency=0.05, amplitude=2)`.

    It stays within `offset` plus or minus `amplitude`. Several inputs get different signals of the
    class, so that their effects can be told apart; `"u2.amplitude"` sets one input's own value.
    """

    def __init__(self, kind: str, *, samples: int, dt: float, seed: int = 0, **settings: float) -> None:
        require_choice("signal class", kind, CLASSES)
        if not (2 <= samples <= MOST_SAMPLES and samples == int(samples)):
            raise SymidError(f"samples must be a whole number from 2 to the limit of {MOST_SAMPLES:,}, not {samples}")
        if not 0 < dt < np.inf:
            raise SymidError(f"dt must be above zero, not {dt:g}")
        self.kind, self.samples, self.dt, self.seed = kind, int(samples), float(dt), int(seed)
        self._defaults = {"amplitude": 1.0, "offset": 0.0} | CLASSES[kind][1](self.samples * self.dt, self.dt)
        self.settings = self._defaults | {name: float(value) for name, value in settings.items()}
        self._check(settings)

    def replace(self, **settings: float) -> "Signal":
        """A copy with other settings."""
        return Signal(self.kind, samples=self.samples, dt=self.dt, seed=self.seed, **self.settings | settings)

    @property
    def t(self) -> Array:
        # Rounded, so that the times read as 0.3 and not as 0.30000000000000004.
        return np.round(self.dt * np.arange(self.samples), 14 - int(np.ceil(np.log10(self.samples * self.dt))))

    def to_data(self, inputs: Sequence[str] | str = "u") -> Data:
        """The time, and a column for each named input."""
        names = [inputs] if isinstance(inputs, str) else list(inputs)
        if not names or len({"t", *names}) <= len(names):
            raise SymidError("a signal needs one or more inputs, whose names differ from each other and from t")
        self._check(self.settings, names)
        return self._as_data(names, rests_first=False)

    def _as_data(self, names: Sequence[str], rests_first: bool) -> Data:
        data = Data({"t": self.t} | dict(zip(names, self._generate(np, names, {}, rests_first), strict=True)))
        data.label = f"a {self.kind} signal"
        return data

    def _generate(self, xp: Any, inputs: Sequence[str], changes: Mapping[str, Any], rests_first: bool = False) -> Any:
        """(inputs, samples), with `xp` as the array library and `changes` in place of some settings.

        A model with an operating point takes it from the first sample, which `rests_first` puts at the offset.
        """
        rows, settings = [], {**self.settings, **changes}
        for channel, name in enumerate(inputs):
            own = {key: settings.get(f"{name}.{key}", settings[key]) for key in self._defaults}
            amplitude, offset = own.pop("amplitude"), own.pop("offset")
            grid = Grid(self.samples, self.dt, self.seed, channel, len(inputs))
            shape = CLASSES[self.kind][0](xp, grid, **own)
            rows.append(offset + amplitude * (shape * (xp.arange(self.samples) > 0) if rests_first else shape))
        return xp.stack(rows)

    def _check(self, settings: Mapping[str, Any], inputs: Sequence[str] | None = None) -> None:
        """Refuse an unknown setting, or a value out of range; a setting may have many values."""
        nyquist = 0.5 / self.dt
        ranges = {
            **dict.fromkeys(
                ("frequency", "end_frequency"),
                (1e-300, nyquist, f"above 0 and at most {nyquist:g}, half the sample rate"),
            ),
            **dict.fromkeys(("hold", "width"), (self.dt, np.inf, f"at least dt, {self.dt:g}")),
            "start": (0, self.samples * self.dt, "within the record"),
            "duty": (1e-6, 1 - 1e-6, "between 0 and 1"),
            "steps": (1, self.samples, "a whole number from 1 to the number of samples"),
            "levels": (2, 1e6, "a whole number, 2 or more"),
            "tones": (1, MOST_TONES, f"a whole number from 1 to {MOST_TONES}"),
        }
        for name, given in settings.items():
            owner, _, key = name.rpartition(".")
            require_choice(f"{self.kind} setting", key, self._defaults)
            if owner and inputs is not None:
                require_choice("input", owner, inputs)
            low, high, rule = ranges.get(key, (-1e300, 1e300, "a finite number"))
            values = np.atleast_1d(np.asarray(given, float))
            good = (values >= low - 1e-12 * abs(low)) & (values <= high * (1 + 1e-12))
            if not (good := good & (values == np.round(values)) if "whole" in rule else good).all():
                raise SymidError(f"{name} must be {rule}, not {values[np.argmin(good)]:g}")

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in self.settings.items())
        return f"Signal({self.kind!r}, samples={self.samples}, dt={self.dt!r}, seed={self.seed}{settings})"
