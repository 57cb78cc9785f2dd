import io
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symid
from symid import plots
from symid.data.columns.quantities import IncomparableError, UnknownUnitError, conversion
from symid.data.experiment import as_experiment
from symid.data.stream import read_rows
from symid.report.figures import picture
from symid.spec.units import time_constants

T = np.arange(60) / 2
U = 1.0 * (T >= 2)
FRAME = pd.DataFrame(
    {"Time (min)": T, "Drive (mV)": 1000 * U, "Oven (°C)": 20 - 3 * np.expm1(-np.maximum(T - 2, 0) / 5)}
)
COLUMNS = {"u": "Drive", "y": "Oven"}


@pytest.mark.parametrize(
    ("source", "target", "expected"),
    [
        ("min", "s", (60, 0)),
        ("mV", "Volt", (1e-3, 0)),
        ("°C", "K", (1, 273.15)),
        ("F", "degC", (5 / 9, -160 / 9)),
        ("m3/h", "l/min", (1000 / 60, 0)),
        ("rpm", "rad/s", (np.pi / 30, 0)),
        ("Sec", "s", None),
        ("deg C", "degC", None),
    ],
)
def test_conversions(source, target, expected):
    assert conversion(source, target) == (expected and pytest.approx(expected))


@pytest.mark.parametrize("unit", ["blips", "9**9**9"])
def test_a_unit_that_cannot_be_read(unit):
    with pytest.raises(UnknownUnitError):
        conversion(unit, "V")
    assert conversion(unit, unit) is None


@pytest.mark.parametrize("units", [("A", "V"), ("Hz", "rad/s")])
def test_units_of_another_kind(units):
    with pytest.raises(IncomparableError):
        conversion(*units)


def test_differing_units_are_a_doubt_until_they_are_converted():
    model = symid.load("first_order").to_dict() | {"inputs": {"u": {"unit": "V"}}, "time_unit": "s"}
    fit = symid.fit(model, symid.read_data(FRAME, columns=COLUMNS))
    assert "units" in fit.doubts and "--convert-units converts it (times 60)" in " ".join(fit.warnings)
    fit = symid.fit(model, symid.read_data(FRAME, columns=COLUMNS, convert_units=True))
    assert_allclose([it.value for it in fit.parameters.values()], [3, 300], rtol=1e-6)
    assert not fit.doubts and fit.parameters["tau"].unit == "s"


def test_headers_and_units_reach_tables_and_axes():
    data = symid.read_data(FRAME, columns=COLUMNS)
    fit, step, arx = symid.fit("first_order", data), symid.step(data), symid.arx(data, (1, 1, 1))
    assert fit.parameters["tau"].unit == step.parameters["tau"].unit == arx.derived["time_constant"].unit == "min"
    assert step.parameters["K"].unit == arx.derived["gain"].unit == "°C/mV"
    for result, plot in ((fit, plots.fit), (step, plots.step_response), (arx, plots.arx_response)):
        axes = plot(result).axes
        assert " Oven " in repr(result) and " °C " in repr(result)
        assert (axes[0].get_ylabel(), axes[-1].get_ylabel(), axes[-1].get_xlabel()) == (
            "y: Oven (°C)",
            "u: Drive (mV)",
            "t (min)",
        )


@pytest.mark.parametrize(
    ("name", "expected"), [("second_order_delay", 3), ("first_order_delay", 2), ("dc_motor", 0), ("integrating", 2)]
)
def test_only_times_get_the_unit_of_time(name, expected):
    found = time_constants(symid.load(name))
    assert len(found) == expected and "K" not in found
    lag = {
        "inputs": ["u"],
        "outputs": ["x"],
        "parameters": {"K": 1, "T": 1},
        "states": {"x": 0},
        "dynamics": {"x": "(K*u - x)/T"},
    }
    assert time_constants(symid.load(lag)) == {"T"}


def test_a_column_is_scaled_or_negated_and_serves_two_names():
    columns = {"t": "Time*60", "a": "-Drive", "b": "0.001*Drive (mV)", "c": "2/4", "y": "Drive"}
    data = symid.read_data(FRAME, columns=columns, window=(60, 600))
    found, u = as_experiment(data, ["a", "b", "c"], ["y"]), 1000 * U[2:21]
    assert_array_equal(
        np.column_stack([found.time, found.inputs, found.outputs]).T, [60 * T[2:21], -u, u / 1000, u / 4, u]
    )
    assert_array_equal(data.to_frame()[["t", "a", "y"]].T, [60 * T[2:21], -u, u])
    assert (found.labels.caption("a"), found.labels.unit("b")) == ("a: -Drive (mV)", "")
    assert list(read_rows(io.StringIO("a,b\n1,2\n3,4\n"), ["u"], columns={"u": "-b"})) == [(-2,), (-4,)]
    with pytest.raises(symid.DataError, match="the factor must be"):
        symid.read_data(FRAME, columns={"u": "Drive/0"})


def test_letters_that_no_font_has_get_one_plain_warning(cli, tmp_path):
    FRAME.rename(columns={"Oven (°C)": "\U00013000\U00013001\U000e0041"}).to_csv(
        path := tmp_path / "log.csv", index=False
    )
    done = cli("data", path, "--plot", tmp_path / "data.png")
    assert done.status == 0 and done.err.count("no installed font") == 1 and "Glyph" not in done.err
    with warnings.catch_warnings(action="error"):
        figure = plots.data(FRAME.rename(columns={"Oven (°C)": "\u2130\u29b0"}))
        assert picture(figure, "png")


def test_a_model_file_in_a_legacy_code_page(cli, tmp_path):
    text = 'description = "Печь"\ninputs = ["u"]\n[outputs]\ny = "u"\n'
    (path := tmp_path / "oven.toml").write_bytes(text.encode("cp1251"))
    assert "oven.toml, line 1: the file is not UTF-8" in " ".join(cli("check", path).err.split())
    path.write_bytes(text.encode())
    assert not cli("check", path).err


LAG = {
    "inputs": ["u"],
    "outputs": ["y"],
    "parameters": {"K": 1.0, "tau": 3.0},
    "transfer": {"y": "K/(tau*s + 1)*u"},
}
RISE = -3 * np.expm1(-np.maximum(T - 2, 0) / 5) + 1e-3 * np.random.default_rng(0).normal(size=len(T))
IN_MINUTES = {"t [min]": T, "u": U, "y [V]": RISE}
IN_SECONDS = {"t [s]": 60 * T, "u": U, "y [mV]": 1000 * RISE}


def test_records_are_compared_with_the_first_where_the_model_states_no_unit():
    assert "time is in s, but data has it in min" in symid.fit(LAG, [IN_MINUTES, IN_SECONDS], starts=1).doubts["units"]
    assert any("'y' is in mV" in it for it in symid.fit(LAG, IN_MINUTES, validate=IN_SECONDS).warnings)
    tau = symid.fit(LAG, [IN_MINUTES, symid.read_data(IN_SECONDS, convert_units=True)]).parameters["tau"]
    assert (tau.value, tau.unit) == (pytest.approx(5, rel=2e-3), "min")
    mixed = [IN_MINUTES, {"t [min]": T, "u": U, "y [mV]": 1000 * RISE}]
    assert "units" in symid.arx(mixed).doubts
    assert "units" in symid.statespace(mixed, order=1).doubts


def test_a_fleet_has_the_units_of_its_first_record_and_marks_others():
    table = symid.fit_each(LAG, [IN_MINUTES] * 20 + [IN_SECONDS])
    assert table.attrs["units"] == {"K": "", "tau": "min"}
    assert table["closer_look"].tolist() == [False] * 20 + [True]
    assert "[units]" in table["reason"].iloc[-1]


@pytest.mark.parametrize(
    "method", [lambda it: symid.fit(LAG, it), symid.step, symid.arx, lambda it: symid.track(LAG, it)]
)
def test_a_fitted_model_remembers_the_units_of_its_record(method, tmp_path):
    method(IN_MINUTES).to_model().save(path := tmp_path / "model.toml")
    assert any("'y' is in mV" in it for it in symid.validate(path, {"t": T, "u": U, "y [mV]": 1000 * RISE}).warnings)
    converted = symid.simulate(path, symid.read_data(IN_SECONDS, convert_units=True))
    assert_allclose(converted.outputs["y"], symid.simulate(path, IN_MINUTES).outputs["y"], atol=1e-9)


def test_a_curve_remembers_the_units_of_its_record():
    x = np.linspace(0, 5, 20)
    model = symid.curve({"x [V]": x, "y [N]": 2 * x}, order=1).to_model()
    assert_allclose(
        symid.simulate(model, symid.read_data({"x [mV]": 1000 * x}, convert_units=True)).outputs["y"], 2 * x, atol=1e-9
    )
