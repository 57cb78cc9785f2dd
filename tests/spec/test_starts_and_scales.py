import jax
import numpy as np
import pytest
from building import noisy, ode, positive, static, transfer, values_of
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import symid

T = np.array([1.0, 1.5, 2, 3, 4.5, 6, 8, 10, 13, 16])


def dosed(**more):
    return ode("u - k*x", positive(k=0.2), 10, **more)


def level(k, t=T, u=0.5):
    return u / k + (10 - u / k) * np.exp(-k * t)


DATA = {"t": T, "u": np.full(10, 0.5), "x": noisy(level(0.3), 0.02)}


def test_initial_values_hold_at_the_start_time_and_results_have_the_datas_rows():
    model, slope = dosed(start_time=0), (level(0.2 + 1e-6) - level(0.2 - 1e-6)) / 2e-6
    found, compiled = symid.simulate(model, DATA, jacobian=True), symid.compile(model, DATA)
    assert_allclose([found.t, found.outputs["x"], found.jacobian["x"]["k"]], [T, level(0.2), slope], rtol=1e-7)
    assert_allclose(jax.jit(compiled.outputs)({"k": 0.4}, np.full(10, 2.0))[:, 0], level(0.4, u=2.0))
    assert compiled.cost() == pytest.approx(np.sum((level(0.2) - DATA["x"]) ** 2) / 2)
    expected = 0.2 * np.linalg.norm(slope) / np.linalg.norm(level(0.2))
    assert symid.sweep(model, DATA)["s_min"][0] == pytest.approx(expected)
    assert symid.sensitivity(model, {"t": T, "u": DATA["u"]}).to_dict()["s_min"] == pytest.approx(expected)


def test_a_fit_from_the_start_time_agrees_with_scipy_and_one_without_it_warns():
    result = symid.fit(dosed(start_time=0), DATA)
    best = least_squares(lambda p: level(p[0]) - DATA["x"], [0.2], xtol=1e-14).x[0]
    assert result.parameters["k"].value == pytest.approx(best) and result.outputs["x"].samples == 10
    assert symid.fit(dosed(start_time=0), DATA, split=0.7).validation.outputs["x"].samples == 3
    assert symid.simulate(result, DATA).outputs["x"] == pytest.approx(level(best))
    assert symid.estimator(dosed(start_time=0), DATA)(DATA["x"]).values["k"] == pytest.approx(best)
    for model, warns in ((dosed(), True), (dosed(start_time=0), False), (dosed(start_time=1), False)):
        assert any("start_time" in it for it in symid.fit(model, DATA).warnings) == warns
    assert not symid.simulate(dosed(), DATA | {"t": T + 1.7e9}).warnings


def test_a_dose_in_the_first_row_is_given_once_and_then():
    model = ode("u - k*x", {"k": 0.2}, 10, {"u": {"hold": "impulse"}}, start_time=0)
    found = symid.simulate(model, {"t": T, "u": np.eye(10)[0]}).outputs["x"]
    assert_allclose(found, 10 * np.exp(-0.2 * T) + np.exp(-0.2 * (T - 1)))


def test_start_times_that_cannot_hold_are_refused():
    with pytest.raises(symid.DataError, match="row 1: the first row is at t = 1, before the model's start_time of 2"):
        symid.simulate(dosed(start_time=2), DATA)
    with pytest.raises(symid.DataError, match="data row 3, column 'u'"):
        symid.simulate(dosed(start_time=0), DATA | {"u": np.where(T == 2, np.nan, 1)})
    with pytest.raises(symid.ModelError, match="start_time: it needs a model in continuous time"):
        static("a*x", {"a": 1.0}, start_time=0)
    with pytest.raises(symid.DataError, match="before the start_time"):
        symid.track(dosed(start_time=2), DATA)


def test_a_logarithmic_scale_gives_the_interval_of_the_logarithm():
    x = np.linspace(0, 1, 20)
    data = {"x": x, "y": noisy(np.log(1e-5) + 0 * x, 0.8)}
    found = symid.fit(static("log(k)", {"k": {"guess": 10.0, "scale": "log"}}), data).parameters["k"]
    plain = symid.fit(static("c", {"c": -1.0}), data).parameters["c"]
    assert_allclose(np.log([found.value, *found.interval]), [plain.value, *plain.interval], rtol=1e-5)
    with pytest.raises(symid.ModelError, match="above zero"):
        static("k*x", {"k": {"guess": -1.0, "scale": "log"}})


OMEGA = np.geomspace(0.1, 1e5, 60)
S = 1j * OMEGA


def spectrum(gain):
    return {"omega": OMEGA, "re": gain.real, "im": gain.imag}


def test_an_impedance_spectrum_with_a_fitted_order_agrees_with_scipy(tmp_path):
    def impedance(series, transfer, size, order, warburg):
        return series + 1 / (size * S**order + 1 / (transfer + warburg / np.sqrt(S)))

    truth = np.array([12.0, 400.0, 1e-5, 0.8, 90.0])
    measured = impedance(*truth) + noisy(0 * OMEGA, 1.0) + 1j * noisy(0 * OMEGA, 1.0, 1)
    result = symid.fit_frequency("randles_cell", spectrum(measured))
    best = least_squares(lambda p: (impedance(*p * truth) - measured).view(float), np.ones(5), "3-point", xtol=1e-14)
    stderr = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * 2 * best.cost / 115)
    assert_allclose(
        [(it.value, it.stderr) for it in result.parameters.values()], (truth * [best.x, stderr]).T, rtol=1e-4
    )
    symid.save_fit(result, tmp_path / "fit.json")
    line = symid.plots.nyquist(tmp_path / "fit.json", OMEGA).axes[0].lines[0]
    assert_allclose(line.get_xdata(), impedance(*best.x * truth).real, rtol=1e-5)
    assert symid.plots.bode(result).axes


def test_an_improper_block_in_a_loop_with_a_state_and_a_delay():
    tables = {"inputs": ["u"], "outputs": ["x"], "parameters": positive(K=1.0, D=0.2), "states": {"x": 0}}
    model = symid.load(tables | {"dynamics": {"x": "c - 2*x"}, "transfer": {"c": "(K + D*s)*(u - x)*exp(-1e-5*s)"}})
    loop = (3 + 0.5 * S) * np.exp(-1e-5 * S) / (S + 2)
    assert_allclose(list(values_of(symid.fit_frequency(model, spectrum(loop / (1 + loop)))).values()), [3, 0.5])


@pytest.mark.parametrize(("entry", "cause"), [("K*(s^2 + 1)/(s + 1) * u", "improper"), ("K*u/sqrt(s)", "whole powers")])
def test_a_block_without_states_is_refused_in_time_and_undecided(entry, cause):
    model, data = transfer(entry, {"K": 1.0}), {"t": T, "u": T, "y": T}
    for use in (
        symid.simulate,
        symid.fit,
        symid.sweep,
        symid.track,
        symid.sensitivity,
        lambda it, _: symid.linearise(it),
    ):
        with pytest.raises(symid.ModelError, match=f"transfer.y: .*{cause}.*symid frequency"):
            use(model, data)
    assert symid.check(model).parameters == {"K": "undecided"}
