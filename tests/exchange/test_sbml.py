import io
import math
import sys

import numpy as np
import pytest
from networks import sbml
from numpy.testing import assert_allclose

import symid
from symid.estimation.procedure import Settings
from symid.fitting.fleet.store import FleetStore

T = np.linspace(0, 3, 13)
DECAY = {"species": {"A": 2.0}, "parameters": {"k": 0.5}, "reactions": [({"A": 1}, {}, "cell*k*A", {})]}


@pytest.fixture
def load(tmp_path):
    def loaded(text):
        (tmp_path / "model.xml").write_text(text)
        return symid.load(tmp_path / "model.xml")

    return loaded


@pytest.mark.parametrize("level", [(2, 4), (3, 1)])
def test_reactions_respect_amounts_volumes_counts_boundaries_and_local_parameters(load, level):
    species = {
        "A": {"InitialAmount": 8.0},
        "B": {"InitialConcentration": 1.0, "HasOnlySubstanceUnits": True},
        "E": {"InitialConcentration": 3.0, "BoundaryCondition": True},
    }
    reactions = [({"A": 1, "E": 1}, {"B": 2}, "cell*mass(k*E, A)", {"k": 0.2})]
    model = load(sbml(species, {"k": 99.0}, reactions, 4.0, level, functions={"mass": "lambda(k, x, k*x)"}))
    found = symid.simulate(model, {"t": T}).outputs
    assert_allclose(found["A"], 2 * np.exp(-0.6 * T), rtol=1e-5)
    assert_allclose(found["B"], 4 + 16 * -np.expm1(-0.6 * T), rtol=1e-5)


def test_a_growing_compartment_dilutes_and_initial_assignments_see_time_zero(load):
    rules = {"rates": {"cell": "0.5"}, "rules": {"t": "2*A + time"}, "starts": {"B": "t*cell + log10(100)"}}
    model = load(sbml({"A": 3.0, "B": 0.0}, {"t": 0.0}, size=2.0, free=["t"], **rules))
    found = symid.simulate(model, {"t": T[1:]}).outputs
    assert_allclose(found["A"], 6 / (2 + 0.5 * T[1:]))
    assert_allclose(found["B"], 28 / (2 + 0.5 * T[1:]))
    assert_allclose(found["t_"], 2 * found["A"] + T[1:])


def test_events_pieces_and_algebraic_rules(load):
    events = {"first": ("time >= 0", {"A": "A + 1"}), "dose": ("!(time < 1) && A > 0", {"A": "A + k"})}
    rules = {"rules": {"y": "piecewise(1, time < 1, z, time < 2, -1)"}, "algebraic": ["z^3 + z - A"]}
    model = load(sbml(**DECAY | {"parameters": {"k": 0.5, "y": 0, "z": 1}}, free=["y", "z"], events=events, **rules))
    found = symid.simulate(model, {"t": T}).outputs
    assert_allclose(found["A"], 3 * np.exp(-T / 2) + 0.5 * (T >= 1) * np.exp(-(T - 1) / 2), rtol=1e-5)
    middle = (T >= 1) & (T < 2)
    assert_allclose((found["y"] ** 3 + found["y"])[middle], found["A"][middle])
    assert (found["y"][0], found["y"][-1]) == (1, -1)


def test_a_compartment_that_changes_keeps_the_amounts_of_constant_and_of_ruled_species(load):
    species = {"A": {"InitialConcentration": 3.0, "Constant": True}, "B": 1.0}
    changes = {"rates": {"cell": "0", "B": "1"}, "events": {"split": ("time > 1.1", {"cell": "cell/2"})}}
    found = symid.simulate(load(sbml(species, size=2.0, **changes)), {"t": T}).outputs
    assert_allclose(found["A"], np.where(T > 1.1, 6, 3))
    assert_allclose(found["B"], 1 + T + 2.1 * (T > 1.1))


def test_events_at_an_instant_and_events_with_one_trigger(load):
    events = {
        "dose": ("time == next && A < 2", {"A": "A + 1", "next": "next + 0.6"}),
        "never": ("A > 0.5 && 0.3 == time", {"A": "99"}),
        "forth": ("time > 1.1", {"B": "C"}),
        "back": ("time > 1.1", {"C": "B"}),
    }
    model = load(sbml({"A": 0.0, "B": 1.0, "C": 2.0}, {"next": 0.6}, free=["next"], events=events))
    found = symid.simulate(model, {"t": T}).outputs
    assert_allclose(found["A"], 1.0 * (T > 0.6) + (T > 1.2))
    assert_allclose([found["B"], found["C"]], [1 + (T > 1.1), 2 - (T > 1.1)])


def test_a_compartment_needs_a_size_only_if_it_is_used(load):
    def sizeless(rate):
        amount = {"InitialAmount": 2.0, "HasOnlySubstanceUnits": True}
        return load(sbml({"A": amount}, reactions=[({"A": 1}, {}, rate, {})]).replace('size="1"', ""))

    assert_allclose(symid.simulate(sizeless("A"), {"t": T}).outputs["A"], 2 * np.exp(-T), rtol=1e-5)
    with pytest.raises(symid.ModelError, match="'cell' has no value"):
        sizeless("A*cell")


def test_a_fit_may_measure_some_species_only(load):
    model = load(sbml({"A": 2.0, "B": 0.0}, {"k": 0.5}, [({"A": 1}, {"B": 1}, "k*A", {})]))
    assert symid.fit(model, {"t": T, "B": -2 * np.expm1(-0.8 * T)}).parameters["k"].value == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fast": True}, "fast reaction 'r0'"),
        ({"events": {"late": ("time > 1", {"A": "0"}, {"delay": "2"})}}, "delay of the event 'late'"),
        ({"starts": {"A": "factorial(k)"}}, r"line \d+: the function 'factorial'"),
        ({"rates": {"k": "delay(A, 1)"}, "free": ["k"]}, "the function 'delay'"),
        ({"starts": {"A": "nobody"}}, "'nobody' is not defined"),
        ({"events": {name: ("time > 1", {"A": "0"}, {"priority": "k"}) for name in "ab"}}, "priority of the event 'a'"),
        ({"rates": {"A": "1"}}, "'A' has a rule and reactions"),
        ({"rates": {"k": "1"}, "rules": {"k": "1"}}, "'k' has two rules"),
        ({"starts": {"k": "1"}, "rules": {"k": "1"}}, "'k' is set by a rule"),
        ({"starts": {"K": "1"}}, "'K' is set, but is no species"),
        ({"parameters": {"k": 1.0, "A": 1.0}}, "'A' is defined twice"),
        ({"reactions": [({"k": 1}, {}, "1", {})]}, "'k' is not a species"),
        ({"starts": {"A": "f(1)"}, "functions": {"f": "lambda(x, f(x))"}}, "calls itself"),
        ({"starts": {"A": "f(" * 20 + "k" + ")" * 20}, "functions": {"f": "lambda(x, x*x + x)"}}, "passes the limit"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(load, changes, message):
    with pytest.raises(symid.ModelError, match=message):
        load(sbml(**DECAY | changes))


def test_entities_are_never_read_and_deep_or_broken_xml_is_refused(load, tmp_path):
    (tmp_path / "other.txt").write_text("text")
    head, _, body = sbml(**DECAY).partition("\n")
    with pytest.raises(symid.ModelError, match="DOCTYPE"):
        load(f'{head}\n<!DOCTYPE sbml [<!ENTITY x SYSTEM "{tmp_path}/other.txt">]>\n{body}')
    with pytest.raises(symid.ModelError, match="nested past"):
        load("<sbml>" + "<a>" * 100_000)
    with pytest.raises(symid.ModelError, match="not valid XML"):
        load(body[:400])


def test_without_the_extra_it_says_how_to_install_it(load, monkeypatch):
    text = sbml(**DECAY)
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(symid.ModelError, match=r'pip install "symid\[petab\]"'):
        load(text)


def test_mathml_functions_agree_with_pythons(load):
    expected = {
        "floor(x)": math.floor,
        "ceil(x)": math.ceil,
        "rem(x, -0.7)": lambda x: math.fmod(x, -0.7),
        "quotient(x, -0.7)": lambda x: math.trunc(x / -0.7),
        "coth(x)": lambda x: 1 / math.tanh(x),
        "arccot(x)": lambda x: math.atan(1 / x),
        "arccsch(x) + arccoth(x + 3)": lambda x: math.asinh(1 / x) + math.atanh(1 / (x + 3)),
        "arcsec(x + 3) - arccsc(x - 3)": lambda x: math.acos(1 / (x + 3)) - math.asin(1 / (x - 3)),
        "arcsech(1/(x + 3))": lambda x: math.acosh(x + 3),
        "xor(x > -1, x > 0, x > 1)": lambda x: (x > -1) ^ (x > 0) ^ (x > 1),
        "!xor(x > 0, x > 1)": lambda x: (x > 0) == (x > 1),
        "implies(x > 0, x > 1)": lambda x: x <= 0 or x > 1,
        "1 - (x - 2) - -x" + " - x + 1" * 60: lambda x: 63 - 60 * x,
    }
    rules = {f"y{k}": it for k, it in enumerate(expected)} | {"x": "time - 1.6"}
    model = load(sbml({}, dict.fromkeys(rules, 0.0), level=(3, 2), rules=rules, free=rules))
    found = symid.simulate(model, {"t": T}).outputs
    for k, (formula, function) in enumerate(expected.items()):
        assert_allclose(found[f"y{k}"], [float(function(x)) for x in T - 1.6], atol=1e-12, err_msg=formula)


def test_pieces_need_no_otherwise_until_none_applies(load):
    rates = {"A": "piecewise(1, time < 1, 2, time >= 1 && time <= 3)", "B": "piecewise(2, B < 1, 1, B > 1)"}
    model = load(sbml({"A": 0.0, "B": 0.1}, rates=rates))
    found = symid.simulate(model, {"t": T[:-1]}).outputs
    assert_allclose(found["A"], np.maximum(T, 2 * T - 1)[:-1], rtol=1e-6)
    assert_allclose(found["B"], np.minimum(0.1 + 2 * T, 0.55 + T)[:-1], rtol=1e-6)
    with pytest.raises(symid.SimulationError):
        symid.simulate(model, {"t": T[:-1] * 2})


def test_an_algebraic_unknown_starts_from_its_initial_assignment(load):
    model = load(sbml({"Z": 1.0}, algebraic=["Z^2 - 4 - time"], starts={"Z": "-2"}))
    assert_allclose(symid.simulate(model, {"t": T}).outputs["Z"], -np.sqrt(4 + T))


def with_package(name, content="", required="true"):
    declared = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{name}/version1" p:required="{required}" level='
    return sbml(**DECAY).replace("level=", declared, 1).replace("</model>", f"{content}</model>")


@pytest.mark.parametrize(
    "text",
    [
        *map(with_package, ("comp", "distrib", "qual", "invented")),
        with_package("comp", '<p:listOfPorts><p:port p:id="in" p:idRef="A"/></p:listOfPorts>'),
        with_package("fbc", required="false"),
        with_package("invented", "<p:drawing/>", required="false"),
    ],
    ids=range(7),
)
def test_a_package_that_changes_nothing_is_passed_over(load, text):
    assert load(text).to_dict() == load(sbml(**DECAY)).to_dict()


def test_a_package_that_changes_the_model_is_refused(load):
    with pytest.raises(symid.ModelError, match=r"line \d+: the SBML package 'comp' .* 'submodel'"):
        load(with_package("comp", '<p:listOfSubmodels><p:submodel p:id="a" p:modelRef="b"/></p:listOfSubmodels>'))
    with pytest.raises(symid.ModelError, match="package 'invented'"):
        load(with_package("invented", "<p:rule/>"))


def test_a_stated_unit_of_time_is_kept(load):
    minutes = '<unit kind="second" exponent="1" scale="1" multiplier="6"/>'
    units = f'<listOfUnitDefinitions><unitDefinition id="u"><listOfUnits>{minutes}</listOfUnits></unitDefinition>'
    text = sbml(**DECAY).replace('id="network">', f'id="network" timeUnits="u">{units}</listOfUnitDefinitions>')
    assert load(text).to_dict()["time_unit"] == "min"
    assert "time_unit" not in load(sbml(**DECAY, level=(2, 4))).to_dict()


def nested_calls(body):
    functions = {"f0": "lambda(x, x)"} | {f"f{k + 1}": f"lambda(x, {body.format(f'f{k}')})" for k in range(30)}
    return sbml(**DECAY, functions=functions, starts={"A": "f30(k)"})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sbml(**DECAY).replace("<times/>", "<plus/>" + "<ci>k</ci>" * 200_000), "more terms than the limit"),
        (lambda: sbml(**DECAY).replace("<model ", "<model " + "".join(f'a{k}="" ' for k in range(999))), "attributes"),
        (lambda: nested_calls("{0}({0}(x))"), "limit of 50,000 terms"),
        (lambda: nested_calls("{0}(x) + {0}(x)"), "limit"),
    ],
    ids=["sum", "attributes", "calls without text", "calls with text"],
)
def test_what_would_take_long_to_read_is_refused(load, make, message):
    with pytest.raises(symid.ModelError, match=message):
        load(make())


def test_tracking_starts_at_time_zero_and_needs_only_some_species(load, cli, tmp_path, monkeypatch):
    model = load(sbml({"A": 2.0, "B": 0.0}, {"k": 0.8}, [({"A": 1}, {"B": 1}, "k*A", {})]))
    t = np.linspace(1, 4, 60)
    b = -2 * np.expm1(-0.8 * t)
    result = symid.track(model, {"t": t, "B": b})
    assert result.parameters["k"].value == pytest.approx(0.8, rel=1e-6) and "k" in str(result)
    monkeypatch.setattr("sys.stdin", io.StringIO("t,B\n" + "".join(f"{x},{y}\n" for x, y in zip(t, b, strict=True))))
    done = cli("track", tmp_path / "model.xml", "-", "--set", "k=0.7", "--json")
    assert done.json["parameters"]["k"]["value"] == pytest.approx(0.8, rel=1e-2)
    with pytest.raises(symid.DataError, match="before the start_time"):
        symid.track(model, {"t": t - 2, "B": b})


@pytest.mark.parametrize(
    "term",
    [
        "<cn>1,5</cn>",
        '<cn type="integer">1.5</cn>',
        '<cn base="2">10</cn>',
        "<cn>1<sep/>2</cn>",
        "<apply><log/><cn>8</cn><logbase><cn>2</cn></logbase></apply>",
    ],
)
def test_mathml_that_libsbml_would_misread_is_refused(load, term):
    with pytest.raises(symid.ModelError, match=r"line \d+: not valid SBML: '"):
        load(sbml(**DECAY).replace("<ci> k </ci>", term))


def test_a_fleets_store_that_knows_no_unit_of_time_is_resumed(load, tmp_path):
    plain = load(sbml(**DECAY))
    timed = load(sbml(**DECAY).replace('id="network"', 'id="network" timeUnits="second"'))
    FleetStore(tmp_path / "store", plain, Settings(), 7)
    assert FleetStore(tmp_path / "store", timed, Settings(), 9).chunk_size == 7
    with pytest.raises(symid.SymidError, match="different fleet"):
        FleetStore(tmp_path / "store", timed.with_values({"k": 1}), Settings(), 7)
