import numpy as np
import pytest
from building import LAG
from scipy.signal import lsim

import symid

TWO = {
    "inputs": {"u": {"hold": "linear"}, "v": {"hold": "linear"}},
    "outputs": ["y"],
    "parameters": {"K": 1.0, "G": 0.5, "tau": 2.0},
    "transfer": {"y": "(K*u + G*v)/(tau*s + 1)"},
}
RESTING = {
    "inputs": ["u"],
    "outputs": ["y"],
    "operating_point": "first",
    "parameters": {"K": 1.0, "tau": 2.0},
    "transfer": {"y": "K/(tau*s + 1)*u"},
}
QUICK = {"dt": 0.1, "iterations": 6, "noise": 0.1}


def test_every_limit_holds_from_sample_to_sample():
    ranges, rates = {"u": (-0.1, 0.7), "v": (-3.0, 3.0)}, {"u": 5.0, "v": 2.0}
    found = symid.design_free_form(TWO, samples=403, amplitude=ranges, rate=rates, output_limits={"y": 1.0}, **QUICK)
    t, u, v = (found.data[name] for name in "tuv")
    for name, (low, high) in ranges.items():
        assert low <= found.data[name].min() and found.data[name].max() <= high
        assert np.abs(np.diff(found.data[name]) / np.diff(t)).max() <= rates[name]
    # The rate is used, and not merely kept.
    assert np.abs(np.diff(v) / np.diff(t)).max() > 0.8 * rates["v"]
    assert np.abs(lsim(([1], [2, 1]), u + 0.5 * v, t)[1]).max() <= 1
    slopes = [lsim(([1], [2, 1]), u, t), lsim(([1], [2, 1]), v, t), lsim(([-1, 0], [4, 4, 1]), u + 0.5 * v, t)]
    jacobian = np.column_stack([it[1] for it in slopes]) / 0.1
    stderr = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert [found.measures[f"stderr.{name}"] for name in ("K", "G", "tau")] == pytest.approx(stderr, rel=1e-6)
    assert found.details["hold"] == 0.1


def test_a_hold_and_a_rate_together_from_an_operating_point():
    found = symid.design_free_form(RESTING, samples=102, amplitude=(30, 50), rate=40, hold=0.44, **QUICK)
    u = found.data["u"]
    lengths = np.diff([0, *np.flatnonzero(np.diff(u)) + 1, len(u)])
    assert u[0] == 40 and len(lengths) > 3 and not np.any(lengths[:-1] % 5)
    assert np.abs(np.diff(u)).max() <= 40 * 0.1
    assert found.details["hold"] == 0.5 and "the hold is 0.5" in " ".join(found.warnings)


def test_output_limits_that_the_middle_of_the_range_breaks():
    found = symid.design_free_form(LAG, samples=100, amplitude=(0, 10), output_limits={"y": 1.0}, **QUICK)
    assert 0.5 < symid.simulate(LAG, found.data).outputs["y"].max() <= 1


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"hold": -1}, "hold must be above zero"),
        ({"hold": 6}, "at most half the record"),
        ({"rate": 0}, "rate must be above zero"),
        ({"output_limits": {"y": (5, 6)}}, "keeps the outputs within their limits"),
    ],
)
def test_limits_that_cannot_be_met_are_refused(limits, message):
    with pytest.raises(symid.SymidError, match=message):
        symid.design_free_form(LAG, samples=100, **QUICK, **limits)


def test_a_multisine_keeps_its_range_to_the_last_digit():
    for low, high in (0.1, 0.7), (-0.1, 0.3), (1.1, 1.3):
        data = symid.design_multisine(TWO, samples=200, dt=0.1, amplitude=(low, high)).data
        assert all(low <= data[name].min() < data[name].max() <= high for name in "uv")
    with pytest.raises(symid.SymidError, match="must be finite"):
        symid.design_multisine(TWO, samples=200, dt=0.1, amplitude=np.inf)
