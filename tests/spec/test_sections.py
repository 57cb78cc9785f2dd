import numpy as np
import pytest
import sympy as sp
from scipy import signal

import symid


def entry(text, **settings):
    return {"inputs": ["u", "v"], "outputs": ["y"], "transfer": {"y": text}, **settings}


def product(sections, variable):
    def polynomial(values):
        return " + ".join(f"({value!r})*{variable}^{len(values) - 1 - k}" for k, value in enumerate(values.tolist()))

    return " * ".join(f"({polynomial(row[:3])})/({polynomial(row[3:])})" for row in sections)


def response(model, x):
    linear = symid.linearise(model)
    return (linear.c @ np.linalg.solve(x * np.eye(len(linear.a)) - linear.a, linear.b) + linear.d)[0]


@pytest.mark.parametrize(
    "text",
    [
        "1/(z - 0.5)^4 * u + v",
        "3*(z^3 + 2*z + 1)/((z - 0.5)*(z - 0.2)*(z + 0.1)) * u + z^-2/(z - 0.5) * v",
        "(z + 1)^2*z^-3/((z^2 - z + 0.5)*(z - 0.9)^2) * (u - 2*v)",
        "(1/(z - 0.5) + 2*z/(z - 0.7) + (z + 1)/(z^2 - z + 0.5)) * u + v/(z - 0.7)",
        "u/(z - 0.5) + u/((z - 0.5)*(z - 0.2)*(z - 0.1)) + z^3*v/((z - 0.5)*(z - 0.2)*(z - 0.1))",
        "(1 + z^-1)/((1 - 0.5*z^-1)*(1 - 0.2*z^-1)*(1 - 0.1*z^-2)) * u + v",
        "(s + 2)^3/(s*(s + 1)^4*(s^2 + s + 3)^2) * u + s^7/(s + 3)^7 * v",
    ],
)
def test_blocks_in_series_and_in_parallel_have_the_response_that_is_written(text):
    x, (u, v) = 0.3 + 0.8j, sp.symbols("u v")
    written = sp.sympify(text).subs({"s": x, "z": x})
    model = entry(text, **({"sample_time": 1} if "z" in text else {}))
    assert response(model, x) == pytest.approx([complex(written.diff(u)), complex(written.diff(v))], rel=1e-12)


def test_a_filter_written_in_sections_survives_fast_sampling():
    sections = signal.butter(8, 1, fs=1000, output="sos")
    u = np.ones(3000)
    model = entry(f"{product(sections, 'z')} * u + 0*v", sample_time=0.001)
    found = symid.simulate(model, {"t": np.arange(3000) / 1000, "u": u, "v": u}).outputs["y"]
    assert found == pytest.approx(signal.sosfilt(sections, u), abs=1e-8)


def test_a_narrow_band_in_s_keeps_its_poles():
    zeros, poles, gain = signal.butter(8, [0.999, 1.001], "bandpass", analog=True, output="zpk")
    model = entry(f"{product(signal.zpk2sos(zeros, poles, gain, analog=True), 's')} * u + v")
    assert abs(response(model, 1j)[0]) == pytest.approx(1, abs=1e-6)
