"""Guesses that escape or are ignored, aliases, and chaos."""

import numpy as np
import pytest
from building import noisy, ode, static, values_of
from scipy.integrate import solve_ivp

import symid

T = np.arange(200) / 4
SAMPLING = 8 * np.pi
TONE = {"x": T, "y": noisy(1.3 * np.cos(1.63 * T + 0.4), 0.1)}


@pytest.mark.parametrize("bounds", [{}, {"min": 0, "max": 10}, {"min": 1e-3, "max": 10, "scale": "log"}])
def test_starts_go_on_when_the_guess_escapes(bounds):
    t = np.arange(41) / 4
    model = ode("a*x^2 - b*x", {name: {"guess": 1} | bounds for name in "ab"}, 2, inputs=[])
    data = {"t": t, "x": noisy(1 / (0.4 + 0.1 * np.exp(0.5 * t)), 0.003)}
    assert values_of(symid.fit(model, data, starts=8, integrator="rk4")) == pytest.approx(
        {"a": 0.2, "b": 0.5}, rel=0.03
    )


def test_no_start_that_can_be_simulated_is_an_error():
    model = static("a*log(-1 - x^2 - a^2)", {"a": 1})
    with pytest.raises(symid.SimulationError, match="any of 5 start"):
        symid.fit(model, TONE, starts=5)


def ranged(guess):
    prior = {"mean": 2, "std": 0.5, "scale": "log"}
    unknowns = {"a": {"guess": guess, "prior": prior}, "b": {"guess": guess, "min": 0.01, "max": 10, "scale": "log"}}
    return static("a*exp(-b*x)", unknowns)


def test_ignored_guesses_have_no_say():
    data = {"x": T / 10, "y": noisy(2 * np.exp(-0.07 * T), 0.02)}
    drawn = [
        values_of(symid.fit(ranged(guess), data, ignore_guesses=True, starts=1, max_iterations=0, seed=seed))
        for guess, seed in [(0.7, 0), (5, 0), (0.7, 1)]
    ]
    assert drawn[0] == drawn[1] != drawn[2]
    results = [symid.fit(ranged(guess), data, ignore_guesses=True, starts=6) for guess in (0.7, 5)]
    assert results[0].to_dict()["starts"] == results[1].to_dict()["starts"]
    assert values_of(results[0]) == pytest.approx({"a": 2, "b": 0.7}, rel=0.02)
    assert not results[0].warnings


def test_guesses_can_be_ignored_on_the_command_line(cli, tmp_path):
    (model := tmp_path / "m.toml").write_text(
        'inputs = ["x"]\n[parameters]\na = { guess = 2, min = 0, max = 5 }\n[outputs]\ny = "a*x"'
    )
    (data := tmp_path / "d.csv").write_text("x,y\n1,2.1\n2,3.9\n3,6.0\n")
    options = ("--starts", 1, "--max-iterations", 0, "--json")
    found = [
        cli("fit", model, data, *options, *it).json["parameters"]["a"]["value"] for it in ([], ["--ignore-guesses"])
    ]
    assert found[0] == 2 != found[1]


@pytest.mark.parametrize("guess", [0, 0.2, 1, 9, 12, {}])
def test_a_frequency_is_found_below_nyquist(guess):
    result = symid.fit(static("A*cos(w*x + p)", {"A": 1, "w": guess, "p": 0.1}), TONE)
    assert values_of(result) == pytest.approx({"A": 1.3, "w": 1.63, "p": 0.4}, abs=0.04)
    assert not result.doubts


def test_an_alias_that_a_population_lands_on_is_folded_back():
    unknowns = {"A": 1, "w": {"guess": 1, "min": 0, "max": 300}, "p": {"guess": 0, "min": -30, "max": 30}}
    result = symid.fit(static("A*cos(w*x + p)", unknowns), TONE, method="evolution", max_iterations=40)
    assert values_of(result) == pytest.approx({"A": 1.3, "w": 1.63, "p": 0.4}, abs=0.04)


def test_a_guess_above_nyquist_keeps_its_alias_and_is_told_of_the_other():
    result = symid.fit(static("A*cos(w*x + p)", {"A": 1, "w": 23, "p": 0.1}), TONE)
    assert result.parameters["w"].value == pytest.approx(SAMPLING - 1.63, abs=0.01)
    assert "w = 1.63" in result.doubts["ambiguous"]
    bounded = symid.fit(static("A*cos(w*x + p)", {"A": 1, "w": {"guess": 23, "min": 13}, "p": 0.1}), TONE)
    assert (bounded.parameters["w"].value, bounded.doubts) == (pytest.approx(SAMPLING - 1.63, abs=0.01), {})


def test_two_periods_keep_the_order_of_their_guesses():
    unknowns = {"A": 1, "P": 1.1, "p": 0, "B": 1, "Q": 3, "q": 0}
    model = static("A*cos(2*pi*x/P + p) + B*cos(2*pi*x/Q + q)", unknowns)
    result = symid.fit(model, TONE | {"y": TONE["y"] + 0.5 * np.cos(7 * T - 1)})
    expected = {"A": 0.5, "P": 2 * np.pi / 7, "p": -1, "B": 1.3, "Q": 2 * np.pi / 1.63, "q": 0.4}
    assert values_of(result) == pytest.approx(expected, abs=0.1)


def test_the_mode_of_an_oscillator_has_aliases_too():
    model = {"parameters": {"k": 260, "c": 0.1}, "states": {"x": "unknown", "v": "unknown"}, "outputs": {"y": "x"}}
    model["dynamics"] = {"x": "v", "v": "-k*x - c*v"}
    result = symid.fit(model, {"t": T, "y": noisy(np.exp(-0.05 * T) * np.cos(9 * T), 0.02)})
    assert result.parameters["k"].value == pytest.approx((SAMPLING - 9) ** 2, rel=1e-3)
    assert "k = 81" in result.doubts["ambiguous"] or "k = 80.9" in result.doubts["ambiguous"]


def logistic(rows, first=0.3):
    x = [first]
    for _ in range(rows - 1):
        x.append(3.8 * x[-1] * (1 - x[-1]))
    return {"t": np.arange(rows), "x": noisy(np.array(x), 0.005)}


LOGISTIC = {"sample_time": 1, "parameters": {"r": 3}, "states": {"x": "unknown"}, "outputs": ["x"]}
LOGISTIC["updates"] = {"x": "r*x*(1 - x)"}


@pytest.mark.parametrize("rows", [60, 500])
def test_a_chaotic_map_is_fitted_in_segments(rows):
    result = symid.fit(LOGISTIC, logistic(rows))
    assert result.converged
    assert result.parameters["r"].value == pytest.approx(3.8, abs=4 * result.parameters["r"].stderr)
    assert any("segments" in it for it in result.warnings)
    assert "segments" in result.outputs["x"].initial_state
    assert "x(0)[2]" not in str(result)


def test_a_fleet_of_chaotic_records_keeps_its_columns():
    table = symid.fit_each(LOGISTIC, [logistic(60), logistic(60, 0.6)])
    assert table["r"].tolist() == pytest.approx([3.8, 3.8], abs=0.01)
    assert table["x(0)"].tolist() == pytest.approx([0.3, 0.6], abs=0.01)


def test_the_lorenz_system_from_rough_guesses():
    def lorenz(_, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    t = np.arange(1000) / 50
    states = solve_ivp(lorenz, (0, t[-1]), [-8, 7, 27], "DOP853", t, rtol=1e-9, atol=1e-9).y
    model = {"parameters": {"s": 3, "r": 10, "b": 1}, "states": dict.fromkeys("xyz", "unknown"), "outputs": list("xyz")}
    model["dynamics"] = {"x": "s*(y - x)", "y": "x*(r - z) - y", "z": "x*y - b*z"}
    readings = states + np.random.default_rng(0).normal(0, 0.2, states.shape)
    result = symid.fit(model, {"t": t, **dict(zip("xyz", readings, strict=True))}, integrator="rk4")
    assert result.converged
    assert [result.parameters[it].value for it in "srb"] == pytest.approx([10, 28, 8 / 3], rel=0.01)


def test_a_wrong_model_of_a_stable_plant_is_not_rescued_by_segments():
    walk = np.cumsum(np.random.default_rng(0).normal(size=len(T)))
    result = symid.fit(ode("-a*x", {"a": 1.0}, "unknown", inputs=[]), {"t": T, "x": walk})
    assert result.names == ("a", "x(0)")
    assert result.doubts
