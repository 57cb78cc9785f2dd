"""Which solution an algebraic unknown takes: that of its guess's branch, inside its bounds, and the same all along."""

import numpy as np
import pytest
from building import differences, ode, positive, static
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import symid

CHARGE = "H + x - 1e-14/H - 0.1*Ka/(Ka + H)"
BASE = np.array([0, 0.02, 0.0999, 0.1, 0.1001, 0.3, -0.5])


def acidity(base, ka=1.8e-5):
    def charge(ph):
        return 10**-ph + base - 10 ** (ph - 14) - 0.1 * ka / (ka + 10**-ph)

    return brentq(charge, -2, 16, xtol=1e-13)


def solved(entry, x, parameters=None):
    model = static("z", parameters or {}, algebraic={"z": entry})
    return symid.simulate(model, {"x": x}).outputs["y"]


def test_free_ligand_stays_on_its_side_of_the_pole_from_any_guess():
    model = symid.load(
        {
            "inputs": ["x", "start"],
            "parameters": {"K": 0.05, "P": 3.0},
            "algebraic": {"z": {"equation": "z + P*z/(K + z) - x", "guess": "start"}},
            "outputs": {"y": "z"},
        }
    )
    x, start = (it.ravel() for it in np.meshgrid([0, 1e-6, 0.1, 0.5, 3, 100], [-0.049, 0, 1e-9, 1, 50, 1e6]))
    wanted = 0.1 * x / (3.05 - x + np.sqrt((3.05 - x) ** 2 + 0.2 * x))
    assert_allclose(symid.simulate(model, {"x": x, "start": start}).outputs["y"], wanted, rtol=1e-9, atol=1e-25)


@pytest.mark.parametrize("keys", [{"guess": 1e-7}, {"guess": 1}, {"min": 0}, {"guess": 1e-7, "min": 0, "max": 10}])
def test_a_titration(keys):
    model = static("-log10(H)", {"Ka": 1.8e-5}, algebraic={"H": {"equation": CHARGE} | keys})
    assert_allclose(symid.simulate(model, {"x": BASE}).outputs["y"], list(map(acidity, BASE)), atol=1e-8)


def test_a_titration_written_as_mass_actions():
    equations = {"H": "H + x - OH - A", "OH": "H*OH - 1e-14", "A": "H*A - Ka*HA", "HA": "A + HA - 0.1"}
    unknowns = {
        name: {"equation": it, "guess": 0.05 if "A" in name else 1e-7, "min": 0} for name, it in equations.items()
    }
    model = static("-log10(H)", {"Ka": 1.8e-5}, algebraic=unknowns)
    assert_allclose(symid.simulate(model, {"x": BASE}).outputs["y"], list(map(acidity, BASE)), atol=1e-7)


def test_a_guess_near_a_crest_does_not_leap_to_another_period():
    model = symid.load(
        {
            "inputs": ["x", "start"],
            "algebraic": {"z": {"equation": "sin(z) - x", "guess": "start"}},
            "outputs": {"y": "z"},
        }
    )
    x, start = (it.ravel() for it in np.meshgrid(np.linspace(-0.99, 0.99, 41), np.linspace(-1.57, 1.57, 201)))
    assert_allclose(symid.simulate(model, {"x": x, "start": start}).outputs["y"], np.arcsin(x), atol=1e-12)


def test_bounds_choose_a_root_even_against_the_guess():
    x, quadratic = np.array([2.0, 6, 1e6]), "z^2 - z - x"
    larger = (1 + np.sqrt(1 + 4 * x)) / 2
    assert_allclose(solved({"equation": quadratic, "guess": 0.1, "min": 0}, x), larger)
    assert_allclose(solved({"equation": quadratic, "guess": 0.9, "max": "x/2"}, x[:2] + 4), [3, (1 + 41**0.5) / 2])
    assert_allclose(solved({"equation": "z + 3*z/(0.05 + z) - x", "guess": 1, "min": 0}, [0.0]), [0])


@pytest.mark.parametrize("equation", ["z^2 + 3*z - x", "2*z - x"])
def test_no_root_in_the_bounds_is_a_failure_that_names_the_row(equation):
    with pytest.raises(symid.SimulationError, match=r"unknown 'z'.* at data, data row 2"):
        solved({"equation": equation, "min": 0}, [4, -2, 1])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"guess": -1, "min": 0}, r"algebraic.z: the guess -1 is below min \(0\)"),
        ({"min": 2, "max": 1}, "must be below max"),
        ({"guess": "z/2"}, "cannot use an unknown"),
        ({"max": "top"}, "unknown name 'top'"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(symid.ModelError, match=message):
        static("z", {}, algebraic={"z": {"equation": "z^3 + z - x"} | keys})


DRIFTING = ode({"x": "z", "w": "a"}, {"a": 1.0}, inputs=(), algebraic={"z": "(z - w)*(z - w + 3)"})


def test_a_root_is_followed_when_another_comes_nearer_to_the_guess():
    t = np.array([0, 1, 2, 10, 40.0])
    found = symid.simulate(DRIFTING, {"t": t}, jacobian=True)
    assert_allclose([found.outputs["x"], found.jacobian["x"]["a"]], [t**2 / 2] * 2, rtol=1e-9)


def test_a_root_is_followed_in_a_study():
    t = np.linspace(0, 10, 6)
    study = ode(
        "1",
        {"a": 1.0},
        inputs=(),
        algebraic={"z": "(z - a*x)*(z - a*x + 3)"},
        outputs=["z"],
        conditions={"fast": {"a": 2.0}, "slow": {}},
    )
    rows = {"t": t, "condition": ["fast"] * len(t)}
    assert_allclose(symid.simulate(study, rows).outputs["z"], 2 * t, atol=1e-9)


def test_a_root_is_followed_in_a_large_model():
    t = np.linspace(0, 10, 6)
    many = {
        "parameters": {"a": 1.0},
        "states": {"x[i in 1:30]": 0},
        "algebraic": {"z[i in 1:30]": "(z[i] - a*t)*(z[i] - a*t + i)"},
        "dynamics": {"x[i in 1:30]": "z[i]"},
        "outputs": ["x_2", "z_3"],
    }
    assert_allclose(list(symid.simulate(many, {"t": t}).outputs.values()), [t**2 / 2, t], rtol=1e-6, atol=1e-12)


def test_an_s_curve_keeps_its_branch_until_that_ends():
    model = ode("0", {}, algebraic={"z": {"equation": "z^3 - 3*z - u", "guess": -2}}, outputs=["z"])
    found = symid.simulate(model, {"t": np.arange(5), "u": [0, 18, 0, -18, 0]}).outputs["z"]
    assert_allclose(found, [-(3**0.5), 3, 3**0.5, -3, -(3**0.5)])


def test_a_tank_is_titrated_in_time_with_exact_derivatives():
    unknowns = {"H": {"equation": CHARGE, "guess": 1e-7, "min": 0}}
    model = ode("k*(u - x)", positive(k=0.5, Ka=1.8e-5), algebraic=unknowns, outputs={"pH": "-log10(H)"})
    t = np.linspace(0, 6, 9)

    def truth(p):
        return [acidity(it, p["Ka"] * 1e-5) for it in 0.2 * -np.expm1(-p["k"] * t)]

    found, values = symid.simulate(model, {"t": t, "u": 0.2 + 0 * t}, jacobian=True), {"k": 0.5, "Ka": 1.8}
    assert_allclose(found.outputs["pH"], truth(values), atol=1e-4)
    slopes = np.transpose(list(found.jacobian["pH"].values())) * [1, 1e-5]
    assert_allclose(slopes, differences(truth, values), rtol=1e-3, atol=1e-7)
