"""The default tracker on a plant that it describes exactly: no doubts, little noise, and still a quick answer."""

import numpy as np
from scipy.signal import lfilter

import symid
from symid.recursive import ARX, RLS


def record(seed, gain=1.0):
    random = np.random.default_rng(seed)
    u = np.repeat(random.choice([-1.0, 1.0], 400), 5)
    y = lfilter([0, 0.5], [1, -0.8], gain * u) + lfilter([1], [1, -0.8], 0.05 * random.normal(size=2000))
    return {"t": np.arange(2000), "u": u, "y": y}


def test_it_raises_no_doubts_and_is_about_as_quiet_as_least_squares():
    defaults = [symid.track(ARX(1, 1, 1), record(seed)) for seed in range(12)]
    others = [symid.track(ARX(1, 1, 1), record(seed), RLS()) for seed in range(12)]
    assert sum(bool(it.doubts) for it in defaults) <= 1
    noise, least = (np.std([it.estimates["b1"][1000:] for it in each]) for each in (defaults, others))
    assert noise < 1.5 * least


def test_it_follows_a_jump_faster_than_least_squares():
    data = record(0, np.repeat([1.0, 2.0], 1000))
    default, other = (symid.track(ARX(1, 1, 1), data, *law).estimates["b1"][1030] for law in ((), (RLS(),)))
    assert abs(default - 1) < 0.5 * abs(other - 1)
