import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import symid


@pytest.mark.parametrize(
    ("command", "key", "expected"),
    [
        ("statespace", "order", 1),
        ("nonlinear --structure wiener --budget 1", "structure", "wiener"),
        ("spectrum", "method", "local"),
    ],
)
def test_each_command_writes_a_model_a_plot_and_a_report(cli, tmp_path, command, key, expected):
    u, noise = np.random.default_rng(0).normal(size=(2, 600))
    y = lfilter([0, 1], [1, -0.8], u) + 0.05 * noise
    pd.DataFrame({"Time (min)": np.arange(600), "valve": u, "level": y}).to_csv(
        source := tmp_path / "<b>$run$.csv", index=False
    )
    model, plot, report = (tmp_path / it for it in ("model.toml", "plot.png", "report.html"))
    names = ("--inputs", "valve", "--outputs", "level", "--split", 0.8)
    done = cli(*command.split(), source, *names, "--save-model", model, "--plot", plot, "--report", report, "--json")
    assert done.status == 0 and done.json[key] == expected and done.json["doubts"] == {}
    assert done.json["validation"]["level"]["rmse"] == pytest.approx(0.05, rel=0.35)
    assert symid.validate(model, source).outputs["level"].fit_percent > 96
    assert 'time_unit = "min"' in model.read_text()
    assert plot.stat().st_size and "No doubts" in report.read_text() and "<b>" not in report.read_text()


def test_arx_goes_by_simulation_unless_told_otherwise():
    u, noise = np.random.default_rng(0).normal(size=(2, 3000))
    clean = lfilter([0, 0.1], [1, -1.85, 0.9], u)
    data = {"u": u, "y": clean + 0.2 * noise}
    by_simulation, by_bic = (symid.arx(data, criterion=it) for it in ("simulation", "bic"))
    errors = [np.std((it.simulate(data)["y"] - clean)[200:]) for it in (by_simulation, by_bic)]
    assert by_bic.orders.na <= 5 < by_simulation.orders.na and errors[0] < 0.4 * errors[1]
    exact = symid.arx({"u": u, "y": lfilter([1], [1, -1.5, 0.7], lfilter([0, 0, 1, 0.5], [1], u) + 0.3 * noise)})
    assert (exact.orders.na, exact.orders.nb, exact.orders.nk) == (2, (2,), (2,))
