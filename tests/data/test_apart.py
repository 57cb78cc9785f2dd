import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symid
from symid.data.experiment import as_experiment

START = pd.Timestamp("2024-03-14 09:00")
# The valve is logged when it moves, and the temperature at uneven times.
MOVES, LEVELS = np.array([-50.0, 103, 517, 800]), np.array([40.0, 60, 45, 55])
TIMES = np.round(np.arange(0, 1200, 10) + np.random.default_rng(0).uniform(0, 3, 120), 3)
TAGS = {"u": "FC1.OP", "y": "TI1.PV"}


def temperature(t):
    return 20 + sum(
        0.25 * step * -np.expm1(-np.maximum(t - at, 0) / 120)
        for at, step in zip(MOVES[1:], np.diff(LEVELS), strict=True)
    )


def stamps(seconds):
    return START + pd.to_timedelta(seconds, "s")


def historian():
    parts = [
        ("FC1.OP", MOVES, LEVELS, "%"),
        ("TI1.PV", TIMES, temperature(TIMES), "degC"),
        ("PUMP", [5, 7], ["Auto", "Hand"], ""),
    ]
    frames = [
        pd.DataFrame({"Tag": tag, "Timestamp": stamps(t), "Value": values, "Unit": unit, "Quality": "Good"})
        for tag, t, values, unit in parts
    ]
    return pd.concat(frames, ignore_index=True)


def check(data):
    fit = symid.fit("first_order", data, starts=1)
    assert_allclose([fit.parameters[it].value for it in ("K", "tau")], [0.25, 120], rtol=1e-6)
    return fit


@pytest.mark.parametrize("order", ["by tag", "by time", "newest first"])
def test_a_row_for_each_reading(tmp_path, order):
    frame = historian()
    frame.loc[30, ["Value", "Quality"]] = 0, "Bad"
    frame = frame if order == "by tag" else frame.sort_values("Timestamp", ascending=order == "by time")
    frame.to_csv(path := tmp_path / "log.csv", index=False)
    fit = check(symid.read_data(path, columns=TAGS, missing=["Bad"]))
    assert fit.outputs["y"].samples == 119 and any("1 reading(s) of quality 'Bad'" in it for it in fit.warnings)
    assert (fit.parameters["tau"].unit, fit.outputs["y"].unit, fit.outputs["y"].column) == ("s", "degC", "TI1.PV")


@pytest.mark.parametrize(("good", "bad"), [(192, 24), (0, 2147483648), ("OK", "Uncertain"), (None, "stale")])
def test_qualities(good, bad):
    frame = historian().assign(Quality=lambda it: np.where(it.index == 30, bad, good))
    assert len(symid.read_data(frame)["TI1.PV"]) == 119


def test_a_table_of_readings_still_serves_as_it_stands():
    frame = pd.DataFrame({"name": ["a", "b"] * 4, "t": np.repeat(np.arange(4), 2), "value": np.arange(8)})
    assert_array_equal(
        as_experiment(symid.read_data(frame, columns={"y": "value"}, window=(1, 2)), [], ["y"]).outputs.T,
        [[2, 3, 4, 5]],
    )
    assert_array_equal(as_experiment(frame, ["a"], ["b"]).outputs.T, [[1, 3, 5, 7]])
    with pytest.raises(symid.DataError, match="no column for 'c'; the columns are 'a' and 'b'"):
        as_experiment(frame, ["a"], ["c"])


def test_a_window_keeps_the_input_in_force_and_a_split_goes_by_time():
    data = symid.read_data(historian(), columns=TAGS, window=(200, None))
    found = as_experiment(data, ["u"], ["y"])
    assert 200 <= found.time[0] < 215 and found.inputs[0] == 60
    early, late = (as_experiment(it, ["u"], ["y"]) for it in data.split(0.5))
    assert_array_equal(np.append(early.time, late.time), found.time)
    assert abs(len(early) - len(late)) < 3


@pytest.mark.parametrize(
    ("hold", "expected"), [("zero", [1, 1, 1, 3, 3]), ("linear", [1, 1.5, 2, 3, 3]), ("impulse", [1, 0, 0, 3, 0])]
)
def test_inputs_follow_their_hold_and_outputs_are_never_filled(hold, expected):
    frame = pd.DataFrame({"tag": list("uuyyyy"), "t": [0, 4, -1, 1, 2, 5], "value": [1, 3, 6, 7, 8, 9]})
    found = as_experiment(frame, ["u"], ["y"], holds={"u": hold}, impulses=["u"] * (hold == "impulse"))
    assert_array_equal(np.hstack([found.inputs, found.outputs]).T[:, -5:], [expected, [np.nan, 7, 8, np.nan, 9]])
    assert any("left out 1 reading(s) of 'y'" in it for it in found.notes) == (hold != "impulse")


@pytest.mark.parametrize(
    "header", ["Time (s),u,Time (s),y", "t_u,u,t_y,y", "u time,u,y time,y", "Time [s],u,Time [ms],y"]
)
def test_a_clock_for_each_signal(tmp_path, header):
    second = pd.DataFrame({"t": TIMES * (1000 if "ms" in header else 1), "y": temperature(TIMES)})
    frame = pd.concat([pd.DataFrame({"t": MOVES, "u": LEVELS}), second], axis=1)
    frame.to_csv(path := tmp_path / "log.csv", index=False, header=header.split(","))
    assert check(path).outputs["y"].samples == 120


def test_clocks_after_their_signals_or_side_by_side():
    frame = pd.DataFrame({"u": [1, 2], "Time": [0, 4], "y": [5, 6], "Time.1": [1, 2]})
    assert_array_equal(as_experiment(frame, ["u"], ["y"]).time, [0, 1, 2, 4])
    assert "clocks that differ" in symid.read_data(frame[["Time", "Time.1", "u", "y"]]).notes[0]


@pytest.fixture
def files(tmp_path):
    pd.DataFrame({"time": stamps(MOVES).tz_localize("UTC"), "value": LEVELS}).to_csv(
        tmp_path / "valve.csv", index=False
    )
    local = stamps(TIMES).tz_localize("UTC").tz_convert("Europe/Berlin")
    pd.DataFrame({"time": local, "value": temperature(TIMES)}).to_csv(tmp_path / "y.csv", index=False)
    return tmp_path / "valve.csv", tmp_path / "y.csv"


def test_a_file_for_each_signal(cli, files, tmp_path):
    check(symid.read_data(list(files), join=True, columns={"u": "valve"}))
    joined = (*files, "--join", "--column", "u=valve")
    signals = cli("data", *joined, "--json", "--plot", tmp_path / "data.png").json["signals"]
    assert [(it["name"], it["used_as"], it["readings"]) for it in signals] == [("valve", "u", 4), ("y", "", 120)]
    assert cli("step", *joined, "--window", ":500", "--json").json["time_constant"] == pytest.approx(120, rel=1e-4)
    assert cli("track", "first_order", *joined, "--json").json["rows"] == 124
    assert "give --join" in cli("step", *files).err and "--each" in cli("fit", "first_order", *joined, "--each").err
    pd.DataFrame({"t": TIMES, "y": TIMES}).to_csv(files[1], index=False)
    assert "cannot be lined up" in cli("data", *joined).err


def test_methods_that_need_even_rows_ask_for_resampling(cli, files):
    arguments = ("arx", *files, "--join", "--column", "u=valve", "--orders", "1,1,1", "--window", "60:")
    assert "--resample" in cli(*arguments).err
    done = cli(*arguments, "--resample", 10, "--json")
    assert done.json["derived"]["time_constant"]["value"] == pytest.approx(120, rel=0.01) and "resampled" in done.err
    assert "error bars are too narrow" in " ".join(cli(*arguments, "--resample", 1).err.split())


def test_resampling_keeps_pulses_and_gaps():
    frame = {"t": [0, 1, 2, 2.25, 3, 4, 20, 21], "u": [1, 1, 5, 1, 1, 1, 1, 1], "y": [0, 1, 2, 2.25, 3, 4, 20, 21]}
    found = as_experiment(symid.read_data(frame, resample=1), ["u"], ["y"])
    assert_array_equal(found.inputs[:5, 0], [1, 1, 2, 1, 1])
    assert_array_equal(found.outputs[:, 0], [0, 1, 2, 3, 4, *[np.nan] * 15, 20, 21])
    with pytest.raises(symid.DataError, match="must give from 2"):
        as_experiment(symid.read_data(frame, resample=1e-12), ["u"], ["y"])
