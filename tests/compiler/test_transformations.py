import jax
import jax.numpy as jnp
import numpy as np
import pytest
from building import DELAYED_LAG, differences, ode, square, step
from numpy.testing import assert_allclose

import symid
from symid.compiler.runtime import programs, store

T = np.linspace(0, 2, 9)
DECAY = ode("-k*x^2", {"k": 2.0}, {"x": {"guess": 1.5}}, inputs=[])
VALUES = {"k": 2.0, "x(0)": 1.5}


def decay(p):
    return (p["x(0)"] / (1 + p["k"] * p["x(0)"] * T))[:, None]


@pytest.fixture(scope="module")
def compiled():
    return symid.compile(DECAY, {"t": T, "x": np.where(T == 1, np.nan, 1 - 0.4 * T)}, tolerance=1e-9)


def test_jit_vmap_grad_and_hessian_match_the_closed_form(compiled):
    for transform in (lambda f: f, jax.jacfwd, jax.jacrev, jax.hessian):
        found, expected = (jax.jit(transform(f))(VALUES) for f in (compiled.outputs, decay))
        jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-7), found, expected)
    many = {"k": jnp.array([0.5, 2.0, 40.0]), "x(0)": jnp.array([1.0, 2.0, 3.0])}
    assert_allclose(jax.vmap(compiled.outputs)(many), jax.vmap(decay)(many), atol=1e-7)
    assert_allclose(
        jax.jit(jax.vmap(compiled.jacobian))(many)[..., 0], jax.vmap(jax.jacfwd(decay))(many)["k"], atol=1e-7
    )


def test_gradient_gauss_newton_and_hessian_of_the_cost(compiled):
    def errors(x):
        return (decay(dict(zip(VALUES, x, strict=True)))[:, 0] - (1 - 0.4 * T)) * (T != 1)

    def cost(x):
        return 0.5 * jnp.sum(errors(x) ** 2)

    x = jnp.array(list(VALUES.values()))
    assert compiled.cost() == pytest.approx(float(cost(x)))
    assert_allclose(compiled.gradient(), jax.grad(cost)(x), atol=1e-7)
    assert_allclose(compiled.gauss_newton(), jax.jacfwd(errors)(x).T @ jax.jacfwd(errors)(x), atol=1e-7)
    assert_allclose(compiled.hessian(), jax.hessian(cost)(x), atol=1e-7)


def test_a_failed_member_is_nan_and_spoils_no_other(compiled):
    found = jax.vmap(compiled.outputs)({"k": jnp.array([-5.0, 2.0])})
    assert np.isnan(found[0]).all()
    assert_allclose(found[1], decay(VALUES), atol=1e-7)


def test_bad_parameters_are_refused(compiled):
    with pytest.raises(symid.ModelError, match="did you mean 'k'"):
        compiled.outputs({"K": 1.0})
    with pytest.raises(symid.SymidError, match="vmap"):
        compiled.outputs({"k": np.ones(3)})


def test_second_derivatives_by_a_delay():
    data, values = step(12), {"K": 2.0, "tau": 1.5, "L": 0.37}

    def expected(p):
        return (p["K"] * -jnp.expm1(-jnp.maximum(data["t"] - p["L"], 0) / p["tau"]))[:, None]

    found = jax.hessian(symid.compile(DELAYED_LAG, data).outputs)(values)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), found, jax.hessian(expected)(values))


@pytest.mark.parametrize("slope", ["u - b*v - F*sign(v) - q", "clip(2*(u - q) - b*v, -F, F)"])
def test_second_derivatives_across_switches_and_corners(slope):
    values = {"F": 0.6, "b": 0.5}
    compiled = symid.compile(ode({"q": "v", "v": slope}, values), square(41, period=4), tolerance=1e-10)
    found = jax.jacfwd(compiled.jacobian)(values)
    assert_allclose(
        np.stack([found["F"], found["b"]], axis=-1)[-1], differences(compiled.jacobian, values, 1e-4)[-1], rtol=1e-3
    )


def test_plain_compilation_gives_the_same_numbers(compiled, monkeypatch):
    monkeypatch.setenv("SYMID_ONE_KERNEL", "0")
    plain = symid.compile(DECAY, {"t": T}, tolerance=1e-9)
    assert_allclose(plain.jacobian(), compiled.jacobian(), rtol=1e-12)
    assert_allclose(
        jax.vmap(jax.grad(lambda p: plain.outputs(p)[-1, 0]))({"k": jnp.array([2.0])})["k"],
        compiled.jacobian()[-1, 0, 0],
        rtol=1e-12,
    )


@pytest.fixture
def builds(monkeypatch):
    """A list that grows with each program compiled."""
    made, original = [], programs.compiled
    monkeypatch.setattr(programs, "compiled", lambda *given, **named: made.append(1) or original(*given, **named))
    return made


def test_other_data_and_other_values_compile_nothing(builds):
    model = ode("c*u - k*x", {"k": 1.0}, constants={"c": 1.0})
    for samples in (1000, 1030, 700, 1500):
        data = square(samples)
        data["x"] = symid.simulate(model.with_values({"k": 2.0}), data, jacobian=True).outputs["x"]
        assert symid.fit(model.with_values({"k": 1 + samples / 1e4, "c": 1.0}), data).parameters[
            "k"
        ].value == pytest.approx(2)
    assert len(builds) == 1


def test_programs_on_disk(builds, monkeypatch, tmp_path):
    def in_a_new_process(text):
        programs._programs.clear()
        return symid.simulate({"inputs": ["x"], "outputs": {"y": text}}, {"x": [1.0, 2.0]}).outputs["y"].tolist()

    monkeypatch.setattr(programs, "_programs", type(programs._programs)())
    monkeypatch.setenv("SYMID_CACHE_DIR", str(tmp_path))
    assert in_a_new_process("2*x") == in_a_new_process("2*x") == [2, 4]
    assert len(builds) == 1
    [file] = tmp_path.glob("programs/*")
    assert in_a_new_process("3*x") == [3, 6]
    file.write_bytes(file.read_bytes()[:-9] + b"corrupted")
    assert in_a_new_process("2*x") == [2, 4]
    assert len(builds) == 3
    monkeypatch.setattr(store, "_environment", lambda: "other library versions")
    monkeypatch.setattr(store, "MOST_BYTES", 1.5 * file.stat().st_size)
    assert in_a_new_process("2*x") == [2, 4]
    assert (len(builds), len(list(tmp_path.glob("programs/*")))) == (4, 1)
    (tmp_path / "not a folder").touch()
    monkeypatch.setenv("SYMID_CACHE_DIR", str(tmp_path / "not a folder"))
    assert in_a_new_process("2*x") == [2, 4]


@pytest.mark.parametrize("unknowns", [{}, {"z": "z + 3*max(z - a, 0) + f(z) - x"}])
def test_the_hessian_sees_the_corners_that_a_state_crosses(unknowns):
    tables, values = {"f": {"x": [0, 0.5, 1, 2, 4], "y": [0, 0.1, 0.8, 3, 4]}}, {"a": 1.0, "b": 1.3}
    model = ode("b*u - z" if unknowns else "b*u - a*f(x)", values, tables=tables, algebraic=unknowns)
    t = 0.3 * np.arange(12)
    compiled = symid.compile(model, {"t": t, "u": 1.5 + np.sin(2 * t), "x": 0.3 + np.cos(t)}, tolerance=1e-10)
    wanted = differences(compiled.gradient, values, 1e-4)
    np.testing.assert_allclose(compiled.hessian(), wanted, atol=1e-3 * np.abs(wanted).max())
