"""The optimiser's loop inside a program: descend, settle the noise levels, and verify the integration.

The rules are those of `steps.py`. Every pass of the loop makes at most one simulation, and says whether it wants it,
so that under `vmap` members that have arrived cost nothing.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from symid.compiler.integrators.march import Controls, Outcome, Status
from symid.compiler.members import Member, simulation
from symid.compiler.runner import TIGHTEST
from symid.compiler.symbolic.terms import Value
from symid.estimation.control import either
from symid.estimation.steps import Region, judge, propose
from symid.estimation.traced.scheme import Case, Scheme
from symid.estimation.traced.sums import Products, Sizes, Weighted

_WEIGHTING_ROUNDS, _VERIFYING_ROUNDS = 30, 3
# A wild trial would hold up all its neighbours, so it may take only this many times the steps of the last point.
_MOST_EFFORT = 6


class Optimum(NamedTuple):
    """`outputs` is the simulation there, and `error` its distance from a finer one as a share of each output's size."""

    x: Value
    sums: Value
    noise: Value
    # Whether the model could be simulated at the start, and whether the descent has arrived.
    is_usable: Value
    has_arrived: Value
    iterations: Value
    divisions: Value
    outputs: Value = None
    error: Value = None


class Solver:
    def __init__(self, scheme: Scheme, is_cpu: bool) -> None:
        self.scheme = scheme
        self._sums = simulation(scheme.model, scheme.recipe, is_cpu, partial(Products, scheme))
        self._outputs = simulation(scheme.model, replace(scheme.recipe, gradients=False), is_cpu)

    def simulated(self, wanted: Value, x: Value, case: Case, controls: Value) -> Value:
        """NaN if it fails."""
        (outputs, _), report = self._outputs(wanted, Member(x, case.knowns, case.record, controls))
        return jnp.where(Status(*report).outcome == int(Outcome.DONE), outputs, jnp.nan)

    def descended(self, start: Value, case: Case, controls: Value, wanted: Value = True) -> Optimum:
        """With the integrator's controls as they are."""
        return self._settled(self._blank(start, case), case, Sizes.of(self.scheme, case), Controls(*controls), wanted)

    def verified(self, start: Value, case: Case, controls: Value, wanted: Value = True) -> Optimum:
        """Tightens the controls and goes on, until the outputs agree with those of a finer run."""
        scheme, sizes, mask = self.scheme, Sizes.of(self.scheme, case), ~jnp.isnan(case.measured)

        def round_of(carry: tuple[Optimum, Controls, Value, Value]) -> tuple[Optimum, Controls, Value, Value]:
            at, controls, wanted, number = carry
            at = self._settled(at._replace(outputs=None, error=None), case, sizes, controls, wanted)
            own = jnp.array([controls.tolerance, jnp.maximum(at.divisions, controls.divisions), controls.most_steps])
            finer = jnp.array([jnp.maximum(own[0] / 30, TIGHTEST), 2 * own[1], 4 * own[2]])
            runs = lax.map(
                lambda controls: jnp.where(mask, self.simulated(wanted & at.is_usable, at.x, case, controls), 0.0),
                own[None] if scheme.is_exact else jnp.stack([own, finer]),
            )
            peaks, differences = (jnp.max(jnp.abs(it), axis=0) for it in (runs[-1], runs[0] - runs[-1]))
            error = jnp.max(differences / (peaks + 1e-300))
            gain = jnp.minimum(4 * error / scheme.tolerance, 1e4)
            tighter = Controls(jnp.maximum(own[0] / gain, TIGHTEST), jnp.ceil(own[1] * gain**0.25), 4 * own[2])
            goes_on = wanted & at.has_arrived & (error > scheme.tolerance) & (number + 1 < _VERIFYING_ROUNDS)
            return at._replace(outputs=runs[0], error=error), tighter, goes_on, number + 1

        blank = self._blank(start, case)._replace(outputs=jnp.zeros(case.measured.shape), error=jnp.nan)
        found: Optimum = lax.while_loop(lambda it: it[2], round_of, (blank, Controls(*controls), wanted, 0))[0]
        return found

    def _blank(self, start: Value, case: Case) -> Optimum:
        width = len(start) + 1 + bool(self.scheme.resting.any())
        sums, no = jnp.zeros((len(case.noise), width, width)), jnp.array(False)
        return Optimum(jnp.clip(start, case.lower, case.upper), sums, case.noise, no, no, jnp.array(0), jnp.array(1.0))

    def _settled(self, at: Optimum, case: Case, sizes: Sizes, controls: Controls, wanted: Value) -> Optimum:
        """The optimum and the noise levels in turn, until it moves by under 1 % of a standard error."""
        scheme = self.scheme
        closeness = 1e-5 if scheme.is_exact else 1e-3

        def round_of(carry: tuple[Optimum, Value, Value]) -> tuple[Optimum, Value, Value]:
            before, wanted, number = carry
            # The first levels are only the outputs' own spreads, so their optimum is not worth finding closely.
            is_rough = scheme.depends_on_noise & (number == 0)
            at = self._descent(before, case, sizes, controls, jnp.where(is_rough, 1.0, closeness), wanted)
            point, change = Weighted(scheme, case, at.x, at.sums, at.noise), at.x - before.x
            moves = scheme.depends_on_noise & at.is_usable & (is_rough | (change @ point.gram @ change > 1e-4))
            goes_on = wanted & moves & (number + 1 < _WEIGHTING_ROUNDS) & (at.iterations < scheme.most_iterations)
            return at._replace(noise=point.shown_noise(sizes), has_arrived=at.has_arrived & ~moves), goes_on, number + 1

        start = (at._replace(is_usable=jnp.array(False)), wanted, 0)
        found: Optimum = lax.while_loop(lambda it: it[1], round_of, start)[0]
        return found

    def _descent(
        self, at: Optimum, case: Case, sizes: Sizes, controls: Controls, closeness: Value, wanted: Value
    ) -> Optimum:
        """Until the start `is_usable`, the first simulation is that of the start itself."""
        scheme = self.scheme

        def advance(carry: tuple[Optimum, Region, Value, Value]) -> tuple[Optimum, Region, Value, Value]:
            at, region, goes_on, is_new = carry
            point = Weighted(scheme, case, at.x, at.sums, at.noise)
            problem = point.problem(sizes, closeness)
            region = either(jnp, is_new, lambda: Region.around(point), lambda: region)
            full = problem.full_step(point)
            is_resting = region.is_stuck & (problem.is_near_enough(point, full) | scheme.has_corners)
            has_arrived = at.is_usable & (problem.has_arrived(point, full) | is_resting)
            goes_on &= ~at.is_usable | ~(has_arrived | region.is_stuck | (at.iterations >= scheme.most_iterations))
            region, trial = propose(problem, point, region, point.triangle, full)
            x, asks = jnp.where(at.is_usable, trial.x, at.x), goes_on & (trial.worthwhile | ~at.is_usable)
            sums, report = self._sums(
                asks, Member(x, case.knowns, case.record, self._for(at, case, controls), case.measured)
            )
            status, cost = Status(*report), Weighted(scheme, case, x, sums, at.noise).cost
            works = asks & (status.outcome == int(Outcome.DONE)) & jnp.isfinite(sums).all() & (cost < 1e250)
            judged, accepted = judge(problem, point, region, trial, jnp.where(works, cost, jnp.inf))
            region = either(jnp, trial.worthwhile, lambda: judged, lambda: region.next_turn(problem, point))
            stays = at._replace(has_arrived=has_arrived)
            moved = Optimum(x, sums, at.noise, works, has_arrived, at.iterations + at.is_usable, status.divisions)
            after = either(jnp, works & (accepted | ~at.is_usable), lambda: moved, lambda: stays)
            return after, region, goes_on & after.is_usable, ~at.is_usable

        region = jax.tree.map(jnp.asarray, Region.around(Weighted(scheme, case, at.x, at.sums, at.noise)))
        found: Optimum = lax.while_loop(lambda it: it[2], advance, (at, region, wanted, True))[0]
        return found

    def _for(self, at: Optimum, case: Case, controls: Controls) -> Value:
        if self.scheme.recipe.integrator != "rk4":
            return jnp.array(controls)
        divisions, record = jnp.maximum(at.divisions, controls.divisions), case.record
        steps = divisions * record.elapsed[record.count - 1] / record.longest
        most = jnp.where(
            at.is_usable, jnp.minimum(controls.most_steps, _MOST_EFFORT * steps + 2000), controls.most_steps
        )
        return jnp.array([controls.tolerance, divisions, most])
