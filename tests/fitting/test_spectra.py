"""Several frequency responses, and the forms in which one arrives."""

import control
import numpy as np
import pandas as pd
import pytest
from building import values_of
from scipy import optimize

import symid

OMEGA = np.geomspace(0.01, 100, 40)
CELL = {
    "inputs": ["i"],
    "outputs": ["v"],
    "constants": {"area": 1},
    "parameters": {"R0": {"guess": 1, "min": 0}, "R1": {"guess": 1, "min": 0}, "C": {"guess": 1, "min": 0}},
    "transfer": {"v": "(R0 + R1/(R1*C*s + 1))/area * i"},
}
STUDY = {"cold": {"area": 2, "R1": "high"}, "warm": {"area": 2, "R1": "low"}, "small": {"area": 0.5, "R1": "low"}}
TRUTH = {"cold": (2, 6), "warm": (2, 3), "small": (0.5, 3)}


def impedance(r0, r1, c, area=1):
    return (r0 + r1 / (r1 * c * 1j * OMEGA + 1)) / area


def table(gain, seed=0, **more):
    gain = gain + 0.01 * np.random.default_rng(seed).normal(size=(len(gain), 2)) @ [1, 1j]
    return pd.DataFrame({"omega": OMEGA, "re": gain.real, "im": gain.imag, **more})


def study():
    each = enumerate(TRUTH.items())
    return [table(impedance(2, r1, 0.5, area), seed, condition=name) for seed, (name, (area, r1)) in each]


def test_spectra_under_conditions_give_scipys_joint_fit():
    tables = study()

    def errors(p):
        gains = (impedance(p[0], p[2 if r1 == 6 else 3], p[1], area) for area, r1 in TRUTH.values())
        return np.concatenate([it - (own.re + 1j * own.im) for it, own in zip(gains, tables, strict=True)]).view(float)

    expected = optimize.least_squares(errors, [2, 0.5, 6, 3], xtol=1e-14).x
    model = symid.load(CELL).with_conditions(STUDY)
    result = symid.fit_frequency(model, pd.concat(tables), starts=1)
    assert values_of(result) == pytest.approx(dict(zip(["R0", "C", "R1_high", "R1_low"], expected, strict=True)))
    assert not result.doubts and list(result.to_dict()["conditions"]) == list(STUDY)
    assert len(symid.plots.nyquist(result).axes[0].lines) == 6
    alone = symid.fit_frequency(model.under("small"), pd.concat(tables), starts=1)
    assert values_of(alone) == pytest.approx({"R0": 2, "R1_low": 3, "C": 0.5}, rel=0.01)


def test_spectra_that_differ_are_a_doubt_until_each_has_its_own_value():
    tables = [table(impedance(2, r1, 0.5), seed) for seed, r1 in enumerate([3, 3.3])]
    assert "R1" in symid.fit_frequency(CELL, tables, starts=1).doubts["experiments_differ"]
    own = CELL | {"parameters": CELL["parameters"] | {"R1": {"guess": 1, "per_experiment": True}}}
    result = symid.fit_frequency(own, tables, weights="relative", starts=1)
    assert values_of(result) == pytest.approx({"R0": 2, "R1[1]": 3, "R1[2]": 3.3, "C": 0.5}, rel=0.01)


def test_spectra_in_other_units_than_the_first_are_a_doubt():
    first, second = (table(impedance(2, 3, 0.5)).rename(columns={"re": f"re ({it})"}) for it in ("ohm", "kohm"))
    assert "units" in symid.fit_frequency(CELL, [first, second], starts=1).doubts


def test_each_spectrum_by_itself():
    spectra = {r1: table(impedance(2, r1, 0.5), r1) for r1 in (3, 4)} | {5: {"omega": OMEGA, "re": OMEGA}}
    found = symid.fit_frequency_each(CELL, spectra, starts=1)
    single = symid.fit_frequency(CELL, spectra[4], starts=1).parameters["R1"]
    assert found["R1"][:2].tolist() == pytest.approx([3, 4], rel=0.01) and "needs f" in found["reason"][2]
    assert (found["R1"][1], found["low.R1"][1]) == pytest.approx((single.value, single.interval[0]))
    with pytest.raises(symid.SymidError, match="relative"):
        symid.fit_frequency_each(CELL, spectra, weights="relativ")


def test_the_command_takes_spectra_together_and_each(cli, tmp_path):
    symid.load(CELL).save(model := tmp_path / "cell.toml")
    pd.DataFrame(STUDY).T.rename_axis("condition").to_csv(conditions := tmp_path / "study.csv")
    files = [tmp_path / f"{name}.csv" for name in STUDY]
    for file, own in zip(files, study(), strict=True):
        own.drop(columns="condition").to_csv(file, index=False)
    common = ("frequency", model, *files, "--conditions", conditions, "--starts", 1, "--json")
    joint = cli(*common, "--plot", tmp_path / "joint.png").json["parameters"]
    assert (joint["R1_high"]["value"], joint["R1_low"]["value"]) == pytest.approx((6, 3), rel=0.01)
    fits = cli(*common, "--each", "--output", tmp_path / "each.csv").json["fits"]
    assert [it["parameters"]["R0"]["value"] for it in fits] == pytest.approx([2, 2, 2], rel=0.01)
    assert cli("frequency", model, *files, "--each", "--save", tmp_path / "fit.json").status == 2


def test_rest_rows_are_left_out_and_the_others_keep_their_lines(tmp_path):
    rests = pd.DataFrame({"omega": [0, 0, np.nan], "re": [0, 7, np.nan], "im": [0, 0, 0]})
    clean = table(impedance(2, 3, 0.5))
    pd.concat([rests, clean, clean[:2].assign(re=0, im=0)]).to_csv(path := tmp_path / "cell.csv", index=False)
    result = symid.fit_frequency(CELL, path, weights="relative", starts=1)
    assert values_of(result) == pytest.approx(values_of(symid.fit_frequency(CELL, clean, weights="relative", starts=1)))
    assert any(
        "left out 5 row(s) at the frequency 0 or without a gain, the first in line 2" in it for it in result.warnings
    )
    pd.concat([rests, clean.assign(omega=-OMEGA)]).to_csv(path, index=False)
    with pytest.raises(symid.DataError, match="line 5: 'omega' needs a value above zero"):
        symid.fit_frequency(CELL, path)


def test_a_response_of_python_control():
    lag, omega = control.tf([2], [3, 1]), np.geomspace(0.01, 3, 30)
    for measured in (control.frd(lag, omega), control.frequency_response(control.c2d(lag, 0.5), omega)):
        found = symid.fit_frequency("first_order", measured, starts=1)
        assert values_of(found) == pytest.approx({"K": 2, "tau": 3}, rel=1e-3)
        assert [it.guess for it in symid.bode_guess(measured).parameters] == pytest.approx([2, 3], rel=0.05)
    two = control.frd(control.tf([[[1], [2]]], [[[1, 1], [3, 1]]]), omega)
    model = {
        "inputs": ["a", "b"],
        "outputs": ["y"],
        "parameters": {"K": 1, "T": 1},
        "transfer": {"y": "a + K/(T*s + 1)*b"},
    }
    assert values_of(symid.fit_frequency(model, two, input="b", starts=1)) == pytest.approx({"K": 2, "T": 3})
    with pytest.raises(symid.DataError, match="take one path"):
        symid.bode_guess(two)
