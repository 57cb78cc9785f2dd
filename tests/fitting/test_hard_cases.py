"""Ordinary problems on which an optimiser, or the verdict on its result, goes wrong."""

import numpy as np
import pytest
from building import LAG, held_solution, lag_response, noisy, ode, positive, square, static, values_of, write_csv
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import symid
from symid.results.summary import Result


@pytest.mark.parametrize(("rate", "guesses"), [(0.2, (1, 0.1)), (0.2, (4e-174, 0.2)), (-0.2, (1e170, -0.19))])
def test_an_unknown_at_the_edge_of_the_numbers(rate, guesses):
    year = np.arange(2011.0, 2023)
    y = noisy(250 * np.exp(rate * (year - 2011)), 3)
    (size, b), covariance = curve_fit(lambda x, size, b: size * np.exp(b * (x - 2011)), year, y, (250, rate))
    found = symid.fit(static("a*exp(b*x)", dict(zip("ab", guesses, strict=True))), {"x": year, "y": y})
    a, by_log = found.parameters["a"], np.array([1 / size, -2011])
    assert found.converged
    assert_allclose([found.parameters["b"].value, np.log(a.value)], [b, np.log(size) - 2011 * b], rtol=1e-5)
    assert found.parameters["b"].stderr == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-3)
    assert a.stderr / a.value == pytest.approx(np.sqrt(by_log @ covariance @ by_log), rel=1e-3)
    assert found.correlations[0, 1] == pytest.approx(-1, abs=1e-4)
    assert found.to_dict()["sensitivity"]["parameters"]["a"]["s"] == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-174, 1e160])
def test_the_unit_of_an_output_changes_nothing(unit):
    x = np.linspace(0, 3, 20)
    y = noisy(2 * np.exp(-x), 0.02)
    plain, scaled = (symid.fit(static("a*exp(-b*x)", {"a": it, "b": 2.0}), {"x": x, "y": it * y}) for it in (1.0, unit))
    assert_allclose(np.array(scaled.parameters["a"].interval) / unit, plain.parameters["a"].interval, rtol=1e-5)
    assert_allclose(scaled.parameters["b"].interval, plain.parameters["b"].interval, rtol=1e-5)
    assert scaled.outputs["y"].fit_percent == pytest.approx(plain.outputs["y"].fit_percent)
    assert scaled.converged


@pytest.mark.parametrize("guess", [1e-3, 1e-17])
def test_an_optimum_many_decades_from_the_guess(guess):
    t = np.arange(25.0)
    ill = held_solution(lambda _, x, __: np.array([-1, 1]) * 5e-10 * x[0] * x[1] - [0, 0.3 * x[1]], [1e9, 40], t, t)
    parameters = {"beta": {"guess": guess, "min": 0, "max": 0.1}, "N": {"guess": 1e9, "fixed": True}}
    model = ode({"I": "beta*S*I - 0.3*I", "S": "-beta*S*I"}, parameters, {"I": 40, "S": "N"}, [])
    found = symid.fit(model, {"t": t, "I": noisy(ill[:, 1], 10)})
    assert found.converged
    assert found.parameters["beta"].value == pytest.approx(5e-10, rel=2e-3)


def test_a_profile_goes_on_where_two_terms_meet():
    x = np.linspace(0.3, 10, 100)
    y = noisy(6 * np.exp(-x / 2) - 8 * np.exp(-x / 5), 0.35, seed=3)
    found = symid.fit(static("a1*exp(-x/t1) + a2*exp(-x/t2)", {"a1": 5, "a2": -5, "t1": 2, "t2": 5}), {"x": x, "y": y})
    profile = found.profile("t1")

    def rise(t1):
        columns = np.exp(-x[:, None] / np.stack(np.broadcast_arrays(t1, np.geomspace(0.1, 1e3, 1500)), -1)[:, None])
        least = np.min(np.sum((y - (columns @ np.linalg.pinv(columns) @ y)) ** 2, axis=1))
        return (least - found.sse) / (found.sse / 96)

    assert profile.interval[0] < min(found.parameters["t1"].value, found.parameters["t2"].value)
    assert profile.interval[1] > max(found.parameters["t1"].value, found.parameters["t2"].value)
    assert_allclose([rise(end) for end in profile.interval], profile.threshold, rtol=0.05)


@pytest.mark.parametrize("noise", [{}, {"noise": 0.1}])
def test_flat_outputs_do_not_condemn_a_right_fit(noise):
    x = np.arange(30.0)
    flat = {f"z{k}": 2.05 + 0.005 * np.sin(x / 3 + k) for k in range(3)}
    outputs = {name: {"equation": text} | noise for name, text in (dict.fromkeys(flat, "2") | {"y": "a*x"}).items()}
    model = {"inputs": ["x"], "parameters": {"a": 1}, "outputs": outputs}
    found = symid.fit(model, {"x": x, "y": noisy(3 * x, 0.1), **flat})
    assert found.converged
    assert not any("poor" in warning for warning in found.warnings)
    assert not symid.fit(model, {"x": x, "y": 30 * np.sin(x / 2), **flat}).converged


@pytest.mark.parametrize("second", [{}, {"y": np.full(40, np.nan)}])
def test_an_experiment_may_lack_an_output(second, tmp_path, cli):
    x = np.arange(40.0)
    model = symid.load({"inputs": ["x"], "parameters": {"a": 1, "b": 1}, "outputs": {"y": "a*x", "z": "b*x"}})
    model.save(tmp_path / "model.toml")
    drift = 0.3 * np.sin(x / 5)
    files = [
        write_csv(tmp_path / "both.csv", {"x": x, "y": 2 * x + drift, "z": 3 * x + drift}),
        write_csv(tmp_path / "one.csv", {"x": x, "z": 3 * x - drift, **second}),
    ]
    outputs = ("--report", tmp_path / "fit.html", "--plot", tmp_path / "fit.png", "--validate", files[1])
    done = cli("fit", tmp_path / "model.toml", *files, "--json", "--details", *outputs)
    assert done.status == 0
    assert [it["samples"] for it in done.json["outputs"].values()] == [40, 80]
    assert done.json["parameters"]["b"]["value"] == pytest.approx(3)
    assert done.json["validation"]["y"]["samples"] == 0
    with pytest.raises(symid.DataError, match="no column for 'y'"):
        symid.fit(model, [{"x": x, "z": x}, {"x": x, "z": x}])


@pytest.mark.parametrize("fill", [None, "previous", "linear"])
def test_a_blank_dose_is_no_dose(fill):
    t = np.arange(6.0)
    data = symid.read_data({"t": t, "u": [np.nan, 5, np.nan, np.nan, 2, np.nan]}, fill=fill)
    found = symid.simulate(ode("u - k*x", {"k": 1.0}, inputs={"u": {"hold": "impulse"}}), data)
    assert_allclose(found.outputs["x"], 5 * np.exp(1 - t) * (t >= 1) + 2 * np.exp(4 - t) * (t >= 4))


@pytest.mark.parametrize("text", ["a*(1 - exp(-b*x))", "a*(1 - exp(-b*x)) + 1e-9"])
def test_proportional_noise_where_the_model_is_zero(text):
    x = np.arange(30.0)
    y = 10 * -np.expm1(-0.2 * x) * noisy(np.ones(30), 0.02) + 0.4 * (x == 0)
    model = static(text, positive(a=8, b=0.3), outputs={"y": {"equation": text, "noise": "proportional"}})
    whole, rest = (symid.fit(model, {"x": x[k:], "y": y[k:]}).parameters["b"] for k in (0, 1))
    assert_allclose([whole.value, whole.stderr], [rest.value, rest.stderr], rtol=0.01)


@pytest.mark.parametrize("start", [(2.6, 1.0), (0.2, -3.0), (-1.0, 7.0)])
def test_validation_finds_an_initial_state_far_from_its_guess(start):
    t = np.arange(300) * 0.1
    angle = held_solution(lambda _, x, __: [x[1], -9 * np.sin(x[0]) - 0.05 * x[1]], start, t, t)[:, 0]
    states = {"q": {"guess": 0.1}, "w": {"guess": 0}}
    model = ode({"q": "w", "w": "-g*sin(q) - b*w"}, {"g": 9, "b": 0.05}, states, [], outputs={"y": "sin(q)"})
    assert symid.validate(model, {"t": t, "y": noisy(np.sin(angle), 0.02)}).outputs["y"].rmse < 0.022


def test_an_interrupt_carries_the_best_fit_so_far():
    x, lines = np.linspace(0, 3, 20), []
    model, data = static("a*exp(-b*x)", {"a": 20.0, "b": 9.0}), {"x": x, "y": noisy(2 * np.exp(-x), 0.02)}

    def impatient(line):
        lines.append(line)
        if "iteration 2" in line:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as stop:
        symid.fit(model, data, progress=impatient)
    found = stop.value.result
    assert isinstance(found, Result)
    assert not found.converged
    assert "interrupted" in found.to_dict()["message"]
    assert f"{found.outputs['y'].rmse:.5g}" in lines[-1]
    assert values_of(found) == values_of(symid.fit(model, data, max_iterations=2))


@pytest.mark.filterwarnings("error")
def test_a_dead_sensor_determines_nothing_and_validates_nothing():
    record = square(246)
    dead = record | {"y": np.zeros(246)}
    result = symid.fit(LAG, dead)
    assert list(result.doubts) == ["poor_fit"] and "the same in every row" in str(result)
    assert {it.status for it in result.parameters.values()} == {"undetermined"}
    live = record | {"y": noisy(lag_response(record["t"], record["u"], 3, 2), 0.01)}
    assert "validation" in symid.fit(LAG, live, validate=dead).doubts


def test_an_implicit_relation_is_fitted_to_a_column_of_zeros():
    angle, model = np.linspace(0, 6, 60), {"inputs": ["x", "z"], "parameters": {"a": 0.5, "r": 1.0}}
    points = {"x": noisy(1 + 2 * np.cos(angle), 0.01), "z": noisy(2 * np.sin(angle), 0.01, 1), "y": 0 * angle}
    result = symid.fit(model | {"outputs": {"y": "sqrt((x - a)^2 + z^2) - r"}}, points, starts=1)
    assert values_of(result) == pytest.approx({"a": 1, "r": 2}, abs=0.01)
    assert result.parameters["r"].stderr == pytest.approx(0.01 / np.sqrt(60), rel=0.3)
    assert not any("every row" in it for it in result.warnings)


@pytest.mark.parametrize("least", [0, 0.1])
def test_a_gain_that_is_bounded_to_the_wrong_sign_points_to_it(least):
    data = square()
    data["y"] = noisy(-symid.simulate(LAG, data).outputs["y"], 0.01)
    bounded = symid.load(LAG).to_dict()
    bounded["parameters"]["K"] = {"guess": 1, "min": least}
    assert "the bounds, and the sign of each column" in " ".join(symid.fit(bounded, data, starts=1).warnings)
