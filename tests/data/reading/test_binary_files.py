from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

from symid import DataError, read_data
from symid.data.experiment import as_experiment

ROWS = [["t", "u", "y"], [0, 1.234, 0.1], [0.5, 2.345, 1 / 4], [1, 3.456, 1e-20]]
T, Y = np.arange(4.0), np.array([0.1, 0.2, 1 / 3, 4])


@pytest.fixture
def book(tmp_path):
    def save(hidden=(), **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        workbook.save(tmp_path / "run.xlsx")
        return tmp_path / "run.xlsx"

    return save


@pytest.mark.parametrize(
    "sheets",
    [
        {"Log": ROWS},
        {"Log": [["Pump test"], [], *([None, *row] for row in [ROWS[0], ["s", "V", "m"], *ROWS[1:]]), [], ["End"]]},
        {"Log": [[str(cell) for cell in row] for row in ROWS]},
        {"Log": [*ROWS[:2], [*ROWS[2], None, "gain", 4.5], ROWS[3]]},
        {"Log": [[*ROWS[0], None, "gain", 4.5], *ROWS[1:]]},
        {"Log": [*ROWS[:2], ["0,5", "2,345", 0.25], ROWS[3]]},
        {"About": [["Measured in May"]], "Setup": [["Rate", 2], ["Gain", 3]], "Log": ROWS},
        {"Old": ROWS[:3], "Log": ROWS, "hidden": ["Old"]},
    ],
)
def test_workbook_layouts(book, sheets):
    read = as_experiment(book(**sheets), ["u"], ["y"])
    assert np.column_stack([read.time, read.inputs, read.outputs]).tolist() == ROWS[1:]


def test_sheet_is_chosen_by_its_own_number_or_name(book):
    path = book(About=[["Notes"]], First=ROWS, Second=ROWS[:3])
    with pytest.raises(DataError, match=r"(?s)--table.*2: First.*3: Second"):
        read_data(path)
    assert [len(read_data(path, table=table)) for table in (2, "3", "second")] == [3, 2, 2]


def test_error_cell_is_not_taken_for_a_blank(book):
    with pytest.raises(DataError, match="row 3, column 'y': '#DIV/0!'"):
        as_experiment(book(Log=[*ROWS[:2], [0.5, 1, "#DIV/0!"]]), ["u"], ["y"])


def test_formula_without_a_result_is_mentioned(book):
    assert "formulas" in read_data(book(Log=[*ROWS, [2, 1, "=B5*2"]])).notes[0]


@pytest.mark.parametrize(
    "times",
    [
        [datetime(2024, 5, 6, 23, 59, 59, 500000), datetime(2024, 5, 7)],
        [time(10, 0, 0, 500000), time(10, 0, 1)],
        [timedelta(hours=30), timedelta(hours=30, seconds=0.5)],
    ],
)
def test_workbook_times(book, times):
    assert as_experiment(book(Log=[["when"], *([cell] for cell in times)]), [], []).elapsed.tolist() == [0, 0.5]


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"t": T, "y": Y[:, None], "rate": 2.0, "label": "run"}, {}),
        ({"run": {"t": T, "y": Y}}, {}),
        ({"first": {"t": T, "y": -Y}, "second": {"t": T, "y": Y}}, {"table": "second"}),
        ({"log": np.column_stack([T, Y])}, {"columns": {"t": 1, "y": 2}}),
        ({"log": np.vstack([T, Y])}, {"columns": {"t": 1, "y": 2}}),
        ({"t": T, "X": np.column_stack([-Y, Y])}, {"columns": {"y": "X_2"}}),
        ({"t": T, "y": Y, "gains": np.ones(3)}, {"table": "y"}),
    ],
)
def test_matlab_variables(tmp_path, variables, options):
    savemat(tmp_path / "run.mat", variables)
    read = as_experiment(read_data(tmp_path / "run.mat", **options), [], ["y"])
    np.testing.assert_array_equal([read.time, read.outputs[:, 0]], [T, Y])


def test_a_newer_matlab_file_that_is_cut_short_is_refused(saved):
    with pytest.raises(DataError, match="cannot be read as an HDF5 file"):
        read_data(saved(b"MATLAB 7.3 MAT-file" + bytes(200), "run.mat"))


class Trap:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_numpy_file_is_never_unpickled(tmp_path):
    np.savez(tmp_path / "run.npz", t=T, y=Y, extra=np.array([Trap()]))
    data = read_data(tmp_path / "run.npz")
    assert (data.names, data["y"].tolist()) == (("t", "y"), Y.tolist())
    assert "skipped extra" in data.notes[0]
    np.save(tmp_path / "run.npy", np.array([Trap()]))
    with pytest.raises(DataError, match="pickled"):
        read_data(tmp_path / "run.npy")


def test_content_decides_the_kind_and_damage_is_reported(book, saved):
    content = book(Log=ROWS).read_bytes()
    assert len(read_data(saved(content, "run.csv"))) == len(read_data(saved("y\n1\n2\n3\n", "run.xls"))) == 3
    with pytest.raises(DataError, match="damaged"):
        read_data(saved(content[:-100], "cut.xlsx"))
