import json

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from symid.recursive import ARX, LDDIF, RLS, Gradient, LeastSquares, Tracker
from symid.recursive.live import Live
from symid.recursive.whole_record import track

POLE = np.exp(-1 / 15)
OFFSET = ARX(1, 1, 1, offset=True)
LAG = {
    "inputs": ["u"],
    "parameters": {"K": 1.3, "tau": {"guess": 10, "min": 0}, "c": 1.5},
    "transfer": {"x": "K/(tau*s + 1)*u"},
    "outputs": {"y": "x + c"},
}


def lagged(u, pole=POLE):
    return lfilter([0, 1 - pole], [1, -pole], u)


def steps(rng, count):
    return np.repeat(rng.choice([-1.0, 1.0], count // 10), 10)


def resting(rng, level=1.0, again=0):
    """The input rests from sample 600 to 4600."""
    u = np.r_[steps(rng, 600), np.full(4000, level), steps(rng, again)]
    return {"t": np.arange(len(u)), "u": u, "y": lagged(u) + 0.003 * rng.normal(size=len(u))}


@pytest.mark.parametrize(
    ("model", "law", "truth"),
    [
        (OFFSET, LDDIF(), {"a1": -POLE}),
        (OFFSET, RLS(forgetting=1, reset_every=1500), {"a1": -POLE, "b1": 1 - POLE}),
        (ARX(1, 1, 1), RLS(), {"a1": -POLE, "b1": 1 - POLE}),
        (ARX(1, 1, 1), LeastSquares(forgetting_rate=0.02), {"a1": -POLE, "b1": 1 - POLE}),
        (ARX(1, 1, 0, filter_time=5), LDDIF(), {"a1": 15, "b0": 1}),
        (LAG, LDDIF(), {"K": 1, "tau": 15}),
        (LAG, RLS(), {"K": 1, "tau": 15}),
    ],
)
def test_estimates_hold_through_a_rest_and_do_not_leap_after_it(model, law, truth, rng):
    for level, spoilt in (0.0, ""), (1.0, ""), (3.0, "coloured"), (1.0, "input"), (1.0, "gaps"):
        data = resting(rng, level, again=300)
        if spoilt == "coloured":
            data["y"] = lagged(data["u"]) + lfilter([0.001], [1, -0.9], rng.normal(size=4900))
        elif spoilt == "input":
            data["u"] = data["u"] + 0.005 * rng.normal(size=4900)
        elif spoilt == "gaps":
            data["y"][1000::97] = data["u"][1000:4000:131] = np.nan
        if model is OFFSET:
            data["u"], data["y"] = data["u"] + 40, data["y"] + 60
        estimates = track(model, data, law).estimates
        for name, value in truth.items():
            np.testing.assert_allclose(estimates[name][600:], value, rtol=0.04, err_msg=f"{level} {spoilt}")


def test_a_few_noisy_steps_around_an_operating_point(rng):
    u = np.repeat([40.0, 50, 30, 50], [30, 60, 180, 330])
    for _ in range(10):
        result = track(OFFSET, {"u": u, "y": 60 + 0.8 * lagged(u - 40) + 0.1 * rng.normal(size=600)})
        assert result.a[0] == pytest.approx(-POLE, abs=0.035)
        assert result.parameters["a1"][1:] == (None, "", "not excited lately")
        assert "the estimate is held" in " ".join(result.warnings)


@pytest.mark.parametrize(("model", "change"), [(OFFSET, 1 - POLE), (LAG, 1)])
def test_a_change_of_offset_during_a_rest_goes_to_the_offset(model, change, rng):
    data = resting(rng)
    data["y"] += 1 + lagged(1.0 * (data["t"] > 2000))
    *others, offset = track(model, data).estimates.values()
    assert offset[2300] - offset[2000] == pytest.approx(change, rel=0.1)
    assert all(values[-1] == values[2000] for values in others)


def test_without_an_offset_a_change_of_gain_during_a_rest_is_followed(rng):
    data = resting(rng)
    data["y"] += 0.5 * lagged(1.0 * (data["t"] > 2000))
    result = track(ARX(1, 1, 1), data, RLS())
    np.testing.assert_allclose([result.a[0], result.b[0]], [-POLE, 1.5 * (1 - POLE)], rtol=0.02)


@pytest.mark.parametrize("size", [1.0, 0.003])
def test_a_change_after_a_rest_is_followed_even_with_small_steps(size, rng, plant):
    u = np.r_[steps(rng, 600), np.zeros(1000), size * rng.normal(size=2000)]
    y = plant(u, (0, [-0.9], [0.1]), (2000, [-0.7], [0.4]), noise=1e-5 * rng.normal(size=len(u)))
    result = track(ARX(1, 1, 1), {"u": u, "y": y}, RLS())
    np.testing.assert_allclose([result.a[0], result.b[0]], [-0.7, 0.4], rtol=0.01)


def test_one_input_rests_while_another_moves(rng):
    u, v = np.r_[steps(rng, 600), np.ones(4000), steps(rng, 300)], steps(rng, 4900)
    y = lagged(u + v * np.where(np.arange(4900) < 2000, 1, 2)) + 0.003 * rng.normal(size=4900)
    data = {"u": u + 0.01 * rng.normal(size=4900), "v": v, "y": y}
    estimates = track(ARX(1, 1, 1, inputs=["u", "v"], offset=True), data, RLS()).estimates
    np.testing.assert_allclose(estimates["b1[y,u]"][600:], 1 - POLE, rtol=0.05)
    assert estimates["b1[y,v]"][3000] == pytest.approx(2 * (1 - POLE), rel=0.02)


@pytest.mark.parametrize("nb", [0, 1])
def test_a_plant_that_only_its_noise_drives_is_tracked(nb, rng, plant):
    u = np.zeros(4000)
    y = plant(u, (0, [-0.9], []), (2000, [0.5], []), noise=rng.normal(size=4000))
    result = track(ARX(1, nb), {"u": u, "y": y})
    found = result.estimates["a1"]
    np.testing.assert_allclose([found[1000:2000].mean(), found[3000:].mean()], [-0.9, 0.5], atol=0.1)
    assert ("no input has moved" in " ".join(result.warnings)) == bool(nb)


@pytest.mark.parametrize("law", [LDDIF(correction=0.01, covariance=1e6), RLS(forgetting=1), Gradient()], ids=repr)
def test_an_estimator_that_runs_as_published_warns(law, rng):
    for again in 0, 300:
        assert "may have drifted" in " ".join(track(ARX(1, 1, 1), resting(rng, again=again), law).warnings)


def test_a_live_run_holds_and_says_so(rng):
    data, tracker, said = {name: it[:1100] for name, it in resting(rng).items()}, Tracker(ARX(1, 1, 1)), []
    live = Live(tracker, tracker.init(), "stream", None, None, said.append)
    for t, *signals in zip(*data.values(), strict=True):
        live.take(t, signals)
    np.testing.assert_allclose(live.result().a, track(ARX(1, 1, 1), data).a, rtol=1e-9)
    assert len(said) == 1 and "the estimate is held" in said[0]


def test_a_state_saved_at_rest_resumes_with_or_without_its_record_of_the_rest(rng, tmp_path):
    (_, u, y), tracker, path = resting(rng).values(), Tracker(OFFSET), tmp_path / "state.json"
    whole = tracker.run(tracker.init(), u, y)[0]
    state = tracker.run(tracker.init(), u[:1000], y[:1000])[0]
    tracker.save(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), state), path)

    def resumed():
        return tracker.run(jax.tree.map(lambda leaf: leaf[1], tracker.load(path)), u[1000:], y[1000:])[0].estimate

    np.testing.assert_array_equal(resumed(), whole.estimate)
    content = json.loads(path.read_text())
    content["state"] = {key: value for key, value in content["state"].items() if ".rest." not in key}
    path.write_text(json.dumps(content))
    assert resumed()[0] == pytest.approx(-POLE, abs=0.02)
