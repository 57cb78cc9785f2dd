"""Each expected verdict follows by hand from the equations; a comment gives the reason where it is not plain."""

import pytest

from symid.identifiability.check import check

LAGS = {"v": "K*exp(-L1*s)/(T1*s + 1) * u", "w": "exp(-L2*s)/(T2*s + 1) * v"}
TANK = {"h": "(u - c*sqrt(h))/A"}
THREE_POINTS = {"f": {"x": [0, 1, 2], "y": ["v0", "v1", "v2"]}}
CELL = {"f": {"x": [0, 0.2, 0.5, 1], "y": [3, 3.4, "m", 4.2]}}
HILL = "E*(c/V)^n/(K^n + (c/V)^n)"

# Parameters, output, the rest of the model, and the unidentifiable unknowns.
CASES = {
    "unused parameter": ("a b", "a*u", {}, "b"),
    "cancelled pole": ("K a b", "v", {"transfer": {"v": "K*(s + a)/((s + a)*(s + b)) * u"}}, "a"),
    "known start fixes a gain": ("a b c", "c*x", {"dynamics": {"x": "b*u - a*x"}, "states": {"x": 2}}, ""),
    "zero start does not": ("a b c", "c*x", {"dynamics": {"x": "b*u - a*x"}}, "b c"),
    "unknown start": ("a c", "c*x", {"dynamics": {"x": "-a*x"}, "states": {"x": "unknown"}}, "c x(0)"),
    "start of parameters": ("a D V", "x", {"dynamics": {"x": "-a*x"}, "states": {"x": "D/V"}}, "D V"),
    "state that stays at zero": ("a b", "x", {"dynamics": {"x": "u - a*x + z", "z": "b*x*z"}}, "b"),
    "known start at equilibrium": ("r", "x", {"dynamics": {"x": "r*x*(1 - x)"}, "states": {"x": 1}}, "r"),
    "singular equilibrium": ("k", "x", {"dynamics": {"x": "k*sqrt(1 - x)"}, "states": {"x": 1}}, "k"),
    # K first shows in the coefficient of t^49.
    "late onset": ("b K", "z", {"dynamics": {"x": "u", "w": "x - w", "z": "b*w^12/(K + w^12)"}}, ""),
    "constant of zero": ("a b", "a*u + b*c*u^2", {"constants": {"c": 0}}, "b"),
    "fixed parameter": ({"a": {}, "b": {"guess": 2, "fixed": True}}, "a*b*u", {}, ""),
    "steady without input": ("a b", "x", {"dynamics": {"x": "a - b*x"}, "states": {"x": "steady"}}, "a b"),
    "steady cubic": ("a b c", "x", {"dynamics": {"x": "c*u - a*x - b*x^3"}, "states": {"x": "steady"}}, ""),
    "steady tank": ("A c g", "g*h", {"dynamics": TANK, "states": {"h": "steady"}}, "A c g"),
    "steady away from zero": ("r K", "x", {"dynamics": {"x": "r*x*(1 - x/K) - u*x"}, "states": {"x": "steady"}}, ""),
    "empty tank": ("A c", "h", {"dynamics": TANK}, ""),
    "empty tank with a gain": ("A c g", "g*h", {"dynamics": TANK}, "A c g"),
    "fitted power of zero": ("k V K n E", HILL, {"dynamics": {"c": "u - k*c"}}, "V K"),
    "identity of exponentials": ("a b", "a*exp(u)*exp(-u/2)^2 + b", {}, "a b"),
    "identity of angles": ("a b", "a*sin(2*u) + b*sin(u)*cos(u)", {}, "a b"),
    "identity of roots": ("a b", "(sqrt(u) + a)*(sqrt(u) - a) + b", {}, "a b"),
    "astronomical exponent": ("A E b", "b + A*exp(-90000*E/u)", {}, ""),
    "tiny constant": ("a b", "sqrt(u)*(a + b*(1 + 1e-40*u))", {}, ""),
    "explicit time": ("a b", "x", {"dynamics": {"x": "b - a*t*x"}, "states": {"x": 1}}, ""),
    "static in time": ("a n", "a*t^n", {}, ""),
    "impulse": ("k V F", "x/V", {"dynamics": {"x": "F*u - k*x"}, "inputs": {"u": {"hold": "impulse"}}}, "V F"),
    "discrete with exp": (
        "r K c",
        "c*x",
        {"dynamics": {"x": "x*exp(r*(1 - x/K))"}, "states": {"x": "unknown"}, "sample_time": 1},
        "K c x(0)",
    ),
    "delay that a state repeats": (
        "a b",
        "a*x + b*delay(u, 1)",
        {"dynamics": {"x": "u"}, "states": {"x": "steady"}, "sample_time": 1},
        "a b",
    ),
    "delayed and undelayed": ("a b L", "a*u + b*delay(u, L)", {}, ""),
    "equal known delays": ("a b", "a*delay(u, L) + b*delay(u, 2)", {"constants": {"L": 2}}, "a b"),
    "delay as a coefficient": ("K L", "w", {"transfer": {"w": "K*L*exp(-L*s)/(s + 1) * u"}}, ""),
    "delays in series": ("K T1 T2 L1 L2", "w", {"transfer": LAGS}, "L1 L2"),
    "delays about an operating point": ("K T1 T2 L1 L2", "w", {"transfer": LAGS, "operating_point": "first"}, "L1 L2"),
    # x moves at once, driven by the first sample, so w starts to move at L2.
    "delay before rest": (
        "a L1 L2",
        "w",
        {"dynamics": {"x": "delay(u, L1) - a*x"}, "transfer": {"w": "exp(-L2*s) * x"}},
        "",
    ),
    "delay in a loop": ("K T L P", "w", {"transfer": {"w": "K*exp(-L*s)/(T*s + 1) * c", "c": "P*(u - w)"}}, "K P"),
    "echo of a state": (
        "a K L",
        "x + K*m",
        {"dynamics": {"x": "-a*x"}, "states": {"x": "unknown"}, "transfer": {"m": "exp(-L*s) * x"}},
        "",
    ),
    "both limits": ("K lo hi", "K*clip(u, lo, hi)", {}, ""),
    "limit between gains": ("K g m", "K*clip(g*u, -m, m)", {}, "K g m"),
    "dead zone": ("K d T", "x", {"dynamics": {"x": "(K*deadzone(u, d) - x)/T"}}, ""),
    "friction": ("J b c", "p", {"dynamics": {"p": "w", "w": "(u - b*w - c*sign(w))/J"}}, ""),
    "threshold": ("a b c", "where(u > c, a, b)", {}, ""),
    "scale of a threshold": ("a b c d", "where(c*u > d, a, b)", {}, "c d"),
    "threshold on a hidden state": ("a b c k", "where(x > c, b, 0)", {"dynamics": {"x": "a*u - k*x"}}, "a c"),
    "narrow branch": ("a b", "where(300 < u < 300.01, a, b)", {}, ""),
    "impossible branch": ("a b", "where(u > 1, a, 0) + where(u > 2, b, 0)*where(u > 1, 0, 1)", {}, "b"),
    "branches inside a power": ("K n", "K*where(u > 0, 2, -2)^2*n", {}, "K n"),
    "state carried between branches": ("a", "where(u > 0, 0, x)", {"dynamics": {"x": "where(u > 0, a*u, 0)"}}, ""),
    "the same in discrete time": (
        "a b",
        "where(u > 0, 0, x)",
        {"dynamics": {"x": "b*x + where(u > 0, a*u, 0)"}, "sample_time": 1},
        "",
    ),
    "fitted table": ("v0 v1 v2", "f(u)", {"tables": THREE_POINTS}, ""),
    "fitted table and gain": ("v0 v1 v2 g", "g*f(u)", {"tables": THREE_POINTS}, "v0 v1 v2 g"),
    "table of a hidden state": (
        "Q R m",
        "f(q) - R*u",
        {"dynamics": {"q": "-u/Q"}, "states": {"q": "unknown"}, "tables": CELL},
        "",
    ),
}


def named(result, verdict):
    return {name for name, given in result.parameters.items() if given == verdict}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("seed", [0, 1])
def test_verdicts(model, case, seed):
    parameters, y, rest, expected = CASES[case]
    result = check(model(parameters, y, **rest), time_limit=0, seed=seed)
    assert named(result, "unidentifiable") == set(expected.split())
    assert named(result, "identifiable") == set(result.parameters) - set(expected.split())


@pytest.mark.parametrize(
    ("parameters", "y", "rest", "undecided", "cause"),
    [
        ("a K n", "where(u^n > K, a, 0)", {}, "K n", "curved"),
        ({"a": 2, "b": 1}, "max(a, b)*u", {}, "b", "never taken"),
        ("a", "x", {"dynamics": {"x": "a*u"}, "states": {"x": "steady"}}, "a", "steady state"),
        ("a L", "x", {"dynamics": {"x": "a*x + delay(u, L)"}, "sample_time": 1}, "L", "between samples"),
        ("a b", "where(t < 1, 0, x)", {"dynamics": {"x": "where(t < 1, a + b*t, 0)"}}, "a b", "no output shows"),
        ("a b", "a*u + b/c", {"constants": {"c": 0}}, "a b", "finite"),
    ],
)
def test_what_cannot_be_decided_is_not_guessed(model, parameters, y, rest, undecided, cause):
    result = check(model(parameters, y, **rest), time_limit=0)
    assert named(result, "undecided") == set(undecided.split())
    assert result.free_directions is None
    assert cause in result.warnings[0]


def test_a_piecewise_model_says_that_the_data_must_visit_its_branches(model):
    assert "visit every branch" in str(check(model("K m", "K*clip(u, -m, m)"), time_limit=0))
    assert not check(model("K", "K*u"), time_limit=0).notes


def test_the_guess_of_a_steady_state_chooses_between_equilibria(model):
    def verdicts(start):
        result = check(model("r K", "x", dynamics={"x": "r*x*(1 - x/K) - u*x"}, states={"x": start}), time_limit=0)
        assert "several equilibria" in str(result)
        return set(result.parameters.values())

    assert verdicts("steady") == {"identifiable"}
    assert verdicts({"steady": True, "guess": 0}) == {"unidentifiable"}


def test_every_entry_of_a_long_table_is_reached(model):
    names = [f"v{i}" for i in range(40)]
    table = {"f": {"x": [i**2 / 1000 for i in range(40)], "y": names}}
    assert named(check(model(" ".join(names), "f(u)", tables=table), time_limit=0), "identifiable") == set(names)


def test_free_directions_count_parameters_and_not_hidden_states(model):
    unseen = model("a", "x", dynamics={"x": "-a*x", "z": "x - z"}, states={"x": "unknown", "z": "unknown"})
    result = check(unseen, time_limit=0)
    assert (result.free_directions, result.fix, result.measure) == (0, ("z(0)",), ("z",))


def test_a_huge_model_is_undecided_rather_than_endless(model):
    dynamics = {f"x{i}": f"{f'x{i - 1}' if i else 'u'} - k{i}*x{i}" for i in range(300)}
    chain = model(
        " ".join(f"k{i}" for i in range(300)), "x299", dynamics=dynamics, states=dict.fromkeys(dynamics, "unknown")
    )
    result = check(chain)
    assert set(result.parameters.values()) == {"undecided"}
    assert "too large" in result.warnings[0]
