"""Formulas whose value is finite where a step on the way is 0/0 or infinite, against arithmetic of 120 digits."""

import jax
import numpy as np
import pytest
import sympy as sp
from building import held_solution, ode, positive, static, transfer
from numpy.testing import assert_allclose
from scipy.special import exprel

import symid
from symid.compiler.frequency import frequency_response

VALUES = {"a": 1.3, "b": 0.7, "c": 2.1}
BESIDE = np.array([0, 1e-14, -1e-9, 1e-5, 1e-3, -0.006, 0.011, 0.03, 0.09, 0.11, 0.3])
REMOVABLE = {
    "a*(x + 55)/(1 - exp(-(x + 55)/10))": -55,
    "(0.1*x + 4)/(1 - exp(-0.1*x - 4))*a": -40,
    "a*x/(1 - exp(-(x + 55)/10)) + 55*a/(1 - exp(-(x + 55)/10))": -55,
    "a*(x + 55)*exp(x/10)/(exp(x/10) - exp(-5.5))": -55,
    "a*(x + 55)/(1 - exp(-x/10)*exp(-5.5))": -55,
    "a*(x - b)/(exp((x - b)/c) - 1)": 0.7,
    "x*(a - b*exp(-x/c))/(1 - exp(-x/c))": 0,
    "(x - b)/log(x/b)": 0.7,
    "x/(x - b)*(exp(-b*c) - exp(-x*c))": 0.7,
    "1 - (x*exp(-c/x) - b*exp(-c/b))/(x - b)": 0.7,
    "(1 - exp(-a*(1 - x)))/(1 - x*exp(-a*(1 - x)))": 1,
    "(a^x - 1)/x": 0,
    "(x^a - 1)/(x - 1)": 1,
    "(x^3 - b^3)/(x^2 - b^2)": 0.7,
    "sin(a*x)/x": 0,
    "(1 - cos(a*x))/x^2": 0,
    "1/tanh(a*x) - 1/(a*x)": 0,
    "3/(a*x)^2*(a*x/tanh(a*x) - 1)": 0,
}
FAR = [-2000.0, -500, -300, -1, 0, 1, 300, 500, 545.9, 2000]
EXTREME = {
    "a + c/(1 + (b/x)^a)": [0, 1e-300, 1],
    "c/(1 + 10^((b - log10(x))*a))": [0, 1e-300, 1],
    "c/(1 + b/x)": [0, 1],
    "c*exp(-a/x)": [0, 1e-3, 1],
    "c*tanh(a/x) + atan(b/x)": [0, 1],
    "a*x*log(b/x)": [0, 1],
    "c*x^a/(b^a + x^a)": [0, 1, 1e150],
    "c/(1 + exp(-a*(x - b))) + a*x": FAR,
    "c*exp(a*x)/(b + exp(a*x))": FAR,
    "c*log(1 + exp(a*x))": FAR,
    "c*(1 + exp(-a*x))^(-b/100)": FAR,
    "c*exp(-b*exp(-a*x))": FAR,
    "c*cosh(a*(abs(x) - b))/cosh(a*x)": FAR[:4] + FAR[5:],
    "c*sinh(a*x)/(b + cosh(a*x))": FAR,
    "c/cosh(a*x)^2": FAR,
}


def exact(text, x, by=()):
    """At a hair's breadth from `x`, where the formula as written has a value."""
    expression = sp.sympify(text.replace("^", "**").replace("log10(x)", "log(x, 10)"), rational=True)
    for name in by:
        expression = expression.diff(name)
    point = {sp.Symbol(name): sp.Float(value, 120) for name, value in VALUES.items()}
    hair = sp.Float(10, 120) ** (-25 if text in REMOVABLE else -100)
    return [float(expression.xreplace(point | {sp.Symbol("x"): sp.Float(it, 120) + hair})) for it in x]


def test_values_and_derivatives():
    cases = {text: point + BESIDE for text, point in REMOVABLE.items()} | EXTREME
    # One model for all, since each would have to be compiled.
    inputs = {f"x{k}": np.resize(np.array(x, float), len(BESIDE)) for k, x in enumerate(cases.values())}
    outputs = {
        f"y{k}": text.replace("exp", "E").replace("x", f"x{k}").replace("E", "exp") for k, text in enumerate(cases)
    }
    found = symid.simulate({"inputs": list(inputs), "parameters": VALUES, "outputs": outputs}, inputs, jacobian=True)
    for text, y, x in zip(cases, outputs, inputs.values(), strict=True):
        if "exp(-b*exp" in text:
            x = np.maximum(x, -30)
        assert_allclose(found.outputs[y], exact(text, x), rtol=1e-10, atol=1e-12, err_msg=text)
        for name in VALUES:
            assert_allclose(found.jacobian[y][name], exact(text, x, name), rtol=1e-7, atol=1e-9, err_msg=text)


@pytest.mark.parametrize("text", ["a*(x - b)/(exp((x - b)/c) - 1)", "a + c/(1 + (b/x)^a)"])
def test_second_derivatives(text):
    x = [0.0, 0.7, 0.7 + 1e-7, 1.0]
    found = jax.hessian(symid.compile(static(text, VALUES), {"x": x}).outputs)(VALUES)
    for one in VALUES:
        for other in VALUES:
            assert_allclose(found[one][other][:, 0], exact(text, x, (one, other)), atol=1e-9)


def test_constants_that_happen_to_agree_have_a_limit_and_others_a_pole():
    model = static("a*(x + 55)/(1 - exp(-(x - half)/10))", {"a": 0.01}, constants={"half": -55.0})
    assert symid.simulate(model, {"x": [-55.0]}).outputs["y"] == pytest.approx(0.1, rel=1e-13)
    other = symid.simulate(model.with_values({"half": -55.01}), {"x": [-55.005]})
    assert other.outputs["y"] == pytest.approx(0.01 * -0.005 / -np.expm1(-0.0005))


def test_a_true_pole_is_still_an_error():
    with pytest.raises(symid.SimulationError, match="'y' is not a finite number"):
        symid.simulate(static("a*(x + 1)/sin(x)", {"a": 1.0}), {"x": [0.0]})


@pytest.mark.parametrize("integrator", ["rk4", "stiff"])
def test_a_state_that_starts_on_the_point(integrator):
    t = np.linspace(0, 2, 11)
    model = ode("u - k*x/(1 - exp(-x))", {"k": 1.0})
    found = symid.simulate(model, {"t": t, "u": 1.0 + (t > 0.5)}, jacobian=True, integrator=integrator)

    def solution(k):
        return held_solution(lambda _, x, u: u - k / exprel(-x), 0, t, 1.0 + (t > 0.5))[:, 0]

    assert_allclose(found.outputs["x"], solution(1.0), atol=1e-6)
    assert_allclose(found.jacobian["x"]["k"], (solution(1 + 1e-5) - solution(1 - 1e-5)) / 2e-5, atol=1e-5)


def test_linearisations_and_derived_quantities_take_the_limit():
    assert symid.linearise(static("a*x/(1 - exp(-x))", {"a": 3.0}), {"x": 0}).d.item() == pytest.approx(1.5)
    parameters = {"a": 2.0, "k": {"guess": 0.0, "fixed": True}}
    model = static("a*x", parameters, derived={"reach": "(1 - exp(-k*a))/k"})
    found = symid.fit(model, {"x": [1.0, 2, 3], "y": [3.1, 5.9, 9.0]})
    assert found.derived["reach"].value == pytest.approx(found.parameters["a"].value)
    assert found.derived["reach"].stderr == pytest.approx(found.parameters["a"].stderr)


def test_a_cell_that_was_not_measured_need_not_be_finite():
    model = static("a*log(x) + b", positive(a=1.0, b=1.0))
    x = np.array([0.0, 1, 2, 3, 4])
    y = np.array([np.nan, 0.5, 1.9, 2.7, 3.3])
    expected = np.polyfit(np.log(x[1:]), y[1:], 1)
    found = symid.fit(model, {"x": x, "y": y})
    assert_allclose([it.value for it in found.parameters.values()], expected, rtol=1e-6)
    assert found.to_dict()["sensitivity"]["s_min"] > 0
    assert "no finite value" in symid.simulate(found, {"x": x, "y": y}).warnings[-1]
    compiled = symid.compile(found, {"x": x, "y": y})
    assert_allclose(
        [compiled.gradient(), list(jax.grad(compiled.cost)(dict(zip("ab", expected, strict=True))).values())],
        0,
        atol=1e-5,
    )
    assert_allclose(compiled.hessian(), compiled.gauss_newton())
    with pytest.raises(symid.SimulationError, match="row 1"):
        symid.fit(model, {"x": x, "y": np.nan_to_num(y)})


def exactly(text, **values):
    """The value and the derivative by `a`, to 80 digits."""
    formula = sp.sympify(text.replace("^", "**"))
    return [complex(it.evalf(80, subs=values)) for it in (formula, formula.diff("a"))]


@pytest.mark.parametrize(
    "text",
    [
        "cosh(z)/sinh(z) + z*coth(z)",
        "sinh(z)^2/(1 + cosh(z)^2) + cosh(z)/sqrt(cosh(2*z))",
        "10^z/(1 + 10^z) + exp(z)/(exp(z) + exp(x)) + (1 + exp(z))^2/(1 + exp(2*z))",
    ],
)
def test_ratios_of_exponentials_far_out(text):
    text, x = text.replace("z", "(a*x)"), np.array([-2000, -400, -0.5, 0.75, 400, 2000])
    found = symid.simulate(static(text, {"a": 1.0078125}), {"x": x}, jacobian=True)
    wanted = np.real([exactly(text, a=1.0078125, x=it) for it in x]).T
    assert_allclose([found.outputs["y"], found.jacobian["y"]["a"]], wanted, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        "cosh(z)/(z*sinh(z)) + coth(z)",
        "1/(1 + 1/cosh(z)) + 1/(cosh(z) + z*sinh(z))",
        "exp(-z)*cosh(z) + (exp(2*z) + 1)/(exp(2*z) - 1) + sinh(z)^2/cosh(2*z)",
    ],
)
def test_ratios_of_exponentials_in_a_frequency_response(text):
    text, omega = text.replace("z", "sqrt(a*s)"), np.geomspace(1e-3, 1e7, 6)
    found = frequency_response(transfer(f"({text})*u", {"a": 3.0}))(np.array([3.0]), omega)
    wanted = np.transpose([exactly(text, a=3, s=sp.I * it) for it in omega])
    assert_allclose([np.ravel(it) for it in found], wanted, rtol=1e-9, atol=1e-11)
