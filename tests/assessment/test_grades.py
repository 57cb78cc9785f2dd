"""The grade, the model errors and the mended model, against plants whose truth is known (`faulty.py`)."""

import json
import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from faulty import FAULTS, FOREIGN, PLANTS, Fault, holds, lagged, records, through

import symid

LAG = PLANTS["lag"]


def fitted(plant, fault, seed=0, **options):
    data = records(plant, fault, np.random.default_rng(seed))
    return symid.fit(plant.model, data, starts=1, **options), data


def words(result):
    return " ".join(repr(result).split())


def test_a_sound_fit_has_no_model_error_and_nothing_to_mend():
    result, _ = fitted(LAG, Fault())
    assert (result.grade, result.doubts) == ("sound", {})
    assert [it.model_error for it in result.parameters.values()] == [0, 0]
    assert result.mended() is result.model
    assert "Model error" not in repr(result)


def test_a_slight_fault_is_usable_and_says_how_far():
    result, data = fitted(LAG, FAULTS["a missing lag"])
    tau, mended = result.parameters["tau"], symid.fit(result.mended(), data, starts=1)
    quoted = float(re.search(r"Usable, to about ([\d.]+) % in tau", words(result))[1])
    assert quoted == pytest.approx(100 * (np.ptp(tau.interval) / 2 + tau.model_error) / tau.value, rel=0.1)
    assert f"tau moves from {tau.value:#.4g} to {mended.parameters['tau'].value:#.4g}" in words(result)
    assert not tau.interval[0] < 10 < tau.interval[1]
    assert all(holds(result, LAG.truth))
    assert "DO NOT RELY" not in repr(result)
    assert "Model error" in repr(result)


@pytest.mark.parametrize("fault", ["a missing lag", "a drift", "a dead zone", "a curved sensor"])
def test_a_quoted_share_is_what_the_remedy_removes(fault):
    result, data = fitted(LAG, FAULTS[fault])
    (text,) = result.doubts.values()
    removed = 1 - symid.fit(result.mended(), data, starts=1).sse / result.sse
    assert float(re.search(r"([\d.]+) % of their variance", text)[1]) == pytest.approx(100 * removed, rel=0.06)


def test_a_grave_fault_keeps_the_banner():
    result, _ = fitted(LAG, Fault(actuator=lambda u, *_: u - np.clip(u, -0.6, 0.6)))
    assert result.grade == "unreliable"
    assert repr(result).splitlines()[2].startswith("DO NOT RELY ON THIS RESULT YET")
    assert all(holds(result, LAG.truth))


def test_a_failed_fit_has_no_bound_on_its_errors():
    result, _ = fitted(LAG, Fault(), max_iterations=1)
    assert (result.grade, result.parameters["K"].model_error) == ("unreliable", math.inf)


def test_a_harmless_doubt_comes_last_and_quietly():
    blips = Fault(reading=lambda y, *_: y + 0.3 * np.isin(np.arange(len(y)), [5, 9]))
    result, _ = fitted(LAG, FAULTS["a missing lag"] + blips)
    assert list(result.doubts) == ["dynamics", "outliers"]
    assert words(result).index("[dynamics]") < words(result).index("Minor") < words(result).index("[outliers]")


@pytest.mark.parametrize("fault", [*FAULTS, *FOREIGN])
def test_the_widened_interval_holds_the_truth(fault):
    plants = [PLANTS[name] for name in ("lag", "mass", "reactor", "pendulum")]
    results = [(fitted(it, (FAULTS | FOREIGN)[fault], seed)[0], it.truth) for it in plants for seed in (1, 2)]
    assert np.mean(np.concatenate([holds(*it) for it in results])) >= 0.8
    # An error that is as large as the value would hold anything.
    assert np.median([it.parameters[name].model_error / x for it, truth in results for name, x in truth.items()]) < 0.35


WRITABLE = [
    "a missing lag",
    "a missing delay",
    "an offset",
    "a drift",
    "a dead zone",
    "a curved sensor",
    "a gain that ages",
    "a smooth input taken as held",
    "a clipped sensor",
    "experiments that differ",
    "a lag and a drift",
]


@pytest.mark.parametrize(
    ("plant", "fault"), [*(("mass", it) for it in WRITABLE), *(("tank", it) for it in WRITABLE[:5])]
)
def test_the_mended_model_is_a_model_file_without_the_fault(plant, fault, tmp_path):
    result, data = fitted(PLANTS[plant], FAULTS[fault])
    result.mended().save(tmp_path / "mended.toml")
    again = symid.fit(tmp_path / "mended.toml", data, starts=1)
    assert not again.doubts.keys() & FAULTS[fault].codes
    for name, truth in PLANTS[plant].truth.items():
        if it := again.parameters.get(name):
            assert abs(it.value - truth) < np.ptp(it.interval)


def test_a_remedy_goes_to_the_output_that_needs_it():
    random = np.random.default_rng(0)
    u, v = np.repeat(random.uniform(-1, 1, (2, 40)), 200, axis=1)
    x = through([2], [10, 1], u, 0.1) + through([1], [10, 1], v, 0.1)
    slow = lagged(3 * x, 2.0, 0.1)
    data = {"t": np.arange(800), "u": u[::10], "v": v[::10]}
    data |= {name: it[::10] + 0.02 * random.normal(size=800) for name, it in (("p", x), ("q", slow))}
    model = {
        "inputs": ["u", "v"],
        "outputs": {"p": "x", "q": "c*x"},
        "parameters": {"a": 1.5, "b": 1.5, "c": 2, "T": 8},
        "states": {"x": 0},
        "dynamics": {"x": "(a*u + b*v - x)/T"},
    }
    result = symid.fit(model, data, starts=1)
    assert "'q' show a missing lag" in result.doubts["dynamics"]
    assert all(holds(result, {"a": 2, "b": 1, "c": 3, "T": 10}))
    again = symid.fit(result.mended(), data, starts=1)
    (added,) = again.parameters.keys() - result.parameters.keys()
    assert (again.grade, again.parameters[added].value) == ("sound", pytest.approx(2, rel=0.03))


def test_a_discrete_model_is_mended():
    (data,) = records(LAG, FAULTS["a dead zone"], np.random.default_rng(0))
    tables = {"inputs": ["u"], "outputs": ["y"], "sample_time": 1, "parameters": {"a": 0.8, "b": 0.1}}
    result = symid.fit(tables | {"states": {"y": 0}, "updates": {"y": "a*y + b*u"}}, data, starts=1)
    again = symid.fit(result.mended(), data, starts=1)
    assert (list(result.doubts), again.doubts) == (["nonlinearity"], {})
    assert again.parameters["b"].value == pytest.approx(2 * (1 - math.exp(-0.1)), rel=0.03)


def test_a_model_without_time_is_not_told_to_drift():
    x = np.linspace(0, 1, 60)
    data = {"x": x, "y": 1 + 2 * x + 0.3 * x**2 + 0.01 * np.random.default_rng(0).normal(size=60)}
    result = symid.fit({"inputs": ["x"], "parameters": {"a": 1, "b": 1}, "outputs": {"y": "a + b*x"}}, data)
    assert list(result.doubts) == ["shape"]
    assert symid.fit(result.mended(), data).grade == "sound"


def test_results_keep_their_verdict_in_json_tables_and_pickles():
    result, _ = fitted(LAG, FAULTS["a drift"])
    error = result.parameters["K"].model_error
    assert error > 0
    assert result.to_dict()["grade"] == "approximate"
    assert result.to_dict()["parameters"]["K"]["model_error"] == result.to_frame().loc["K", "model_error"] == error
    assert pickle.loads(pickle.dumps(result.parameters["K"])).model_error == error


def test_errors_below_the_tolerance_are_still_examined():
    t = np.linspace(0, 10, 400)
    exact = 2 / (1 + 2 * 0.7 * t)
    model = {"outputs": ["y"], "parameters": {"k": 0.5}, "states": {"y": 2}, "dynamics": {"y": "-k*y^2"}}
    noise = 1e-7 * np.random.default_rng(0).normal(size=400)
    clean = symid.fit(model, {"t": t, "y": exact + noise})
    assert (clean.grade, clean.outputs["y"].rmse) == ("sound", pytest.approx(1e-7, rel=0.1))
    assert all(holds(clean, {"k": 0.7}))
    assert "drift" in symid.fit(model, {"t": t, "y": exact + noise + 1e-7 * t}).doubts


def test_a_right_fit_to_replicates_converges():
    x = np.repeat([1.0, 2.0, 3.0], 60)
    data = {"x": x, "y": 0.25 * x + np.random.default_rng(0).normal(size=180)}
    result = symid.fit({"inputs": ["x"], "parameters": {"a": 1}, "outputs": {"y": "a*x"}}, data)
    assert (result.converged, result.grade) == (True, "sound")


@pytest.mark.parametrize("unit", ["A", "blips"])
def test_a_unit_that_cannot_be_converted_is_a_doubt(unit):
    (data,) = records(LAG, Fault(), np.random.default_rng(0))
    model = LAG.model.to_dict() | {"inputs": {"u": {"unit": "V"}}}
    table = pd.DataFrame(data).rename(columns={"u": f"u ({unit})"})
    result = symid.fit(model, symid.read_data(table, convert_units=True), starts=1)
    assert (list(result.doubts), result.grade) == (["units"], "unreliable")


def test_a_fleet_judges_as_single_fits_do():
    kinds = [Fault(), *(it for it in (FAULTS | FOREIGN).values() if len(it.gains) == 1)]
    fleet = [records(LAG, kinds[k % len(kinds)], np.random.default_rng(k), 400)[0] for k in range(104)]
    table, singles = symid.fit_each(LAG.model, fleet), [symid.fit(LAG.model, it, starts=1) for it in fleet]
    same = table["grade"] == [it.grade for it in singles]
    # The screen lets a doubt pass that is on the verge of chance.
    assert same.mean() > 0.95
    errors = np.array([it.parameters["tau"].model_error for it in singles])
    assert table["model_error.tau"][same].to_numpy() == pytest.approx(errors[same], rel=0.02)


def test_the_command_line_saves_the_mended_model(cli, tmp_path):
    _, (data,) = fitted(LAG, FAULTS["a drift"])
    pd.DataFrame(data).to_csv(run := tmp_path / "run.csv", index=False)
    LAG.model.save(model := tmp_path / "lag.toml")
    assert cli("fit", model, run, "--save-mended", tmp_path / "mended.toml", "--json").json["grade"] == "approximate"
    assert cli("fit", tmp_path / "mended.toml", run, "--json").json["grade"] == "sound"


COMMANDS = {
    "step": [],
    "arx": ["--orders", "1,1,1", "--structure", "oe"],
    "curve": ["--column", "x=u"],
    "statespace": ["--order", 1],
    "nonlinear": ["--structure", "hammerstein", "--order", 1, "--budget", 1],
    "spectrum": [],
    "track": ["--orders", "1,1,1"],
}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_saves_and_reports(command, cli, tmp_path):
    one_step = {"command": lambda _, __, rows: 1.0 * (np.arange(rows) >= 60)} if command == "step" else {}
    (data,) = records(LAG, FAULTS["a clipped sensor"], np.random.default_rng(0), 400, **one_step)
    pd.DataFrame(data).to_csv(run := tmp_path / "<b>.csv", index=False)
    saved, page = tmp_path / "saved.json", tmp_path / "page.html"
    found = cli(command, run, *COMMANDS[command], "--save", saved, "--report", page, "--json").json
    assert found["grade"] in ("approximate", "unreliable")
    assert f'"grade": "{found["grade"]}"' in json.dumps(json.loads(saved.read_text()))
    assert all(f"[{code}]" in page.read_text() for code in found["doubts"])
    assert "<b>.csv" not in page.read_text()
    assert np.isfinite(symid.simulate(saved, data | {"x": data["u"]}).outputs["y"]).all()


@pytest.mark.parametrize("fault", ["a dead zone", "an offset"])
def test_process_noise_does_not_change_the_name_of_a_fault(fault):
    tables = {"inputs": ["u"], "outputs": ["y"], "parameters": {"K": 1, "tau": 8, "q": 0.01}, "states": {"y": 0}}
    model = tables | {"dynamics": {"y": "(K*u - y)/tau"}, "process_noise": {"y": "q"}}
    result = symid.fit(model, records(LAG, FAULTS[fault], np.random.default_rng(0)), starts=1)
    assert tuple(result.doubts) == FAULTS[fault].codes
    assert all(holds(result, LAG.truth))
