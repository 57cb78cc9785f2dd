"""Events that meet at one instant. The expected values follow from SBML's rules by hand."""

import numpy as np
import pytest
from networks import sbml
from numpy.testing import assert_allclose

import symid

T = np.array([0.0, 0.5, 2.0])


@pytest.fixture
def simulated(tmp_path):
    def simulate(events, **options):
        changed = {name: 0.0 for _, resets, *_ in events.values() for name in resets}
        text = sbml({"A": 2.0}, {"k": 1.0, **changed}, [({"A": 1}, {}, "k*A", {})], free=changed, events=events)
        (tmp_path / "model.xml").write_text(text)
        return symid.simulate(tmp_path / "model.xml", {"t": T}, **options)

    return simulate


def test_persistence_the_moment_of_the_values_and_priorities(simulated):
    events = {
        "stays": ("2*A < 2 && gate < 1", {"kept": "1"}),
        "lapses": ("A < 1 && gate < 1", {"lost": "1"}, {"persistent": False}),
        "early": ("A < 1", {"old": "gate + 10*time"}),
        "late": ("A < 1", {"new": "gate"}, {"early": False}),
        "last": ("A < 1", {"gate": "3*gate"}, {"early": False, "priority": "-1"}),
        "first": ("A < 1", {"gate": "gate + 2"}, {"priority": "5"}),
    }
    result = simulated(events, jacobian=True)
    expected = {"kept": 1, "lost": 0, "old": 10 * np.log(2), "new": 2, "gate": 6}
    assert {name: result.outputs[name][-1] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert result.jacobian["old"]["k"][-1] == pytest.approx(-10 * np.log(2), rel=1e-4)


def test_events_at_time_zero_set_off_others_and_instants_exclude_each_other(simulated):
    events = {
        "start": ("time >= 0", {"x": "1"}),
        "follows": ("x > 0.5", {"y": "x + 1"}, {"initial": True}),
        "held": ("time >= 0", {"z": "1"}, {"initial": True}),
        "past": ("time == -k", {"z": "2"}),
        "yes": ("time == 1 && A < 1", {"w": "5"}),
        "no": ("time == 1 && A >= 1", {"w": "w + 7"}),
    }
    found = simulated(events).outputs
    assert_allclose([found[name] for name in "xyzw"], [[1, 1, 1], [2, 2, 2], [0, 0, 0], [0, 0, 5]])


def test_an_event_at_the_start_needs_a_start_time():
    events = {"kick": {"when": "x < 1", "set": {"x": 2}, "at_start": True}}
    with pytest.raises(symid.ModelError, match="needs start_time"):
        symid.load({"outputs": ["x"], "states": {"x": 0}, "events": events})
