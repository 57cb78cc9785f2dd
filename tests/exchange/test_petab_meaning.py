"""What PEtab's tables mean where they meet the model, against closed forms."""

import numpy as np
import pytest
from networks import problem, sbml
from numpy.testing import assert_allclose

import symid

K = {"parameterId": "k", "parameterScale": "lin", "lowerBound": 0.1, "upperBound": 9, "nominalValue": 2, "estimate": 1}
BOUNDARY = {"InitialConcentration": 1.0, "BoundaryCondition": True}


def written(folder, model, formulas, rows, conditions=({"conditionId": "c"},), parameters=(K,), measured=1.0):
    """Each row is (equilibration, condition, time), at which all the formulas are measured."""
    observables = [
        {"observableId": f"y{k}", "observableFormula": it, "noiseFormula": 0.1} for k, it in enumerate(formulas)
    ]
    keys = ("preequilibrationConditionId", "simulationConditionId", "time")
    measurements = [
        dict(zip(keys, row, strict=True)) | {"observableId": it["observableId"], "measurement": measured}
        for row in rows
        for it in observables
    ]
    tables = {"conditions": conditions, "parameters": parameters}
    return problem(folder, model, observables=observables, measurements=measurements, **tables)


def simulated(path):
    return np.transpose(list(symid.simulate(path, path).outputs.values()))


def test_infinite_time_comes_after_all_that_happens_at_a_set_time(tmp_path):
    events = {"start": ("time >= 0", {"n": "n + 1"}), "late": ("time >= 5000", {"n": "n + 10"})}
    parts = {"rules": {"u": "piecewise(3, time >= 5, 1)"}, "rates": {"A": "u - k*A"}, "events": events}
    model = sbml({"A": 0.0}, {"k": 2.0, "u": 0.0, "n": 0.0}, free=["u", "n"], **parts)
    path = written(tmp_path, model, ["A", "k*u", "time/(1 + time)", "n"], [("", "c", 0), ("", "c", np.inf)])
    assert_allclose(simulated(path), [[0, 2, 0, 1], [1.5, 6, 1, 11]], rtol=1e-5)
    assert not symid.simulate(path, path).warnings


def test_species_without_dynamics_keep_the_value_of_the_equilibration(tmp_path):
    species = {"A": 0.0, "E": BOUNDARY, "F": BOUNDARY, "G": BOUNDARY | {"Constant": True}}
    model = sbml(species, {"k": 2.0, "dose": 1.0}, rates={"A": "E - k*A"}, starts={"F": "2*dose"})
    conditions = [{"conditionId": "rest", "E": 6, "G": "k", "dose": 4}, {"conditionId": "c", "dose": 5}]
    path = written(tmp_path, model, "AEFG", [("rest", "c", 1), ("", "c", 0)], conditions)
    assert_allclose(simulated(path), [[3, 6, 8, 2], [0, 1, 10, 1]], rtol=1e-5)


def test_initial_values_follow_what_a_condition_or_the_parameters_set(tmp_path):
    parts = {"starts": {"B": "3*A", "gain": "k + 1"}, "rates": {"cell": "1", "level": "1"}}
    events = {"dose": ("time >= 0", {"A": "A + 1"})}
    model = sbml({"A": 1.0, "B": 0.0}, {"k": 2.0, "gain": 0.0, "level": 0.0}, free=["level"], events=events, **parts)
    conditions = [{"conditionId": "c"}, {"conditionId": "d", "A": "k", "cell": 3, "gain": 7}]
    parameters = [K, K | {"parameterId": "level", "nominalValue": 4}]
    path = written(tmp_path, model, ["A", "B", "gain", "level"], [("", "c", 1), ("", "d", 1)], conditions, parameters)
    assert_allclose(simulated(path), [[2 / 2, 3 / 2, 3, 5], [3 * 3 / 4, 6 * 3 / 4, 7, 5]], rtol=1e-5)
    with pytest.raises(symid.ModelError, match="after an equilibration is not supported"):
        symid.load(written(tmp_path, model, "A", [("c", "d", 1)], conditions))


def test_an_override_that_names_a_column_of_the_conditions_takes_its_value(tmp_path):
    rows = [{"simulationConditionId": "c", "observableParameters": it, "time": 0} for it in ("scale", "k")]
    path = problem(
        tmp_path,
        sbml({"A": 1.0}, {"k": 2.0, "scale": 1.0}),
        parameters=[K],
        conditions=[{"conditionId": "c", "scale": 5}],
        observables=[{"observableId": "y", "observableFormula": "observableParameter1_y*A", "noiseFormula": 1}],
        measurements=[it | {"observableId": "y", "measurement": 0} for it in rows],
    )
    assert symid.simulate(path, path).chi2 == pytest.approx(5**2 + 2**2)


@pytest.mark.parametrize(
    ("changes", "optimum"),
    [
        ({"objectivePriorType": "uniform", "objectivePriorParameters": "3;4"}, 3),
        ({"parameterScale": "log10", "objectivePriorParameters": "0.5;1"}, 10**0.5),
        ({"nominalValue": 0.01, "lowerBound": 1.5}, 1.5),
        ({"nominalValue": 0, "parameterScale": "log"}, 1),
        ({"nominalValue": 0, "parameterScale": "log", "lowerBound": 0}, 1),
    ],
)
def test_a_fit_keeps_the_bounds_and_a_simulation_the_nominal_value(tmp_path, changes, optimum):
    path = written(tmp_path, sbml({"A": 1.0}, {"k": 2.0}), ["k"], [("", "c", 0)] * 3, parameters=[row := K | changes])
    result = symid.fit(path, path, starts=1)
    assert result.parameters["k"].value == pytest.approx(optimum, rel=1e-4)
    assert any("nominal value" in it for it in result.warnings)
    assert_allclose(simulated(path), row["nominalValue"])
    assert_allclose(symid.simulate(result, path).outputs["y0"], optimum, rtol=1e-4)
    assert symid.load(path).with_values(fixed=["k"]).knowns["k"] == row["nominalValue"]


def test_what_the_tables_say_in_vain_is_noted_or_refused(tmp_path):
    parameters = [K | {"priorType": "normal"}, K | {"parameterId": "kk", "estimate": 0}]
    path = written(tmp_path, sbml({"A": 1.0}, {"k": 2.0}), ["k"], [("", "c", 0)] * 3, parameters=parameters)
    notes = " ".join(symid.read_data(path).notes)
    assert "'priorType' is not read" in notes and "'kk' has no effect" in notes
    text = (table := tmp_path / "measurements.tsv").read_text()
    for changed, message in (
        (text.replace("preequilibrationConditionId", "preEquilibrationConditionID"), "would not be read; did you mean"),
        (text.replace("measurement\n", "measurement\tnote\n").replace("1.0\n", '1.0\t"open\n', 1), "quotation mark"),
    ):
        table.write_text(changed)
        with pytest.raises(symid.ModelError, match=message):
            symid.load(path)


def test_an_event_at_time_zero_fires_once_in_the_equilibration_and_once_after_it(tmp_path):
    model = sbml(
        {"A": 0.0},
        {"k": 2.0, "n": 0.0},
        free=["n"],
        rates={"A": "n - k*A"},
        events={"e": ("time >= 0", {"n": "n + 1"})},
    )
    path = written(tmp_path, model, "An", [("c", "c", 0), ("c", "c", 1)])
    expected = [[0.5, 2], [1 - 0.5 * np.exp(-2), 2]]
    assert_allclose(simulated(path), expected, rtol=1e-5)
    with pytest.warns(symid.errors.InputWarning, match="time runs on"):
        assert_allclose(symid.compile(path, path).outputs({}), expected, rtol=1e-5)
