import pytest

import symid
from symid.identifiability import check as checking
from symid.identifiability.uniqueness.verdicts import findings


def _model(parameters, y, *, dynamics=None, states=None, inputs="u", **tables):
    document = {
        "inputs": inputs.split() if isinstance(inputs, str) else inputs,
        "parameters": {name: {} for name in parameters.split()} if isinstance(parameters, str) else parameters,
        "outputs": y if isinstance(y, dict) else {"y": y},
        **tables,
    }
    if dynamics:
        document["updates" if "sample_time" in tables else "dynamics"] = dynamics
        document["states"] = dict.fromkeys(dynamics, 0) | (states or {})
    return symid.load(document)


@pytest.fixture
def model():
    """A model from its parameters and its output `y`. The input is `u`, and states start at 0, unless given."""
    return _model


@pytest.fixture
def motor():
    return _model(
        "K R J B", "w", dynamics={"w": "(K*current - B*w)/J"}, definitions={"current": "(u - K*w)/R"}, name="motor"
    )


@pytest.fixture
def check_here(monkeypatch):
    """`check` with the global test in this process, which saves starting one for each small model."""

    def run(system, asked, seed, seconds):
        return list(findings(system, asked, seed)), "finished"

    monkeypatch.setattr(checking, "run_global_test", run)
    return checking.check
