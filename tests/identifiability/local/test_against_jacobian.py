"""On random small models, the verdicts agree with the singular values of the runner's Jacobian."""

import random

import numpy as np
import pytest

import symid
from symid.identifiability.check import check

NAMES = "abcde"
SHAPES = ["{}", "{}", "{}", "{0}/(1 + {0}^2)", "tanh({})", "sin({})", "{}*u"]


def random_model(seed):
    """Two stable states, with coefficients that share five parameters in random ways."""
    rng = random.Random(seed)

    def coefficient():
        return rng.choice(["{}", "{}", "{}*{}", "{}/{}", "({} + {})/2", "1"]).format(*rng.sample(NAMES, 2))

    def term(signal):
        return f"{coefficient()}*{rng.choice(SHAPES).format(signal)}"

    rates = {"x": f"{term('u')} - {coefficient()}*x", "z": f"{term('x')} - {coefficient()}*z"}
    if rng.random() < 0.4:
        rates["x"] += f" - {term('z')}/4"
    document = {
        "inputs": ["u"],
        "parameters": {name: rng.uniform(0.6, 1.4) for name in NAMES},
        "states": {x: rng.choice([0, 0, 0.8, {"guess": rng.uniform(0.5, 1.5)}, "steady", "a"]) for x in rates},
        "outputs": {"y": f"{coefficient()}*{rng.choice(['z', 'z', 'z', 'x', '(x + z)'])}"},
    }
    if seed % 2:
        return symid.load(document | {"sample_time": 0.5, "updates": {x: f"{x} + ({f})/2" for x, f in rates.items()}})
    return symid.load(document | {"dynamics": rates})


@pytest.mark.parametrize("seed", range(8))
def test_verdicts_agree_with_the_numerical_rank(seed):
    model = random_model(seed)
    data = symid.Data(t=0.5 * np.arange(60), u=np.random.default_rng(seed).uniform(-0.5, 2, 30).repeat(2))
    jacobian = np.asarray(symid.compile(model, data).jacobian({}))[:, 0, :]
    _, sizes, directions = np.linalg.svd(jacobian)
    null = directions[sizes < 1e-8 * sizes[0]]
    names = [unknown.name for unknown in model.unknowns]

    result = check(model, time_limit=0, seed=seed)

    moving = np.linalg.norm(null, axis=0) > 1e-5
    assert result.parameters == {
        name: "unidentifiable" if moves else "identifiable" for name, moves in zip(names, moving, strict=True)
    }
    assert len(result.fix) == len(null)
    assert result.free_directions == np.sum(np.linalg.svd(null[:, : len(NAMES)], compute_uv=False) > 1e-5)
