"""Scores that neither flatter nor slander, and predicted error bars that come true."""

import json

import numpy as np
import pytest
from scipy import signal
from situations import HANDLED, STEP, levels, logged, mass, plain, wander

import symid


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_a_split_runs_on_from_the_fitted_part(random):
    record = plain(random, hold=100)
    result = symid.fit(mass(), record, split=0.7)
    errors = (symid.simulate(result, record).outputs["y"] - record["y"])[560:]
    assert result.validation.outputs["y"].rmse == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert (result.outputs["y"].samples, result.validation.outputs["y"].samples) == (560, 240)
    assert "carried on" in repr(result)
    polynomial = symid.arx(record, (2, 2, 1), structure="oe", split=0.7)
    errors = (polynomial.simulate(record)["y"] - record["y"])[560:]
    assert polynomial.validation["y"]["simulation"].rmse == pytest.approx(np.sqrt(np.mean(errors**2)))


TIMES = (5, 15, 40, 100)
SLOW_MODES = {
    "inputs": ["u"],
    "parameters": {"K": 1},
    "states": {f"x{it}": {"guess": 0} for it in TIMES},
    "dynamics": {f"x{it}": f"(K*u - x{it})/{it}" for it in TIMES},
    "outputs": {"y": " + ".join(f"x{it}" for it in TIMES)},
}


def slow_record(random, disturbance):
    u, poles = levels(random, 600), np.exp(-STEP / np.array(TIMES))
    y = sum(signal.lfilter([0, 1 - pole], [1, -pole], u) for pole in poles)
    return logged(u, y + disturbance, random, 0.001)


def test_many_initial_states_do_not_absorb_a_disturbance(random):
    upset = 0.3 * (np.arange(600) > 200)
    record = slow_record(random, upset)
    flattered, found = (symid.validate(SLOW_MODES, record, initial_samples=it) for it in ("all", None))
    assert flattered.outputs["y"].rmse < 0.1
    assert found.outputs["y"].rmse > 0.2
    assert (found.initial_samples, found.outputs["y"].samples) == (60, 540)
    assert "first 60 rows, which are not scored" in found.outputs["y"].initial_state


def test_initial_samples_are_fitted_and_not_scored(random):
    record = slow_record(random, 0.0)
    found = symid.validate(SLOW_MODES, record, initial_samples=300)
    alone = symid.validate(SLOW_MODES, {name: it[:300] for name, it in record.items()}, initial_samples="all")
    assert found.refitted == pytest.approx(alone.refitted, abs=1e-6)
    assert found.outputs["y"].samples == 300
    for rows, words in ((600, "no measured value to score"), (0, "whole number")):
        with pytest.raises(symid.SymidError, match=words):
            symid.validate(SLOW_MODES, record, initial_samples=rows)


def test_an_arx_validation_is_not_flattered(random):
    fresh = slow_record(random, 0.3 * (np.arange(600) > 200))
    clean = slow_record(random, 0.0)
    clean["y"] = symid.simulate(SLOW_MODES, clean).outputs["y"]
    flattered, found = (
        symid.arx(clean, (3, 3, 1), validate=fresh, initial_samples=it).validation["y"]["simulation"]
        for it in ("all", None)
    )
    assert flattered.rmse < 0.2 < found.rmse


def test_curve_leaves_out_whole_set_points():
    orders = []
    for seed in range(20):
        random = np.random.default_rng(seed)
        record = HANDLED["`curve`, repeated set points"].data(random)
        orders.append(symid.curve(record | {"x": record["x"] + 1e-3 * random.normal(size=120)}).order)
    assert np.median(orders) == 1
    assert max(orders) <= 4
    x, y = record["x"], record["y"]
    errors = [y[x == it] - np.polyval(np.polyfit(x[x != it], y[x != it], 2), it) for it in np.unique(x)]
    assert symid.curve(record, 2).cv_rmse == pytest.approx(np.sqrt(np.mean(np.square(errors))))


def test_predicted_error_bars_include_the_operating_point(random, tmp_path):
    model = mass('operating_point = "first"')
    inputs = {"t": STEP * np.arange(300), "u": 1.0 * (np.arange(300) >= 4)}
    predicted = symid.sweep(model, inputs, noise=0.05, store=tmp_path)["stderr.K"][0]
    clean = symid.simulate(model, inputs).outputs["y"]
    fits = [symid.fit(model, inputs | {"y": clean + 0.05 * random.normal(size=300)}, starts=1) for _ in range(150)]
    assert predicted == pytest.approx(np.std([it.parameters["K"].value for it in fits]), rel=0.15)
    assert predicted > 4 * fits[0].parameters["K"].stderr

    # A store from before that noise was counted keeps its chunks, and is not believed.
    manifest = json.loads((tmp_path / "sweep.json").read_text())
    del manifest["operating_point_noise"]
    (tmp_path / "sweep.json").write_text(json.dumps(manifest))
    np.save(tmp_path / "chunk-0.npy", old := np.load(tmp_path / "chunk-0.npy") / 8)
    assert symid.sweep(model, inputs, noise=0.05, store=tmp_path)["stderr.K"][0] == predicted
    assert np.array_equal(np.load(tmp_path / "chunk-0.npy"), old)


def test_each_member_has_its_own_rows_at_rest():
    nonlinear = mass('operating_point = "first"', more='[states]\nw = 0\n[dynamics]\nw = "u - w^3"', output='"x + w"')
    for model in (mass('operating_point = "first"'), nonlinear):
        step = symid.Signal("step", samples=200, dt=STEP)
        table = symid.sweep(model, step, settings={"start": [1.0, 10.0]}, noise=0.05)
        alone = [symid.sweep(model, step.replace(start=it), noise=0.05)["stderr.K"][0] for it in (1.0, 10.0)]
        assert table["stderr.K"].tolist() == pytest.approx(alone, rel=1e-4)
        assert alone[0] > 2 * alone[1]


def test_slow_noise_is_not_taken_for_a_fault(random):
    record = plain(random, 0.0)
    result = symid.fit(mass(), record | {"y": record["y"] + wander(random, 800, 0.9, 0.1)}, starts=1)
    assert result.doubts == {}
    assert "the residuals are correlated" in result.warnings[0]
