"""The command, and the process of the global test."""

import json
import pickle
import subprocess
import sys

import pytest

import symid
from symid.identifiability.check import check
from symid.identifiability.systems.preparation import prepare
from symid.identifiability.systems.work import Work

LAGS = {"v": "K/((tau1*s + 1)*(tau2*s + 1)) * u"}


@pytest.fixture
def endless(model):
    """`g` and `x0(0)` are read off at once, and the rest is far beyond the global test."""
    dynamics = {f"x{i}": f"a{i}*x{(i + 1) % 6}*x{(i + 2) % 6} - b{i}*x{i}^2 + x{(i + 3) % 6} + 1" for i in range(6)}
    names = " ".join(["g", *(f"{letter}{i}" for letter in "ab" for i in range(6))])
    return model(names, {"y": "x0", "w": "g*u"}, dynamics=dynamics, states=dict.fromkeys(dynamics, "unknown"))


@pytest.fixture
def started(monkeypatch):
    """The processes that have been started."""
    processes, popen = [], subprocess.Popen

    def start(*arguments, **options):
        processes.append(popen(*arguments, **options))
        return processes[-1]

    monkeypatch.setattr(subprocess, "Popen", start)
    return processes


def test_a_script_without_a_main_guard_gets_global_verdicts_and_no_jax(model, tmp_path):
    model("K tau1 tau2", "v", transfer=LAGS).save(tmp_path / "lags.toml")
    (tmp_path / "script.py").write_text(
        "import sys\nfrom symid.cli import main\n"
        "main(['check', 'lags.toml', '--json', '--time-limit', '100'])\n"
        "sys.exit('jax' in sys.modules)\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    answer = json.loads(done.stdout)
    assert answer["parameters"] == {"K": "global", "tau1": "local", "tau2": "local"}
    assert answer["global_test"] == "finished"


def test_out_of_time_keeps_what_was_proved_and_leaves_no_process(endless, started):
    result = check(endless, time_limit=5)
    assert result.global_test == "out of time"
    assert result.parameters["g"] == "global"
    assert {verdict for name, verdict in result.parameters.items() if name not in ("g", "x0(0)")} == {"identifiable"}
    assert "ran out of time" in str(result)
    assert [process.poll() is not None for process in started] == [True]


def test_the_worker_ends_by_itself_when_its_parent_is_gone(endless):
    system = prepare(endless, Work(1e7))
    question = pickle.dumps((system, system.unknowns, 0, 20))
    # Closing the pipe is all that a killed parent does.
    command = [sys.executable, "-m", "symid.identifiability.uniqueness.worker"]
    assert subprocess.run(command, input=question, capture_output=True, check=False).returncode == 0


def test_no_time_means_no_process(model, started):
    result = check(model("K tau1 tau2", "v", transfer=LAGS), time_limit=0)
    assert (set(result.parameters.values()), result.global_test, started) == ({"identifiable"}, "skipped", [])


def test_a_process_that_cannot_start_costs_only_the_global_verdicts(model, monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "no-python"))
    result = check(model("K", "K*u"))
    assert (result.parameters, result.global_test) == ({"K": "identifiable"}, "failed")


def test_the_command_prints_the_cure(cli, motor, tmp_path):
    motor.save(path := tmp_path / "motor.toml")
    answer = cli("check", path, "--json").json
    assert answer["parameters"] == dict.fromkeys("KRJB", "unidentifiable")
    assert (answer["free_directions"], answer["combinations"][0], answer["measure"]) == (2, "K/(J*R)", ["current"])
    shown = cli("check", path)
    assert shown.status == 0
    assert "4 of 4 unknowns cannot be identified" in shown.out


def test_set_changes_a_constant(cli, model, tmp_path):
    model("a b", "a*u + b*u^n", constants={"n": 2}).save(path := tmp_path / "model.toml")
    assert cli("check", path, "--json", "--time-limit", 0).json["free_directions"] == 0
    assert cli("check", path, "--json", "--time-limit", 0, "--set", "n=1").json["free_directions"] == 1


@pytest.mark.parametrize(
    "options", [{"time_limit": -1}, {"time_limit": float("nan")}, {"time_limit": "10"}, {"seed": -1}, {"seed": 0.5}]
)
def test_bad_options_are_refused(motor, options):
    with pytest.raises(symid.SymidError, match=next(iter(options)).replace("_", " ")):
        check(motor, **options)
