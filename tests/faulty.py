"""Plants with a known truth, and faults that can be put into any of them. SciPy simulates both, on a fine grid.

The tests cross them with every method, and `benchmarks/grades.py` measures how often the widened intervals hold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import signal

import symid

# Steps of the true plant for each row of a record.
FINE = 10


def through(numerator, denominator, u, dt):
    """Return a held signal through a transfer function, from rest."""
    b, a, _ = signal.cont2discrete((numerator, denominator), dt)
    return signal.lfilter(b[0], a, u)


def lagged(x, time, dt):
    """Return a smooth signal through a lag, from rest at its first value."""
    b, a = signal.bilinear([1], [time, 1], 1 / dt)
    return x[0] + signal.lfilter(b, a, x - x[0])


@dataclass(frozen=True)
class Plant:
    """`response` takes the input on the fine grid and that grid's step. `time` is the plant's own time scale.

    The input moves by `swing` around `rest`, and `orders` are those of a difference equation that describes the plant.
    """

    tables: dict
    truth: dict
    response: Callable
    dt: float
    time: float
    rest: float = 0.0
    swing: float = 1.0
    orders: tuple | None = None

    @cached_property
    def model(self):
        return symid.load({"inputs": ["u"], "outputs": ["y"]} | self.tables)


def _guessed(truth):
    return {name: {"guess": 1.2 * value, "min": 0} for name, value in truth.items()}


def _linear(formula, truth, polynomials, dt, time, orders, **more):
    tables = {"parameters": _guessed(truth), "transfer": {"y": f"{formula} * u"}}
    return Plant(tables | more, truth, lambda u, dt: through(*polynomials, u, dt), dt, time, orders=orders)


def _stepped(rate, start):
    """Return the response of `x' = rate(x, u)`, by Heun's method."""

    def response(u, dt):
        x, found = start, []
        for level in u.tolist():
            found.append(x)
            slope = rate(x, level)
            x += dt * (slope + rate(x + dt * slope, level)) / 2
        return np.array(found)

    return response


def _swinging(u, dt):
    """Return the angle of a driven pendulum, with the angle and the speed as the parts of a complex number."""

    def rate(x, torque):
        return complex(x.imag, 5 * torque - 2.5 * x.imag - 9 * math.sin(x.real))

    return _stepped(rate, 0j)(u, dt).real


_TANK, _DRAG = {"a": 0.5, "b": 0.25}, {"m": 2.0, "c": 1.5}
_REACTOR, _PENDULUM = {"q": 0.2, "k": 0.4}, {"b": 5.0, "d": 2.5, "g": 9.0}
PLANTS = {
    "lag": _linear("K/(tau*s + 1)", {"K": 2.0, "tau": 10.0}, ([2], [10, 1]), 1.0, 10.0, (1, 1, 1)),
    "mass": _linear(
        "K*wn^2/(s^2 + 2*zeta*wn*s + wn^2)",
        {"K": 1.5, "wn": 1.2, "zeta": 0.4},
        ([1.5 * 1.44], [1, 0.96, 1.44]),
        dt=0.2,
        time=1.7,
        orders=(2, 2, 1),
    ),
    "tank": Plant(
        {"parameters": _guessed(_TANK), "states": {"y": 4}, "dynamics": {"y": "a*u - b*sqrt(y)"}},
        _TANK,
        _stepped(lambda x, u: 0.5 * u - 0.25 * max(x, 0) ** 0.5, 4.0),
        dt=2.0,
        time=16.0,
        rest=1.0,
        swing=0.6,
    ),
    "oven": replace(
        _linear(
            "K/(tau*s + 1)", {"K": 0.8, "tau": 300.0}, ([], []), 20.0, 300.0, (1, 1, 1), operating_point="estimate"
        ),
        response=lambda u, dt: 180 + through([0.8], [300, 1], u - 50, dt),
        rest=50.0,
        swing=20.0,
    ),
    "lead": _linear(
        "K*(Tz*s + 1)/((T1*s + 1)*(0.004*s + 1))",
        {"K": 40.0, "Tz": 0.01, "T1": 0.03},
        ([0.4, 40], np.polymul([0.03, 1], [0.004, 1])),
        dt=0.001,
        time=0.008,
        orders=(2, 2, 1),
    ),
    "drag": Plant(
        {"parameters": _guessed(_DRAG), "states": {"y": 0}, "dynamics": {"y": "(u - c*y*sqrt(y^2 + 0.1))/m"}},
        _DRAG,
        _stepped(lambda x, u: (u - 1.5 * x * (x * x + 0.1) ** 0.5) / 2, 0.0),
        dt=0.1,
        time=1.0,
        swing=3.0,
    ),
    # The verdict was not tuned on the plants from here on.
    "cooler": replace(
        _linear(
            "-K*exp(-L*s)/((T1*s + 1)*(5*s + 1))", {"K": 3.0, "T1": 40.0, "L": 7.6}, ([], []), 4.0, 45.0, (2, 3, 2)
        ),
        response=lambda u, dt: through([-3], [200, 45, 1], np.pad(u, (19, 0))[:-19], dt),
    ),
    "reactor": Plant(
        {"parameters": _guessed(_REACTOR), "states": {"y": 0.5}, "dynamics": {"y": "q*u*(1 - y) - k*y^2"}},
        _REACTOR,
        _stepped(lambda x, u: 0.2 * u * (1 - x) - 0.4 * x * x, 0.5),
        dt=0.2,
        time=1.7,
        rest=1.0,
        swing=0.4,
    ),
    "pendulum": Plant(
        {
            "parameters": _guessed(_PENDULUM),
            "states": {"y": 0, "w": 0},
            "dynamics": {"y": "w", "w": "b*u - d*w - g*sin(y)"},
        },
        _PENDULUM,
        _swinging,
        dt=0.08,
        time=0.7,
    ),
}


def _same(signal, *_):
    return signal


@dataclass(frozen=True)
class Fault:
    """What is done to a signal: to the input on its way to the plant, to the output, and to the two in the log.

    Each function takes the signal, scaled to about 1 around its rest, the time as a share of the record, and `At`.
    `codes` are the doubts of which one must be raised; a fault that no remedy fits has none.
    """

    codes: tuple[str, ...] = ()
    actuator: Callable = _same
    sensor: Callable = _same
    reading: Callable = _same
    logged_input: Callable = _same
    is_smooth: bool = False
    gains: tuple[float, ...] = (1.0,)
    noise: float = 0.02

    def __add__(self, other):
        def both(part):
            return lambda x, *rest: getattr(other, part)(getattr(self, part)(x, *rest), *rest)

        parts = {part: both(part) for part in ("actuator", "sensor", "reading", "logged_input")}
        return replace(self, codes=self.codes + other.codes, **parts)


@dataclass(frozen=True)
class At:
    """`step` is that of the signal's grid, in units of the plant's time scale."""

    step: float
    random: np.random.Generator = field(repr=False)


def _spiked(count, size):
    def spiked(x, _, at):
        rows, x = at.random.choice(np.arange(len(x) // 8, len(x) - 5, 4), count, replace=False), x.copy()
        x[rows] += size * at.random.uniform(0.7, 1.3, count)
        return x

    return spiked


def _following(step):
    """Return a fault whose output follows its input from zero, as `step` of the two and of `At` says."""

    def follow(x, _, at):
        y, found = 0.0, []
        for value in x.tolist():
            found.append(y := step(y, value, at))
        return np.array(found)

    return follow


FAULTS = {
    "a missing lag": Fault(("dynamics",), sensor=lambda y, _, at: lagged(y, 0.12, at.step)),
    "a missing delay": Fault(("dynamics",), actuator=lambda u, _, at: np.pad(u, (13, 0))[:-13]),
    "an offset": Fault(("offset",), sensor=lambda y, *_: y + 0.05),
    "a drift": Fault(("drift",), sensor=lambda y, t, _: y + 0.12 * t),
    "a dead zone": Fault(("nonlinearity",), actuator=lambda u, *_: u - np.clip(u, -0.12, 0.12)),
    "a curved actuator": Fault(("nonlinearity",), actuator=lambda u, *_: u + 0.15 * u**3),
    "backlash": Fault(("nonlinearity",), actuator=_following(lambda y, u, _: min(max(y, u - 0.06), u + 0.06))),
    "a square-law valve": Fault(("nonlinearity",), actuator=lambda u, *_: u + 0.15 * u * np.abs(u)),
    "a gain that ages": Fault(("drift",), actuator=lambda u, t, _: u * (1 + 0.1 * t)),
    "a curved sensor": Fault(("nonlinearity",), sensor=lambda y, *_: y + 0.12 * y**2),
    "a smooth input taken as held": Fault(("hold",), is_smooth=True, noise=0.01),
    "a clipped sensor": Fault(("clipped",), reading=lambda y, *_: np.minimum(y, np.quantile(y, 0.85))),
    "a coarse sensor": Fault(("coarse",), reading=lambda y, *_: np.round(y / 0.15 + 0.3) * 0.15 - 0.045, noise=0.003),
    "outliers": Fault(("outliers",), reading=_spiked(6, 1.0)),
    "false readings of the input": Fault(("input_outliers",), logged_input=_spiked(3, 8.0)),
    "noise on the input": Fault(
        ("input_noise",), logged_input=lambda u, _, at: u + 0.08 * at.random.normal(size=len(u)), noise=0.01
    ),
    "experiments that differ": Fault(("experiments_differ",), gains=(0.96, 0.99, 1.01, 1.04)),
}
FAULTS["a lag and a drift"] = FAULTS["a missing lag"] + FAULTS["a drift"]
FAULTS["a dead zone and outliers"] = FAULTS["a dead zone"] + FAULTS["outliers"]
# A plant's model may have a part that takes a fault up.
ABSORBED = {
    ("oven", "an offset"): "the operating point is estimated",
    ("cooler", "a missing delay"): "the model has a delay",
}
# No remedy has the form of these.
FOREIGN = {
    "a rate limit": Fault(actuator=_following(lambda y, u, at: y + min(max(u - y, -4 * at.step), 4 * at.step))),
    "a valve with a power law": Fault(actuator=lambda u, *_: u * (0.85 + 0.15 * np.abs(u) ** 0.5) / 0.85),
    "two gains, by direction": Fault(actuator=lambda u, *_: np.where(u > 0, 1.08 * u, u)),
    "a slow wave": Fault(sensor=lambda y, t, _: y + 0.05 * np.sin(9 * t)),
    "a jump of the sensor": Fault(sensor=lambda y, t, _: y + 0.08 * (t > 0.6)),
    "a sensor that warms up": Fault(sensor=lambda y, t, _: y - 0.1 * np.expm1(-4 * t)),
    "a sensor that rings": Fault(sensor=lambda y, _, at: through([1], [0.02, 0.06, 1], y, at.step)),
}


def levels(random, plant, rows):
    hold = round(2 * plant.time / plant.dt)
    return np.repeat(np.append(0.0, random.uniform(-1, 1, rows // hold)), hold)[:rows]


def one_step(random, plant, rows):
    return 1.0 * (np.arange(rows) >= rows // 5)


def records(plant, fault, random, rows=800, command=levels):
    """Return the plant's records under the fault, one for each of its gains."""
    dt, found = plant.dt / FINE, []
    fine, coarse = At(dt / plant.time, random), At(plant.dt / plant.time, random)
    at_rest = plant.response(np.full(1, plant.rest), dt)[0]
    size = np.abs(plant.response(np.full(round(4 / fine.step), plant.rest + plant.swing), dt) - at_rest).max()
    for gain in fault.gains:
        share, u = np.arange(rows * FINE) / (rows * FINE), np.repeat(command(random, plant, rows), FINE)
        if fault.is_smooth:
            t = np.arange(rows * FINE + 1) * fine.step
            u = sum(np.sin(omega * t + random.uniform(0, 6)) for omega in (0.3, 0.8, 1.9)) / 3 * -np.expm1(-(t**2) / 9)
        driven = (u[1:] + u[:-1]) / 2 if fault.is_smooth else u
        y = plant.response(plant.rest + plant.swing * gain * fault.actuator(driven, share, fine), dt)
        y = fault.sensor((y - at_rest) / size, share, fine)[::FINE] + fault.noise * random.normal(size=rows)
        y, u = fault.reading(y, share[::FINE], coarse), fault.logged_input(u[::FINE][:rows], share[::FINE], coarse)
        found.append({"t": plant.dt * np.arange(rows), "u": plant.rest + plant.swing * u, "y": at_rest + size * y})
    return found


def holds(result, truth):
    """Return, for each true value, whether it is within the interval that is widened by the model error."""
    found = result.parameters | getattr(result, "derived", {})
    return [
        found[name].interval[0] - found[name].model_error <= x <= found[name].interval[1] + found[name].model_error
        for name, x in truth.items()
    ]
