import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import cont2discrete, freqz, lfilter

import symid

TOP, BOTTOM, _ = cont2discrete(([50], [1, 2, 25]), 0.1)
TOP = TOP[0]


def record(u, noise=0.1, seed=0):
    """It begins in motion, and its noise is coloured."""
    random = np.random.default_rng(seed)
    y = lfilter(TOP, BOTTOM, u, zi=[3.0, -1.0])[0] + noise * lfilter([1], [1, -0.6], random.normal(size=len(u)))
    return {"t": 0.1 * np.arange(len(u)), "u": u + 7, "y": y + 20}


def white(rows, seed=0):
    return np.random.default_rng(100 + seed).normal(size=rows)


def multisine(periods, seed):
    lines = np.zeros(101, complex)
    lines[1:60:2] = 15 * np.exp(2j * np.pi * np.random.default_rng(seed).random(30))
    return np.tile(np.fft.irfft(lines), periods)


def truth(result):
    return freqz(TOP, BOTTOM, result.frequency, fs=10)[1]


@pytest.mark.parametrize(
    ("method", "signal"),
    [
        ("welch", lambda k: white(40_000, k)),
        ("local", lambda k: white(2000, k)),
        ("periodic", lambda k: multisine(3, k)),
    ],
)
def test_the_bands_hold_the_truth_as_often_as_they_say(method, signal):
    inside = []
    for seed in range(12):
        result = symid.spectrum(record(signal(seed), 0.2, seed))
        assert result.method == method
        inside += list(np.abs(result.gain[:, 0, 0] - truth(result)) <= result.radius[:, 0, 0])
    assert 0.92 < np.mean(inside) < 0.98


def test_coherence_impulse_response_and_model():
    data = record(white(40_000))
    result = symid.spectrum(data, split=0.9)
    power = np.abs(truth(result)) ** 2
    noise = np.abs(freqz([0.1], [1, -0.6], result.frequency, fs=10)[1]) ** 2
    assert np.mean(np.abs(result.coherence[:, 0] - power / (power + noise))) < 0.03
    assert_allclose(result.impulse[:40, 0, 0], lfilter(TOP, BOTTOM, np.eye(40)[0]), atol=0.005)
    assert result.validation["y"].rmse == pytest.approx(0.125, rel=0.05) and not result.doubts
    assert_allclose(symid.simulate(result, data).outputs["y"], result.simulate(data)["y"], atol=1e-6)


def test_the_table_feeds_frequency_which_allows_for_the_hold(cli, tmp_path):
    symid.Data(record(white(4000), 0.01)).to_frame().to_csv(source := tmp_path / "run.csv", index=False)
    table, impulse = tmp_path / "response.csv", tmp_path / "impulse.csv"
    assert cli("spectrum", source, "--output", table, "--impulse", impulse).status == 0
    assert symid.read_data(impulse)["u:y"][1] == pytest.approx(TOP[1], rel=0.02)
    parameters = {"K": 1, "w": 4, "zeta": 0.3}
    model = {
        "inputs": ["u"],
        "outputs": ["y"],
        "parameters": parameters,
        "transfer": {"y": "K/(s^2/w^2 + 2*zeta*s/w + 1) * u"},
    }
    fit = symid.fit_frequency(model, table)
    assert_allclose([it.value for it in fit.parameters.values()], [2, 5, 0.2], rtol=2e-3)
    found = cli("frequency", "auto", table, "--json").json
    assert len(found["parameters"]) <= 4 and found["outputs"]["re"]["fit_percent"] > 99


def test_correlated_inputs_in_several_experiments():
    def both(rows, seed):
        a = white(rows, seed)
        b = 0.7 * a + white(rows, seed + 5)
        return record(a, 0.02, seed) | {"v": b, "z": lfilter([0, 2], [1, -0.5], b) + 0.02 * white(rows, seed + 9)}

    for method in ("local", "welch"):
        result = symid.spectrum([both(6000, 0), both(9000, 1)], inputs=["u", "v"], outputs=["y", "z"], method=method)
        assert_allclose(result.gain[:, 0, 0], truth(result), atol=0.15)
        assert_allclose(result.gain[:, 1, 1], freqz([0, 2], [1, -0.5], result.frequency, fs=10)[1], atol=0.03)
        assert np.abs(result.gain[:, 1, 0]).max() < 0.03
    lag = {"sample_time": 0.1, "inputs": ["v"], "outputs": ["z"], "parameters": {"a": 0.3, "b": 1}, "states": {"z": 0}}
    fit = symid.fit_frequency(lag | {"updates": {"z": "a*z + b*v"}}, result.to_frame())
    assert_allclose([it.value for it in fit.parameters.values()], [0.5, 2], rtol=1e-3)
    with pytest.raises(symid.DataError, match="u:y, v:y, u:z and v:z; choose one with --path"):
        symid.bode_guess(result.to_frame())


def test_what_biases_the_response_is_a_doubt():
    assert "resolution" in symid.spectrum(record(white(4000)), segment=32).doubts
    v = lfilter([1], [1, -0.8], white(3000, 1))
    y = lfilter([0, 0.5], [1, -0.5], white(3000) - 0.8 * v) + v
    assert "feedback" in symid.spectrum({"u": white(3000) - 0.8 * y, "y": y}).doubts
    assert symid.spectrum({"u": white(3000), "y": white(3000, 1)}).doubts.keys() & {"poor_input", "poor_fit"}
    with pytest.raises(symid.DataError, match="too few for segments of 512"):
        symid.spectrum(record(white(600)), segment=512)


def test_the_plotted_phase_does_not_wander_where_noise_hides_the_gain():
    data = record(white(20_000), noise=3.0)
    result = symid.spectrum({"t": data["t"], "u [N]": data["u"], "y [mm]": data["y"]}, method="local")
    size, phase = symid.plots.learnt(result).axes[:2]
    assert size.get_ylabel() == "gain (mm/N)"
    # The plant's phase spans 230 degrees, and noise may add half a turn on either side.
    assert np.ptp(phase.lines[0].get_ydata()) < 230 + 360 < np.ptp(np.degrees(np.unwrap(np.angle(result.gain.ravel()))))


def held(top, bottom, interval, late=0):
    top, bottom, _ = cont2discrete((top, bottom), interval)
    y = lfilter([*[0] * late, *top[0]], bottom, u := white(4000))
    return interval * np.arange(4000), u, y + 0.01 * y.std() * white(4000, 1)


@pytest.mark.parametrize(
    ("top", "bottom", "interval", "late", "expected"),
    [
        ([2], [3, 1], 1.0, 0, {"K": 2, "T1": 3}),
        ([2], [3, 1], 0.1, 3, {"K": 2, "T1": 3, "L": 0.3}),
        ([-2, 2], [8, 6, 1], 1.0, 0, {"K": 2, "T1": 4, "T2": 2, "T3": -1}),
    ],
)
def test_aliases_add_nothing_to_a_guess(top, bottom, interval, late, expected):
    table = symid.spectrum(dict(zip("tuy", held(top, bottom, interval, late), strict=True))).to_frame()
    assert {it.name: it.guess for it in symid.bode_guess(table).parameters} == pytest.approx(expected, rel=0.03)


def test_the_table_keeps_the_records_units():
    table = symid.spectrum(dict(zip(["t (min)", "u (V)", "y (mV)"], held([2], [3, 1], 0.5), strict=True))).to_frame()
    model = {
        "inputs": {"u": {"unit": "V"}},
        "outputs": {"y": {"unit": "V"}},
        "parameters": {"K": 0.01, "tau": {"guess": 100, "unit": "s"}},
        "transfer": {"y": "K/(tau*s + 1) * u"},
    }
    doubted = symid.fit_frequency(model, table)
    assert "units" in doubted.doubts and str(doubted).count("'f' is in 1/min") == 1
    fit = symid.fit_frequency(model, symid.read_data(table, convert_units=True))
    assert [it.value for it in fit.parameters.values()] == pytest.approx([0.002, 180], rel=0.005) and not fit.doubts
    guessed = symid.fit_frequency(symid.bode_guess(table), table)
    assert guessed.parameters["T1"].unit == guessed.to_model().to_dict()["time_unit"] == "min"
