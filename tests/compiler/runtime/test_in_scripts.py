"""symid inside a user's own program, whatever that program does with JAX, threads and processes."""

import functools
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from building import DELAYED_LAG, LAG, lag_response, noisy, ode, square, static, write_csv
from numpy.testing import assert_allclose

import symid
from symid.compiler.runtime import programs, store
from symid.estimation.threads import one_blas_thread
from symid.interrupts import interruptible

CUBIC = ode("(K*u - x - 0.1*x^3)/tau", {"K": 1.0, "tau": 2.0}, outputs={"y": "x"})
DISCRETE = {"sample_time": 0.1, "inputs": ["u"], "parameters": {"K": 1.0, "tau": 2.0}, "states": {"x": 0}}
DISCRETE |= {"updates": {"x": "x + (K*u - x)/tau"}, "outputs": {"y": "x"}}
METHODS = ("outputs", "jacobian", "cost", "gradient", "gauss_newton")


def record(samples=300, jitter=0.0):
    data = square(samples)
    data["t"] = data["t"] + jitter * np.sin(np.arange(samples))
    return data | {"y": noisy(np.sin(data["t"] / 2), 0.1)}


@pytest.mark.parametrize(
    ("model", "integrator", "samples", "jitter"),
    [
        (DISCRETE, "direct", 1300, 0),
        (LAG, "exact", 820, 0),
        (LAG, "exact", 70_000, 0),
        (DELAYED_LAG, "exact", 1500, 0.02),
        (CUBIC, "rk4", 5000, 0),
        (CUBIC, "rk4", 1024, 0.02),
        (CUBIC, "adaptive", 1500, 0),
        (CUBIC, "stiff", 1500, 0),
    ],
)
def test_every_function_eagerly_and_under_each_transformation(model, integrator, samples, jitter):
    compiled = symid.compile(model, record(samples, jitter), integrator=integrator)

    def everything(gain):
        return [getattr(compiled, name)({"K": gain}) for name in METHODS]

    def agrees(found, expected):
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-5 * np.abs(b).max()), found, expected)

    eager = everything(1.5)
    # In the last call every argument of the kernel is a constant, and two are equal.
    many, slope, constant = jax.jit(
        lambda gains: (
            jax.vmap(everything)(gains),
            jax.grad(lambda gain: compiled.cost({"K": gain}))(gains[0]),
            compiled.cost({"K": jnp.ones(()) * 1.5, "tau": jnp.ones(()) * 1.5}),
        )
    )(jnp.array([1.5, 0.5]))
    agrees([it[0] for it in many], eager)
    agrees([it[1] for it in many], everything(0.5))
    agrees(constant, compiled.cost({"K": 1.5, "tau": 1.5}))
    agrees([slope, eager[3][0]], [(compiled.cost({"K": 1.501}) - compiled.cost({"K": 1.499})) / 2e-3] * 2)


def test_the_hessian_of_a_long_record():
    compiled = symid.compile(LAG, record(1300))
    expected = (compiled.gradient({"tau": 2.001}) - compiled.gradient({"tau": 1.999})) / 2e-3
    assert_allclose(compiled.hessian()[1], expected, rtol=1e-5)
    assert_allclose(jax.jit(jax.vmap(compiled.hessian))({"tau": jnp.array([2.0])})[0, 1], expected, rtol=1e-5)


@pytest.mark.parametrize("method", [*METHODS, "hessian"])
def test_an_eager_failure_is_raised(method):
    compiled = symid.compile(static("sqrt(a - x)", {"a": 3.0}), {"x": [1.0, 2.0], "y": [1.0, 1.0]})
    with pytest.raises(symid.SimulationError, match="row 2"):
        getattr(compiled, method)({"a": 1.5})


def line_fit(power):
    """Exact data with more digits than 32 bits hold. Each power is a model of its own to compile."""
    x = np.arange(1.0, 9)
    return symid.fit(static(f"a*x^{power}", {"a": 1.0}), {"x": x, "y": np.pi * x**power}).parameters["a"].value


SETTINGS = [
    functools.partial(jax.enable_x64, False),
    jax.disable_jit,
    functools.partial(jax.debug_nans, True),
    functools.partial(jax.numpy_rank_promotion, "raise"),
    functools.partial(jax.numpy_dtype_promotion, "strict"),
]


@pytest.mark.parametrize("number", range(len(SETTINGS)))
def test_a_fit_ignores_the_settings_of_jax(number):
    with SETTINGS[number]():
        assert line_fit(11 + number) == pytest.approx(np.pi, rel=1e-12)
        omega = np.geomspace(0.1, 10, 9)
        gain = np.pi / (1 + 2j * omega)
        found = symid.fit_frequency(LAG, {"omega": omega, "re": gain.real, "im": gain.imag})
        assert found.parameters["K"].value == pytest.approx(np.pi, rel=1e-10)
    assert line_fit(11 + number) == pytest.approx(np.pi, rel=1e-12)


def test_sweeps_and_tracking_keep_their_64_bits():
    data = square(100)
    data["y"] = lag_response(data["t"], data["u"], np.pi, 2.0)

    def figures():
        return symid.sweep(LAG, data, parameters={"K": [1.1]})["ratio"][0], symid.track(LAG, data).parameters["K"].value

    with jax.enable_x64(False):
        found = figures()
    assert_allclose(found, figures(), rtol=1e-12)


def test_compiled_functions_refuse_32_bits():
    compiled = symid.compile(LAG, record())
    with jax.enable_x64(False), pytest.raises(symid.SymidError, match="64-bit"):
        jax.jit(compiled.cost)({"K": 1.0})


def test_a_stored_program_that_does_not_run_is_replaced(monkeypatch, tmp_path):
    monkeypatch.setenv("SYMID_CACHE_DIR", str(tmp_path))
    device = jax.devices()[0]
    store.keep("key", device, programs.compiled(lambda x: x, [np.zeros(2)], device))
    assert store.fetch("key", device) is not None
    built = []

    def build():
        built.append(1)
        return lambda x: 2 * x

    three = np.float64(3)
    assert [programs.Program("key", build, [three], device, stored=True)(three) for _ in range(2)] == [6, 6]
    assert len(built) == 1


def python(code, **environment):
    prelude = "import jax, multiprocessing, symid\nfrom test_in_scripts import line_fit\n"
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    command = [sys.executable, "-c", prelude + code]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": paths} | environment, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


def test_other_devices_and_jaxs_own_cache_leave_the_store_sound(tmp_path):
    store = {"SYMID_CACHE_DIR": str(tmp_path), "XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    theirs = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    code = "with jax.default_device(jax.devices()[1]): print(line_fit(1))\nprint(line_fit(1))"
    for environment in (store | theirs, store | theirs, store, store):
        assert_allclose(np.array(python(code, **environment).split(), float), [np.pi] * 2)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_worker_gets_an_error_and_does_not_hang():
    code = """line_fit(1)
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.map(line_fit, [1])
    except symid.SymidError as error:
        print(error)"""
    assert "spawn" in python(code)


def test_fits_in_threads_give_blas_its_threads_back():
    def threads():
        return [it["num_threads"] for it in threadpoolctl.threadpool_info() if it["user_api"] == "blas"]

    both_inside, first_left = threading.Barrier(2), threading.Event()

    def overlapping(first):
        with one_blas_thread():
            both_inside.wait()
            value = line_fit(2)
            first or first_left.wait()
        first_left.set()
        return value

    line_fit(2)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = threads()
        assert_allclose(list(pool.map(overlapping, [True, False])), np.pi)
        assert threads() == before


def test_an_interrupt_that_python_drops_is_raised_later():
    class Collected:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), interruptible():
        Collected()


def test_an_interrupt_waits_for_the_compiler_unless_it_is_repeated():
    finished = []

    def backend_compile_and_load(presses):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        finished.append(presses)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for presses in (1, 2):
            with pytest.raises(KeyboardInterrupt), interruptible():
                backend_compile_and_load(presses)
    finally:
        signal.signal(signal.SIGINT, before)
    assert finished == [1]


def test_the_command_saves_the_best_fit_so_far(cli, monkeypatch, tmp_path):
    from symid.estimation.objective import Monitor

    def interrupted(monitor, point):
        monitor.keep(point)
        raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "see", interrupted)
    data = write_csv(tmp_path / "run.csv", record())
    done = cli("fit", "first_order", data, "--json", "--save", tmp_path / "fit.json", "--profile", "all")
    assert (done.status, done.json["converged"]) == (130, False)
    assert "interrupted" in done.err
    saved = {it.name: it.guess for it in symid.load(tmp_path / "fit.json").parameters}
    assert saved == {name: it["value"] for name, it in done.json["parameters"].items()}
