import io
import json
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from building import DELAYED_LAG, LAG, lag_response, noisy, square, write_csv

import symid
from symid.cli import _COMMANDS
from symid.report.figures import picture
from symid.report.tables import csv_text
from symid.spec.loading import bundled_folder

MARKUP = '<script>alert(1)</script> [bold]$\\oops{$ \x1b[31m "&'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = square()
    write_csv("run.csv", data | {"y": noisy(lag_response(*data.values(), 3, 2, 0.45), 0.02)})
    DELAYED_LAG.save("model.toml")
    LAG.save("lag.toml")
    return tmp_path


def test_demo_gives_the_least_squares_optimum_of_the_column(cli):
    found = cli("demo", "--json").json
    assert [it["value"] for it in found["parameters"].values()] == pytest.approx([0.006031, 2.103, 0.424], rel=0.005)
    assert found["sse"] == pytest.approx(0.931, rel=0.005)


def test_fit_save_and_use_again(cli, folder):
    options = ("--validate", "run.csv", "--save", "fit.json", "--save-model", "fitted.toml", "--plot", "fit.png")
    done = cli("fit", "model.toml", "run.csv", "--set", "K=1", *options, "--details", "--profile", "L", "--json")
    assert (done.status, done.err) == (0, "")
    assert done.json["parameters"]["L"]["value"] == pytest.approx(0.45, abs=0.01)
    assert done.json["profiles"]["L"]["interval"] == pytest.approx(done.json["parameters"]["L"]["interval"], rel=1e-3)
    assert done.json["validation"]["y"]["rmse"] == pytest.approx(done.json["outputs"]["y"]["rmse"])
    assert Path("fit.png").read_bytes().startswith(b"\x89PNG")
    for model in ("fit.json", "fitted.toml"):
        simulated = pd.read_csv(io.StringIO(cli("simulate", model, "run.csv").out))
        assert np.sum((simulated["y"] - pd.read_csv("run.csv")["y"]) ** 2) == pytest.approx(done.json["sse"], rel=1e-12)
    assert cli("validate", "fit.json", "run.csv", "--json").json["outputs"]["y"]["kind"] == "simulation"


def test_a_saved_fit_of_the_first_format_still_opens(cli):
    saved = Path(__file__).with_name("saved_fit_format_1.json")
    stored = json.loads(saved.read_text())["result"]
    data = bundled_folder() / "distillation_column.csv"
    assert cli("validate", saved, data, "--json").json["outputs"]["y"]["rmse"] == pytest.approx(
        stored["outputs"]["y"]["rmse"]
    )


def test_columns_time_step_and_split(cli, folder):
    pd.read_csv("run.csv").drop(columns="t").set_axis(["Valve", "Level"], axis=1).to_csv("other.csv", index=False)
    renamed = cli("fit", "model.toml", "other.csv", "--dt", 0.1, "--column", "u=Valve", "--column", "y=2", "--json")
    assert renamed.json["sse"] == pytest.approx(cli("fit", "model.toml", "run.csv", "--json").json["sse"])
    halves = cli("fit", "model.toml", "run.csv", "--split", 0.5, "--json").json
    assert halves["outputs"]["y"]["samples"] == halves["validation"]["y"]["samples"] == 150


def test_a_fit_that_does_not_converge_exits_with_1(cli, folder):
    done = cli("fit", "model.toml", "run.csv", "--max-iterations", 1)
    assert done.status == 1
    assert "NOT CONVERGED" in done.out
    assert "Warning: the fit did not converge" in done.err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("fit model.toml absent.csv", "absent.csv"),
        ("fit absent.toml run.csv", "absent.toml"),
        ("fit run.csv model.toml", "not valid TOML"),
        ("fit model.toml run.csv --set k=1", "did you mean 'K'"),
        ("fit model.toml run.csv --set K=fast", "not a finite number"),
        ("fit model.toml run.csv --set tau=-1", "outside its bounds"),
        ("fit model.toml run.csv --weights non", "did you mean 'none'"),
        ("fit model.toml run.csv --save run.csv", "already uses"),
        ("fit model.toml run.csv --save nowhere/fit.json", "folder does not exist"),
        ("fit model.toml run.csv --plot fit.txt", ".png"),
        ("fit model.toml run.csv --profile tua", "did you mean 'tau'"),
        ("fit model.toml run.csv --tolerance 0", "tolerance"),
        ("fit dc_motor run.csv", "no column"),
        ("fit --jsno model.toml run.csv", "No such option"),
        ("models nothing", "unknown model"),
        ("compare model.toml run.csv", "two or more"),
        ("sweep model.toml", "either"),
        ("sweep model.toml run.csv --vary K=1:2:99999999999", "limit"),
        ("design lag.toml --signal square --samples 100", "--dt"),
        ("design lag.toml --signal square --samples 100 --dt 1 --rate 2", "cannot be used"),
        ("design lag.toml --signal square --samples 100 --dt 1 --robust mean", "needs a fit"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, folder, arguments, words):
    done = cli(*arguments.split())
    assert (done.status, done.out) == (2, "")
    assert words.lower() in done.err.lower()


def test_analysis_commands(cli, folder):
    assert (
        cli("compare", "lag.toml", "model.toml", "run.csv", "--plot", "a.svg", "--json").json["models"][0]["unknowns"]
        == 3
    )
    assert cli("sensitivity", "lag.toml", "run.csv", "--plot", "b.pdf", "--json").json["ranking"] == ["K", "tau"]
    assert cli("linearise", "lag.toml", "--plot", "c.png", "--json").json["poles"] == [[-0.5, 0.0]]
    assert list(
        cli("simulate", "lag.toml", "run.csv", "--jacobian", "--plot", "d.png", "--json").json["jacobian"]["y"]
    ) == ["K", "tau"]
    gain = 2 / (3j * (omega := np.geomspace(0.01, 10, 30)) + 1)
    write_csv("response.csv", {"omega": omega, "re": gain.real, "im": gain.imag})
    assert cli("frequency", "auto", "response.csv", "--plot", "e.png", "--json").json["parameters"]["T1"][
        "value"
    ] == pytest.approx(3)
    assert len(list(folder.glob("[a-e].*"))) == 5


def test_design_commands(cli, folder):
    timing = ("--samples", 200, "--dt", 0.1)
    cli("signal", "square", *timing, "--with", "frequency=0.1", "--output", "u.csv", "--plot", "a.png")
    swept = cli(
        "sweep",
        "lag.toml",
        "--signal",
        "square",
        *timing,
        "--vary",
        "frequency=0.1,1",
        "--sobol",
        "tau=1:4:log",
        "--count",
        3,
        "--plot",
        "b.png",
    )
    assert len(pd.read_csv(io.StringIO(swept.out))) == 6
    ratio = cli("sweep", "lag.toml", "u.csv", "--vary", "tau=1:3:3", "--json").json["columns"]["ratio"][1]
    chosen = ("--vary", "frequency=0.1,2", "--compare", "u.csv", "--output", "best.csv", "--plot", "c.png")
    found = cli("design", "lag.toml", "--signal", "square", *timing, *chosen, "--json").json
    assert found["best"]["ratio"] == pytest.approx(found["compared"]["ratio"]) == pytest.approx(ratio)
    assert Path("best.csv").read_text() == Path("u.csv").read_text()
    assert (
        "predicted std error of tau"
        in cli("design", "lag.toml", "--signal", "optimal-multisine", *timing, "--noise", "y=0.1").out
    )


def test_users_text_stays_text(cli, folder):
    tables = DELAYED_LAG.to_dict() | {"name": MARKUP, "description": MARKUP, "outputs": {"y": {"unit": MARKUP}}}
    tables["parameters"]["K"] = {"guess": 1.0, "unit": MARKUP, "description": MARKUP}
    symid.load(tables).save("marked.toml")
    done = cli("fit", "marked.toml", "run.csv", "--report", "fit.html", "--plot", "fit.svg")
    assert "<script>alert(1)</script> [bold]" in done.out
    assert "\x1b" not in done.out
    tags, sources, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: (
        tags.add(tag),
        sources.extend(v for k, v in attributes if k in ("src", "href")),
    )
    parser.feed(Path("fit.html").read_text(encoding="utf-8"))
    assert "script" not in tags
    assert len(sources) >= 5
    assert all(source.startswith("data:image/") for source in sources)
    assert csv_text({"=cmd()": [-1.5], "a": ["@x"]}) == "'=cmd(),a\n-1.5,'@x\n"


def test_every_plot_of_a_fit_draws(folder):
    result = symid.fit("model.toml", "run.csv")
    for figure in (
        *(
            draw(result)
            for draw in (symid.plots.residuals, symid.plots.correlations, symid.plots.profiles, symid.plots.nyquist)
        ),
        symid.plots.contours(result, "K", "tau", points=7),
    ):
        assert figure.axes[0].has_data()
        assert len(picture(figure, "png")) > 5000
    assert "<table>" in result._repr_html_()


def test_a_failed_write_leaves_the_old_file(folder, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = sorted(folder.iterdir()), Path("lag.toml").read_text()
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(symid.SymidError, match="No space left"):
        DELAYED_LAG.save("lag.toml")
    assert (sorted(folder.iterdir()), Path("lag.toml").read_text()) == before


@pytest.mark.parametrize("command", _COMMANDS)
def test_every_command_has_help_and_json(cli, command):
    done = cli(command, "--help")
    assert done.status == 0
    assert "--json" in done.out


def test_light_commands_do_not_load_jax(folder):
    script = """
import sys, symid
from symid.cli import main
assert "sympy" not in sys.modules
statuses = [main(words.split()) for words in ("--help", "models", "data run.csv", "check lag.toml --time-limit 0")]
sys.exit(any(statuses) or "jax" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=False).returncode == 0


def test_the_public_names_resolve_and_are_documented():
    reference = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    for name in symid.__all__:
        assert getattr(symid, name).__doc__, name
        assert f"`{name}" in reference, name


def test_a_name_that_the_terminal_cannot_show_is_escaped(tmp_path):
    path = tmp_path / "model.toml"
    path.write_text('name = "\u03a9"\ninputs = ["u"]\n[parameters]\nK = 1\n[outputs]\ny = "K*u"\n', encoding="utf-8")
    command = [sys.executable, "-m", "symid", "check", path, "--time-limit", "0"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, check=True)
    assert done.stdout.startswith(b"\\u03a9")
