import numpy as np
import pytest
from blackbox.plants import A, B, run_record
from scipy import signal

import symid
from symid.blackbox.polynomial.arx import arx
from symid.blackbox.polynomial.difference import Orders
from symid.blackbox.polynomial.lagged import LaggedRegression, Records
from symid.blackbox.polynomial.prediction_error import Predictor

TRUE = [-1.5, 0.7, 1.0, 0.5]
NOISES = {
    "armax": (([1, -0.8, 0.3], A), None, [-0.8, 0.3]),
    "oe": (([1], [1]), None, []),
    "bj": (([1, -0.5], [1, 0.6]), (1, 1), [-0.5, 0.6]),
}


def shifted(record, u=40, y=60):
    return record | {"u": record["u"] + u, "y": record["y"] + y}


def test_least_squares_and_its_standard_errors_match_the_textbook():
    record = run_record(0, 300, level=0.5)
    u, y = record["u"], record["y"]
    matrix = np.column_stack([-y[1:-1], -y[:-2], u[1:-1], u[:-2]])
    theta, (sse,) = np.linalg.lstsq(matrix, y[2:])[:2]
    result = arx(record, (2, 2, 1), offset="none")
    assert [*result.a, *result.b] == pytest.approx(theta)
    errors = np.sqrt(np.diag(np.linalg.inv(matrix.T @ matrix)) * sse / (298 - 4))
    assert [it.stderr for it in result.parameters.values()] == pytest.approx(errors)
    assert result.predict(record)["y"][2:] == pytest.approx(matrix @ theta)
    assert not result.warnings


@pytest.mark.parametrize("structure", NOISES)
def test_the_right_structure_is_unbiased_where_arx_is_not(structure):
    noise, noise_orders, noise_coefficients = NOISES[structure]
    records = [shifted(run_record(seed, 1500, noise, 1.0)) for seed in range(8)]
    right = [arx(it, (2, 2, 1), structure=structure, noise_orders=noise_orders) for it in records]
    assert np.mean([[*it.a, *it.b, *it.c, *it.d] for it in right], 0) == pytest.approx(
        TRUE + noise_coefficients, abs=0.03
    )
    assert np.mean([it.a for it in right], 0) == pytest.approx(TRUE[:2], abs=0.004)
    assert all(it.converged for it in right)
    instrumental = [arx(it, (2, 2, 1), structure="iv").a for it in records]
    assert np.mean(instrumental, 0) == pytest.approx(TRUE[:2], abs=0.006)
    plain = [arx(it, (2, 2, 1)) for it in records]
    assert all(abs(it.a[0] + 1.5) > 0.1 and "may be biased" in it.warnings[0] for it in plain)


@pytest.mark.parametrize(("on_output", "nc", "nd"), [(False, 2, 0), (True, 0, 0), (True, 1, 2)])
def test_the_gradient_of_the_prediction_error_is_exact(on_output, nc, nd):
    record = run_record(0, 80, level=1.0)
    record["y"][40] = np.nan
    records = Records([record["u"][:, None]], [record["y"][:, None]], 1)
    predictor = Predictor(LaggedRegression(records, Orders(2, (2,), (1,)), 0, False), on_output, nc, nd)
    theta = np.array([-1.4, 0.6, 0.9, 0.4, 0.1, 0.3, -0.2, 0.1][: 5 + nc + nd])
    errors, jacobian = predictor(theta)
    costs = [[np.sum(predictor(theta + by * unit)[0] ** 2) for by in (1e-6, -1e-6)] for unit in np.eye(len(theta))]
    assert 2 * errors @ jacobian == pytest.approx([(up - down) / 2e-6 for up, down in costs], rel=1e-5)


@pytest.mark.parametrize(
    ("a", "b", "orders", "text"),
    [
        ([1, -0.5], [0, 1, 2, 3], (1, 3, 1), "y(k) - 0.5 y(k-1) = 1 u(k-1) + 2 u(k-2) + 3 u(k-3) + 7 + e(k)"),
        ([1], [0, 0, -1, 2], (0, 2, 2), "y(k) = -1 u(k-2) + 2 u(k-3) + 7 + e(k)"),
        (A, [2, 1], (2, 2, 0), "y(k) - 1.5 y(k-1) + 0.7 y(k-2) = 2 u(k) + 1 u(k-1) + 7 + e(k)"),
        ([1], [2], (0, 1, 0), "y(k) = 2 u(k) + 7 + e(k)"),
    ],
)
def test_the_equation_and_the_model_keep_every_power_of_z(a, b, orders, text):
    record = shifted(run_record(0, 100, a=a, b=b), 0, 7 / sum(a))
    result = arx(record, orders)
    assert result.equations() == [text]
    assert symid.simulate(result, record).outputs["y"] == pytest.approx(record["y"])
    assert result.simulate(record)["y"] == pytest.approx(record["y"])


@pytest.mark.parametrize("input_noise", [0, 0.003])
@pytest.mark.parametrize("frequency", [0.05, 0.7])
def test_one_sine_is_too_poor_for_fourth_order(frequency, input_noise):
    random, t = np.random.default_rng(0), np.arange(600.0)
    u = np.sin(frequency * t) + input_noise * random.standard_normal(600)
    record = {"t": t, "u": u, "y": signal.lfilter(B, A, u) + 0.01 * random.standard_normal(600)}
    assert "exciting of order 2" in arx(record, (4, 4, 1)).warnings[0]
    assert not any("too poor" in text for text in arx(record, (1, 1, 1)).warnings)
    assert not any("too poor" in text for text in arx(record | {"u": 1.0 * (t > 50)}, (4, 4, 1)).warnings)


@pytest.mark.parametrize("structure", ["arx", "iv", "oe", "armax", "bj"])
def test_nothing_reaches_across_two_records_or_a_gap(structure):
    records = [shifted(run_record(1, 90)), shifted(run_record(2, 150))]
    records[1]["y"][70] = np.nan
    result = arx(records, (2, 2, 1), structure=structure)
    assert [*result.a, *result.b] == pytest.approx(TRUE)
    assert result.parameters["offset"].value == pytest.approx(60 * 0.2 - 40 * 1.5)
    assert result.scores["y"]["simulation"].fit_percent == pytest.approx(100)


def test_experiments_with_different_offsets_get_one_each():
    records = [shifted(run_record(1, 200)), shifted(run_record(2, 200), y=65)]
    result = arx(records, (2, 2, 1))
    assert [*result.a, *result.b] == pytest.approx(TRUE) and "different offsets" in result.warnings[0]
    assert symid.simulate(result.to_model(experiment=2), records[1]).outputs["y"] == pytest.approx(records[1]["y"])


def test_two_coupled_outputs_and_two_inputs():
    random = np.random.default_rng(0)
    a, b = np.array([[-0.6, 0.2], [-0.1, -0.8]]), np.array([[1.0, -0.5], [0.3, 2.0]])
    u, y = random.standard_normal((300, 2)), np.zeros((300, 2))
    for k in range(3, 300):
        y[k] = -a @ y[k - 1] + b @ [u[k - 1, 0], u[k - 3, 1]] + [1, 2] + 1e-3 * random.standard_normal(2)
    record = {"t": np.arange(290.0), "p": u[10:, 0], "q": u[10:, 1], "level": y[10:, 0], "flow": y[10:, 1]}
    result = arx(record, inputs=["p", "q"], outputs=["level", "flow"], max_order=2, max_delay=5)
    assert result.orders == Orders(1, (1, 1), (1, 3))
    assert result.a[..., 0] == pytest.approx(a, abs=1e-3) and np.array(result.b)[..., 0] == pytest.approx(b, abs=1e-3)
    gains = np.linalg.solve(np.eye(2) + a, b).ravel()
    assert [it.value for it in result.derived.values()] == pytest.approx(gains, abs=5e-3)
    simulated = symid.simulate(result, record).outputs
    for name, own in result.simulate(record).items():
        assert simulated[name] == pytest.approx(own)
        assert np.sqrt(np.mean((own - record[name]) ** 2)) == pytest.approx(result.scores[name]["simulation"].rmse)


@pytest.mark.parametrize(("structure", "noise"), [("arx", ([1], A)), ("oe", ([1], [1]))])
def test_the_search_finds_orders_and_delay(structure, noise):
    result = arx(run_record(0, 500, noise, 0.3, b=[0] * 6 + B), structure=structure)
    assert result.orders == Orders(2, (2,), (7,))


def test_prediction_several_steps_ahead_is_the_equation_run_forward():
    record, fresh = run_record(0, 300, level=0.5), run_record(1, 50, level=0.5)
    result = arx(record, (2, 2, 1), horizon=3, validate=fresh)
    y = fresh["y"].copy()
    for k in (18, 19, 20):
        y[k] = -result.a @ y[[k - 1, k - 2]] + result.b @ fresh["u"][[k - 1, k - 2]] + result.parameters["offset"].value
    predicted = result.predict(fresh, 3)["y"]
    assert predicted[20] == pytest.approx(y[20]) and np.isnan(predicted[:4]).all()
    score = result.validation["y"]["prediction"]
    assert (score.horizon, score.rmse) == pytest.approx((3, np.sqrt(np.nanmean((predicted - fresh["y"]) ** 2))))


def test_an_output_error_model_is_the_optimum_of_a_fit():
    record = shifted(run_record(0, 300, ([1], [1]), 0.5))
    result = arx(record, (2, 2, 1), structure="oe")
    fitted = symid.fit(result, record)
    for name in ("a1", "a2", "b1", "b2"):
        assert fitted.parameters[name].value == pytest.approx(result.parameters[name].value, abs=2e-3)
        assert fitted.parameters[name].stderr == pytest.approx(result.parameters[name].stderr, rel=0.03)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"orders": (2, 2)}, "three whole numbers"),
        ({}, {"orders": (2, 0, 1)}, "NB must be a whole number from 1 to 30"),
        ({}, {"orders": (10**9, 1, 1)}, "NA must be"),
        ({}, {"orders": (20, 20, 1)}, "too few for 41 coefficients"),
        ({}, {"orders": (1, 1, 100)}, "0 usable rows"),
        ({}, {"structure": "armx"}, "did you mean"),
        ({}, {"noise_orders": 2}, "no noise orders"),
        ({}, {"outputs": "u"}, "listed twice"),
        ({"t": np.append(np.arange(49.0), 60)}, {}, "row 50: the time step is 12"),
        ({"y": np.ones(50)}, {}, "never changes"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(symid.SymidError, match=message):
        arx(run_record(0, 50) | change, **options)
