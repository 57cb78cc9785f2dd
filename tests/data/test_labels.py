"""Labels are text, in every source."""

import json
import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import symid
from symid.cli import main
from symid.data.reading import content

ALIKE = [
    ["1.1", "1.10"],
    ["007", "7"],
    ["20250314000000001", "20250314000000002"],
    ["1E5", "100000"],
    ["2D3", "2E3"],
    ["+1", "1"],
    ["drug+", "drug-"],
    ["None", "TRUE", "1"],
    ["12:30", "12:30:00"],
]
LINE = {"parameters": {"a": 1.0}, "outputs": {"y": "a*t"}}


def runs(labels, rows=3):
    time = np.tile(np.arange(rows), len(labels))
    slopes = np.repeat(np.arange(1.0, len(labels) + 1), rows)
    return pd.DataFrame({"run": np.repeat(labels, rows), "t": time, "y": slopes * time})


def saved_as(kind, frame, folder):
    path = folder / f"runs.{kind}"
    arrays = {name: np.array(frame[name].tolist()) for name in frame}
    if kind in ("csv", "tsv"):
        frame.to_csv(path, index=False, sep="," if kind == "csv" else "\t")
    elif kind == "xlsx":
        frame.to_excel(path, index=False)
    elif kind == "parquet":
        frame.to_parquet(path)
    elif kind == "npz":
        np.savez(path, **arrays)
    elif kind == "mat":
        savemat(path, arrays)
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file.update(
                {name: cells.astype("S") if cells.dtype.kind == "U" else cells for name, cells in arrays.items()}
            )
    else:
        return frame
    return path


def last_values(source):
    return {part._group: part["y"][-1] for part in symid.read_data(source).by("run")}


@pytest.mark.parametrize("kind", ["csv", "tsv", "xlsx", "parquet", "npz", "mat", "h5", "frame"])
def test_labels_that_are_one_number_stay_apart(tmp_path, kind):
    for labels in ALIKE:
        expected = {label: 2.0 * k for k, label in enumerate(labels, 1)}
        assert last_values(saved_as(kind, runs(labels), tmp_path)) == expected


@pytest.mark.parametrize("kind", ["parquet", "npz", "mat", "h5", "frame"])
def test_whole_numbers_keep_all_their_digits(tmp_path, kind):
    source = saved_as(kind, runs([2**60, 2**60 + 1]), tmp_path)
    assert last_values(source) == {str(2**60): 2, str(2**60 + 1): 4}


def test_labels_stay_apart_in_a_long_file_that_is_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr(content, "_MOST_BYTES_KEPT", 1000)
    path = saved_as("csv", runs(["1.1", "1.10", "01.1"], 10_000), tmp_path)
    assert last_values(path) == {"1.1": 9999, "1.10": 2 * 9999, "01.1": 3 * 9999}
    data = symid.read_data(path)
    path.write_text("other")
    with pytest.warns(UserWarning, match="has changed since it was read"):
        data.by("run")


def test_labels_stay_apart_in_a_part_of_a_record_and_in_a_pickled_one(saved):
    data = symid.read_data(saved("t,run,well,y\n0,1,01,1\n1,1,1,2\n2,2,01,3\n3,2,1,4\n4,2,1,5\n"))
    for part in (data.window(2, None), pickle.loads(pickle.dumps(data)).by("run")[1]):
        assert [(well._group, list(well["y"])) for well in part.by("well")] == [("01", [3]), ("1", [4, 5])]


@pytest.mark.parametrize(
    ("labels", "kind"), [([1.1, 2], "float32"), ([2**60, 2**60 + 1], "Int64"), (["01", "1"], "category")]
)
def test_labels_in_the_types_of_a_frame(labels, kind):
    assert last_values(runs(labels).astype({"run": kind})) == {str(labels[0]): 2, str(labels[1]): 4}


def test_labels_in_a_serial_monitors_log(saved):
    lines = [f"run:{run} t:{time} y:{y}" for run, time, y in runs(["007", "7"], 6).to_numpy()]
    assert last_values(saved("\n".join(lines))) == {"007": 5, "7": 10}


def test_tags_are_text(saved):
    data = symid.read_data(saved("time,tag,value\n0,1.1,5\n0,1.10,6\n1,1.1,7\n1,1.10,8\n"))
    assert (list(data["1.1"]), list(data["1.10"])) == ([5, 7], [6, 8])


def test_a_fleet_names_its_records_as_they_were_written(tmp_path):
    for labels, names in ((["1.1", "1.10"], ["1.1", "1.10"]), (["1", "2"], [1, 2])):
        fits = symid.fit_each(LINE, saved_as("csv", runs(labels), tmp_path), by="run", starts=1).reset_index()
        assert list(fits["record"]) == names and list(fits["a"]) == pytest.approx([1, 2])


def test_a_label_takes_the_condition_of_its_value_only_if_nothing_else_could_be_meant():
    def slopes(labels, conditions):
        model = {"constants": {"a": 0}, "outputs": {"y": "a*t"}, "conditions": conditions}
        return list(symid.simulate(model, {"condition": labels, "t": [1.0] * len(labels)}).to_frame()["y"])

    assert slopes(["1.10", "1.1"], {"1.1": {"a": 1}, "1.10": {"a": 2}}) == [2, 1]
    assert slopes(["0.50", "1.0"], {"0.5": {"a": 1}, "1": {"a": 2}}) == [1, 2]
    with pytest.raises(symid.DataError, match=r"there is no condition '1\.10'"):
        slopes(["1.1", "1.10"], {"1.1": {"a": 1}})
    with pytest.raises(symid.DataError, match="there is no condition '7'"):
        slopes([7], {"07": {"a": 1}, "007": {"a": 2}})


def test_a_validation_file_of_one_run_needs_no_column_of_labels(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    symid.load(LINE).save("line.toml")
    runs(["a", "b"]).to_csv("runs.csv", index=False)
    runs(["c"]).drop(columns="run").to_csv("fresh.csv", index=False)
    command = ["fit", "line.toml", "--by", "run", "--starts", "1", "--json"]
    assert main([*command, "runs.csv", "--validate", "fresh.csv"]) == 0
    assert json.loads(capsys.readouterr().out)["validation"]["y"]["rmse"] == pytest.approx(0.5 * np.sqrt(5 / 3))
    assert main([*command, "fresh.csv"]) == 2
    assert main(["validate", "line.toml", "runs.csv", "fresh.csv", "--by", "run"]) == 0
