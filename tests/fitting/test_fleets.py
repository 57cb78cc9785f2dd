import json
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from building import DELAYED_LAG, LAG, held_solution, lag_response, noisy, ode, positive, square, static, write_csv
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.signal import lfilter

import symid
from symid.compiler.records import experiment_for
from symid.estimation.procedure import Settings
from symid.estimation.traced.batch import portable, stacked
from symid.fitting.fleet.job import FleetJob, stepping_for

TANK = ode("b*u - k*x - x^3", positive(b=1.0, k=0.7), "unknown", derived={"gain": "b/k"})
WAVE = static("a*sin(w*x)", {"a": {"guess": 1.0, "min": 0}, "w": {"guess": 1.0, "min": 0, "max": 10}})
X = np.linspace(0, 10, 120)


def tank(seed):
    """Of its own length, times and input."""
    random = np.random.default_rng(seed)
    rows, b, k = random.integers(100, 125), random.uniform(0.8, 1.5), random.uniform(0.4, 1.0)
    t = np.cumsum(random.uniform(0.05, 0.4, rows))
    u = np.repeat(random.uniform(-2, 2, 25), 5)[:rows]
    return {
        "t": t,
        "u": u,
        "x": noisy(held_solution(lambda t, x, u: b * u - k * x - x**3, 0.3, t, u)[:, 0], 0.02, seed),
    }


def waves(count=128):
    return [{"x": X, "y": noisy(2 * np.sin((0.95 + 0.001 * k) * X), 0.05, k)} for k in range(count)]


def in_a_process(code, **environment):
    """With the names of this file."""
    script = f"import runpy, sys; sys.path[:0] = {sys.path!r}; exec({code!r}, runpy.run_path({__file__!r}))"
    return subprocess.run([sys.executable, "-c", script], env=os.environ | environment, capture_output=True, text=True)


def assert_like_single_fits(table, model, records, numbers):
    for k in numbers:
        one = symid.fit(model, records[k])
        assert table["converged"][k] == one.converged
        for name, it in (one.parameters | one.derived).items():
            assert abs(table[name][k] - it.value) < 0.01 * it.stderr
            assert table[f"stderr.{name}"][k] == pytest.approx(it.stderr, rel=1e-3)
            assert table[f"stderr_corrected.{name}"][k] == pytest.approx(it.stderr_corrected, rel=0.05)
            assert table[f"high.{name}"][k] - table[name][k] == pytest.approx(it.interval[1] - it.value, rel=0.05)
        for name, it in one.outputs.items():
            assert_allclose(
                table.loc[k, [f"rmse.{name}", f"fit_percent.{name}"]].astype(float),
                [it.rmse, it.fit_percent],
                rtol=1e-4,
            )


def test_records_of_any_lengths_and_times_equal_single_fits_and_bad_ones_spoil_no_other():
    records = [tank(seed) for seed in range(8)] * 13
    records[9] = records[9] | {"x": np.full(len(records[9]["t"]), np.nan)}
    records[10] = {"t": records[10]["t"], "x": records[10]["x"]}
    records[11] = {name: it[:2] for name, it in records[11].items()}
    records[12] = records[12] | {"u": 1e200 * records[12]["u"]}
    records[13] = records[13] | {"x": noisy(records[13]["x"], 0.2)}
    records[14] = records[14] | {"x": records[14]["x"] + lfilter([0.03], [1, -0.8], noisy(0 * records[14]["t"], 1))}
    records[15] = "missing.csv"
    table = symid.fit_each(TANK, records, chunk_size=32)
    assert list(np.flatnonzero(~table["converged"])) == [9, 10, 11, 12, 15]
    causes = {
        9: "no values of 'x'",
        10: "'u'",
        11: "cannot determine 3",
        12: "cannot be simulated",
        13: "the fleet's median",
    }
    assert all(
        table["closer_look"][k] and cause in table["reason"][k] for k, cause in (causes | {15: "missing.csv"}).items()
    )
    assert table["stderr_corrected.b"][14] > 1.5 * table["stderr.b"][14]
    assert_like_single_fits(table, TANK, records, [0, 1, 2, 13, 14])
    # A record's neighbours in the lanes have no say.
    assert_allclose(table["b"][16:].to_numpy().reshape(-1, 8), np.tile(table["b"][:8], (11, 1)), rtol=1e-12)


def test_a_straggler_gets_the_full_search():
    records = waves()
    records[70] = {"x": X, "y": noisy(2 * np.sin(2.6 * X), 0.05)}
    table = symid.fit_each(WAVE, records, chunk_size=32)
    assert table["converged"].all() and table["w"][70] == pytest.approx(2.6, abs=0.01)
    assert_like_single_fits(table, WAVE, records, [0, 70])


def test_delays_and_operating_points_equal_single_fits_and_the_intervals_hold():
    model, data = symid.load(DELAYED_LAG.to_dict() | {"operating_point": "first"}), square(200)
    u, delays = data["u"] * (data["t"] > 1), np.linspace(0.1, 0.9, 200)
    records = [
        {"t": data["t"], "u": 5 + u, "y": noisy(20 + lag_response(data["t"], u, 2.2, 1.3, delay), 0.05, k)}
        for k, delay in enumerate(delays)
    ]
    table = symid.fit_each(model, records)
    assert_like_single_fits(table, model, records, range(0, 200, 50))
    for name, truth in {"K": 2.2, "tau": 1.3, "L": delays}.items():
        assert 0.9 <= np.mean((table[f"low.{name}"] < truth) & (truth < table[f"high.{name}"])) <= 0.99


def test_a_killed_fleet_resumes_with_identical_results(tmp_path):
    options = f"chunk_size=32, store={str(tmp_path / 'store')!r}, progress=lambda it: '64 of' in it and os._exit(9)"
    assert in_a_process(f"symid.fit_each(WAVE, waves(), {options})").returncode == 9
    sorted((tmp_path / "store").glob("chunk-*"))[0].write_text('[{"cut')
    records, shown = waves(), []
    resumed = symid.fit_each(WAVE, records, store=tmp_path / "store", progress=shown.append)
    assert len(shown) == 3
    assert_frame_equal(resumed, symid.fit_each(WAVE, records, chunk_size=32), check_exact=True)
    records[5] = records[100]
    assert symid.fit_each(WAVE, records, store=tmp_path / "store")["w"][5] == pytest.approx(resumed["w"][100])
    with pytest.raises(symid.SymidError, match="different fleet"):
        symid.fit_each(WAVE, records, weights="rms", store=tmp_path / "store")


def test_a_cluster_that_loses_a_worker_gives_the_same_table():
    distributed, expected = pytest.importorskip("distributed"), symid.fit_each(WAVE, waves(320), chunk_size=32)
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(_):
            if victims:
                os.kill(victims.pop(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

        table = symid.fit_each(WAVE, waves(320), chunk_size=32, client=client, progress=kill_one)
    assert not victims
    assert_frame_equal(table, expected, check_exact=True)


def test_several_devices_share_a_fleet():
    flags = "--xla_force_host_platform_device_count=3"
    printed = in_a_process("print(*symid.fit_each(WAVE, waves())['w'])", XLA_FLAGS=flags)
    assert_allclose(
        np.array(printed.stdout.split(), float), symid.fit_each(WAVE, waves(), chunk_size=32)["w"], rtol=1e-9
    )


@pytest.mark.parametrize(
    "model", [TANK, symid.load(DELAYED_LAG.to_dict() | {"outputs": {"x": "y"}})], ids=["lanes", "delay"]
)
def test_the_fleet_lowers_for_cuda_without_cpu_tricks(model):
    experiment = experiment_for(model, tank(0))
    job = FleetJob(model, Settings(), stepping_for(model, experiment, Settings()), "gpu", 64)
    scheme, tasks = job.scheme_and_tasks([experiment])
    program = jax.jit(portable(scheme, is_cpu=False, shares_record=False))
    text = program.trace(*stacked(tasks, 64, False)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "custom_call"))


def cells():
    data = square(80)
    parts = [
        pd.DataFrame(data | {"cell": name, "y": noisy(lag_response(data["t"], data["u"], gain, 1.5), 0.02, k)})
        for k, (name, gain) in enumerate({"=B": 2.0, "$A$": 3.0, "7": 4.0}.items())
    ]
    return pd.concat(parts).sort_values("t", kind="stable")


def test_groups_of_one_table():
    for table in (symid.fit_each(LAG, cells(), by="cell"), symid.fit_each(LAG, cells().groupby("cell", sort=False))):
        assert list(map(str, table["record"])) == ["=B", "$A$", "7"]
        assert_allclose(table["K"], [2, 3, 4], rtol=0.02)
    with pytest.raises(symid.DataError, match="by='cell'"):
        symid.fit_each(LAG, cells())
    with pytest.raises(symid.DataError, match="data row 3, column 'cell': the cell is blank"):
        symid.fit_each(LAG, cells().assign(cell=[1, 2, np.nan] * 80), by="cell")


def test_the_command_fits_groups_and_files(cli, tmp_path):
    frame, path, table = cells(), tmp_path / "cells.csv", tmp_path / "fits.csv"
    frame.iloc[10, frame.columns.get_loc("u")] = np.nan
    frame.to_csv(path, index=False)
    LAG.save(lag := tmp_path / "lag.toml")
    each = ("fit", lag, path, "--each", "--by", "cell")
    answer = cli(*each, "--output", table, "--plot", tmp_path / "spread.png")
    assert answer.status == 1 and "2 of 3 converged" in answer.out
    assert "(cell = $A$), line 12, column 'u'" in " ".join((answer.out + answer.err).split())
    assert list(pd.read_csv(table)["record"]) == ["'=B", "$A$", "7"] and (tmp_path / "spread.png").stat().st_size
    fits = cli(*each, "--window", ":5", "--fill", "previous", "--json").json["fits"]
    assert [it["outputs"]["y"]["samples"] for it in fits] == [51] * 3
    assert_allclose([it["parameters"]["K"]["value"] for it in fits], [2, 3, 4], rtol=0.02)
    files = [
        write_csv(tmp_path / f"{k}.csv", dict(it[["t", "u", "y"]].items()))
        for k, (_, it) in enumerate(cells().groupby("cell"))
    ]
    answer = cli("fit", lag, *files, "--each", "--json", "--store", tmp_path / "store")
    assert answer.status == 0 and [it["record"] for it in answer.json["fits"]] == list(map(str, files))
    assert json.loads((tmp_path / "store" / "fleet.json").read_text())["format"] == 1
    assert "--split is for one fit" in cli(*each, "--split", "0.5").err
    if jax.default_backend() == "cpu":
        assert all("no GPU" in cli("fit", lag, files[0], "--device", "gpu", *more).err for more in ([], ["--each"]))


def test_the_summary_leaves_out_guesses_and_says_a_shared_note_once(cli, tmp_path):
    records = [square(200) for _ in range(4)]
    for k, it in enumerate(records):
        it["u"] = it["u"] * (k > 0)
        it["y"] = noisy(lag_response(it["t"], it["u"], 3, 2), 0.01, k)
    table = pd.concat(pd.DataFrame(it).assign(cell=k) for k, it in enumerate(records))
    table.rename(columns={"t": "time [min]"}).to_csv(tmp_path / "cells.csv", index=False)
    symid.load(LAG).save(tmp_path / "lag.toml")
    command = "fit", tmp_path / "lag.toml", tmp_path / "cells.csv", "--each", "--by", "cell"
    assert cli(*command, "--json").json["spread"]["K"]["lowest"] == pytest.approx(3, rel=0.02)
    assert " ".join(cli(*command).err.split()).count("is column 'time [min]' (and so in 3 more)") == 1


def test_records_whose_noise_is_near_the_tolerance_stay_in_the_batch(monkeypatch):
    model, record = ode("b*u - k*x - x^3", positive(b=1.0, k=0.7)), square(300)
    clean = held_solution(lambda t, x, u: 1.1 * u - 0.6 * x - x**3, 0, record["t"], record["u"])[:, 0]
    records, alone, original = [record | {"x": noisy(clean, 3e-6, seed)} for seed in range(100)], [], FleetJob._row
    monkeypatch.setattr(FleetJob, "_row", lambda *given: alone.append(1) or original(*given))
    table = symid.fit_each(model, records)
    assert len(alone) < 10
    assert np.mean((table["low.k"] < 0.6) & (table["high.k"] > 0.6)) > 0.88
