"""Each method against figures that were computed independently."""

from pathlib import Path

import numpy as np
import pytest
from blackbox.plants import loop_record, product, step_record

from symid.blackbox.step.process import Process
from symid.blackbox.step.step import step

ROOT = Path(__file__).parents[3]
COLUMN, SCRUBBER = ROOT / "modelspecs/distillation_column.csv", ROOT / "tests/data/so2_scrubber.csv"
EIGHT_LAGS = ([1], product(*[[1, 1]] * 8), 0)


def triple(result):
    return result.gain, result.time_constant, result.delay


def polynomials(result):
    """b1, b0, a2, a1 and L of a second-order model with complex poles."""
    values = result.chosen.values
    gain, wn = values["K"], values["wn"]
    return gain * values.get("tau_z", 0), gain, 1 / wn**2, 2 * values["zeta"] / wn, values["L"]


def reference(text):
    return {"inputs": ["u"], "outputs": ["y"], "transfer": {"y": f"{text} * u"}}


@pytest.mark.parametrize(
    ("path", "method", "expected", "tolerance"),
    [
        (COLUMN, "optimal", (0.006031, 2.103, 0.424, 0.931), 0.005),
        (SCRUBBER, "optimal", (-0.009848, 67.16, 37.03, 0.00731), 0.005),
        (COLUMN, "log", (0.006, 2.061, 0.424, 0.986), 0.01),
        (COLUMN, "two-point", (0.006, 2.096, 0.495, 1.765), 0.01),
        (COLUMN, "area", (0.006, 1.982, 0.486, 1.276), 0.01),
    ],
)
def test_measured_step_tests(path, method, expected, tolerance):
    result = step(path, method=method, compare=False)
    assert (*triple(result), result.sse) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize(
    ("plant", "short", "by_integrals", "long", "by_area"),
    [
        (([1], [1, 1], 1), 4.14, (1, 1, 1), 8.28, (0.999, 0.992, 1.003)),
        (([1], product([10, 1], [2, 1]), 4), 35, (1.027, 11.34, 5.45), 120, (1, 10.23, 5.77)),
        (([-1, 1], product(*[[1, 1]] * 5), 0), 25, (1.008, 2.44, 3.68), 30, (1, 2.18, 3.82)),
        (EIGHT_LAGS, 22, (1.043, 3.90, 4.69), 40, (1, 3.04, 4.96)),
    ],
)
def test_first_order_models_of_four_processes(plant, short, by_integrals, long, by_area):
    integral = step(step_record(*plant, short), method="integral", compare=False)
    assert triple(integral) == pytest.approx(by_integrals, rel=0.005)
    assert triple(step(step_record(*plant, long), method="area", compare=False)) == pytest.approx(by_area, rel=0.005)


@pytest.mark.parametrize(
    ("plant", "text", "expected", "error"),
    [
        (
            ([-4, 1], product([3, 1], [3, 1], [1, 1]), 1),
            "(1 - 4*s)*exp(-s)/((3*s + 1)^2*(s + 1))",
            (-2.9717, 1.0001, 8.2557, 5.3351, 2.8436),
            9.7,
        ),
        (EIGHT_LAGS, "1/(s + 1)^8", (0, 0.9978, 6.578, 4.508, 3.550), 3.2),
        (
            ([1], product([1, 1, 1], [1, 3]), 1),
            "exp(-s)/((s^2 + s + 1)*(s + 3))",
            (0, 0.3326, 1.032, 1.052, 1.284),
            1.5,
        ),
    ],
)
def test_frequency_method(plant, text, expected, error):
    result = step(step_record(*plant, 80), method="frequency", reference=reference(text), compare=False)
    assert polynomials(result) == pytest.approx(expected, rel=0.002)
    assert result.chosen.frequency_error == pytest.approx(error, abs=0.05)
    # Each secant step aims 20 degrees further, and lands nearer to that than to the next.
    phases = result.to_dict()["frequency_response"]["phase_degrees"]
    assert np.round(phases / -20).tolist() == list(range(10))


@pytest.mark.parametrize("controller", [None, (1.13, 7.58, 1.9)])
def test_frequency_method_in_closed_loop(controller):
    record = loop_record(*EIGHT_LAGS, (1.13, 7.58, 1.9), 300, 0.05)
    record.pop("u" if controller else "r")
    result = step(record, method="frequency", structure="underdamped", controller=controller, compare=False)
    assert polynomials(result) == pytest.approx((0, 0.9978, 6.578, 4.508, 3.550), rel=0.01)


@pytest.mark.parametrize("method", ["integral", "instrumental", "optimal"])
@pytest.mark.parametrize(
    ("plant", "structure", "expected"),
    [
        (([2], [5, 1]), "first-order", {"K": 2, "tau": 5}),
        (([2], [10, 7, 1]), "second-order", {"K": 2, "tau1": 5, "tau2": 2}),
        (([-2, 2], [10, 7, 1]), "with-zero", {"K": 2, "tau1": 5, "tau2": 2, "tau_z": -1}),
    ],
)
@pytest.mark.parametrize("closed", [False, True])
def test_regressions_recover_their_own_structure(method, plant, structure, expected, closed):
    record = loop_record(*plant, 10, (0.4, 5, 0), 50, 0.1) if closed else step_record(*plant, 1, 30, 0.1)
    result = step(record, method=method, structure=structure, compare=False)
    assert result.chosen.values == pytest.approx(expected | {"L": 1}, rel=0.01)


@pytest.mark.parametrize("shape", [0, 1e-3, 0.1, 0.25, 0.2500001, 3])
@pytest.mark.parametrize("integrates", [False, True])
def test_closed_forms_and_their_derivatives(shape, integrates):
    process = Process(1.5, 2.0, shape, 0.7 * (shape > 0), 0.33, integrates and not shape)
    lags = np.trim_zeros([shape * 4, 2, 1], "f") + [0] * process.integrates
    record = step_record(np.trim_zeros([1.5 * process.zero, 1.5], "f"), lags, 0.33, 12, 0.1)
    rows = process.step_response(record["t"])
    assert rows[0] == pytest.approx(record["y"], abs=1e-9)
    for k in (0, 1, 2, 3, 4) if shape else (0, 1, 4):
        up, down = (process.at(process.x + by * np.eye(5)[k]).step_response(record["t"])[0] for by in (1e-6, -1e-6))
        assert rows[1 + k] == pytest.approx((up - down) / 2e-6, abs=1e-5)


@pytest.mark.parametrize("method", ["optimal", "instrumental"])
def test_noise_of_a_quarter_of_the_signal_leaves_little_bias(method):
    record = step_record([1], [1, 1], 1, 8, before=200)
    deviation = np.sqrt(0.25 * np.mean(record["y"][100:] ** 2))
    found, covered = [], []
    for seed in range(200):
        noise = deviation * np.random.default_rng(seed).standard_normal(len(record["y"]))
        result = step(record | {"y": record["y"] + noise}, method=method, compare=False)
        found.append((result.gain, result.time_constant))
        covered.append([low <= 1 <= high for low, high in (result.parameters[name].interval for name in ("K", "tau"))])
    assert np.median(found, axis=0) == pytest.approx([1, 1], abs=0.03)
    assert method != "optimal" or np.mean(covered, axis=0).min() > 0.88
