import pytest
import sympy as sp

import symid

CELLS = """\
inputs = ["u"]
[constants]
N = 3
"w[i in 1:N]" = [0.5, 0.25, 0.125]
[parameters]
"k[i in 1:N]" = { guess = 1.0, min = 0 }
"k[2]" = 7.0
[states]
"x[i in 1:N]" = "2*i"
[dynamics]
"x[1]" = "u - k[1]*x[1]"
"x[i in 2:N]" = "x[i - 1] - k[i]*x[i]"
[outputs]
y = "sum(w[j]*x[j], j in 1:N)"
"""


def written(tmp_path, text):
    (path := tmp_path / "cells.toml").write_text(text)
    return symid.load(path)


def test_ranges_lists_sums_and_single_entries_are_written_out(tmp_path):
    model = written(tmp_path, CELLS)
    assert [(it.name, it.guess) for it in model.parameters] == [("k_1", 1), ("k_2", 7), ("k_3", 1)]
    assert [it.initial for it in model.states] == [2, 4, 6] and model.constants["w_3"] == 0.125
    assert model.states[2].equation == sp.sympify("x_2 - k_3*x_3")
    assert model.outputs[0].equation == sp.sympify("w_1*x_1 + w_2*x_2 + w_3*x_3")


def test_one_element_can_be_set_or_held_and_the_file_keeps_its_ranges(tmp_path):
    model = written(tmp_path, written(tmp_path, CELLS).with_values({"k_3": 4, "k_2": 5}, fixed=["k_1"]).to_toml())
    assert [(it.name, it.guess) for it in model.unknowns] == [("k_2", 5), ("k_3", 4)]
    assert "x[i in 2:N]" in model.to_toml()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("x[i - 1] -", "x[i + 1] -", r"line 12.*no x\[4\]; the indices of 'x' run from 1 to 3"),
        ("x[i - 1] -", "x[i/2] -", "line 12.*whole number, not 1.5"),
        ("x[i - 1] -", "x[i - 5] -", "line 12.*below zero"),
        ("x[i - 1] -", "x[u] -", "line 12.*'u' in an index is neither"),
        ("x[i - 1] -", "x[exp(1)] -", "line 12.*only whole numbers"),
        ("x[i - 1] -", "x[i - 1 -", "line 12"),
        ("0.25, ", "", "line 4.*the list has 2 entries, and the range 3"),
        ('"x[i in 1:N]"', '"x[i in 1:2501]"', "more states than the limit of 2500"),
        ('"x[i in 1:N]"', '"x[i in 1:100000000]"', "line 9.*longer than the limit"),
        ("w[j]*x[j]", "sum(sum(1, l in 1:9000), m in 1:9000)", "line 14.*passes the limit"),
    ],
)
def test_a_bad_index_names_its_line(tmp_path, old, new, message):
    with pytest.raises(symid.ModelError, match=message):
        written(tmp_path, CELLS.replace(old, new))


def test_a_size_cannot_be_swept():
    with pytest.raises(symid.SymidError, match="N"):
        symid.sweep("heated_rod", {"t": [0.0, 1, 2], "q": [1.0, 1, 1]}, parameters={"N": [30, 40]})


def test_what_vectors_cannot_do_is_refused_by_name_past_300_states():
    tables = symid.load("heated_rod").with_values({"N": 301}).to_dict()
    tables["events"] = {"quench": {"when": "t > 5", "set": {"T[1]": 0}}}
    with pytest.raises(symid.ModelError, match=r"events.*at most 300 states"):
        symid.simulate(tables, {"t": [0.0, 1], "q": [1.0, 1]})


def test_a_grid_has_two_indices():
    tables = {
        "states": {"T[i in 1:2, j in 1:3]": "10*i + j"},
        "dynamics": {"T[i in 1:2, j in 2:3]": "T[i, j - 1] - T[3 - i, j]", "T[i in 1:2, 1]": "-T[i, 1]"},
        "outputs": {"y": "sum(sum(T[i, j], j in i:3), i in 1:2)"},
    }
    model = symid.load(tables)
    assert {it.name: it.initial for it in model.states} == {f"T_{i}_{j}": 10 * i + j for i in (1, 2) for j in (1, 2, 3)}
    assert model.states[5].equation == sp.sympify("T_2_2 - T_1_3")
    assert model.outputs[0].equation == sp.sympify("T_1_1 + T_1_2 + T_1_3 + T_2_2 + T_2_3")
    with pytest.raises(symid.ModelError, match=r"no T\[2, 4\]; the indices of 'T' run from 1, 1 to 2, 3"):
        symid.load(tables | {"outputs": {"y": "T[2, 4]"}})
    with pytest.raises(symid.ModelError, match="together, the ranges are longer"):
        symid.load(tables | {"constants": {"c[i in 1:9000, j in 1:9000]": 1}})
