import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.signal import dlsim, lfilter

import symid
from symid.blackbox.statespace.sections import Refinement, Sections


def plant(order, inputs, outputs, seed):
    random, pairs = np.random.default_rng(seed), order // 2
    poles = random.uniform(0.7, 0.98, pairs) * np.exp(1j * np.linspace(0.1, 2.6, pairs))
    a = block_diag(*([[it.real, it.imag], [-it.imag, it.real]] for it in poles), *[[[0.9]]] * (order % 2))
    return a, random.normal(size=(order, inputs)), random.normal(size=(outputs, order)), np.zeros((outputs, inputs))


def record(system, rows, noise, seed):
    """With the clean outputs, and the arguments that name its signals."""
    random = np.random.default_rng(seed)
    u = random.normal(size=(rows, system[1].shape[1]))
    clean = dlsim((*system, 1), u, x0=random.normal(size=len(system[0])))[1] * 1e3 + 5e3
    y = clean + noise * clean.std(axis=0) * random.normal(size=clean.shape)
    names = {key: [f"{key[0]}{k}" for k in range(it.shape[1])] for key, it in (("inputs", u), ("outputs", y))}
    columns = zip([*names["inputs"], *names["outputs"]], np.hstack([u + 40, y]).T, strict=True)
    return {"t": 0.1 * np.arange(rows), **dict(columns)}, clean, names


def error_of(simulated, clean):
    return np.linalg.norm(np.column_stack(list(simulated.values())) - clean) / np.linalg.norm(clean - clean.mean(0))


@pytest.mark.parametrize(
    ("order", "inputs", "outputs", "seed"), [(1, 1, 1, 0), (4, 1, 1, 1), (5, 2, 3, 2), (8, 3, 2, 3)]
)
def test_order_and_poles_are_recovered(order, inputs, outputs, seed):
    system = plant(order, inputs, outputs, seed)
    data, clean, names = record(system, 2000, 0.05, seed)
    result = symid.statespace(data, **names, split=0.8)
    assert (result.order, result.focus, result.doubts) == (order, "simulation", {})
    assert_allclose(np.sort_complex(result.poles), np.sort_complex(np.linalg.eigvals(system[0])), atol=0.02)
    assert error_of(result.simulate(data), clean) < 0.012
    assert_allclose([it.fit_percent for it in result.validation.values()], 95, atol=0.8)


def test_exact_data_gives_the_exact_model_and_its_modes():
    a = control.c2d(control.tf([25], [1, 1, 25]), 0.1)
    data, clean, names = record(control.ssdata(control.ss(a)), 300, 0, 0)
    result = symid.statespace(data, **names)
    (mode,) = result.modes
    assert_allclose([mode["frequency"], mode["damping"]], [5 / (2 * np.pi), 0.1], rtol=1e-7)
    assert control.dcgain(control.ss(*result.matrices, 0.1)) == pytest.approx(1e3)
    assert control.dcgain(symid.to_control(result)) == pytest.approx(1e3)
    assert error_of(symid.simulate(result, data).outputs, clean) < 1e-7


def test_the_model_is_refitted_like_any_other():
    data, _, names = record(plant(3, 1, 1, 0), 500, 0.05, 0)
    result = symid.statespace(data, **names)
    again = symid.fit(result, data, starts=1)
    assert again.converged and not any(it.status for it in again.parameters.values())
    assert again.outputs["o0"].rmse == pytest.approx(result.outputs["o0"].rmse, rel=1e-3)


def test_thirty_outputs_and_sixty_states(tmp_path):
    data, clean, names = record(plant(60, 3, 30, 1), 2000, 0.02, 1)
    result = symid.statespace(data, 60, **names)
    assert error_of(result.simulate(data), clean) < 0.01
    result.to_model().save(tmp_path / "large.toml")
    assert_allclose(symid.simulate(tmp_path / "large.toml", data).outputs["o7"], result.simulate(data)["o7"], rtol=1e-6)


@pytest.mark.parametrize(("pole", "gain"), [(0.9, 0.8), (1.0, 0.8), (1.1, 1.2)])
def test_a_plant_under_feedback_is_recovered(pole, gain):
    random, rows = np.random.default_rng(0), 6000
    r, v = random.normal(size=rows), lfilter([1, 0.5], [1, -0.6], 0.2 * random.normal(size=rows))
    y = lfilter([0, 0.5], [1, 0.5 * gain - pole], r - gain * v) + v
    data = {"t": np.arange(rows), "u": r - gain * y, "y": y}
    result = symid.statespace(data)
    a, b, c, _ = result.matrices
    pulses = [(c @ np.linalg.matrix_power(a, k) @ b).item() for k in range(4)]
    assert result.focus == "prediction" and not result.doubts
    assert_allclose(pulses, 0.5 * pole ** np.arange(4), rtol=0.06)
    told = symid.statespace(data, 1)
    assert told.poles[0] == pytest.approx(pole, abs=0.03) or "noise_model" in told.doubts
    assert told.order == 1 and (pole >= 1 or not told.doubts)
    assert "feedback" in symid.statespace(data, 2, focus="simulation").doubts


def test_a_drift_makes_no_stable_plant_unstable():
    data, _, names = record(plant(2, 1, 1, 0), 1500, 0.05, 0)
    data["o0"] = data["o0"] + 3 * data["o0"].std() * np.linspace(0, 1, 1500) ** 3
    result = symid.statespace(data, **names)
    assert np.abs(result.poles).max() < 1 and result.doubts


def test_experiments_with_gaps_and_their_own_starts():
    system = plant(4, 1, 2, 5)
    records = [record(system, rows, 0.02, rows) for rows in (150, 400, 90)]
    records[1][0]["o1"][100:120] = np.nan
    result = symid.statespace([it[0] for it in records], **records[0][2], validate=record(system, 400, 0.02, 9)[0])
    assert result.order == 4 and result.validation["o0"].fit_percent > 97
    assert all(
        error_of(result.simulate(data, experiment=k + 1), clean) < 0.01 for k, (data, clean, _) in enumerate(records)
    )


@pytest.mark.parametrize("order", [1, 4, 5])
def test_the_gradient_against_differences(order):
    random = np.random.default_rng(order)
    z, y = ([random.normal(size=(rows, 2)) for rows in (40, 60)] for _ in "zy")
    refinement = Refinement(z, y, 1)
    x = 0.5 * random.normal(size=5 * order)
    slopes = [
        (refinement._point(x + h, order).cost - refinement._point(x - h, order).cost) / 4e-6
        for h in 1e-6 * np.eye(len(x))
    ]
    assert_allclose(refinement._point(x, order).sums()[1], slopes, atol=1e-5)
    a, b, *_ = plant(order, 2, 1, 0)
    sections, change = Sections.of(a, b, 1)
    assert_allclose(sections.a @ change, change @ a, atol=1e-10)


def test_what_cannot_be_fitted_is_refused():
    data, _, names = record(plant(2, 1, 1, 0), 60, 0.05, 0)
    with pytest.raises(symid.DataError, match="60 rows are too few for order 20; they allow"):
        symid.statespace(data, 20, **names)
    with pytest.raises(symid.DataError, match="the input 'i0' never changes"):
        symid.statespace(data | {"i0": np.ones(60)}, **names)
    with pytest.raises(symid.DataError, match="10 rows with every output are too few"):
        symid.statespace({name: it[:10] for name, it in data.items()}, **names)
    sine = np.sin(0.3 * np.arange(400))
    assert "poor_input" in symid.statespace({"u": sine, "y": lfilter([0, 1], [1, -0.8], sine)}, 4).doubts
