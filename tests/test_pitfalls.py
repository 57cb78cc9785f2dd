"""Faults that users of identification tools run into. Those of ARX and recursive models are tested with them."""

import re

import numpy as np
import pytest
from building import (
    DELAYED_LAG,
    LAG,
    held_solution,
    lag_response,
    noisy,
    ode,
    positive,
    square,
    static,
    step,
    transfer,
    values_of,
)
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import symid


def test_empty_tank():
    data = step(21)
    data["x"] = held_solution(lambda _, h, u: u - 0.8 * np.sqrt(np.abs(h)), 0, *data.values())[:, 0]
    result = symid.fit(ode("u - k*sqrt(x)", {"k": 0.5}), data)
    assert result.converged
    assert result.parameters["k"].value == pytest.approx(0.8, rel=1e-4)


@pytest.mark.parametrize("integrator", ["exact", "rk4", "adaptive"])
def test_short_pulse_and_held_input(integrator):
    data = {"t": [0, 50, 50.1, 51, 100], "u": [0, 1, 0, 0, 0]}
    found = symid.simulate(ode("u - k*x", {"k": 1.0}), data, integrator=integrator).outputs["x"]
    assert_allclose(found[1:4], [0, -np.expm1(-0.1), -np.expm1(-0.1) * np.exp(-0.9)], atol=1e-7)


def test_state_at_rest_whose_sensitivity_is_not():
    found = symid.simulate(ode("b - 50*x - x^3", {"b": 0.0}, inputs=[]), {"t": [0, 1, 10]}, jacobian=True)
    assert found.jacobian["x"]["b"][-1] == pytest.approx(0.02, rel=1e-6)


def test_delay_between_samples():
    slopes = symid.simulate(DELAYED_LAG.with_values({"K": 1, "tau": 1, "L": 0.5}), step(21), jacobian=True).jacobian
    assert slopes["y"]["L"][-1] == pytest.approx(-np.exp(-1.5))
    data = square()
    result = symid.fit(DELAYED_LAG.with_values({"L": 1.0}), data | {"y": lag_response(*data.values(), 2, 1.5, 0.37)})
    assert result.parameters["L"].value == pytest.approx(0.37, rel=1e-9)


def test_repeated_poles():
    model, data = transfer("u/((T1*s + 1)*(T2*s + 1))", positive(T1=1.0, T2=1.0)), step(80)
    t = data["t"]
    assert_allclose(symid.simulate(model, data).outputs["y"], 1 - (1 + t) * np.exp(-t), atol=1e-14)
    result = symid.fit(model, data | {"y": 1 - (2 * np.exp(-t / 2) - 0.5 * np.exp(-t / 0.5)) / 1.5}, starts=1)
    assert sorted(values_of(result).values()) == pytest.approx([0.5, 2])
    assert any("T1 and T2 can be swapped" in warning for warning in result.warnings)


def test_stiff_model():
    model, data = ode({"x": "(v - x)/T", "v": "(u - x^3)/1e-6 - 1e6*v"}, {"T": 10.0}), step(11, 2.0)
    found = symid.simulate(model, data)
    expected = held_solution(
        lambda _, x, u: [(x[1] - x[0]) / 10, 1e6 * (u - x[0] ** 3 - x[1])], [0, 0], *data.values(), "Radau"
    )
    assert found.integrator == "stiff"
    assert_allclose(found.outputs["x"], expected[:, 0], atol=1e-6)
    with pytest.raises(symid.SimulationError, match="stiff"):
        symid.simulate(model, data, integrator="rk4")


def test_clock_and_size():
    data, model = square(200, 1e-3, 0.08), ode("100*(size*u - x^3/size^2 - k*x)", {"k": 1.0}, constants={"size": 1.0})
    plain = symid.simulate(model, data).outputs["x"]
    shifted = symid.simulate(model.with_values({"size": 1e-12}), data | {"t": 1.7e9 + data["t"]}).outputs["x"]
    assert_allclose(shifted * 1e12, plain, atol=1e-9)


def test_a_trial_step_that_blows_up():
    model, t = ode("a*x^2", {"a": 0.01}, 1, inputs=[]), np.arange(0, 9.6, 0.5)
    data = {"t": t, "x": 1 / (1 - 0.1 * t)}
    assert symid.fit(model, data).parameters["a"].value == pytest.approx(0.1, rel=1e-6)
    with pytest.raises(symid.SimulationError, match=r"at its guess.*state 'x'.*t = (3\.99|4)"):
        symid.fit(model.with_values({"a": 0.25}), data)


def test_zero_guess_and_mixed_scales():
    data = square()
    model = transfer("K/(tau*s + 1) * u + (c*1e15 + d/1e5*t)", {"K": 0, "tau": 1.0, "c": 1e-15, "d": 1e5})
    result = symid.fit(model, data | {"y": lag_response(*data.values(), 3, 2.2) + 4 + 0.03 * data["t"]})
    assert values_of(result) == pytest.approx({"K": 3, "tau": 2.2, "c": 4e-15, "d": 3e3}, rel=1e-8, abs=0)


@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_at_a_bound(guess):
    x, model = np.linspace(-1, 2, 50), static("a*x + b", {"a": 1.0, **positive(b=guess)})
    y = noisy(2 * x - 0.3, 0.05)
    result = symid.fit(model, {"x": x, "y": y})
    a, b = result.parameters.values()
    assert result.converged
    assert (b.value, b.status, np.isnan(b.stderr)) == (0, "at bound", True)
    assert a.value == pytest.approx(x @ y / (x @ x))
    assert a.interval[0] < a.value < a.interval[1]
    assert symid.fit(model, {"x": x, "y": 2 * x + 0.3}).parameters["b"].value == pytest.approx(0.3)


def test_only_a_product_matters():
    x = np.linspace(1, 2, 40)
    y = noisy(6 * x + 1, 0.01)
    result = symid.fit(static("a*b*x + c", {"a": 1.0, "b": 2.0, "c": 0.0}), {"x": x, "y": y})
    (slope, offset), covariance = np.polyfit(x, y, 1, cov=True)
    assert [it.status for it in result.parameters.values()] == ["undetermined", "undetermined", ""]
    assert result.to_dict()["parameters"]["c"]["value"] == pytest.approx(offset)
    product = result.combinations["a*b"]
    assert (product.value, product.stderr) == pytest.approx((slope, covariance[0, 0] ** 0.5))


def test_coloured_residuals():
    t = np.arange(4000.0)
    y = 5 + lfilter([1], [1, -0.9], noisy(0 * t, 1))
    result = symid.fit(static("level + 0*x", {"level": 1.0}), {"x": t, "y": y})
    level = result.parameters["level"]
    assert level.stderr_corrected / level.stderr == pytest.approx(np.sqrt(1.9 / 0.1), rel=0.15)
    assert any("correlated" in warning for warning in result.warnings)


@pytest.mark.parametrize("weights", ["auto", "rms"])
def test_volts_and_millivolts(weights):
    x, tables = np.linspace(0, 1, 60), {"inputs": ["x"], "parameters": {"a": 1.0, "b": 1.0}}
    first, second = noisy(2 * x + 3, 0.1), noisy(2 * np.exp(-3 * x), 0.01, 1)
    fits = [
        symid.fit(
            tables | {"outputs": {"p": "a*x + b", "q": f"{unit}*a*exp(-b*x)"}},
            {"x": x, "p": first, "q": unit * second},
            weights=weights,
        )
        for unit in (1, 1000)
    ]
    assert_allclose(*(fit.to_frame()[["value", "stderr"]] for fit in fits), rtol=1e-6)


def test_many_oscillations():
    t = np.linspace(0, 60, 1200)
    model = ode({"x": "v", "v": "-w^2*x - c*v"}, positive(w=1.0, c=0.01), {"x": 1, "v": 0}, inputs=[])
    y = noisy(np.exp(-0.01 * t) * np.cos(4.2 * t), 0.02)
    assert symid.fit(model, {"t": t, "x": y}).parameters["w"].value == pytest.approx(4.2, rel=1e-3)
    hopeless = symid.fit(
        model.to_dict() | {"parameters": {"w": {"guess": 1.0, "min": 0, "max": 2}, "c": 0.01}}, {"t": t, "x": y}
    )
    assert not hopeless.converged
    assert "did not converge" in hopeless.warnings[0]


def test_unstable_plant():
    x, u, growth = [0.0], [], np.exp(0.05)
    for reference in square(2000)["u"]:
        u.append(reference - 1.5 * x[-1])
        x.append(growth * x[-1] + (growth - 1) / 0.5 * 2 * u[-1])
    data, model = (
        {"t": 0.1 * np.arange(2000), "u": u, "x": noisy(x[:-1], 0.002)},
        ode("a*x + b*u", {"a": 0.2, "b": 1.0}),
    )
    result = symid.fit(model, data, segments=50)
    assert (result.parameters["a"].value, result.parameters["b"].value) == pytest.approx((0.5, 2), rel=2e-3)
    assert "50 segments" in result.outputs["x"].initial_state
    free = symid.fit(model, data)
    assert free.converged
    assert (free.parameters["a"].value, free.parameters["b"].value) == pytest.approx((0.5, 2), rel=2e-3)
    assert any("--segments" in warning for warning in free.warnings)


def test_missing_values():
    data = square(100)
    y = noisy(lag_response(*data.values(), 1, 2), 0.01)
    y[[0, 30, 31]] = np.nan
    result = symid.fit(LAG, data | {"y": y})
    errors = y - lag_response(*data.values(), *values_of(result).values())
    assert result.outputs["y"].samples == 97
    assert result.sse == pytest.approx(np.nansum(errors**2))
    for column, value in (("u", np.nan), ("t", 0.0)):
        with pytest.raises(symid.DataError, match="row 8"):
            symid.fit(LAG, data | {"y": y, column: np.where(np.arange(100) == 7, value, data[column])})


def test_operating_point():
    t = np.arange(200.0)
    u, again = np.where(t < 30, 40.0, 50.0), np.where(t < 50, 50.0, 35.0)
    data = {"t": t, "u": u, "y": 60 + lag_response(t, u - 40, 0.8, 25)}
    assert any('operating_point = "first"' in warning for warning in symid.fit(LAG, data).warnings)
    for mode in ("first", "estimate"):
        result = symid.fit(
            LAG.to_dict() | {"operating_point": mode},
            data,
            validate={"t": t, "u": again, "y": 68 + lag_response(t, again - 50, 0.8, 25)},
        )
        assert list(values_of(result).values()) == pytest.approx([0.8, 25, 60][: 2 + (mode == "estimate")])
        assert result.validation.outputs["y"].rmse < 1e-8
        fitted, fresh = ({"u": u[0]} | ({"y": y} if mode == "first" else {}) for u, y in ((u, 60), (again, 68)))
        assert result.to_dict()["operating_points"] == [fitted]
        assert result.validation.to_dict()["operating_points"] == [fresh]
        tables = re.findall(r"Operating point of(.*)\n.*\n  data(.*)", str(result))
        shown = [dict(zip(names.split(), map(float, row.split()), strict=True)) for names, row in tables]
        assert shown == [fitted, fresh]


def test_two_records():
    records = []
    for samples, start in ((40, 3.0), (700, -1.0)):
        data = square(samples)
        records.append(data | {"x": lag_response(*data.values(), 1, 2) + start * np.exp(-data["t"] / 2)})
    result = symid.fit(ode("(u - x)/tau", positive(tau=1.0), "unknown"), records)
    assert values_of(result) == pytest.approx({"tau": 2, "x(0)[1]": 3, "x(0)[2]": -1})


def test_a_saved_fit_reproduces_its_score(tmp_path):
    model, records = ode("u - k*x - x^3", positive(k=2.0), "unknown"), []
    for start in (1.0, -0.5):
        data = square(60, 0.3)
        records.append(
            data | {"x": noisy(held_solution(lambda _, x, u: u - x - x**3, start, *data.values())[:, 0], 0.01)}
        )
    result = symid.fit(model, records)
    assert (result.outputs["x"].kind, result.outputs["x"].initial_state) == ("simulation", "estimated (x(0))")
    symid.save_fit(result, tmp_path / "fit.json")
    for data, record in zip(records, result.records, strict=True):
        assert np.array_equal(symid.simulate(tmp_path / "fit.json", data).outputs["x"], record.simulated[:, 0])


def test_nothing_changes_silently():
    data = square(50)
    data["y"] = lag_response(*data.values(), 1, 2)
    before = {name: column.copy() for name, column in data.items()}
    symid.fit(LAG, data)
    assert all(np.array_equal(data[name], before[name]) for name in data)
    for option in ("method", "weights", "loss", "integrator"):
        with pytest.raises(symid.SymidError, match=f"unknown {option} 'nwton'"):
            symid.fit(LAG, data, **{option: "nwton"})
