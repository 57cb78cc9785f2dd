import sys

import numpy as np
import pytest
from networks import sbml
from numpy.testing import assert_allclose

import symid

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
        ({"events": {"late": ("time > 1", {"A": "0"}, "2")}}, "delay of the event 'late'"),
        ({"starts": {"A": "floor(k)"}}, r"line \d+: the function 'floor'"),
        ({"rates": {"k": "delay(A, 1)"}, "free": ["k"]}, "the function 'delay'"),
        ({"starts": {"A": "nobody"}}, "'nobody' is not defined"),
        ({"starts": {"A": "piecewise(1, k > 0)"}}, "without 'otherwise'"),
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
