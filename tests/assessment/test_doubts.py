"""Each doubt is raised by its fault, and its remedy recovers the truth. The plants are in `situations.py`."""

import numpy as np
import pandas as pd
import pytest
from situations import (
    ARX,
    FAULTS,
    HANDLED,
    HEATER,
    LINE,
    MASS,
    SECOND_ORDER,
    bump,
    changed,
    closed_loop,
    fit,
    logged,
    mass,
    plain,
    response,
    sampled,
)

import symid
from symid.recursive import ARX as TrackedArx


def covers(result, truth, slack=1.0):
    found = result.parameters
    return [abs(found[name].value - x) <= slack * np.ptp(found[name].interval) / 2 for name, x in truth.items()]


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("name", FAULTS)
def test_fault_doubt_and_remedy(name, random):
    it = FAULTS[name]
    record = it.data(random)
    doubted, cured = it.estimate(record), it.remedy(record)
    assert it.doubt in doubted.doubts
    assert doubted.to_dict()["doubts"] == doubted.doubts
    opening = {"approximate": "Usable", "unreliable": "DO NOT RELY"}[doubted.grade]
    assert repr(doubted).splitlines()[2].startswith(opening)
    assert not cured.doubts
    assert all(covers(cured, it.truth, 1.5))


@pytest.mark.parametrize("name", HANDLED)
def test_intervals_hold_without_a_doubt(name):
    it = HANDLED[name]
    results = [it.estimate(it.data(np.random.default_rng(seed))) for seed in range(20)]
    # At a true 93 % and 6 %, chance breaks either limit about once in a hundred times.
    assert np.sum([covers(result, it.truth) for result in results], axis=0).min() >= 15
    assert sum(bool(result.doubts) for result in results) <= 4


def test_a_fit_that_is_plainly_off(random):
    record = plain(random)
    assert "not_converged" in symid.fit(mass(), record, max_iterations=1).doubts
    assert "poor_fit" in fit(mass(path="K*wn/(s + wn + zeta)*exp(-8*s)*u"), record).doubts
    resting = changed(plain(random, rest=20), y=lambda y: y + 5)
    assert "not_at_rest" in fit(mass(), resting).doubts
    assert all(covers(fit(mass('operating_point = "first"'), resting), MASS, 1.5))


def test_two_equal_optima_are_settled_by_a_bound(random):
    x = np.linspace(0, 1, 20)
    data = {"x": x, "y": 4 * x + 0.01 * random.normal(size=20)}
    tables = {"inputs": ["x"], "outputs": {"y": "a^2*x"}}
    assert "ambiguous" in symid.fit(tables | {"parameters": {"a": {}}}, data).doubts
    bounded = symid.fit(tables | {"parameters": {"a": {"min": 0}}}, data)
    assert (bounded.doubts, covers(bounded, {"a": 2}, 1.5)) == ({}, [True])


def test_a_model_that_does_not_carry_over(random):
    def saturating(size):
        u = size * plain(random)["u"]
        return logged(u, response(np.clip(u, -1, 1)), random)

    small, large = saturating(1), saturating(3)
    assert list(fit(mass(), small, validate=large).doubts) == ["validation"]
    assert "nonlinearity" in fit(mass(), [small, large]).doubts
    limited = mass(parameters="c = 2", path=f"{SECOND_ORDER}*v", more='[definitions]\nv = "clip(u, -c, c)"')
    assert is_cured(fit(limited, [small, large], validate=saturating(2)), MASS)


def test_step_tests(random):
    record = bump(random)
    assert "not_settled" in symid.step({name: it[:85] for name, it in record.items()}).doubts
    assert "clipped" in symid.step(changed(record, y=lambda y: np.minimum(y, 22.5))).doubts
    assert "outliers" in symid.step(changed(record, y=lambda y: y + 2 * (np.arange(240) == 200))).doubts
    swinging = logged(record["u"], response(record["u"]), random, 0.02)
    assert "dynamics" in symid.step(swinging).doubts
    best = symid.step(swinging, structure="best")
    assert (best.doubts, covers(best, MASS, 1.5)) == ({}, [True] * 3)
    assert "no intervals" in repr(symid.step(record, method="area"))


def test_a_drifting_step_is_saved_with_its_drift(random):
    record = changed(bump(random), y=lambda y: y - np.linspace(0, 1.2, 240))
    result = symid.step(record, drift=True, structure="best")
    assert all(covers(result, HEATER | {"drift": -1.2 / 59.75}, 1.5))
    assert symid.simulate(result, record).outputs["y"] == pytest.approx(result.chosen.simulated, abs=1e-6)
    refitted = symid.fit(result, record, starts=1).parameters
    for name, it in result.parameters.items():
        assert refitted[name].value == pytest.approx(it.value, abs=0.1 * it.stderr)
        assert refitted[name].stderr == pytest.approx(it.stderr, rel=0.03)


def test_instruments(random, cli, tmp_path):
    record = FAULTS["`arx`, output error under feedback"].data(random)
    pd.DataFrame(record).to_csv(tmp_path / "loop.csv", index=False)
    found = cli("arx", tmp_path / "loop.csv", "--instrument", "r", "--split", 0.8, "--json").json
    assert (found["structure"], found["doubts"]) == ("iv", {})
    assert found["derived"]["gain"]["value"] == pytest.approx(ARX["b1"] / (1 + ARX["a1"]), rel=0.1)
    assert "weak_instrument" in symid.arx(record | {"r": random.normal(size=1500)}, (1, 1, 1), instrument="r").doubts
    with pytest.raises(symid.SymidError, match="other than the inputs"):
        symid.arx(record, (1, 1, 1), instrument="u")


def test_tracking(random):
    assert symid.track(mass(), plain(random, rows=2000)).doubts == {}
    looped = symid.track(mass(), closed_loop(random, 3000), symid.recursive.RLS(forgetting=1))
    assert "feedback" in looped.doubts
    clipped = changed(plain(random, rows=2000), y=lambda y: np.minimum(y, 0.8))
    assert "clipped" in symid.track(mass(), clipped).doubts
    noisy = FAULTS["`arx`, noise on the output"].data(random)
    assert "noise_model" in symid.track(TrackedArx(1, 1, 1), noisy).doubts


def test_reports_open_with_the_verdict(random, cli, tmp_path):
    mass().save(tmp_path / "m.toml")
    files = []
    for number in range(6):
        table = pd.DataFrame(FAULTS["a missing lag"].data(random))
        table.loc[5, "y"] = np.nan
        table.to_csv(path := tmp_path / f"{number}.csv", index=False)
        files.append(path)
    done = cli("fit", tmp_path / "m.toml", *files, "--starts", 1, "--report", tmp_path / "page.html")
    assert done.out.index("Usable") < done.out.index("[dynamics]") < done.out.index("Converged")
    assert done.err.count("Note:") == 4
    page = (tmp_path / "page.html").read_text()
    assert page.index('class="verdict usable"') < page.index("<h2>")
    assert "No doubts" not in page + done.out + done.err
    assert "Doubt: [dynamics]" in cli("fit", tmp_path / "m.toml", files[0], "--starts", 1, "--json").err


def test_records_of_any_length_and_kind_together(random):
    binary = np.sign(plain(random)["u"])
    short = [{name: it[:rows] for name, it in plain(random).items()} for rows in (1, 2, 5)]
    result = fit(mass(), [logged(binary, response(binary), random), plain(random), *short])
    assert (result.doubts, covers(result, MASS, 1.5)) == ({}, [True] * 3)


@pytest.mark.parametrize("option", ["error_filter", "prefilter"])
def test_a_filter_neither_raises_a_doubt_nor_hides_one(option, random):
    assert fit(mass(), plain(random), split=0.7, **{option: "lowpass:0.3"}).doubts == {}
    assert "nonlinearity" in fit(mass(), FAULTS["a dead zone"].data(random), **{option: "lowpass:0.3"}).doubts


def test_what_is_no_fault(random):
    u = 1.0 * (np.arange(200) >= 60)
    quiet_start = np.round((response(u) + 0.02 * u * random.normal(size=200)) / 0.02) * 0.02
    assert "clipped" not in fit(mass(), logged(u, quiet_start)).doubts
    record = plain(random, 0.0)
    assert fit(mass(), changed(record, y=lambda y: y + 0.05 * random.standard_t(6, 800))).doubts == {}
    t = np.linspace(0, 10, 60)
    twins = {"parameters": {"a": 1, "b": 2, "p": 1, "q": 0.1}, "outputs": {"y": "a*exp(-p*t) + b*exp(-q*t)"}}
    result = symid.fit(twins, {"t": t, "y": np.exp(-2 * t) + 3 * np.exp(-0.2 * t) + 0.005 * random.normal(size=60)})
    assert (result.doubts, "other values fit equally well" in " ".join(result.warnings)) == ({}, True)


def test_many_experiments_with_unknowns_of_their_own(random):
    model = mass(
        'operating_point = "first"', output='"x + w"', more='[states]\nw = { guess = 0 }\n[dynamics]\nw = "-w"'
    )
    records = [plain(random, rows=200, rest=20) for _ in range(60)]
    result = fit(model, records)
    assert (result.doubts, covers(result, MASS, 1.5)) == ({}, [True] * 3)
    at_rest = result.bands()[7].confidence[4, 0] / (1 - np.exp(-1))
    assert at_rest == pytest.approx(np.ptp(result.parameters["w(0)[8]"].interval) / 2)
    lagging = [logged(it["u"], response(it["u"], extra_lag=0.4), random) for it in records]
    assert "dynamics" in fit(model, lagging).doubts


def is_cured(result, truth):
    return not result.doubts and all(covers(result, truth, 1.5))


def test_a_noisy_input_without_its_command(random):
    u = np.sign(plain(random)["u"])
    record = logged(u + 0.15 * random.normal(size=800), response(u), random, 0.02)
    filtered = mass(parameters="q = 0.1", more='[process_noise]\nx = "q"')
    assert "input_noise" in fit(mass(), record).doubts
    assert "input_noise" in fit(filtered, record).doubts
    assert is_cured(fit(mass(path=f"{SECOND_ORDER}*v", more='[definitions]\nv = "where(u > 0, 1, -1)"'), record), MASS)


def test_remedies_for_the_fit_itself(random):
    x = np.linspace(0, 1, 30)
    data = {"x": x, "y": 2 * x + 0.1 * x**2 + 0.01 * random.normal(size=30)}

    def curve(equation, rows=30, **parameters):
        model = {"inputs": ["x"], "parameters": parameters, "outputs": {"y": equation}}
        return symid.fit(model, {name: it[-rows:] for name, it in data.items()})

    assert curve("a*(1 - exp(-x/b))", a=1, b={"guess": 1, "min": 0}).doubts.keys() & {
        "runaway",
        "not_converged",
        "skewed",
    }
    assert "too_few_samples" in curve("a*x + b*x^2", 2, a=1, b=1).doubts
    assert is_cured(curve("a*x + b*x^2", a=1, b=1), {"a": 2, "b": 0.1})


def test_more_starts_settle_a_lone_optimum(random):
    t = np.sort(random.uniform(0, 10, 40))
    # A plain sine would be found from its periodogram, by every seed.
    model = {"parameters": {"w": {"min": 1, "max": 40}}, "outputs": {"y": "sin(w*(t + sin(t)/2))"}}
    data = {"t": t, "y": np.sin(23 * (t + np.sin(t) / 2)) + 0.05 * random.normal(size=40)}
    codes = set()
    for seed in range(12):
        result = symid.fit(model, data, starts=8, seed=seed)
        assert result.doubts or all(covers(result, {"w": 23}, 1.5))
        codes |= set(result.doubts)
    assert codes >= {"local_optimum", "poor_fit"}
    assert is_cured(symid.fit(model, data, starts=300), {"w": 23})


def test_remedies_for_a_step_test(random):
    record = bump(random, 2400)
    assert is_cured(symid.step(record, compare=False), HEATER)
    assert "slow_sampling" in symid.step({name: it[::60] for name, it in record.items()}).doubts
    assert "no_response" in symid.step(changed(record, y=lambda y: random.normal(size=2400))).doubts
    noisy = bump(random, noise=0.3)
    assert "noisy" in symid.step(noisy, method="area").doubts
    assert is_cured(symid.step(noisy), HEATER)
    clipped = changed(bump(random), y=lambda y: np.minimum(y, 22.8))
    saved = symid.step(clipped).to_model().to_dict() | {"outputs": {"y": {"equation": "y", "max": 22.8}}}
    assert is_cured(symid.fit(saved, clipped), HEATER)


def test_remedies_for_arx_and_curve(random):
    u = np.sin(0.3 * np.arange(400))
    assert "poor_input" in symid.arx(logged(u, response(u), random, 1e-3), (2, 2, 1), structure="oe").doubts
    truth = dict(zip(("b1", "b2", "a1", "a2"), [*sampled()[0][1:], *sampled()[1][1:]], strict=True))
    assert is_cured(symid.arx(plain(random), (2, 2, 1), structure="oe"), truth)
    assert is_cured(symid.arx(closed_loop(random), (2, 2, 1), structure="bj"), truth)
    x = np.sort(random.uniform(0, 2, 12))
    points = {"x": x, "y": 1 + 2 * x + 0.1 * random.normal(size=12)}
    assert "overfitted" in symid.curve(points, 9).doubts
    assert is_cured(symid.curve(points, 1), LINE)


def test_the_kicks_of_a_controller_are_no_false_readings():
    it = FAULTS["feedback"]
    assert not any("input_outliers" in it.remedy(it.data(np.random.default_rng(seed))).doubts for seed in (25, 56, 57))


@pytest.mark.parametrize("seed", range(1, 6))
def test_no_bend_of_the_input_is_named_in_place_of_feedback(seed):
    it = FAULTS["`arx`, output error under feedback"]
    result = it.estimate(it.data(np.random.default_rng(seed)))
    assert (list(result.doubts), result.grade) == (["feedback"], "unreliable")
