import jax
import jax.numpy as jnp
import numpy as np
import pytest
from building import held_solution, lag_response, noisy, ode, positive, square, static, transfer
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import symid

X = np.linspace(0, 5, 40)
DECAY = static("a*exp(-b*x) + c", {"a": 1.0, "b": {"guess": 0.3, "min": 0}, "c": {"guess": 0.0, "max": 0.1}})


def decay(a, b, c):
    return a * np.exp(-b * X) + c


@pytest.fixture(scope="module")
def of_decay():
    return symid.estimator(DECAY, {"x": X})


def test_a_batch_agrees_with_scipy_and_its_failures_are_values(of_decay):
    random = np.random.default_rng(0)
    truths = np.column_stack([random.uniform(0.5, 30, 24), random.uniform(0.3, 3, 24), random.uniform(-0.3, 0.3, 24)])
    records = noisy(np.array([decay(*it) for it in truths]), 0.01)
    records[3], records[4, 7], records[5, 2:], records[6, 9] = np.nan, np.inf, np.nan, np.nan
    found = jax.jit(jax.vmap(jax.vmap(of_decay)))(records.reshape(4, 6, -1))
    found = jax.tree.map(lambda it: np.asarray(it).reshape(24, *it.shape[2:]), found)
    assert list(np.flatnonzero(~found.converged)) == [3, 4, 5]
    assert np.isnan(found.values["a"][3]) and np.isnan(found.stderr["a"][3:6]).all()
    for k in np.flatnonzero(found.converged):
        rows, bounds = np.isfinite(records[k]), ([-np.inf, 0, -np.inf], [np.inf, np.inf, 0.1])
        start = np.minimum(truths[k], [np.inf, np.inf, 0.09])
        best = least_squares(
            lambda p, k=k, rows=rows: (decay(*p) - records[k])[rows], start, "3-point", bounds, gtol=1e-14
        )
        stderr = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / (rows.sum() - 3))
        assert_allclose([found.values[name][k] for name in "abc"], best.x, rtol=1e-5, atol=1e-6)
        assert_allclose(
            [found.stderr[name][k] for name in "abc"], np.where(best.active_mask, np.nan, stderr), rtol=1e-3
        )
    assert (found.values["c"] == 0.1).sum() > 3


def test_the_guess_picks_the_optimum_and_what_the_data_does_not_see_has_no_error_bar():
    estimate = symid.estimator(static("g*h*x + c^2", {"g": 1.0, "h": 1.0, "c": 1.0}, derived={"gain": "g*h"}), {"x": X})
    y = noisy(3 * X + 4, 0.01)
    found, mirrored = (estimate(y, guess={"c": c}) for c in (1.0, -1.0))
    assert_allclose([found.values["c"], -mirrored.values["c"]], np.sqrt(np.polyfit(X, y, 1)[1]))
    assert np.isnan([found.stderr["g"], found.stderr["h"]]).all()
    (slope, _), covariance = np.polyfit(X, y, 1, cov=True)
    assert_allclose([found.values["gain"], found.stderr["gain"]], [slope, np.sqrt(covariance[0, 0])], rtol=1e-6)


def test_derivatives_hold_an_unknown_on_its_bound(of_decay):
    y, direction = noisy(decay(2, 0.8, 0.3), 0.01), np.random.default_rng(1).standard_normal(len(X))
    slopes = jax.jvp(lambda y: of_decay(y).values, (y,), (direction,))[1]
    ahead, behind = (symid.fit(DECAY, {"x": X, "y": y + it * direction}).parameters for it in (1e-3, -1e-3))
    for name in "abc":
        assert slopes[name] == pytest.approx((ahead[name].value - behind[name].value) / 2e-3, rel=2e-3)


def test_lanes_with_two_noise_levels_and_a_prior_equal_single_fits():
    parameters = {"c": {"guess": 0.4, "prior": {"mean": 0.52, "std": 0.005}}, "k": 2.5}
    model, data = ode({"x": "v", "v": "u - c*v - k*x - x^3"}, parameters, outputs=["x", "v"]), square(150, 0.2)
    clean = held_solution(lambda t, x, u: [x[1], u - 0.5 * x[1] - 2 * x[0] - x[0] ** 3], [0, 0], data["t"], data["u"])
    records = noisy(np.tile(clean, (40, 1, 1)), np.array([0.01, 0.05]))
    found = jax.jit(jax.vmap(symid.estimator(model, data)))(records)
    assert found.converged.all()
    for k in (0, 39):
        one = symid.fit(model, data | {"x": records[k, :, 0], "v": records[k, :, 1]})
        for name, it in one.parameters.items():
            assert abs(found.values[name][k] - it.value) < 0.01 * it.stderr
            assert found.stderr[name][k] == pytest.approx(it.stderr, rel=1e-3)
    assert_allclose([found.noise["x"].mean(), found.noise["v"].mean()], [0.01, 0.05], rtol=0.03)


def test_gradients_by_outputs_and_inputs_pass_through_a_delay_and_an_operating_point():
    model = transfer("K*exp(-L*s)/(tau*s + 1)*u", {"K": 1.5, **positive(tau=1.0, L=0.3)}, operating_point="first")
    data, random = square(120), np.random.default_rng(2)
    u = 3 + data["u"] * (data["t"] > 1)
    y = noisy(7 + lag_response(data["t"], u - 3, 2.0, 1.5, 0.37), 0.05)
    estimate = symid.estimator(model, {"t": data["t"], "u": u})

    def measure(y, u):
        found = estimate(y, u)
        return found.values["tau"] + found.values["L"] + 10 * found.stderr["K"]

    def by_fit(y, u):
        found = symid.fit(model, {"t": data["t"], "u": u, "y": y}).parameters
        return found["tau"].value + found["L"].value + 10 * found["K"].stderr

    value, (by_y, by_u) = jax.value_and_grad(measure, (0, 1))(y, u)
    dy, du = 1e-3 * random.standard_normal(120), 1e-3 * (1 + random.standard_normal(120) * (data["t"] > 1.05))
    assert value == pytest.approx(by_fit(y, u))
    assert by_y @ dy == pytest.approx((by_fit(y + dy, u) - by_fit(y - dy, u)) / 2, rel=3e-3)
    assert by_u @ du == pytest.approx((by_fit(y, u + du) - by_fit(y, u - du)) / 2, rel=3e-3)


def test_refusals(of_decay):
    with pytest.raises(symid.SymidError, match=r"shape \(40, 1\).*jax.vmap"):
        of_decay(jnp.zeros((3, 40, 1)))
    with pytest.raises(symid.ModelError, match="'d' is not an unknown"):
        of_decay(X, guess={"d": 1.0})
    with pytest.raises(symid.SymidError, match="cannot take proportional noise"):
        symid.estimator(static({"equation": "a*x", "noise": "proportional"}, {"a": 1.0}), {"x": X})
