"""Any model of the form `x[k + 1], y[k] = step(weights, x[k], u[k])`: its simulation and its Jacobian.

The states are run first. The slopes of all steps are then taken at once, and only `S[k + 1] = A[k] S[k] + B[k]` is left
to do in turn. Records go through in chunks of one size, so one program serves them all and memory does not grow.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.assessment.validation import Visited
from symid.compiler.runtime.process import own_settings
from symid.compiler.runtime.programs import remembered
from symid.estimation.optimiser import least_squares

_CHUNK = 512
# How strongly an initial state is drawn to zero, which settles the directions that the first rows do not show.
_PULL = 1e-4
# An initial state is fitted to at most this many rows.
_INITIAL_ROWS = 2000

Step = Callable[[Mapping[str, Any], Any, Any], tuple[Any, Any]]
Shapes = tuple[tuple[str, tuple[int, ...]], ...]


@dataclass(frozen=True, eq=False)
class Structure:
    """`step` gets the `weights` and the `fixed` arrays in one mapping."""

    weights: Mapping[str, Array]
    fixed: Mapping[str, Array]
    starts: Sequence[Array]

    # Whether a step of 1 means about as much for every weight.
    is_scaled: ClassVar[bool] = True

    @staticmethod
    def step(w: Mapping[str, Any], x: Any, u: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        raise NotImplementedError

    @property
    def description(self) -> str:
        raise NotImplementedError

    def penalties(self) -> Mapping[str, Array]:
        """For some weights, the inverse of their covariance before any data is seen."""
        return {}

    @property
    def size(self) -> int:
        return len(self.flat)

    @property
    def flat(self) -> Array:
        return np.concatenate([it.ravel() for it in self.weights.values()])

    @property
    def _shapes(self) -> Shapes:
        return tuple((name, it.shape) for name, it in self.weights.items())

    def moved_to(self, flat: Array, starts: Sequence[Array]) -> Self:
        return replace(self, weights=_unpacked(self._shapes, flat), starts=starts)

    def run(self, u: Array, start: Array) -> tuple[Array, Array]:
        """The states and the outputs."""
        with own_settings():
            given, parts = {**self.weights, **self.fixed}, []
            for rows in _chunks(u):
                start, both = _compiled(_run, self.step)(given, start, rows)
                parts.append(both)
        states, outputs = (np.concatenate(it)[: len(u)] for it in zip(*parts, strict=True))
        return states, outputs

    def simulate(self, u: Array, start: Array) -> Array:
        return self.run(u, start)[1]

    def jacobians(self, u: Array, states: Array) -> Iterator[tuple[slice, Array]]:
        """For each chunk, (rows, outputs, weights and then initial states)."""
        flat, order = self.flat, states.shape[1]
        slopes: Any = np.eye(order, len(flat) + order, len(flat))
        for k, (x, rows) in enumerate(zip(_chunks(states), _chunks(u), strict=True)):
            with own_settings():
                slopes, jacobian = _compiled(_slopes, self.step, self._shapes)(flat, dict(self.fixed), slopes, x, rows)
            yield slice(k * _CHUNK, (k + 1) * _CHUNK), np.asarray(jacobian)[: len(u) - k * _CHUNK]

    def states(self, u: Array, start: Array) -> Array:
        return self.run(u, start)[0]

    def start_for(self, u: Array, y: Array, near: Visited | None = None) -> Array:
        u, y, order = u[:_INITIAL_ROWS], y[:_INITIAL_ROWS], len(self.starts[0])
        mean, root, noise = near or Visited(np.zeros(order), np.eye(order), np.full(y.shape[1], _PULL))
        known = np.isfinite(y)

        def residuals(steps: Array) -> tuple[Array, Array]:
            states, outputs = self.run(u, mean + root @ steps)
            jacobian = np.concatenate([it[..., self.size :] for _, it in self.jacobians(u, states)]) @ root
            errors, slopes = ((outputs - y) / noise)[known], (jacobian / noise[:, None])[known]
            return np.append(errors, steps), np.vstack([slopes, np.eye(len(steps))])

        with np.errstate(all="ignore"):
            found = least_squares(residuals, np.zeros(root.shape[1]), most_iterations=30) if order else None
        return mean if found is None else mean + root @ found.point.x


def _chunks(table: Array) -> Iterator[Array]:
    for first in range(0, len(table), _CHUNK):
        rows = table[first : first + _CHUNK]
        yield rows if len(rows) == _CHUNK else np.pad(rows, ((0, _CHUNK - len(rows)), (0, 0)))


def _unpacked(shapes: Shapes, flat: Any) -> dict[str, Any]:
    ends = np.cumsum([math.prod(shape) for _, shape in shapes]).tolist()
    return {
        name: flat[end - math.prod(shape) : end].reshape(shape) for (name, shape), end in zip(shapes, ends, strict=True)
    }


def _compiled(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """Return the function of its other arguments, compiled once for each of their shapes."""

    def called(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        key = (function, static, tree, *map(np.shape, leaves))
        return remembered(key, lambda: partial(function, *static), arguments, stored=False)(*arguments)

    return called


def _run(step: Step, given: Mapping[str, Any], start: Any, u: Any) -> Any:
    def advance(x: Any, now: Any) -> Any:
        after, y = step(given, x, now)
        return after, (x, y)

    return jax.lax.scan(advance, start, u)


def _slopes(step: Step, shapes: Shapes, flat: Any, fixed: Mapping[str, Any], slopes: Any, x: Any, u: Any) -> Any:
    order = x.shape[1]

    def both(flat: Any, x: Any, u: Any) -> Any:
        return jnp.concatenate(step({**_unpacked(shapes, flat), **fixed}, x, u))

    # In reverse, picking a state by its number would become a slow scatter.
    by_weights, by_states = (
        jax.vmap(it, (None, 0, 0))(flat, x, u) for it in (jax.jacrev(both, 0), jax.jacfwd(both, 1))
    )

    def advance(slopes: Any, own: Any) -> Any:
        found = times(own[1], slopes) + jnp.pad(own[0], ((0, 0), (0, order)))
        return found[:order], found[order:]

    return jax.lax.scan(advance, slopes, (by_weights, by_states))


def times(matrix: Any, other: Any) -> Any:
    """A product of small arrays, which XLA can fuse with its neighbours instead of calling a library."""
    return jnp.sum(matrix * other, axis=1) if other.ndim == 1 else jnp.sum(matrix[:, :, None] * other, axis=1)


class Formulas:
    """Collects the parameters and states of a model file."""

    def __init__(self, stem: str) -> None:
        self.stem, self.parameters = stem, dict[str, float]()

    def named(self, name: str, value: float) -> str:
        self.parameters[self.stem + name] = float(value)
        return self.stem + name

    def sums(self, name: str, matrix: Array, signals: Sequence[str]) -> list[str]:
        """A row of the matrix times the signals, for each row. The signal "" is the constant 1."""
        return [
            " + ".join(
                f"{self.named(f'{name}{i + 1}_{j + 1}', value)}*{signal}".removesuffix("*")
                for j, (value, signal) in enumerate(zip(row, signals, strict=True))
                if value
            )
            or "0"
            for i, row in enumerate(matrix)
        ]

    def series(self, name: str, count: int) -> list[str]:
        return [f"{self.stem}{name}{k + 1}" for k in range(count)]

    def tables(self, states: Sequence[str], start: Array, updates: Sequence[str]) -> dict[str, Any]:
        return {
            "parameters": self.parameters,
            "states": {name: {"guess": it} for name, it in zip(states, start.tolist(), strict=True)},
            "updates": dict(zip(states, updates, strict=True)),
        }
