import json
from pathlib import Path

import jax
import numpy as np
import pytest

from symid import DataError, SymidError
from symid.recursive import ARX, LDDIF, RLS, Gradient, Regression, Tracker

STORED = Path(__file__).with_name("state_format_1.json")


@pytest.fixture
def record(rng, plant):
    u = rng.normal(size=120)
    y = plant(u, (0, [-1.5, 0.7], [1, 0.5]), noise=0.05 * rng.normal(size=120))
    u[30], y[70] = np.nan, np.inf
    return u, y


def test_a_live_loop_a_record_and_a_batch_agree(record, tmp_path):
    tracker, (u, y) = Tracker(ARX(2, 2, 1)), record
    before, state, live = np.array(record), tracker.init(), []
    for row in zip(u, y, strict=True):
        state = tracker.update(state, *row)
        live.append(state.estimate)
    history = tracker.run(tracker.init(), u, y)[1]
    np.testing.assert_allclose(live, history.estimate, rtol=1e-9)
    np.testing.assert_array_equal(before, record)
    assert (history.estimate[69:73] == history.estimate[69]).all() and np.isfinite(history.estimate).all()

    gains, units = np.array([1.0, 2.0, 5.0]), jax.vmap(tracker.run, (None, None, 0))
    states, _ = units(tracker.init(), u, gains[:, None] * y)
    np.testing.assert_allclose(states.estimate, live[-1] * np.c_[np.ones((3, 2)), gains, gains], rtol=1e-6)
    tracker.save(states, tmp_path / "fleet.json")
    jax.tree.map(np.testing.assert_array_equal, tracker.load(tmp_path / "fleet.json"), states)


def test_one_update_for_many_units():
    tracker, outputs = Tracker(Regression(["p"]), Gradient(gain=2), dt=0.5), np.array([1.0, np.nan, 3.0])
    states = jax.jit(jax.vmap(tracker.update, (None, None, 0)))(tracker.init(), 1.0, outputs)
    np.testing.assert_allclose(states.estimate[:, 0], (1 - np.exp(-1)) * np.array([1, 0, 3]))


@pytest.mark.parametrize("model", [ARX(2, 2, 1), "flywheel"], ids=["arx", "dynamic"])
def test_a_saved_state_resumes_with_identical_results(model, record, tmp_path):
    tracker, (u, y), t = (
        Tracker(model, "lddif"),
        record,
        np.arange(120.0),
    )
    whole = tracker.run(tracker.init(), np.abs(u), y, t)[1]
    tracker.save(tracker.run(tracker.init(), np.abs(u[:71]), y[:71], t[:71])[0], tmp_path / "state.json")
    rest = tracker.run(tracker.load(tmp_path / "state.json"), np.abs(u[71:]), y[71:], t[71:])[1]
    for part, all_ in zip(rest, whole, strict=True):
        np.testing.assert_array_equal(part, all_[71:])


def test_a_state_of_format_1_keeps_opening(plant):
    """It was saved after the first 40 of these samples."""
    u = np.sign(np.sin(np.arange(60.0) ** 2))
    y, tracker = plant(u, (0, [-1.5, 0.7], [1, 0.5])), Tracker(ARX(2, 2, 1))
    history = tracker.run(tracker.load(STORED), u[40:], y[40:])[1]
    np.testing.assert_allclose(history.prediction[:, 0], y[40:], atol=1e-6)


@pytest.mark.parametrize(
    ("tracker", "message"),
    [
        (lambda: Tracker(ARX(2, 2, 2)), r"its orders is \[2, 2, 1\], not \[2, 2, 2\]"),
        (lambda: Tracker(ARX(2, 2, 1), "rls"), "its estimator is lddif, not rls"),
        (lambda: Tracker(ARX(2, 2, 1), LDDIF(forgetting=0.9)), "its forgetting is 0.985"),
        (lambda: Tracker("fuel_cell"), "the equations differ"),
    ],
)
def test_the_state_of_another_tracker_is_refused(tracker, message):
    with pytest.raises(SymidError, match=message):
        tracker().load(STORED)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda it: it.update(format=2), "upgrade symid"),
        (lambda it: it.update(kind="symid fit"), "not a saved state"),
        (lambda it: it["state"].update(estimate=[1, 2]), "damaged at 'estimate'"),
        (lambda it: it["state"].update(estimate=[1, 2, None, 4]), "damaged at 'estimate'"),
        (lambda it: it["state"].pop("internal.law.root"), "damaged"),
    ],
)
def test_a_later_or_damaged_state_is_refused(change, message, tmp_path):
    content = json.loads(STORED.read_text())
    change(content)
    (tmp_path / "state.json").write_text(json.dumps(content))
    with pytest.raises(SymidError, match=message):
        Tracker(ARX(2, 2, 1)).load(tmp_path / "state.json")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Tracker(ARX(1, 1), "ldif"), "did you mean 'lddif'"),
        (lambda: RLS(forgetting=1.2), "forgetting must be a number above 0 and at most 1"),
        (lambda: Gradient(gain=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: Tracker(ARX(1, 1), Gradient(gain=[1, 2, 3])), "gain has 3 entries, but the regressor has 2"),
        (lambda: Tracker(ARX(1, 1), bounds={"a2": (0, 1)}), "no parameter 'a2'"),
        (lambda: Tracker(ARX(1, 1), bounds={"a1": (0, 1)}, start={"a1": 2}), "not within 0 to 1"),
        (lambda: Tracker(ARX(1, 1), constraint=lambda theta: 1 - theta[0]), "0 or less at the start"),
        (lambda: Tracker(ARX(100, 100, offset=True)), "from 1 to 200"),
        (lambda: ARX(1, 3, filter_time=1), "NB must be a whole number from 0 to 2"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(SymidError, match=message):
        call()


def test_bad_samples_are_refused():
    tracker = Tracker(Regression(["p", "q"]), "gradient")
    with pytest.raises(DataError, match="needs each sample's time"):
        tracker.update(tracker.init(), [1, 2], 3)
    with pytest.raises(DataError, match=r"inputs has the shape \(3,\), but \(2,\) is needed"):
        tracker.update(tracker.init(), [1, 2, 3], 3, 0)
    with pytest.raises(DataError, match="row 2: time runs backwards"):
        tracker.run(tracker.init(), np.ones((2, 2)), [1, 2], [1, 0])
