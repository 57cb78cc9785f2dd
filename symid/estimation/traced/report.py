"""What is said of a traced optimum: error bars as `Uncertainty` gives them for white noise, and whether it is white.

The signs of other noise are standard scores, which white noise of one size keeps below about 3: of the first
autocorrelations, of the sums over ever longer blocks, of squares that vary in time or with the signal, and of the
correlation between outputs.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sympy as sp
from jax.custom_batching import sequential_vmap

from symid.compiler.dynamics.system import known_symbols
from symid.compiler.records import resting_cells
from symid.compiler.symbolic.lowering import Lowering
from symid.compiler.symbolic.terms import Value
from symid.estimation.misfit import FINEST_NOISE, FLAT, PATTERN, autocorrelation_scores, leaves_too_much
from symid.estimation.traced.descent import Optimum
from symid.estimation.traced.scheme import Case, Scheme
from symid.estimation.traced.sums import Sizes, Weighted, pseudo_inverse
from symid.spec.algebra.removable import with_limits


class Report(NamedTuple):
    """The first three are of the unknowns and then of the derived quantities. Those without an error bar have NaN."""

    values: Value
    stderr: Value
    # With the noise of an operating point that is the mean of the first rows.
    stderr_corrected: Value
    covariance: Value
    # Of Student's distribution; infinite if the noise is as stated.
    freedom: Value
    converged: Value
    iterations: Value
    integration_error: Value
    condition: Value
    # Minus twice the log-likelihood, but for a constant.
    deviance: Value
    cost: Value
    # Of each output.
    noise: Value
    rmse: Value
    spread: Value
    counts: Value
    # The errors' size as a share of the outputs' variation.
    unexplained: Value
    pattern: Value
    # The simulation, (rows, outputs).
    outputs: Value


def at_bounds(point: Weighted, sizes: Sizes) -> Value:
    """As `propagation.at_bounds`."""
    case, x, problem = point.case, point.x, point.problem(sizes, 0.0)
    room, close = (
        jnp.where(point.gradient > 0, x - case.lower, case.upper - x),
        1e-3 * jnp.sqrt(problem.variance(point)),
    )
    pressed = (room * point.norms < close) & (jnp.abs(point.gradient) > 10 * close * point.norms)
    return (x <= case.lower) | (x >= case.upper) | (pressed & (point.cost > problem.noise))


def report(scheme: Scheme, case: Case, found: Optimum, is_cpu: bool) -> Report:
    sizes, point, size = Sizes.of(scheme, case), Weighted(scheme, case, found.x, found.sums, found.noise), len(found.x)
    (inverse, blind), stated = pseudo_inverse(point.normed), scheme.groups < 0
    freedom = sizes.counts.sum() + np.count_nonzero(scheme.prior_weights) - size + jnp.round(jnp.trace(blind))
    own = jnp.maximum(jnp.sum(sizes.counts * stated) * freedom / jnp.maximum(sizes.counts.sum(), 1.0), 1e-9)
    ratio = jnp.sum(point.by_output[:, size, size] * stated) / own
    # Residuals that are plainly larger than the stated noise widen the error bars.
    variance = jnp.where((freedom > 0) & (ratio > 1 + 4 * jnp.sqrt(2 / own)), ratio, 1.0)
    if not (scheme.depends_on_noise or stated.any()):
        variance = point.cost / freedom
    is_known = stated.all() & (variance == 1)
    variance = jnp.where((freedom > 0) | is_known, variance, jnp.nan)

    values, slopes = _with_derived(scheme, case, found.x)
    slopes = slopes / point.norms
    white = variance * slopes @ inverse @ slopes.T
    unseen = jnp.sum((slopes @ blind) ** 2, axis=1) > 1e-8 * jnp.sum(slopes**2, axis=1)
    shifts = jnp.zeros((1, len(values)))
    if scheme.resting.any():
        rows = jnp.maximum(resting_cells(scheme.model, case.record.inputs.T, case.measured).sum(axis=0), 1)
        pulls = point.by_output[:, :size, size + 1] * (scheme.resting * found.noise / jnp.sqrt(rows))[:, None]
        shifts = pulls / point.norms @ inverse @ slopes.T

    # On a CPU, one member at a time stays in the cache.
    screen = sequential_vmap(partial(_residuals, scheme)) if is_cpu else partial(_residuals, scheme)
    is_driven = jnp.any(case.record.inputs != case.record.inputs[:, :1])
    signals = jax.lax.stop_gradient((case.measured.T, found.outputs.T, case.noise, sizes, is_driven))
    rmse, spread, unexplained, pattern, is_patterned = screen(*signals)
    is_poor = leaves_too_much(unexplained, is_patterned)
    converged = found.has_arrived & (found.error <= 10 * scheme.tolerance) & ~is_poor & (freedom >= 0)
    converged &= sizes.counts.sum() + np.count_nonzero(scheme.prior_weights) >= jnp.maximum(size, 1)
    has_bar = converged & ~unseen & ~jnp.pad(at_bounds(point, sizes), (0, len(values) - size))

    def root(variances: Value) -> Value:
        return jnp.where(
            has_bar, jnp.sqrt(jnp.where(has_bar & (variances > 0), variances, 1.0)) * (variances > 0), jnp.nan
        )

    has_values = found.is_usable & (sizes.counts.sum() > 0)
    is_rounding = point.cost <= 100 * point.problem(sizes, 0.0).noise
    is_unresolved = (not scheme.is_exact) & jnp.any(rmse > FINEST_NOISE * sizes.peaks)
    return Report(
        jnp.where(has_values, values, jnp.nan),
        jnp.where(jnp.isfinite(jnp.diag(white)), root(jnp.diag(white)), jnp.nan),
        jnp.where(
            jnp.isfinite(jnp.diag(white)), root(jnp.diag(white) + variance * jnp.sum(shifts**2, axis=0)), jnp.nan
        ),
        jnp.where(has_bar & has_bar[:, None], white, jnp.nan)[:size, :size],
        jnp.where(is_known, jnp.inf, freedom),
        converged,
        found.iterations,
        found.error,
        jnp.where(unseen[:size].any(), jnp.inf, jnp.sqrt(jnp.trace(inverse))),
        jnp.where(has_values, point.cost + 2 * jnp.sum(sizes.counts * jnp.log(found.noise)), jnp.inf),
        jnp.where(has_values, point.cost, jnp.inf),
        found.noise,
        rmse,
        spread,
        sizes.counts,
        unexplained,
        # An error below the tolerance may be the integrator's, or noise that only a tighter one would show.
        jnp.where(is_rounding, jnp.where(is_unresolved, jnp.inf, 0.0), pattern),
        found.outputs,
    )


def _with_derived(scheme: Scheme, case: Case, x: Value) -> tuple[Value, Value]:
    """The unknowns and the derived quantities, and their slopes by the unknowns."""
    model = scheme.model
    expressions = [with_limits(it, frozenset(map(sp.Symbol, model.knowns))) for it in model.derived.values()]
    symbols = [*(it.symbol for it in model.unknowns), *known_symbols(model)]

    def values(x: Value) -> Value:
        lower = Lowering(dict(zip(symbols, [*x, *case.knowns], strict=True)))
        return jnp.concatenate([x, jnp.array([lower(it) for it in expressions], float)])

    return values(x), jax.jacfwd(values)(x)


def _residuals(
    scheme: Scheme, measured: Value, simulated: Value, noise: Value, sizes: Sizes, is_driven: Value
) -> tuple[Value, ...]:
    mask, counts = ~jnp.isnan(measured), jnp.maximum(sizes.counts, 1.0)

    def centred(values: Value) -> Value:
        return jnp.where(mask, values - (jnp.sum(values, axis=1, where=mask) / counts)[:, None], 0.0)

    def rms(values: Value) -> Value:
        return jnp.sqrt(jnp.sum(values**2, axis=1) / counts)

    def unit(values: Value) -> Value:
        return values / (rms(values)[:, None] + 1e-300)

    errors = jnp.where(mask, simulated - measured, 0.0)
    rmse, spread = rms(errors), rms(centred(measured))
    varies = spread > 1e-9 * jnp.max(jnp.abs(measured), axis=1, where=mask, initial=0.0)
    is_as_stated = (scheme.groups < 0) & (not scheme.holds_noise) & (rmse < 1.5 * noise)
    # As in `quality.unexplained`: where nothing drives the plant, a flat output has only its level to explain.
    level = jnp.abs(jnp.sum(measured, axis=1, where=mask)) / counts
    is_level = ~is_driven & (rms(centred(simulated)) < 0.3 * spread) & (jnp.maximum(spread, rmse) < FLAT * level)
    unexplained = jnp.sum(rmse / jnp.where(is_level, level, spread), where=varies & ~is_as_stated) / jnp.maximum(
        varies.sum(), 1
    )
    if scheme.logarithmic.any():
        errors = jnp.where(scheme.logarithmic[:, None] & mask, jnp.log(simulated / measured), errors)
    z = unit(errors)
    lags = autocorrelation_scores(z, counts)
    squares = unit(centred(z**2))
    levels = (unit(centred(it)) for it in (simulated, jnp.abs(simulated)))
    scores = [*lags, *(jnp.abs(jnp.sum(squares * it, axis=1)) / jnp.sqrt(counts) for it in levels)]
    scores += _block_scores(z, mask, 1) + _block_scores(squares, mask, 2)
    shared = (
        jnp.abs(z @ z.T) / jnp.sqrt(jnp.maximum(mask.astype(float) @ mask.T.astype(float), 1.0)) * (1 - np.eye(len(z)))
    )
    is_patterned = jnp.max(jnp.array([jnp.zeros(len(z)), *lags])) > PATTERN
    pattern = jnp.maximum(jnp.max(jnp.array(scores)), jnp.max(shared))
    return jnp.where(sizes.counts > 0, rmse, jnp.nan), spread, unexplained, pattern, is_patterned


def _block_scores(values: Value, mask: Value, first: int) -> list[Value]:
    """For blocks of `8^first` rows and up: chi-squared of their sums, as a standard score (Wilson and Hilferty)."""
    sums, counts, scores = values, mask.astype(float), []
    for level in range(1, 9):
        if sums.shape[1] <= 8:
            break
        sums, counts = (
            jnp.pad(it, ((0, 0), (0, -it.shape[1] % 8))).reshape(len(it), -1, 8).sum(axis=2) for it in (sums, counts)
        )
        blocks = jnp.maximum(jnp.sum(counts > 0, axis=1), 1)
        mean = jnp.sum(sums**2 / jnp.maximum(counts, 1.0), axis=1) / blocks
        scores += [(jnp.cbrt(mean) - 1 + 2 / (9 * blocks)) / jnp.sqrt(2 / (9 * blocks))] * (level >= first)
    return scores
