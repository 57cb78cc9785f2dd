"""Low-order processes with delay: their step responses in closed form, with derivatives."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.arrays import Array

# Positions in `Process.x`.
GAIN, LAG, SHAPE, ZERO, DELAY = range(5)
# The shape of two equal lags. Above it the response oscillates.
CRITICAL = 0.25

_TRANSFERS = {
    "first_order_delay": "K*exp(-L*s)/(tau*s + 1)",
    "integrating": "K*exp(-L*s)/(s*(tau*s + 1))",
    "second_order_delay": "K*exp(-L*s)/((tau1*s + 1)*(tau2*s + 1))",
    "second_order_zero": "K*(tau_z*s + 1)*exp(-L*s)/((tau1*s + 1)*(tau2*s + 1))",
    "underdamped": "K*wn^2*exp(-L*s)/(s^2 + 2*zeta*wn*s + wn^2)",
    "underdamped_zero": "K*wn^2*(tau_z*s + 1)*exp(-L*s)/(s^2 + 2*zeta*wn*s + wn^2)",
}
MEANINGS = {
    "K": "gain",
    "tau": "time constant",
    "tau1": "slower time constant",
    "tau2": "faster time constant",
    "wn": "natural frequency, radians per unit of time",
    "zeta": "damping ratio",
    "tau_z": "time constant of the zero",
    "L": "delay",
    "drift": "slope of the baseline",
}


@dataclass(frozen=True)
class Process:
    """`gain (zero s + 1) exp(-delay s) / (shape lag² s² + lag s + 1)`, times 1/s if it integrates.

    Unlike two time constants, `lag` and `shape` stay regular where the poles meet and turn complex.
    """

    gain: float
    lag: float
    shape: float = 0.0
    zero: float = 0.0
    delay: float = 0.0
    integrates: bool = False

    @property
    def x(self) -> Array:
        return np.array([self.gain, self.lag, self.shape, self.zero, self.delay])

    def at(self, x: Array) -> "Process":
        gain, lag, shape, zero, delay = map(float, x)
        return Process(gain, lag, shape, zero, delay, self.integrates)

    @property
    def is_usable(self) -> bool:
        return bool(np.isfinite(self.x).all() and self.lag > 0 and self.shape >= 0 and self.delay >= 0)

    @property
    def form(self) -> str:
        """The name of the model, which is that of a bundled one where there is one."""
        if not self.shape:
            return "integrating" if self.integrates else "first_order_delay"
        if self.shape > CRITICAL:
            return "underdamped_zero" if self.zero else "underdamped"
        return "second_order_zero" if self.zero else "second_order_delay"

    @property
    def transfer(self) -> str:
        return _TRANSFERS[self.form]

    def parameters(self) -> dict[str, tuple[float, Array]]:
        """The parameters of `transfer`, each with its gradient by `x`."""
        unit, lag, shape = np.eye(5), self.lag, self.shape
        found = {"K": (self.gain, unit[GAIN])}
        if not shape:
            found["tau"] = lag, unit[LAG]
        elif shape > CRITICAL:
            wn, zeta = 1 / (lag * math.sqrt(shape)), 0.5 / math.sqrt(shape)
            found["wn"] = wn, -wn * (unit[LAG] / lag + unit[SHAPE] / (2 * shape))
            found["zeta"] = zeta, -zeta / (2 * shape) * unit[SHAPE]
        else:
            root = math.sqrt(1 - 4 * shape)
            for name, sign in (("tau1", 1), ("tau2", -1)):
                share = (1 + sign * root) / 2
                found[name] = lag * share, share * unit[LAG] - sign * lag / max(root, 1e-8) * unit[SHAPE]
        if self.zero:
            found["tau_z"] = self.zero, unit[ZERO]
        return found | {"L": (self.delay, unit[DELAY])}

    def frequency_response(self, omega: Array) -> Any:
        s = 1j * omega
        lags = (self.shape * (self.lag * s) ** 2 + self.lag * s + 1) * (s if self.integrates else 1)
        return self.gain * (self.zero * s + 1) * np.exp(-self.delay * s) / lags

    def step_response(self, since: Array) -> Array:
        """Rows: the response `since` a unit step, and then its derivatives by `x`."""
        t = np.maximum(since - self.delay, 0.0)
        unit, by_lag, by_shape, by_zero, slope = self._second_order(t) if self.shape else self._first_order(t)
        rows = self.gain * np.array([unit, unit, by_lag, by_shape, by_zero, -slope * (t > 0)])
        rows[1 + GAIN] = unit
        return rows

    def _first_order(self, t: Array) -> tuple[Array, ...]:
        risen, nothing = -np.expm1(-t / self.lag), np.zeros_like(t)
        slope = (1 - risen) / self.lag
        if self.integrates:
            return t - self.lag * risen, t * slope - risen, nothing, nothing, risen
        return risen, -t * slope / self.lag, nothing, nothing, slope

    def _second_order(self, t: Array) -> tuple[Array, ...]:
        # The poles are -decay ± sqrt(q); `even` and `odd` are exp(-decay t) times cosh and sinh/sqrt(q).
        decay, square = 1 / (2 * self.shape * self.lag), 1 / (self.shape * self.lag**2)
        q = decay**2 * (1 - 4 * self.shape)
        root, envelope = math.sqrt(abs(q)), np.exp(-decay * t)
        if q > 0:
            slow, gap = np.exp(-square / (decay + root) * t), np.expm1(-2 * root * t)
            even, odd = slow * (1 + gap / 2), -slow * gap / (2 * root)
        else:
            even, odd = envelope * np.cos(root * t), envelope * t * np.sinc(root * t / np.pi)
        small = q * t * t
        series = envelope * t**3 * (1 / 6 + small / 60 + small**2 / 1680)
        odd_by_q = np.where(np.abs(small) < 1e-2, series, (t * even - odd) / (2 * q or 1.0))
        weight = self.zero * square - decay
        by_q = weight * odd_by_q - t * odd / 2
        by_decay = t * even - odd - weight * t * odd + 2 * decay * by_q
        by_square = self.zero * odd - by_q
        return (
            1 - even + weight * odd,
            -(decay * by_decay + 2 * square * by_square) / self.lag,
            -(decay * by_decay + square * by_square) / self.shape,
            square * odd,
            square * (odd + self.zero * (even - decay * odd)),
        )


def from_polynomials(gain: float, a1: float, a2: float, zero: float, delay: float) -> Process | None:
    """The process with the denominator `a2 s² + a1 s + 1`, if that is stable."""
    if not a1 > 0 or (zero and not a2 > 0):
        return None
    process = Process(float(gain), float(a1), float(a2 / a1**2), float(zero), max(float(delay), 0.0))
    return process if process.is_usable else None
