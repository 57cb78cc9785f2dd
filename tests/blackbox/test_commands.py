import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from blackbox.plants import run_record

import symid

COLUMN = Path(__file__).parents[2] / "modelspecs/distillation_column.csv"


def written(path, columns):
    np.savetxt(path, np.column_stack(list(columns.values())), delimiter=",", header=",".join(columns), comments="")
    return path


def test_step(cli, tmp_path):
    plot, model = tmp_path / "step.png", tmp_path / "step.toml"
    run = cli("step", COLUMN, "--json", "--plot", plot, "--save-model", model, "--reference", "first_order_delay")
    assert run.status == 0 and run.json["kind"] == "simulation" and run.json["frequency_error"] > 90
    assert {it.name: it.guess for it in symid.load(model).parameters} == run.json["values"]
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert run.json["recommended"]["structure"] == "second-order"


def test_arx(cli, tmp_path):
    data = written(tmp_path / "$run$.csv", run_record(0, 200))
    plot = tmp_path / "arx.svg"
    run = cli("arx", data, "--orders", "2,2,1", "--split", 0.7, "--json", "--plot", plot)
    assert run.json["a"] + run.json["b"] == pytest.approx([-1.5, 0.7, 1, 0.5])
    assert run.json["validation"]["y"]["simulation"]["fit_percent"] == pytest.approx(100)
    assert "$run$" in plot.read_text().replace("\\", "")
    assert "y(k) - 1.5 y(k-1) + 0.7 y(k-2) = 1 u(k-1) + 0.5 u(k-2)" in cli("arx", data).out
    refused = cli("arx", data, "--orders", "2,two,1")
    assert refused.status == 2 and "whole numbers" in refused.err


def test_curve(cli, tmp_path):
    x = np.linspace(0, 4, 9)
    data, plot = written(tmp_path / "valve.csv", {"lift": x, "y": 3 * np.sqrt(x)}), tmp_path / "curve.png"
    run = cli("curve", data, "--column", "x=lift", "--basis", "sqrt(x)", "--plot", plot)
    assert "y = 3*sqrt(x)" in run.out and plot.exists()
    assert cli("curve", data, "--column", "x=lift", "--order", 2, "--json").json["order"] == 2


def test_no_method_loads_jax():
    modules = (
        "symid.blackbox.step.step, symid.blackbox.polynomial.arx, symid.blackbox.curve.curve, symid.linear.conversion"
    )
    code = f"import sys, {modules}; print('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
