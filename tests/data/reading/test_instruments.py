import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import symid
from symid.data.experiment import as_experiment
from symid.data.spectrum import as_spectrum

U, Y = np.repeat([0.0, 1.0], 15), np.round(np.linspace(0.51, 2.5, 30), 2)
TIME = 1e-4 * np.arange(30) - 1e-3


@pytest.fixture
def read(tmp_path):
    def written(lines, **options):
        (path := tmp_path / "export.txt").write_text("\n".join(lines) + "\n")
        return symid.read_data(path, **options)

    return written


def rows(pattern, **columns):
    columns = {"k": range(30), "t": TIME.round(6), "u": U, "y": Y} | columns
    return [pattern.format(**dict(zip(columns, it, strict=True))) for it in zip(*columns.values(), strict=True)]


def check(data, time=TIME):
    found = as_experiment(data, ["u"], ["y"])
    assert_allclose(found.time, time, atol=1e-12)
    assert_array_equal(np.hstack([found.inputs, found.outputs]).T, [U, Y])
    return " ".join(found.notes)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_samples_beside_settings(read, separator):
    side = ["Record Length,30", "Sample Interval,1e-4", ",", "Source,CH1", "Vertical Units,V", *[","] * 25]
    lines = rows("{side},,{t},{u},,{side},,{y},", side=side)
    check(read([it.replace(",", separator) for it in lines], columns={"u": 2, "y": 3}))


def test_a_column_of_rare_remarks_is_no_margin(read):
    remarks = ["start,A", "valve,B", *[","] * 28]
    assert read(["remark,who,t,u,y", *rows("{r},{t},{u},{y}", r=remarks)]).to_frame()["who"][1] == "B"


def test_channels_that_are_named_by_number(read):
    data = read(["x-axis,1,2", "second,Volt,Volt", *rows("{t},{u},{y}")], columns={"u": "#2", "y": "#3"})
    check(data)
    assert data.names == ("x-axis", "1", "2") and not data.notes


@pytest.mark.parametrize(
    ("head", "pattern"),
    [
        (["X,u,y,Start,Increment,", "Sequence,Volt,Volt,-1.0e-03,1.0e-04"], "{k},{u},{y},"),
        (["Sample rate: 10 kHz", "Start: -1 ms", "u,y"], "{u},{y}"),
        (["# dt = 100 us", "# t0 = -0.001", "u y"], "{u} {y}"),
        (
            ["X0\t-1,0E-3\t-1,0E-3", "Delta_X\t0,000100\t0,000100", "***End_of_Header***", "X_Value\tu\ty\tComment"],
            "\t{u}\t{y}",
        ),
    ],
)
def test_a_time_base_among_the_settings(read, head, pattern):
    assert "the time is made from the setting" in check(read([*head, *rows(pattern)]))
    check(read([*head, *rows(pattern)], dt=2), 2 * np.arange(30))


@pytest.mark.parametrize("setting", ["Sample rate: 1,000 Hz", "Scan rate: 100 mV/s", "Sample time: 09:00:00"])
def test_a_doubtful_setting_gives_no_time(read, setting):
    with pytest.raises(symid.DataError, match="no column for time"):
        check(read([setting, "u;y", *rows("{u};{y}")]))


def test_channels_with_different_time_bases_are_refused(read):
    with pytest.raises(symid.DataError, match="time bases of their own"):
        check(read(["Delta_X\t0.1\t0.2", "X_Value\tu\ty", *rows("\t{u}\t{y}")]))


def test_header_is_obeyed_across_settings(read):
    check(read(["t,u,y", "Probe,10,1", "Offset,0.5,0.25", "", *rows("{t},{u},{y}")], header=1))
    check(read(["a,b,c", "t,u,y", "x,w,z", *rows("{t},{u},{y}")], header=2))


@pytest.mark.parametrize(("header", "factor"), [("Test (Sec)", 1), ("Total (min)", 1 / 60), ("millis", 1000)])
def test_elapsed_time_beside_a_coarser_clock(read, header, factor):
    seconds = 0.3 * np.arange(30)
    columns = {"e": (500 + seconds) * factor, "s": (seconds + 0.4).astype(int), "step": seconds % 4}
    lines = [f"Step (Sec),{header},u,y,DPt Time", *rows("{step},{e},{u},{y},03/14/2024 09:00:{s:02}", **columns)]
    assert f"those of '{header}'" in check(read(lines), seconds)
    assert as_experiment(read(lines, columns={"t": "DPt Time"}), [], ["y"]).time[1] == 0


@pytest.mark.parametrize(
    ("head", "pattern", "options"),
    [
        (["09:00:00.001 -> .51"], "09:00:{k:02}.500 -> {u},{y}", {"columns": {"u": 2, "y": 3}}),
        (["09:00:00.001 -> Booting v1.2", "09:00:00.002 -> u y"], "09:00:{k:02}.500 -> {u} {y}", {}),
        (["ready"], "[09:00:{k:02}.500] u:{u}, y:{y}", {}),
        (["version: 2"], "09:00:{k:02}.500 -> u = {u} V\ty = {y} mA", {}),
        (["ready"], "09:00:{k:02}.500 -> >u:{u}\n09:00:{k:02}.500 -> >y:{y}", {}),
        ([":3"], "t:{seconds} u:{u} y:{y}", {}),
        (["ready"], "t: {seconds}\nu: {u}\ny: {y}", {}),
    ],
)
def test_serial_monitors(read, head, pattern, options):
    seconds = 9 * 3600 + 0.5 + np.arange(30)
    assert "line 1: skipped" in check(read([*head, *rows(pattern, seconds=seconds)], **options), seconds)


@pytest.mark.parametrize("words", [("off", "on"), ("CLOSED", "OPEN"), ("No", "1")])
def test_switches(read, words):
    data = read(["t,u,y", *rows("{t},{u},{y}", u=np.repeat(words, 15))])
    assert f"'{words[0].lower()}' as 0" in check(data)
    assert data.by("u")[0]._group == words[0]


def test_a_status_word_suggests_missing(read):
    lines = ["t,u,y", *rows("{t},{u},{y}", y=[*Y[:-1], "I/O Timeout"])]
    with pytest.raises(symid.DataError, match=r"line 31, column 'y'.*give --missing 'I/O Timeout'"):
        check(read(lines))
    assert np.isnan(read(lines, missing=["I/O Timeout"])["y"][-1])


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm,|Z|/Ohm,Phase(Z)/deg", "2000,3,4,5,-53.13"),
        ("Frequency (Hz),Z' (Ω),\u2212Z'' (Ω)", "2000,3,4"),
        ("Freq(kHz),Z'(a),Z''(b)", "2,3,-4"),
        ("Pt,Freq,Zreal,Zimag,Zmod,Zphz", "1,2000,3,-4,5,-53.13"),
        ("f,|Z| (Ohm),-Phase (deg)", "2000,5,53.130102"),
    ],
)
def test_impedance_headers(read, header, row):
    found = as_spectrum(read([header, row, row]))
    assert_allclose([found.omega[0], found.gain[0]], [4000 * np.pi, 3 - 4j], rtol=1e-6)


def test_a_negated_header_is_negated_once(read):
    for header in ("-Im(Z)", "-1*-Im(Z)"):
        assert as_spectrum(read(["f,re,-Im(Z)", "1,3,4", "2,3,4"], columns={"im": header})).gain[0] == 3 - 4j


@pytest.mark.parametrize("unit", ["", "s"])
def test_a_time_base_that_is_stated_among_the_names(read, unit):
    check(read([f"u,y,t0 =-1.0e-03{unit}, tInc = 1.0e-04{unit},", *rows("{u},{y},,")]))


def test_a_time_column_that_only_its_second_header_names(read):
    check(read(["Source,u,y", "Second,Value,Value", *rows("{t},{u},{y}")]))


def test_spaces_after_a_sign(read):
    check(read(["t;u;y", *[it.replace(".", ",") for it in rows("{t:=+10.4f};{u:=+6.1f};{y:=+7.2f}")]]))


@pytest.mark.parametrize(
    ("names", "pattern", "parts"),
    [
        ("Date,Time,Millitm", "2024-01-15,10:00:{s:02d},{f}", 10**3),
        ("Time,Date,ms", "10:00:{s:02d},2024-01-15,{f}", 10**3),
        ("Timestamp,usec", "2024-01-15 10:00:{s:02d},{f}", 10**6),
        ("sec,nanosec", "{s},{f}", 10**9),
    ],
)
def test_the_fraction_of_each_second_in_a_column_of_its_own(read, names, pattern, parts):
    seconds, quarters = np.divmod(np.arange(2, 32), 4)
    clock = {"s": seconds, "f": quarters * parts // 4}
    wide = read([f"{names},u,y", *rows(pattern + ",{u},{y}", **clock)])
    assert "fraction of each second" in check(wide, np.arange(2, 32) / 4)
    readings = [*rows(pattern + ",u,{u}", **clock), *rows(pattern + ",y,{y}", **clock)]
    check(read([f"{names},Tag,Value", *readings]), np.arange(2, 32) / 4)


@pytest.mark.parametrize("names", ["Time,Delay ms,other", "Time,other,ms"])
def test_a_signal_in_milliseconds_is_no_fraction_of_the_clock(read, names):
    lines = rows("2024-01-15 10:00:{k:02d},{f},{f},{u},{y}", f=np.arange(30) * 377 % 1000)
    check(read([f"{names},u,y", *lines]), np.arange(30))


@pytest.mark.parametrize("pattern", ["{d}d {h:02d}:00:00.00", "{d} days {h:02d}:00:00", "{d}.{h:02d}:00:00"])
def test_elapsed_times_that_count_days(read, pattern):
    days, hours = np.divmod(5 * np.arange(30), 24)
    check(read(["Date,Time,u,y", *rows("2024-01-15," + pattern + ",{u},{y}", d=days, h=hours)]), 18e3 * np.arange(30))


def test_milliseconds_since_1970_are_pointed_out(read):
    time = 1705312800000 + 500 * np.arange(30)
    assert "time is in milliseconds" in check(read(["t_stamp,u,y", *rows("{t},{u},{y}", t=time)]), time)


def test_time_that_runs_backwards_names_the_way_out(read, cli, tmp_path):
    with pytest.raises(symid.DataError, match="If 'Total Time' is the time"):
        check(read(["Time,Total Time,u,y", *rows("{s},{k},{u},{y}", s=np.arange(30) % 15)]))
    with pytest.raises(symid.DataError, match="newest row comes first here; --join"):
        check(read(["t,u,y", *rows("{t},{u},{y}")[::-1]]))
    check(symid.read_data([tmp_path / "export.txt"], join=True))
    assert cli("arx", tmp_path / "export.txt", "--join", "--json").status != 2
