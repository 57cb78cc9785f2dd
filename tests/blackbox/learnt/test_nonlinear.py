import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import symid
from symid.blackbox.learnt.scaled import Setting
from symid.blackbox.nonlinear.network import Network
from symid.blackbox.statespace.search import search


def hammerstein(u):
    return lfilter([0, 0.3, 0.1], [1, -1.2, 0.5], np.clip(u, -0.6, 1.0))


def wiener(u):
    return np.tanh(lfilter([0, 0.3, 0.1], [1, -1.2, 0.5], u) + 0.3)


def both(u):
    between = lfilter([0, 0.5], [1, -0.6], u)
    return lfilter([0, 0.4], [1, -1.0, 0.6], np.where(between > 0.2, 0.2 + 0.3 * (between - 0.2), between))


def bilinear(u):
    y = np.zeros(len(u))
    for k in range(1, len(u)):
        y[k] = 0.6 * y[k - 1] + 0.5 * u[k - 1] - 0.25 * y[k - 1] * u[k - 1]
    return y


def pendulum(u):
    y, speed = np.zeros(len(u)), 0.0
    for k in range(1, len(u)):
        speed += 0.4 * (0.45 * u[k - 1] - np.sin(y[k - 1]) - 0.3 * speed - 0.5 * speed * abs(speed))
        y[k] = y[k - 1] + 0.4 * speed
    return y


def record(plant, rows=1500, seed=0, size=1.0):
    random = np.random.default_rng(seed)
    u = size * np.repeat(random.uniform(-1.7, 1.7, rows // 3), 3)
    y = plant(u)
    return {"t": 0.5 * np.arange(rows), "u": 10 + 4 * u, "y": 100 * (y + 0.01 * y.std() * random.normal(size=rows))}


@pytest.mark.parametrize(
    ("plant", "structure"),
    [
        (hammerstein, "hammerstein"),
        (wiener, "wiener"),
        (both, "wiener_hammerstein"),
        (bilinear, "polynomial"),
        (pendulum, "network"),
    ],
)
def test_each_structure_reaches_the_noise_and_is_an_ordinary_model(plant, structure, tmp_path):
    data, fresh = record(plant), record(plant, seed=1, size=0.9)
    result = symid.nonlinear(data, structure=structure, validate=fresh, budget=6)
    assert result.structure == structure and result.validation["y"].fit_percent > 98.4
    assert result.search["linear"][1] > 4 * result.search[structure][1]
    result.to_model().save(tmp_path / "model.toml")
    beyond = record(plant, 90, size=1.5)
    simulation = symid.simulate(tmp_path / "model.toml", beyond)
    assert_allclose(simulation.outputs["y"], result.simulate(beyond)["y"], atol=1e-6)
    assert any("'u' reaches" in it and "outside the range" in it for it in simulation.warnings)
    assert not symid.simulate(tmp_path / "model.toml", data).warnings
    if structure == "polynomial":
        assert {term for _, term, _ in result.terms} == {"1", "y(k - 1)", "u(k - 1)", "y(k - 1)*u(k - 1)"}
        assert symid.fit(result, data, starts=1).outputs["y"].rmse == pytest.approx(result.outputs["y"].rmse, rel=1e-3)
    if structure == "hammerstein":
        ((x, y),) = result.curves
        assert abs(np.corrcoef(y, np.clip((x - 10) / 4, -0.6, 1))[0, 1]) > 0.9995


@pytest.mark.parametrize(
    ("plant", "expected"),
    [(hammerstein, ("u (V)", "out of the curve (scaled)")), (wiener, ("into the curve (scaled)", "y (mm)"))],
)
def test_the_units_of_a_record_reach_the_curve_and_the_sample_time(plant, expected):
    data = dict(zip(("t (min)", "u (V)", "y (mm)"), record(plant, 600).values(), strict=True))
    result = symid.nonlinear(data, structure=plant.__name__, budget=2)
    curve = symid.plots.learnt(result).axes[-1]
    assert (curve.get_xlabel(), curve.get_ylabel()) == expected
    for it in (result, symid.statespace(data, order=2), symid.arx(data, (1, 1, 1))):
        assert "sample time 0.5 min" in " ".join(str(it).split())


def test_the_simplest_adequate_structure_is_chosen_within_the_budget():
    shown = []
    result = symid.nonlinear([record(wiener, 600, k) for k in range(2)], budget=5, progress=shown.append)
    assert result.structure == "wiener" and len(result.search) == 6 and len(shown) > 10 and not result.doubts


def test_it_says_when_a_linear_model_does_as_well():
    result = symid.nonlinear(record(lambda u: lfilter([0, 1], [1, -0.8], u)), structure="hammerstein", budget=2)
    assert "a linear model does as well" in result.warnings[0]
    u = np.random.default_rng(0).choice([0.0, 1.0], 300)
    result = symid.nonlinear({"u": u, "y": lfilter([0, 1], [1, -0.8], u)})
    assert result.structure == "linear" and "poor_input" in result.doubts


@pytest.mark.parametrize("structure", ["hammerstein", "polynomial"])
def test_several_signals(structure):
    a, b = np.random.default_rng(0).uniform(-1, 1, (2, 800))
    first = lfilter([0, 1], [1, -0.7], a**2 + b)
    data = {"a": a, "b": b, "x": first, "z": lfilter([0, 1], [1, -0.3], b) + first}
    result = symid.nonlinear(data, inputs=["a", "b"], outputs=["x", "z"], structure=structure, budget=4, split=0.8)
    assert min(it.fit_percent for it in result.validation.values()) > 99
    assert_allclose(
        symid.simulate(result, data | {"t": np.arange(800)}).outputs["z"], result.simulate(data)["z"], atol=1e-8
    )
    with pytest.raises(symid.SymidError, match="takes one input and one output"):
        symid.nonlinear(data, inputs=["a", "b"], outputs="x", structure="wiener_hammerstein")


def test_the_jacobian_across_chunks_against_differences():
    random = np.random.default_rng(0)
    shapes = {"linear": (3, 4), "inner": (2, 4), "outer": (3, 2)}
    model = Network({name: 0.3 * random.normal(size=it) for name, it in shapes.items()}, {}, [np.ones(2)])
    u, direction = random.normal(size=(700, 1)), 1e-6 * random.normal(size=model.size + 2)
    jacobian = np.concatenate([it for _, it in model.jacobians(u, model.run(u, np.ones(2))[0])])
    ends = [model.moved_to(model.flat + it[:-2], []).simulate(u, 1 + it[-2:]) for it in (direction, -direction)]
    assert_allclose(jacobian @ direction, (ends[0] - ends[1]) / 2, atol=1e-13)


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(symid.DataError, match=r"60 rows in 1 record\(s\) are too few"):
        symid.nonlinear(record(wiener, 60))
    with pytest.raises(symid.DataError, match="the input 'u' never changes"):
        symid.nonlinear(record(wiener, size=0) | {"y": np.arange(1500)})
    with pytest.raises(symid.SymidError, match="budget"):
        symid.nonlinear(record(wiener), budget=0)


def slow_tank(seed, rows):
    random = np.random.default_rng(seed)
    u, y = np.repeat(random.normal(size=rows // 50 + 1), 50)[:rows], np.ones(rows)
    for k in range(1, rows):
        y[k] = max(y[k - 1] + 0.03 * (1 + np.tanh(u[k - 1]) - np.sqrt(y[k - 1])), 0)
    return {"t": np.arange(rows), "u": u, "y": y + 0.01 * y.std() * random.normal(size=rows)}


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_an_equation_stays_bounded_on_fresh_inputs_or_says_that_it_does_not(seed):
    # On each of these records, the equation that fits best diverges on most others.
    result = symid.nonlinear(slow_tank(seed, 2500), structure="polynomial")
    largest = np.max([np.abs(result.simulate(slow_tank(100 + k, 1500))["y"]) for k in range(8)])
    assert ("unstable" in result.doubts) == (not largest < 8)


def test_a_network_starts_without_the_states_that_distortion_lends_a_linear_model():
    orders = []
    for seed in range(6):
        found = search(
            Setting.of(record(pendulum, 3000, seed), "u", "y", None, None, 8).scaled, False, False, None, 8, str
        )
        orders.append((len(found.lean.poles), len(found.partial.poles)))
    lean, best = np.transpose(orders)
    assert np.median(lean) == 2 and np.all(lean <= best) and np.any(lean < best), orders
