"""Prediction-error fits, against filters written here with SciPy."""

import tomllib
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, optimize, stats

import symid

TWO_STATES = """
inputs = ["u"]
[parameters]
a = { guess = 0.5, min = 0 }
b = 2
L = { guess = 0.7, min = 0 }
q = { guess = 0.3, min = 0 }
r = { guess = 0.1, min = 0 }
[states]
x = 0
v = 1
[dynamics]
x = "v - 0.2*x"
v = "-x - a*v + b*delay(u, L)"
[process_noise]
v = "q"
x = 0.05
[outputs]
y = { equation = "x", noise = "r" }
z = { equation = "x + v", noise = "2*r" }
"""
SHOWN = np.array([[1.0, 0.0], [1.0, 1.0]])


def load(text):
    return symid.load(tomllib.loads(text))


def transitions(t, u, a, b, delay, q):
    """For each interval: the transition matrix, the input's effect and the noise's covariance, by Van Loan's method."""
    matrix, noise = np.array([[-0.2, 1], [-1, -a]]), np.diag([0.05, q]) ** 2
    for begin, end in pairwise(t):
        whole = linalg.expm(np.block([[-matrix, noise], [0 * matrix, matrix.T]]) * (end - begin))
        cuts, forced = [begin, *(it for it in t + delay if begin < it < end), end], np.zeros(2)
        for first, last in pairwise(cuts):
            level = u[max(np.searchsorted(t, (first + last) / 2 - delay) - 1, 0)]
            step = linalg.expm(matrix * (last - first))
            forced = step @ forced + np.linalg.solve(matrix, (step - np.eye(2)) @ [0, b * level])
        yield whole[2:, 2:].T, forced, whole[2:, 2:].T @ whole[:2, 2:]


def record(seed, rows=80):
    random = np.random.default_rng(seed)
    t, u = np.cumsum(random.uniform(0.1, 0.6, rows)), np.repeat(random.normal(size=rows // 8), 8)
    states = [np.array([0.0, 1.0])]
    for step, forced, noise in transitions(t, u, 0.5, 2, 0.7, 0.3):
        states.append(random.multivariate_normal(step @ states[-1] + forced, noise))
    readings = np.array(states) @ SHOWN.T + random.normal(size=(rows, 2)) * [0.1, 0.2]
    readings[random.random((rows, 2)) < 0.15] = np.nan
    return {"t": t, "u": u, "y": readings[:, 0], "z": readings[:, 1]}


def textbook_filter(data, a, b, delay, q, r):
    """The log-likelihood, and each row's transition, prior and posterior. A row's readings are taken together."""
    steps = [(np.eye(2), np.zeros(2), np.zeros((2, 2))), *transitions(data["t"], data["u"], a, b, delay, q)]
    x, covariance, total, history = np.array([0.0, 1.0]), np.zeros((2, 2)), 0.0, []
    for (step, forced, noise), readings in zip(steps, np.column_stack([data["y"], data["z"]]), strict=True):
        prior = x, covariance = step @ x + forced, step @ covariance @ step.T + noise
        if (seen := np.isfinite(readings)).any():
            h = SHOWN[seen]
            spread = h @ covariance @ h.T + np.diag(np.array([r, 2 * r])[seen] ** 2)
            total += stats.multivariate_normal.logpdf(readings[seen], h @ x, spread)
            gain = covariance @ h.T @ np.linalg.inv(spread)
            x, covariance = x + gain @ (readings[seen] - h @ x), covariance - gain @ h @ covariance
        history.append((step, prior, (x, covariance)))
    return total, history


@pytest.fixture(scope="module")
def fitted():
    records = [record(1), record(2)]
    return records, symid.fit(load(TWO_STATES), records, starts=1)


def test_likelihood_with_uneven_rows_blanks_a_delay_and_two_experiments(fitted):
    records, result = fitted
    found = np.array([result.parameters[name].value for name in "abLqr"])

    def likelihood(values):
        return sum(textbook_filter(it, *values)[0] for it in records)

    assert result.log_likelihood == pytest.approx(likelihood(found), abs=1e-6)
    errors = np.array([result.parameters[name].stderr for name in "abLqr"])
    slopes = optimize.approx_fprime(np.zeros(5), lambda shift: likelihood(found + shift * errors), 1e-4)
    assert np.abs(slopes).max() < 0.01
    assert np.all(np.abs(found - [0.5, 2, 0.7, 0.3, 0.1]) < 3 * errors)
    assert result.aic == pytest.approx(10 - 2 * result.log_likelihood)


def test_filtered_and_smoothed_states(fitted):
    records, result = fitted
    history = textbook_filter(records[1], *(result.parameters[name].value for name in "abLqr"))[1]
    smoothed = [history[-1][2]]
    for (_, _, (x, own)), (step, (prior, spread), _) in zip(history[-2::-1], history[:0:-1], strict=True):
        gain, (later, covariance) = own @ step.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (x + gain @ (later - prior), own + gain @ (covariance - spread) @ gain.T))
    for is_smoothed, expected in ((False, [it[2] for it in history]), (True, smoothed)):
        table = result.states(smoothed=is_smoothed)[1]
        assert table[["x", "v"]].to_numpy() == pytest.approx(np.array([x for x, _ in expected]), abs=1e-7)
        assert table[["std(x)", "std(v)"]].to_numpy() ** 2 == pytest.approx(
            np.array([np.diag(it) for _, it in expected]), abs=1e-8
        )


def test_scores_say_whether_they_predict_or_simulate(fitted):
    records, result = fitted
    assert (result.outputs["y"].kind, result.simulation["y"].kind) == ("prediction", "simulation")
    errors = np.concatenate([symid.simulate(result, it).outputs["y"] - it["y"] for it in records])
    assert result.simulation["y"].rmse == pytest.approx(np.sqrt(np.nanmean(errors**2)), rel=1e-6)
    assert result.outputs["y"].rmse < result.simulation["y"].rmse
    fresh = symid.validate(result, record(3))
    values = [result.parameters[name].value for name in "abLqr"]
    assert fresh.log_likelihood == pytest.approx(textbook_filter(record(3), *values)[0], abs=1e-6)
    assert "1-step prediction" in repr(fresh)


def test_a_nonlinear_model_gets_the_extended_filter():
    text = """
    inputs = ["u"]
    [parameters]
    k = 0.8
    q = 0.2
    [states]
    x = 1
    [dynamics]
    x = "u - k*x^3"
    [process_noise]
    x = "q"
    [outputs]
    y = { equation = "x + 0.1*x^2", noise = 0.05 }
    """
    random = np.random.default_rng(0)
    t, u = np.arange(60) * 0.3, np.repeat(random.uniform(0, 2, 10), 6)
    y = symid.simulate(load(text), {"t": t, "u": u}).outputs["y"] + 0.08 * random.normal(size=60)
    result = symid.fit(load(text), {"t": t, "u": u, "y": y}, starts=1, tolerance=1e-9)
    k, q = (result.parameters[name].value for name in "kq")
    x, variance, total = 1.0, 0.0, 0.0
    for level, reading in zip(u, y, strict=True):
        slope, centre = 1 + 0.2 * x, x + 0.1 * x**2
        spread = slope**2 * variance + 0.05**2
        total += stats.norm.logpdf(reading, centre, np.sqrt(spread))
        start = [x + variance * slope / spread * (reading - centre), variance - (variance * slope) ** 2 / spread]

        def flow(_, it, level=level):
            return [level - k * it[0] ** 3, q**2 - 6 * k * it[0] ** 2 * it[1]]

        x, variance = integrate.solve_ivp(flow, (0, 0.3), start, rtol=1e-11, atol=1e-13).y[:, -1]
    assert result.log_likelihood == pytest.approx(total, abs=1e-5)


UNSTABLE = """
inputs = ["u"]
outputs = ["x"]
sample_time = 1
[parameters]
a = 1.02
b = 0.3
q = { guess = 0.2, min = 0 }
[states]
x = 0
[updates]
x = "a*x + b*u"
[process_noise]
x = "q"
"""


def stabilised(rows=1500):
    random, state, columns = np.random.default_rng(4), 0.0, []
    for target in np.repeat(random.normal(size=rows // 15), 15):
        reading = state + 0.05 * random.normal()
        columns.append((len(columns), target - reading, reading))
        state = 1.1 * state + 0.5 * columns[-1][1] + 0.1 * random.normal()
    return pd.DataFrame(columns, columns=["t", "u", "x"])


def test_an_unstable_plant_in_a_loop_from_the_command_line(cli, tmp_path):
    (tmp_path / "m.toml").write_text(UNSTABLE)
    stabilised().to_csv(tmp_path / "d.csv", index=False)
    files = [tmp_path / name for name in ("m.toml", "d.csv", "fit.json", "states.csv", "page.html")]
    done = cli("fit", *files[:2], "--save", files[2], "--states", files[3], "--report", files[4], "--json")
    assert (done.status, done.json["doubts"]) == (0, {})
    for name, truth in {"a": 1.1, "b": 0.5, "q": 0.1, "noise_x": 0.05}.items():
        assert done.json["parameters"][name]["value"] == pytest.approx(
            truth, abs=3 * done.json["parameters"][name]["stderr"]
        )
    states = pd.read_csv(files[3])
    assert states["smoothed.std(x)"].mean() < states["filtered.std(x)"].mean() < 0.06
    again = cli("validate", files[2], files[1], "--json").json
    assert again["log_likelihood"] == pytest.approx(done.json["log_likelihood"])


def test_tracking_corrects_the_states_of_an_unstable_plant(tmp_path):
    data, model = stabilised(), load(UNSTABLE).with_values({"q": 0.1, "noise_x": 0.05})
    result = symid.track(model, data)
    assert [result.parameters[name].value for name in "ab"] == pytest.approx([1.1, 0.5], abs=0.06)
    assert (result.converged, result.doubts, list(result.parameters)) == (True, {}, ["a", "b"])
    symid.track(model, data[:700]).save_state(tmp_path / "state.json")
    resumed = symid.track(model, data[700:], resume=tmp_path / "state.json")
    assert resumed.parameters["a"].value == pytest.approx(result.parameters["a"].value, rel=1e-12)
    with pytest.raises(symid.ModelError, match="give a guess for noise_x"):
        symid.track(load(UNSTABLE), data)


def test_methods_that_look_at_the_plant_alone():
    model = load(UNSTABLE).with_values({"a": 0.9})
    verdict = symid.check(model, time_limit=0)
    assert verdict.parameters == {"a": "identifiable", "b": "identifiable"}
    assert "process noise is ignored" in repr(verdict)
    assert "no verdict on q and noise_x" in repr(verdict)
    signal = symid.Signal("prbs", samples=100, dt=1)
    assert symid.sweep(model, signal, noise=0.1).filter(like="stderr").columns.tolist() == ["stderr.a", "stderr.b"]
    data = {"t": signal.t, "u": signal.to_data(["u"])["u"]}
    assert list(symid.sensitivity(model, data).parameters) == ["a", "b"]
    plain = symid.fit(model, data | symid.simulate(model, data).outputs, weights="none")
    assert plain.names == ("a", "b")
    assert "its noise is ignored" in " ".join(plain.warnings)


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"segments": 3}, "--segments"),
        ({"error_filter": "lowpass:0.1"}, "filter"),
        ({"prefilter": "lowpass:0.1"}, "prefilter"),
    ],
)
def test_options_that_a_noise_model_replaces(option, words):
    with pytest.raises(symid.SymidError, match=f"describes its own noise.*{words}"):
        symid.fit(load(UNSTABLE), stabilised(60), **option)


@pytest.mark.parametrize("entry", ["q = 30", "q = { guess = 30, min = 0 }"])
def test_a_noise_level_ends_neither_negative_nor_stuck_at_zero(entry):
    result = symid.fit(load(UNSTABLE.replace("q = { guess = 0.2, min = 0 }", entry)), stabilised(), starts=1)
    assert result.parameters["q"].value == pytest.approx(0.1, rel=0.1)


def test_data_without_noise_converges():
    model, data = load(UNSTABLE).with_values({"a": 0.9}), stabilised(200)[["t", "u"]]
    result = symid.fit(model.with_values({"b": 0.4}), data.assign(**symid.simulate(model, data).outputs), starts=1)
    assert result.converged
    assert result.parameters["b"].value == pytest.approx(0.3)


def test_noise_on_a_delayed_transfer_entry_is_noise_on_its_state():
    head = 'inputs = ["u"]\noutputs = ["x"]\n[parameters]\nK = 1\ntau = 2\nq = 0.1\n[process_noise]\nx = "q"\n'
    block = load(head + '[transfer]\nx = "K*exp(-1.5*s)/(tau*s + 1)*u"')
    state = load(head + '[states]\nx = 0\n[dynamics]\nx = "(K*delay(u, 1.5) - x)/tau"')
    random, data = np.random.default_rng(0), {"t": np.arange(200.0), "u": 1.0 * (np.arange(200) % 40 > 20)}
    data["x"] = symid.simulate(block, data).outputs["x"] + np.convolve(random.normal(size=202), [0.1] * 3, "valid")
    first, second = (
        symid.fit(it, data | {"x": data["x"] + 0.05 * np.cos(data["t"] ** 2)}, starts=1) for it in (block, state)
    )
    assert first.log_likelihood == pytest.approx(second.log_likelihood)
    pd.testing.assert_frame_equal(first.states()[0], second.states()[0], atol=1e-5)
