import numpy as np
import pytest
from scipy import signal

import symid
from symid.recursive import ARX, LDDIF, RLS
from symid.recursive.whole_record import track

PUBLISHED = LDDIF(forgetting=0.985, correction=0.01, covariance=1e6)


def simulated(result, data):
    return np.asarray(symid.compile(result, data).outputs({}))


def test_two_outputs_and_three_inputs_in_discrete_time(rng):
    a, b, u = np.array([[-0.6, 0.2], [-0.1, -0.8]]), rng.normal(size=(2, 2, 3)), rng.normal(size=(400, 3))
    u[:2], y = 0, np.zeros((400, 2))
    for k in range(2, 400):
        y[k] = -a @ y[k - 1] + b[0] @ u[k - 1] + b[1] @ u[k - 2]
    data = dict(zip(["u1", "u2", "u3", "y1", "y2"], np.hstack([u, y]).T, strict=True))
    result = track(ARX(1, 2, 1, inputs=["u1", "u2", "u3"], outputs=["y1", "y2"]), data, PUBLISHED)
    np.testing.assert_allclose(result.a, [a], atol=1e-9)
    np.testing.assert_allclose(result.b, b, atol=1e-9)
    assert result.parameters["b2[y1,u3]"].value == pytest.approx(b[1, 0, 2])
    np.testing.assert_allclose(simulated(result, data), y, atol=1e-8)


def test_two_outputs_and_two_inputs_in_continuous_time(rng):
    a, b, t = np.array([[3.0, 0.5], [-0.4, 2.0]]), np.array([[1.0, 0.5], [-0.3, 2.0]]), 0.05 * np.arange(4000)
    u, inverse = np.repeat(rng.normal(size=(100, 2)), 40, axis=0), np.linalg.inv(a)
    y = signal.lsim((-inverse, inverse @ b, np.eye(2), np.zeros((2, 2))), u, t, interp=False)[1]
    data = dict(zip(["t", "u1", "u2", "y1", "y2"], np.column_stack([t, u, y]).T, strict=True))
    result = track(ARX(1, 1, 0, inputs=["u1", "u2"], outputs=["y1", "y2"], filter_time=1), data, PUBLISHED)
    np.testing.assert_allclose([result.a, result.b], [[a], [b]], atol=1e-3)
    np.testing.assert_allclose(simulated(result, data), y, atol=1e-3)


def test_continuous_time_with_a_zero_a_delay_a_moving_start_and_gaps(rng):
    t, u = 0.01 * np.arange(8000), np.repeat(rng.normal(size=100), 80)
    y = signal.lsim(([0.6, 2], [0.5, 1.2, 1]), np.r_[np.zeros(5), u[:-5]], t, interp=False)[1]
    y[[3000, 7000, 7001]], u[5000] = np.nan, np.nan
    result = track(ARX(2, 2, 5, filter_time=0.3), {"t": t[900:], "u": u[900:], "y": y[900:]}, RLS(forgetting=1))
    np.testing.assert_allclose([result.a, result.b], [[1.2, 0.5], [2, 0.6]], rtol=1e-3)
    step = signal.step(([0.6, 2], [0.5, 1.2, 1]), T=t[:300])[1]
    found = simulated(result, {"t": t[:315], "u": 1.0 * (t[:315] > 0.095)})
    np.testing.assert_allclose(found[15:, 0], step, atol=2e-3)


@pytest.mark.parametrize(("a", "b", "nk"), [([], [0.5, 0.3], 0), ([-0.7], [1, 0.4, 0.2], 3)])
def test_orders_delay_and_offset(a, b, nk, rng, plant):
    u = rng.normal(size=300)
    data = {"t": 0.5 * np.arange(300), "u": u, "y": plant(u, (0, a, b), nk=nk, noise=np.full(300, 4.0))}
    result = track(ARX(len(a), len(b), nk, offset=True), data, RLS(forgetting=1))
    np.testing.assert_allclose([it.value for it in result.parameters.values()], [*a, *b, 4], atol=1e-7)
    np.testing.assert_allclose(simulated(result, data)[:, 0], data["y"], atol=1e-6)


def test_no_regressor_reaches_across_missing_cells_or_rows(rng, plant):
    u = rng.normal(size=400)
    y = plant(u, (0, [-1.5, 0.7], [1, 0.5]))
    u[[50, 380]], y[[0, 120, 390]] = np.nan, np.nan
    kept = np.delete(np.arange(400), [1, 2, 3, 200, 201, 395])
    result = track(ARX(2, 2, 1), {"t": 1.7e9 + 0.001 * kept, "u": u[kept], "y": y[kept]})
    np.testing.assert_allclose([result.a, result.b], [[-1.5, 0.7], [1, 0.5]], atol=1e-8)
    assert any("do not follow the one before" in text for text in result.warnings)


def test_uneven_samples_are_refused(rng):
    data = {"t": np.cumsum(rng.uniform(0.1, 2, 99)), "u": rng.normal(size=99), "y": rng.normal(size=99)}
    with pytest.raises(symid.DataError, match="uneven samples need a continuous-time model"):
        track(ARX(2, 2, 1), data)


def test_a_stretch_without_excitation_and_output_noise_are_reported(rng, plant):
    u = np.r_[rng.normal(size=400), np.ones(800), rng.normal(size=600)]
    y = plant(u, (0, [-1.5, 0.7], [1, 0.5])) + 0.3 * rng.normal(size=len(u))
    text = " ".join(track(ARX(2, 2, 1), {"u": u, "y": y}).warnings)
    assert "does not excite the direction (b1, b2) = (1, -1)" in text
    assert "not white" in text
