"""Scores on fresh records, the choice among models, and the plots that show what is wrong."""

import numpy as np
import pytest
from faulty import FAULTS, PLANTS, Fault, records, through

import symid
from symid import plots
from symid.assessment.selection import HeldOut, Margin, simplest
from symid.assessment.validation import Visited

MASS = PLANTS["mass"]
METHODS = {
    "fit": lambda data, **options: symid.fit(MASS.model, data, starts=1, **options),
    "arx": lambda data, **options: symid.arx(data, MASS.orders, structure="oe", **options),
    "statespace": lambda data, **options: symid.statespace(data, 2, **options),
}


def drawn(fault, seed=0):
    return records(MASS, fault, np.random.default_rng(seed))


@pytest.mark.parametrize("method", METHODS)
def test_each_record_has_its_own_score(method):
    fresh = [*drawn(Fault(), 1), *drawn(Fault(noise=0.1), 2)]
    found = METHODS[method]([*drawn(Fault()), *drawn(Fault(noise=0.03), 3)], validate=fresh).to_dict()
    for key, ratio in (("record_scores", 1.5), ("validation_record_scores", 5)):
        quiet, noisy = (it["y"]["rmse"] for it in found[key].values())
        assert noisy / quiet == pytest.approx(ratio, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_model_that_fails_on_fresh_data_is_unreliable(method):
    result = METHODS[method](drawn(Fault()), validate=drawn(Fault(gains=(-1.0,)), 1))
    assert (result.grade, "validation" in result.doubts) == ("unreliable", True)


def test_a_few_rows_do_not_throw_a_slow_state_far_off():
    def record(seed):
        random = np.random.default_rng(seed)
        u = np.repeat(random.uniform(-1, 1, 100), 30)
        y = through([1], [3, 1], u, 1) + through([6], [400, 1], u, 1) + through([2], [60, 1], u, 1)
        return {"t": np.arange(3000), "u": u, "y": y + 0.03 * random.normal(size=3000)}

    result = symid.statespace(record(0), 3, validate=record(1), initial_samples=6)
    assert result.validation["y"].rmse < 0.3


def test_the_likeliest_state_is_the_posterior_mean():
    random = np.random.default_rng(0)
    states = random.normal(size=(500, 3)) @ random.normal(size=(3, 3)) + 5
    effects, wanted = random.normal(size=(2, 1, 3)), random.normal(size=(2, 1))
    mean, covariance, h = states.mean(axis=0), np.cov(states.T, bias=True), effects[:, 0]
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + 0.25 * np.eye(2))
    found = Visited.of(states, np.array([0.5])).likeliest(effects, wanted)
    assert found == pytest.approx(mean + gain @ (wanted[:, 0] - h @ mean))


def test_the_simplest_model_within_a_standard_error_is_chosen():
    def held_out(*errors):
        return HeldOut(np.mean(errors), np.array(errors))

    best = held_out(1.0, 1.0, 1.0, 1.0)
    steadily_worse, now_and_then_worse = held_out(1.1, 1.1, 1.1, 1.1), held_out(1.6, 0.6, 1.6, 0.6)
    assert simplest([steadily_worse, now_and_then_worse, best], Margin()) == 1
    assert simplest([steadily_worse, best], Margin(least=0.2)) == 0
    assert simplest([now_and_then_worse, best], Margin(most=0.05)) == 1


def test_plots_show_the_worst_experiments_with_their_errors():
    data = [drawn(Fault(noise=0.2 if k == 6 else 0.02), k)[0] for k in range(8)]
    result = METHODS["fit"](data)
    errors = result.records[6].measured[:, 0] - result.records[6].simulated[:, 0]
    lines = [line.get_ydata() for axes in plots.fit(result).axes for line in axes.lines]
    assert any(len(it) == len(errors) and np.allclose(np.abs(it), np.abs(errors)) for it in lines)


@pytest.mark.parametrize("method", METHODS)
def test_residuals_are_plotted_against_inputs_and_outputs(method):
    labels = " ".join(it.get_xlabel() for it in plots.residuals(METHODS[method](drawn(FAULTS["a dead zone"]))).axes)
    assert {"u", "y"} <= set(labels.split())
