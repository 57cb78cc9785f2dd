"""Files that a release wrote still open, and give the numbers that they gave then."""

from pathlib import Path

import numpy as np
import pytest
from release import usage
from release.baselines import FOLDERS, recorded

import symid


@pytest.fixture(params=FOLDERS)
def release(request):
    return request.param


@pytest.fixture
def contents(release, folder):
    return recorded(release, "contents")


def test_a_model_file(contents):
    model, then = symid.load("model.toml"), contents["model.toml"]
    assert model.to_dict() == then["tables"]
    np.testing.assert_allclose(usage.simulated(model, "run.csv"), then["run.csv"], atol=1e-5)


@pytest.mark.parametrize("record", ["run.csv", "bump.csv"])
def test_a_saved_fit_reproduces_each_record_with_its_own_values(record, contents):
    assert symid.load("fit.json").to_dict() == contents["fit.json"]["tables"]
    np.testing.assert_allclose(usage.simulated("fit.json", record), contents["fit.json"][record], atol=1e-8)


@pytest.mark.parametrize("name", usage.TRACKERS)
def test_a_tracker_resumes_with_the_same_numbers(name, contents):
    tracker = usage.TRACKERS[name]()
    for field, values in usage.resumed(tracker, tracker.load(name)).items():
        np.testing.assert_allclose(values, contents[name][field], rtol=1e-8, err_msg=field)


@pytest.mark.parametrize("name", usage.SWEEPS)
def test_a_finished_sweep_computes_nothing(name, contents):
    def written():
        return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path(name).glob("chunk-*")}

    before, steps = written(), []
    table = usage.SWEEPS[name](store=name, progress=steps.append)
    assert table[list(contents[name])].to_dict("list") == contents[name]
    assert (written(), [step for step in steps if step.startswith("Swept")]) == (before, [])


@pytest.mark.parametrize("name", usage.SWEEPS)
def test_an_unfinished_sweep_is_completed_with_the_same_columns(name, contents):
    Path(name, "chunk-1.npy").unlink()
    table = usage.SWEEPS[name](store=name)
    for column, values in contents[name].items():
        np.testing.assert_allclose(table[column], values, rtol=1e-8, err_msg=column)


@pytest.mark.parametrize("release", ["0902267"])
def test_a_model_file_with_conditions_events_and_constraints(contents):
    assert symid.load("study.toml").to_dict() == contents["study.toml"]["tables"]


@pytest.mark.parametrize("release", ["0902267"])
def test_a_finished_fleet_computes_nothing(contents):
    steps, then = [], contents["store-of-fleet"]
    table = usage.fleet(store="store-of-fleet", progress=steps.append)
    assert (table[list(then)].to_dict("list"), steps) == (then, [])
