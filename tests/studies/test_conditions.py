import json

import numpy as np
import pandas as pd
import pytest
from building import lag_response, noisy, ode, positive, square, static, transfer
from numpy.testing import assert_allclose

import symid
from symid.cli import main

T = np.linspace(0, 4, 21)
EXCHANGE = {
    "parameters": positive(on=1.0, off=0.5, early=0.2, total=3.0),
    "constants": {"pulse": 0.0},
    "states": {"a": "total", "b": 0},
    "dynamics": {"a": "off*b - on*a + where(t > 1.3, pulse, 0)", "b": "on*a - off*b"},
    "outputs": ["a", "b"],
    "conditions": {
        "before": {"on": "early"},
        "after": {"equilibrate": "before", "pulse": 2.0},
        "cut": {"equilibrate": "after", "b": "off"},
    },
}


def exchange(on, off, early, total):
    rate, since = on + off, np.maximum(T - 1.3, 0)
    a = total * off / rate + (total * off / (early + off) - total * off / rate) * np.exp(-rate * T)
    return a + 2 * (off * since - on * np.expm1(-rate * since) / rate) / rate


def test_an_equilibrium_keeps_its_total_and_has_exact_derivatives():
    found = symid.simulate(EXCHANGE, {"condition": ["after"] * 21, "t": T}, jacobian=True)
    values = {"on": 1.0, "off": 0.5, "early": 0.2, "total": 3.0}
    assert_allclose(found.outputs["a"], exchange(**values), rtol=2e-6)
    for name, value in values.items():
        slope = (exchange(**values | {name: value + 1e-6}) - exchange(**values | {name: value - 1e-6})) / 2e-6
        assert_allclose(found.jacobian["a"][name], slope, atol=1e-4)
    with pytest.raises(symid.SimulationError, match="never come to rest under 'after'"):
        symid.simulate(EXCHANGE, {"condition": ["cut"] * 21, "t": T})


@pytest.mark.parametrize("rate", [1e-7, 1e6])
def test_an_equilibrium_is_found_in_any_unit_of_time(rate):
    conditions = {"full": {"level": 9.0}, "drain": {"equilibrate": "full"}}
    model = ode("k*(level - x^2)", {"k": rate}, 1.0, (), constants={"level": 0.0}, conditions=conditions)
    found = symid.simulate(model, {"condition": ["drain"] * 21, "t": T / rate})
    assert_allclose(found.outputs["x"], 3 / (1 + 3 * T), rtol=1e-5)


def lags(tmp_path):
    """Three runs: two share a time constant, and each has its own gain factor."""
    record, tables = square(200), []
    for k, (name, tau, factor) in enumerate((("cold", 3.0, 1.0), ("cool", 3.0, 0.8), ("hot", 1.0, 0.5))):
        y = noisy(lag_response(record["t"], record["u"], 2 * factor, tau, 0.37), 0.01, k)
        tables.append(pd.DataFrame({"run": name, **record, "y": y}))
        tables[-1].drop(columns="run").to_csv(tmp_path / f"{name}.csv", index=False)
    pd.concat(tables).to_csv(tmp_path / "all.csv", index=False)
    (tmp_path / "table.csv").write_text("name;factor;tau\ncold;;low\ncool;0,8;low\nhot;0,5;high\n")
    model = transfer("K*factor*exp(-L*s)/(tau*s + 1) * u", positive(K=1.0, tau=2.0, L=0.3), constants={"factor": 1})
    model.save(tmp_path / "model.toml")
    return model


def test_a_table_sets_constants_and_groups_for_files_or_for_the_groups_of_one(tmp_path, monkeypatch, capsys):
    lags(tmp_path)
    monkeypatch.chdir(tmp_path)
    results = []
    for data in (
        ["cold.csv", "cool.csv", "hot.csv"],
        ["all.csv", "--by", "run", "--save", "fit.json", "--plot", "p.png"],
    ):
        assert main(["fit", "model.toml", *data, "--conditions", "table.csv", "--json", "--starts", "1"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    found = results[1]["parameters"]
    assert results[0]["parameters"] == found and set(found) == {"K", "L", "tau_low", "tau_high"}
    for name, truth in {"K": 2, "L": 0.37, "tau_low": 3, "tau_high": 1}.items():
        assert abs(found[name]["value"] - truth) < 4 * found[name]["stderr"] < 0.1
    assert not results[1]["doubts"] and results[1]["conditions"]["hot"]["samples"] == 200
    assert symid.validate("fit.json", "hot.csv").outputs["y"].rmse == pytest.approx(0.01, rel=0.15)


def test_one_condition_gives_what_the_plain_model_does_with_fixed_steps_and_a_set_start():
    plain = ode("k*u - c*x^3", {"k": 1.0, "c": 0.5, "x0": 0.4}, "x0")
    study = ode("k*u - c*x^3", {"k": 1.0, "c": 0.5, "x0": 0.4}, 7.0, conditions={"only": {"x": "x0"}})
    record = square(100)
    ours, theirs = (symid.simulate(it, record | {"condition": ["only"] * 100}, jacobian=True) for it in (study, plain))
    assert ours.integrator == "rk4"
    assert_allclose(ours.to_frame().drop(columns="condition"), theirs.to_frame(), atol=1e-5)


def test_conditions_can_make_a_product_identifiable():
    model = ode("(a + b*heat)*u - x", {"a": 1.0, "b": 1.0}, constants={"heat": 1.0})
    assert set(symid.check(model, time_limit=0).parameters.values()) == {"unidentifiable"}
    study = model.with_conditions({"cold": {"heat": 0}, "hot": {"heat": 2}})
    assert set(symid.check(study, time_limit=0).parameters.values()) == {"identifiable"}


def test_starts_are_spread_over_the_bounds_and_their_optima_are_sorted():
    x = np.geomspace(1e-4, 1e4, 80)
    model = static("exp(-log(x/peak)^2)", {"peak": {"guess": 1e-3, "min": 1e-4, "max": 1e4, "scale": "log"}})
    result = symid.fit(model, {"x": x, "y": noisy(np.exp(-(np.log(x / 500) ** 2)), 0.02)}, starts=8)
    optima = result.to_dict()["starts"]["optima"]
    assert result.parameters["peak"].value == pytest.approx(500, rel=0.05)
    assert optima[0] == 0 and list(optima) == sorted(optima) and optima[-1] > 100
    assert len(symid.plots.optima(result).axes[0].lines[0].get_xdata()) == len(optima)


@pytest.mark.parametrize("kind", [{"scale": "log"}, {"distribution": "laplace"}])
def test_the_error_bars_of_other_noise_match_the_spread_of_the_estimates(kind):
    x, random = np.linspace(1, 2, 150), np.random.default_rng(0)
    model = symid.load({"inputs": ["x"], "parameters": {"a": 1.0}, "outputs": {"y": {"equation": "a*x", **kind}}})
    draws = (
        2 * x * random.lognormal(0, 0.3, 150) if "scale" in kind else random.laplace(2 * x, 0.3) for _ in range(60)
    )
    found = [symid.fit(model, {"x": x, "y": y}, starts=1).parameters["a"] for y in draws]
    assert 0.75 < np.std([it.value for it in found]) / np.mean([it.stderr for it in found]) < 1.3
    assert sum(it.interval[0] < 2 < it.interval[1] for it in found) >= 52


@pytest.mark.parametrize(
    ("conditions", "message"),
    [
        ({"a": {"puls": 1}}, "conditions.a.puls: .*did you mean 'pulse'"),
        ({"a": {"pulse": "erly"}}, "did you mean 'early'"),
        ({"a": {"equilibrate": "b"}, "b": {"equilibrate": "a"}}, "before itself"),
        ({"a": {"on": 1.0}}, "every condition sets it"),
    ],
)
def test_a_bad_condition_is_refused(conditions, message):
    with pytest.raises(symid.ModelError, match=message):
        symid.load(EXCHANGE | {"conditions": conditions})


def test_data_without_a_condition_is_refused():
    with pytest.raises(symid.DataError, match="nothing says which of the conditions"):
        symid.simulate(EXCHANGE, {"t": T})
    with pytest.raises(symid.DataError, match="did you mean 'after'"):
        symid.simulate(EXCHANGE, {"t": T, "condition": ["aftr"] * 21})
