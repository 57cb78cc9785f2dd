"""Whatever is printed as a model, read back and evaluated by other means, is that model."""

import re

import numpy as np
import pytest
import sympy as sp
from scipy import signal

import symid
from symid.recursive import ARX


def column(text, header, count, place=1):
    """Return a column of numbers of the table that has this word in its header, by the first cell of each row."""
    lines = text.splitlines()
    first = next(k for k, line in enumerate(lines) if header in line and "--" in lines[k + 1]) + 2
    return {
        cells[0]: float(cells[place]) for cells in (re.split(r"\s{2,}", it.strip()) for it in lines[first:][:count])
    }


def slow_plant(noise, level=0.0):
    """Return a record of three lags of 100 to 300 rows."""
    rng = np.random.default_rng(0)
    u, poles = np.repeat(rng.normal(size=30), 100), np.exp(-1 / np.array([100, 200, 300]))
    y = signal.lfilter([0, np.prod(1 - poles)], np.poly(poles), u)
    return {"t": np.arange(3000.0), "u": u, "y": level + y + noise * rng.normal(size=3000)}


@pytest.mark.parametrize(
    ("x", "settings"),
    [
        (np.linspace(280, 320, 60), {"order": 3}),
        (np.linspace(0, 1, 60), {"order": 12}),
        (np.linspace(1e6, 1e6 + 0.5, 60), {"order": 1}),
        (np.linspace(20, 22, 60), {"order": 7, "terms": "odd"}),
        (np.linspace(50, 60, 60), {"basis": ["1", "log(x)", "1/x", "-x^2 + 1"]}),
    ],
)
def test_a_curve(x, settings):
    y = 1000 + np.sin(5 * (x - x[0]) / np.ptp(x)) + 1e-3 * np.random.default_rng(0).normal(size=len(x))
    result = symid.curve({"x": x, "y": y}, **settings)
    printed = sp.lambdify("x", sp.sympify(result.equations()[0].removeprefix("y = ")))
    assert printed(x) == pytest.approx(result(x), rel=0, abs=0.1 * result.rmse)
    table = column(repr(result), "Estimate", len(result.parameters))
    summed = sum(table[name] * sp.sympify(text) for name, text in result.to_dict()["basis"].items())
    assert sp.lambdify("x", summed)(x) == pytest.approx(result(x), rel=0, abs=0.2 * result.rmse)
    assert [float(it) for it in re.search(r"from (\S+) to (\S+)\.\n", repr(result)).groups()] == [x[0], x[-1]]


@pytest.mark.parametrize(("structure", "noise", "level"), [("arx", 0, 0), ("arx", 0, 500), ("oe", 1e-3, 0)])
def test_a_difference_equation(structure, noise, level):
    data = slow_plant(noise, level)
    result = symid.arx(data, (3, 1, 1), structure=structure)
    left, right = result.equations()[0].replace("- ", "-").split(" = ")
    a = [1, *map(float, re.findall(r"(\S+) [xy]\(k-\d\)", left))]
    b, offset = (float(it or 0) for it in re.match(r"(\S+) u\(k-1\)(?: \+)? ?(-?\d\S*)?", right).groups())
    simulated = result.simulate(data)["y"]
    start = signal.lfiltic([1], a, simulated[2::-1])
    printed = signal.lfilter([1], a, b * data["u"][2:-1] + offset, zi=start)[0]
    assert printed == pytest.approx(simulated[3:], rel=0, abs=1e-3)


def test_a_tracked_difference_equation():
    result = symid.track(ARX(3, 1), slow_plant(0))
    table, exact = column(repr(result), "Estimate", 4), {name: it.value for name, it in result.parameters.items()}
    printed, fitted = (it["b1"] / (1 + it["a1"] + it["a2"] + it["a3"]) for it in (table, exact))
    assert printed == pytest.approx(fitted, rel=1e-3)


def test_a_step_response_on_a_high_level():
    t = np.arange(300) / 10
    y = 101325.25 + 0.5 * (1 - np.exp(-np.maximum(t - 6, 0) / 3))
    text = repr(symid.step({"t": t, "u": 1.0 * (t >= 5), "y": y}))
    assert "G(s) = K*exp(-L*s)/(tau*s + 1)" in text
    values, level = column(text, "Estimate", 3), float(re.search(r"goes\s+from\s+(\S+)", text)[1])
    printed = level + values["K"] * (1 - np.exp(-np.maximum(t - 5 - values["L"], 0) / values["tau"]))
    assert printed == pytest.approx(y, rel=0, abs=1e-3)


def test_the_matrices_of_a_linearisation():
    plant = {"inputs": ["u"], "outputs": ["y"], "transfer": {"y": "2/(s^2 + 0.7*s + 1) * u"}}
    text = repr(symid.linearise(symid.to_discrete(plant, 1e-3)))
    a = np.column_stack([list(column(text, "y[1.2]", 2, place).values()) for place in (1, 2, 3)])
    assert np.linalg.solve(np.eye(2) - a[:, :2], a[:, 2])[0] == pytest.approx(2, rel=1e-3)
    pole = complex(re.search(r"Poles: (\S+),", text)[1])
    assert np.log(pole).real * 1000 == pytest.approx(-0.35, rel=1e-2)


def test_the_matrices_of_a_state_space_model_with_their_levels():
    rng = np.random.default_rng(0)
    u = 40 + rng.normal(size=400)
    data = {"t": np.arange(400.0), "u": u, "y": 60 + signal.lfilter([0, 1], [1, -0.5], u - 39)}
    found = symid.statespace(data, 1).to_dict()
    levels = found["operating_point"]
    printed = levels["y"] + signal.dlsim((*(found[key] for key in "abcd"), 1), u - levels["u"])[1][:, 0]
    assert printed[40:] == pytest.approx(data["y"][40:], abs=1e-6)


def test_the_terms_of_a_nonlinear_equation_with_their_scales():
    u, y = np.random.default_rng(0).uniform(-1, 1, 400), np.zeros(400)
    for k in range(1, 400):
        y[k] = 0.6 * y[k - 1] + u[k - 1] - 0.3 * u[k - 1] * y[k - 1]
    data = {"t": np.arange(400.0), "u": 3000 + u, "y": 1e5 + y}
    result = symid.nonlinear(data, structure="polynomial", order=1, budget=1)
    text = repr(result)
    centres, spreads = (column(text, "Centre", 2, place) for place in (1, 2))
    scaled = {name: (data[name] - centres[name]) / spreads[name] for name in "uy"}
    terms = re.findall(r"^  y  +(\S.*?)  +(\S+)$", text.split("Coefficient")[1].split("\n\n")[0], re.MULTILINE)
    signals = {name: scaled[name].__getitem__ for name in "uy"}
    equation = sp.lambdify("k", sum(float(value) * sp.sympify(term) for term, value in terms), [signals])
    assert equation(np.arange(10, 400)) == pytest.approx(scaled["y"][10:], abs=1e-4)


def test_typeset_equations_keep_their_digits_and_tell_names_apart():
    transfer = {"y": "(a1 - a_1)/(z^2 - 1.9967526830241*z + 0.1) * u"}
    model = {"inputs": ["u"], "outputs": ["y"], "sample_time": 1, "parameters": {"a1": 1, "a_1": 2}}
    [text] = symid.load(model | {"transfer": transfer}).latex()
    assert all(part in text for part in ("1.9967526830241 ", "0.1}", r"\mathrm{a1}", r"\mathrm{a\_1}"))


def test_the_estimates_of_a_fit_that_nearly_cancel():
    x = np.linspace(1000, 1001, 50)
    y = 0.123456789 * (x - 1000) + 1e-5 * np.random.default_rng(0).normal(size=50)
    line = {"inputs": ["x"], "parameters": {"a": 1, "b": 1}, "outputs": {"y": "a + b*x"}}
    table = column(repr(symid.fit(line, {"x": x, "y": y}, starts=1)), "Estimate", 2)
    assert table["a"] + table["b"] * x == pytest.approx(y, abs=5e-5)
