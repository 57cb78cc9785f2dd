import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear, minimize

from symid.recursive import RLS, Gradient, IntegralGradient, LeastSquares, Regression, Tracker

TWO, TRUTH = Regression(["p", "q"]), np.array([2.0, -1.0])
GAIN = np.array([[2.0, 0.5], [0.5, 1.0]])


def regressor(t):
    return np.stack([1 + 0 * t, 2 * np.sin(3 * t)], axis=-1)


def slopes(name, t, x):
    """The laws as differential equations, with alpha = 0.5 and beta = 0.3."""
    phi, theta, matrix, q = regressor(t), x[:2], x[2:6].reshape(2, 2), x[6:]
    z, m2 = phi @ TRUTH, 1 + 0.5 * phi @ phi
    error, outer = (z - phi @ theta) / m2, np.outer(phi, phi) / m2
    if name == "gradient":
        return np.r_[GAIN @ phi * error, np.zeros(6)]
    if name == "integral-gradient":
        return np.r_[-GAIN @ (matrix @ theta + q), (outer - 0.3 * matrix).ravel(), -0.3 * q - z * phi / m2]
    return np.r_[matrix @ phi * error, (0.3 * matrix - matrix @ outer @ matrix).ravel(), 0, 0]


@pytest.mark.parametrize(
    "law",
    [
        Gradient(gain=GAIN, normalisation=0.5),
        IntegralGradient(gain=GAIN, forgetting_rate=0.3, normalisation=0.5),
        LeastSquares(covariance=GAIN, forgetting_rate=0.3, normalisation=0.5),
    ],
    ids=lambda law: law.name,
)
def test_each_law_solves_its_differential_equation(law):
    t = np.linspace(0, 3, 30_001)
    start = np.r_[0, 0, GAIN.ravel() * (law.name == "least-squares"), 0, 0]
    exact = solve_ivp(lambda t, x: slopes(law.name, t, x), (0, 3), start, t_eval=t, rtol=1e-10, atol=1e-12).y[:2].T
    tracker = Tracker(TWO, law)
    np.testing.assert_allclose(
        tracker.run(tracker.init(), regressor(t), regressor(t) @ TRUTH, t)[1].estimate, exact, atol=5e-4
    )


@pytest.mark.parametrize(
    "law", [Gradient(gain=1e6), IntegralGradient(gain=1e6), LeastSquares(covariance=1e6, forgetting_rate=1)], ids=repr
)
def test_no_gain_or_sample_time_makes_a_law_unstable(law, rng):
    tracker = Tracker(TWO, law)
    for dt in 1e-12, 1e-6, 1.0, 1e6:
        for size in 1e-3, 1.0, 1e6:
            x = size * rng.normal(size=(300, 2))
            x[:100, 1] = x[:100, 0]
            state, history = tracker.run(tracker.init(), x, x @ TRUTH, dt * np.arange(300))
            assert np.linalg.norm(history.estimate - TRUTH, axis=1).max() <= 1.001 * np.linalg.norm(TRUTH)
            if dt >= 1 and size >= 1:
                np.testing.assert_allclose(state.estimate, TRUTH, rtol=1e-6)


def test_pure_least_squares_weights_each_sample_by_its_interval(rng):
    t, x, y = np.cumsum(rng.uniform(0.1, 2, 100)), rng.normal(size=(100, 2)), rng.normal(size=100)
    tracker = Tracker(TWO, "least-squares")
    roots = np.sqrt(np.diff(t))
    expected = np.linalg.lstsq(x[1:] * roots[:, None], y[1:] * roots)[0]
    np.testing.assert_allclose(tracker.run(tracker.init(), x, y, t)[0].estimate, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "law", [Gradient(gain=0.1 * GAIN), IntegralGradient(gain=5 * GAIN, forgetting_rate=0.01), LeastSquares()], ids=repr
)
def test_projection_ends_at_the_constrained_optimum(law):
    t = 0.02 * np.arange(20_000)
    x = regressor(t) + np.array([0, 1.0])
    y = x @ TRUTH
    boxed = Tracker(TWO, law, bounds={"p": (None, 1.0)})
    estimates = boxed.run(boxed.init(), x, y, t)[1].estimate
    assert estimates[:, 0].max() <= 1
    best = lsq_linear(x, y, ([-np.inf, -np.inf], [1, np.inf])).x
    np.testing.assert_allclose(estimates[-2000:].mean(axis=0), best, atol=0.02)


def test_projection_on_a_smooth_set_with_bounds(rng):
    def ellipse(theta):
        return theta[0] ** 2 + 4 * theta[1] ** 2 - 1

    t = 0.02 * np.arange(3000)
    x = regressor(t) + np.array([0, 1.0])
    law = IntegralGradient(gain=10, forgetting_rate=0)
    tracker = Tracker(TWO, law, constraint=ellipse, bounds={"q": (-0.4, None)})
    for truth in TRUTH, [0.3, -3], [0.2, 0.1]:
        estimates = tracker.run(tracker.init(), x, x @ truth, t)[1].estimate
        assert jnp.max(ellipse(estimates.T)) <= 1e-15 and estimates[:, 1].min() >= -0.4
        best = minimize(
            lambda theta, truth=truth: np.mean((x[1:] @ (theta - truth)) ** 2),
            [0, 0],
            bounds=[(None, None), (-0.4, None)],
            constraints={"type": "ineq", "fun": lambda theta: -ellipse(theta)},
            tol=1e-12,
        )
        np.testing.assert_allclose(estimates[-1], best.x, atol=1e-3)


def test_a_projected_step_is_the_nearest_point_in_the_estimators_metric(rng):
    root = rng.normal(size=(4, 4))
    covariance = root @ root.T + 0.01 * np.eye(4)
    law, names = RLS(forgetting=1, covariance=covariance), list("pqrs")
    tracker = Tracker(Regression(names), law, bounds=dict.fromkeys(names, (-0.3, 0.2)))
    for _ in range(50):
        phi, y = rng.normal(size=4), 3 * rng.normal()
        matrix = np.vstack([np.linalg.inv(np.linalg.cholesky(covariance)), phi])
        best = lsq_linear(matrix, np.r_[np.zeros(4), y], (-0.3, 0.2), method="bvls", tol=1e-14).x
        np.testing.assert_allclose(tracker.update(tracker.init(), phi, y).estimate, best, atol=1e-9)
