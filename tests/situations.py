"""Plants with a known truth, simulated by SciPy, in the situations that real records are in.

`HANDLED` are those that the intervals must allow for. `FAULTS` bias the estimates: each must raise its doubt, and its
remedy must recover the truth. `benchmarks/intervals.py` measures both.
"""

import tomllib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import signal

import symid

STEP = 0.25
MASS = {"K": 1.5, "wn": 1.2, "zeta": 0.4}
HEATER = {"K": 3.0, "tau": 4.0, "L": 1.0}
DECAY = {"A": 5.0, "k": 0.7}
SECOND_ORDER = "K*wn^2/(s^2 + 2*zeta*wn*s + wn^2)"


@cache
def mass(top="", parameters="", path=f"{SECOND_ORDER}*u", output='"x"', more="", gain="1.2"):
    text = f"""
    inputs = ["u"]
    {top}
    [parameters]
    K = {gain}
    wn = {{ guess = 1, min = 0 }}
    zeta = {{ guess = 0.5, min = 0 }}
    {parameters}
    [transfer]
    x = "{path}"
    [outputs]
    y = {output}
    {more}
    """
    return symid.load(tomllib.loads(text))


def disturbed_mass():
    state = '[states]\nd = "unknown"\n[dynamics]\nd = "-d/Td"\n[process_noise]\nd = "q"'
    levels = "Td = { guess = 1, min = 0 }\nq = { guess = 0.1, min = 0 }"
    return mass(parameters=levels, output='{ equation = "x + d", noise = 0.02 }', more=state)


def decay(output='"A*exp(-k*t)"', parameters=""):
    return symid.load(tomllib.loads(f"[parameters]\nA = 4\nk = 0.5\n{parameters}\n[outputs]\ny = {output}"))


@cache
def sampled(extra_lag=0.0, step=STEP):
    gain, wn, zeta = MASS.values()
    denominator = np.polymul([1, 2 * zeta * wn, wn**2], [extra_lag, 1])
    numerator, denominator, _ = signal.cont2discrete(([gain * wn**2], denominator), step)
    return numerator[0], denominator


def response(u, **options):
    return signal.lfilter(*sampled(**options), u)


def levels(random, rows=800, hold=16, rest=0):
    return np.repeat(random.uniform(-1, 1, rows // hold + 1), hold)[:rows] * (np.arange(rows) >= rest)


def wander(random, rows, pole, size):
    return signal.lfilter([size * np.sqrt(1 - pole**2)], [1, -pole], random.normal(size=rows + 1000))[1000:]


def logged(u, y, random=None, noise=0.05, **others):
    y = y if random is None else y + noise * random.normal(size=len(y))
    return {"t": STEP * np.arange(len(u)), "u": u, "y": y, **others}


def plain(random, noise=0.05, **options):
    u = levels(random, **options)
    return logged(u, response(u), random, noise)


def closed_loop(random, rows=1500):
    target, upset = levels(random, rows, 30), wander(random, rows, 0.9, 0.3) + 0.02 * random.normal(size=rows)
    numerator, denominator = sampled()
    u = signal.lfilter(0.8 * denominator, denominator + 0.8 * numerator, target - upset)
    return logged(u, response(u) + upset, r=target)


def bump(random, rows=240, noise=0.05):
    t = STEP * np.arange(rows)
    rise = HEATER["K"] * -np.expm1(-np.maximum(t - 15 - HEATER["L"], 0) / HEATER["tau"])
    return logged(1.0 * (t >= 15), 20 + rise, random, noise)


def changed(record, **columns):
    return record | {name: change(record[name]) for name, change in columns.items()}


def fit(model, data, **options):
    return symid.fit(model, data, starts=1, **options)


class Situation(NamedTuple):
    data: Callable
    estimate: Callable
    truth: dict
    doubt: str = ""
    remedy: Callable | None = None


def by_mass(data, doubt="", remedy=None, **options):
    cure = remedy and (lambda it: fit(remedy(), it))
    return Situation(data, lambda it: fit(mass(**options), it), MASS, doubt, cure)


def _hidden(random):
    return changed(plain(random, rows=3000, hold=100), y=lambda y: y + wander(random, 3000, 0.99, 0.02))


def _noisier_later(random):
    record = plain(random, 0.0)
    size = np.where(np.arange(800) < 600, 0.3, 1.0)
    return logged(record["u"] * size, response(record["u"] * size) + 0.2 * size**2 * random.normal(size=800))


def _two_sensors(random):
    record = plain(random)
    return record | {name: record["y"] + 0.01 * random.normal(size=800) for name in "yz"}


def _decay(random, rows=150, share=0.05, noise=0.0):
    t = np.linspace(0, 6, rows)
    y = DECAY["A"] * np.exp(-DECAY["k"] * t)
    return {"t": t, "y": y + np.hypot(share * y, noise) * random.normal(size=rows)}


def _spectrum(random):
    omega = np.geomspace(0.1, 20, 120)
    gain = signal.freqs([MASS["K"] * 1.2**2], [1, 2 * 0.4 * 1.2, 1.2**2], omega)[1]
    gain = gain * (1 + 0.04 * (random.normal(size=120) + 1j * random.normal(size=120)))
    return {"omega": omega, "re": gain.real, "im": gain.imag}


def _equation_noise(random):
    u = levels(random)
    return logged(u, signal.lfilter([0, 0.5], [1, -0.7], u) + signal.lfilter([0.1], [1, -0.7], random.normal(size=800)))


def _set_points(random):
    x = np.repeat(np.linspace(0, 2, 10), 12)
    return {"x": x, "y": 1 + 2 * x + np.repeat(0.1 * random.normal(size=10), 12) + 0.02 * random.normal(size=120)}


def _points(random, shape=lambda x: 1 + 2 * x):
    x = random.uniform(0, 2, 60)
    return {"x": x, "y": shape(x) + 0.1 * random.normal(size=60)}


def _step(data, **options):
    return symid.step(data, compare=False, **options)


ARX, LINE = {"a1": -0.7, "b1": 0.5}, {"c0": 1.0, "c1": 2.0}
HANDLED = {
    "white noise": by_mass(plain),
    "white noise, 60 rows": by_mass(lambda random: plain(random, rows=60, hold=10)),
    "correlated noise": by_mass(
        lambda random: changed(plain(random, 0), y=lambda y: y + wander(random, 800, 0.9, 0.1))
    ),
    "a slow disturbance under white noise": by_mass(_hidden),
    "an operating point from 10 rows": by_mass(
        lambda random: changed(plain(random, rest=10), u=lambda u: u + 5, y=lambda y: y + 30),
        top='operating_point = "first"',
    ),
    "noise that grows with time": by_mass(_noisier_later),
    "noise that grows with the signal": Situation(_decay, lambda it: fit(decay(), it), DECAY),
    "a quiet and a noisy experiment": by_mass(
        lambda random: [plain(random, 0.02, hold=200), plain(random, 0.2, rows=200)]
    ),
    "noise shared by two outputs": by_mass(_two_sensors, more='z = "x"'),
    "relative noise on a frequency response": Situation(
        _spectrum, lambda it: symid.fit_frequency(mass(), it, starts=1), MASS
    ),
    "a fitted noise expression": Situation(
        lambda random: _decay(random, noise=0.02),
        lambda it: fit(
            decay('{ equation = "A*exp(-k*t)", noise = "sqrt(a^2 + (b*A*exp(-k*t))^2)" }', "a = 0.1\nb = 0.1"), it
        ),
        DECAY,
    ),
    "`step`, white noise": Situation(bump, _step, HEATER),
    "`step`, correlated noise": Situation(
        lambda random: changed(bump(random, noise=0), y=lambda y: y + wander(random, 240, 0.8, 0.05)), _step, HEATER
    ),
    "`arx`, white errors": Situation(_equation_noise, lambda it: symid.arx(it, (1, 1, 1)), ARX),
    "`curve`, white noise": Situation(_points, lambda it: symid.curve(it, 1), LINE),
    "`curve`, repeated set points": Situation(_set_points, lambda it: symid.curve(it, 1), LINE),
}


def _through(change=lambda u: u, **options):
    def data(random):
        u = levels(random)
        return logged(u, response(change(u), **options), random, 0.03)

    return data


def _smooth(random):
    t = np.arange(800 * 50) * STEP / 50
    u = sum(np.sin(omega * t + random.uniform(0, 6)) for omega in (0.3, 0.9, 1.7)) * -np.expm1(-((t / 5) ** 2))
    return logged(u[::50], response((u + np.roll(u, -1)) / 2, step=STEP / 50)[::50], random)


def _spiked(random):
    spikes = np.zeros(800)
    spikes[random.choice(800, 16, replace=False)] = random.uniform(1, 4, 16)
    return changed(plain(random), y=lambda y: y + spikes)


def _noisy_input(random):
    record = plain(random, 0.02)
    return changed(record, u=lambda u: u + 0.1 * random.normal(size=800)) | {"command": record["u"]}


def _coarse(random):
    record, shift = plain(random, 0.01, hold=200), random.uniform()
    return changed(record, y=lambda y: (np.round(y / 0.2 + shift) - shift) * 0.2)


def _first_order_loop(random):
    target, upset = levels(random, 1500, 10), wander(random, 1500, 0.9, 0.3)
    y = upset + signal.lfilter([0, 0.5], [1, -0.2], target - upset)
    return logged(target - y, y, r=target)


def _output_noise(random):
    u = levels(random)
    return logged(u, signal.lfilter([0, 0.5], [1, -0.7], u), random, 0.15)


FAULTS = {
    "feedback": by_mass(closed_loop, "feedback", disturbed_mass),
    "a missing lag": by_mass(
        _through(extra_lag=0.4), "dynamics", lambda: mass(parameters="T = 0.2", path=f"{SECOND_ORDER}/(T*s + 1)*u")
    ),
    "a missing delay": by_mass(
        _through(lambda u: np.append(0, u[:-1])),
        "dynamics",
        lambda: mass(parameters="L = { guess = 0.1, min = 0 }", path=f"{SECOND_ORDER}*exp(-L*s)*u"),
    ),
    "a dead zone": by_mass(
        _through(lambda u: u - np.clip(u, -0.15, 0.15)),
        "nonlinearity",
        lambda: mass(parameters="w = 0.1", path=f"{SECOND_ORDER}*v", more='[definitions]\nv = "deadzone(u, w)"'),
    ),
    "a smooth input taken as held": by_mass(_smooth, "hold", lambda: mass('hold = "smooth"')),
    "a clipped sensor": by_mass(
        lambda random: changed(plain(random), y=lambda y: np.minimum(y, 0.8)),
        "clipped",
        lambda: mass(output='{ equation = "x", max = 0.8 }'),
    ),
    "a coarse sensor": by_mass(_coarse, "coarse", lambda: mass(output='{ equation = "x", resolution = 0.2 }')),
    "an offset": by_mass(lambda random: changed(plain(random), y=lambda y: y + 0.1), "offset")._replace(
        remedy=lambda it: fit(mass(parameters="c = 0", output='"x + c"'), it)
    ),
    "drift": by_mass(
        lambda random: changed(plain(random, rest=20), y=lambda y: y + np.linspace(0, 0.4, 800)),
        "drift",
        lambda: mass('operating_point = "drifting"'),
        top='operating_point = "estimate"',
    ),
    "outliers": by_mass(_spiked, "outliers")._replace(remedy=lambda it: fit(mass(), it, loss="cauchy")),
    "noise on the input": by_mass(_noisy_input, "input_noise")._replace(
        remedy=lambda it: fit(mass(), it | {"u": it["command"]})
    ),
    "a prior against the data": by_mass(
        lambda random: plain(random, 0.3, rows=200),
        "prior",
        mass,
        gain="{ guess = 1, prior = { mean = 1, std = 0.02 } }",
    ),
    "`step`, drift": Situation(
        lambda random: changed(bump(random), y=lambda y: y + np.linspace(0, 0.5, 240)),
        _step,
        HEATER,
        "drift",
        lambda it: _step(it, drift=True),
    ),
    "`arx`, output error under feedback": Situation(
        _first_order_loop,
        lambda it: symid.arx(it, (1, 1, 1), structure="oe"),
        ARX,
        "feedback",
        lambda it: symid.arx(it, (1, 1, 1), instrument="r"),
    ),
    "`arx`, noise on the output": Situation(
        _output_noise,
        lambda it: symid.arx(it, (1, 1, 1)),
        ARX,
        "noise_model",
        lambda it: symid.arx(it, (1, 1, 1), structure="oe"),
    ),
    "`curve`, too low an order": Situation(
        lambda random: _points(random, lambda x: 1 + 2 * x + 0.5 * x**2),
        lambda it: symid.curve(it, 1),
        LINE,
        "shape",
        lambda it: symid.curve(it, 2),
    ),
}
