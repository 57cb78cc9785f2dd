import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal as reference

import symid
import symid.compiler
from symid.data.signals.waveforms import CLASSES


def values(kind, samples=1000, **settings):
    return symid.Signal(kind, samples=samples, dt=0.1, **settings).to_data()["u"]


@pytest.mark.parametrize("kind", CLASSES)
def test_each_class_keeps_its_range_differs_by_input_and_is_the_same_on_the_device(kind):
    signal = symid.Signal(kind, samples=500, dt=0.1, amplitude=2, offset=5, seed=3)
    data = signal.to_data(["a", "b"])
    assert np.abs(data["a"] - 5).max() == pytest.approx(2, rel=0.01)
    assert abs(np.corrcoef(data["a"], data["b"])[0, 1]) < 0.6
    assert_allclose(signal._generate(jnp, ["a", "b"], {}), [data["a"], data["b"]], atol=1e-9)


def test_simple_shapes():
    assert values("step", 5, start=0.3).tolist() == [0, 0, 0, 1, 1]
    assert values("pulse", 6, start=0.1, width=0.3).tolist() == [0, 1, 1, 1, 0, 0]
    assert values("staircase", 6, steps=2).tolist() == [0, 0, 0.5, 0.5, 1, 1]
    assert values("square", 8, frequency=1 / 0.6).tolist() == [1, 1, 1, -1, -1, -1, 1, 1]
    assert values("square-ramp", 4, frequency=2.5).tolist() == [0.25, 0.5, -0.75, -1]
    assert set(values("multilevel", levels=3)) == {-1, 0, 1}
    sweep = reference.chirp(0.1 * np.arange(1000), 0.05, 100, 2, "logarithmic", phi=-90)
    assert_allclose(values("chirp", frequency=0.05, end_frequency=2), sweep, atol=1e-9)


@pytest.mark.parametrize("period", [7, 127, 1023])
def test_prbs_has_maximum_length(period):
    u = values("prbs", period, hold=0.1)
    assert_allclose(np.fft.irfft(np.abs(np.fft.rfft(u)) ** 2, period), [period] + [-1] * (period - 1), atol=1e-9)


def test_spectra():
    u = values("multisine", frequency=0.1, end_frequency=2, tones=20)
    sizes = np.abs(np.fft.rfft(u))
    assert np.flatnonzero(sizes > 1e-6).tolist() == list(range(10, 201, 10))
    assert 1 / u.std() < 1.9
    assert np.mean(np.diff(values("gbn", 50_000, hold=2.0)) != 0) == pytest.approx(0.05, rel=0.1)
    power = np.abs(np.fft.rfft(values("noise", frequency=0.5))) ** 2
    assert power[100:].sum() < 0.01 * power.sum()


@pytest.mark.parametrize(
    ("kind", "settings", "cause"),
    [
        ("sqare", {}, "did you mean 'square'"),
        ("sine", {"frequncy": 1}, "did you mean 'frequency'"),
        ("sine", {"frequency": 6}, "half the sample rate"),
        ("prbs", {"hold": 0.01}, "at least dt"),
        ("multilevel", {"levels": 2.5}, "whole number"),
        ("step", {"samples": 10**9}, "limit"),
    ],
)
def test_refusals(kind, settings, cause):
    with pytest.raises(symid.SymidError, match=cause):
        values(kind, **settings)
