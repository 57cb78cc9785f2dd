"""Simulated records whose true systems are known, computed with SciPy alone."""

from functools import reduce

import numpy as np
from scipy import signal


def product(*factors):
    return reduce(np.polymul, factors)


def step_record(numerator, denominator, delay, length, h=0.01, before=1):
    """The response to a unit step at t = 0, with `before` rows at rest."""
    t = h * np.arange(-before, round(length / h) + 1)
    y, first = np.zeros(len(t)), int(np.searchsorted(t, delay - 1e-12))
    a, b, c, d = signal.tf2ss(numerator, denominator)
    start = signal.cont2discrete((a, b, c, d), max(t[first] - delay, 0.0))[1][:, 0]
    y[first:] = signal.lsim((a, b, c, d), np.ones(len(t) - first), t[first:] - t[first], X0=start)[1]
    return {"t": t, "u": 1.0 * (t >= 0), "y": y}


def loop_record(numerator, denominator, delay_samples, pid, length, h):
    """A unit set-point step under a sampled PID controller, with one row at rest."""
    a, b, c, _, _ = signal.cont2discrete(signal.tf2ss(numerator, denominator), h)
    count, (gain, reset, rate) = round(length / h) + 2, pid
    x, u, y, total, last = np.zeros(len(a)), np.zeros(count), np.zeros(count), 0.0, 0.0
    for k in range(1, count):
        y[k] = c[0] @ x
        error = 1 - y[k]
        total += error * h
        u[k], last = gain * (error + total / reset + rate * (error - last) / h), error
        x = a @ x + b[:, 0] * u[max(k - delay_samples, 0)]
    return {"t": h * np.arange(-1, count - 1), "r": np.append(0.0, np.ones(count - 1)), "u": u, "y": y}


A, B = [1, -1.5, 0.7], [0, 1.0, 0.5]


def run_record(seed, count=1000, noise=((1,), A), level=0.0, a=A, b=B):
    """`b/a` under a random binary input, plus white noise through the filter `noise`. It does not start at rest."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.choice([-1.0, 1.0], count // 2 + 50), 2)
    y = signal.lfilter(b, a, u) + level * signal.lfilter(*noise, random.standard_normal(len(u)))
    return {"t": 0.5 * np.arange(count), "u": u[-count:], "y": y[-count:]}
