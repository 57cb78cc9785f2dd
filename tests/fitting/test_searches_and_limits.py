import numpy as np
import pytest
from building import lag_response, noisy, ode, positive, square, static, transfer, values_of
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import symid
from symid.estimation import batched
from symid.estimation.jacobi import svd

X = np.linspace(0, 4, 60)
CURVE = {"a": 0.5, "b": 0.5, "c": 0.1}


def curve(a, b, c):
    return a * np.exp(-b * X) + c * X


Y = noisy(curve(2.0, 1.0, 0.5), 0.02)


@pytest.mark.parametrize(
    ("written", "slack"),
    [
        (["a + b <= 2.5"], lambda a, b, c: [2.5 - a - b]),
        (["a^2 + b^2 < 4", "c > 0.6*b"], lambda a, b, c: [4 - a**2 - b**2, c - 0.6 * b]),
        (["c < a < 1.6*b"], lambda a, b, c: [a - c, 1.6 * b - a]),
        (["a > b"], lambda a, b, c: [a - b]),
        (["a*b > 2.4", "a > 2*c + 1.15"], lambda a, b, c: [a * b - 2.4, a - 2 * c - 1.15]),
    ],
)
@pytest.mark.parametrize("loss", ["squares", "max"])
def test_constraints_agree_with_scipy(written, slack, loss):
    model = static("a*exp(-b*x) + c*x", CURVE, constraints={f"rule{k}": it for k, it in enumerate(written)})
    result = symid.fit(model, {"x": X, "y": Y}, loss=loss)
    found = list(values_of(result).values())

    def room(p):
        errors = curve(*p[:3]) - Y
        return [
            *slack(*p[:3]),
            *([p[3] - errors @ errors] if loss == "squares" else [*(p[3] - errors), *(p[3] + errors)]),
        ]

    best = minimize(
        lambda p: p[3], [2, 1, 0.5, 1], bounds=[(0, 5)] * 4, constraints={"type": "ineq", "fun": room}, tol=1e-13
    ).x
    assert result.converged and min(slack(*found)) > -1e-10
    assert_allclose(found, best[:3], rtol=1e-4)
    is_active = min(slack(*found)) < 1e-6
    assert any("rests on the constraint" in it for it in result.warnings) == is_active
    assert any(it.status == "at bound" for it in result.parameters.values()) == is_active


def test_a_constraint_orders_two_lags_and_ends_a_profile():
    model = transfer("1/((T1*s + 1)*(T2*s + 1))*u", positive(T1=1.0, T2=2.0), constraints={"order": "T1 > T2"})
    data = square()
    data["y"] = noisy(symid.simulate(model.with_values({"T1": 1.15, "T2": 0.85}), data).outputs["y"], 0.05, 3)
    result = symid.fit(model, data)
    assert result.parameters["T1"].value > result.parameters["T2"].value
    assert not any("swapped" in it for it in result.warnings)
    equal = symid.fit(transfer("1/(T*s + 1)^2*u", positive(T=1.0)), data).parameters["T"]
    assert result.profile("T1").interval[0] == pytest.approx(equal.value, abs=3 * equal.stderr)
    refits = result.bootstrap(40).values
    assert (refits["T1"] >= refits["T2"] - 1e-9).all()


@pytest.mark.parametrize(
    ("written", "message"),
    [("a == b", "must be an inequality"), ("a + b", "must be an inequality"), ("a > x", "not x"), ("a^2 < -1", "rule")],
)
def test_bad_constraints_are_refused(written, message):
    with pytest.raises(symid.ModelError, match=message):
        symid.fit(static("a*exp(-b*x) + c*x", CURVE, constraints={"rule": written}), {"x": X, "y": Y})


def test_the_largest_error_gives_chebyshevs_polynomial_and_no_intervals():
    x = np.cos(np.pi * np.arange(901) / 900)
    result = symid.fit(static("a + b*x + c*x^2", CURVE), {"x": x, "y": x**3}, loss="max")
    assert_allclose(list(values_of(result).values()), [0, 0.75, 0], atol=1e-7)
    assert result.largest_errors["y"] == pytest.approx(0.25) and result.log_likelihood == pytest.approx(901 * np.log(2))
    assert np.isnan(result.parameters["b"].interval).all() and "no intervals" in repr(result)
    with pytest.raises(symid.SymidError, match="the loss 'max'"):
        result.profile("b")


def test_a_population_finds_a_frequency_that_the_guess_hides():
    parameters = {"k": {"guess": 1.0, "min": 0.1, "max": 2000}, "c": {"guess": 0.02, "min": 0, "max": 0.1}}
    model, t = ode({"x": "v", "v": "-k*x - c*v - 0.1*x^3"}, parameters, {"x": 1, "v": 0}, ()), 0.02 * np.arange(300)
    data = {"t": t, "x": noisy(symid.simulate(model.with_values({"k": 400, "c": 0.02}), {"t": t}).outputs["x"], 0.05)}
    assert symid.fit(model, data, starts=1).parameters["k"].value < 300
    found = symid.fit(model, data, method="evolution").parameters
    assert abs(found["k"].value - 400) < 0.3 and abs(found["c"].value - 0.02) < 3 * found["c"].stderr
    with pytest.raises(symid.ModelError, match="needs a range for a"):
        symid.fit(static("a*x", {"a": 0.0}), {"x": X, "y": Y}, method="evolution")


@pytest.fixture
def always_batched(monkeypatch):
    calls, run = [], batched.Descents.run

    def enable():
        monkeypatch.setattr(batched, "COMPILING", 0.0)
        monkeypatch.setattr(batched.Descents, "run", lambda self, chunk: calls.append(len(chunk)) or run(self, chunk))
        return calls

    return enable


def test_a_batched_bootstrap_gives_the_refits_of_a_plain_one(always_batched):
    prior = {"guess": 2.0, "min": 0, "prior": {"mean": 1.5, "std": 0.02}}
    model, data = transfer("K/(tau*s + 1)*u", {"K": 1.0, "tau": prior}), square(100)
    result = symid.fit(model, data | {"y": noisy(lag_response(data["t"], data["u"], 2.0, 1.5), 0.1)})
    plain, calls = result.bootstrap(100).values, always_batched()
    for name, values in result.bootstrap(100).values.items():
        assert_allclose(values, plain[name], atol=0.01 * result.parameters[name].stderr)
    assert sum(calls) == 99


def test_batched_starts_find_the_optimum_and_a_profile_its_ends(always_batched):
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 25))
    model, data = static("a*sin(w*x)", positive(a=1.0, w=1.0)), {"x": x, "y": noisy(np.sin(7.3 * x), 0.3)}
    plain = symid.fit(model.with_values({"w": 7.3}), data, starts=1)
    ends, calls = plain.profile("a").interval, always_batched()
    result = symid.fit(model, data, starts=600)
    assert result.starts_tried == 600 and sum(calls) == 588 and result.sse == pytest.approx(plain.sse)
    assert_allclose(result.profile("a").interval, ends, rtol=1e-4)


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_jacobi_rotations_agree_with_lapack_on_badly_scaled_columns(size):
    random = np.random.default_rng(size)
    for rank in (size, size // 2):
        matrix = random.normal(size=(size, rank)) @ random.normal(size=(rank, size)) * 10 ** random.uniform(-6, 6, size)
        left, values, right = map(np.asarray, svd(matrix))
        assert_allclose(values, np.linalg.svd(matrix)[1], atol=1e-13 * values[0])
        assert_allclose(left * values @ right, matrix, atol=1e-13 * values[0])
        assert_allclose(right @ right.T, np.eye(size), atol=1e-13)
