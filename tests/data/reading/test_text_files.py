import subprocess
import sys

import numpy as np
import pytest

from symid import DataError, read_data
from symid.data.experiment import as_experiment
from symid.data.reading import limits

BODY = "0,1.5,-2\n0.5,2.5,1200.25\n1,3.5,0.001\n"
CLEAN = "t,u,y\n" + BODY
ROWS = [[0, 1.5, -2], [0.5, 2.5, 1200.25], [1, 3.5, 0.001]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def table(read):
    return np.column_stack([read.time, read.inputs, read.outputs]).tolist()


SAME = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("t (s),u (µA),y (°C)\n" + BODY).encode("cp1252"),
    "carriage returns": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "padded with zeros": CLEAN + "\0" * 50,
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": 't,u,y\n0,"1,5",-2\n"0,5","2,5","1.200,25"\n1,"3,5","0,001"\n',
    "commas in names": GERMAN.replace("t;u;y", "t, s;u (V, rms);y (m, raw)"),
    "declared separator": "sep=;\n" + GERMAN,
    "grouped digits": CLEAN.replace("1200.25", '"1,200.25"'),
    "spaced digits": GERMAN.replace("1200", "1\u202f200"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("0.001", "1.0D-03"),
    "aligned": "Time (s)   u [V]   y\n" + BODY.replace(",", "    "),
    "aligned with tabs": "t\t\tu\ty\n0\t\t1.5\t-2\n0.5\t2.5\t1200.25\n1\t\t3.5\t\t0.001\n",
    "markdown": "| t | u | y |\n|---|:-:|---|\n" + "".join(f"| {' | '.join(map(str, row))} |\n" for row in ROWS),
    "titles": "Pump test, rig 2, morning\n\n" + CLEAN,
    "padded title": "Pump test,,\n,,\n" + CLEAN + ",,\n,,\n",
    "settings": "Operator,Kim\nRate,100\nGain,2.5\nOffset,0\nRange,10\nStart,2024-05-06 10:00\n" + CLEAN,
    "comments": "# made on 2024-05-06, 3 columns\n" + CLEAN.replace("0.5,", "% pause\n0.5,") + "// end\n",
    "remarks": CLEAN.replace("-2\n", "-2  # at rest\n"),
    "commented header": "# t,u,y\n" + BODY,
    "commented header and spaces": "# a test\n# t u y\n" + BODY.replace(",", " "),
    "units": "t,u,y\ns,V,m\n" + BODY,
    "units with a one": "t,u,y\n[s],1,[m]\n" + BODY,
    "commented units": "# t,u,y\n# s,V,m\n" + BODY,
    "line break in a name": 't,"u\n(V)",y\n' + BODY,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": "t,u,y\n" + BODY.replace("\n", ",\n"),
    "empty columns": "," + CLEAN.replace(",", ",,").replace("\n", "\n,"),
    "empty rows": CLEAN.replace("\n", "\n\n"),
    "index": ",t,u,y\n" + "".join(f"{at},{line}\n" for at, line in enumerate(BODY.split())),
    "row labels": '"t","u","y"\n' + "".join(f'"{at}",{line}\n' for at, line in enumerate(BODY.split())),
    "labels first": "state,t,u,y\n" + "".join(f"run 1; ok,{line}\n" for line in BODY.split()),
    "ditto marks": 't,u,y,note\n0,1.5,-2,"\n0.5,2.5,1200.25,"\n1,3.5,0.001,x\n',
    "optional comment column": "t,u,y,comment\n" + BODY.replace("25\n", "25,opened\n"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_resaved_file_reads_like_the_clean_one_without_a_warning(experiment, content):
    read = experiment(content)
    assert table(read) == ROWS
    assert not [note for note in read.notes if "skipped" in note or "header" in note]


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN + "End of log\n", "skipped line 5"),
        (CLEAN + "Total,7.5,1198.251\n", "skipped line 5"),
        (CLEAN + "\nMean,2.5,399\nMax,3.5,1200\n", "skipped lines 6 to 7"),
        (CLEAN.replace("0.5,", "t,u,y\n0.5,"), "line 3: skipped a repeat of the header"),
        (CLEAN.replace("25\n", "25,opened\n"), "line 3: skipped text"),
        ("t,u,y\nelapsed,valve opening,tank level\ns,%,m\n" + BODY, "line 2 is taken as part of the header"),
        (CLEAN.replace("\n1,", "\n\n1,"), "line 5 is read as a sample, although it stands apart"),
        ("3\n" + CLEAN, "lines 1 to 1"),
        ("rate,gain\n100,2\n\n" + CLEAN, "lines 1 to 2"),
    ],
)
def test_what_is_skipped_is_said(experiment, content, note):
    read = experiment(content)
    assert table(read) == ROWS
    assert note in " ".join(read.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2.5", "two"), "run.csv, line 3, column 'u': 'two' is not a number"),
        (CLEAN.replace("1.5", "1_5"), "line 2, column 'u': '1_5'"),
        (CLEAN.replace("0.001", "#DIV/0!"), "line 4, column 'y': '#DIV/0!'"),
        (CLEAN.replace("0.001", "1e999"), "line 4, column 'y': 'inf' is not a finite"),
        (CLEAN.replace("0.5,", "sensor reset\n0.5,"), "line 3, column 't': 'sensor reset'"),
        (CLEAN.replace("0.5,", "err,err,err\n0.5,"), "line 3, column 't': 'err'"),
        (CLEAN.replace("2.5", "2,5"), "line 3: .* has 4 cells, not 3"),
        (CLEAN.replace("2.5", "2,5").replace("\n", ",\n"), "line 3: .* has 4 cells, not 3"),
        (CLEAN.replace("2.5,", "").replace(",", " "), "line 3: .* has 2 cells, not 3"),
        ("t,u,y\n0,0,1,5,2,5\n0,5,1,5,3,5\n", "line 1 is skipped and not taken as the header"),
        (GERMAN.replace("2,5", "2.5"), "line 3, column 'u': '2.5' and the earlier '1,5'"),
        ("# log\n\n" + CLEAN.replace("\n1,", "\n0.25,"), "line 6, column 't': time runs backwards"),
        (CLEAN.replace("2.5,", '"2,'), "line 3, column 'u'"),
        ("# t,u,y\n" + BODY + "# t,y,u\n2,1,1\n3,1,1\n", "2 tables"),
        ("t,u,y\n", "no rows"),
        (" \n", "empty"),
        (bytes(range(256)), "not text"),
    ],
)
def test_bad_file_is_refused_with_place_and_cause(experiment, content, message):
    with pytest.raises(DataError, match=message):
        experiment(content)


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", "-nan", "null", "None", "#N/A", "-", "?", "<NA>", "1.#QNAN"])
def test_spellings_of_missing(experiment, word):
    read = experiment(CLEAN.replace("-2", word))
    np.testing.assert_array_equal(read.outputs[:, 0], [np.nan, 1200.25, 0.001])
    assert "line 2: left out 1 missing value of 'y'" in read.notes[0]


def test_a_code_for_missing_is_pointed_out_and_can_be_declared(experiment):
    content = CLEAN.replace("-2", "-999.0")
    assert "--missing=-999" in experiment(content).notes[0]
    read = experiment(content.replace("0.001", "ERR"), missing=["-999", "err"])
    np.testing.assert_array_equal(read.outputs[:, 0], [np.nan, 1200.25, np.nan])


@pytest.mark.parametrize("content", ['t,u,y\n0.5,1,"1,234"\n1,1,987\n', "t;u;y\n0;1;1,234\n1;1;987\n"])
def test_one_comma_before_three_digits_is_ambiguous(experiment, content):
    with pytest.raises(DataError, match=r"line 2, column 'y': '1,234' is ambiguous.*--decimal"):
        experiment(content)
    assert experiment(content, decimal=",").outputs[0, 0] == 1.234
    assert experiment(content, decimal=".").outputs[0, 0] == 1234


def test_other_columns_confirm_a_decimal_mark_but_never_thousands(experiment):
    assert experiment("t;u;y\n0,5;1;1,234\n").outputs[0, 0] == 1.234
    with pytest.raises(DataError, match=r"'1\.234' is ambiguous"):
        experiment("t;u;y\n0,5;1;1.234\n")


def test_unused_columns_may_hold_anything(experiment):
    read = experiment('t,u,y,a,b,c\n0,1,2,"1,234",01/02/2024,inf\n1,1,3,"2,345",02/03/2024,?!\n')
    assert table(read) == [[0, 1, 2], [1, 1, 3]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("t\n0\n0.4\n", {"t": [0, 0.4]}),
        ("Flow rate\n1,5\n2,5\n", {"Flow rate": [1.5, 2.5]}),
        ("0,5 100,5\n1,5 200,5\n", {"1": [0.5, 1.5], "2": [100.5, 200.5]}),
        ("1 2\t3\n4 5\t6\n", {"1": [1, 4], "2": [2, 5], "3": [3, 6]}),
        ("3,5\n4,6\n", {"1": [3, 4], "2": [5, 6]}),
        ("t,a,b\n0,,\n1,2,3\n", {"t": [0, 1], "a": [np.nan, 2], "b": [np.nan, 3]}),
        ("t,a,b\n0\n1,2,3\n", {"t": [0, 1], "a": [np.nan, 2], "b": [np.nan, 3]}),
        ("t\ta\tb\n0\t\t1\n1\t2\t\n", {"t": [0, 1], "a": [np.nan, 2], "b": [1, np.nan]}),
        ("a,b\nNaN,NaN\n1,2\n", {"a": [np.nan, 1], "b": [np.nan, 2]}),
        ("t,Na,inf\n0,1,TRUE\n1,2,false\n", {"t": [0, 1], "Na": [1, 2], "inf": [1, 0]}),
        ("time,400,450\n0,1,2\n1,3,4\n", {"time": [0, 1], "400": [1, 3], "450": [2, 4]}),
        ("y,y\n1,2\n", {"y": [1], "y #2": [2]}),
    ],
)
def test_small_shapes(saved, content, expected):
    data = read_data(saved(content))
    np.testing.assert_equal({name: data[name] for name in data}, {k: np.array(v) for k, v in expected.items()})


def test_header_option(saved):
    path = saved("0,1\n0.5,2.5\n1.5,3.5\n")
    assert "--header 1" in read_data(path).notes[0]
    assert read_data(path, header=1)["0"].tolist() == [0.5, 1.5]
    assert read_data(saved(CLEAN), header=0).names == ("1", "2", "3")


def test_encoding_option(saved):
    path = saved("время,поток\n0,1\n".encode("cp1251"))
    assert "--encoding" in read_data(path).notes[0]
    assert read_data(path, encoding="cp1251").names == ("время", "поток")


def test_a_passed_over_row_is_mentioned_when_time_is_counted_in_rows(experiment):
    assert "skipped line 3" in experiment("u,y\n1,2\n,\n3,4\n", dt=1).notes[0]


def test_several_tables_need_a_choice(saved):
    path = saved("Heating\n" + CLEAN + "\nCooling\nt,u,y\n5,6,7\n6,7,8\n")
    with pytest.raises(DataError, match=r"(?s)2 tables.*--table.*Heating.*Cooling"):
        read_data(path)
    assert read_data(path, table=2)["y"].tolist() == read_data(path, table="cooling")["y"].tolist() == [7, 8]
    with pytest.raises(DataError, match="no table '3'"):
        read_data(path, table=3)


@pytest.mark.parametrize(("separator", "mark", "extra"), [(",", ".", ""), (" ", ".", ""), (";", ",", ";ok")])
def test_long_file_keeps_exact_values_and_line_numbers(saved, separator, mark, extra):
    values = np.random.default_rng(0).normal(size=(6000, 2)) * [1e-200, 1e5]
    lines = [separator.join(map(repr, row)).replace(".", mark) + extra for row in values.tolist()]
    lines.insert(3000, "# pause")
    header = f"u{separator}y{extra}\n"
    read = as_experiment(saved(header + "\n".join(lines)), ["u"], ["y"], dt=1)
    np.testing.assert_array_equal(np.hstack([read.inputs, read.outputs]), values)
    lines[5000] = f"1{separator}oops{extra}"
    with pytest.raises(DataError, match="line 5002, column 'y': 'oops'"):
        as_experiment(saved(header + "\n".join(lines)), ["u"], ["y"], dt=1)


def test_size_limit_is_checked_before_reading(saved, monkeypatch):
    monkeypatch.setattr(limits, "SIZE_LIMIT", 10)
    with pytest.raises(DataError, match="larger than the limit"):
        read_data(saved(CLEAN))


@pytest.mark.parametrize(
    "option", [{"dt": 0}, {"fill": "zero"}, {"decimal": ";"}, {"encoding": "x"}, {"timezone": "Mars"}, {"header": -1}]
)
def test_bad_option_is_refused(saved, option):
    with pytest.raises(DataError, match=f"--{next(iter(option))}"):
        read_data(saved(CLEAN), **option)


def test_command_shows_how_a_file_was_understood(cli, saved):
    path = saved("Pump test\n" + GERMAN.replace("t;", "Time (s);"))
    result = cli("data", path, "--json", "--window", "0.5:").json
    assert (result["rows"], result["sample_time"]) == (2, 0.5)
    ends = [(column["name"], column["first"], column["last"]) for column in result["columns"]]
    assert ends == [("Time (s)", 0.5, 1), ("u", 2.5, 3.5), ("y", 1200.25, 0.001)]
    assert "semicolons; names on line 2" in cli("data", path).out
    refused = cli("data", saved("t;y\n0;1,234\n"))
    assert refused.status == 2
    assert "--decimal" in refused.err


def test_standard_input_is_read_without_heavy_imports():
    script = (
        "import sys; from symid.cli import main; main(['data', '-']);"
        "print([name for name in ('pandas', 'scipy', 'jax', 'sympy') if name in sys.modules])"
    )
    output = subprocess.run([sys.executable, "-c", script], input=CLEAN, text=True, capture_output=True).stdout
    assert output.startswith("standard input: 3 rows")
    assert output.endswith("[]\n")
