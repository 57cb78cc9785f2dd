"""Process noise with an unknown start, against the joint normal distribution of all readings, written out whole."""

import tomllib

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import symid

REVERTING = """
[parameters]
k = { guess = 0.5, min = 0 }
q = { guess = 0.5, min = 0 }
mu = 3
sigma = { guess = 0.3, min = 0 }
[states]
x = "unknown"
[dynamics]
x = "k*(mu - x)"
[process_noise]
x = "q"
[outputs]
y = { equation = "x", noise = "sigma" }
"""
NAMES = ("k", "q", "mu", "sigma")
# The third state is a constant bias of the second sensor, which no process noise reaches.
THREE_STATES = """
sample_time = 1
[parameters]
a = 0.8
c = 1
q = { guess = 0.3, min = 0 }
r = { guess = 0.2, min = 0 }
[states]
x = "unknown"
v = "unknown"
b = "unknown"
[updates]
x = "0.7*x + 0.5*v"
v = "a*v - 0.3*x"
b = "b"
[process_noise]
v = "q"
[outputs]
y = { equation = "x", noise = "r" }
z = { equation = "c*x + b", noise = "2*r" }
"""


def load(text):
    return symid.load(tomllib.loads(text))


class Joint:
    """All states of a linear plant as `start @ x(0) + noise`, and all readings as `shown @ states + noise`."""

    def __init__(self, step, disturbance, shown, sensors, rows):
        powers, none = [np.linalg.matrix_power(step, k) for k in range(rows)], 0 * step
        carried = np.block([[powers[k - j] if 0 < j <= k else none for j in range(rows)] for k in range(rows)])
        self.start, self.shown = np.vstack(powers), np.kron(np.eye(rows), shown)
        self.states = carried @ np.kron(np.eye(rows), disturbance) @ carried.T
        self.readings = self.shown @ self.states @ self.shown.T + np.diag(np.tile(sensors, rows) ** 2)

    def drawn(self, start, random):
        return random.multivariate_normal(self.shown @ self.start @ start, self.readings, method="cholesky")

    def conditional(self, y, first):
        """The log density of the other readings, less what the `first` ones predict of them."""
        others, effects = np.setdiff1d(np.flatnonzero(np.isfinite(y)), first), self.shown @ self.start
        contrasts = np.eye(len(y))[others] - effects[others] @ np.linalg.inv(effects[first]) @ np.eye(len(y))[first]
        return stats.multivariate_normal.logpdf(
            contrasts @ np.nan_to_num(y), cov=contrasts @ self.readings @ contrasts.T
        )

    def states_given(self, y, vague=1e7):
        seen, prior = np.isfinite(y), self.states + vague * self.start @ self.start.T
        link = prior @ self.shown[seen].T
        spread = (self.readings + vague * self.shown @ self.start @ (self.shown @ self.start).T)[np.ix_(seen, seen)]
        return link @ linalg.solve(spread, y[seen]), np.diag(prior - link @ linalg.solve(spread, link.T))


def reverting(k, q, sigma, rows=10):
    variance = q**2 * -np.expm1(-2 * k) / (2 * k)
    return Joint(np.array([[np.exp(-k)]]), [[variance]], [[1.0]], [sigma], rows)


def short_records(count, seed=0, rows=10, sigma=0.4, spread=2):
    random, plant = np.random.default_rng(seed), reverting(0.3, 0.5, sigma, rows)
    return [{"t": np.arange(rows), "y": 3 + plant.drawn(random.normal(0, spread, 1), random)} for _ in range(count)]


def reverting_likelihood(records, k, q, mu, sigma):
    plant = reverting(k, q, sigma, len(records[0]["t"]))
    return sum(plant.conditional(it["y"] - mu, [0]) for it in records)


def assert_is_the_maximum(result, names, likelihood):
    found, errors = np.array([(result.parameters[it].value, result.parameters[it].stderr) for it in names]).T
    assert result.converged
    assert result.log_likelihood == pytest.approx(likelihood(found), abs=1e-6)
    slopes = optimize.approx_fprime(np.zeros(len(names)), lambda shift: likelihood(found + shift * errors), 1e-4)
    assert np.abs(slopes).max() < 0.01


@pytest.fixture(scope="module")
def many_short():
    records = short_records(7, rows=25)
    return records, symid.fit(load(REVERTING), records, starts=1)


def test_the_sensor_noise_of_short_records_does_not_collapse(many_short):
    records, result = many_short
    assert_is_the_maximum(result, NAMES, lambda values: reverting_likelihood(records, *values))
    assert result.parameters["sigma"].value == pytest.approx(0.4, abs=0.15)


def test_the_error_bars_are_those_of_the_curvature(many_short):
    records, result = many_short
    found, errors = np.array([(result.parameters[it].value, result.parameters[it].stderr) for it in NAMES]).T

    def slopes(shift):
        return optimize.approx_fprime(shift, lambda own: reverting_likelihood(records, *found + own * errors), 1e-3)

    curvature = optimize.approx_fprime(np.zeros(4), slopes, 1e-3)
    assert np.sqrt(np.diag(np.linalg.inv(-curvature))) == pytest.approx(1, abs=0.25)


def test_the_compiled_likelihood_and_validation_agree_with_the_fit():
    record = short_records(1, seed=3, rows=40)[0]
    result = symid.fit(load(REVERTING), record, starts=1)
    values = {name: it.value for name, it in result.parameters.items()}
    compiled = symid.compile(load(REVERTING), record)
    value, slopes = jax.jit(jax.value_and_grad(compiled.log_likelihood))(values)
    assert value == pytest.approx(result.log_likelihood)
    assert all(abs(slopes[name] * it.stderr) < 0.01 for name, it in result.parameters.items())
    fresh = short_records(2, seed=4, rows=40)
    expected = reverting_likelihood(fresh, *(values[name] for name in NAMES))
    assert symid.validate(result, fresh).log_likelihood == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("entry", ["x0 = 3", "x0 = { guess = 3, per_experiment = true }"])
def test_a_start_that_is_named_as_a_parameter_is_diffuse_too(entry):
    records = short_records(5, seed=1) if "per_experiment" in entry else short_records(1, seed=3, rows=40)
    model = load(REVERTING.replace("mu = 3", f"mu = 3\n{entry}").replace('"unknown"', '"x0"'))
    assert_is_the_maximum(symid.fit(model, records, starts=1), NAMES, lambda it: reverting_likelihood(records, *it))


def test_a_start_with_a_prior_is_integrated_over_it():
    records = short_records(8, seed=2)
    model = load(REVERTING.replace('"unknown"', "{ guess = 3, prior = { mean = 3, std = 2 } }"))
    result = symid.fit(model, records, starts=1)

    def likelihood(values):
        k, q, mu, sigma = values
        plant = reverting(k, q, sigma)
        density = stats.multivariate_normal(
            mu + plant.start[:, 0] * (3 - mu), plant.readings + 4 * plant.start @ plant.start.T
        )
        return sum(density.logpdf(it["y"]) for it in records)

    found = [result.parameters[name].value for name in NAMES]
    best = optimize.minimize(lambda values: -likelihood(values), found, method="Nelder-Mead", tol=1e-7)
    assert found == pytest.approx(best.x, rel=1e-3)


def test_many_short_records_draw_their_starts_from_one_distribution():
    # The diffuse likelihood of these records is greatest at k = 0.44 in the limit, and not at 0.3.
    records = short_records(40, seed=2, spread=0.3)
    result = symid.fit(load(REVERTING), records, starts=1)
    readings = np.array([it["y"] for it in records])

    def likelihood(values):
        k, q, mu, sigma, mean, spread = values
        plant = reverting(k, q, sigma)
        covariance = plant.readings + spread**2 * plant.start @ plant.start.T
        return stats.multivariate_normal(mu + plant.start[:, 0] * (mean - mu), covariance).logpdf(readings).sum()

    found, errors = np.array([(result.parameters[it].value, result.parameters[it].stderr) for it in NAMES]).T
    best = optimize.minimize(lambda it: -likelihood(it) - np.log(abs(it[5])), [0.3, 0.5, 3, 0.4, 3, 0.3], method="BFGS")
    assert np.abs((found - best.x[:4]) / errors).max() < 0.1
    assert result.log_likelihood == pytest.approx(likelihood(best.x), abs=0.05)
    assert np.abs((found - [0.3, 0.5, 3, 0.4]) / errors).max() < 2.5
    assert result.aic == pytest.approx(2 * 6 - 2 * result.log_likelihood)


def test_a_start_far_from_all_others_is_not_pulled_towards_them():
    records = short_records(30, seed=1, spread=0)
    records[0]["y"] += 8 * np.exp(-0.3 * np.arange(10))
    result = symid.fit(load(REVERTING), records, starts=1)
    assert_is_the_maximum(result, NAMES, lambda values: reverting_likelihood(records, *values))


def test_sensor_noise_that_is_best_at_zero_is_doubted():
    result = symid.fit(load(REVERTING), short_records(1, seed=101, rows=40)[0], starts=1)
    k = result.parameters["k"]
    assert result.converged
    assert result.parameters["sigma"].value < 0.01
    assert "sensor's noise" in result.doubts["skewed"]
    assert k.interval[0] - k.model_error < 0.3 < k.interval[1] + k.model_error < np.inf


def test_the_free_run_is_clipped_as_the_sensor_is():
    t = np.arange(21) / 4
    model = {"parameters": {"k": 1}, "states": {"x": 0}, "dynamics": {"x": "1 - k*x"}, "process_noise": {"x": "0.001"}}
    model["outputs"] = {"y": {"equation": "x", "noise": 0.01, "max": 0.8}}
    data = {"t": t, "y": np.minimum(1 - np.exp(-t) + np.random.default_rng(0).normal(0, 0.01, 21), 0.8)}
    result = symid.fit(model, data, validate=data, starts=1)
    assert max(result.simulation["y"].rmse, result.validation.simulation["y"].rmse) < 0.01


def test_a_start_copied_from_the_first_reading_says_nothing_of_the_noise():
    record = short_records(1, seed=3, rows=40)[0]
    model = load(REVERTING.replace('"unknown"', repr(float(record["y"][0]))))
    copied, blank = (
        symid.fit(model, record | {"y": np.r_[first, record["y"][1:]]}, starts=1) for first in (record["y"][0], np.nan)
    )
    assert copied.log_likelihood == pytest.approx(blank.log_likelihood)
    assert copied.parameters["sigma"].value == pytest.approx(blank.parameters["sigma"].value, rel=1e-3)


def three_states(a, c, q, r):
    step = np.array([[0.7, 0.5, 0], [-0.3, a, 0], [0, 0, 1]])
    return Joint(step, np.diag([0, q**2, 0]), [[1, 0, 0], [c, 0, 1]], [r, 2 * r], 40)


@pytest.fixture(scope="module")
def with_blanks():
    random = np.random.default_rng(5)
    y = three_states(0.8, 1.0, 0.3, 0.2).drawn([2, -1, 4], random)
    y[[1, 2, 11, 30, 31]] = np.nan
    return y, symid.fit(load(THREE_STATES), {"t": np.arange(40), "y": y[::2], "z": y[1::2]}, starts=1)


def test_several_states_and_outputs_with_blanks_in_discrete_time(with_blanks):
    y, result = with_blanks
    assert_is_the_maximum(result, "acqr", lambda values: three_states(*values).conditional(y, [0, 3, 4]))


def test_the_states_carry_the_uncertainty_of_the_start(with_blanks):
    y, result = with_blanks
    plant = three_states(*(result.parameters[name].value for name in "acqr"))
    means, variances = (it.reshape(40, 3) for it in plant.states_given(y))
    smoothed, filtered = result.states()[0], result.states(smoothed=False)[0]
    assert smoothed[["x", "v", "b"]].to_numpy() == pytest.approx(means, abs=1e-4)
    assert smoothed[["std(x)", "std(v)"]].to_numpy() ** 2 == pytest.approx(variances[:, :2], abs=1e-4)
    for row in (2, 3, 20):
        means, variances = (
            it.reshape(40, 3)[row] for it in plant.states_given(np.where(np.arange(80) // 2 <= row, y, np.nan))
        )
        assert filtered.loc[row, ["x", "v", "b"]].tolist() == pytest.approx(means, abs=1e-4)
        assert filtered.loc[row, ["std(x)", "std(v)"]].tolist() == pytest.approx(variances[:2] ** 0.5, abs=1e-4)
    assert filtered.loc[0, ["std(x)", "std(v)"]].tolist() == [pytest.approx(result.parameters["r"].value), np.inf]


def test_the_extended_filter_agrees_with_one_that_starts_from_its_first_reading():
    text = REVERTING.replace("[dynamics]", "[updates]").replace("k*(mu - x)", "x + k*(mu - x) - 0.01*x^2")
    records = short_records(7, seed=6, rows=20)
    result = symid.fit(load("sample_time = 1\n" + text), records, starts=1)

    def cost(values):
        k, q, mu, sigma = values
        readings, total = np.array([it["y"] for it in records]).T, 0.0
        x, variance = readings[0], sigma**2
        for y in readings[1:]:
            x, variance = x + k * (mu - x) - 0.01 * x**2, (1 - k - 0.02 * x) ** 2 * variance + q**2
            spread = variance + sigma**2
            total -= stats.norm.logpdf(y, x, np.sqrt(spread)).sum()
            x, variance = x + variance / spread * (y - x), variance * sigma**2 / spread
        return total

    found, errors = np.array([(result.parameters[it].value, result.parameters[it].stderr) for it in NAMES]).T
    best = optimize.minimize(cost, found, method="Nelder-Mead", tol=1e-7)
    assert result.converged
    assert np.abs((found - best.x) / errors).max() < 0.05
    assert result.log_likelihood == pytest.approx(-best.fun, abs=0.05)


def test_models_with_and_without_a_diffuse_start_compare_alike_in_any_unit():
    plain = REVERTING.replace('[process_noise]\nx = "q"\n', "").replace("q = { guess = 0.5, min = 0 }\n", "")
    gaps = []
    for unit in (1, 1000):
        records = [it | {"y": unit * it["y"]} for it in short_records(6, rows=30)]
        models = [load(it).with_values({"mu": 3 * unit, "sigma": 0.3 * unit}) for it in (REVERTING, plain)]
        ranking = symid.compare(
            [models[0].with_values({"q": 0.5 * unit}), models[1]], records[:4], validate=records[4:], starts=1
        )
        assert ranking.best.model.process_noise
        gaps.append(ranking.to_frame()[["bic", "validation_log_likelihood"]].diff().to_numpy()[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-2)
