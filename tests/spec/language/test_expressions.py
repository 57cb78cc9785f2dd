import math
import random

import pytest

import symid
from symid.spec.language.functions import value_of


def value(text, **values):
    model = symid.load({"constants": values, "outputs": {"result": text}})
    return value_of(model.outputs[0].equation, values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a**2", -9),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("a - b - 1", 4),
        ("a/b/2", -0.75),
        ("a − b × 2", 7),
        (".5e1 + 1.", 6),
        ("log10(1000*a/3) + log(exp(b))", 1),
        ("min(a, b, 0) + max(a, b) + abs(b) + sign(b)", 2),
        ("clip(a, -1, 1) + deadzone(b, 0.5) + deadzone(a, 5)", -0.5),
        ("atan2(a, b) + asinh(a) + tanh(b)", math.atan2(3, -2) + math.asinh(3) + math.tanh(-2)),
        ("where(a >= 3, 1, 0) + where(a > 3, 2, 0) + where(a <= 3, 4, 0) + where(a < 3, 8, 0)", 5),
        ("where(a == 3, 1, 0) + where(b != -2, 2, 0)", 1),
        ("where(b < 0 < a, 1, 0) + where(a < 0 | b < 0, 2, 0) + where((a < 0) & (b < 0), 4, 0)", 3),
        ("(12*a)^0.123456789", 36**0.123456789),
        ("sqrt(-2*b)*sin(pi/2)", 2),
    ],
)
def test_meaning(text, expected):
    assert value(text, a=3.0, b=-2.0) == pytest.approx(expected)


def test_names_special_to_python_or_sympy_are_ordinary():
    names = {"I": 1.0, "E": 2.0, "S": 3.0, "N": 4.0, "lambda": 5.0, "in": 6.0, "τ": 7.0, "gamma": 8.0, "delay": 9.0}
    assert value(" + ".join(names), **names) == 45


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9^9^9^9", "limit"),
        ("(a + 1)^100000", "limit"),
        ("((a^100)^100)^100", "limit"),
        ("exp(1e9*log(2*a))", "limit"),
        ("exp(exp(exp(10)))", "too large"),
        ("1e999999999", "limit"),
        ("(" * 10_000 + "a" + ")" * 10_000, "limit"),
        ("-" * 5000 + "a", "limit"),
        ("1/(a - a)", "divides by zero"),
        ("sqrt(-1)*a", "not a real number"),
        ("log(0)", "infinite"),
        ("__import__('os')", "unexpected"),
        ("a.real", "unexpected"),
        ("2a", "operator is missing"),
        ("(a", "never closed"),
        ("a +", "ends where"),
        ("a > 1", "where"),
        ("where(a, 1, 2)", "comparison"),
        ("sqr(a)", "did you mean 'sqrt'"),
        ("clip(a, 1)", "3 argument"),
        ("", "empty"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, cause):
    with pytest.raises(symid.ModelError, match=cause):
        value(text, a=3.0)


def test_random_arithmetic_agrees_with_python():
    chance = random.Random(1)

    def tree(depth):
        if depth == 0:
            name = chance.choice(["a", "b", "0.7", "2"])
            return name, {"a": 1.3, "b": -0.4}.get(name) or float(name)
        (left, x), (right, y) = tree(depth - 1), tree(chance.randrange(depth))
        options = {f"({left} + {right})": x + y, f"({left} - {right})": x - y, f"{left}*{right}": x * y}
        options |= {f"sin({left})": math.sin(x), f"max({left}, {right})": max(x, y), f"(-({left})^2)": -(x**2)}
        return chance.choice(list((options | {f"{left}/(2 + cos({right}))": x / (2 + math.cos(y))}).items()))

    for _ in range(100):
        text, expected = tree(4)
        assert value(text, a=1.3, b=-0.4) == pytest.approx(expected, abs=1e-9), text


def test_any_text_gives_a_model_or_a_model_error():
    chance = random.Random(2)
    words = [*"()()+-*/^,<>&|uas0129", "**", "1e308", "1e-320", "0.5", "t", "pi", "τ", "²", "'", "\0", "\n", "=="]
    words += [f"{name}(" for name in ("exp", "log", "sqrt", "where", "min", "delay", "sign", "tan", "asin", "atan2")]
    outcomes = set()
    for _ in range(4000):
        text = "".join(chance.choices(words, k=chance.randint(1, 7)))
        text += ")" * (text.count("(") - text.count(")"))
        place = chance.choice([{"outputs": {"y": text}}, {"outputs": ["y"], "transfer": {"y": f"({text})*u"}}])
        try:
            outcomes.add(type(symid.load({"inputs": ["u"], "parameters": {"a": 1.0}} | place)))
        except symid.ModelError:
            outcomes.add(symid.ModelError)
    assert outcomes == {symid.Model, symid.ModelError}
