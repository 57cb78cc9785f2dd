"""Noise expressions, limited sensors, the one likelihood, and the bootstrap."""

import tomllib

import numpy as np
import pytest
from scipy import optimize, stats
from situations import FAULTS, HANDLED, MASS, decay, mass, plain

import symid

X = np.linspace(0, 4, 120)
NOISE = np.random.default_rng(5).normal(size=(2, 120))


def line(output, parameters="", inputs='["x"]'):
    return symid.load(
        tomllib.loads(f"inputs = {inputs}\n[parameters]\na = 1\nb = 1\n{parameters}\n[outputs]\n{output}")
    )


def assert_is_maximum(result, likelihood):
    found = np.array([it.value for it in result.parameters.values()])
    best = optimize.minimize(lambda it: -likelihood(*it), found * 1.05, method="Nelder-Mead", tol=1e-10)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert found == pytest.approx(best.x, rel=1e-3)
    errors = np.array([it.stderr for it in result.parameters.values()])

    def slope(shift):
        return optimize.approx_fprime(shift, lambda it: -likelihood(*(found + it * errors)), 1e-3)

    curvature = optimize.approx_fprime(0 * found, slope, 1e-3)
    assert np.sqrt(np.diag(np.linalg.inv(curvature))) == pytest.approx(1 + 0 * found, rel=0.1)


def test_outputs_share_the_parameters_of_their_noise():
    clean = np.array([1 + 2 * X, 2 * X**2 + 1])
    y, z = clean + np.hypot(0.2, 0.05 * clean) * NOISE
    outputs = (
        'y = { equation = "a + b*x", noise = "sqrt(c^2 + (d*(a + b*x))^2)" }\n'
        'z = { equation = "a + b*x^2", noise = "sqrt(c^2 + (d*(a + b*x^2))^2)" }'
    )
    result = symid.fit(
        line(outputs, "c = { guess = 1, min = 0 }\nd = { guess = 0.1, min = 0 }"), {"x": X, "y": y, "z": z}
    )

    def likelihood(a, b, c, d):
        centre = np.array([a + b * X, a + b * X**2])
        return stats.norm.logpdf([y, z], centre, np.hypot(c, d * centre)).sum()

    assert_is_maximum(result, likelihood)
    band = result.bands()[0].prediction[:, 1]
    assert band[-1] / band[0] == pytest.approx(np.hypot(0.2, 0.05 * 33) / 0.2, rel=0.3)


def test_a_column_of_errors_gives_weighted_least_squares():
    sigma = 0.05 + 0.1 * X
    y = 1 + 2 * X + sigma * NOISE[0]
    y[7] = sigma[7] = np.nan
    model = line('y = { equation = "a + b*x", noise = "sigma" }', inputs='["x", "sigma"]')
    result, rows = symid.fit(model, {"x": X, "y": y, "sigma": sigma}), np.isfinite(y)
    values, covariance = np.polyfit(X[rows], y[rows], 1, w=1 / sigma[rows], cov="unscaled")
    assert [result.parameters[name].value for name in "ba"] == pytest.approx(values)
    assert [result.parameters[name].stderr for name in "ba"] == pytest.approx(np.sqrt(np.diag(covariance)))
    assert symid.simulate(result, {"x": X}).outputs["y"] == pytest.approx(np.polyval(values, X))


def test_clipped_readings_are_censored():
    y = np.clip(1 + 2 * X + 0.5 * NOISE[0], 2, 7)
    result = symid.fit(line('y = { equation = "a + b*x", min = 2, max = 7 }'), {"x": X, "y": y})

    def likelihood(a, b, level):
        each = stats.norm(a + b * X, level)
        return np.select([y <= 2, y >= 7], [each.logcdf(2), each.logsf(7)], each.logpdf(y)).sum()

    assert_is_maximum(result, likelihood)


def test_rounded_readings_count_by_their_probability():
    y = np.round(1 + 2 * X + 0.2 * NOISE[0])
    result = symid.fit(line('y = { equation = "a + b*x", resolution = 1 }'), {"x": X, "y": y})
    assert_is_maximum(
        result, lambda a, b, level: np.log(np.diff(stats.norm.cdf([y - 0.5, y + 0.5], a + b * X, level), axis=0)).sum()
    )


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ('"c*"', "outputs.y.noise"),
        ('"unheard"', "unheard"),
        ('"proportionl"', "proportional"),
        ("-1", "greater than zero"),
        ('"c*(2 - x)"', r"noise of 'y' is negative at its guess, at data, data row 61"),
        ('"c*x"', "noise of 'y' is zero"),
    ],
)
def test_bad_noise_is_named(noise, words):
    with pytest.raises(symid.SymidError, match=words):
        symid.fit(line(f'y = {{ equation = "a + b*x", noise = {noise} }}', "c = 0.1"), {"x": X, "y": X + NOISE[0]})


@pytest.mark.parametrize(
    ("entry", "words"), [('w = "q"', "w"), ("x = -1", "process_noise.x"), ('x = "q*"', "process_noise.x")]
)
def test_bad_process_noise_is_named(entry, words):
    text = f'outputs = ["x"]\n[parameters]\nq = 1\n[states]\nx = 1\n[dynamics]\nx = "-x"\n[process_noise]\n{entry}'
    with pytest.raises(symid.ModelError, match=words):
        symid.load(tomllib.loads(text))


def test_likelihood_of_plain_and_robust_fits():
    y = 1 + 2 * X + 0.3 * NOISE[0] / np.abs(NOISE[1]) ** 0.5
    model, data = line('y = "a + b*x"'), {"x": X, "y": y}
    result = symid.fit(model, data)
    errors = result.records[0].errors[:, 0]
    assert result.log_likelihood == pytest.approx(stats.norm.logpdf(errors, 0, errors.std()).sum())
    assert result.bic == pytest.approx(3 * np.log(120) - 2 * result.log_likelihood)
    robust = symid.fit(model, data, loss="cauchy")
    errors, freedom = robust.records[0].errors[:, 0], 2.385**2 - 1
    level = stats.t.fit(errors, f0=freedom, floc=0)[2]
    assert robust.log_likelihood == pytest.approx(stats.t.logpdf(errors, freedom, 0, level).sum(), abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"split": 0.6}])
def test_outliers_do_not_decide_a_robust_comparison(options):
    straight, curved = line('y = "a + b*x"'), line('y = "a + b*x + c*x^2"', "c = 0")
    for seed in range(5):
        random = np.random.default_rng(seed)
        x = random.uniform(0, 4, 200)
        y = 1 + 2 * x + 0.1 * x**2 + 0.03 * random.normal(size=200) + 30 * (random.random(200) < 0.05)
        assert "c" in symid.compare([straight, curved], {"x": x, "y": y}, loss="cauchy", starts=1, **options).best.names


def test_bootstrap_of_a_line_gives_students_intervals():
    result = symid.fit(
        line('y = "a + b*x"\n[derived]\ntotal = "a + b"'), {"x": X[::15], "y": (1 + 2 * X + NOISE[0])[::15]}
    )
    found = result.bootstrap(1500)
    for name, it in (result.parameters | result.derived).items():
        assert found.intervals[name] == pytest.approx(it.interval, abs=0.1 * np.ptp(it.interval))
    assert result.bootstrap(40, seed=3).intervals == result.bootstrap(40, seed=3).intervals
    with pytest.raises(symid.SymidError, match="number of refits"):
        result.bootstrap(3)


def test_bootstrap_is_the_remedy_for_a_skewed_estimate():
    model = symid.load({"parameters": {"tau": {"guess": 5, "min": 0}}, "outputs": {"y": "exp(-t/tau)"}})
    t = np.linspace(0.2, 1, 9)
    result = symid.fit(model, {"t": t, "y": np.exp(-t / 5) + 0.25 * NOISE[1, :9]})
    assert result.parameters["tau"].interval[0] < 0
    assert "--bootstrap" in result.doubts["skewed"]
    low, high = result.bootstrap(200).intervals["tau"]
    assert 0 < low < 5 < high


@pytest.mark.parametrize("fault", ["a clipped sensor", "a coarse sensor", "outliers", "feedback"])
def test_bootstrap_agrees_with_the_interval_on_long_records(fault):
    result = FAULTS[fault].remedy(FAULTS[fault].data(np.random.default_rng(0)))
    found = result.bootstrap(60)
    for name in MASS:
        assert found.values[name].std() == pytest.approx(result.parameters[name].stderr_corrected, rel=0.45)


def test_bootstrap_keeps_the_colour_and_size_of_the_noise(cli, tmp_path):
    for name, model in (("correlated noise", mass()), ("noise that grows with the signal", decay())):
        result = symid.fit(model, HANDLED[name].data(np.random.default_rng(1)), starts=1)
        first = result.parameters[result.names[0]]
        assert first.stderr_corrected > 1.5 * first.stderr
        assert result.bootstrap(100).values[result.names[0]].std() == pytest.approx(first.stderr_corrected, rel=0.35)
    mass().save(tmp_path / "m.toml")
    symid.Data(**plain(np.random.default_rng(0))).to_frame().to_csv(tmp_path / "d.csv", index=False)
    found = cli("fit", tmp_path / "m.toml", tmp_path / "d.csv", "--bootstrap", 40, "--json").json["bootstrap"]
    assert (found["refits"], list(found["intervals"])) == (40, list(MASS))
