"""Features drawn in combination, and what must hold of any model. `SYMID_TEST_SEEDS=0:60` runs a long version."""

import os
from functools import cached_property

import jax
import numpy as np
import pandas as pd
import pytest

import symid

SEEDS = range(*map(int, os.environ.get("SYMID_TEST_SEEDS", "0:3").split(":")))
BLOCKS = [
    "K/(T*s + 1)",
    "K/(T*s + 1)^2",
    "K*(0.3*s + 1)/(T*s + 1)",
    "K*exp(-L*s)",
    "K*exp(-L*s)/(T*s + 1)",
    "K*exp(-L*s)*(0.3*s + 1)/(T^2*s^2 + 1.2*T*s + 1)",
    "(K/(T*s + 1) + exp(-L*s)/(T*s + 1))/2",
]
ROWS, STEP, RESTING_ROWS = 60, 0.2, 8
# Many times the slowest time constant.
ROWS_TO_COME_TO_REST = 400


class Case:
    """A lag `x` with a block on its input or its output, under a plain condition and one that follows an equilibrium.

    Time constants and delays differ between the equilibrium and the record, but nothing that moves the equilibrium.
    """

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.hold = self.pick(["zero", "zero", "linear", "smooth"])
        self.block = self.pick([None, *BLOCKS])
        self.signal = self.pick(["u", "x", "bent"])
        self.is_looped = bool(self.block) and self.signal != "u" and random.random() < 0.4
        self.operating_point = self.pick(["none", "none", "first", "estimate"]) if self.block else "none"
        delays_a_state = "exp" in (self.block or "") and self.signal != "u"
        self.has_event = not delays_a_state and random.random() < 0.35
        self.drive = self.pick(["c*u", "c*u", "c*delay(u, L)", "c*curve(u)", "c*u + dose"])
        self.loss = self.pick(["x", "x", "curve(x)", "root", "x + 0.1*x^3"])
        self.start = self.pick([0, 0.2, {"guess": 0.1}] + ["steady"] * (self.operating_point == "none"))
        self.start_time = self.pick([None, None, 0.0])
        self.sets_start = random.random() < 0.5
        levels = np.repeat([2.0, *random.uniform(-1, 3, 7)], RESTING_ROWS)[:ROWS]
        doses = np.where(np.arange(ROWS) % 17 == 16, 0.3, 0.0)
        self.record = pd.DataFrame({"t": 0.4 + STEP * np.arange(ROWS), "u": levels, "dose": doses, "y": 6.0})

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def __repr__(self):
        return str({key: it for key, it in vars(self).items() if key not in ("random", "record", "study")})

    def tables(self, **constants):
        feedback = " - 0.3*G" * self.is_looped + " + 0.3*on" * self.has_event
        tables = {
            "inputs": {"u": {"hold": self.hold}} | ({"dose": {"hold": "impulse"}} if "dose" in self.drive else {}),
            "parameters": {"tau": 0.7} | ({"K": 1.2} if self.block else {}),
            "constants": {"c": 1.0, "T": 0.6, "L": 0.53} | constants,
            "tables": {"curve": {"x": [-9, 0.3, 1.1, 9], "y": [-9, 0.3, 1.5, 8]}},
            "definitions": {"bent": "x + 0.2*tanh(x)"},
            "states": {"x": self.start} | ({"on": 0} if self.has_event else {}),
            "dynamics": {"x": f"({self.drive} - ({self.loss}){feedback})/tau"}
            | ({"on": "0"} if self.has_event else {}),
            "outputs": {"y": "G" if self.block else "bent", "z": "x"},
        }
        if self.loss == "root":
            tables["algebraic"] = {"root": {"equation": "root + 0.1*sinh(root) - x", "guess": 0}}
        if self.has_event:
            tables["events"] = {
                "up": {"when": "x > 0.5", "set": {"on": "1"}},
                "down": {"when": "x < 0.4", "set": {"on": "0"}},
            }
        if self.block:
            tables |= {"transfer": {"G": f"{self.block} * {self.signal}"}, "operating_point": self.operating_point}
        return tables | ({} if self.start_time is None else {"start_time": self.start_time})

    @cached_property
    def study(self):
        fresh = {"c": 1.4, "T": 0.9} | ({"x": 0.3} if self.sets_start else {})
        conditions = {"idle": {"T": 0.4, "L": 0.31}, "rested": {"equilibrate": "idle"}, "fresh": fresh}
        return symid.load(self.tables() | {"conditions": conditions})

    def under(self, *conditions):
        return pd.concat([self.record.assign(condition=name) for name in conditions], ignore_index=True)


def outputs_of(simulation):
    return np.column_stack(list(simulation.outputs.values()))


def jacobian_of(simulation, names):
    return np.stack([np.column_stack([own[name] for name in names]) for own in simulation.jacobian.values()], axis=1)


@pytest.fixture(params=SEEDS, scope="module")
def case(request):
    return Case(request.param)


def test_a_record_from_equilibrium_stays_there_and_goes_on_as_after_a_long_rest(case):
    found = outputs_of(symid.simulate(case.study, case.under("rested"), jacobian=True))
    # A smooth hold looks a few rows ahead.
    assert found[: RESTING_ROWS - 3] == pytest.approx(np.tile(found[0], (RESTING_ROWS - 3, 1)), rel=2e-5), case
    tables = case.tables()
    if case.operating_point == "none":
        earlier = case.record.iloc[[0] * ROWS_TO_COME_TO_REST].assign(
            t=0.4 - STEP * np.arange(ROWS_TO_COME_TO_REST, 0, -1)
        )
        tables.pop("start_time", None)
        expected = symid.simulate(tables, pd.concat([earlier, case.record]))
    else:
        tables["states"] = {"x": found[0, 1]} | ({"on": float(found[0, 1] > 0.5)} if case.has_event else {})
        expected = symid.simulate(tables, case.record)
    assert found == pytest.approx(outputs_of(expected)[-ROWS:], abs=5e-5), case


def test_one_condition_equals_the_model_written_without_conditions(case):
    tables = case.tables(c=1.4, T=0.9)
    tables["states"] |= {"x": 0.3} if case.sets_start else {}
    expected = symid.simulate(tables, case.record, jacobian=True)
    names = list(expected.jacobian["y"])
    for model in (case.study, case.study.under("fresh")):
        found = symid.simulate(model, case.under("fresh"), jacobian=True)
        assert outputs_of(found) == pytest.approx(outputs_of(expected), abs=2e-5), case
        assert jacobian_of(found, names) == pytest.approx(jacobian_of(expected, names), abs=2e-3), case


def test_the_commands_agree(case):
    model, data = case.study.under("rested"), case.under("rested")
    simulated, compiled = symid.simulate(model, data, jacobian=True), symid.compile(model, data)
    names, outputs = compiled.parameter_names, outputs_of(simulated)
    assert jax.jit(compiled.outputs)({"tau": 0.7}) == pytest.approx(outputs, abs=2e-5), case
    assert compiled.jacobian() == pytest.approx(jacobian_of(simulated, names), abs=2e-3), case
    for name, value in [("tau", 0.7), *[("K", 1.2)] * bool(case.block)]:
        # An event may pass a row within the step, and then only the difference on the other side is the derivative.
        sides = [(compiled.outputs({name: value + step}) - compiled.outputs()) / step for step in (1e-3, -1e-3)]
        assert np.abs(np.array(sides) - jacobian_of(simulated, [name])[..., 0]).min(axis=0).max() < 1e-2, case
    swept, measures = symid.sweep(model, data), symid.sensitivity(model, data.assign(z=0.0))
    assert swept["s_max"][0] == pytest.approx(measures.to_dict()["s_max"], rel=1e-3), case
    # The first rows keep an operating point where it was.
    measured = data.assign(y=outputs[:, 0], z=outputs[:, 1])
    fitted = symid.fit(model.with_values({"tau": 0.75}), measured, only=["tau"], starts=1)
    assert fitted.parameters["tau"].value == pytest.approx(0.7, rel=1e-3), case
