"""Native code in a program of XLA's, on disk, on another processor, and what happens to what it cannot translate."""

import copy
import mmap
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from building import DELAYED_LAG, LAG, noisy, ode, square
from numpy.testing import assert_allclose

import symid
from symid.compiler.runtime import programs
from symid.native import kernel as kernels
from symid.native import machine
from symid.native.executable import Executable
from symid.native.kernel import NativeFunction, kernel
from symid.native.translation import translated

X = np.linspace(-2, 2, 300).reshape(100, 3)


def filtered(rows):
    return jax.lax.scan(lambda last, row: (0.5 * last + jnp.tanh(row),) * 2, jnp.zeros(3), rows)[1]


def test_a_kernel_is_one_call_in_the_users_own_program():
    program = jax.jit(lambda x: 2 * kernel(filtered)(x + 1))
    assert "symid_" in (text := program.lower(X).as_text()) and "while" not in text
    assert_allclose(program(X), 2 * filtered(X + 1), rtol=1e-14)
    assert_allclose(jax.jit(jax.vmap(program))(np.stack([X, -X]))[1], 2 * filtered(1 - X), rtol=1e-14)
    assert "symid_" not in program.trace(X).lower(lowering_platforms=("cuda",)).as_text()


def test_a_kernel_has_the_derivatives_of_its_function():
    def slopes(function):
        return jax.jit(jax.grad(lambda x: function(x).sum()))(X)

    assert_allclose(slopes(kernel(filtered)), slopes(filtered), rtol=1e-14)


def test_a_kernel_may_close_over_traced_values():
    assert_allclose(jax.jit(lambda a: kernel(lambda x: filtered(a * x))(X))(2.0), filtered(2 * X), rtol=1e-14)


def doubled_by_python(x):
    return jax.pure_callback(lambda x: 2 * np.asarray(x), jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize("function", [jnp.linalg.inv, jnp.fft.fft, doubled_by_python])
def test_what_cannot_be_translated_runs_on_xla(function):
    matrix = np.array([[2.0, 1.0], [0.0, 4.0]])
    program = programs.compiled(function, [matrix], jax.devices("cpu")[0])
    assert not isinstance(program, NativeFunction)
    assert_allclose(program(matrix), function(matrix))
    assert_allclose(jax.jit(kernel(function))(matrix), function(matrix))


def test_stored_code_runs_in_many_threads_and_refuses_other_shapes():
    executable = Executable(pickle.loads(pickle.dumps(kernels.object_code(jax.make_jaxpr(filtered)(X)))))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda k: executable(k * X[::-1])[0], range(40)))
    assert_allclose(found, jax.vmap(filtered)(np.arange(40)[:, None, None] * X[::-1]), rtol=1e-13, atol=1e-15)
    with pytest.raises(TypeError, match="shape"):
        executable(X[:-1])


@pytest.mark.skipif(sys.platform != "linux", reason="it reserves addresses as Linux does")
def test_code_is_linked_in_a_process_whose_free_addresses_lie_far_apart():
    compiled, random = kernels.object_code(jax.make_jaxpr(filtered)(X)), np.random.default_rng(0)
    expected, reserved, loaded = filtered(X), [], []
    for _ in range(500):
        reserved.append(mmap.mmap(-1, int(random.choice([4096, 4096, 8192, 3 << 30])), mmap.MAP_PRIVATE, prot=0))
        loaded.append(Executable(compiled))
        assert_allclose(loaded[-1](X)[0], expected, rtol=1e-14)
        if len(loaded) > 50:
            del reserved[random.integers(50)], loaded[random.integers(50)]


def test_a_formula_gives_the_same_bits_whatever_else_uses_its_parts():
    def both(a, b, c):
        product = a * b
        inside = jax.lax.cond(c[0] < 9, lambda a, b, c: a * b - c, lambda a, b, c: c, a + 0.0, b, c)
        return product - c, inside, product - product, product

    a, b = np.random.default_rng(0).normal(size=(2, 8))
    outside, inside, nothing, _ = NativeFunction.of(jax.jit(both).trace(a, b, a * b))(a, b, a * b)
    assert outside.tolist() == inside.tolist() and not nothing.any()


def test_tiny_numbers_count_as_zero_only_inside_a_program():
    tiny = np.float64(3e-308)
    assert NativeFunction.of(jax.jit(lambda x: x / 4).trace(tiny))(tiny) == 0
    assert tiny / 4 > 0


def test_a_long_record_is_written_in_place():
    def history(count):
        def step(k, rows):
            return rows.at[k].set(rows[k - 1] + 1)

        return jax.lax.fori_loop(1, count, step, jnp.zeros((100_000, 3)))

    assert translated(jax.make_jaxpr(history)(5)).scratch < 1000


@pytest.mark.parametrize(
    ("triple", "name", "code"),
    [("aarch64-unknown-linux-gnu", "neoverse-n1", 183), ("x86_64-unknown-linux-gnu", "x86-64", 62)],
)
def test_it_builds_for_other_processors(triple, name, code):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    body, declarations, _ = translated(jax.make_jaxpr(lambda x: jnp.sin(filtered(x)))(X))
    # An ELF file names its kind of machine in this byte.
    assert machine.object_file(body, declarations, 1, 1, machine.Processor(triple, name, ""))[18] == code


def test_every_kind_of_job_is_translated_whole(monkeypatch, tmp_path):
    made, original = [], programs.compiled
    monkeypatch.setattr(programs, "compiled", lambda *given: made.append(found := original(*given)) or found)
    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setenv("SYMID_CACHE_DIR", str(tmp_path))
    spring, data = ode({"x": "v", "v": "u - c*v - sin(x)"}, {"c": 0.5}), square(200)
    for model in (spring, DELAYED_LAG):
        symid.sweep(model, data, parameters={model.unknowns[0].name: np.linspace(0.5, 1, 9)})
    for integrator in ("adaptive", "stiff"):
        symid.simulate(spring, data, integrator=integrator, jacobian=True)
    symid.track(LAG, data | {"y": noisy(symid.simulate(LAG, data).outputs["y"], 0.01)})
    assert len(made) >= 7 and all(isinstance(it, NativeFunction) for it in made)


def test_a_trackers_state_serves_as_jaxs_arrays_do():
    tracker = symid.recursive.Tracker(symid.recursive.Regression(["x"]), "rls")
    state = tracker.update(tracker.init(), 1.0, 2.0)
    with pytest.raises(ValueError, match="read-only"):
        state.estimate[0] = 1.0
    assert state.estimate.block_until_ready().at[0].set(7.0)[0] == 7
    expected = tracker.update(state, 2.0, 4.2).estimate
    assert_allclose(jax.jit(tracker.update)(state, 2.0, 4.2).estimate, expected)
    for other in (pickle.loads(pickle.dumps(state)), copy.deepcopy(state), jax.tree.map(lambda it: it[...], state)):
        assert_allclose(tracker.update(other, 2.0, 4.2).estimate, expected)
    assert pickle.loads(pickle.dumps(tracker)).update(state, 2.0, 4.2).estimate == expected
