import io
import sys
import zipfile
from datetime import datetime

import h5py
import nptdms
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat, wavfile

import symid
from symid.data.experiment import as_experiment
from symid.data.reading import limits

T, U, Y = 0.5 * np.arange(40), np.repeat([0.0, 0.5], 20), np.arange(40) / 64
MATRIX = np.column_stack([T, U, Y])


def parquet(path):
    stamps = pd.Timestamp("2024-03-14", tz="UTC") + pd.to_timedelta(T, "s")
    pd.DataFrame({"u": U, "y": Y, "note": "x", "list": [[1]] * 40}, index=stamps).to_parquet(path)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["run/u"], file["run/y"], file["run/loop"] = U, Y, file["/"]
        file["run"].attrs["sample_rate"], file["run/y"].attrs["units"] = 2, "bar"


def hdf5_matrix(path):
    with h5py.File(path, "w") as file:
        file["log"] = MATRIX
        file["log"].attrs["columns"] = ["time", "u", "y"]


def matlab_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["data"] = MATRIX.T
        for name in ("Time", "u", "y"):
            file[f"#refs#/{name}"] = np.array([[ord(it)] for it in name], np.uint16)
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["names"] = np.array([[file[f"#refs#/{it}"].ref] for it in ("Time", "u", "y")], h5py.ref_dtype)
        file["data"].attrs["MATLAB_class"], file["names"].attrs["MATLAB_class"] = np.bytes_("double"), np.bytes_("cell")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def matlab_rows(path):
    labels = {
        "signals": np.array(["Time", "u", "y"], object),
        "units": np.array(["s", "V", "bar"]),
        "kind": np.array(["a", "b", "c"]),
    }
    savemat(path, {"data": MATRIX.T, **labels}, appendmat=False, do_compression=True)


def matlab_sample_time(path):
    savemat(path, {"u": U, "y": Y, "Ts": 0.5}, appendmat=False)


def wav(path):
    wavfile.write(path, 2, (MATRIX[:, 1:] * 32768).astype(np.int16))


def tdms(path, every=1):
    channels = [
        nptdms.ChannelObject("rig", name, values[::step].copy(), {"wf_increment": 0.5 * step, "unit_string": "bar"})
        for name, values, step in (("u", U, every), ("y", Y, 1))
    ]
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment(channels)


def tdms_at_two_rates(path):
    tdms(path, 4)


WRITERS = [parquet, hdf5, hdf5_matrix, matlab_73, matlab_rows, matlab_sample_time, wav, tdms, tdms_at_two_rates]


@pytest.mark.parametrize("write", WRITERS)
def test_each_format(tmp_path, write, cli):
    write(path := tmp_path / "record")
    found = as_experiment(symid.read_data(path, columns={"u": "ch1", "y": "ch2"} if write is wav else {}), ["u"], ["y"])
    assert_array_equal(np.column_stack([found.time, found.inputs, found.outputs]), MATRIX)
    assert found.labels.unit("y") == "bar" * (write in (hdf5, matlab_rows, tdms, tdms_at_two_rates))
    assert cli("data", path).status == 0


@pytest.mark.parametrize("write", WRITERS)
def test_a_damaged_file_is_named(tmp_path, write):
    write(path := tmp_path / "record")
    path.write_bytes(path.read_bytes()[:30] + b"\1" * 200)
    with pytest.raises(symid.DataError, match="record"):
        symid.read_data(path)


@pytest.mark.parametrize("kind", ["parquet", "words", "hdf5", "matlab", "wav"])
def test_the_limit_holds_for_what_is_unpacked(tmp_path, monkeypatch, kind):
    path, zeros = tmp_path / "record", np.zeros(50_000)
    if kind in ("parquet", "words"):
        pd.DataFrame({"y": zeros if kind == "parquet" else ["x" * 1000] * 1000}).to_parquet(path)
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("y", (10**12,), float, chunks=(1000,))
    elif kind == "matlab":
        savemat(path, {"run": {"y": zeros}}, appendmat=False, do_compression=True)
    else:
        wavfile.write(path, 8000, zeros.astype(np.uint8))
    monkeypatch.setattr(limits, "SIZE_LIMIT", 100_000)
    with pytest.raises(symid.DataError, match="unpacked, it is larger than the limit"):
        symid.read_data(path)


def test_other_files_are_never_opened(tmp_path):
    (tmp_path / "other.bin").write_bytes(Y.tobytes())
    with h5py.File(path := tmp_path / "record", "w") as file:
        file["u"], file["link"] = U, h5py.ExternalLink("other.h5", "/y")
        file.create_dataset("y", (40,), float, external=[(str(tmp_path / "other.bin"), 0, 320)])
    data = symid.read_data(path)
    assert data.names == ("u",) and "skipped link and y" in data.notes[0]


def test_parquet_says_what_to_install(tmp_path, monkeypatch):
    parquet(path := tmp_path / "record")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(symid.DataError, match="pip install pyarrow"):
        symid.read_data(path)


def workbook(kind, days, style):
    """The last y is an error."""
    buffer = io.BytesIO()
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in [("time", "u", "y"), *((it, 1, 2) for it in days[:-1]), (days[-1], 1, "#DIV/0!")]:
            book.active.append(row)
            book.active.cell(book.active.max_row, 1).number_format = style
    else:
        book = xlwt.Workbook()
        sheet, timed = book.add_sheet("run"), xlwt.easyxf(num_format_str=style)
        for at, name in enumerate(("time", "u", "y")):
            sheet.write(0, at, name)
        for row, it in enumerate(days, 1):
            sheet.write(row, 0, it, timed)
            sheet.write(row, 1, 1)
            sheet.write(row, 2, 2) if row < len(days) else sheet.row(row).set_cell_error(2, "#DIV/0!")
    book.save(buffer)
    return io.BytesIO(buffer.getvalue())


@pytest.mark.parametrize("kind", ["xlsx", "xls"])
@pytest.mark.parametrize(
    ("start", "step", "style"),
    [
        (0, 0.0025, "mm:ss.000"),
        (0, 4e-5, "h:mm:ss"),
        (0, 14400, "h:mm:ss"),
        (0, 14400, "[h]:mm"),
        (45365.9999999, 0.0025, "yyyy-mm-dd h:mm:ss"),
        (45365, 21600, "yyyy-mm-dd h:mm"),
    ],
)
def test_workbooks_keep_fine_and_long_times_and_errors(kind, start, step, style):
    data = symid.read_data(workbook(kind, (start + step * np.arange(14) / 86400).tolist(), style))
    assert_allclose(data["time"], step * np.arange(14), atol=1e-9)
    with pytest.raises(symid.DataError, match="row 15, column 'y': '#DIV/0!'"):
        data["y"]


def test_open_documents_too():
    def cell(attributes, text):
        return f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"

    rows = ["".join(cell('office:value-type="string"', it) for it in ("time", "y", "date"))]
    for hours, y in ((23, "1.5"), (36, "#DIV/0!")):
        rows.append(
            cell(f'office:value-type="time" office:time-value="PT{hours}H00M00.0025S"', "?")
            + cell(f'office:value-type="float" office:value="{1.5 * (hours < 24)}"', y)
            + cell(f'office:value-type="date" office:date-value="{datetime(2024, 1, hours - 20).date()}"', "?")
        )
    table = "".join(f"<table:table-row>{it}</table:table-row>" for it in rows)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content><table:table table:name="run">{table}</table:table></office:document-content>',
        )
    data = symid.read_data(io.BytesIO(buffer.getvalue()))
    assert_allclose(np.diff(data["date"]), 13 * 86400)
    with pytest.raises(symid.DataError, match="row 3, column 'y': '#DIV/0!'"):
        data["y"]
