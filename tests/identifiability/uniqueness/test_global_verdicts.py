import random

import pytest
import sympy as sp

from symid.identifiability.systems.arithmetic import Modular
from symid.identifiability.uniqueness.ideal import Ideal

ORAL = {"dynamics": {"g": "-ka*g", "c": "ka*g - ke*c"}, "states": {"g": 100}}
POOLS = {"a": "u - (k10 + k12 + k13)*a + k21*b + k31*c", "b": "k12*a - k21*b", "c": "k13*a - k31*c"}
HIDDEN = {"dynamics": {"x": "z - a*x", "z": "-b*z"}}
GROWTH = {"X": "mu*S*X/(K + S)", "S": "-mu*S*X/(K + S)/Y"}

# Parameters, output, the rest of the model, and the unknowns that are global and that are local.
CASES = {
    "lags": ("K a b L", "v", {"transfer": {"v": "K*exp(-L*s)/((a*s + 1)*(b*s + 1)) * u"}}, "K L", "a b"),
    "resonance": ("K w z", "v", {"transfer": {"v": "K*w^2/(s^2 + 2*z*w*s + w^2) * u"}}, "K", "w z"),
    "poles in z": ("a b c", "v", {"transfer": {"v": "c/((z - a)*(z - b)) * u"}, "sample_time": 1}, "c", "a b"),
    "oral dose": ("ka ke V", "c/V", ORAL, "", "ka ke V"),
    "side pools": ("k10 k12 k21 k13 k31 V", "a/V", {"dynamics": POOLS}, "k10 V", "k12 k21 k13 k31"),
    "unknown starts": ("a b", "x", HIDDEN | {"states": {"x": "unknown", "z": "unknown"}}, "x(0)", "a b z(0)"),
    # The first slope is 1 - a, so the two rates can no longer be exchanged.
    "known starts": ("a b", "x", HIDDEN | {"states": {"x": 1, "z": 1}}, "a b", ""),
    "growth": ("mu K Y", "X", {"dynamics": GROWTH, "states": {"X": 0.1, "S": 10}}, "mu K Y", ""),
    "steady": ("a b", "x", {"dynamics": {"x": "b*u - a*x"}, "states": {"x": "steady"}}, "a b", ""),
    "discrete ratio": (
        "r K",
        "x",
        {"dynamics": {"x": "r*x/(1 + x/K)"}, "states": {"x": 2}, "sample_time": 1},
        "r K",
        "",
    ),
    "loop": ("K T L", "w", {"transfer": {"w": "K*exp(-L*s)/(T*s + 1) * e", "e": "u - w"}}, "K T L", ""),
    "square": ("r", "pi*r^2*u", {}, "", "r"),
    "two exponentials": ("a b c d", "a*exp(-b*u) + c*exp(-d*u)", {}, "", "a b c d"),
    "logistic": ("a b c", "a/(1 + exp(b - c*u))", {}, "a b c", ""),
    "even function": ("A w", "A*cos(w*u)", {}, "A", "w"),
    "odd function": ("a b w", "x", {"dynamics": {"x": "b*sin(w*t) - a*x"}}, "a", "b w"),
    "fitted power": ("V K n", "V*u^n/(K^n + u^n)", {}, "V K n", ""),
    "empty tank": ("A c", "h", {"dynamics": {"h": "(u - c*sqrt(h))/A"}}, "A c", ""),
    "measured friction": ("J b c", "w", {"dynamics": {"w": "(u - b*w - c*sign(w))/J"}}, "J b c", ""),
}


@pytest.mark.parametrize("case", CASES)
def test_verdicts(model, check_here, case):
    parameters, y, rest, unique, several = CASES[case]
    expected = dict.fromkeys(unique.split(), "global") | dict.fromkeys(several.split(), "local")
    assert check_here(model(parameters, y, **rest)).parameters == expected


@pytest.mark.parametrize(
    ("parameters", "y", "names"),
    [
        ("A w p", "A*sin(w*t + p)", "A w p"),
        ("a b L1 L2", "a*delay(u, L1) + b*delay(u, L2)", "a b L1 L2"),
        ("k", "abs(k)*u", "k"),
        ("a b", "max(a*u, b*u)", "a b"),
        ("a m s", "a*exp(-(u - m)^2/s^2)", "s"),
        ("a b", "a*tanh(b*u)", "a b"),
        ("a b", "sqrt(a^2 + u) + b*u", "a"),
        ("a b", "exp(a*u) + exp(b*u)", "a b"),
        ("a", "(exp(a) + exp(-a))*u", "a"),
        ("a", "(sqrt(a) - a)*u", "a"),
        ("a", "a*exp(-a)*u", "a"),
    ],
)
def test_a_parameter_with_another_solution_is_never_global(model, check_here, parameters, y, names):
    verdicts = check_here(model(parameters, y)).parameters
    assert {verdicts[name] for name in names.split()} <= {"local", "identifiable"}


@pytest.mark.parametrize("y", ["a^3*u", "(a^3 + a)*u", "sqrt(a)*u", "(a + sqrt(a))*u", "exp(2*a)*u", "asinh(a*u)"])
def test_a_parameter_with_one_real_solution_is_never_local(model, check_here, y):
    assert check_here(model("a", y)).parameters["a"] in ("global", "identifiable")


def test_other_solutions_are_spelt_out(model, check_here):
    result = check_here(model("ka ke V", "c/V", **ORAL))
    assert result.to_dict()["other_solutions"] == [{"ka": "ke", "ke": "ka", "V": "V*ke/ka"}]
    assert "ka and ke can be exchanged, if V becomes V*ke/ka" in str(result)


@pytest.mark.parametrize("seed", range(10))
def test_the_ideal_reduces_as_sympys_groebner_basis_does(seed):
    rng, prime, symbols = random.Random(seed), 2**89 - 1, sp.symbols("x y z")
    ideal = Ideal(3, 0, Modular(prime))

    def polynomial():
        powers = [tuple(rng.randint(0, 2) for _ in symbols) for _ in range(3)]
        return {power: rng.randint(1, 9) for power in powers if any(power)}

    equations, probe = [polynomial() for _ in range(3)], polynomial()
    for equation in equations:
        ideal.add([ideal.ring.from_dict(equation)])
        ideal.complete(2)
    ideal.complete()
    *theirs, their_probe = (sp.Poly.from_dict(terms, *symbols).as_expr() for terms in (*equations, probe))
    _, remainder = sp.groebner(theirs, *symbols, order="grevlex", modulus=prime).reduce(their_probe)
    expected = {power: int(c) % prime for power, c in sp.Poly(remainder, *symbols).terms() if c}
    assert ideal.reduce(ideal.ring.from_dict(probe)) == ideal.ring.from_dict(expected)
