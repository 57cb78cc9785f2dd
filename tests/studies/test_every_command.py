"""A model with conditions in each command, against the same model written out without them."""

import jax
import numpy as np
import pandas as pd
import pytest
from building import lag_response, noisy, ode, square

import symid

RECORD = square(120)
T, U = RECORD["t"], RECORD["u"]
RATES = {"A": 0.8, "B": 2.0}
GAINS = {"A": 1.0, "B": 3.0}
MORE = {"constants": {"g": 1.0}, "derived": {"tau": "1/k", "gain": "g/k"}}
PLAIN = ode("g*u - k*x", {"k": {"guess": 0.5, "min": 0}}, **MORE)
STUDY = PLAIN.with_conditions({"A": {"k": "cold"}, "B": {"k": "warm", "g": 3.0}})


def measured(name, seed=0):
    x = lag_response(T, U, GAINS[name] / RATES[name], 1 / RATES[name])
    return pd.DataFrame(RECORD | {"x": noisy(x, 0.01, seed), "condition": name})


BOTH = pd.concat([measured("A"), measured("B", 1)], ignore_index=True)


def written_out(name):
    return PLAIN.with_values({"g": GAINS[name]})


def values_of(result):
    return {name: it.value for name, it in (result.parameters | result.derived).items()}


def test_derived_quantities_are_named_after_the_copy_or_else_the_condition():
    expected = {"k_cold": 0.8, "k_warm": 2.0, "tau_cold": 1.25, "tau_warm": 0.5, "gain_cold": 1.25, "gain_B": 1.5}
    assert values_of(symid.fit(STUDY, BOTH)) == pytest.approx(expected, rel=5e-3)


def test_a_constraint_holds_for_each_copy_with_its_own_constants():
    capped = ode("g*u - k*x", {"k": 0.5}, constants={"g": 1.0}, constraints={"cap": "k < 1 + g/10"})
    model = capped.with_conditions({"A": {"k": "cold"}, "B": {"k": "warm", "g": 3.0}})
    assert values_of(symid.fit(model, BOTH, starts=1)) == pytest.approx({"k_cold": 0.8, "k_warm": 1.3}, rel=5e-3)


def test_a_copy_of_a_delay_cannot_be_negative():
    model = ode("delay(u, L) - x", {"L": 0.5}).with_conditions({"A": {"L": "short"}, "B": {"L": "long"}})
    assert [it.min for it in model.unknowns] == [0, 0]


def test_a_guess_for_a_split_parameter_goes_to_its_copies_and_one_without_effect_is_reported():
    assert [it.guess for it in STUDY.with_values({"k": 7.0, "k_warm": 9.0}).unknowns] == [7.0, 9.0]
    with pytest.warns(UserWarning, match="every condition sets 'g'"):
        PLAIN.with_conditions({"A": {"g": 2.0}}).with_values({"g": 5.0})


def test_one_condition_leaves_out_the_others_rows_and_parameters(tmp_path):
    STUDY.under("B").save(tmp_path / "b.toml")
    found, alone = symid.fit(tmp_path / "b.toml", BOTH), symid.fit(written_out("B"), measured("B", 1))
    assert list(values_of(found)) == ["k_warm", "tau", "gain"]
    assert list(values_of(found).values()) == pytest.approx(list(values_of(alone).values()), rel=1e-6)
    assert any("under 'A' are left out" in text for text in found.warnings)
    with pytest.raises(symid.DataError, match="measured under 'A', and not under 'B'"):
        symid.fit(STUDY.under("B"), measured("A"))
    with pytest.raises(symid.ModelError, match="no condition 'C'"):
        STUDY.under("C")


def test_changing_a_constant_of_one_condition_leaves_its_equilibrium_alone():
    model = PLAIN.with_conditions({"A": {}, "B": {"g": 3.0, "equilibrate": "A"}}).under("B").with_values({"g": 4.0})
    assert symid.simulate(model, {"t": T, "u": T * 0 + 1}).outputs["x"] == pytest.approx(8 - 6 * np.exp(-T / 2))


def test_compile_joins_the_experiments_and_numbers_their_own_unknowns():
    model = ode("g*u - k*x", {"k": 0.5}, {"x": {"guess": 0.2}}, constants={"g": 1.0})
    compiled = symid.compile(model.with_conditions({"A": {}, "B": {"g": 3.0}}), BOTH)
    assert compiled.parameter_names == ("k", "x(0)[1]", "x(0)[2]")

    def cost(values):
        k, *starts = values
        steps = -jax.numpy.expm1(-k * np.maximum(T[:, None] - T, 0)) @ np.diff(U, prepend=0) / k
        x = jax.numpy.concatenate([g * steps + x * jax.numpy.exp(-k * T) for g, x in zip((1, 3), starts, strict=True)])
        return 0.5 * jax.numpy.sum((x - BOTH["x"].to_numpy()) ** 2)

    values = np.array([0.7, 0.1, -0.3])
    given = dict(zip(compiled.parameter_names, values, strict=True))
    assert jax.jit(compiled.cost)(given) == pytest.approx(float(cost(values)))
    assert compiled.gradient(given) == pytest.approx(np.asarray(jax.grad(cost)(values)))
    assert compiled.hessian(given) == pytest.approx(np.asarray(jax.hessian(cost)(values)))
    doubled = compiled.outputs({"x(0)[1]": 0.0, "x(0)[2]": 0.0}, 2 * BOTH["u"].to_numpy())
    assert doubled[120:, 0] == pytest.approx(lag_response(T, U, 12.0, 2.0))
    likeliest = -240 / 2 * (np.log(2 * np.pi * 2 * cost(values) / 240) + 1)
    assert compiled.log_likelihood(given) == pytest.approx(float(likeliest))


def test_a_sweep_adds_up_the_information_of_the_conditions():
    model, members = PLAIN.with_conditions({"A": {}, "B": {"g": 3.0}}), {"k": [0.5, 2.0]}
    alone = symid.sweep(PLAIN, RECORD, parameters=members, noise=0.01)["stderr.k"].to_numpy()
    assert symid.sweep(model, BOTH, parameters=members, noise=0.01)["stderr.k"].to_numpy() == pytest.approx(
        alone / np.sqrt(1 + 3**2)
    )
    one = symid.sweep(STUDY, measured("B"), parameters={"k_warm": [0.5, 0.5], "g": [3.0, 6.0]}, noise=0.01)
    assert one["stderr.k_warm"].to_numpy() == pytest.approx(alone[0] / np.array([3, 6]))
    with pytest.raises(symid.ModelError, match="every condition sets 'k'"):
        symid.sweep(STUDY, BOTH, parameters=members)


def test_a_signal_is_applied_under_each_condition_with_its_own_noise():
    outputs = {"x": {"equation": "x", "noise": "level"}}
    model = ode("u - k*x", {"k": 0.5}, constants={"level": 0.3}, outputs=outputs)
    signal = symid.Signal("square", samples=100, dt=0.1)
    both = symid.sweep(model.with_conditions({"A": {}, "B": {"level": 0.4}}), signal)["stderr.k"][0]
    assert both == pytest.approx(symid.sweep(model, signal, noise=0.3 * 0.4 / 0.5)["stderr.k"][0])


def test_each_record_of_a_fleet_is_fitted_under_its_own_conditions():
    table = symid.fit_each(STUDY, {"a": measured("A"), "b": measured("B", 1), "both": BOTH}).set_index("record")
    assert table["k_cold"].to_numpy() == pytest.approx([0.8, np.nan, 0.8], rel=5e-3, nan_ok=True)
    assert table["k_warm"].to_numpy() == pytest.approx([np.nan, 2.0, 2.0], rel=5e-3, nan_ok=True)
    assert table["tau"].to_numpy()[:2] == pytest.approx([1.25, 0.5], rel=5e-3)


def test_a_large_fleet_under_one_condition_equals_the_plain_one():
    records = [measured("B", seed).drop(columns="condition") for seed in range(100)]
    found = symid.fit_each(STUDY.under("B"), records)["k_warm"].to_numpy()
    assert found == pytest.approx(symid.fit_each(written_out("B"), records)["k"].to_numpy(), rel=1e-6)


def test_linearise_takes_one_condition():
    assert symid.linearise(STUDY.under("B")).b == pytest.approx(np.array([[3.0]]))
    with pytest.raises(symid.ModelError, match="one of the conditions A or B"):
        symid.linearise(STUDY)


def test_linearise_keeps_the_totals_that_a_condition_or_its_equilibrium_gives():
    model = ode({"a": "b - u*a^2", "b": "u*a^2 - b"}, {}, {"a": 12, "b": 0})
    assert symid.linearise(model, {"u": 1}).operating_point["a"] == pytest.approx(3.0)
    study = model.with_conditions({"A": {"a": 20.0}, "B": {"equilibrate": "A", "b": 2.0}})
    assert symid.linearise(study.under("A"), {"u": 1}).operating_point["a"] == pytest.approx(4.0)
    assert symid.linearise(study.under("B"), {"u": 1}).operating_point["a"] == pytest.approx(2.0)


def test_process_noise_under_two_conditions_is_that_of_each_alone():
    noise = {"process_noise": {"x": "q"}, "outputs": {"x": {"equation": "x", "noise": 0.05}}}
    model = ode("g*u - k*x", {"k": 0.5, "q": 0.1}, constants={"g": 1.0}, **noise)
    random, records = np.random.default_rng(0), []
    for name in "AB":
        wander = np.zeros(120)
        for k in range(1, 120):
            wander[k] = np.exp(-0.1 * RATES[name]) * wander[k - 1] + 0.1 * random.standard_normal()
        records.append(measured(name).assign(x=lambda it, wander=wander: it["x"] + noisy(wander, 0.05)))
    study = model.with_conditions({"A": {"k": "cold", "q": "cold"}, "B": {"k": "warm", "q": "warm", "g": 3.0}})
    joint = values_of(symid.fit(study, records, starts=1))
    for name, word, record in zip("AB", ("cold", "warm"), records, strict=True):
        alone = values_of(symid.fit(model.with_values({"g": GAINS[name]}), record, starts=1))
        assert [joint[f"{key}_{word}"] for key in alone] == pytest.approx(list(alone.values()), rel=2e-3)


def test_the_estimator_the_tracker_and_newton_take_a_condition():
    assert symid.estimator(STUDY, measured("B"))(measured("B")["x"]).values["k_warm"] == pytest.approx(2.0, rel=5e-3)
    with pytest.raises(symid.DataError, match="takes one experiment"):
        symid.estimator(STUDY, BOTH)
    tracked, plain = symid.track(STUDY.under("B"), BOTH), symid.track(written_out("B"), measured("B", 1))
    assert tracked.parameters["k_warm"].value == pytest.approx(plain.parameters["k"].value)
    assert values_of(symid.fit(STUDY, BOTH, method="newton"))["k_warm"] == pytest.approx(2.0, rel=5e-3)


def test_a_steady_state_rests_beside_one_that_a_condition_sets():
    model = ode({"x": "y - x", "y": "u - y"}, {}, {"x": "steady", "y": "steady"}).with_conditions({"A": {"y": 5.0}})
    assert symid.simulate(model, RECORD).outputs["x"][0] == pytest.approx(5.0)


def test_the_command_line_chooses_a_condition(cli, tmp_path):
    PLAIN.save(model := tmp_path / "lag.toml")
    BOTH.to_csv(data := tmp_path / "both.csv", index=False)
    (table := tmp_path / "table.csv").write_text("condition,k,g\nA,cold,\nB,warm,3\n")
    chosen = ("--conditions", table, "--condition", "B", "--json")
    assert cli("linearise", model, *chosen, "--set", "k=4").json["a"] == [[-4.0]]
    assert cli("sweep", model, data, *chosen, "--vary", "g=1,2").json["members"] == 2
    assert list(cli("fit", model, data, *chosen).json["parameters"]) == ["k_warm"]
    fleet = cli("fit", model, data, "--conditions", table, "--each", "--by", "condition", "--json").json
    assert [it["parameters"]["tau"]["value"] for it in fleet["fits"]] == pytest.approx([1.25, 0.5], rel=5e-3)
    refused = cli("linearise", model, "--conditions", table)
    assert refused.status == 2 and "--condition" in refused.err
