"""Figures are those of Knudsen's examples, recomputed where the printed ones are in error."""

import numpy as np
import pytest
from building import LAG, lag_response, noisy, ode, square, static, transfer
from numpy.testing import assert_allclose

import symid
from symid.analysis.sensitivity import Sensitivity


def test_example_11():
    found = Sensitivity.of_hessian([[4, -5], [-5, 9]], ["a", "b"])
    assert (found.s_min**2, found.s_max**2, found.ratio, found.determinant) == pytest.approx(
        (0.9098, 12.0902, 3.645, 11), rel=1e-3
    )
    assert [1 / it.s_min for it in found.parameters.values()] == pytest.approx([0.9045, 0.6030], rel=1e-3)


@pytest.mark.parametrize(
    ("omega", "expected"),
    [
        (0.04, (0.1272, 0.975, 0.127, 7.866, 1.025)),
        (0.2, (0.4198, 0.863, 0.436, 2.475, 1.160)),
        (0.5, (0.3724, 0.563, 0.461, 3.325, 1.778)),
        (4, (0.1017, 0.144, 0.143, 13.80, 6.935)),
    ],
)
def test_example_12(omega, expected):
    t = 0.1 * np.arange(1, 1001)
    found = symid.sensitivity(LAG.with_values({"tau": 3}), {"t": t, "u": np.sin(omega * t)})
    gain, tau = found.parameters.values()
    assert (found.s_min, gain.s_min, tau.s_min, found.ratio, gain.ratio) == pytest.approx(expected, rel=0.01)


def test_example_13():
    model, data = transfer("A/(1 + s*B/C) * u", {"A": 1.0, "B": 2.0, "C": 1.0}), square(1000, period=20)
    found = symid.sensitivity(model, data)
    assert found.ratio > 1e3
    assert found.findings[0].startswith("B and C act only together")
    assert found.parameters["A"].s_min == pytest.approx(symid.sensitivity(LAG, data).parameters["K"].s_min)
    refit = symid.fit(model, data | {"y": noisy(lag_response(*data.values(), 1, 3), 0.01)}, only=found.subset)
    assert sorted(it.status for it in refit.parameters.values()) == ["", "", "fixed"]


@pytest.mark.parametrize(
    ("plant", "estimates", "spreads"),
    [("1", (1.0, 2.0), (1.2, 2.9)), ("0.4*s + 1", (1.05, 2.55), (1.3, 2.6)), ("2*s + 1", (1.22, 5.07), (1.9, 2.6))],
)
def test_example_14(plant, estimates, spreads):
    t = 0.1 * np.arange(1, 501)
    data = {"t": t, "u": np.sign(np.sin(2 * np.pi * 0.04 * t)) * (t > 0.25)}
    y = symid.simulate(transfer(f"u/((2*s + 1)*({plant}))", {}), data).outputs["y"]
    result = symid.fit(LAG, data | {"y": noisy(y, 0.02, 3)})
    found = result.accuracy(zero_input={"y": noisy(np.zeros(20_000), 0.02, 1)})
    assert [it.value for it in result.parameters.values()] == pytest.approx(estimates, rel=0.02)
    assert [10 * it.spread for it in found.parameters.values()] == pytest.approx(spreads, rel=0.05)
    assert found.errn**2 == pytest.approx(found.errn_noise**2 + found.errn_model**2)


def test_example_15_a_drifting_resistance_shows_as_equivalent_error():
    """The example's data is not published, so this is its set-up with our own input, and its conclusion."""
    speaker = symid.load("loudspeaker").to_dict() | {"outputs": {"v": "v", "i": "current"}}
    data = square(2000, 5e-5, 0.005)
    heating = speaker | {"definitions": {"current": "(u - Bl*v)/(5 + 32*t)"}}
    result = symid.fit(speaker, data | symid.simulate(heating, data).outputs, only=["R"], weights="rms")
    drift = np.sqrt(np.mean((5 + 32 * data["t"] - result.parameters["R"].value) ** 2)) / result.parameters["R"].value
    assert result.accuracy().parameters["R"].equivalent_error == pytest.approx(100 * drift, rel=0.1)
    assert 100 * drift == pytest.approx(13.5, rel=0.1)


def test_ranking_of_the_battery_parameters():
    norms = np.diag([2.827, 4.501, 3.958, 15.103])
    cosines = [
        [1, -0.3, 0.2908, 0.2956],
        [-0.3, 1, -0.9801, -0.9805],
        [0.2908, -0.9801, 1, 0.9322],
        [0.2956, -0.9805, 0.9322, 1],
    ]
    found, lenient = (Sensitivity.of_hessian(norms @ cosines @ norms, "1234", threshold) for threshold in (0.9, 0.95))
    assert (found.ranking, set(found.subset), set(lenient.subset)) == (tuple("4231"), set("14"), set("134"))
    assert list(found.ranking_qr) == list("4132")
    assert_allclose(list(found.ranking_qr.values()), [15.103, 2.701, 1.431, 0.327], atol=1e-3)
    assert_allclose(found.cosines, cosines)


def test_several_outputs_are_averaged_and_weights_multiply():
    x, tables = (
        np.linspace(1, 2, 9),
        {"inputs": ["x"], "parameters": {"a": 2.0, "b": 5.0}, "outputs": {"p": "a*x", "q": "1e6*b^2"}},
    )
    assert_allclose(symid.sensitivity(tables, {"x": x}).hessian, np.diag([0.5, 2]))
    assert_allclose(symid.sensitivity(tables, {"x": x}, parameter_weights={"a": 4}).hessian, np.diag([8, 2]))


def test_parameters_at_zero_or_without_effect():
    found = symid.sensitivity(static("a*x + b + 0*c", {"a": 1.0, "b": 0.0, "c": 1.0}), {"x": [-1.0, 1.0]})
    assert [it.s_min for it in found.parameters.values()] == pytest.approx([1, 1, 0])
    assert "c has no effect" in found.findings[0]
    assert "zero" in found.warnings[0]
    assert symid.sensitivity(ode("k*u - x", {"k": 1.0}), square(9) | {"u": np.zeros(9)}).s_max == 0
