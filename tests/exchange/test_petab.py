import json

import numpy as np
import pandas as pd
import pytest
from networks import problem, sbml
from scipy import optimize, stats

import symid
from symid.cli import main

MODEL = sbml({"A": 1.0, "B": 0.0}, {"on": 1.0, "off": 1.0}, [({"A": 1}, {"B": 1}, "on*A - off*B", {})])
NOMINAL = {"off": 0.6, "fast": 2.0, "slow": 0.3, "a0": 3.0, "s1": 1.5, "s2": 0.7, "sd": 0.1}
CONDITIONS = [
    {"conditionId": "rest", "on": "slow", "A": "a0"},
    {"conditionId": "push", "on": "fast"},
    {"conditionId": "refill", "on": 1.0, "A": 2.0},
]
OBSERVABLES = [
    {
        "observableId": "a",
        "observableFormula": "observableParameter1_a*A",
        "noiseFormula": "sd",
        "observableTransformation": "log10",
    },
    {
        "observableId": "b",
        "observableFormula": "log(exp(B))**1",
        "noiseFormula": "noiseParameter1_b + 0.1*b",
        "noiseDistribution": "laplace",
    },
]
PRIORS = {"off": ("parameterScaleNormal", "-0.2;0.05"), "fast": ("laplace", "1.5;0.5"), "slow": ("logNormal", "-1;0.3")}


def expected(row, p):
    """The closed form of an exchange, in which A + B is kept."""
    on, a, b = {"rest": (p["slow"], p["a0"], 0), "push": (p["fast"], 1, 0), "refill": (1, 2, 0)}[
        row["simulationConditionId"]
    ]
    if row["preequilibrationConditionId"]:
        b = p["a0"] * p["slow"] / (p["slow"] + p["off"])
        a = a if row["simulationConditionId"] == "refill" else p["a0"] - b
    end = (a + b) * p["off"] / (on + p["off"])
    now = end + (a - end) * np.exp(-(on + p["off"]) * row["time"])
    return p[row["observableParameters"]] * now if row["observableId"] == "a" else a + b - now


def measurements():
    random, rows = np.random.default_rng(0), []
    for before, condition in (("rest", "push"), ("rest", "refill"), ("", "push"), ("", "rest")):
        for k, time in enumerate((0.2, 0.5, 0.5, 1, 2, np.inf)):
            own = {"preequilibrationConditionId": before, "simulationConditionId": condition, "time": time}
            rows.append(own | {"observableId": "a", "observableParameters": f"s{1 + k % 2}"})
            rows.append(own | {"observableId": "b", "noiseParameters": 0.02 + 0.01 * k})
    return [it | {"measurement": expected(it, NOMINAL) * np.exp(0.1 * random.standard_normal())} for it in rows]


def log_likelihood(p):
    def density(row):
        y, centre = row["measurement"], expected(row, p)
        if row["observableId"] == "a":
            return stats.lognorm.logpdf(y, p["sd"] * np.log(10), scale=centre)
        return stats.laplace.logpdf(y, centre, row["noiseParameters"] + 0.1 * centre)

    return sum(map(density, measurements()))


def written(folder, **changes):
    bounds = {"parameterScale": "log10", "lowerBound": 1e-3, "upperBound": 1e3, "estimate": 1}
    parameters = [
        {"parameterId": name, "nominalValue": it, **bounds}
        | dict(zip(("objectivePriorType", "objectivePriorParameters"), PRIORS.get(name, ()), strict=False))
        for name, it in NOMINAL.items()
    ]
    tables = {
        "parameters": parameters,
        "conditions": CONDITIONS,
        "observables": OBSERVABLES,
        "measurements": measurements(),
    }
    for table, change in changes.items():
        tables[table] = [tables[table][0] | change, *tables[table][1:]]
    return problem(folder, MODEL, **tables)


def test_the_likelihood_is_that_of_the_closed_form_also_from_the_written_files(tmp_path, capsys):
    path, model, data = str(written(tmp_path)), str(tmp_path / "m.toml"), str(tmp_path / "d.csv")
    assert main(["convert", path, "--save-model", model, "--output", data]) == 0
    for arguments in ([path], [model, data]):
        capsys.readouterr()
        assert main(["simulate", *arguments, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(log_likelihood(NOMINAL), abs=1e-4)


def test_a_fit_finds_the_optimum_of_the_likelihood_with_its_priors(tmp_path):
    def cost(logs):
        p = dict(zip(NOMINAL, np.exp(logs), strict=True))
        priors = stats.norm.logpdf(np.log10(p["off"]), -0.2, 0.05) + stats.laplace.logpdf(p["fast"], 1.5, 0.5)
        return -log_likelihood(p) - priors - stats.lognorm.logpdf(p["slow"], 0.3, scale=np.exp(-1))

    result = symid.fit(path := written(tmp_path), path, starts=1)
    found = {name: it.value for name, it in result.parameters.items()}
    assert result.converged and result.log_likelihood == pytest.approx(log_likelihood(found), abs=2e-3)
    ours = np.log([found[name] for name in NOMINAL])
    assert cost(ours) < optimize.minimize(cost, ours, method="Nelder-Mead", options={"maxfev": 300}).fun + 0.01
    assert all(abs(it.value - NOMINAL[name]) < 4 * it.stderr for name, it in result.parameters.items() if name != "sd")


def test_check_and_sensitivity_take_a_problem(tmp_path, capsys):
    path = str(written(tmp_path))
    assert main(["check", path, "--json"]) == 0 and "equilibrium" in capsys.readouterr().out
    assert main(["sensitivity", path, "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)["parameters"]) == set(NOMINAL) - {"sd"}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"observables": {"observableFormula": "__import__('os')"}}, r"tsv, line 2: .*(read|match)"),
        ({"observables": {"noiseFormula": "9**9**9"}}, "limit"),
        ({"observables": {"noiseDistribution": "cauchy"}}, "'cauchy' is not supported"),
        (
            {"parameters": {"objectivePriorType": "logLaplace"}},
            "parameters.tsv, line 2: .*'logLaplace' is not supported",
        ),
        ({"parameters": {"lowerBound": "low"}}, "'lowerBound' must be a number"),
        (
            {"measurements": {"simulationConditionId": "other"}},
            "measurements.tsv, line 2: there is no condition 'other'",
        ),
        ({"measurements": {"observableParameters": "s1;s2"}}, "1 placeholder"),
        ({"measurements": {"measurement": -1}}, "must be above zero"),
        ({"conditions": {"onn": 1}}, "the column 'onn' is no species.*did you mean 'on'"),
        ({"conditions": {"A": "on"}}, "'A' is set to 'on', which this row sets too"),
        ({"observables": {"noiseFormula": "2 sd"}}, "cannot be read"),
        ({"observables": {"noiseFormula": "!" * 5000 + "sd"}}, "limit"),
        ({"observables": {"noiseFormula": "+".join(["sd"] * 200_000)}}, "limit"),
        ({"parameters": {"objectivePriorType": "uniform", "objectivePriorParameters": "2e3;3e3"}}, "allows no value"),
        ({"conditions": {"on": "missing"}}, "conditions.tsv, line 2: 'missing' is not defined"),
    ],
)
def test_a_fault_in_a_table_names_its_line(tmp_path, changes, message):
    with pytest.raises(symid.ModelError, match=message):
        symid.load(written(tmp_path, **changes))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[model.xml]", "['file:///model.xml']", "never fetched"),
        ("format_version: 1", "format_version: 2.0.0", "only PEtab format 1"),
        ("parameters.tsv", "&a parameters.tsv\nother: *a", "aliases"),
        ("  measurement_files", "  measurement_files: [other.tsv]\n  measurement_files", "stands twice"),
        ("conditions.tsv", "absent.tsv", "absent.tsv"),
    ],
)
def test_a_fault_in_the_yaml_is_refused(tmp_path, old, new, message):
    path = written(tmp_path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(symid.ModelError, match=message):
        symid.load(path)


def test_the_data_of_a_problem_is_a_table_with_a_row_for_each_replicate(tmp_path):
    table = symid.read_data(written(tmp_path)).to_frame()
    assert pd.notna(table[["a", "a_2", "b"]]).to_numpy().sum() == len(measurements())
