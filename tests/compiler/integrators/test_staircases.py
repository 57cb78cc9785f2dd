"""`floor`, `ceil` and `mod` against closed forms, with the derivatives across their jumps."""

import numpy as np
import pytest
import sympy as sp
from building import differences, noisy, ode, static, values_of

import symid

DOSING = {"k": 0.1, "T": 23.3, "phase": 1.7, "width": 0.25}
INFUSION = ode("where(mod(t - phase, T) < width, 400, 0) - k*x", DOSING, inputs=())


def infused(t, k, T, phase, width):
    opens = phase + T * np.arange(-1, np.ceil(t[-1] / T) + 1)
    first, last = (np.clip(edge, 0, t[:, None]) for edge in (opens, opens + width))
    return 400 / k * (np.exp(-k * (t[:, None] - last)) * -np.expm1(-k * (last - first))).sum(axis=1)


def assert_follows(model, data, truth, values, step=1e-6, **settings):
    compiled = symid.compile(model, data, **settings)
    wanted, slopes = truth(values), differences(truth, values, step)
    np.testing.assert_allclose(compiled.outputs(values)[:, 0], wanted, atol=2e-6 * np.abs(wanted).max())
    sizes = np.abs(slopes).max(axis=0)
    np.testing.assert_allclose(compiled.jacobian(values)[:, 0] / sizes, slopes / sizes, atol=1e-4)


@pytest.mark.parametrize(
    ("times", "changes", "integrator"),
    [
        ([0, 1.8, 30, 100, 200.5], {}, "auto"),
        ([0, 1.8, 30, 100, 200.5], {}, "stiff"),
        ([0, 1.8, 30, 100, 200.5], {"phase": -0.1}, "auto"),
        ([0, 9, 20, 30, 41], {"T": 0.01013, "width": 1e-4, "phase": 0.003}, "auto"),
    ],
)
def test_a_periodic_infusion_with_any_number_of_doses_between_rows(times, changes, integrator):
    t = np.array(times, float)
    step = 1e-8 if "T" in changes else 1e-6
    assert_follows(INFUSION, {"t": t}, lambda p: infused(t, **p), DOSING | changes, step, integrator=integrator)


def test_doses_that_begin_on_rows_keep_their_derivatives():
    t, values = 0.1 * np.arange(40), {"k": 0.5, "T": 0.6, "phase": 0.3, "width": 0.2}
    found = symid.compile(INFUSION, {"t": t}).jacobian(values)[:, 0]
    wanted = differences(lambda p: infused(t, **p), values, 1e-7)
    # On a dose's own edges the output has a corner.
    between = np.isin(np.arange(40) % 6, (0, 1, 2, 4))
    np.testing.assert_allclose(found[between], wanted[between], rtol=1e-4, atol=1e-3)


def test_a_period_and_a_phase_are_fitted():
    t = np.linspace(0, 150, 61)
    truth = {"k": 0.12, "T": 23.5, "phase": 1.5, "width": 0.25}
    readings = {"t": t, "x": noisy(infused(t, **truth), 0.05)}
    fit = symid.fit(
        ode("where(mod(t - phase, T) < 0.25, 400, 0) - k*x", {"k": 0.1, "T": 23.3, "phase": 1.7}, inputs=()), readings
    )
    assert values_of(fit) | {"width": 0.25} == pytest.approx(truth, rel=0.01)


def test_a_state_climbs_a_staircase_of_its_own():
    t = np.linspace(0, 3, 5)

    def truth(p):
        corners = np.cumsum([0, *(p["q"] / (p["a"] + np.arange(200)))])
        return np.interp(t, corners, p["q"] * np.arange(201))

    values = {"a": 0.7, "q": 0.9}
    assert_follows(ode("a + floor(x/q)", values, inputs=()), {"t": t}, truth, values)


def test_quantised_feedback_sticks_at_a_jump():
    t, values = np.linspace(0, 6, 13), {"a": 2.6, "q": 0.8}

    def truth(p):
        corners = np.cumsum([0, *(p["q"] / (p["a"] - np.arange(3)))])
        return np.interp(t, corners, p["q"] * np.arange(4))

    assert_follows(ode("a - floor(x/q)", values, inputs=()), {"t": t}, truth, values)


def test_the_ceiling_of_a_ramping_input():
    t, values = np.array([0.0, 1, 2]), {"q": 0.37}

    def area(u, q):
        whole = np.floor(u / q)
        return q * whole * (whole + 1) / 2 + (whole + 1) * (u - whole * q)

    def truth(p):
        return np.cumsum([0, area(10, p["q"]) / 10, (area(10, p["q"]) - area(3, p["q"])) / 7])

    assert_follows(ode("ceil(u/q)", values, hold="linear"), {"t": t, "u": [0, 10, 3]}, truth, values)


def test_a_schedule_of_working_days():
    model = ode("where((mod(floor(t/24), 7) < 5) & (0 <= mod(t, 24) < a), 1, 0)", {"a": 8.0}, inputs=())
    compiled = symid.compile(model, {"t": [0, 100, 168, 1680]})
    np.testing.assert_allclose(compiled.outputs()[:, 0], [0, 36, 40, 400], rtol=1e-8)
    np.testing.assert_allclose(compiled.jacobian()[:, 0, 0], [0, 4, 5, 50], rtol=1e-8)


@pytest.mark.parametrize("when", ["mod(t, T) < 1", "floor(t/T) != n"])
def test_an_event_repeats_with_a_period(when):
    events = {"dose": {"when": when, "set": {"x": "x + 5", "n": "floor(t/T)"}}}
    values, t = {"k": 0.02, "T": 11.7}, np.array([0, 5, 50, 400.0])
    model = ode({"x": "-k*x", "n": "0"}, values, inputs=(), events=events)

    def truth(p):
        since = t[:, None] - p["T"] * np.arange(1, 40)
        return (5 * np.exp(-p["k"] * since) * (since >= 0)).sum(axis=1)

    assert_follows(model, {"t": t}, truth, values)
    on_rows = symid.compile(model, {"t": 0.7 * np.arange(0, 21, 5)}).outputs({"k": 0, "T": 3.5})
    np.testing.assert_allclose(on_rows[:, 0], [0, 5, 10, 15, 20])


def test_a_row_shows_the_events_of_all_periods_that_end_on_it():
    whens = {1: "mod(t, 24) < 1", 10: "mod(t, 12) < 1", 100: "t >= 48"}
    events = {f"by_{size}": {"when": when, "set": {"x": f"x + {size}"}} for size, when in whens.items()}
    found = symid.simulate(ode("0", {}, inputs=(), events=events), {"t": 12.0 * np.arange(6)})
    np.testing.assert_allclose(found.outputs["x"], [0, 10, 21, 31, 142, 152])


def test_no_pulse_in_a_daily_table_is_stepped_over():
    tables = {"f": {"x": [5, 5.000001, 5.25, 5.250001, 9, 9.1, 9.2], "y": [0, "h", "h", 0, 0, 10, 0]}}
    model = ode("f(mod(t, 24))", {"h": 400.0}, inputs=(), tables=tables)
    found = symid.simulate(model, {"t": [0, 100, 2400]}, jacobian=True)
    np.testing.assert_allclose([found.outputs["x"], found.jacobian["x"]["h"]], [[0, 404, 10100], [0, 1, 25]], rtol=1e-7)


def test_a_sampled_model_repeats_exactly_despite_rounding():
    updates = {"x": "x + where(mod(t, 1) < 0.3, 1, 0) + where(mod(t, 0.7) == 0, 100, 0)"}
    model = {"sample_time": 0.1, "states": {"x": 0}, "updates": updates, "outputs": {"y": "x", "n": "floor(t/0.1)"}}
    k = np.arange(3000)
    found = symid.simulate(model, {"t": 0.1 * k}).outputs
    np.testing.assert_array_equal(np.diff(found["y"]), ((k % 10 < 3) + 100 * (k % 7 == 0))[:-1])
    np.testing.assert_array_equal(found["n"], k)


def test_values_and_slopes_at_negative_arguments():
    x = np.array([-7.3, -2, -0.2, 0.4, 3, 5.9])
    model = static("mod(x, a) + 10*mod(x, -a) + 100*floor(x) + 1000*ceil(x) + coth(x) + (-1)^floor(x)", {"a": 1.7})
    compiled = symid.compile(model, {"x": x})
    wanted = x % 1.7 + 10 * (x % -1.7) + 100 * np.floor(x) + 1000 * np.ceil(x) + 1 / np.tanh(x) + (-1) ** np.floor(x)
    np.testing.assert_allclose(compiled.outputs()[:, 0], wanted, rtol=1e-13)
    np.testing.assert_allclose(compiled.jacobian()[:, 0, 0], -(x // 1.7) + 10 * (x // -1.7))


def test_a_model_keeps_its_own_use_of_the_names():
    tables = {"floor": {"x": [0, 10], "y": [0, 5]}}
    model = static("mod*floor(x) + ceil(x)*coth", {"mod": 2.0}, tables=tables, constants={"coth": 10})
    np.testing.assert_allclose(symid.simulate(model, {"x": [0.5, 3]}).outputs["y"], [10.5, 33])
    assert "lfloor" not in model._repr_latex_()
    assert "lceil" in model._repr_latex_()


def test_check_sees_a_period_and_a_phase_but_no_product():
    assert set(symid.check(INFUSION).parameters.values()) == {"identifiable"}
    product = ode("a*b*floor(t/T) - k*x", dict.fromkeys(("a", "b", "T", "k"), 2.0), inputs=())
    verdicts = symid.check(product).parameters
    assert verdicts == {"a": "unidentifiable", "b": "unidentifiable", "T": "identifiable", "k": "identifiable"}


def test_check_calls_nothing_unidentifiable_behind_a_quantiser():
    model = ode("b*u - k*x", {"q": 0.1, "k": 1.0, "b": 2.0}, outputs={"y": "q*floor(x/q)"})
    assert symid.check(model).parameters == {"q": "identifiable", "k": "undecided", "b": "undecided"}


def test_linearise_takes_the_slope_between_jumps():
    model = ode("floor(u)*u - mod(x, 2)*ceil(x)", {})
    found = symid.linearise(model, {"u": 2.5, "x": 4.5})
    assert (found.a[0, 0], found.b[0, 0]) == (-5, 2)


def test_sympy_spellings_are_understood():
    x = sp.Symbol("x")
    model = static(sp.Mod(x, 3) + sp.ceiling(x) + sp.floor(x) + sp.coth(x), {})
    assert symid.simulate(model, {"x": [4.5]}).outputs["y"][0] == pytest.approx(10.5 + 1 / np.tanh(4.5))


@pytest.mark.parametrize(("text", "cause"), [("mod(x, 0)", "divides by zero"), ("coth(0)", "divides by zero")])
def test_refusals(text, cause):
    with pytest.raises(symid.ModelError, match=cause):
        static(text, {})
