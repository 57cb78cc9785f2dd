import csv
import io
import sys

import numpy as np
import pytest
from building import ode

import symid
from symid.recursive import ARX, Tracker, live

ORDERS = ("--orders", "2,2,1")


@pytest.fixture
def lines(rng, plant):
    u = rng.choice([-1.0, 1.0], 900)
    y = plant(u, (0, [-1.6, 0.8], [0.4, 0.2]), (300, [-1.3, 0.6], [0.9, 0.5]))
    rows = [f"{0.5 * k},{a},{'' if k == 100 else b}\n" for k, (a, b) in enumerate(zip(u, y, strict=True))]
    return ["t,u,y\n", *rows]


@pytest.fixture
def log(lines, tmp_path):
    (path := tmp_path / "log.csv").write_text("".join(lines))
    return path


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return header, np.array([[float(cell or "nan") for cell in row] for row in rows])


def test_a_file_and_a_stream_give_the_same_table(cli, lines, log, tmp_path, monkeypatch):
    files = "--output", tmp_path / "out.csv", "--plot", tmp_path / "out.svg", "--save-model", tmp_path / "out.toml"
    whole = cli("track", log, *ORDERS, "--json", *files)
    assert whole.status == 0
    np.testing.assert_allclose([whole.json["a"], whole.json["b"]], [[-1.3, 0.6], [0.9, 0.5]], atol=1e-6)
    assert "excitation level" in (tmp_path / "out.svg").read_text()
    assert symid.load(tmp_path / "out.toml").sample_time == 0.5

    monkeypatch.setattr(sys, "stdin", io.StringIO("".join(lines[:351])))
    (header, rows), (expected_header, expected) = map(
        table, (cli("track", "-", *ORDERS).out, (tmp_path / "out.csv").read_text())
    )
    assert header == expected_header and len(rows) == 350
    np.testing.assert_allclose(rows, expected[:350], rtol=1e-6, atol=1e-9)


def test_a_bad_row_ends_a_stream_but_its_state_is_kept(cli, lines, log, tmp_path, monkeypatch):
    state, rest = tmp_path / "state.json", tmp_path / "rest.csv"
    monkeypatch.setattr(sys, "stdin", io.StringIO("".join([*lines[:321], "160,1,oops\n"])))
    stopped = cli("track", "-", *ORDERS, "--save-state", state)
    assert stopped.status == 2 and "line 322" in stopped.err
    assert "already at t = 159.5" in cli("track", log, *ORDERS, "--resume", state).err
    rest.write_text("".join([lines[0], *lines[321:]]))
    resumed = cli("track", rest, *ORDERS, "--resume", state, "--save-state", state, "--json").json
    assert resumed["rows"] == 900
    np.testing.assert_allclose(resumed["a"], cli("track", log, *ORDERS, "--json").json["a"], rtol=1e-12)


def test_each_row_is_answered_before_the_next_is_read(cli, lines, tmp_path, monkeypatch):
    written = []

    def sender():
        for line in lines[:12]:
            yield line
            written.append((tmp_path / "out.csv").read_text().count("\n"))

    monkeypatch.setattr(sys, "stdin", sender())
    assert cli("track", "-", *ORDERS, "--output", tmp_path / "out.csv").status == 0
    assert written[1:] == list(range(2, 13))


def test_a_stream_keeps_a_bounded_history_and_warns_once(monkeypatch, rng):
    monkeypatch.setattr(live, "_MOST_KEPT", 32)
    tracker, said = Tracker(ARX(2, 2, 1)), []
    stream = live.Live(tracker, tracker.init(), "rows", 20, None, said.append)
    for k in range(400):
        stream.take(k, [rng.normal() if k < 100 else 1.0, rng.normal()])
    time = stream.result().time
    assert len(time) <= 33 and (time[0], time[-1]) == (0, 399)
    assert said == ["at t = 124, the last 20 samples do not excite the direction (b1, b2) = (1, -1)"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "give MODEL DATA, or DATA with --orders"),
        (["--orders", "2,2"], "three whole numbers"),
        ([*ORDERS, "--gain", "2"], "--gain is not for lddif"),
        ([*ORDERS, "--estimator", "kalman"], "unknown estimator"),
        ([*ORDERS, "--bound", "a1=3"], "NAME=LOW:HIGH"),
        ([*ORDERS, "--set", "a9=1"], "no parameter 'a9'"),
        ([*ORDERS, "--inputs", "valve"], "valve"),
        ([*ORDERS, "--window", ":0.6"], "none of its 2 rows could be used"),
        ([*ORDERS, "--filter-time", "0.1"], "is below the sample time"),
    ],
)
def test_bad_input_is_refused(cli, log, arguments, message):
    answer = cli("track", log, *arguments)
    assert answer.status == 2 and message in answer.err


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("fill", [[], ["--fill", "previous"]])
def test_a_blank_dose_is_no_dose(cli, tmp_path, monkeypatch, live, fill):
    t = np.arange(80) * 0.25
    y = sum(5 * np.exp(-0.7 * (t - time)) * (t >= time) for time in range(0, 20, 4))
    text = "t,u,x\n" + "".join(f"{time},{'' if time % 4 else 5},{value}\n" for time, value in zip(t, y, strict=True))
    (tmp_path / "doses.csv").write_text(text)
    ode("u - k*x", {"k": 0.8}, inputs={"u": {"hold": "impulse"}}).save(tmp_path / "model.toml")
    monkeypatch.setattr("sys.stdin", io.StringIO(text))
    done = cli("track", tmp_path / "model.toml", "-" if live else tmp_path / "doses.csv", "--json", *fill)
    assert done.json["parameters"]["k"]["value"] == pytest.approx(0.7, rel=0.01)
