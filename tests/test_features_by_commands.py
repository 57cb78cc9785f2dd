"""The manual's table of which feature goes with which command, held to what the commands do."""

import re
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from building import noisy

import symid

GAIN, ROWS = 2.0, 80
LAG = {
    "inputs": ["u"],
    "parameters": {"K": GAIN},
    "constants": {"c": 1.0},
    "states": {"x": 0},
    "dynamics": {"x": "K*c*u - x"},
    "outputs": {"y": "x"},
}
NO_STATES = {"states": {}, "dynamics": {}, "outputs": ["y"]}
FEATURES = {
    "Transfer blocks": NO_STATES | {"transfer": {"y": "K/(s + 1) * u"}},
    "Delays": NO_STATES | {"transfer": {"y": "K*exp(-0.33*s)/(s + 1) * u"}},
    "A delay inside a loop": NO_STATES | {"transfer": {"y": "K*exp(-0.33*s)/(s + 1) * (u - 0.2*y)"}},
    "Improper or irrational blocks": NO_STATES | {"transfer": {"y": "K/(sqrt(s) + 1) * u"}},
    "An operating point": NO_STATES | {"transfer": {"y": "K/(s + 1) * u"}, "operating_point": "first"},
    "Discrete time": {"sample_time": 0.1, "dynamics": {}, "updates": {"x": "0.9*x + 0.1*K*u"}},
    "Tables and switches": {"tables": {"f": {"x": [-2, 0, 2], "y": [-1, 0, 2]}}, "dynamics": {"x": "K*f(u) - x"}},
    "Algebraic equations": {"algebraic": {"r": "r + 0.1*r^3 - u"}, "dynamics": {"x": "K*r - x"}},
    "Events": {"events": {"dump": {"when": "t >= 3.05", "set": {"x": "0"}}}},
    "Impulse inputs": {"inputs": {"u": {"hold": "impulse"}}},
    "Linear and smooth holds": {"inputs": {"u": {"hold": "smooth"}}},
    "Steady or unknown starts": {"states": {"x": {"guess": 0.0}}},
    "`start_time`": {"start_time": -0.5},
    "Constraints": {"constraints": {"cap": "K < 5*c"}},
    "Noise formulas, sensor limits": {"outputs": {"y": {"equation": "x", "noise": "0.01 + 0.001*x^2"}}},
    "Process noise": {"process_noise": {"x": 0.01}, "outputs": {"y": {"equation": "x", "noise": 0.01}}},
    "One condition": {"conditions": {"A": {"c": 0.5}}},
    "Several conditions": {"conditions": {"A": {"c": 0.5}, "B": {}}},
    "`equilibrate`": {"conditions": {"A": {"equilibrate": "B"}, "B": {"c": 0.5, "outputs": []}}},
}


class Case:
    """A lag with one feature, a record of it, and the same model with a gain that is a fifth too low."""

    def __init__(self, feature):
        self.true = symid.load({key: it for key, it in (LAG | FEATURES[feature]).items() if it != {}})
        self.guessed = self.true.with_values({"K": 0.8 * GAIN})
        t = 0.1 * np.arange(ROWS)
        inputs = pd.DataFrame({"t": t, "u": np.select([t < 1, t < 4, t < 6], [0.5, 1.5, -1.0], 1.0)})
        self.conditions = measured = [name for name, it in self.true.conditions.items() if it.outputs != ()]
        self.inputs = pd.concat([inputs.assign(condition=name) for name in measured]) if measured else inputs

    @property
    def data(self):
        return self.inputs.assign(y=noisy(symid.simulate(self.true, self.inputs).outputs["y"], 0.01))


def is_the_gain(value, tolerance=0.03):
    assert value == pytest.approx(GAIN, rel=tolerance)
    return "yes"


def simulate(case):
    assert np.ptp(symid.simulate(case.true, case.inputs).outputs["y"]) > 0.5
    return "yes"


def fit(case, **options):
    return is_the_gain(symid.fit(case.guessed, case.data, starts=1, **options).parameters["K"].value)


def validate(case):
    assert symid.validate(case.true, case.data).outputs["y"].rmse < 0.03
    return "yes"


def each(case):
    return is_the_gain(symid.fit_each(case.guessed, [case.data], starts=1)["K"][0])


def compile_(case):
    expected = symid.simulate(case.true, case.inputs).outputs["y"]
    assert symid.compile(case.true, case.inputs).outputs()[:, 0] == pytest.approx(expected, abs=1e-4)
    return "yes"


def estimator(case):
    data = case.data
    # Tracing shows whether it takes the model, in a tenth of the time that compiling needs.
    assert jax.eval_shape(symid.estimator(case.guessed, data), data["y"].to_numpy()).values["K"].shape == ()
    return "yes"


def check(case):
    return "partly" if symid.check(case.true, time_limit=0).to_dict()["parameters"]["K"] == "undecided" else "yes"


def sensitivity(case):
    assert symid.sensitivity(case.true, case.inputs).to_dict()["s_max"] > 0.5
    return "yes"


def with_its_noise(case, measures):
    """A plan that uses the model's description of its noise predicts error bars."""
    return "partly" if case.true.has_noise_model and "stderr.K" not in measures else "yes"


def sweep(case):
    expected = symid.sensitivity(case.true, case.inputs).to_dict()["s_max"]
    found = symid.sweep(case.true, case.inputs)
    assert found["s_max"][0] == pytest.approx(expected, rel=1e-3)
    return with_its_noise(case, found)


def design(case):
    found = symid.design_signal(case.true, symid.Signal("square", samples=ROWS, dt=0.1), vary={"frequency": [0.3]})
    assert found.best["frequency"] == 0.3 and np.isfinite(found.best["s_min"])
    return with_its_noise(case, found.best)


def linearise(case):
    found = symid.linearise(case.true, {"u": 0.5})
    assert abs(found.response(1e-3)[0, 0, 0]) > 0.4 * GAIN
    return "partly" if found.warnings else "yes"


def frequency(case):
    omega, spectra = np.geomspace(0.1, 10, 20), []
    for name in case.conditions or [None]:
        if "sqrt" in case.true.to_toml():
            gains = GAIN / (np.sqrt(1j * omega) + 1)
        else:
            gains = symid.linearise(case.true.under(name) if name else case.true, {"u": 0.5}).response(omega).ravel()
        columns = {"omega": omega, "re": gains.real, "im": gains.imag}
        spectra.append(pd.DataFrame(columns | ({"condition": name} if name else {})))
    return is_the_gain(symid.fit_frequency(case.guessed, pd.concat(spectra), starts=1).parameters["K"].value)


def track(case):
    return is_the_gain(symid.track(case.guessed, case.data, "rls").parameters["K"].value, 0.1)


COMMANDS = {
    "simulate": simulate,
    "fit": fit,
    "validate": validate,
    "fit --each": each,
    "compile": compile_,
    "fit --segments": lambda case: fit(case, segments=2),
    "estimator": estimator,
    "check": check,
    "sensitivity": sensitivity,
    "sweep": sweep,
    "design": design,
    "linearise": linearise,
    "frequency": frequency,
    "track": track,
}


@cache
def manual():
    """The table's cell for each feature and command. A column may stand for several commands."""
    text = (Path(__file__).parents[1] / "docs" / "choosing.md").read_text(encoding="utf-8")
    lines = text.partition("## Features and commands")[2].partition("\n## ")[0].splitlines()
    header, _, *rows = ([it.strip() for it in line.strip("|").split("|")] for line in lines if line.startswith("|"))
    return {
        feature: {
            name: cell for names, cell in zip(header[1:], cells, strict=True) for name in re.findall("`(.+?)`", names)
        }
        for feature, *cells in rows
    }


def outcome(command, case):
    try:
        return command(case)
    except symid.SymidError:
        return "no"


def test_the_table_has_these_features_and_commands():
    assert list(manual()) == list(FEATURES)
    assert all(row.keys() == COMMANDS.keys() for row in manual().values())


@pytest.mark.parametrize("feature", FEATURES)
def test_each_command_does_what_the_table_says(feature):
    case = Case(feature)
    assert {name: outcome(command, case) for name, command in COMMANDS.items()} == manual()[feature]
