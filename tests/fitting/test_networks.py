import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import symid

MOTOR = {
    "inputs": ["u"],
    "outputs": ["v"],
    "parameters": {"J": {"guess": 1.0, "min": 0}},
    "networks": {"friction": {"ranges": [[-2, 2]], "size": 1.0}},
    "states": {"v": 0},
    "dynamics": {"v": "(u - friction(v))/J"},
}


def friction(v):
    return 0.5 * np.tanh(4 * v) + 0.15 * v**3


def test_friction_is_learnt_beside_a_physical_parameter(cli, tmp_path):
    random = np.random.default_rng(0)
    levels, v = random.uniform(-2, 2, 40), [0.0]
    for u in levels:
        times = 0.1 * np.arange(1, 16)
        v += list(
            solve_ivp(lambda _, x, u=u: (u - friction(x)) / 0.6, (0, times[-1]), v[-1:], t_eval=times, rtol=1e-9).y[0]
        )
    data = {"t": 0.1 * np.arange(600), "u": np.repeat(levels, 15), "v": v[:-1] + 0.01 * random.normal(size=600)}
    result = symid.fit(MOTOR, data)
    assert result.converged and not result.doubts and "friction_a1" not in repr(result)
    assert abs(result.parameters["J"].value - 0.6) < 3 * result.parameters["J"].stderr < 0.01
    assert symid.plots.networks(result).axes[0].get_xlabel() == "v"
    speeds = np.linspace(-1.6, 1.6, 30)
    value, half = result.network("friction", speeds)
    assert_allclose(value, friction(speeds), atol=0.02)
    assert (
        np.mean(np.abs(value - friction(speeds)) < half) > 0.7
        and half.max() < 0.03 < result.network("friction", 4)[1][0]
    )
    result.to_model().save(model := tmp_path / "motor.toml")
    assert_allclose(symid.simulate(model, data).outputs["v"], result.records[0].simulated[:, 0], atol=1e-4)
    symid.Data(data).to_frame().to_csv(source := tmp_path / "run.csv", index=False)
    assert cli("fit", model, source, "--plot-networks", tmp_path / "friction.png").status == 0
    assert (tmp_path / "friction.png").stat().st_size


def test_two_arguments_and_the_penalty():
    a, b, noise = np.random.default_rng(0).uniform(0, 1, (3, 300))
    data = {"a": a, "b": 100 * b, "y": 50 * a * b + noise - 0.5}

    def error(penalty):
        network = {"ranges": [[0, 1], [0, 100]], "size": 50, "hidden": 4, "penalty": penalty}
        result = symid.fit({"inputs": ["a", "b"], "networks": {"f": network}, "outputs": {"y": "f(a, b)"}}, data)
        return np.abs(result.network("f", a, 100 * b)[0] - 50 * a * b).max()

    assert error(1) < 0.6 and error(1e6) > 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"networks": {"friction": {"ranges": [-2, 2], "size": 1}}}, "a range for each argument"),
        ({"networks": {"friction": {"ranges": [[2, 2]], "size": 1}}}, "a lowest and a higher"),
        ({"networks": {"friction": {"ranges": [[0, 2]], "size": 1, "hidden": 10**6}}}, "limit of 32"),
        ({"networks": {"friction": {"ranges": [[0, 2]]}}}, "needs size"),
        ({"dynamics": {"v": "u - friction"}}, "is a network"),
        ({"dynamics": {"v": "friction(u, v)"}}, "1 argument"),
        ({"constants": {"friction_c": 1}}, "a network's weight"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(symid.ModelError, match=message):
        symid.load(MOTOR | change)
