import jax
import jax.numpy as jnp
import numpy as np
import pytest
from building import noisy
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import symid
from symid.compiler.dynamics import traits
from symid.compiler.runtime import banded
from symid.compiler.runtime.process import own_settings

HEAT = {"t": 10.0 * np.arange(61), "q": 30.0 * (np.arange(61) < 30)}


def rod(cells, **values):
    return symid.load("heated_rod").with_values({"N": cells, **values})


def rod_by_scipy(cells, k=50, beta=0.003, C=3.5e6, h=2000):
    def slope(_, T, q):
        inner = k * (1 + beta * ((T[1:] + T[:-1]) / 2 - 20)) * -np.diff(T) * cells / 0.2
        return (-np.diff([1000 * q, *inner, 0]) * cells / 0.2 - h * (T - 20)) / C

    options = {"method": "LSODA", "lband": 1, "uband": 1, "rtol": 1e-11, "atol": 1e-11}
    heated = solve_ivp(slope, (0, 300), np.full(cells, 20.0), t_eval=HEAT["t"][:31], args=(30,), **options).y
    cooled = solve_ivp(slope, (300, 600), heated[:, -1], t_eval=HEAT["t"][31:], args=(0,), **options).y
    return np.hstack([heated, cooled])[[0, -1]].T


@pytest.mark.parametrize("cells", [40, 2000])
def test_a_rod_and_its_derivatives_agree_with_scipy(cells):
    found = symid.simulate(rod(cells), HEAT, jacobian=True)
    assert_allclose(np.column_stack([found.outputs["near"], found.outputs["far"]]), rod_by_scipy(cells), rtol=2e-6)
    by_k = (rod_by_scipy(cells, k=50.05) - rod_by_scipy(cells, k=49.95)) / 0.1
    assert_allclose(found.jacobian["near"]["k"], by_k[:, 0], atol=1e-4 * np.abs(by_k).max())


def network(seed, hold):
    """Equations of many shapes, coupled at random, with a steady start, a dose and a ramp."""
    random, size = np.random.default_rng(seed), 5
    terms = ["a*tanh({})", "{}/(b + {}^2)", "0.3*u*sin({})", "sqrt(1 + {}^2)*c", "exp(-{}^2)", "max({}, 0.4)", "0.1*t"]

    def slope(i):
        chosen = (random.choice(terms).format(*(f"x{j}" for j in random.integers(size, size=2))) for _ in range(2))
        return f"{' + '.join(chosen)} - {3 + i}*x{i}" + " + a*dose" * (i == 1)

    return symid.load(
        {
            "inputs": {"u": {"hold": hold}, "dose": {"hold": "impulse"}},
            "parameters": {"a": 0.8, "b": 1.5, "c": 0.6},
            "states": {"x0": "steady", "x1": "a*b", "x2": {"guess": 0.3}, "x3": 1, "x4": "steady"},
            "dynamics": {f"x{i}": slope(i) for i in range(size)},
            "outputs": {"y": "c*x0*x1 + u", "z": "x2 + x3 + x4"},
        }
    )


@pytest.mark.parametrize(
    ("seed", "hold", "integrator"), [(0, "linear", "adaptive"), (1, "linear", "stiff"), (2, "zero", "bdf")]
)
def test_the_vector_path_agrees_with_the_scalar_one(seed, hold, integrator, monkeypatch):
    t = np.linspace(0, 4, 41)
    data = {"t": t, "u": np.sin(2 * (t if hold == "linear" else np.floor(t))), "dose": 1.0 * (np.arange(41) == 7)}
    scalar = symid.compile(network(seed, hold), data, tolerance=1e-9, integrator="adaptive")
    expected = np.asarray(scalar.outputs()), np.asarray(scalar.jacobian())
    monkeypatch.setattr(traits, "_LARGE", 2)
    # Another name, so that the scalar program is not found again.
    model = symid.load(network(seed, hold).to_dict() | {"constants": {"unused": 1}})
    assert traits.traits_of(model).is_large
    vector = symid.compile(model, data, tolerance=1e-9, integrator=integrator)
    assert_allclose(vector.outputs(), expected[0], atol=1e-7)
    assert_allclose(vector.jacobian(), expected[1], atol=1e-5)


def test_a_stiff_ring_spelled_out_in_any_order_is_reordered_into_a_band():
    size = 30
    order = np.random.default_rng(0).permutation(size)
    tables = {
        "parameters": {"k": 1e4, "r": 0.5},
        "states": {f"x{i}": float(i == 0) for i in order},
        "dynamics": {f"x{i}": f"k*(x{(i - 1) % size} - 2*x{i} + x{(i + 1) % size}) - r*x{i}^2" for i in order},
        "outputs": {"total": " + ".join(f"x{i}" for i in order)},
    }
    found = symid.simulate(tables, {"t": (t := np.linspace(0, 50, 26))}, jacobian=True)
    # Mixing is all but instant.
    assert_allclose(found.outputs["total"], 1 / (1 + 0.5 * t / size), rtol=2e-3)
    assert_allclose(found.jacobian["total"]["r"], -t / size / (1 + 0.5 * t / size) ** 2, atol=3e-3)


@pytest.mark.parametrize(("size", "reach"), [(9, 1), (20, 4)])
def test_banded_elimination_agrees_with_numpy(size, reach):
    rng = np.random.default_rng(0)
    rows, columns = np.indices((size, size))
    matrix = np.where(abs(rows - columns) <= reach, rng.standard_normal((size, size)), 0) + 8 * np.eye(size)
    padded, right = np.pad(matrix, (reach, 0)), rng.standard_normal((size, 3))
    hooks = [[*padded[k + reach, k : k + reach + 1], *padded[k : k + reach, k + reach]] for k in range(size)]
    with own_settings():
        assert_allclose(banded.solved(banded.factored(jnp.array(hooks)), right), np.linalg.solve(matrix, right))


def test_a_rod_is_fitted_saved_studied_and_linearised(tmp_path):
    data = HEAT | dict(zip(("near", "far"), noisy(rod_by_scipy(40), 0.01).T, strict=True))
    result = symid.fit(rod(40, k=35, C=4.5e6), data, starts=1)
    assert abs(result.parameters["k"].value - 50) < 4 * result.parameters["k"].stderr < 5
    symid.save_fit(result, tmp_path / "fit.json")
    assert_allclose(symid.simulate(tmp_path / "fit.json", data).outputs["near"], data["near"], atol=0.05)
    table = symid.sweep(rod(40), HEAT, parameters={"k": [40.0, 50.0]})
    assert table["ok"].all()
    assert table["ratio"][1] == pytest.approx(symid.sensitivity(rod(40), HEAT).ratio, rel=1e-3)
    assert np.max(symid.linearise(rod(40), {"q": 0}).poles.real) == pytest.approx(-2000 / 3.5e6)


def test_a_rod_has_second_derivatives_and_those_by_its_inputs():
    compiled = symid.compile(rod(40), HEAT)
    curvature = jax.hessian(lambda k: compiled.outputs({"k": k})[30, 0])(50.0)
    ends = [rod_by_scipy(40, k=it)[30, 0] for it in (49.5, 50, 50.5)]
    assert curvature == pytest.approx(np.diff(ends, 2)[0] / 0.25, rel=2e-3)
    heat = HEAT["q"][:, None]
    slopes = jax.grad(lambda q: compiled.outputs(inputs=q)[30, 0])(heat)
    moved = [compiled.outputs(inputs=heat + it * (np.arange(61) == 20)[:, None])[30, 0] for it in (-1, 1)]
    assert slopes[20, 0] == pytest.approx(float(moved[1] - moved[0]) / 2, rel=2e-3)


def test_a_large_model_that_blows_up_names_the_time():
    tables = rod(40).to_dict()
    tables["dynamics"]["T[20]"] = "T[20]^2/2000"
    with pytest.raises(symid.SymidError, match=r"t = (99\.9|100)"):
        symid.simulate(tables, HEAT)


def nested(depth):
    """Each level uses the one before it three times, so that written out it would have 3^depth terms."""
    return {
        "inputs": ["u"],
        "parameters": {"a": 0.3, "m": 2.0},
        "constants": {"N": depth},
        "definitions": {
            "d[0]": "x + abs(u) + acceleration/10",
            "d[i in 1:N]": "d[i - 1]/(1 + a*x^2/N) + a*d[i - 1]*sin(x)/N - d[i - 1]*exp(-v^2)/N",
        },
        "algebraic": {"acceleration": "m*acceleration + d[N] + v"},
        "states": {"x": 1, "v": 0},
        "dynamics": {"x": "v", "v": "acceleration"},
        "outputs": {"y": "d[N]"},
    }


def test_definitions_too_large_to_write_out_stay_shared():
    def gain(x, v, a):
        return (1 / (1 + a * x**2 / 60) + a * np.sin(x) / 60 - np.exp(-(v**2)) / 60) ** 60

    def by_scipy(a, m):
        def acceleration(x, v):
            return -(gain(x, v, a) * (x + 0.5) + v) / (m + gain(x, v, a) / 10)

        x, v = solve_ivp(lambda _, z: [z[1], acceleration(*z)], (0, 5), [1, 0], t_eval=t, rtol=1e-12, atol=1e-12).y
        return gain(x, v, a) * (x + 0.5 + acceleration(x, v) / 10)

    t = np.linspace(0, 5, 51)
    found = symid.simulate(nested(60), {"t": t, "u": -0.5 + 0 * t}, jacobian=True)
    assert_allclose(found.outputs["y"], by_scipy(0.3, 2.0), atol=2e-6)
    assert_allclose(found.jacobian["y"]["a"], (by_scipy(0.3001, 2.0) - by_scipy(0.2999, 2.0)) / 2e-4, atol=1e-4)
    assert set(symid.check(nested(60)).parameters.values()) == {"undecided"}


def test_a_chain_that_starts_from_zero_meets_a_tight_tolerance():
    chain = {"states": {"x[i in 1:20]": 0}, "dynamics": {"x[1]": "1 - x[1]", "x[i in 2:20]": "x[i - 1] - x[i]"}}
    time = np.linspace(0, 30, 7)
    model = symid.load(chain | {"outputs": {"y": "x[20]"}})
    found = symid.simulate(model, {"t": time}, integrator="stiff", tolerance=1e-9)
    assert not found.warnings
    assert_allclose(found.outputs["y"], gammainc(20, time), atol=1e-9)
