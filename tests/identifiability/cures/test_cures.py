import pytest
import sympy as sp

from symid.identifiability.check import check
from symid.identifiability.quick import Undetermined, undetermined

B, C, J, K, R, Bl, a, b, c, d, k, m, n, r = sp.symbols("B C J K R Bl a b c d k m n r")


@pytest.fixture
def loudspeaker(model):
    dynamics = {"x": "v", "v": "(Bl*current - r*v - k*x)/m"}
    return model("Bl R m r k", "x", dynamics=dynamics, definitions={"current": "(u - Bl*v)/R"})


def same(found, expected):
    return len(found) == len(expected) and all(any(sp.simplify(x - y) == 0 for x in found) for y in expected)


def test_the_motor_with_speed_alone(motor):
    result = check(motor)
    assert same(result.combinations, [K / (R * J), (K**2 / R + B) / J])
    assert (result.free_directions, result.measure) == (2, ("current",))
    assert "measure current" in str(result)


def test_the_loudspeaker_with_displacement_alone(loudspeaker):
    result = check(loudspeaker)
    assert same(result.combinations, [Bl / (R * m), (r + Bl**2 / R) / m, k / m])
    assert (result.free_directions, result.measure) == (2, ("current",))


def test_fixing_the_advised_parameters_is_enough_and_none_can_be_spared(loudspeaker):
    fix = check(loudspeaker).fix

    def verdicts(names):
        held = loudspeaker.with_values(dict.fromkeys(names, 1.7), fixed=names)
        return set(check(held, time_limit=0).parameters.values())

    assert verdicts(fix) == {"identifiable"}
    assert all("unidentifiable" in verdicts([name for name in fix if name != spared]) for spared in fix)


@pytest.mark.parametrize(
    ("parameters", "y", "rest", "expected"),
    [
        ("K B C", "v", {"transfer": {"v": "K/(1 + s*B/C) * u"}}, [B / C]),
        ("a b c", "a*exp(c*u + b)", {}, [a * sp.exp(b)]),
        ("a c n", "c*(a*u)^n", {}, [c * a**n]),
        ("a b c", "a*log(b*u) + c", {}, [a * sp.log(b) + c]),
        ("a b", "delay(u, a + b)", {}, [a + b]),
        ("a b", "(a + k*b)*u", {"constants": {"k": 9.81}}, [a + k * b]),
        (
            "a b c d",
            "x",
            {"dynamics": {"x": "u - (a + b)*x + c*z", "z": "b*x - (c + d)*z"}},
            [a + b, c + d, b * c],
        ),
    ],
)
def test_combinations(model, parameters, y, rest, expected):
    assert same(check(model(parameters, y, **rest), time_limit=0).combinations, expected)


def test_a_measurement_that_only_helps_is_not_called_a_cure(model):
    result = check(model("a b c d", "d*x", dynamics={"x": "a*b*u - c*x"}), time_limit=0)
    assert (result.measure, result.measure_helps) == ((), ("x",))


def test_the_quick_test_names_the_unknowns_and_their_combinations(motor):
    found = undetermined(motor)
    assert found.names == ("K", "R", "J", "B")
    assert same(found.combinations, [K / (R * J), (K**2 / R + B) / J])


def test_the_quick_test_is_remembered_by_structure_and_known_values(model):
    first = model("a b", "a*u + b*u^n", constants={"n": 1})
    assert undetermined(first).names == ("a", "b")
    assert undetermined(first.with_values({"a": 3})) is undetermined(first)
    assert undetermined(first.with_values({"n": 2})) == Undetermined()


def test_the_quick_test_is_silent_when_it_cannot_decide(model):
    assert undetermined(model("a b", "x", dynamics={"x": "a*b*u"}, states={"x": "steady"})) == Undetermined()
