import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from symid.estimation.optimiser import least_squares
from symid.estimation.problem import Stop
from symid.estimation.squares import bounded_step, triangle_of


def test_bounded_steps_agree_with_scipy():
    random = np.random.default_rng(0)
    for _ in range(100):
        jacobian, residual = random.normal(size=(12, 5)) @ random.normal(size=(5, 5)), random.normal(size=12)
        low, high = -random.choice([0, 0.1, np.inf], 5), random.choice([1e-3, 0.2, np.inf], 5)
        triangle = triangle_of(lambda: [(residual, jacobian, np.arange(5), 1.0)], 5)  # noqa: B023
        expected = lsq_linear(jacobian, -residual, (low, high), "bvls", tol=1e-14).x
        assert_allclose(bounded_step(triangle, 1 / triangle.norms, low, high), expected, atol=1e-7)


def test_an_ill_conditioned_problem_keeps_its_digits():
    powers = np.vander(np.linspace(0, 1, 20_000), 11)
    found = least_squares(lambda x: (powers @ (x - 1), powers), np.zeros(11), noise=1e-24)
    assert_allclose(found.point.x, 1, rtol=1e-7)


@pytest.mark.parametrize(("upper", "expected"), [(np.inf, [1, 1]), ([0.5, np.inf], [0.5, 0.25])])
def test_rosenbrocks_valley(upper, expected):
    def valley(x):
        return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])

    found = least_squares(valley, np.array([-1.2, 1.0]), upper=upper, noise=1e-28)
    assert found.stop.converged
    assert_allclose(found.point.x, expected, atol=1e-6)


def test_failures_are_not_called_successes():
    def blocked(x):
        return (np.full(50, x[0] - 12.0), np.ones((50, 1))) if x[0] <= 11 else None

    assert least_squares(blocked, np.array([10.0])).stop is Stop.STALLED
    assert least_squares(blocked, np.array([1.0]), most_iterations=1).stop is Stop.ITERATIONS
    assert least_squares(blocked, np.array([20.0])) is None


def test_a_step_keeps_to_its_radius_and_is_the_least_squares_step_within_it():
    random = np.random.default_rng(1)
    jacobian, residual, free = (
        random.normal(size=(30, 4)) * [1, 1e3, 1e-4, 7],
        random.normal(size=30),
        np.full(4, np.inf),
    )
    triangle = triangle_of(lambda: [(residual, jacobian, np.arange(4), 1.0)], 4)
    expected, units = np.linalg.lstsq(jacobian, -residual)[0], 1 / triangle.norms
    length = np.linalg.norm(expected / units)
    assert_allclose(bounded_step(triangle.times(3.0), units, -free, free, 2 * length), expected)
    assert np.linalg.norm(bounded_step(triangle, units, -free, free, length / 2) / units) <= 0.55 * length
