"""Damped Newton steps on `g(z, a) = 0` from one start, inside bounds.

A step that makes the residuals no smaller is halved. Steps that keep their length and direction, as they do down the
side of an exponential, are doubled. A careful descent also stays on its branch: it stops short of each pole, keeps the
sign of `det dg/dz`, and halves a step whose two ends do not agree with the secant, which may hide a pair of folds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import inverted, matmul

# From the unknowns and the arguments to a vector.
Function = Callable[[Any, Any], Any]

# In roundings.
_PRECISION = 500
# The share of the way to a pole or a bound that one step may go.
_APPROACH = 0.95
# A step that passes a bound by less than this share of its length is heading for a solution on the bound.
_ON_THE_BOUND = 1e-4
# Slopes at the ends of a step, as multiples of the secant. Where the slope only rises or only falls, one of them is at
# most 1. On a parabola they add up to 2; more than that, with the far end the steeper, leaves the middle unknown.
_FLATTER_END, _BOTH_ENDS = 1.3, 2.5
# The share of a first step that shows the curvature. Near a fold, a whole step could pass any number of others.
PROBE = 1e-4
# A step may make the slope steeper by this many times its size, going by the curvature in the last step.
_MOST_STEEPENING = 2.0
# After this many halvings in a row, a step is lost in rounding.
_MOST_HALVINGS = 70


class Residuals(NamedTuple):
    """`sizes` gives what each residual would be if none of its terms cancelled, and `divisors` are zero at the poles.

    `limits` gives the guess, the lower and the upper bounds, from the arguments.
    """

    values: Function
    sizes: Function
    by_unknowns: Function
    by_arguments: Function
    divisors: Function
    limits: Callable[[Any], Any]


class Line(NamedTuple):
    """The equations at one point. `branch` holds the signs of the determinant and of the divisors."""

    values: Any
    matrix: Any
    inverse: Any
    sizes: Any
    step: Any
    is_regular: Any
    branch: Any


class Descent(NamedTuple):
    """`z` is NaN unless it is a regular solution. `is_lost` says that the equations have no value at the start."""

    z: Any
    branch: Any
    inverse: Any
    passes: Any
    is_lost: Any


class _Iterate(NamedTuple):
    z: Any
    line: Line
    merit: Any
    stretch: Any
    passes: Any
    halvings: Any
    found: Any


def _precision(z: Any) -> Any:
    return _PRECISION * jnp.finfo(z.dtype).eps


def linearised(residuals: Residuals, z: Any, arguments: Any) -> Line:
    values, matrix = residuals.values(z, arguments), residuals.by_unknowns(z, arguments)
    inverse, orientation = inverted(matrix)
    # This does not change with the units of the equations or of the unknowns.
    condition = jnp.sum(jnp.abs(inverse) * jnp.abs(matrix.T))
    return Line(
        values=values,
        matrix=matrix,
        inverse=inverse,
        sizes=residuals.sizes(z, arguments) + matmul(jnp.abs(matrix), jnp.abs(z)),
        step=-matmul(inverse, values),
        is_regular=condition * _precision(z) < 1,
        branch=jnp.append(jnp.sign(residuals.divisors(z, arguments)), orientation),
    )


def within(z: Any, low: Any, high: Any, is_regular: Any) -> Any:
    """Return the solution if it is regular and inside its bounds but for rounding, and otherwise NaN."""
    inside = jnp.clip(z, low, high)
    return jnp.where(is_regular & jnp.all(jnp.abs(inside - z) <= _precision(z) * jnp.max(jnp.abs(z))), inside, jnp.nan)


def descended(
    residuals: Residuals, start: Any, arguments: Any, is_careful: Any, first_share: Any, most_passes: Any
) -> Descent:
    _, low, high = residuals.limits(arguments)

    def improve(at: _Iterate) -> _Iterate:
        # A probe may be too short to change the residuals at all.
        is_first, is_probe = at.passes == 0, (at.passes == 1) & (first_share < 1)
        z = _bounded(at.z, at.z + at.stretch * at.line.step, low, high, is_careful)
        line = linearised(residuals, z, arguments)
        merit = jnp.sum(jnp.log1p(jnp.abs(line.values)))
        is_usable = jnp.isfinite(merit) & jnp.all(jnp.isfinite(line.step))
        is_usable &= is_first | ~is_careful | jnp.all(line.branch == at.line.branch)
        found = is_usable & jnp.all(jnp.abs(line.values) <= _precision(z) * line.sizes)
        near, far = _slopes_at_ends(at.line, line, z - at.z)
        agrees = (jnp.minimum(near, far) <= _FLATTER_END) & ((far <= near) | (near + far <= _BOTH_ENDS))
        is_plain = is_first | ~is_careful | agrees
        is_better = found | (is_usable & ((is_plain & (merit < at.merit)) | is_probe))
        is_steady = jnp.abs(jnp.sum(line.step * at.line.step) / jnp.sum(at.line.step**2) - 1) < 0.3
        longer = jnp.where(is_steady & (at.stretch >= 1), 2 * at.stretch, jnp.minimum(4 * at.stretch, 1.0))
        longer = jnp.where(is_first, first_share, jnp.where(at.passes == 1, 1.0, longer))
        safe = _MOST_STEEPENING * far / (far - near) * jnp.sqrt(jnp.sum((z - at.z) ** 2) / jnp.sum(line.step**2))
        safe = jnp.minimum(jnp.where(far > near, safe, jnp.inf), _short_of_poles(residuals, z, arguments, line.step))
        better = _Iterate(
            z, line, merit, jnp.where(is_careful, jnp.minimum(longer, safe), longer), at.passes + 1, 0, found
        )
        # A step that goes nowhere is held by a bound or by rounding, and a shorter one would be too.
        halvings = jnp.where(jnp.all(z == at.z), _MOST_HALVINGS, at.halvings + 1)
        worse = at._replace(stretch=jnp.minimum(at.stretch / 2, 1.0), passes=at.passes + 1, halvings=halvings)
        chosen: _Iterate = jax.tree.map(lambda a, b: jnp.where(is_better, a, b).astype(b.dtype), better, worse)
        return chosen

    shapes = jax.eval_shape(lambda: linearised(residuals, start, arguments))
    blank, one = jax.tree.map(lambda it: jnp.zeros(it.shape, it.dtype), shapes), jnp.ones((), start.dtype)
    none = jnp.array(0)
    first = _Iterate(jnp.clip(start, low, high), blank, one * jnp.inf, one, none, none, jnp.array(False))
    end = lax.while_loop(
        lambda at: ~at.found & (at.passes < most_passes) & (at.halvings < _MOST_HALVINGS), improve, first
    )
    is_solved = end.found & end.line.is_regular & jnp.all(low <= high)
    z = jnp.where(is_solved, jnp.clip(end.z + end.line.step, low, high), jnp.nan)
    return Descent(z, end.line.branch, end.line.inverse, end.passes, jnp.isinf(end.merit))


def nudged(residuals: Residuals, z: Any, arguments: Any, step: Any) -> Any:
    """Return `z + step`, or as far that way as the poles and the bounds allow."""
    share = jnp.minimum(_short_of_poles(residuals, z, arguments, step), 1.0)
    _, low, high = residuals.limits(arguments)
    return _bounded(z, z + share * jnp.nan_to_num(step, posinf=0.0, neginf=0.0), low, high, True)


def _bounded(z: Any, target: Any, low: Any, high: Any, is_careful: Any) -> Any:
    """Return the target inside the bounds. Equations are often singular on one, so a careful step stops short of it."""
    inside = jnp.clip(target, low, high)
    is_past = jnp.abs(target - inside) > _ON_THE_BOUND * jnp.abs(target - z)
    return jnp.where(is_careful & is_past, z + _APPROACH * (inside - z), inside)


def _short_of_poles(residuals: Residuals, z: Any, arguments: Any, step: Any) -> Any:
    """Return the largest multiple of the step at which no divisor, going by its tangent, has yet reached zero."""
    divisors, changes = jax.jvp(lambda z: residuals.divisors(z, arguments), (z,), (step,))
    shares = -divisors / changes
    return _APPROACH * jnp.min(jnp.where(shares > 0, shares, jnp.inf), initial=jnp.inf)


def _slopes_at_ends(before: Line, after: Line, move: Any) -> tuple[Any, Any]:
    """Return the slopes at both ends of a step, as multiples of the secant."""
    scale = before.sizes + after.sizes + jnp.finfo(move.dtype).tiny
    secant = (after.values - before.values) / scale
    near, far = (jnp.sum(matmul(it.matrix, move) / scale * secant) / jnp.sum(secant**2) for it in (before, after))
    return near, far
