"""Logs with two clocks, with rows that pad them, or from a database."""

import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symid
from symid.data.experiment import as_experiment

K = np.arange(40)
U, Y = 1.0 * (K >= 10), 1 + K / 8


def stamps(seconds):
    return (pd.Timestamp("2025-01-14 09:00") + pd.to_timedelta(np.floor(seconds), "s")).astype(str)


def read(columns, /, **options):
    text = columns if isinstance(columns, str) else pd.DataFrame(columns).to_csv(index=False)
    return symid.read_data(io.StringIO(text), **options)


def experiment(columns, /, **options):
    return as_experiment(read(columns, **options), ["u"], ["y"])


@pytest.mark.parametrize(
    ("header", "own", "seconds"),
    [
        ("Time_ms", 45730375000 + K * 10 / 0.0864, 10 * K),
        ("Time_ms", 45730375000 + K * 0.25 / 0.0864, 0.25 * K),
        ("Time (s)", 250 * K, 0.25 * K),
        ("Time", K, 7 * K),
        ("Time", 5 * K, 6 * K),
        ("Time", 90000 + 100 * (K // 3) + 20 * (K % 3), 20 * K),
        ("Time (ms)", 7000 * K % 65536, 7 * K),
        ("Time (ms)", np.random.default_rng(0).integers(5, 50, 40), 7 * K),
        ("Runtime (h)", np.full(40, 1234.5), 60 * K),
        ("Test time (s)", 10 * K, 10 * K + 100 * (K > 20)),
        ("Time", np.full(40, np.nan), 7 * K),
    ],
)
def test_timestamps_overrule_a_time_that_contradicts_them(header, own, seconds):
    columns = {header: own, "Logged": stamps(seconds), "u": U, "y": Y}
    found = experiment(columns)
    assert_allclose(found.time, seconds)
    assert f"column 'Logged': it is the time, since '{header}'" in " ".join(found.notes)
    assert_allclose(read(columns, columns={"t": header})["t"], own)


def test_seconds_since_1970_are_timestamps_too():
    assert_array_equal(experiment({"time": K, "timestamp": 1736845200 + 7 * K, "u": U, "y": Y}).elapsed, 7 * K)


@pytest.mark.parametrize(
    ("header", "own", "seconds", "note"),
    [
        ("Time_ms", 1005 * K, K, ""),
        ("Time", 2.5 * K, 2.5 * K, ""),
        ("Time", K, 60 * K, "by 'Logged', its unit is min"),
        ("Time (s)", K, 0 * K, ""),
        ("Time (s)", K, K // 15, "if that is the time"),
        ("Time (min)", K**2, 100 * K + 30 * (K % 3), "if that is the time"),
        ("t", K, 7 * K, "if that is the time"),
    ],
)
def test_a_time_stands_if_the_timestamps_agree_or_cannot_serve(header, own, seconds, note):
    found = experiment({header: own, "Logged": stamps(seconds), "u": U, "y": Y})
    assert_array_equal(found.time, own)
    assert note in " ".join(found.notes) and (note or "Logged" not in " ".join(found.notes))


@pytest.mark.parametrize("pause", [0, 5000])
def test_each_run_of_a_file_keeps_its_own_time(pause):
    columns = {"run": K // 20, "Time": 5 * (K % 20), "Logged": stamps(5 * K + pause * (K // 20)), "u": U, "y": Y}
    for part in read(columns).by("run"):
        assert_array_equal(as_experiment(part, ["u"], ["y"]).time, 5 * K[:20])


@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Asia/Jerusalem", "2024-03-29 00:00"),
        ("Africa/Cairo", "2024-04-25 22:00"),
        ("Africa/Cairo", "2024-10-31 21:00"),
        ("America/Nuuk", "2024-03-31 01:00"),
        ("America/Sao_Paulo", "2018-02-18 02:00"),
        ("Asia/Tehran", "2021-03-21 20:30"),
        ("Australia/Lord_Howe", "2024-10-05 15:30"),
        ("Europe/Berlin", "2024-03-31 01:00"),
    ],
)
@pytest.mark.parametrize("form", ["even", "hourly", "uneven", "tags", "newest first"])
def test_a_change_of_the_clocks_is_noticed_on_any_day(zone, change, form):
    steps = {"hourly": np.full(40, 3600), "uneven": np.random.default_rng(0).integers(5, 200, 40)}.get(form, [60] * 40)
    seconds = np.cumsum(steps) - steps[0]
    start = datetime.fromisoformat(change).replace(tzinfo=UTC) - timedelta(seconds=int(seconds[20]) - 2)
    local = [f"{(start + timedelta(seconds=int(it))).astimezone(ZoneInfo(zone)):%F %T}" for it in seconds]
    table = pd.DataFrame({"time": local, "u": U, "y": Y})
    if form == "tags":
        table = table.melt("time", ignore_index=False).sort_index()
    text = (table[::-1] if form == "newest first" else table).to_csv(index=False)
    with pytest.raises(symid.DataError, match=r"daylight-saving.*--timezone"):
        experiment(text)
    found = as_experiment(symid.read_data([io.StringIO(text)], join=True, timezone=zone), ["u"], ["y"])
    assert_array_equal(found.elapsed, seconds)


def test_an_hour_that_is_missing_on_another_day_is_a_pause():
    found = experiment({"time": stamps(seconds := 60 * K + 3600 * (K > 20)), "u": U, "y": Y})
    assert_array_equal(found.time, seconds)
    assert "is an hour out of step" in " ".join(found.notes)


def rows(times, prefix=""):
    return "".join(f"{prefix}{time},{u},{y}\n" for time, u, y in zip(times, U, Y, strict=True))


def clock(seconds):
    return [f"{it // 3600}:{it // 60 % 60:02d}:{it % 60:02d}" for it in seconds]


@pytest.mark.parametrize(
    ("times", "padding", "step"),
    [
        (K, "0,0,0\n" * 5, 1),
        (K, "0,0,0\n", 1),
        (K, "0,,\n" * 5, 1),
        (K, "NaN,NaN,NaN\n" * 5, 1),
        (K, "#N/A,0,#N/A\n" * 5, 1),
        (K, "-999,-999,-999\n" * 5, 1),
        (K, "40,,\n41,,\n", 1),
        (clock(60 * K), "0:00:00\n" * 5, 60),
        (clock(1800 * K), "0:00:00,0,0\n" * 5, 1800),
        (clock(3600 * K), "0:00:00\n" * 5, 3600),
        (stamps(K), "1970-01-01 00:00:00,0,0\n" * 5, 1),
        (stamps(K), "0,0,0\n" * 5, 1),
    ],
)
def test_rows_that_pad_a_run_are_left_out(times, padding, step):
    found = experiment("time,u,y\n" + rows(times) + padding)
    assert_array_equal(np.column_stack([found.time, found.inputs, found.outputs]).T, [step * K, U, Y])
    notes = " ".join(found.notes)
    assert f"line 42: left out the last {padding.count(chr(10))} row(s)" in notes and "midnight" not in notes


def test_each_run_and_each_array_may_be_padded():
    text = "run,t,u,y\n" + "".join(rows(K, f"{run},") + f"{run},0,0,0\n" * 3 for run in "ab")
    assert [len(it) for it in read(text).by("run")] == [40, 40]
    padded = {name: np.pad(values, (0, 9)) for name, values in {"t": K, "u": U, "y": Y}.items()}
    assert len(symid.read_data(padded | {"row": np.arange(49), "gain": np.full(49, 2.0)})) == 40


def test_rows_that_say_something_are_no_padding():
    with pytest.raises(symid.DataError, match="line 42, column 't': time runs backwards"):
        experiment("t,u,y\n" + rows(K) + "0,0,1.5\n0,0,1.5\n")
    assert len(read("t,u,y\n" + rows(K[::-1] + 1) + "0,0,0\n")) == 41
    assert len(read("t,u,y\n" + rows(K) + "39,0,0\n" * 3)) == 43
    assert len(read("run,t,u,y\n" + rows(K, "a,") + "b,0,0,0\n" * 2).by("run")) == 2
    assert len(as_experiment(read("t,u,y\n" + rows(K) + "40,,\n"), [], ["y"])) == 41


def annotated(kind, names, *series):
    kinds = [kind if it == "_value" else "string" for it in names]
    lines = [
        "#group,false,false,true,true" + ",false" * len(names),
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339," + ",".join(kinds),
        "#default,_result,,," + "," * len(names),
        ",result,table,_start,_stop," + ",".join(names),
    ]
    for number, own in enumerate(series):
        table = pd.DataFrame({"_time": [f"2025-03-14T09:00:{k:02d}Z" for k in K], "_measurement": "rig", **own})
        query = f",,{number},2025-03-14T08:00:00Z,2025-03-14T10:00:00Z,"
        lines += [query + ",".join(map(str, row)) for row in table[names].to_numpy()]
    return "\r\n".join(lines) + "\r\n\r\n"


NAMES = ["_time", "_value", "_field", "_measurement"]
OF_U, OF_Y = {"_field": "u", "_value": U}, {"_field": "y", "_value": Y}


@pytest.mark.parametrize(
    "text",
    [
        annotated("double", NAMES, OF_U, OF_Y),
        annotated("double", ["host", *NAMES[::-1]], OF_U | {"host": "a"}, OF_Y | {"host": "b"}),
        annotated("double", ["_time", "_measurement", "u", "y"], {"u": U, "y": Y}),
        annotated("boolean", NAMES, OF_U | {"_value": np.where(U, "true", "false")})
        + annotated("string", NAMES, {"_field": "mode", "_value": "auto"})
        + annotated("double", ["sensor", *NAMES], OF_Y | {"sensor": 7}),
    ],
)
def test_a_databases_annotated_csv(text):
    found = experiment(text)
    assert_array_equal(np.column_stack([found.time, found.inputs, found.outputs]).T, [K, U, Y])


def test_the_sensors_of_one_field_stay_apart():
    series = [OF_U | {"at": "07"}, OF_Y | {"at": "07"}, OF_Y | {"at": "7", "_value": -Y}]
    plain = pd.concat(
        pd.DataFrame({"time": K, "tag": it["_field"], "value": it["_value"], "at": f"no{it['at']}"}) for it in series
    )
    for table, name in ((annotated("double", [*NAMES, "at"], *series), "y.7"), (plain.to_csv(index=False), "y.no7")):
        with pytest.raises(symid.DataError, match="'y' could be"):
            experiment(table)
        assert_array_equal(experiment(table, columns={"y": name}).outputs[:, 0], -Y)
