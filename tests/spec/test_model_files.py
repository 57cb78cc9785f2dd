import pickle
import random
import tomllib

import pytest
import sympy as sp

import symid
from symid.spec.loading import bundled_names

MOTOR = """\
name = "motor °"
inputs = ["u"]

[parameters]
K = 0.03
R = { guess = 1.2, min = 0, unit = "ohm" }

[constants]
J = 5e-4

[definitions]
torque = "K*current"
current = "(u - K*w)/R"

[states]
w = 0

[dynamics]
w = "torque/J"

[outputs]
i = "current"
"""


def load_text(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "m.toml").write_bytes(text.encode(encoding))
    return symid.load(path)


def test_definitions_are_written_into_the_equations(tmp_path):
    u, w, gain, resistance, inertia = sp.symbols("u w K R J")
    assert load_text(tmp_path, MOTOR).states[0].equation == gain * (u - gain * w) / resistance / inertia


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_resaved_files_give_the_same_model(tmp_path, encoding, ending):
    assert load_text(tmp_path, MOTOR.replace("\n", ending), encoding).to_dict() == tomllib.loads(MOTOR)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("torque/J", "torqe/J", r"m.toml, line 19, dynamics.w: unknown name 'torqe'; did you mean 'torque'"),
        ("min = 0", "minn = 0", r"line 6, parameters.R.minn: unknown key 'minn'; did you mean 'min'"),
        ("[states]", "[States]", "did you mean 'states'"),
        ("(u - K*w)/R", "torque/K", "circular: (torque -> current -> torque|current -> torque -> current)"),
        ("K = 0.03", "K = 0,03", "line 5.*with a point"),
        ("K = 0.03", 'K = "0.03"', "must be a number"),
        ("K = 0.03", "K = nan", "finite"),
        ("K = 0.03", "τ = 0.03", "needs quotes"),
        ("K = 0.03", "K = 0.03\nJ = 1", "already declared"),
        ("K = 0.03", "K = 0.03\nsample_time = 1", "above the first"),
        ('"torque/J"', "“torque/J”", "straight quotes"),
        ('"torque/J"', "torque/J", "needs quotes"),
        ("guess = 1.2", "guess = -1.2", "outside its bounds"),
        ("w = 0\n", "w = 0\nv = 0\n", "'v' has no equation"),
        ("w = 0\n", 'w = "u"\n', "initial value may only use"),
        ("[dynamics]", "[updates]", "needs sample_time"),
        ('i = "current"', 'u = "current"', "already an input"),
        ('i = "current"', 'i = "delay(w, 1)"', "takes an input"),
        ('i = "current"', 'i = "s*w"', r"only \[transfer\] knows s"),
        ('name = "motor °"', "format = 2", "upgrade"),
        ('name = "motor °"', 'hold = "impulse"', "impulse"),
        ('name = "motor °"', "x = " + "[" * 10_000, "limit"),
        ('name = "motor °"', "#" * 1_000_001, "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_name_file_line_key_and_cause(tmp_path, old, new, message):
    with pytest.raises(symid.ModelError, match=message):
        load_text(tmp_path, MOTOR.replace(old, new))


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("u/(s + 1)^100000", "limit"),
        ("u/(s + 1)^30", "limit"),
        ("u^2/(s + 1)", "not linear"),
        ("u*y/(s + 1)", "not linear"),
        ("1/(s + 1)", "no signal"),
        ("exp(2*s) * u", "future"),
        ("u/(1 + exp(-s))", "denominator"),
        ("u^2/sqrt(s)", "linear"),
        ("2*(u - y)", "algebraic loop.*y -> y"),
    ],
)
def test_blocks_that_cannot_be_simulated_are_refused(entry, cause):
    with pytest.raises(symid.ModelError, match=cause):
        symid.load({"inputs": ["u"], "outputs": ["y"], "transfer": {"y": entry}})


def test_definitions_with_corners_that_double_at_each_level_are_refused():
    definitions = {"d0": "u"} | {f"d{k + 1}": f"abs(d{k}) + cos(d{k})" for k in range(60)}
    with pytest.raises(symid.ModelError, match="limit"):
        symid.load({"inputs": ["u"], "definitions": definitions, "outputs": {"y": "d60"}})


def test_any_value_in_any_place_gives_a_model_or_a_model_error():
    chance, refused = random.Random(3), 0
    junk = [
        None,
        True,
        -1,
        1e400,
        10**400,
        "",
        "steady",
        "unknown",
        "u",
        [],
        [[]],
        [1],
        {},
        {"guess": {}},
        {"x": [], "y": 1},
    ]
    for _ in range(600):
        tables = place = tomllib.loads(MOTOR) | {"tables": {"f": {"x": [0, 1], "y": [0, 1]}}, "hold": "zero"}
        while isinstance(place[key := chance.choice(list(place))], dict) and chance.random() < 0.75:
            place = place[key]
        place[key] = chance.choice(junk)
        try:
            symid.load(tables).to_toml()
        except symid.ModelError:
            refused += 1
    assert 300 < refused < 600


@pytest.mark.parametrize("name", bundled_names())
def test_models_survive_writing_and_pickling(name, tmp_path):
    model = symid.load(name)
    model.save(tmp_path / "copy.toml")
    assert symid.load(tmp_path / "copy.toml").to_dict() == model.to_dict()
    assert pickle.loads(pickle.dumps(model)).structure == model.structure


def test_with_values_changes_a_copy(tmp_path):
    model = load_text(tmp_path, MOTOR)
    changed = model.with_values({"K": 0.05, "J": 1e-3}, fixed=["R"])
    assert [(it.name, it.guess) for it in changed.unknowns] == [("K", 0.05)]
    assert changed.knowns == {"J": 1e-3, "R": 1.2}
    assert model.to_dict() == tomllib.loads(MOTOR)
    with pytest.raises(symid.ModelError, match="did you mean 'K'"):
        model.with_values({"k": 1})


def test_models_from_sympy_expressions():
    x, u, k = sp.symbols("x u k", real=True)
    slope = sp.Piecewise((u, u > 0), (0, True)) - k * sp.Abs(x) * sp.Max(x, 1) + sp.sqrt(x) / sp.E
    built = symid.load({"inputs": [u], "parameters": {k: 2}, "states": {x: 0}, "dynamics": {x: slope}, "outputs": [x]})
    text = "where(u > 0, u, 0) - k*abs(x)*max(1, x) + sqrt(x)*exp(-1)"
    assert built.structure == symid.load(built.to_dict() | {"dynamics": {"x": text}}).structure


def test_latex_keeps_the_names_of_definitions(tmp_path):
    assert r"\frac{d\,w}{dt} = \frac{\mathrm{torque}}{J}" in load_text(tmp_path, MOTOR).latex()


def test_a_misspelt_bundled_name_gets_a_suggestion():
    with pytest.raises(symid.ModelError, match="did you mean 'dc_motor'"):
        symid.load("dc_moter")
