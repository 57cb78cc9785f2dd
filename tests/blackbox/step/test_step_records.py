"""Records as they come: offsets, noise, gaps and tests that went wrong."""

import numpy as np
import pytest
from blackbox.plants import step_record

import symid
from symid.blackbox.step.step import METHODS, step


def heater(seed=0, noise=0.0, input_noise=0.0, size=-10.0, length=400.0):
    """Gain 0.8, time constant 40 and delay 12.5, stepped from 40 % and 60 degrees, at uneven times on a late clock."""
    random = np.random.default_rng(seed)
    t = np.arange(-60.0, length)
    t += random.uniform(-0.45, 0.45, len(t)) * (t != 0)
    u = 40 + size * (t >= 0) + input_noise * random.standard_normal(len(t))
    y = 60 - 0.8 * size * np.expm1(-np.maximum(t - 12.5, 0) / 40) + noise * random.standard_normal(len(t))
    return {"t": 1.7e9 + t, "u": u, "y": y}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [-10, 10])
def test_every_method_finds_the_step_in_either_direction(method, size):
    record = heater(noise=0.02, input_noise=0.05, size=size)
    record["y"][[3, 100, 101]] = np.nan
    kept = {name: column.copy() for name, column in record.items()}
    result = step(record, method=method, structure="first-order", compare=False)
    assert (result.gain, result.time_constant) == pytest.approx((0.8, 40), rel=0.03)
    assert result.delay == pytest.approx(12.5, abs=1)
    assert (result.step["time"], result.step["size"]) == pytest.approx((1.7e9, size), abs=0.02)
    assert result.settled and len(result.warnings) == 1
    assert all(np.array_equal(record[name], kept[name], equal_nan=True) for name in kept)


@pytest.mark.parametrize(
    ("plant", "structure"),
    [
        (([2], [5, 1]), "first-order"),
        (([2], [10, 7, 1]), "second-order"),
        (([2], [1, 0.6, 1]), "underdamped"),
        (([-6, 2], [10, 7, 1]), "with-zero"),
        (([0.1], [3, 1, 0]), "integrating"),
    ],
)
def test_the_true_structure_is_recommended_and_its_model_simulates_alike(plant, structure):
    record = step_record(*plant, 1.23, 50, 0.2, before=20)
    record["y"] += 60 + 0.01 * np.random.default_rng(1).standard_normal(len(record["t"]))
    result = step(record | {"u": 40 + record["u"]}, structure="best")
    assert result.chosen is result.recommended and result.chosen.structure == structure
    assert not result.warnings
    simulated = symid.simulate(result, record | {"u": 40 + record["u"]}).outputs["y"]
    assert simulated == pytest.approx(result.chosen.simulated, abs=1e-7)
    assert np.sum((simulated - record["y"])[20:] ** 2) == pytest.approx(result.sse)


def test_a_model_from_a_noisy_input_simulates_alike_and_seeds_a_fit():
    record = heater(noise=0.05, input_noise=0.05)
    result = step(record, compare=False)
    assert symid.simulate(result, record).outputs["y"] == pytest.approx(result.chosen.simulated, abs=1e-6)
    fitted = symid.fit(result, record)
    assert {name: it.value for name, it in fitted.parameters.items()} == pytest.approx(result.chosen.values, rel=2e-3)


def test_an_unsettled_record_is_reported():
    assert "these values are wrong" in step(heater(length=70), method="area", compare=False).warnings[0]
    result = step(heater(length=70), compare=False)
    assert not result.settled and "extrapolation" in result.warnings[0]
    assert result.gain == pytest.approx(0.8)


def test_six_clean_samples_are_enough():
    result = step(step_record([2], [5, 1], 1, 28, 7.0), compare=False)
    assert result.chosen.values == pytest.approx({"K": 2, "tau": 5, "L": 1}) and not result.warnings


def test_a_ramp_gets_an_integrating_model():
    result = step(step_record([0.1], [3, 1, 0], 1, 40, 0.5))
    assert result.chosen.values == pytest.approx({"K": 0.1, "tau": 3, "L": 1})
    assert "its gain is a slope" in result.warnings[0]


@pytest.mark.parametrize(("rows", "noise"), [(12, 1), (30, 1), (200, 1), (30, 0)])
def test_no_response_gives_no_model(rows, noise):
    t = np.arange(rows) - 3.0
    result = step({"t": t, "u": 1.0 * (t >= 0), "y": 5 + noise * np.random.default_rng(rows).standard_normal(rows)})
    assert np.isnan(result.time_constant) and "no response" in result.warnings[0]
    with pytest.raises(symid.DataError, match="no model"):
        result.to_model()


def test_one_noisy_sample_before_the_step_does_not_decide_the_gain():
    record = step_record([1], [1, 1], 1, 8)
    record["y"] += 0.1 * np.random.default_rng(0).standard_normal(len(record["t"]))
    record["y"][0] = 0.25
    result = step(record, compare=False)
    assert result.gain == pytest.approx(1, abs=0.03) and "includes some from the delay" in result.warnings[0]


def test_a_record_that_begins_at_the_step_needs_the_earlier_input():
    record = step_record([2], [5, 1], 1, 40, 0.5, before=0)
    with pytest.raises(symid.DataError, match="--input-before"):
        step(record)
    result = step(record, input_before=0, compare=False)
    assert result.chosen.values == pytest.approx({"K": 2, "tau": 5, "L": 1})


def test_a_step_up_and_back_suits_the_optimal_method_only():
    record = step_record([2], [5, 1], 1, 80, 0.5, before=4)
    record |= {name: record[name] - np.append(np.zeros(80), record[name][:-80]) for name in "uy"}
    assert step(record, compare=False).chosen.values == pytest.approx({"K": 2, "tau": 5, "L": 1})
    with pytest.raises(symid.DataError, match="steps once and stays"):
        step(record, method="area")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "optimum"}, "did you mean 'optimal'"),
        ({"structure": "third"}, "unknown structure"),
        ({"method": "log", "structure": "underdamped"}, "has no underdamped model"),
        ({"controller": (0, 1)}, "other than 0"),
        ({"reference": "dc_motor"}, "one input and one output"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(symid.SymidError, match=message):
        step(heater(), **options)
