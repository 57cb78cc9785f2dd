import numpy as np
import pytest

import symid
from symid.blackbox.curve.curve import curve

X = np.linspace(-6, 6, 41)


def noisy(y, level=0.1, seed=0):
    return y + level * np.random.default_rng(seed).standard_normal(len(y))


def values(result):
    return [it.value for it in result.parameters.values()]


def test_a_polynomial_its_errors_and_its_cross_validation_match_numpy():
    y = noisy(1 + 2 * X - 0.1 * X**2)
    result = curve({"x": X, "y": y}, 2)
    coefficients, covariance = np.polyfit(X, y, 2, cov=True)
    assert values(result) == pytest.approx(coefficients[::-1])
    assert [it.stderr for it in result.parameters.values()] == pytest.approx(np.sqrt(np.diag(covariance))[::-1])
    left_out = [y[k] - np.polyval(np.polyfit(np.delete(X, k), np.delete(y, k), 2), X[k]) for k in range(len(X))]
    assert result.cv_rmse == pytest.approx(np.sqrt(np.mean(np.square(left_out))))


@pytest.mark.parametrize(
    ("y", "terms", "order"),
    [(2 * X - 0.03 * X**3, "all", 3), (2 * X - 0.03 * X**3, "odd", 3), (1 + X**2, "even", 2), (3 * X, "all", 1)],
)
def test_cross_validation_finds_the_order(y, terms, order):
    assert curve({"x": X, "y": y}, terms=terms).order == order
    found = [curve({"x": X, "y": noisy(y, seed=seed)}, terms=terms).order for seed in range(10)]
    assert min(found) == order and found.count(order) >= 8


def test_a_line_fitted_as_a_cubic_has_no_higher_terms():
    assert values(curve({"x": [0, 1, 2, 3, 5], "y": [1, 3, 5, 7, 11]}, 3)) == pytest.approx([1, 2, 0, 0], abs=1e-10)


def test_repeated_levels_allow_the_order_that_passes_through_all():
    assert curve({"x": [1, 1, 2, 2, 3, 3], "y": [1, 1.1, 4, 4.1, 9, 9.1]}).order == 2


def test_dead_zones_and_given_bases():
    y = 2 * X - 1.5 * (X - np.clip(X, -3, 3))
    assert values(curve({"x": X, "y": y}, dead_zones=[3, 5], terms="odd")) == pytest.approx([2, -1.5, 0], abs=1e-10)
    y = 1 + 2 * np.sqrt(np.abs(X)) - np.where(X > 1, np.exp(-X), 0)
    result = curve({"x": X, "y": y}, basis=["1", "sqrt(abs(x))", "where(x > 1, exp(-x), 0)"])
    assert values(result) == pytest.approx([1, 2, -1])
    assert symid.simulate(result, {"x": X}).outputs["y"] == pytest.approx(y)


def test_ridge_spares_the_constant():
    y, matrix = noisy(5 + X), np.vander(X, 3, increasing=True)
    expected = np.linalg.solve(matrix.T @ matrix + np.diag([0, 30, 30]), matrix.T @ y)
    assert values(curve({"x": X, "y": y}, 2, ridge=30)) == pytest.approx(expected)


def test_far_from_zero_a_high_order_stays_exact_and_the_ends_are_held():
    data, beyond = {"x": 1e6 + X, "y": X**7 - X}, {"x": 1e6 + np.array([-9, 0.5, 9])}
    result = curve(data, 7)
    assert result(beyond["x"]) == pytest.approx([6 - 6**7, 0.5**7 - 0.5, 6**7 - 6], abs=1e-3)
    assert symid.simulate(result, beyond).outputs["y"] == pytest.approx(result(beyond["x"]))
    assert curve(data, 7, hold=False)(1e6 + 9) == pytest.approx(9**7 - 9)


def test_hysteresis_has_two_branches_and_a_model_that_remembers():
    sweep = np.concatenate([X, X[-2::-1], X[1:]])
    y = 2 * sweep - np.sign(np.diff(sweep, prepend=-7))
    result = curve({"x": sweep, "y": y}, hysteresis=True)
    assert values(result) == pytest.approx([-1, 2, 1, 2])
    assert symid.simulate(result, {"x": sweep}).outputs["y"] == pytest.approx(y)
    assert result(0, branch="falling") == pytest.approx(1) and result.to_model(branch="falling").kind == "static"


def test_noise_in_x_is_not_taken_for_turning():
    t = np.linspace(0, 4 * np.pi, 2000)
    data = {"x": noisy(np.sin(t), 0.005), "y": np.sin(t) - 0.2 * np.sign(np.cos(t))}
    assert "--reversal" in curve(data, 1, hysteresis=True).warnings[0]
    assert curve(data, 1, hysteresis=True, reversal=0.03)(0, branch="rising") == pytest.approx(-0.2, abs=0.04)


def test_dependent_terms_are_undetermined():
    result = curve({"x": X, "y": noisy(X)}, basis=["1", "x", "2*x"])
    assert [it.status for it in result.parameters.values()] == ["", "undetermined", "undetermined"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"basis": ["__import__('os')"]}, "unexpected"),
        ({"basis": ["a*x"]}, "unknown name 'a'"),
        ({"basis": ["log(x)"]}, "row 1: the basis function 'log.x.' has no usable value"),
        ({"order": 99}, "from 0 to 15"),
        ({"order": 2, "dead_zones": [1]}, "give one of"),
        ({"terms": "od"}, "did you mean 'odd'"),
        ({"ridge": -1}, "at least 0"),
        ({"hysteresis": True}, "0 rows where x is falling"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(symid.SymidError, match=message):
        curve({"x": X, "y": X}, **options)
