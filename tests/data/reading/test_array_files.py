"""What MATLAB, HDF5, NumPy and TDMS files say beside their numbers."""

import io
import zipfile

import h5py
import nptdms
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import symid
from symid.data.experiment import as_experiment
from symid.data.reading import arrays, limits

K, U, Y = np.arange(20), np.repeat([0.0, 1.0], 10), np.linspace(1, 2.9, 20)
RUN = {"u": U, "y": Y}
START = np.datetime64("2025-02-03T09:00:00", "us")


def experiment(source, **options):
    return as_experiment(symid.read_data(source, **options), ["u"], ["y"])


def matlab(variables):
    savemat(buffer := io.BytesIO(), variables, do_compression=True)
    return io.BytesIO(buffer.getvalue())


def hdf5(variables, **attributes):
    def write(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                group[name] = value

    with h5py.File(buffer := io.BytesIO(), "w") as file:
        write(file, variables)
        for name, own in attributes.items():
            file[name].attrs.update(own)
    return io.BytesIO(buffer.getvalue())


def hdf5_with_attributes(variables):
    def write(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                write(group.create_group(name), value)
            else:
                (group if np.ndim(value) else group.attrs)[name] = value

    with h5py.File(buffer := io.BytesIO(), "w") as file:
        write(file, variables)
    return io.BytesIO(buffer.getvalue())


FORMATS = pytest.mark.parametrize("saved_as", [matlab, hdf5, hdf5_with_attributes])
TWO_RUNS = {"a": RUN | {"Ts": 0.5}, "b": RUN | {"Ts": 2.0}}


@FORMATS
@pytest.mark.parametrize(
    ("variables", "options"),
    [
        (RUN | {"Ts": 0.5, "controller": {"Ts": 0.001}, "zoh": {"fs": 7.0, "t0": 3.0}}, {}),
        ({"run": RUN | {"fs": 2}, "Ts": 0.001}, {}),
        ({"rig": {"run": RUN, "dt": 0.5}, "solver": {"dt": 0.001}}, {}),
        ({"run": RUN, "meta": {"sample_rate": 2}, "plant": {"Ts": 9.0}}, {}),
        (RUN | {"Ts": 0.5, "fs": 2.0, "x0": 4.0}, {}),
        (RUN | {"Ts_ms": 500}, {}),
        (RUN | {"fs_kHz": 0.002}, {}),
        ({"run": RUN | {"Ts": -1}, "Ts": 0.5}, {}),
        (RUN | {"t": 0.5 * K, "Ts": 0.001}, {}),
        ({"run": RUN | {"Ts": 0.5}, "t": 0.5 * K}, {}),
        ({"run": RUN | {"Ts": 0.5}, "sim": {"time": 3.0 * K, "x": Y}}, {}),
        ({"run": RUN | {"time": 0.5 * K}, "t": 3.0 * K, "x": Y}, {}),
        ({"run": RUN | {"Ts": 0.5}, "weights": Y}, {}),
        (TWO_RUNS, {"table": "a"}),
        (TWO_RUNS, {"columns": {"u": "a.u", "y": "a.y"}}),
        ({"a": RUN | {"Ts": 0.5}, "b": {"u": U[:9], "Ts": 2.0}}, {"table": "a"}),
    ],
)
def test_the_time_comes_from_the_nearest_structure(saved_as, variables, options):
    found = experiment(saved_as(variables), **options)
    assert_allclose(np.column_stack([found.time, found.inputs, found.outputs]).T, [0.5 * K, U, Y])


@FORMATS
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (RUN | {"controller": {"Ts": 0.001}}, r"--dt.*another structure or group \('controller.Ts = 0.001'\)"),
        (RUN | {"controller": {"Ts": 0.001, "output": Y}}, "'u': nothing gives its times; give --dt"),
        (RUN | {"Ts": 0.5, "dt": 0.001}, "'Ts = 0.5' and 'dt = 0.001' disagree"),
    ],
)
def test_a_sample_time_that_is_not_surely_its_own_is_not_taken(saved_as, variables, message):
    with pytest.raises(symid.DataError, match=message):
        experiment(saved_as(variables))
    assert_array_equal(experiment(saved_as(variables), dt=0.25).time, 0.25 * K)


def test_attributes_of_arrays_give_their_own_times():
    assert_array_equal(experiment(hdf5(RUN, y={"sample_rate": "2 Hz"})).time, 0.5 * K)
    assert_array_equal(experiment(hdf5(RUN | {"dt": 500}, dt={"units": "ms"})).time, 0.5 * K)
    found = experiment(hdf5(RUN, u={"dt": 1.0}, y={"dt": 0.5}))
    assert_array_equal(found.time[np.isfinite(found.outputs[:, 0])], 0.5 * K)
    assert_array_equal(found.inputs[:, 0], found.time >= 10)


def test_names_and_units_of_another_structure_are_not_taken():
    def words(*each):
        return np.array(each, object)

    other = {"names": words("y", "u", "t"), "units": words("h", "A", "A")}
    run = {"data": np.column_stack([K, U, Y]), "names": words("t", "u", "y")}
    found = experiment(matlab({"other": other, "run": run}))
    assert (found.outputs[-1, 0], found.labels.unit("y")) == (2.9, "")


STORED = np.int16([-32000, 0, 100, 250, 32000])


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (STORED, {"scale_factor": np.float32(0.01), "add_offset": 3}, [-317, 3, 4, 5.5, 323]),
        (STORED, {"scale_factor": np.int16([10])}, [-320000, 0, 1000, 2500, 320000]),
        (STORED, {"add_offset": 0.5, "_FillValue": np.int16(-32000)}, [np.nan, 0.5, 100.5, 250.5, 32000.5]),
        (STORED, {"missing_value": [0, 32000]}, [-32000, np.nan, 100, 250, np.nan]),
        (STORED, {"missing_value": "250"}, [-32000, 0, 100, np.nan, 32000]),
        (STORED, {"scale_factor": 0.1, "valid_range": np.int16([0, 250])}, [np.nan, 0, 10, 25, np.nan]),
        (STORED, {"scale_factor": 0.1, "valid_range": [0.0, 30.0]}, [np.nan, 0, 10, 25, np.nan]),
        (STORED, {"scale_factor": 0.1, "valid_range": [0.0, 250.0]}, [np.nan, 0, 10, 25, np.nan]),
        (STORED, {"scale_factor": 0.1, "valid_max": 20.5, "missing_value": "n/a"}, [-3200, 0, 10, np.nan, np.nan]),
        (STORED, {"valid_min": 1, "valid_max": 250}, [np.nan, np.nan, 100, 250, np.nan]),
        (np.int8([-1, -2, 3]), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [np.nan, 254, 3]),
        (np.float32([-999.9, 1, 2]), {"missing_value": -999.9}, [np.nan, 1, 2]),
    ],
)
def test_the_cf_conventions(stored, attributes, expected):
    assert_allclose(symid.read_data(hdf5({"y": stored}, y=attributes))["y"], expected, rtol=1e-14)


def test_cells_that_were_never_written_and_bare_dimensions_are_no_data():
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("y", (4,), "f4", fillvalue=9.969209968386869e36)[:3] = [0, 1, 2]
        file.create_dataset("time", (4,), "f4").attrs["NAME"] = "This is a netCDF dimension but not a netCDF variable."
    data = symid.read_data(io.BytesIO(buffer.getvalue()))
    assert data.names == ("y",)
    assert_array_equal(data["y"], [0, 1, 2, np.nan])


def test_a_factor_of_another_convention_is_pointed_out():
    source = hdf5({"t": K, "u": U, "y": K.astype("i2")}, y={"gain": 0.001})
    assert "if 'gain' = 0.001 scales it" in " ".join(experiment(source).notes)


def test_times_since_a_moment_have_their_unit_and_are_joined_by_that_moment(saved):
    def file(name, values, time, unit):
        return hdf5({"time": time, name: values}, time={"units": unit})

    data = symid.read_data(hdf5(RUN | {"clock": K}, clock={"units": "hours since 1900-1-1 0:0:0"}), convert_units=True)
    assert_array_equal(as_experiment(data, ["u"], ["y"], units={"t": "min"}).time, 60 * K)
    stamps = "time,y\n" + "".join(f"2025-02-03T09:{k + 5:02d}:00Z,{y}\n" for k, y in enumerate(Y))
    for output, minute in (
        (file("y", Y, 60.0 * K, "seconds since 2025-02-03 10:05:00 +1:00"), 1),
        (saved("time (minutes since 2025-02-03T09:05Z),y\n" + "".join(f"{k},{y}\n" for k, y in enumerate(Y))), 1),
        (saved(stamps, "stamps.csv"), 60),
    ):
        found = experiment([file("u", U, 540 + K, "minutes since 2025-02-03"), output], join=True)
        assert_allclose(found.elapsed[np.isfinite(found.outputs[:, 0])], minute * (K + 5))


def tdms(**channels):
    with nptdms.TdmsWriter(buffer := io.BytesIO()) as writer:
        writer.write_segment([nptdms.ChannelObject("rig", name, *it) for name, it in channels.items()])
    return io.BytesIO(buffer.getvalue())


DEFAULT = {"wf_increment": 1.0, "wf_start_offset": 0.0, "wf_start_time": np.datetime64("1904-01-01", "us")}


@pytest.mark.parametrize(
    ("name", "time", "unit", "properties"),
    [
        ("Time", 0.5 * K, "s", DEFAULT),
        ("t", 0.5 * K, "", DEFAULT),
        ("t", 0.5 * K, "", {"wf_increment": 0.5}),
        ("Zeit", 500.0 * K, "ms", {"wf_increment": 0.001}),
        ("Time*", START + K * np.timedelta64(500, "ms"), "", DEFAULT),
        ("Stamp", START + K // 2 * np.timedelta64(1, "s"), "", {"wf_increment": 0.5}),
        ("Run time", np.full(20, 7.0), "s", {"wf_increment": 0.5}),
        ("T", 20.0 + K, "", {"wf_increment": 500.0, "wf_xunit_string": "ms"}),
        ("Dwell", 3.0 * K, "s", {"wf_increment": 0.5}),
    ],
)
def test_a_tdms_group_is_timed_by_its_time_channel_or_else_its_increment(name, time, unit, properties):
    source = tdms(**{name: (time, properties | {"unit_string": unit})}, u=(U, properties), y=(Y, properties))
    found = as_experiment(symid.read_data(source, convert_units=True), ["u"], ["y"], units={"t": "s"})
    assert_allclose(np.column_stack([found.time, found.inputs, found.outputs]).T, [0.5 * K, U, Y])


def test_tdms_channels_and_files_are_lined_up_by_their_starts():
    u = (U, {"wf_increment": 0.5, "wf_start_time": START})
    later = {"wf_start_time": START + np.timedelta64(1, "s"), "wf_xunit_string": "ms", "wf_start_offset": 250.0}
    y = (Y, later | {"wf_increment": 500.0})
    stamped = {"Time": (START + (1250 + 500 * K) * np.timedelta64(1, "ms"), {}), "y": (Y, {})}
    paired = {
        "Time_u": (0.5 * K[:15], DEFAULT),
        "u": (U[:15], DEFAULT),
        "Time_y": (1.25 + K / 2, {}),
        "y": (Y, DEFAULT),
    }
    for source in ([tdms(u=u), tdms(y=y)], [tdms(u=u), tdms(**stamped)], tdms(u=u, y=y), tdms(**paired)):
        found = experiment(source, join=isinstance(source, list))
        assert_allclose(found.time[np.isfinite(found.outputs[:, 0])], 1.25 + 0.5 * K)
        assert_array_equal(found.inputs[:, 0], found.time >= 5)


def test_a_tdms_axis_that_is_unset_or_no_time_is_told():
    assert "also write when they know none" in " ".join(experiment(tdms(u=(U, DEFAULT), y=(Y, DEFAULT))).notes)
    data = symid.read_data(tdms(y=(Y, {"wf_increment": 2.0, "wf_xunit_string": "Hz", "wf_xname": "Frequency"})))
    assert data.names == ("y", "Frequency") and data["Frequency"][-1] == 38


def npz(**variables):
    np.savez_compressed(buffer := io.BytesIO(), **variables)
    return io.BytesIO(buffer.getvalue())


BYTES = np.zeros(20_000, "i1")
RECORDS = BYTES.view([(f"f{k}", "i1") for k in range(10)])
HALVES = np.array([BYTES[:10_001], BYTES[10_001:]], object)


@pytest.mark.parametrize(
    "source",
    [
        lambda: matlab({"y": BYTES}),
        lambda: matlab({"y": BYTES.astype(bool)}),
        lambda: matlab({"a": {"name": "x", "empty": [], "b": {"cells": HALVES}}, "y": Y.repeat(100)}),
        lambda: npz(y=BYTES),
        lambda: npz(u=HALVES[0], y=HALVES[1]),
        lambda: npz(y=RECORDS),
        lambda: hdf5({"y": RECORDS}),
    ],
)
def test_the_limit_counts_numbers_before_any_is_unpacked(monkeypatch, source):
    assert len(symid.read_data(source(), table=1)) >= 2000
    monkeypatch.setattr(limits, "SIZE_LIMIT", 8 * 19_000)
    monkeypatch.setattr("scipy.io.loadmat", None)
    monkeypatch.setattr(arrays.np, "load", None)
    with pytest.raises(symid.DataError, match=r"unpacked, it is larger than the limit of .* or 19,000 numbers"):
        symid.read_data(source())


def test_a_sheet_is_measured_by_its_cells():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["KZ1000000"] = 1, 2
    book.save(far := io.BytesIO())
    cell = '<table:table-cell table:number-columns-repeated="312" office:value-type="float" office:value="0"/>'
    row = f'<table:table-row table:number-rows-repeated="1000000">{cell}</table:table-row>'
    with zipfile.ZipFile(repeated := io.BytesIO(), "w") as archive:
        archive.writestr("content.xml", f'<table:table table:name="run">{row}</table:table>')
    for buffer in (far, repeated):
        with pytest.raises(symid.DataError, match="1,000,000 rows and 312 columns, past the limit"):
            symid.read_data(io.BytesIO(buffer.getvalue()))
