from contextlib import contextmanager

import numpy as np
import pytest

SIGNAL = ["--signal", "square", "--samples", 20, "--dt", 1]


@contextmanager
def interrupting(_):
    def interrupt(message):
        raise KeyboardInterrupt

    yield interrupt


@pytest.mark.parametrize("command", ["sweep", "design", "fleet"])
def test_ctrl_c_in_a_large_job_says_how_to_resume(command, cli, tmp_path, monkeypatch):
    model, data, store = tmp_path / "line.toml", tmp_path / "lines.csv", tmp_path / "store"
    model.write_text('inputs = ["u"]\n[parameters]\nK = 1\n[outputs]\ny = "K*u"\n')
    noise = np.random.default_rng(0).normal(0, 0.1, 40)
    data.write_text("unit,u,y\n" + "".join(f"{k // 20},{k % 7},{2 * (k % 7) + noise[k]}\n" for k in range(40)))
    arguments = {
        "sweep": ["sweep", model, *SIGNAL, "--vary", "K=1,2"],
        "design": ["design", model, *SIGNAL, "--vary", "frequency=0.1,0.2"],
        "fleet": ["fit", model, data, "--each", "--by", "unit"],
    }[command]
    monkeypatch.setattr(f"symid.cli.{command}.progress", interrupting)
    done = cli(*arguments)
    assert done.status == 130 and "with --store FOLDER" in done.err
    done = cli(*arguments, "--store", store)
    assert done.status == 130 and f"kept in {store}; run the same command" in done.err
    assert list(store.glob("chunk-*"))
