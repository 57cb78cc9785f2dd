import numpy as np
import pandas as pd
import pytest

from symid import Data, DataError, read_data
from symid.data.experiment import as_experiment


def numbered(*headers):
    """Data in which each column starts with its own position."""
    return Data({header: [at, at + 10] for at, header in enumerate(headers)})


@pytest.mark.parametrize(
    ("headers", "names", "positions"),
    [
        (["T", "t"], ["T"], [1, 0]),
        (["T (degC)", "t (s)"], ["T"], [1, 0]),
        (["T", "Time (sec)"], ["T"], [1, 0]),
        (["T", "Time"], [], [1]),
        (["T", "U", "Y"], ["u", "y"], [0, 1, 2]),
        (["Year", "Lynx", " Hare "], ["hare", "lynx"], [0, 2, 1]),
        (["time_s", "Flow Rate [l/min]", "speed_rpm"], ["flow_rate", "speed"], [0, 1, 2]),
        (["t", "V", "v", "v (m/s)"], ["v", "V"], [0, 2, 1]),
        (["t", "x[2]", "x[1]"], ["x1"], [0, 2]),
        (["t", "\u00b5"], ["\u03bc"], [0, 1]),
    ],
)
def test_names_find_their_columns(headers, names, positions):
    read = as_experiment(numbered(*headers), names, [])
    assert [read.time[0], *read.inputs[0]] == positions


@pytest.mark.parametrize(
    ("headers", "names", "message"),
    [
        (["t", "volts", "speed"], ["u"], "no column for 'u'; the columns are 't', 'volts' and 'speed'.*--column u="),
        (["u"], ["u"], "no column for time.*--dt"),
        (["T", "u"], ["T"], "no column for time"),
        (["T (degC)", "u"], ["u"], "no column for time"),
        (["t", "u"], ["T"], "no column for 'T'"),
        (["t", "Q_in", "Q_min", "Q_h"], ["Q"], "no column for 'Q'"),
        (["t", "y (V)", "y (mV)"], ["y"], "'y' could be column 2 .* or column 3"),
        (["t", "AB"], ["Ab", "aB"], "and so could 'aB'"),
        (["Year", "Month", "y"], ["y"], "'t' could be"),
    ],
)
def test_no_guess_is_made(headers, names, message):
    with pytest.raises(DataError, match=message):
        as_experiment(numbered(*headers), names, [])


def test_only_matches_that_could_be_wrong_are_mentioned():
    assert as_experiment(numbered("Time (s)", "u (V)", "Speed"), ["u"], ["speed"]).notes == ()
    notes = as_experiment(numbered("Time (min)", "V"), ["v"], []).notes
    assert notes == ("data: 't' is column 'Time (min)'; 'v' is column 'V'",)


def test_column_option_by_header_or_position(experiment):
    content = "clock,y,Heater (%),u\n0,1,2,3\n"
    read = experiment(content, columns={"t": "1", "u": "heater", "y": "u"})
    assert [read.time[0], read.inputs[0, 0], read.outputs[0, 0]] == [0, 2, 3]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"uu": "a"}, "nothing here is called 'uu'.*did you mean 'u'"),
        ({"u": "c"}, "no such column; the columns are"),
        ({"u": 9}, "no such column"),
        ({"u": "y"}, "no column for 'y'.*Column 'y' is taken by 'u'"),
    ],
)
def test_wrong_column_option_is_refused(experiment, columns, message):
    with pytest.raises(DataError, match=message):
        experiment("t,a,y\n0,1,2\n", columns=columns)


def test_sample_time(experiment):
    assert experiment("u,y\n1,2\n1,3\n", dt=0.5).time.tolist() == [0, 0.5]
    assert "disagrees" in experiment("t,u,y\n0,1,2\n1,1,3\n", dt=0.5).notes[0]
    assert as_experiment(Data(t=[0, 2]), [], [], dt=0.5).time.tolist() == [0, 2]


@pytest.mark.parametrize("time", [{"t": ["early", "late"]}, {"t": [1, None]}, {"Year": [1, 2], "Day": [1, 2]}, {}])
def test_time_that_is_not_needed_causes_no_error(time):
    read = as_experiment(Data(time, x=[5, 4]), ["x"], ["y"], need_time=False, need_outputs=False)
    assert (read.time.tolist(), read.has_time) == ([0, 1], False)


def test_equal_times_are_allowed():
    assert as_experiment(Data(t=[0, 1, 1, 2]), [], []).interval is None


def test_missing_input_is_filled_only_on_request(experiment):
    content = "t,u,y\n0,1,0\n1,,0\n4,5,0\n"
    with pytest.raises(DataError, match=r"line 3, column 'u'.*--fill"):
        experiment(content)
    assert experiment(content, fill="previous").inputs[:, 0].tolist() == [1, 1, 5]
    read = experiment(content, fill="linear")
    assert read.inputs[:, 0].tolist() == [1, 2, 5]
    assert "line 3: filled 1 missing value of 'u'" in read.notes[0]
    with pytest.raises(DataError, match="none before it"):
        experiment(content, fill="previous", window=(1, None))


def test_window_and_split_keep_times_and_line_numbers(saved):
    data = read_data(saved("u,y\n0,bad\n" + "".join(f"{row},1\n" for row in range(1, 10))), dt=0.1)
    part = data.window(0.1, 0.3)
    assert (part["u"].tolist(), part["y"].tolist()) == ([1, 2, 3], [1, 1, 1])
    assert part.place(0).endswith("line 3")
    first, second = data.split(0.7)
    assert (len(first), second["u"].tolist(), second["t"][0]) == (7, [7, 8, 9], 7 * 0.1)
    with pytest.raises(DataError, match="holds no rows"):
        data.window(5, 6)
    with pytest.raises(DataError, match="between 0 and 1"):
        data.split(70)


def test_callers_arrays_are_copied_and_left_alone():
    values = np.array([1.0, -999.0])
    data = read_data({"y": values}, missing=[-999])
    values[0] = 7
    np.testing.assert_array_equal(data["y"], [1, np.nan])
    assert values[1] == -999
    assert not data["y"].flags.writeable


def test_fingerprint_follows_the_numbers_and_not_the_saving(saved):
    plain = Data(t=[0, 1], y=[0.5, np.nan]).fingerprint()
    assert read_data(saved("t;y\r\n0;0,5\r\n1;NA\r\n")).fingerprint() == plain
    assert Data(t=[0, 1], y=[0.5, 0]).fingerprint() != plain


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin"),
        pd.to_timedelta([0, 1, 2], unit="h"),
        pd.period_range("2024-01-01", periods=3, freq="h"),
        pd.Index([0, 3600, 7200], name="Time (s)"),
    ],
)
def test_frame_index_is_time(index):
    frame = pd.DataFrame({"y": pd.array([1, None, 3], dtype="Int64"), "label": list("abc")}, index=index)
    read = as_experiment(frame, [], ["y"])
    assert read.time.tolist() == [0, 3600, 7200]
    np.testing.assert_array_equal(read.outputs[:, 0], [1, np.nan, 3])
    assert read.data.to_frame()["label"].tolist() == ["a", "b", "c"]


def test_masked_values_are_missing_and_complex_ones_refused():
    np.testing.assert_array_equal(Data(y=np.ma.array([1, 2], mask=[0, 1]))["y"], [1, np.nan])
    with pytest.raises(DataError, match="row 2, column 'z': complex"):
        Data(z=[1, 2j])["z"]
    with pytest.raises(DataError, match="t has 2 and y has 1"):
        Data(t=[0, 1], y=[1])
