import pickle

import jax
import numpy as np
import pytest
from building import differences, held_solution, lag_response, noisy, ode, positive, square, static
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import root
from scipy.special import wrightomega

import symid

DIODE = static("i", {"Is": 1e-11, "a": 0.03, "Rs": 3.0}, algebraic={"i": "Is*(exp((x - i*Rs)/a) - 1) - i"})
ARM = ode(
    {"q": "v", "r": "w", "v": "a", "w": "b"},
    {"m": 0.6, "c": 0.3},
    algebraic={
        "a": "(1 + m)*a + m*cos(q - r)*b + m*sin(q - r)*w^2 + (1 + m)*sin(q) + c*v - u",
        "b": "b + cos(q - r)*a - sin(q - r)*v^2 + sin(r)",
    },
)


def diode(x, Is, a, Rs):
    """By Lambert's W."""
    return a / Rs * wrightomega(np.log(Is * Rs / a) + (x + Is * Rs) / a) - Is


def test_a_diode_is_solved_from_a_guess_of_zero_even_where_that_overflows():
    x = np.array([-5, -0.1, 0, 1e-3, 0.3, 0.7, 1, 5, 30, 400])
    found, i = symid.simulate(DIODE, {"x": x}, jacobian=True), diode(x, 1e-11, 0.03, 3.0)
    assert_allclose(found.outputs["y"], i, rtol=1e-9, atol=1e-24)
    conductance = (i + 1e-11) / 0.03
    assert_allclose(found.jacobian["y"]["Rs"], -conductance * i / (1 + 3 * conductance), rtol=1e-8, atol=1e-30)


def test_a_diodes_fit_hessian_and_saved_form(tmp_path):
    x = np.linspace(0.5, 1.2, 40)
    data = {"x": x, "y": noisy(diode(x, 2e-11, 0.031, 5.0), 1e-5)}
    result = symid.fit(DIODE, data)
    assert all(
        abs(it.value - truth) < 4 * it.stderr
        for it, truth in zip(result.parameters.values(), (2e-11, 0.031, 5), strict=True)
    )
    symid.save_fit(result, tmp_path / "fit.json")
    compiled, at = symid.compile(pickle.loads(pickle.dumps(symid.load(tmp_path / "fit.json"))), data), {"Rs": 4.0}
    assert_allclose(compiled.hessian(at)[:, 2], differences(compiled.gradient, at)[:, 0], rtol=1e-6)
    assert set(symid.check(DIODE).parameters.values()) == {"undecided"} and DIODE.latex()[0].startswith("0 = ")


def test_a_mass_matrix_agrees_with_scipy_alone_and_in_lanes():
    data = square(60, 0.1, 4.0)

    def angle(values):
        def slope(t, x, u):
            (q, r, v, w), m = x, values["m"]
            mass = [[1 + m, m * np.cos(q - r)], [np.cos(q - r), 1]]
            forces = [
                u - m * np.sin(q - r) * w**2 - (1 + m) * np.sin(q) - values["c"] * v,
                np.sin(q - r) * v**2 - np.sin(r),
            ]
            return [v, w, *np.linalg.solve(mass, forces)]

        return held_solution(slope, np.zeros(4), data["t"], data["u"])[:, 0]

    found, at = symid.simulate(ARM, data, jacobian=True), {"m": 0.6, "c": 0.3}
    assert_allclose(found.outputs["q"], angle(at), atol=2e-6)
    assert_allclose(np.transpose(list(found.jacobian["q"].values())), differences(angle, at), atol=2e-5)
    expected = symid.sensitivity(ARM, data).to_dict()["s_min"]
    assert symid.sweep(ARM, data, parameters={"m": [0.6, 0.7]})["s_min"][0] == pytest.approx(expected, rel=1e-4)
    stiffness = np.linalg.solve([[1.6, 0.6], [1, 1]], np.diag([1.6, 1]))
    assert_allclose(symid.linearise(ARM, dict.fromkeys("uqrvw", 0.0)).a[2:, :2], -stiffness, atol=1e-12)


def test_a_linear_network_stays_linear_whichever_name_each_equation_has():
    network = {"i": "v - x - R*i - R*j", "j": "u - v - i - j", "v": "i - j"}
    model, data = ode("(i + j)/C", positive(R=2.0, C=0.5), algebraic=network), square(50)
    found = symid.simulate(model, data)
    assert found.integrator == "exact"
    assert_allclose(found.outputs["x"], lag_response(data["t"], data["u"], 1.0, 1.5), atol=1e-12)
    assert_allclose(symid.linearise(model).poles, [-1 / 1.5])


def test_a_switch_inside_an_equation_is_located_and_inputs_have_reverse_derivatives():
    model = ode("z", {"T": 0.55}, algebraic={"z": "z + z^3 - where(t > T, 2*u, 0)"})
    data = {"t": np.arange(4.0), "u": np.ones(4)}
    found = symid.simulate(model, data, jacobian=True)
    assert_allclose([found.outputs["x"][3], found.jacobian["x"]["T"][3]], [2.45, -1], rtol=1e-6)
    gradient = jax.grad(lambda x: symid.compile(DIODE, {"x": [0.7]}).outputs(inputs=x)[0, 0])(np.array([0.7]))
    assert gradient[0] == pytest.approx((diode(0.700001, 1e-11, 0.03, 3) - diode(0.699999, 1e-11, 0.03, 3)) / 2e-6)


def test_no_solution_and_a_singular_system_name_the_time_and_the_unknown():
    falling = ode("-1 - 0*k - z/100", {"k": 1.0}, 1, (), algebraic={"z": {"equation": "z^2 - x", "guess": 1}})
    with pytest.raises(symid.SimulationError, match=r"unknown 'z' at t = 0\.99"):
        symid.simulate(falling, {"t": 0.15 * np.arange(10)})
    crossing = static("a", {"k": 1.0}, algebraic={"a": "a + x*b - 1", "b": "3*a + b*k"})
    with pytest.raises(symid.SimulationError, match=r"unknown 'a' at data, data row 2.*singular"):
        symid.simulate(crossing, {"x": [0, 1 / 3, 1]})


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"algebraic": {"z": "x - 1"}}, "algebraic.z: no equation is left to determine z"),
        ({"algebraic": {"z": "z + sign(z) - x"}}, "jumps with its own unknown"),
        ({"definitions": {"z": "w + 1", "w": "z/2"}}, r"circular.*\[algebraic\]"),
        ({"algebraic": {"z": "z^3 + z - k"}, "derived": {"d": "z"}}, "has no formula"),
    ],
)
def test_refusals(tables, message):
    with pytest.raises(symid.ModelError, match=message):
        ode("z", {"k": 1.0}, **tables)


def pack(cells, polarisation):
    """Cells in parallel: they share one voltage, and their currents add up to the input."""
    cell = f"3 + s[i] + s[i]^3 + (R + i*Rc)*I[i] + {polarisation}*asinh(I[i]) - V"
    tables = {
        "inputs": ["u"],
        "outputs": ["V", "I_1"],
        "constants": {"N": cells},
        "parameters": {"R": 0.05, "Rc": 0.002, "Q": 20.0},
        "states": {"s[i in 1:N]": "0.3 + 0.01*i"},
        "algebraic": {"I[i in 1:N]": {"equation": cell}, "V": {"equation": "sum(I[i], i in 1:N) - u", "guess": 3}},
        "dynamics": {"s[i in 1:N]": "I[i]/Q"},
    }
    return symid.load(tables)


@pytest.mark.parametrize(("cells", "polarisation"), [(3, 0), (30, 0.05)])
def test_cells_in_parallel_agree_with_scipy(cells, polarisation):
    time, places = np.linspace(0, 2, 9), np.arange(1, cells + 1)

    def shown(values):
        def solved(s):
            def residuals(z):
                drop = (values["R"] + places * values["Rc"]) * z[1:] + polarisation * np.arcsinh(z[1:])
                return np.append(z[1:].sum() - 10, 3 + s + s**3 + drop - z[0])

            return root(residuals, np.zeros(cells + 1), tol=1e-13).x

        course = solve_ivp(
            lambda _, s: solved(s)[1:] / values["Q"],
            (0, 2),
            0.3 + 0.01 * places,
            "DOP853",
            time,
            rtol=1e-11,
            atol=1e-12,
        )
        return np.concatenate(np.transpose([solved(s)[:2] for s in course.y.T]))

    values = {"R": 0.05, "Rc": 0.002, "Q": 20.0}
    found = symid.simulate(pack(cells, polarisation), {"t": time, "u": 10 + 0 * time}, jacobian=True)
    assert_allclose(np.concatenate(list(found.outputs.values())), shown(values), rtol=1e-5)
    slopes = np.vstack([np.transpose(list(it.values())) for it in found.jacobian.values()])
    assert_allclose(slopes, differences(shown, values, 1e-5), rtol=1e-3, atol=1e-5)
