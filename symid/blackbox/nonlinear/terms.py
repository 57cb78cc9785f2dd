"""Difference equations whose terms are products of up to three earlier outputs and inputs.

Terms are added one at a time, each the one that lowers the error of prediction most. Noise on the outputs misleads
that choice, so simulation says how many to take, and those that a refinement finds idle are dropped.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.blackbox.lags import impulse_response
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.nonlinear.structure import Formulas, Structure, times
from symid.blackbox.nonlinear.training import products

_DEGREE, _MOST_TERMS, _MOST_CANDIDATES = 3, 30, 1000
_SCREENED_ROWS, _LONGEST_DELAY = 10_000, 25


@dataclass(frozen=True, eq=False)
class Terms(Structure):
    """`z` is 1, the inputs, and the states: earlier rows of outputs, newest first, and then of inputs.

    `factors` has each term's places in `z`, and `used` marks the coefficients that are not held at zero.
    """

    is_scaled: ClassVar[bool] = False

    @staticmethod
    def step(w: Mapping[str, Any], x: Any, u: Any) -> tuple[Any, Any]:
        z = jnp.concatenate([jnp.ones(1), u, x])
        y = times(w["coefficients"] * w["used"], jnp.prod(z[w["factors"]], axis=1))
        return jnp.concatenate([z, y])[w["shifts"]], y

    @property
    def count(self) -> int:
        return int(self.fixed["used"].sum())

    @property
    def description(self) -> str:
        return f"a difference equation of {self.count} terms"

    def signals(self, inputs: Sequence[str], outputs: Sequence[str]) -> list[tuple[str, int]]:
        """The name and the lag of each entry of `z`."""
        z = [("", 0), *((it, 0) for it in inputs)]
        size = len(z) + len(self.fixed["shifts"])
        for place in self.fixed["shifts"]:
            z.append((outputs[place - size], 1) if place >= size else (z[place][0], z[place][1] + 1))
        return z

    def written(
        self, inputs: Sequence[str], outputs: Sequence[str], delays: Mapping[str, int]
    ) -> Iterator[tuple[str, str, float]]:
        """Yield each output, term and coefficient. Some inputs come so many rows later still."""
        lagged = ((name, lag + delays.get(name, 0)) for name, lag in self.signals(inputs, outputs))
        z = [name and f"{name}(k{f' - {lag}' * bool(lag)})" for name, lag in lagged]
        for i, j in zip(*np.nonzero(self.fixed["used"]), strict=True):
            yield outputs[i], _product(z, self.fixed["factors"][j]) or "1", float(self.weights["coefficients"][i, j])

    def pruned(self, records: Scaled) -> "Terms":
        """Without the terms whose loss the others can make up for, by Schwarz's criterion."""
        runs = [self.run(u, start) for u, start in zip(records.u, self.starts, strict=True)]
        gram, used, values = products(self, records, runs)[0], self.fixed["used"].ravel().copy(), self.flat
        price = max(records.error_of(self), 1e-7) ** 2 * np.log(records.rows)
        while used.sum() > 1 and np.isfinite(gram).all():
            places = np.flatnonzero(used)
            norms = np.sqrt(gram.diagonal()[places]) + 1e-150
            inverse = np.linalg.inv(gram[np.ix_(places, places)] / norms / norms[:, None] + 1e-13 * np.eye(len(places)))
            losses = (values[places] * norms) ** 2 / inverse.diagonal()
            if losses[k := int(np.argmin(losses))] > price:
                break
            values[places] -= inverse[k] / inverse[k, k] * values[places[k]] * norms[k] / norms
            used[places[k]] = 0
        return replace(
            self.moved_to(values * used, self.starts),
            fixed={**self.fixed, "used": used.reshape(self.fixed["used"].shape)},
        )

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        formulas, shifts, first = Formulas(stem), self.fixed["shifts"], 1 + len(inputs)
        outputs = formulas.series("out", len(self.fixed["used"]))
        z = [f"{name}_{lag}" if lag else name for name, lag in self.signals(inputs, outputs)]
        terms = [_product(z, it) for it in self.fixed["factors"]]
        definitions = dict(
            zip(outputs, formulas.sums("c", self.weights["coefficients"] * self.fixed["used"], terms), strict=True)
        )
        needed = set(self.fixed["factors"][self.fixed["used"].any(axis=0)].ravel().tolist())
        for place in reversed(range(first, len(z))):
            needed |= {int(shifts[place - first])} if place in needed else set()
        kept = [it for it in range(len(shifts)) if it + first in needed]
        tables = formulas.tables(
            [z[it + first] for it in kept], start[kept], [[*z, *outputs][shifts[it]] for it in kept]
        )
        return tables | {"definitions": definitions}, outputs


def _product(names: Sequence[str], places: Array) -> str:
    each = zip(*np.unique(places[places > 0], return_counts=True), strict=True)
    return "*".join(names[place] + f"^{power}" * bool(power > 1) for place, power in each)


def selections(records: Scaled, order: int) -> Iterator[Terms]:
    """Equations of ever more terms, for each memory up to about the linear model's `order`."""
    inputs, outputs = records.u[0].shape[1], records.y[0].shape[1]
    response = np.abs(impulse_response(records.u, records.filled, _LONGEST_DELAY, True)).max(axis=(1, 2))
    delay = max(int(np.argmax(response > 0.2 * response.max())) - 1, 0)
    longest = int(np.clip(-(-order // outputs) + 1, 2, 5))
    first, past = 1 + inputs, longest + delay
    size = first + longest * outputs + past * inputs
    of_inputs = np.append(np.arange(1, first), np.arange(first + longest * outputs, size))
    shifts = np.concatenate(
        [size + np.arange(outputs), first + np.arange((longest - 1) * outputs), of_inputs[:-inputs]]
    )

    def z_of(u: Array, y: Array) -> Array:
        lags = [*((y, k + 1) for k in range(longest)), *((u, k + 1) for k in range(past))]
        return np.hstack([np.ones((len(u), 1)), u, *(it[np.maximum(np.arange(len(u)) - lag, 0)] for it, lag in lags)])

    table = np.vstack([np.hstack([z_of(u, y), y])[past:] for u, y in zip(records.u, records.y, strict=True)])
    table = table[np.isfinite(table).all(axis=1)]
    table = table[:: len(table) // _SCREENED_ROWS + 1]
    starts = [z_of(u[:1], y[:1])[0, first:] for u, y in zip(records.u, records.filled, strict=True)]
    for memory in range(1, longest + 1 if len(table) > 12 else 0):
        places = [
            0,
            *range(first, first + memory * outputs),
            *of_inputs[delay * inputs : (delay + memory + 1) * inputs].tolist(),
        ]
        degree = max(
            (it for it in range(1, _DEGREE + 1) if comb(len(places) + it - 1, it) <= _MOST_CANDIDATES), default=1
        )
        factors = np.array([(0,) * (_DEGREE - degree) + it for it in combinations_with_replacement(places, degree)])
        columns = table[:, factors[:, 0]] * table[:, factors[:, 1]] * table[:, factors[:, 2]]
        for chosen, values in _forward(columns, table[:, size:]):
            missing = ((0, 0), (0, _MOST_TERMS - len(chosen)))
            fixed = {
                "factors": np.pad(factors[chosen], missing[::-1]),
                "shifts": shifts,
                "used": np.pad(np.ones_like(values), missing),
            }
            yield Terms({"coefficients": np.pad(values, missing)}, fixed, starts)


def _forward(columns: Array, targets: Array) -> Iterator[tuple[list[int], Array]]:
    """The chosen columns and their coefficients, after every second one. The constant comes first."""
    gram, cross, rows = columns.T @ columns, columns.T @ targets, len(columns)
    left, pull, squares, chosen = gram.copy(), cross.copy(), np.sum(targets**2, axis=0), list[int]()
    while len(chosen) < min(_MOST_TERMS, rows // 4):
        is_new = left.diagonal() > 1e-10 * gram.diagonal() + 1e-300
        gains = is_new[:, None] * pull**2 / np.where(is_new, left.diagonal(), 1.0)[:, None]
        shares = np.sum(gains / (squares + 1e-13 * rows), axis=1)
        best = int(np.argmax(shares)) if chosen else 0
        if chosen and shares[best] < np.log(rows) / rows:
            break
        chosen, squares, along = [*chosen, best], np.maximum(squares - gains[best], 0), left[best] / left[best, best]
        left, pull = left - np.outer(along, left[best]), pull - np.outer(along, pull[best])
        if len(chosen) % 2 == 0:
            yield chosen, np.linalg.solve(gram[np.ix_(chosen, chosen)], cross[chosen]).T
    yield chosen, np.linalg.solve(gram[np.ix_(chosen, chosen)], cross[chosen]).T
