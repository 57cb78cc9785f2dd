import numpy as np
import pytest
from building import LAG, lag_response, noisy, square

import symid

SQUARE = symid.Signal("square", samples=1000, dt=0.1)


def test_knudsens_example_17():
    found = symid.design_signal(
        LAG, SQUARE, vary={"frequency": [0.01, 0.02, 0.05, 0.1, 0.2]}, compare=square(1000, period=5)
    )
    assert [it["ratio"] for it in found.candidates] == pytest.approx([6.27, 3.84, 2.511, 2.99, 5.06], rel=0.03)
    assert (found.signal.settings["frequency"], found.best["s_min"]) == pytest.approx((0.05, 0.4185), rel=0.03)
    assert found.compared["ratio"] == pytest.approx(found.candidates[-1]["ratio"])


def test_knudsens_example_18():
    ramp = symid.Signal("square-ramp", samples=1000, dt=0.1, frequency=0.05)
    found = symid.design_signal("input_dependent_gain", ramp, vary={"amplitude": [2, 3, 6, 8, 10, 15, 20]})
    assert [it["ratio"] for it in found.candidates] == pytest.approx(
        [12.43, 7.63, 5.46, 5.97, 6.90, 10.09, 14.07], rel=0.03
    )
    assert found.best["amplitude"] == 6


@pytest.mark.parametrize("criterion", ["ratio", "s_min", "s_i_min", "D", "A", "E"])
def test_each_criterion_picks_what_the_hessians_say(criterion):
    frequencies = np.geomspace(0.01, 0.5, 12)
    hessians = [symid.sensitivity(LAG, SQUARE.replace(frequency=f).to_data()).hessian for f in frequencies]
    badness = {
        "ratio": np.linalg.cond,
        "s_i_min": lambda h: np.linalg.inv(h).diagonal().max(),
        "D": lambda h: -np.linalg.det(h),
        "A": lambda h: np.linalg.inv(h).trace(),
    }.get(criterion, lambda h: -np.linalg.eigvalsh(h)[0])
    found = symid.design_signal(LAG, SQUARE, vary={"frequency": frequencies}, criterion=criterion)
    assert found.best["frequency"] == frequencies[np.argmin([badness(h) for h in hessians])]


def test_robust_designs(tmp_path):
    vary, taus = {"frequency": [0.02, 0.2]}, [0.5, 8.0]
    ratios = symid.sweep(LAG, SQUARE, parameters={"tau": taus}, settings=vary)["ratio"].to_numpy().reshape(2, 2)
    for robust, reduce in (("mean", np.mean), ("worst", np.max)):
        found = symid.design_signal(LAG, SQUARE, vary=vary, robust=robust, uncertain={"tau": taus})
        assert [it["ratio"] for it in found.candidates] == pytest.approx(reduce(ratios, axis=1))
    data = square(100)
    symid.save_fit(
        result := symid.fit(LAG, data | {"y": noisy(lag_response(*data.values(), 1, 2), 0.2)}), tmp_path / "fit.json"
    )
    nominal, worst, saved = (
        symid.design_signal(it, SQUARE, vary=vary, robust=how).best["ratio"]
        for it, how in ((result, None), (result, "worst"), (tmp_path / "fit.json", "worst"))
    )
    assert nominal < worst == saved < 1.5 * nominal


def test_a_free_form_input_keeps_its_limits_and_beats_the_square_wave():
    limits = {"amplitude": (-2.0, 4.0), "rate": 200.0, "output_limits": {"w": 60.0}, "noise": {"i": 0.05, "w": 1.0}}
    found = symid.design_free_form("dc_motor", samples=200, dt=0.02, hold=0.1, iterations=40, **limits)
    u = found.data["u"]
    assert -2 <= u.min() < u.max() <= 4
    assert np.abs(np.diff(u)).max() <= 200 * 0.02
    assert np.abs(symid.simulate("dc_motor", found.data).outputs["w"]).max() <= 60
    assert found.measures["d_criterion"] == pytest.approx(
        symid.sweep("dc_motor", found.data, noise=limits["noise"])["d_criterion"][0]
    )
    assert found.measures["d_criterion"] > 1.1 * found.reference["d_criterion"]


def test_a_free_form_input_uses_several_sizes_where_the_gain_depends_on_them():
    found = symid.design_free_form(
        "input_dependent_gain", samples=200, dt=0.1, amplitude=5, hold=0.5, noise=0.2, iterations=40
    )
    assert found.measures["s_min"] > 0.05
    ramp = symid.Signal("square-ramp", samples=200, dt=0.1, amplitude=5)
    best_ramp = symid.design_signal("input_dependent_gain", ramp, criterion="D", noise=0.2).best
    # The reference is a square wave with two tuned levels, which itself beats the ramp.
    assert found.measures["d_criterion"] > found.reference["d_criterion"] > 1.1 * best_ramp["d_criterion"]


def test_the_d_optimal_multisine_for_a_lag_is_the_known_single_tone():
    found = symid.design_multisine(LAG, samples=5000, dt=0.1, amplitude=3)
    tones = found.details["tones"]["u"]
    # det M is w^2/(1 + w^2 tau^2)^4 up to a factor, which peaks at w tau = 1/sqrt(3).
    assert tones["frequencies"] @ tones["power_shares"] == pytest.approx(1 / (2 * np.pi * 2 * np.sqrt(3)), rel=0.03)
    assert np.abs(found.data["u"]).max() == pytest.approx(3)
