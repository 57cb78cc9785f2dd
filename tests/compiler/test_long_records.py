import numpy as np
import pytest
from building import ode
from numpy.testing import assert_allclose

import symid
from symid.compiler import pipeline
from symid.compiler.records import experiment_for
from symid.compiler.runner import Runner

SPRING = ode(
    {"x": "v", "v": "u - c*v - k*x - x^3 + 0.1*sin(t)"}, {"c": 0.5, "k": 2.0}, {"x": "c", "v": 0}, hold="linear"
)


@pytest.mark.parametrize("jitter", [0.0, 0.15], ids=["even", "uneven"])
def test_pieces_give_what_one_loop_gives(monkeypatch, jitter):
    random, rows = np.random.default_rng(0), 2 * 8192 + 777
    data = {"t": 5 + 0.2 * np.arange(rows) + jitter * random.random(rows), "u": 0.3 * random.standard_normal(rows)}
    experiment, values = experiment_for(SPRING, data, need_outputs=False), np.array([0.5, 2.0])
    whole = Runner(SPRING, experiment, tolerance=1e-9).run(values)
    monkeypatch.setattr(pipeline, "FEWEST_ROWS", 1000)
    runner = Runner(SPRING, experiment)
    if not runner._in_pieces:
        pytest.skip("this release of JAX has no kernels")
    for count in (rows, 8192, 8193, 50):
        trace = runner.run(values, count=count)
        assert trace.ok and trace.status.divisions > 1
        assert_allclose(trace.outputs, whole.outputs[:count], atol=1e-6)
        assert_allclose(trace.jacobian, whole.jacobian[:count], atol=1e-5)
    assert not runner.run(np.array([-50.0, 2.0]), trial=True).ok


def test_a_long_record_has_the_derivatives_of_its_closed_form():
    t = np.linspace(0, 50, 120_000)
    found = symid.simulate(ode("-k*x^2", {"k": 0.7}, 2, inputs=()), {"t": t}, jacobian=True)
    assert_allclose(found.outputs["x"], 2 / (1 + 1.4 * t), rtol=1e-9)
    assert_allclose(found.jacobian["x"]["k"], -4 * t / (1 + 1.4 * t) ** 2, atol=1e-9)
