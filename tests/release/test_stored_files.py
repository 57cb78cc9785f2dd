"""Files that release 0.1.0 wrote still open, and give the numbers that they gave then."""

import json
from pathlib import Path

import numpy as np
import pytest
from release import usage

import symid

CONTENTS = json.loads(Path(__file__).with_name("0.1.0").joinpath("contents.json").read_text())


def test_a_model_file():
    model, then = symid.load("model.toml"), CONTENTS["model.toml"]
    assert model.to_dict() == then["tables"]
    np.testing.assert_allclose(usage.simulated(model, "run.csv"), then["run.csv"], atol=1e-5)


@pytest.mark.parametrize("record", ["run.csv", "bump.csv"])
def test_a_saved_fit_reproduces_each_record_with_its_own_values(record):
    assert symid.load("fit.json").to_dict() == CONTENTS["fit.json"]["tables"]
    np.testing.assert_allclose(usage.simulated("fit.json", record), CONTENTS["fit.json"][record], atol=1e-8)


@pytest.mark.parametrize("name", usage.TRACKERS)
def test_a_tracker_resumes_with_the_same_numbers(name):
    tracker = usage.TRACKERS[name]()
    for field, values in usage.resumed(tracker, tracker.load(name)).items():
        np.testing.assert_allclose(values, CONTENTS[name][field], rtol=1e-8, err_msg=field)


@pytest.mark.parametrize("name", usage.SWEEPS)
def test_a_finished_sweep_computes_nothing(name):
    def written():
        return {path.name: (path.stat().st_ino, path.stat().st_mtime_ns) for path in Path(name).glob("chunk-*")}

    before, steps = written(), []
    table = usage.SWEEPS[name](store=name, progress=steps.append)
    assert table[list(CONTENTS[name])].to_dict("list") == CONTENTS[name]
    assert (written(), [step for step in steps if step.startswith("Swept")]) == (before, [])


@pytest.mark.parametrize("name", usage.SWEEPS)
def test_an_unfinished_sweep_is_completed_with_the_same_columns(name):
    Path(name, "chunk-1.npy").unlink()
    table = usage.SWEEPS[name](store=name)
    for column, values in CONTENTS[name].items():
        np.testing.assert_allclose(table[column], values, rtol=1e-8, err_msg=column)
