"""Random small models and records against SciPy. `SYMID_TEST_SEEDS=0:500` runs a long version."""

import math
import os
from itertools import pairwise

import numpy as np
import pytest
from building import differences
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

import symid

SEEDS = range(*map(int, os.environ.get("SYMID_TEST_SEEDS", "0:10").split(":")))
# Valid both in a model file and in Python, which gives the reference. None grows faster than its state decays.
LINEAR = ["0.3*{p}*{x}", "{p}*{u}", "-0.2*{x}/{p}", "{p}"]
OF_INPUT = ["sin({p}*{u})", "{u}/(1 + {p}*{u}**2)", "0.5*cos({p}*t)"]
SMOOTH = [
    "-{p}*{own}**3",
    "0.3*tanh({p}*{x})",
    "0.4*{x}*{u}/(1 + {p}*{u}**2)",
    "1/(1 + exp(-{p}*{x}))",
    "0.2*log(1 + exp({p}*{x}))",
    "0.3*sin({x} + {p})",
    "0.1*{p}*({x} + 0.01)/(1 - exp(-({x} + 0.01)))",
    "0.2*sqrt({p} + {x}**2)",
]
CORNERS = ["-{p}*{own}*abs({own})", "0.3*max({x}, 0.2*{p})", "0.3*min({p}*{u}, {x})"]
OUTPUTS = ["x0", "{p}*{x} + {u}", "exp({x}/{p}/5)", "{x}*x0"]


class Case:
    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.states = [f"x{k}" for k in range(random.integers(1, 5))]
        self.values = {name: round(random.uniform(0.6, 1.6), 3) for name in "abc"}
        self.hold = self.pick(["zero", "zero", "linear", "impulse"])
        self.delayed = self.hold != "impulse" and random.random() < 0.3
        self.integrator = self.pick(["auto", "auto", "rk4", "adaptive", "stiff"])
        terms = self.pick([LINEAR, LINEAR + OF_INPUT, SMOOTH + LINEAR, SMOOTH + CORNERS + OF_INPUT])
        self.dynamics = {}
        for own in self.states:
            rate = self.pick([1, 1, 1, 3, 300])
            drive = " + ".join(self.filled(self.pick(terms), own) for _ in range(2))
            self.dynamics[own] = f"{rate}*({drive} - 2*{self.pick(list('abc'))}*{own})"
        self.dynamics["x0"] += " + a*w" if self.delayed else " + a*u"
        self.output = self.filled(self.pick(OUTPUTS), "x0")
        self.starts = {own: self.pick([0, 0, 0.7, "b/2", "unknown", "steady"]) for own in self.states}
        self.values |= {"L": round(random.uniform(0.05, 0.9), 4) + 3e-5} if self.delayed else {}
        self.values |= {f"{own}(0)": 0.4 for own, start in self.starts.items() if start == "unknown"}
        count = self.pick([2, 9, 40, 300, 900, 2500])
        steps = self.pick([np.ones(count), random.uniform(0.2, 1.8, count)]) * self.pick([5, 20]) / max(count, 10)
        self.t = self.pick([0, 0, 100]) + np.cumsum(steps) - steps[0]
        levels = np.repeat(random.uniform(-1, 2, 12), math.ceil(count / 12))[:count]
        self.u = np.diff(levels, prepend=0) if self.hold == "impulse" else levels

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def filled(self, text, own):
        u = "0.5" if self.hold == "impulse" else "u"
        return text.format(p=self.pick(list("abc")), x=self.pick(self.states), u=u, own=own)

    def model(self):
        return {
            "inputs": {"u": {"hold": self.hold}},
            "parameters": {name: value for name, value in self.values.items() if "(" not in name},
            "definitions": {"w": "delay(u, L)"} if self.delayed else {},
            "states": {own: {"guess": 0.4} if start == "unknown" else start for own, start in self.starts.items()},
            "dynamics": self.dynamics,
            "outputs": {"y": self.output},
        }

    def level(self, time, inside):
        """The input at `time`, on the side of a jump on which `inside` lies."""
        if self.hold == "linear":
            return np.interp(time, self.t, self.u)
        return self.u[max(np.searchsorted(self.t, inside, "right") - 1, 0)] * (self.hold == "zero")

    def reference(self, values):
        t, delay = self.t, values.get("L", 0.0)
        names = vars(math) | values
        flow = eval(f"lambda t, u, w, {', '.join(self.states)}: [{', '.join(self.dynamics.values())}]", names)
        output = eval(f"lambda u, {', '.join(self.states)}: {self.output}", names)

        def slope(time, x, inside):
            return np.array(flow(time, self.level(time, inside), self.level(time - delay, inside - delay), *x))

        known = {"b/2": values["b"] / 2, "steady": 1.0}
        x = np.array([values.get(f"{own}(0)", known.get(it, it)) for own, it in self.starts.items()], float)
        if (steady := np.array([it == "steady" for it in self.starts.values()])).any():

            def balance(part):
                x[steady] = part
                return slope(t[0], x, t[0])[steady]

            near = solve_ivp(lambda _, part: balance(part), (0, 100), x[steady], "LSODA").y[:, -1]
            x[steady] = fsolve(balance, near, xtol=1e-13, full_output=True)[0]
        changes = np.flatnonzero(np.diff(self.u))
        jumps = t[np.concatenate([changes, changes + 1])]
        cuts = np.unique(np.clip(np.concatenate([t[[0, -1]], jumps, jumps + delay]), t[0], t[-1]))
        states = np.zeros((len(t), len(x)))
        for first, last in pairwise([*cuts, cuts[-1]]):
            if self.hold == "impulse":
                x[0] += values["a"] * self.u[t == first].sum()
            rows = (t >= first) & (t <= last)
            states[rows] = x
            if last > first:
                path = solve_ivp(
                    slope, (first, last), x, "LSODA", None, True, args=((first + last) / 2,), rtol=1e-12, atol=1e-13
                )
                states[rows] = path.sol(np.append(t[rows], last)).T[:-1]
                x = path.y[:, -1]
        return np.array([output(self.level(time, time), *row) for time, row in zip(t, states, strict=True)])


@pytest.mark.parametrize("seed", SEEDS)
def test_outputs_and_derivatives_agree_with_scipy(seed):
    case = Case(seed)
    data = {"t": case.t, "u": case.u}
    try:
        found = symid.simulate(case.model(), data, jacobian=True, integrator=case.integrator)
    except symid.SymidError as error:
        # Every model here has a solution, so the only fair complaint is about a forced integrator.
        assert f"the integrator '{case.integrator}'" in str(error)
        found = symid.simulate(case.model(), data, jacobian=True)
    expected, slopes = case.reference(case.values), differences(case.reference, case.values, 1e-5)
    size = np.abs(expected).max() + 1e-6
    np.testing.assert_allclose(found.outputs["y"], expected, rtol=0, atol=5e-6 * size)
    for name, column in zip(case.values, slopes.T, strict=True):
        atol = 3e-4 * np.abs(column).max() + 2e-5 * size
        np.testing.assert_allclose(found.jacobian["y"][name], column, rtol=0, atol=atol, err_msg=name)
