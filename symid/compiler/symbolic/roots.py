"""Solving `g(z, a) = 0` for `z`, with the derivatives `dz/da = -inv(dg/dz) dg/da`.

A *branch* is a region of `z` that no pole of `g` and no fold (`det dg/dz = 0`) cuts. These are tried in turn:

1. From an *anchor*, the solution at earlier arguments: those are moved to the present ones in as many stages as it
   takes to stay on the branch (natural continuation).
2. From the guess, by Newton steps that stay on its branch.
3. From the guess, by any steps that make the residuals smaller.
4. From points ever further to either side of the guess, if there are bounds or the equations overflow at the guess.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.runtime.dense import matmul, solve
from symid.compiler.symbolic.newton import PROBE, Function, Residuals, descended, linearised, nudged, within

# A branch that cannot be followed in this many stages, or in stages this short, has ended.
_MOST_STAGES, _SHORTEST_STAGE = 200, 2.0**-12
# Newton passes for one stage, for one start, and for all of a search.
_PASSES_PER_STAGE, _PASSES_PER_START, _MOST_PASSES = 40, 300, 1500
# Starts beside the guess. They reach from an eighth of its size to 1e18 times that.
_MOST_RESTARTS = 128


class Solution(NamedTuple):
    """`values` is a function of the arguments. `slopes` takes those values and the arguments, and gives `dz/da`."""

    values: Callable[[Any], Any]
    slopes: Function


class _Search(NamedTuple):
    z: Any
    branch: Any
    inverse: Any
    # The share of the way from the anchor's arguments that is done, and that of the next stage, or 0 to give up.
    done: Any
    stage: Any
    stages: Any
    starts: Any
    passes: Any
    may_restart: Any
    found: Any


def root_of(residuals: Residuals, size: int, count: int, is_linear: bool) -> Solution:
    """Return the solution for `size` unknowns, which is NaN unless a regular one is found in the bounds.

    Beyond their `count`, the arguments may go on with an anchor: its unknowns and its arguments, or NaN for none.
    """

    def slopes(z: Any, arguments: Any) -> Any:
        if not count:
            return jnp.zeros((size, len(arguments)), z.dtype)
        own = arguments[:count]
        found = -solve(residuals.by_unknowns(z, own), residuals.by_arguments(z, own))
        return jnp.pad(found, ((0, 0), (0, len(arguments) - count)))

    @jax.custom_jvp
    def root(arguments: Any) -> Any:
        if not is_linear:
            return _searched(residuals, arguments[:count], arguments[count:][:size], arguments[count + size :])
        line = linearised(residuals, jnp.zeros(size, arguments.dtype), arguments)
        _, low, high = residuals.limits(arguments)
        return within(line.step, low, high, line.is_regular)

    @root.defjvp
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        z = root(*primals)
        return z, matmul(slopes(z, *primals)[:, :count], tangents[0][:count])

    return Solution(jax.jit(root, inline=True), jax.jit(slopes, inline=True))


def _searched(residuals: Residuals, arguments: Any, anchor: Any, earlier: Any) -> Any:
    guess, low, high = residuals.limits(arguments)
    guess, zero = jnp.clip(jnp.nan_to_num(guess), low, high), jnp.zeros((), guess.dtype)
    has_anchor = bool(len(anchor))
    is_anchored = jnp.all(jnp.isfinite(anchor)) & has_anchor
    if not has_anchor:
        anchor, earlier = guess, arguments

    def attempt(at: _Search) -> _Search:
        # The first stage goes nowhere, and only finds the anchor's branch.
        follows, is_first = at.stage > 0, at.stages == 0
        share = jnp.where(is_first, 0.0, jnp.minimum(at.done + at.stage, 1.0))
        here = jnp.where(follows & (share < 1), earlier + share * (arguments - earlier), arguments)
        start = _beside(guess, low, high, at.starts - 1)
        if has_anchor:
            before = earlier + at.done * (arguments - earlier)
            change = jax.jvp(lambda it: residuals.values(at.z, it), (before,), (here - before,))[1]
            start = jnp.where(follows, nudged(residuals, at.z, here, -matmul(at.inverse, change)), start)
        passes = jnp.where(follows, _PASSES_PER_STAGE, _PASSES_PER_START)
        is_careful = follows | (at.starts != 1)
        end = descended(residuals, start, here, is_careful, jnp.where(is_careful & ~follows, PROBE, 1.0), passes)
        found = jnp.all(jnp.isfinite(end.z)) & (~follows | is_first | jnp.all(end.branch == at.branch))
        stage = jnp.where(found, 2 * at.stage, jnp.where(is_first, 0.0, at.stage / 2))
        return _Search(
            z=jnp.where(found, end.z, at.z),
            branch=jnp.where(is_first, end.branch, at.branch),
            inverse=jnp.where(found, end.inverse, at.inverse),
            done=jnp.where(found, share, at.done),
            stage=jnp.where((stage >= _SHORTEST_STAGE) & (at.stages < _MOST_STAGES), stage, 0.0),
            stages=at.stages + 1,
            starts=at.starts + ~follows,
            passes=at.passes + jnp.where(follows, 0, end.passes),
            may_restart=at.may_restart | (~follows & end.is_lost),
            found=found & (~follows | (share == 1)),
        )

    def is_hopeful(at: _Search) -> Any:
        has_starts = (at.starts < 2 + _MOST_RESTARTS * at.may_restart) & (at.passes < _MOST_PASSES)
        # An integration that has failed goes on with NaN, which must cost no search.
        return ~at.found & has_starts & (((at.stages == 0) & ~is_anchored) | ~jnp.any(jnp.isnan(arguments)))

    branch = jnp.zeros(len(jax.eval_shape(residuals.divisors, guess, arguments)) + 1, guess.dtype)
    inverse, none = jnp.zeros((len(guess), len(guess)), guess.dtype), jnp.array(0)
    is_bounded = jnp.any(jnp.isfinite(low) | jnp.isfinite(high))
    first = _Search(
        anchor, branch, inverse, zero, zero + is_anchored / 2, none, none, none, is_bounded, jnp.array(False)
    )
    end = lax.while_loop(is_hopeful, attempt, first)
    return jnp.where(end.found, end.z, jnp.nan)


def _beside(guess: Any, low: Any, high: Any, number: Any) -> Any:
    """Return the guess itself up to number 0, and then points on alternate sides of it and inside the bounds."""
    side, reach = jnp.where(number % 2 == 1, 1.0, -1.0), 2.0 ** (number // 2 - 3)
    room = jnp.where(side > 0, high - guess, guess - low)
    away = jnp.where(jnp.isfinite(room), room * reach / (1 + reach), reach * (jnp.abs(guess) + (guess == 0)))
    return jnp.where(number > 0, guess + side * away, guess)
