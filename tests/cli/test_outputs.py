"""Nothing is lost: outputs are tried before the work, and one that fails costs none of the others."""

import contextlib
import io
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from building import LAG, lag_response, noisy, square, step, write_csv

import symid

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses the devices and links of Linux")

FIT = "--save a.json --save-model a.toml --plot a.png"
SIGNAL = "signal step --samples 3 --dt 1"
LIVE = "track - --orders 1,1,1"
# Each command that writes files, and its options that do.
COMMANDS = {
    "demo": FIT,
    "fit lag.toml run.csv": f"{FIT} --report a.html",
    "frequency lag.toml response.csv": FIT,
    "simulate lag.toml run.csv": "--output a.csv --plot a.png",
    "validate lag.toml run.csv": "--plot a.png",
    "compare lag.toml first_order run.csv": "--plot a.png",
    "sensitivity lag.toml run.csv": "--plot a.png",
    "linearise lag.toml": "--save-model a.toml --plot a.png",
    SIGNAL: "--output a.csv --plot a.png",
    "sweep lag.toml run.csv --vary tau=1,2": "--output a.csv --plot a.png",
    "design lag.toml --signal square --samples 50 --dt 1 --vary frequency=0.1,0.2": "--output a.csv --plot a.png",
    "step bump.csv --method two-point": "--save-model a.toml --plot a.png",
    "arx run.csv --orders 1,1,1": "--save-model a.toml --plot a.png",
    "curve run.csv --column x=t --order 1": "--save-model a.toml --plot a.png",
    "track run.csv --orders 1,1,1": "--output a.csv --save-state a.json --save-model a.toml --plot a.png",
}
each_command = pytest.mark.parametrize(("command", "outputs"), COMMANDS.items(), ids=[it.split()[0] for it in COMMANDS])


def full(name):
    return f"Error: {name}: cannot be written: No space left on device"


def errors(text):
    return sorted(line for line in text.splitlines() if line.startswith("Error: "))


def run(command, **streams):
    """In a process of its own, since Python flushes its streams once more as it ends."""
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, "-m", "symid", *command.split()], text=True, check=False, **streams)


@contextlib.contextmanager
def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as stream:
        yield stream


def full_disk():
    return Path("/dev/full").open("w")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, data in (("run.csv", square()), ("bump.csv", step(200) | {"u": np.arange(200) >= 20})):
        write_csv(name, data | {"y": noisy(lag_response(*data.values(), 3, 2), 0.02)})
    gain = 2 / (3j * (omega := np.geomspace(0.01, 10, 30)) + 1)
    write_csv("response.csv", {"omega": omega, "re": gain.real, "im": gain.imag})
    LAG.save("lag.toml")
    return tmp_path


@each_command
def test_every_bad_path_is_refused_before_the_work(cli, command, outputs):
    words = outputs.replace("a.", "/proc/a.").split()
    done = cli(*command.split(), *words)
    assert (done.status, done.out) == (2, "")
    assert [line.split(": ")[1] for line in errors(done.err)] == sorted(words[1::2])


@pytest.mark.parametrize(
    ("option", "name", "cause"),
    [
        ("--output", "n" * 300, "File name too long"),
        ("--output", "dangling", "its folder does not exist"),
        ("--output", "loop", "Too many levels of symbolic links"),
        ("--output", "locked", "it is read-only"),
        ("--output", ".", "it is a folder"),
        ("--output", "run.csv/a.csv", "Not a directory"),
        ("--output", "/dev/fd/987", "not open for writing"),
        ("--output", "alias", "already uses"),
        ("--store", "/proc", "no file can be made"),
        ("--store", "/proc/store", "no file can be made"),
        ("--store", "nowhere/store", "its folder does not exist"),
        ("--store", "n" * 300, "File name too long"),
        ("--store", "dangling", "not a folder"),
        ("--store", "locked", "not a folder"),
    ],
    ids=lambda word: word[:20],
)
def test_a_bad_path_is_refused_with_its_cause(cli, option, name, cause):
    Path("dangling").symlink_to("nowhere/a.csv")
    Path("loop").symlink_to("loop")
    Path("locked").touch(0o444)
    Path("alias").hardlink_to("run.csv")
    done = cli("sweep", "absent.toml", "run.csv", option, name)
    assert done.status == 2
    assert done.err.startswith(f"Error: {name}: ") and cause in done.err and done.err.count("\n") == 1


@each_command
def test_files_are_written_when_printing_fails(cli, command, outputs):
    with full_disk() as stream, contextlib.redirect_stdout(stream):
        done = cli(*command.split(), *outputs.split(), "--json")
    assert (done.status, errors(done.err)) == (2, [full("standard output")])
    assert all(Path(name).stat().st_size for name in outputs.split()[1::2])


@each_command
def test_every_file_is_tried_and_every_failure_reported(cli, command, outputs):
    for name in (names := outputs.split()[1::2]):
        Path(name).symlink_to("/dev/full")
    done = cli(*command.split(), *outputs.split(), "--json")
    assert (done.status, errors(done.err)) == (2, sorted(map(full, names)))
    assert done.json


def test_a_plot_that_cannot_be_drawn_costs_nothing_else(cli, monkeypatch):
    def fail(*_, **__):
        raise OverflowError("too many\ncells")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    monkeypatch.setattr("matplotlib.mathtext.math_to_image", lambda *_, **__: None)
    done = cli("fit", "lag.toml", "run.csv", *FIT.split(), "--report", "a.html")
    report, plot = errors(done.err)
    assert (done.status, plot) == (2, "Error: a.png: failed with OverflowError: too many cells")
    assert report.startswith("Error: a.html: written without the plot 'Data and model'")
    assert symid.load("a.json").to_toml() == symid.load("a.toml").to_toml()
    assert all(words in Path("a.html").read_text() for words in ("Left out: the plot", "Converged after"))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("demo --profile tua", "did you mean 'tau'"),
        ("frequency lag.toml response.csv --profile tua", "did you mean 'tau'"),
        ("fit lag.toml run.csv --only K --profile tau", "unknown 'tau'"),
        ("fit lag.toml run.csv --noise Y=1", "did you mean 'y'"),
        ("fit lag.toml run.csv --noise y=-1", "cannot be -1"),
        ("fit lag.toml run.csv --zero-input response.csv", "response.csv"),
        ("fit two.toml run.csv --noise y=1", "for every output"),
    ],
)
def test_a_bad_analysis_is_refused_before_the_fit(cli, command, cause):
    symid.load({"inputs": ["u"], "parameters": {"K": 1}, "outputs": {"y": "K*u", "t2": "K"}}).save("two.toml")
    done = cli(*command.split(), "--save", "a.json")
    assert (done.status, done.out, Path("a.json").exists()) == (2, "", False)
    assert cause in done.err


def test_an_analysis_that_fails_does_not_lose_the_fit(cli):
    done = cli("fit", "lag.toml", "run.csv", "--profile", "K[2]", "--profile", "tau", "--save", "a.json", "--json")
    assert (done.status, list(done.json["profiles"]), Path("a.json").exists()) == (2, ["tau"], True)
    assert "'K[2]'" in done.err


@pytest.mark.parametrize("command", ["--help", "fit --help", "--version", "models first_order", "data run.csv", SIGNAL])
@pytest.mark.parametrize(("broken", "cause"), [(full_disk, "No space left on device"), (closed_pipe, "Broken pipe")])
def test_a_failure_to_print_is_one_line(command, broken, cause):
    with broken() as stream:
        done = run(command, stdout=stream)
    assert (done.returncode, done.stderr) == (2, f"Error: standard output: cannot be written: {cause}\n")


def test_standard_output_that_was_never_open_is_an_error(cli):
    with contextlib.redirect_stdout(None):
        done = cli(*SIGNAL.split())
    assert (done.status, done.err) == (2, "Error: standard output: cannot be written: Bad file descriptor\n")


def test_a_warning_that_cannot_be_shown_stops_nothing(cli):
    with full_disk() as stream, contextlib.redirect_stderr(stream):
        done = cli("fit", "lag.toml", "run.csv", "--max-iterations", 0, "--plot", "a.png")
    assert (done.status, Path("a.png").exists()) == (1, True)


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1", "log"])
@pytest.mark.parametrize(("mode", "before"), [("w", ""), ("a", "old\n")])
def test_standard_output_as_a_file_erases_nothing(cli, name, mode, before):
    Path("log").write_text("old\n")
    with Path("log").open(mode) as stream:
        print("first", file=stream, flush=True)
        assert run(f"{SIGNAL} --output {name} --json", stdout=stream).returncode == 0
    table, json = cli(*SIGNAL.split()).out, cli(*SIGNAL.split(), "--json").out
    assert Path("log").read_text() == f"{before}first\n{table}{json}"


def test_pipes_and_terminals_as_files(cli):
    table = cli(*SIGNAL.split()).out
    assert run(f"{SIGNAL} --output /dev/stderr").stderr == table
    screen, terminal = os.openpty()
    with os.fdopen(screen) as shown, os.fdopen(terminal, "w") as stream:
        assert run(f"{SIGNAL} --output /dev/stdout", stdout=stream).returncode == 0
        assert [shown.readline() for _ in range(4)] == table.splitlines(keepends=True)


def test_several_outputs_follow_what_is_printed():
    text = run("fit lag.toml run.csv --save /dev/stdout --save-model /dev/stdout").stdout
    assert text.index("Converged") < text.index('"kind": "symid fit"') < text.index("\n[parameters]")


@pytest.mark.parametrize("rows", ["", "t,u,y\n", "t,valve,y\n0,1,2\n"])
def test_live_tracking_erases_nothing_before_its_first_row(cli, monkeypatch, rows):
    Path("a.csv").write_text("yesterday")
    monkeypatch.setattr(sys, "stdin", io.StringIO(rows))
    assert cli(*LIVE.split(), "--output", "a.csv").status == 2
    assert Path("a.csv").read_text() == "yesterday"


def test_live_tracking_does_not_overwrite_its_input():
    with Path("run.csv").open() as rows:
        assert "already uses" in run(f"{LIVE} --output run.csv", stdin=rows).stderr


def test_live_tracking_keeps_its_results_after_a_bad_row(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO(Path("run.csv").read_text() + "30,1,oops\n"))
    done = cli(*LIVE.split(), "--save-state", "/dev/full", "--save-model", "a.toml", "--json")
    assert (done.status, len(errors(done.err)), done.json["rows"]) == (2, 2, 300)
    assert symid.load("a.toml").sample_time == pytest.approx(0.1)


def test_live_tracking_keeps_its_state_when_the_disk_is_full(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO(Path("run.csv").read_text()))
    done = cli(*LIVE.split(), "--output", "/dev/full", "--save-state", "a.json")
    assert (done.status, errors(done.err)[0], Path("a.json").exists()) == (2, full("/dev/full"), True)


@pytest.mark.parametrize("output", ["", "--output /dev/stdout"])
def test_live_tracking_ends_quietly_when_its_reader_leaves(output):
    with Path("run.csv").open() as rows, closed_pipe() as stream:
        done = run(f"{LIVE} {output} --save-state a.json", stdin=rows, stdout=stream)
    assert (done.returncode, done.stderr, Path("a.json").exists()) == (0, "", True)
