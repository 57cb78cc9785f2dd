import os
import signal
import subprocess
import sys

import jax
import numpy as np
import pytest
from building import DELAYED_LAG, LAG, ode, square
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import symid
from symid.sweeps.sweep import job_for

CUBIC = ode("b*u - k*x - c*x^3", {"b": 1.0, "k": 0.5}, constants={"c": 1.0})
SQUARE = symid.Signal("square", samples=100, dt=0.1)
SETS = symid.sobol({"K": (0.5, 2), "tau": (0.2, 5, "log")}, 600)


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        (CUBIC, {"k": [0.5, 20, 1], "c": [1, 2, 0]}),
        (DELAYED_LAG, {"L": [0.05, 0.37, 2.0]}),
        (symid.load("first_order"), {"tau": [1.0, 3.0]}),
        (symid.load("dc_motor_friction"), {"Tc": [0.001, 0.01]}),
    ],
    ids=["smooth", "delay", "operating point", "friction"],
)
def test_each_member_equals_a_single_analysis(model, parameters):
    settings = symid.grid(frequency=[0.2, 1.0], offset=[0.0, 0.5])
    table = symid.sweep(model, SQUARE, parameters=parameters, settings=settings)
    assert len(table) == 4 * len(next(iter(parameters.values())))
    for row in table.to_dict("records"):
        data = SQUARE.replace(**{name: row[name] for name in settings}).to_data().to_frame()
        data.loc[0, "u"] = row["offset"] if model.rest_levels else data["u"][0]
        single = symid.sensitivity(model.with_values({name: row[name] for name in parameters}), data)
        name, each = next(iter(single.parameters.items()))
        assert (row["ratio"], row["s_min"], row[f"s_min.{name}"]) == pytest.approx(
            (single.ratio, single.s_min, each.s_min), rel=1e-4
        )


def test_failed_and_stiff_members_spoil_no_other():
    data, values = square(100), {"c": [1.0, -50.0, np.nan, 1.0, 1.0], "k": [0.5, 0.5, 0.5, 1e7, 0.5]}
    table = symid.sweep(CUBIC, data, parameters=values)
    assert table["ok"].tolist() == [True, False, False, True, True]
    assert table["ratio"][[0, 4]].tolist() == pytest.approx([symid.sensitivity(CUBIC, data).ratio] * 2, rel=1e-5)
    assert table["s.k"][3] == pytest.approx(1, rel=1e-4)


def test_float32_is_close():
    double, single = (
        symid.sweep(CUBIC, SQUARE, settings={"frequency": [0.1, 0.5]}, dtype=dtype) for dtype in ("float64", "float32")
    )
    assert_allclose(single["ratio"], double["ratio"], rtol=1e-3)
    assert (single["ratio"] != double["ratio"]).all()


def test_predicted_errors_are_those_of_a_fit():
    data = square()
    result = symid.fit(LAG.to_dict() | {"outputs": {"y": {"noise": 0.1}}}, data | symid.simulate(LAG, data).outputs)
    assert symid.sweep(LAG, data, noise=0.1)["stderr.tau"][0] == pytest.approx(result.parameters["tau"].stderr)


def test_a_sweep_resumes_with_identical_results_and_refuses_another_store(tmp_path):
    def interrupt(message):
        if message.startswith("Swept 192"):
            raise KeyboardInterrupt

    common, shown = {"parameters": SETS, "chunk_size": 64, "store": tmp_path / "store"}, []
    with pytest.raises(KeyboardInterrupt):
        symid.sweep(LAG, SQUARE, progress=interrupt, **common)
    (tmp_path / "store" / "chunk-1.npy").write_bytes(b"cut off")
    assert_frame_equal(
        symid.sweep(LAG, SQUARE, progress=shown.append, **common),
        symid.sweep(LAG, SQUARE, parameters=SETS),
        check_exact=True,
    )
    assert len(shown) == 8
    with pytest.raises(symid.SymidError, match="different sweep"):
        symid.sweep(LAG, SQUARE.replace(amplitude=2), **common)
    with pytest.raises(symid.SymidError, match="other files"):
        symid.sweep(LAG, SQUARE, store=tmp_path)


def test_a_cluster_that_loses_a_worker_gives_the_same_table():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(_):
            if victims:
                os.kill(victims.pop(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

        table = symid.sweep(LAG, SQUARE, parameters=SETS, chunk_size=16, client=client, progress=kill_one)
    assert not victims
    assert_frame_equal(table, symid.sweep(LAG, SQUARE, parameters=SETS), check_exact=True)


def test_sharding_over_several_devices():
    script = """
import jax, symid
assert jax.local_device_count() == 3
model = {"inputs": ["u"], "outputs": ["x"], "parameters": {"b": 1.0, "k": 0.5}, "states": {"x": 0}}
model["dynamics"] = {"x": "b*u - k*x - x^3"}
settings = {"frequency": [0.01*k for k in range(1, 101)]}
table = symid.sweep(model, symid.Signal("square", samples=100, dt=0.1), settings=settings, chunk_size=100)
print(*table["ratio"])
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    printed = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True, check=True
    ).stdout
    expected = symid.sweep(CUBIC, SQUARE, settings={"frequency": 0.01 * np.arange(1, 101)})["ratio"]
    assert_allclose(np.array(printed.split(), float), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "model", [CUBIC, DELAYED_LAG, symid.load("dc_motor_friction")], ids=["smooth", "delay", "friction"]
)
def test_the_sweep_lowers_for_cuda_without_cpu_tricks(model):
    [plan] = job_for(model, SQUARE, {}, {"frequency": np.array([0.1])}).in_chunks_of(64).plans
    text = jax.export.export(jax.jit(plan.batch.portable()), platforms=["cuda"])(
        *plan.arguments(np.full((1, 1), 0.1))
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "xla_cpu", "inlineable", "lapack"))


def test_refusals():
    if jax.default_backend() == "cpu":
        with pytest.raises(symid.SymidError, match="no GPU"):
            symid.sweep(LAG, SQUARE, device="gpu")
    with pytest.raises(symid.SymidError, match="did you mean 'tau'"):
        symid.sweep(LAG, SQUARE, parameters={"tua": [1]})
    with pytest.raises(symid.SymidError, match="grid"):
        symid.sweep(LAG, SQUARE, parameters={"K": [1, 2], "tau": [1, 2, 3]})
    with pytest.raises(symid.SymidError, match="limit"):
        symid.grid(a=range(10_000), b=range(10_000))
