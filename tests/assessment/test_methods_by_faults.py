"""Every method against every fault: a pair raises the fault's doubt, or is skipped for a stated reason."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pytest
from faulty import ABSORBED, FAULTS, PLANTS, Fault, Plant, holds, one_step, records, through

import symid

SINGLE = [name for name, it in FAULTS.items() if len(it.codes) == 1]
BENT_INPUT = ("a dead zone", "a curved actuator", "a square-law valve")
LATE = ("a missing lag", "a missing delay")
SMOOTH, NOISY, SPIKED = "a smooth input taken as held", "noise on the input", "false readings of the input"


@dataclass(frozen=True)
class Method:
    """`called` has the faults that the method rightly reports under another code."""

    run: Callable
    plant: Plant
    options: dict = field(default_factory=dict)
    skipped: dict = field(default_factory=dict)
    called: dict = field(default_factory=dict)


def because(reason, *faults):
    return dict.fromkeys(faults, reason)


def fleet_row(plant, data):
    """Return the record's row in a fleet that is large enough to be fitted side by side."""
    others = drawn(plant, Fault(), 1) * 99
    row = symid.fit_each(plant.model, [data[0], *others]).iloc[0]
    return SimpleNamespace(grade=row["grade"], doubts=row["reason"])


ONE_RECORD = because("it takes one record", "experiments that differ")
ANY_LEVEL = because("it estimates the operating point", "an offset")
ANY_HOLD = because("a model in discrete time describes the samples, whatever the input did between them", SMOOTH)
LEARNT = ANY_LEVEL | ANY_HOLD | because("it has no estimates to shift, and the scores include the effect", NOISY)

METHODS = {
    "fit_each": Method(fleet_row, PLANTS["lag"], skipped=ONE_RECORD),
    "step": Method(
        lambda _, data: symid.step(data[0], compare=False),
        replace(PLANTS["lag"], response=lambda u, dt: through([2], [10, 1], np.pad(u, (25, 0))[:-25], dt)),
        {"rows": 300, "command": one_step},
        skipped=ONE_RECORD
        | ANY_LEVEL
        | because("its delay takes it up", *LATE)
        | because("one step shows one gain", *BENT_INPUT, "backlash", "a curved sensor"),
    ),
    "arx": Method(
        lambda plant, data: symid.arx(data, plant.orders, structure="oe"), PLANTS["mass"], skipped=ANY_LEVEL | ANY_HOLD
    ),
    "curve": Method(
        lambda _, data: symid.curve({"t": data[0]["t"], "x": data[0]["u"], "y": data[0]["y"]}, 1),
        Plant({}, {}, lambda u, _: 1 + 2 * u, dt=1.0, time=0.5),
        {"rows": 400},
        skipped=ONE_RECORD
        | ANY_LEVEL
        | because("each reading is taken once the plant has settled", *LATE, SMOOTH)
        | because("with another x in every row, rounding acts as white noise", "a coarse sensor")
        | because("x has no neighbours in time by which to tell its noise", NOISY),
        called=dict.fromkeys((*BENT_INPUT, "a curved sensor"), "shape") | {SPIKED: "outliers"},
    ),
    "statespace": Method(lambda _, data: symid.statespace(data, 2), PLANTS["mass"], skipped=LEARNT),
    "nonlinear": Method(
        lambda _, data: symid.nonlinear(data, structure="hammerstein", order=1, budget=1),
        PLANTS["lag"],
        skipped=LEARNT | because("its curve of the input describes it", *BENT_INPUT),
    ),
    "spectrum": Method(
        lambda _, data: symid.spectrum(data),
        PLANTS["mass"],
        skipped=LEARNT | because("it assumes no dynamics that could be wrong", *LATE),
    ),
    "track": Method(
        lambda plant, data: symid.track(plant.model, data[0]),
        PLANTS["mass"],
        {"rows": 2000},
        skipped=ONE_RECORD
        | because("following it is what a tracker is for", "a gain that ages")
        | because("it keeps too little of the past to run it on other inputs", NOISY),
        called={SMOOTH: "dynamics"},
    ),
}


def drawn(plant, fault, seed=0, **options):
    return records(plant, fault, np.random.default_rng(seed), **options)


@pytest.mark.parametrize("fault", SINGLE)
@pytest.mark.parametrize("method", METHODS)
def test_a_method_names_the_fault(method, fault):
    it = METHODS[method]
    if fault in it.skipped:
        pytest.skip(it.skipped[fault])
    result = it.run(it.plant, drawn(it.plant, FAULTS[fault], **it.options))
    assert it.called.get(fault, FAULTS[fault].codes[0]) in result.doubts
    assert result.grade != "sound"


@pytest.mark.parametrize("method", METHODS)
def test_a_method_finds_a_right_model_sound(method):
    it = METHODS[method]
    grades = [it.run(it.plant, drawn(it.plant, Fault(), seed, **it.options)).grade for seed in range(6)]
    assert grades.count("sound") >= 5
    assert "unreliable" not in grades


def response_under(fault, seed=0):
    """Return the frequency response of the plant "mass" under a fault, with 1 % of noise."""
    random, omega = np.random.default_rng(seed), np.geomspace(0.05, 8, 80)
    gain = 1.5 * 1.44 / ((1j * omega) ** 2 + 0.96j * omega + 1.44)
    gain = fault(gain, 1j * omega) * (1 + 0.01 * random.normal(size=80) + 0.01j * random.normal(size=80))
    return {"omega": omega, "re": gain.real, "im": gain.imag}


IN_A_RESPONSE = {
    "a missing lag": ("shape", lambda gain, s: gain / (1 + 0.05 * s)),
    "a missing delay": ("shape", lambda gain, s: gain * np.exp(-0.05 * s)),
    "outliers": ("outliers", lambda gain, _: gain * (1 + 0.5 * (np.arange(80) % 30 == 20))),
}


@pytest.mark.parametrize("fault", SINGLE)
def test_a_frequency_fit_names_the_fault(fault):
    if fault not in IN_A_RESPONSE:
        pytest.skip("it is a fault of a record in time, for `spectrum` to find")
    plant, (code, change) = PLANTS["mass"], IN_A_RESPONSE[fault]
    result = symid.fit_frequency(plant.model, response_under(change), weights="relative")
    assert code in result.doubts
    assert result.grade == "approximate"
    assert all(holds(result, plant.truth))


def test_relative_weights_raise_no_doubt_about_a_right_model():
    responses = [response_under(lambda gain, _: gain, seed) for seed in range(20)]
    results = [symid.fit_frequency(PLANTS["mass"].model, it, weights="relative") for it in responses]
    assert sum(bool(it.doubts) for it in results) <= 2


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("plant", PLANTS)
def test_a_fit_names_the_fault(plant, fault):
    if (plant, fault) in ABSORBED:
        pytest.skip(ABSORBED[plant, fault])
    result = symid.fit(PLANTS[plant].model, drawn(PLANTS[plant], FAULTS[fault]), starts=1)
    assert set(FAULTS[fault].codes) <= set(result.doubts)
    assert result.grade == "approximate"
