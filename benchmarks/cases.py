"""The benchmark models: once as a user writes them for symid, and once as a plain function for the peers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

import symid


@dataclass(frozen=True)
class Case:
    name: str
    model: symid.Model
    # Slopes from states, input, parameters, and a library that has `exp`.
    field: Callable
    start: list[float]
    observed: list[int]
    step: float
    u: np.ndarray

    @property
    def p(self):
        return np.array([parameter.guess for parameter in self.model.parameters], float)

    @property
    def names(self):
        return [parameter.name for parameter in self.model.parameters]

    @property
    def t(self):
        return self.step * np.arange(len(self.u))

    def data(self, outputs=None):
        measured = {} if outputs is None else dict(zip([it.name for it in self.model.outputs], outputs.T, strict=True))
        return symid.Data(t=self.t, u=self.u, **measured)


def held_noise(samples, amplitude, hold=25):
    return np.repeat(np.random.default_rng(0).uniform(-amplitude, amplitude, -(-samples // hold)), hold)[:samples]


def loudspeaker(samples=2500):
    def field(x, u, p, lib):
        force_factor = p[4] * lib.exp(-p[5] * (x[0] + p[6]) ** 2)
        return [x[1], (force_factor * (u - force_factor * x[1]) / p[3] - p[1] * x[1] - p[2] * x[0]) / p[0]]

    tables = symid.load("loudspeaker_nonlinear").to_dict() | {"outputs": ["x", "v"]}
    return Case("loudspeaker", symid.load(tables), field, [0.0, 0.0], [0, 1], 2e-5, held_noise(samples, 8))


def cubic_spring(samples=10_000):
    def field(x, u, p, lib):
        return [x[1], (u - p[1] * x[1] - p[2] * x[0] - p[3] * x[0] ** 3) / p[0]]

    tables = {
        "inputs": ["u"],
        "outputs": ["x"],
        "parameters": {"m": 1.0, "c": 0.3, "k": 2.0, "k3": 1.0},
        "states": {"x": 0, "v": 0},
        "dynamics": {"x": "v", "v": "(u - c*v - k*x - k3*x^3)/m"},
    }
    return Case("cubic spring", symid.load(tables), field, [0.0, 0.0], [0], 0.01, held_noise(samples, 2, 50))


def chain(states=10, per_state=2, samples=2500):
    """Lags in series, each with a cubic loss and a pull from the next."""

    def field(x, u, p, lib):
        losses = p[states:] if per_state == 2 else [1.0] * states
        return [
            p[i] * ((x[i - 1] if i else u) - x[i]) - losses[i] * x[i] ** 3 + (0.1 * x[i + 1] if i + 1 < states else 0)
            for i in range(states)
        ]

    def slope(i):
        loss = f"b{i}*" if per_state == 2 else ""
        return f"a{i}*({f'x{i - 1}' if i else 'u'} - x{i}) - {loss}x{i}^3" + (
            f" + 0.1*x{i + 1}" if i + 1 < states else ""
        )

    observed = [states // 2 - 1, states - 1]
    tables = {
        "inputs": ["u"],
        "outputs": [f"x{i}" for i in observed],
        "parameters": {f"{letter}{i}": 1 + 0.1 * i for letter in "ab"[:per_state] for i in range(states)},
        "states": {f"x{i}": 0 for i in range(states)},
        "dynamics": {f"x{i}": slope(i) for i in range(states)},
    }
    return Case(
        f"chain of {states}", symid.load(tables), field, [0.0] * states, observed, 0.01, held_noise(samples, 2, 100)
    )


def stiff_kinetics(samples=200):
    """Robertson's reactions in a tank that is fed with the first species."""

    def field(x, u, p, lib):
        slow, back, fast = p[0] * x[0], p[2] * x[1] * x[2], p[1] * x[1] ** 2
        return [u - slow + back - 0.01 * x[0], slow - back - fast, fast - 0.01 * x[2]]

    tables = {
        "inputs": ["u"],
        "outputs": ["a", "c"],
        "parameters": {"k1": 0.04, "k2": 3e7, "k3": 1e4},
        "states": {"a": 1, "b": 0, "c": 0},
        "dynamics": {"a": "u - k1*a + k3*b*c - 0.01*a", "b": "k1*a - k3*b*c - k2*b^2", "c": "k2*b^2 - 0.01*c"},
    }
    return Case(
        "stiff kinetics", symid.load(tables), field, [1.0, 0.0, 0.0], [0, 2], 2.0, 0.01 + held_noise(samples, 0.01, 5)
    )


def delayed_lags(samples=100_000):
    tables = {
        "inputs": ["u"],
        "outputs": ["y"],
        "parameters": {"K": 1.5, "T1": 3.0, "T2": 1.0, "L": 1.37},
        "transfer": {"y": "K*exp(-L*s)/((T1*s + 1)*(T2*s + 1)) * u"},
    }
    return Case("linear with delay", symid.load(tables), None, [0.0, 0.0], [0], 0.1, held_noise(samples, 1))


def identifiable_loudspeaker(samples=2500):
    """Displacement and velocity alone do not identify the loudspeaker, so its resistance is given."""
    case = loudspeaker(samples)
    tables = case.model.to_dict()
    resistance = tables["parameters"].pop("R")["guess"]

    def field(x, u, p, lib):
        return case.field(x, u, [*p[:3], resistance, *p[3:]], lib)

    return replace(case, model=symid.load(tables | {"constants": {"R": resistance}}), field=field)


def rod(cells):
    def field(x, u, p, lib):
        dx = 0.2 / cells
        inner = [p[0] * (1 + p[1] * ((a + b) / 2 - 20)) * (a - b) / dx for a, b in pairwise(x)]
        flux = [1000 * u, *inner, 0]
        return [((flux[i] - flux[i + 1]) / dx - p[3] * (x[i] - 20)) / p[2] for i in range(cells)]

    tables = symid.load("heated_rod").to_dict() | {"inputs": ["u"]}
    tables["constants"]["N"], tables["definitions"]["flux[0]"] = cells, "1000*u"
    heat = 15 + held_noise(300, 15, 50)
    return Case(f"rod of {cells}", symid.load(tables), field, [20.0] * cells, [0, cells - 1], 10.0, heat)


def stiff_network(states=25):
    """Reactions whose rates span six decades, with four parameters for each species, spelled out one by one."""
    random = np.random.default_rng(6)
    partners = random.integers(states, size=states)
    rates = 10 ** random.uniform([-1, -2, -1, -2], [4, 2, 1, -1], (states, 4))

    def field(x, u, p, lib):
        a, b, half, loss = (p[k::4] for k in range(4))
        onward = [a[i] * x[i] / (half[i] + x[partners[i]]) - b[i] * x[(i + 1) % states] ** 2 for i in range(states)]
        return [onward[i - 1] - onward[i] - loss[i] * x[i] + (0 if i else u) for i in range(states)]

    def onward(i):
        return f"a{i}*x{i}/(half{i} + x{partners[i]}) - b{i}*x{(i + 1) % states}^2"

    names = [f"{stem}{i}" for i in range(states) for stem in ("a", "b", "half", "loss")]
    observed = [3, states // 2, states - 1]
    tables = {
        "inputs": ["u"],
        "outputs": [f"x{i}" for i in observed],
        "parameters": dict(zip(names, rates.ravel().tolist(), strict=True)),
        "definitions": {f"r{i}": onward(i) for i in range(states)},
        "states": {f"x{i}": 0.1 for i in range(states)},
        "dynamics": {f"x{i}": f"r{(i - 1) % states} - r{i} - loss{i}*x{i}" + " + u" * (not i) for i in range(states)},
    }
    feed = 1 + held_noise(100, 1, 25)
    return Case(f"stiff network of {states}", symid.load(tables), field, [0.1] * states, observed, 1.0, feed)
