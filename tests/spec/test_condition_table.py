"""The table of `--conditions`."""

import pandas as pd
import pytest

import symid

MODEL = {
    "parameters": {"k": {"guess": 1.0, "unit": "1/s"}, "k_on": 2.0},
    "constants": {"T": 20.0},
    "states": {"x": 1.0},
    "dynamics": {"x": "k_on*T - k*x"},
    "outputs": {"y": "x"},
}
EXPECTED = {"01": {"k": "k_cold", "T": -2.5}, "1": {"k": 0.125, "T": 80.0}}


def values(table):
    return {name: dict(it.values) for name, it in symid.load(MODEL).with_conditions(table).conditions.items()}


@pytest.fixture
def table(tmp_path):
    def save(text, encoding="utf-8"):
        (path := tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "condition,k,T\n01,cold,-2.5\n1,0.125,80\n",
        "Bench trials\n\ncondition,k,T\n01,cold,-2.5\n\n1,0.125,80\n\nSigned on Monday\n",
        "# k and T, as set\r\nrun;k;T\r\n01;cold;\u22122,5\r\n1;0,125;80\r\n",
        "condition\tk (1/s)\tT [°C]\n01\tcold\t-2.5\n1\t1.25E-1\t80\n",
        "condition,k,T\n,1/s,°C\n01,cold,-2.5\n1,0.125,80\n",
        ',,,\n,"condition","k","T",\n,"01","cold","-2.5",\n,"1","0.125","80",\n',
        "```\ncondition,k,Remarks,T,Equilibrate\n01,cold,k drifts,-2.5,\n1,0.125,,80,\n```\n",
        "k | T | condition\ncold | -2.5 | 01\n0.125 | 80 | 1\n",
        "condition  k      T\n01         cold   -2.5\n1          0.125  80\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_it_is_read_in_the_forms_that_data_comes_in(table, text, encoding):
    assert values(table(text, encoding)) == EXPECTED


def test_workbooks_and_frames_are_read(tmp_path):
    frame = pd.DataFrame({"condition": ["01", "1"], "k": ["cold", 0.125], "T": [-2.5, 80]})
    frame.to_excel(tmp_path / "table.xlsx", index=False, startrow=2, startcol=1)
    frame.astype({"k": str}).to_parquet(tmp_path / "table.parquet")
    unnamed = frame.set_index("condition").rename_axis(None)
    for source in (frame, frame.set_index("condition"), unnamed, tmp_path / "table.xlsx", tmp_path / "table.parquet"):
        assert values(source) == EXPECTED


QUANTITIES = ["3 1/s", "5%", "<0.1", "~3", "about 3", "1/3", "½", "O.5", "1..5", "2*k_on", "=B2", "exp(-1)"]


@pytest.mark.parametrize("cell", [*QUANTITIES, "n/a", "NA", "-", "?", "#DIV/0!", "inf", "not measured", "ditto"])
def test_a_cell_that_is_no_number_and_no_word_is_refused_with_its_place(table, cell):
    with pytest.raises(symid.ModelError, match=r"table\.csv, line 3, column 'k': .* is neither a number") as caught:
        values(table(f"condition,k\nA,0.8\nB,{cell}\n"))
    assert cell in str(caught.value)
    with pytest.raises(symid.ModelError, match="is neither a number"):
        values({"A": {"k": cell}})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("condition,k (1/min)\nA,1\n", "it is in 1/min, but the model has it in 1/s"),
        ("condition,T\nA,warm\n", "line 2, column 'T': 'warm' is not a number"),
        ('condition,T\nA,"1,250"\n', "line 2, column 'T': '1,250' is ambiguous"),
        ("condition,T\nA,1,5\n", "line 2: there are more cells than names"),
        ("condition,T\nA,1\nA,2\n", "line 3: each row needs a name of its own"),
        ("condition,k,Temp\nA,1,2\n", "column 'Temp': 'Temp' is not a constant"),
        ("condition,T,equilibrate\n1.1,1,\nB,2,1.2\n", "there is no condition '1.2'"),
    ],
)
def test_other_faults_are_named(table, text, message):
    with pytest.raises(symid.ModelError, match=message):
        values(table(text))


def test_different_words_get_different_copies():
    words = [
        "drug+",
        "drug-",
        "drug",
        "drug plus",
        "a b",
        "a_b",
        "a-b",
        "on",
        "wild-type",
        "kält",
        "CD4+/-",
        "m²",
        "m2",
    ]
    found = values({str(row): {"k": word} for row, word in enumerate([*words, "drug+"])})
    names = [row["k"] for row in found.values()]
    assert len({*names, "k_on"}) == len(words) + 1 and names[0] == names[-1]
    assert names[1:3] == ["k_drug_minus", "k_drug"] and {"k_a_b", "k_wild_type"} < set(names)


def test_a_model_may_declare_a_copy_to_give_it_a_guess():
    model = symid.load(MODEL | {"parameters": MODEL["parameters"] | {"k_cold": 7.0}})
    study = model.with_conditions({"A": {"k": "cold"}, "B": {"k": "warm"}})
    assert {it.name: it.guess for it in study.parameters} == {"k_on": 2, "k_cold": 7, "k_warm": 1}


def test_none_is_a_group_only_beside_other_words(table):
    assert values(table("condition,k\nA,none\nB,drug\n"))["A"] == {"k": "k_none"}
    with pytest.raises(symid.ModelError, match="'None' is neither"):
        values(table("condition,k\nA,None\nB,0.5\n"))


def test_a_quantity_that_names_the_rows_has_those_values(table):
    assert values(table("T,k\n20,1\n80,2\n")) == {"20": {"T": 20, "k": 1}, "80": {"T": 80, "k": 2}}
    assert values(pd.DataFrame({"T": [20, 80]}, index=[5, 6])) == {"5": {"T": 20}, "6": {"T": 80}}
