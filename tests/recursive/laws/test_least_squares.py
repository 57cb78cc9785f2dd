import numpy as np
import pytest
from scipy.signal import lfilter

from symid.recursive import ARX, LDDIF, RLS, Regression, Tracker
from symid.recursive.whole_record import track

OLD, NEW = ([-1.5, 0.7], [1.0, 0.5]), ([-1.1, 0.4], [0.5, 0.2])
THREE = Regression(["p", "q", "r"])


def test_without_forgetting_the_estimate_and_its_error_bars_are_the_batch_ones(rng):
    tracker = Tracker(THREE, RLS(forgetting=1))
    for _ in range(10):
        sizes = 10.0 ** rng.uniform(-6, 6, 3)
        x = rng.normal(size=(300, 3)) * sizes
        y = x @ (1 / sizes) + 0.1 * rng.normal(size=300)
        state, _ = tracker.run(tracker.init(), x, y)
        batch, (sse,), *_ = np.linalg.lstsq(x / sizes, y)
        np.testing.assert_allclose(state.estimate * sizes, batch, rtol=1e-7)
        stderr = np.sqrt(sse / 297 * np.diag(np.linalg.inv((x / sizes).T @ (x / sizes))))
        np.testing.assert_allclose(state.stderr * sizes, stderr, rtol=5e-3)

    # A regressor that starts as mere noise must not leave a wild prior behind.
    x = rng.normal(size=(300, 3))
    x[:50, 0] *= 1e-12
    y = x.sum(axis=1) + 0.1 * rng.normal(size=300)
    np.testing.assert_allclose(tracker.run(tracker.init(), x, y)[0].estimate, np.linalg.lstsq(x, y)[0], rtol=1e-6)


def test_exponential_forgetting_is_weighted_least_squares(rng):
    x, y = rng.normal(size=(200, 3)), rng.normal(size=200)
    tracker = Tracker(THREE, RLS(forgetting=0.97, covariance=0.5), start=[1, 2, 3])
    state, _ = tracker.run(tracker.init(), x, y)
    weights, prior = 0.97 ** np.arange(199, -1, -1), 0.97**200 / 0.5
    information = (x.T * weights) @ x + prior * np.eye(3)
    expected = np.linalg.solve(information, (x.T * weights) @ y + prior * np.array([1, 2, 3]))
    np.testing.assert_allclose(state.estimate, expected, rtol=1e-10)
    np.testing.assert_allclose(tracker.covariance(state), np.linalg.inv(information), rtol=1e-9)


def test_lddif_follows_its_defining_equations_also_where_beta_is_negative(rng):
    x, y = 0.05 * rng.normal(size=(400, 3)), rng.normal(size=400)
    x[100:110] = 0
    theta, p, negative = np.zeros(3), 10 * np.eye(3), 0
    for phi, z in zip(x, y, strict=True):
        r = phi @ p @ phi
        beta = 0.985 - 0.015 / r if r > 0 else 1
        theta = theta + p @ phi / (1 + r) * (z - phi @ theta)
        p = p - np.outer(p @ phi, p @ phi) / (1 / beta + r) + 0.01 * np.eye(3)
        negative += beta < 0
    tracker = Tracker(THREE, LDDIF(correction=0.01, covariance=10))
    state, _ = tracker.run(tracker.init(), x, y)
    assert negative > 20
    np.testing.assert_allclose(state.estimate, theta, rtol=1e-9)
    np.testing.assert_allclose(tracker.covariance(state), p, rtol=1e-9)


def test_resetting_the_covariance_drops_the_past(rng):
    x = rng.normal(size=(250, 3))
    y = np.where(np.arange(250) < 200, x @ [1, 2, 3], x @ [3, 0, -1]) + 0.01 * rng.normal(size=250)
    tracker = Tracker(THREE, RLS(forgetting=1, reset_every=120, reset_error=0.1))
    estimates = tracker.run(tracker.init(), x, y)[1].estimate
    # The count resets it at sample 120, and the change at 200.
    for begin, end in (120, 200), (200, 250):
        np.testing.assert_allclose(estimates[end - 1], np.linalg.lstsq(x[begin:end], y[begin:end])[0], atol=1e-6)


@pytest.mark.parametrize(
    ("law", "samples"),
    [(LDDIF(forgetting=0.95, correction=0), 1_000_000), (RLS(forgetting=0.95), 50_000), (LDDIF(), 50_000)],
    ids=repr,
)
def test_a_long_time_without_excitation_and_then_a_jump(law, samples, rng):
    tracker = Tracker(ARX(2, 2, 1), law)
    for level, noise, quiet in (1.0, 0.0, samples), (0.0, 0.0, 50_000), (1.0, 1e-3, 50_000):
        u = np.concatenate([rng.choice([-1.0, 1.0], 500), np.full(quiet, level), rng.choice([-1.0, 1.0], 3000)])
        errors, jump = noise * rng.normal(size=len(u)), len(u) - 2900
        y = lfilter([1], [1, *OLD[0]], lfilter([0, *OLD[1]], [1], u) + errors)
        for k in range(jump, len(u)):
            y[k] = np.dot(NEW[1], u[[k - 1, k - 2]]) - np.dot(NEW[0], y[[k - 1, k - 2]]) + errors[k]
        state, _ = tracker.run(tracker.init(), u[:-3000], y[:-3000])
        covariance = np.asarray(tracker.covariance(state))
        assert (covariance == covariance.T).all()
        assert 0 < np.linalg.eigvalsh(covariance)[0] < np.linalg.eigvalsh(covariance)[-1] < 1e7
        state, history = tracker.run(state, u[-3000:], y[-3000:])
        if not noise:
            np.testing.assert_allclose(history.estimate[:100], np.tile(np.concatenate(OLD), (100, 1)), atol=1e-6)
        np.testing.assert_allclose(state.estimate, np.concatenate(NEW), atol=2e-3)


def test_no_direction_shrinks_for_ever_without_the_correction(rng):
    u = rng.normal(size=50_000)
    tracker = Tracker(ARX(2, 2, 1), LDDIF(forgetting=0.95, correction=0))
    state, _ = tracker.run(tracker.init(), u, lfilter([0, *OLD[1]], [1, *OLD[0]], u))
    assert np.linalg.cond(tracker.covariance(state)) < 1e4


@pytest.mark.parametrize("law", [LDDIF(forgetting=0.95, correction=0), LDDIF()], ids=repr)
def test_estimates_do_not_leap_when_excitation_returns(law, rng, plant):
    u = np.concatenate([rng.choice([-1.0, 1.0], 500), np.ones(2000), rng.choice([-1.0, 1.0], 200)])
    y = plant(u, (0, *OLD), noise=0.01 * rng.normal(size=len(u)))
    tracker = Tracker(ARX(2, 2, 1), law)
    assert np.abs(tracker.run(tracker.init(), u, y)[1].estimate[500:] - np.concatenate(OLD)).max() < 0.05


def test_the_default_follows_changes_of_random_plants_in_any_units(rng, plant):
    for _ in range(8):
        poles = rng.uniform(0.4, 0.95, 2) * np.exp(1j * rng.uniform(0.1, 1.2, 2))
        old, new = ((np.poly([pole, pole.conjugate()]).real[1:], rng.uniform(0.3, 1, 2)) for pole in poles)
        u, (per_u, per_y) = rng.choice([-1.0, 1.0], 1000), 10.0 ** rng.uniform(-6, 6, 2)
        result = track(ARX(2, 2, 1), {"u": per_u * u, "y": per_y * plant(u, (0, *old), (400, *new))})
        np.testing.assert_allclose([result.a, result.b * per_u / per_y], new, atol=1e-4)
        assert not result.warnings


@pytest.mark.parametrize("signal", ["u", "y"])
def test_a_glitch_does_not_end_the_tracking(signal, rng, plant):
    u = rng.choice([-1.0, 1.0], 2500)
    data = {"u": u, "y": plant(u, (0, *OLD), (1500, *NEW))}
    data[signal][500] = 9999
    result = track(ARX(2, 2, 1), data)
    np.testing.assert_allclose([result.a, result.b], NEW, atol=1e-4)


def test_a_change_around_an_operating_point(rng, plant):
    u = rng.choice([-1.0, 1.0], 1500)
    data = {"u": 40 + u, "y": 300 + plant(u, (0, *OLD), (400, *NEW))}
    result = track(ARX(2, 2, 1, offset=True), data)
    np.testing.assert_allclose([result.a, result.b], NEW, atol=1e-4)
    assert "need --offset" in " ".join(track(ARX(2, 2, 1), data).warnings)


def test_error_bars_cover_the_truth(rng):
    u = rng.choice([-1.0, 1.0], 50_000)
    y = lfilter([1], [1, *OLD[0]], lfilter([0, *OLD[1]], [1], u) + 0.1 * rng.normal(size=len(u)))
    tracker = Tracker(ARX(2, 2, 1))
    history = tracker.run(tracker.init(), u, y)[1]
    scores = ((history.estimate - np.concatenate(OLD)) / history.stderr)[200:]
    assert (scores.std(axis=0) > 0.5).all() and (scores.std(axis=0) < 1).all()


def test_an_estimate_that_lags_is_not_passed_off_as_settled(rng, plant):
    u = rng.choice([-1.0, 1.0], 800)
    data = {"u": u, "y": plant(u, (0, *OLD), (500, *NEW))}
    warnings = track(ARX(2, 2, 1), data, RLS(forgetting=1)).warnings
    assert any("has not settled" in text and "a1 = -1.1," in text for text in warnings)
