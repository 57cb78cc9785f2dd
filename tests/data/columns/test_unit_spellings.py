"""Units as engineers write them. The factors are those of the units' definitions (NIST SP 811)."""

from math import pi

import pytest

import symid
from symid.data.columns.quantities import IncomparableError, UnknownUnitError, conversion
from symid.data.experiment import as_experiment
from symid.data.labelling import about_units

G, INCH, POUND = 9.80665, 0.0254, 0.45359237
FOOT, LBF, GALLON = 12 * INCH, POUND * G, 231 * INCH**3
SPELLINGS = {
    "s": {
        60: "Min;MIN;mins;Mins;min.;Minutes;Minuten",
        3600: "H;Hr;HRS;hours;Hours",
        1: "S;SEC;Secs;sec.;Sek",
        1e-3: "msec;mSec;MSEC;mS;MS;Ms;millis",
        1e-6: "us;µs;usec;uSec",
        86400: "d;Days",
    },
    "N m": {
        1e-3: "mNm;mN·m;mN-m;mN.m;mN m;Nmm;N-mm",
        1: "Nm;NM;nm;N-m;N.m;N*m;N⋅m",
        1e-2: "Ncm;cNm",
        1e3: "kNm;KNm;kN-m",
        LBF * FOOT: "ft-lb;lb-ft;ft·lbf;ft-lbs;ftlb;Ft-Lbs;lbf ft;ft.lb.",
        LBF * INCH: "in-lb;lb-in;inlb;in.lbf",
        LBF * INCH / 16: "oz-in;ozin",
        G / 100: "kgf-cm;kgfcm;kg-cm",
        1e-6: "uNm;µNm",
    },
    "rad/s": {
        pi / 30: "rev/min;RPM;Rpm;r/min;U/min;tr/min;tr/mn;Rev/Min;revs/min;1/min;min-1;min⁻¹;rev per min",
        2 * pi: "rev/s;rps;rev/sec",
        pi / 180: "deg/s;°/s;dps;Deg/Sec;degrees per second",
        1: "rad/sec;Rad/s;rad s-1;rad s^-1;rad s**-1;rad·s⁻¹;rad.s-1;rad s^(-1)",
        1000 * pi / 30: "krpm",
    },
    "Pa": {
        1e3: "KPa;kpa;KPA;Kpa;kPa(a);kPaa;kPa abs",
        1e6: "MPa;Mpa;MPA;N/mm2;N/mm²",
        1e5: "Bar;BAR;bara;bar(a);bar abs",
        100: "mBar;MBAR;hPa;HPA",
        LBF / INCH**2: "PSI;psia;psid;lb/in2",
        1e4 * G: "kg/cm2;kgf/cm²",
        1000 * G * INCH: "inH2O;in H2O;inWC;in. w.c.",
        G: "mmH2O;mmWS;mm WC",
        101325 / 760: "Torr;TORR",
    },
    "m3/s": {
        GALLON / 60: "gpm;GPM;gal/min;Gal/Min;USGPM",
        1e-3 / 60: "lpm;LPM;L/Min;l/min;ltr/min;l/m;Liters per minute",
        1 / 3600: "m3/hr;m³/h;m^3/h;cmh;m3 h-1",
        FOOT**3 / 60: "cfm;CFM;ft3/min;cu ft/min",
        42 * GALLON / 86400: "bbl/d;BPD",
        1e6 * GALLON / 86400: "MGD",
        1e-6 / 60: "cc/min;mL/min",
    },
    "m/s^2": {G: "g;G", 1: "m/s2;m/s²;m/s/s;m s-2;m/sec2", G / 1000: "mg"},
    "m/s": {1 / 3.6: "kph;km/hr;KM/H;kmh;Km/h", 5280 * FOOT / 3600: "MPH;Mph", FOOT / 60: "fpm;Ft/Min"},
    "m": {1e-3: "MM;Mm", 1e-6: "um;micron", INCH / 1000: "mil;mils", FOOT: "Ft;FT", 3 * FOOT: "Yd", 1e-9: "nm"},
    "N": {1e3: "KN;kn", LBF: "lb;lbs;LBF", G: "kgf", 10: "daN"},
    "kg/s": {1 / 3600: "kg/hr;Kg/H;KG/HR", 1 / 3.6: "t/h;T/H;tph", POUND / 3600: "lb/hr;lbs/h"},
    "V": {1: "v;Volts;VDC;Vdc;V DC;Vrms", 1e-3: "mv;mVolt;mVdc", 1e3: "KV;kv", 1e6: "MV"},
    "A": {1: "Amps;AMPS;Adc;Arms", 1e-3: "ma;mAmps"},
    "ohm": {1e3: "kOhm;KOhms;kΩ;KΩ", 1e-3: "mOhm;mΩ", 1e6: "MOhm;MΩ"},
    "W": {1e3: "KW;kw;Kw", 550 * LBF * FOOT: "HP;hp", 75 * G: "PS"},
    "A s": {3600: "Ah;AH;Ahr;A-h", 3.6: "mAh;mAH", 1: "C;As"},
    "Pa*s": {1e-3: "cP;mPas;mPa.s;mPa·s", 1: "Pas"},
    "J/(kg*K)": {1: "J/kgK;J/kg K;J/kg/K;J/kg·K;J/(kg °C)", 1e3: "kJ/kg-K"},
    "W/(m*K)": {1: "W/mK;W/m K"},
    "W/(m^2*K)": {1: "W/m2K;W/m²K;W m-2 K-1"},
    "kg*m^2": {1: "kgm2;kg m²", 1e-4: "kgcm2"},
    "rad/(N*m)": {100: "rad/Ncm"},
    "(rad/s)/V": {pi / 30: "rpm/V"},
    "K/s": {1 / 60: "°C/min;degC/Min;deg C/min"},
    "degC": {1: "DegC;DEG C;Deg. C;℃;ºC;oC;degree_Celsius;degrees_C;Celsius;C"},
    "%": {1: "pct;%RH;Percent", 0.1: "‰", 1e-4: "PPM;µε;microstrain"},
    "1": {0.01: "%"},
    "(m/s)^2": {1: "J/kg"},
    "rpm": {60: "Hz", 1: "1/min"},
    "slpm": {1e-3: "sccm;SCCM"},
    "Nl/min": {1000 / 60: "Nm3/h;Nm³/hr"},
    "kPa(g)": {100: "barg;BarG;bar(g);bar g;bar [g]", LBF / INCH**2 / 1000: "psig;PSIG"},
}


@pytest.mark.parametrize("target", SPELLINGS)
def test_a_spelling_in_a_header_is_converted(target):
    found, expected = {}, {}
    for factor, spellings in SPELLINGS[target].items():
        for unit in spellings.split(";"):
            data = symid.read_data({"t": [0], f"y ({unit})": [1.0]}, convert_units=True)
            experiment = as_experiment(data, [], ["y"], units={"y": target})
            found[unit], expected[unit] = experiment.outputs[0, 0], factor
            found[unit] *= not about_units(experiment.notes)
    assert found == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("header", "target", "factor"),
    [
        ("y_mNm", "N m", 1e-3),
        ("y_l_min", "l/s", 1 / 60),
        ("y_kg_hr", "kg/s", 1 / 3600),
        ("y_m_per_s", "km/h", 3.6),
        ("y, rev/min", "rps", 1 / 60),
        ("y / KPa", "Pa", 1e3),
        ("y in lpm", "l/h", 60),
    ],
)
def test_a_unit_needs_no_brackets(header, target, factor):
    data = symid.read_data({"t": [0], header: [1.0]}, convert_units=True)
    assert as_experiment(data, [], ["y"], units={"y": target}).outputs[0, 0] == pytest.approx(factor)


def test_a_row_of_such_units_is_a_row_of_units(saved):
    data = symid.read_data(saved("Time,u,y\nMins,mNm,rev/min\n0,1,30\n1,1,60\n"), convert_units=True)
    found = as_experiment(data, ["u"], ["y"], units={"t": "s", "u": "N m", "y": "rad/s"})
    assert (found.time[1], found.inputs[1, 0], found.outputs[1, 0]) == pytest.approx((60, 1e-3, 2 * pi))


def test_a_gauge_pressure_is_an_atmosphere_below_an_absolute_one_and_a_doubt_beside_a_plain_one():
    assert conversion("barg", "kPa(a)") == pytest.approx((100, 101.325))
    assert conversion("bara", "barg") == pytest.approx((1, -1.01325))
    data = symid.read_data({"t": [0], "y (barg)": [2.0]}, convert_units=True)
    found = as_experiment(data, [], ["y"], units={"y": "kPa"})
    assert found.outputs[0, 0] == 200 and "both are taken as gauge" in about_units(found.notes)[0].text


@pytest.mark.parametrize("units", [("Nm3/h", "m3/h"), ("sccm", "ml/min"), ("1/s", "rad/s"), ("m", "s"), ("kg", "N")])
def test_a_likeness_is_not_enough(units):
    with pytest.raises(IncomparableError):
        conversion(*units)


@pytest.mark.parametrize(
    "units", [("ton", "kg"), ("MOHM", "ohm"), ("ML", "l"), ("dB/m", "dB/km"), ("Mft", "m"), ("Vpp", "V")]
)
def test_what_could_mean_several_things_is_not_guessed(units):
    with pytest.raises(UnknownUnitError):
        conversion(*units)
