"""Other ways down the same objective: Newton's method, and optax's gradient methods.

Newton's method puts `H = J'J + sum over k of r[k] d2r[k]/dx2` in place of `J'J`. The others see only the cost and its
gradient, `2 J'r`.
"""

from functools import partial
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.compiler.runner import Runner
from symid.compiler.traceable import Traceable
from symid.errors import SymidError, require_choice
from symid.estimation.objective import Objective
from symid.estimation.optimiser import Descent, minimise
from symid.estimation.point import Point
from symid.estimation.problem import Problem, Stop
from symid.estimation.squares import Triangle

METHODS = ("lm", "gauss-newton", "newton", "adam", "lbfgs", "evolution")


def check_method(method: Any) -> None:
    if isinstance(method, str) or not (hasattr(method, "init") and hasattr(method, "update")):
        require_choice("method", method, METHODS)


def descend(problem: Problem[Point], point: Point, method: Any, most_iterations: int | None) -> Descent[Point]:
    """`method` is one of `METHODS` that descends, or an optax optimiser."""
    if point.objective.constraints and method not in ("lm", "gauss-newton"):
        raise SymidError(
            f"{point.objective.model.label}: [constraints] need the method 'lm', 'gauss-newton' or 'evolution'"
        )
    if method in ("lm", "gauss-newton", "newton"):
        newton = _Newton(point.objective) if method == "newton" else None
        most = 1000 if most_iterations is None else most_iterations
        return minimise(problem, point, most_iterations=most, line_search=method == "gauss-newton", model_at=newton)
    return _by_gradient(problem, point, method, 5000 if most_iterations is None else most_iterations)


class _Newton:
    """The cost's model with the exact Hessian, whose negative curvatures are mirrored to keep the step downhill."""

    def __init__(self, objective: Objective) -> None:
        runners = [responder for responder in objective.responders if isinstance(responder, Runner)]
        if not runners or objective.weighting.loss != "squares":
            raise SymidError(
                "the method 'newton' needs data in time, the loss 'squares' and no noise model; 'lm' does not"
            )
        self.second_derivatives = [
            partial(Traceable(it).second_by_unknowns, knowns=it.knowns, inputs=it.experiment.inputs) for it in runners
        ]

    def __call__(self, point: Point) -> Triangle:
        objective, triangle = point.objective, point.triangle
        hessian = triangle.factor.T @ triangle.factor
        for k, columns in enumerate(objective.layout.columns):
            outputs, jacobian = point.traces[k][:2]
            second = np.array(self.second_derivatives[k](point.x[columns]))
            for o in np.flatnonzero(objective.weighting.logarithmic):
                second[:, o] -= np.nan_to_num(
                    jacobian[:, o, :, None] * jacobian[:, o, None] / outputs[:, o, None, None]
                )
            hessian[columns[:, None], columns] += np.tensordot(point.residuals[k], point.weighted(k, second))
        if not np.isfinite(hessian).all():
            return triangle
        norms = np.where(triangle.norms > 0, triangle.norms, 1.0)
        values, vectors = np.linalg.eigh(hessian / norms / norms[:, None])
        roots = np.sqrt(np.maximum(np.abs(values), 1e-14))
        return Triangle(roots[:, None] * vectors.T * norms, (triangle.gradient / norms) @ vectors / roots)


def _by_gradient(problem: Problem[Point], start: Point, method: Any, most_iterations: int) -> Descent[Point]:
    """The optimiser sees the cost as a share of its first value, and unknowns of size one: logarithms if positive."""
    import jax
    import optax

    norms = np.where(start.triangle.norms > 0, start.triangle.norms, 1.0)
    units = np.where(start.x != 0, np.abs(start.x), np.sqrt(start.squares) / norms)
    positive = (problem.lower >= 0) & (start.x > 0)
    with np.errstate(all="ignore"):
        low, high = (
            np.where(positive, np.log(it / units), (it - start.x) / units) for it in (problem.lower, problem.upper)
        )
    best = start

    def cost_and_slope(z: Array) -> tuple[Array, Array]:
        nonlocal best
        inside = np.clip(z, low, high)
        x = np.where(positive, units * np.exp(np.minimum(inside, 300)), start.x + units * inside)
        if (point := problem.evaluate(np.clip(x, problem.lower, problem.upper))) is None:
            return np.array(np.inf), np.zeros(len(x))
        best = min(best, point, key=lambda it: it.cost)
        slope = 2 * point.triangle.gradient * np.where(positive, x, units) * (inside == z)
        return np.array(point.cost / start.squares), slope / start.squares

    @jax.custom_jvp
    def cost(z: jax.Array) -> jax.Array:
        return called_back(z)[0]

    def called_back(z: jax.Array) -> Any:
        shapes = (jax.ShapeDtypeStruct((), z.dtype), jax.ShapeDtypeStruct(z.shape, z.dtype))
        return jax.pure_callback(lambda z: cost_and_slope(np.asarray(z)), shapes, z)

    @cost.defjvp
    def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        value, slope = called_back(*primals)
        return value, slope @ tangents[0]

    named = {
        "adam": lambda: optax.adam(optax.exponential_decay(0.05, 2000, 0.3), b2=0.99, eps=1e-14),
        "lbfgs": optax.lbfgs,
    }
    optimiser = optax.with_extra_args_support(named[method]() if isinstance(method, str) else method)
    update = jax.jit(
        lambda slope, state, z, value: optimiser.update(slope, state, z, value=value, grad=slope, value_fn=cost)
    )
    z = last = np.zeros(len(units))
    state = optimiser.init(jax.numpy.asarray(z))
    # Gradient methods creep at the end, so a fiftieth of a standard error has to do.
    judge = Problem(problem.evaluate, problem.lower, problem.upper, problem.freedom, problem.noise, 0.02)
    for iteration in range(most_iterations):
        value, slope = cost_and_slope(z)
        problem.watch(best)
        if stop := judge.verdict(best, judge.full_step(best)):
            return Descent(best, stop, iteration)
        if not np.isfinite(value):
            z = (z + last) / 2
            continue
        change, state = update(slope, state, z, value)
        last, z = z, np.clip(z + np.asarray(change), low, high)
        if not np.isfinite(z).all():
            return Descent(best, Stop.STALLED, iteration)
    return Descent(best, Stop.ITERATIONS, most_iterations)
