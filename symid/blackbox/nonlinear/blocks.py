"""A static curve with linear dynamics after it (Hammerstein), before it (Wiener), or both.

The curve is linear between its knots, and goes straight on beyond them. For both, the poles and zeros of the best
linear model are shared out between the two sides in every way, and a curve is fitted to each by least squares.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter, ss2tf

from symid.arrays import Array
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.nonlinear.structure import Formulas, Structure, times
from symid.blackbox.nonlinear.systems import matrix_of, matrix_of_fraction, unchanged
from symid.blackbox.statespace.linear import Linear

FIRST_KNOTS = 9
_SCREENED_ROWS, _MOST_SHARES = 6000, 512
# How many spreads a model file's table reaches beyond the knots, since tables are flat outside.
_FAR = 100.0


@dataclass(frozen=True, eq=False)
class Blocks(Structure):
    """`before` and `after` are linear parts. `curves` has a row of values at the `knots` for each signal between."""

    @staticmethod
    def step(w: Mapping[str, Any], x: Any, u: Any) -> tuple[Any, Any]:
        knots, values, one = w["knots"], w["curves"], jnp.ones(1)
        order = len(w["before"]) - len(knots)
        first = times(w["before"], jnp.concatenate([x[:order], u, one]))
        # How far each piece of the curve has been passed; the outer ones never end.
        shares = (first[order:, None] - knots[:, :-1]) / jnp.diff(knots)
        pieces = np.arange(shares.shape[1])
        shares = jnp.clip(shares, np.where(pieces == 0, -np.inf, 0.0), np.where(pieces == pieces[-1], np.inf, 1.0))
        bent = values[:, 0] + jnp.sum(shares * jnp.diff(values), axis=1)
        second = times(w["after"], jnp.concatenate([x[order:], bent, one]))
        return jnp.concatenate([first[:order], second[: len(x) - order]]), second[len(x) - order :]

    @property
    def parts(self) -> dict[str, Array]:
        return {**self.weights, **self.fixed}

    @property
    def orders(self) -> tuple[int, int]:
        first = len(self.parts["before"]) - len(self.fixed["knots"])
        return first, len(self.starts[0]) - first

    @property
    def description(self) -> str:
        parts = [
            f"order {order}" if name in self.weights else ""
            for name, order in zip(("before", "after"), self.orders, strict=True)
        ]
        return "blocks: " + ", then ".join(
            filter(None, [parts[0], f"a curve of {self.fixed['knots'].shape[1]} knots", parts[1]])
        )

    def penalties(self) -> Mapping[str, Array]:
        """On changes of slope, so that knots which few rows reach stay in line."""
        bends = [np.diff(np.diff(np.eye(len(it)), axis=0) / np.diff(it)[:, None], axis=0) for it in self.fixed["knots"]]
        return {"curves": block_diag(*(len(it) * it.T @ it for it in bends))}

    def with_knots(self, records: Scaled, count: int) -> "Blocks":
        """Spread over what reaches the curves on these records."""
        order, before = self.orders[0], self.parts["before"]
        runs = [
            np.column_stack([self.run(u, start)[0][:, :order], u, np.ones(len(u))])
            for u, start in zip(records.u, self.starts, strict=True)
        ]
        knots = np.array([_knots(it, count) for it in before[order:] @ np.vstack(runs).T])
        values = np.array(
            [
                np.interp(own, *_far(*old))
                for own, *old in zip(knots, self.fixed["knots"], self.weights["curves"], strict=True)
            ]
        )
        return replace(self, weights={**self.weights, "curves": values}, fixed={**self.fixed, "knots": knots})

    def tables(self, inputs: Sequence[str], start: Array, stem: str) -> tuple[dict[str, Any], list[str]]:
        formulas, (order, _), curves = Formulas(stem), self.orders, dict[str, Any]()
        x, between, bent = (
            formulas.series(*it)
            for it in (("x", len(start)), ("v", len(self.fixed["knots"])), ("w", len(self.fixed["knots"])))
        )
        first = (
            formulas.sums("a", self.weights["before"], [*x[:order], *inputs, ""])
            if "before" in self.weights
            else list(inputs)
        )
        second = formulas.sums("b", self.weights["after"], [*x[order:], *bent, ""]) if "after" in self.weights else bent
        for k, (knots, values) in enumerate(zip(self.fixed["knots"], self.weights["curves"], strict=True)):
            names = [formulas.named(f"f{k + 1}_{j + 1}", it) for j, it in enumerate(values)]
            ends = [
                f"{names[i]} + {float(_FAR / abs(knots[i] - knots[j]))!r}*({names[i]} - {names[j]})"
                for i, j in ((0, 1), (-1, -2))
            ]
            curves[f"{stem}curve{k + 1}"] = {"x": _far(knots, values)[0].tolist(), "y": [ends[0], *names, ends[1]]}
        definitions = dict(zip(between, first[order:], strict=True))
        definitions |= {name: f"{curve}({it})" for name, curve, it in zip(bent, curves, between, strict=True)}
        later = len(x) - order
        return formulas.tables(x, start, [*first[:order], *second[:later]]) | {
            "tables": curves,
            "definitions": definitions,
        }, second[later:]


def _knots(signal: Array, count: int) -> Array:
    """Halfway between even steps and even shares of the rows."""
    low, high = signal.min(), max(signal.max(), signal.min() + 1e-6)
    return np.asarray(np.linspace(low, high, count) + np.quantile(signal, np.linspace(0, 1, count))) / 2


def _far(knots: Array, values: Array) -> tuple[Array, Array]:
    slopes = np.diff(values) / np.diff(knots)
    ends = values[0] - _FAR * slopes[0], values[-1] + _FAR * slopes[-1]
    return np.array([knots[0] - _FAR, *knots, knots[-1] + _FAR]), np.array([ends[0], *values, ends[1]])


def one_sided(side: str, linear: Linear, records: Scaled) -> Blocks:
    """The linear model on that `side` of straight curves."""
    matrix, starts = matrix_of(linear, records)
    signals = np.vstack(records.u if side == "after" else records.simulated_by(linear))
    knots = np.array([_knots(it, FIRST_KNOTS) for it in signals.T])
    other = "before" if side == "after" else "after"
    return Blocks({side: matrix, "curves": knots.copy()}, {other: unchanged(len(knots)), "knots": knots}, starts)


def two_sided(linear: Linear, records: Scaled, count: int) -> Iterator[Blocks]:
    """The likeliest few, for one input and one output."""
    a, b, c, d, _ = linear.matrices()
    numerator = ss2tf(a, b, c, d)[0][0]
    lead = int(np.argmax(np.abs(numerator) > 1e-9 * np.abs(numerator).max()))
    poles = _factors(linear.poles * np.minimum(1.0, 0.9999 / (np.abs(linear.poles) + 1e-300)))
    factors = [*poles, *_factors(np.roots(numerator[lead:])), *[np.array([0.0, 1.0])] * lead]
    longest = int(np.argmax([len(it) for it in records.u]))
    u, y = records.u[longest][:_SCREENED_ROWS, 0], records.filled[longest][:_SCREENED_ROWS, 0]

    def side(share: Sequence[bool], first: bool) -> tuple[Array, Array]:
        both = [np.ones(1), np.ones(1)]
        for k, factor in enumerate(factors):
            if share[k] == first:
                both[k < len(poles)] = np.convolve(both[k < len(poles)], factor)
        return both[0] / (lfilter(*both, u).std() + 1e-300), both[1]

    @cache
    def screened(share: tuple[bool, ...]) -> tuple[float, Array, Array]:
        between = lfilter(*side(share, True), u)
        knots = _knots(between, FIRST_KNOTS)
        tents = np.column_stack([np.interp(between, knots, it) for it in np.eye(len(knots))])
        table = np.column_stack([lfilter(*side(share, False), tents - tents.mean(axis=0), axis=0), np.ones(len(u))])[
            len(u) // 10 :
        ]
        values = np.linalg.lstsq(table.T @ table, table.T @ y[len(u) // 10 :], 1e-12)[0]
        errors = table @ values - y[len(u) // 10 :]
        return float(errors @ errors), knots, np.append(values[:-1] - tents.mean(axis=0) @ values[:-1], values[-1])

    if 2 ** len(factors) <= _MOST_SHARES:
        shares = set(product((False, True), repeat=len(factors)))
    else:
        shares = {
            tuple(it) for it in (np.random.default_rng(0).random((_MOST_SHARES // 2, len(factors))) < 0.5).tolist()
        }
        for _ in range(8):
            best = sorted(shares, key=lambda it: screened(it)[0])[:3]
            shares |= {(*it[:k], not it[k], *it[k + 1 :]) for it in best for k in range(len(factors))}
    for share in sorted((it for it in shares if any(it) and not all(it)), key=lambda it: screened(it)[0])[:count]:
        _, knots, values = screened(share)
        before, after = (matrix_of_fraction(*side(share, first)) for first in (True, False))
        after[-1, -1] = values[-1]
        starts = [np.zeros(len(before) + len(after) - 2) for _ in records.u]
        yield Blocks({"before": before, "curves": values[None, :-1], "after": after}, {"knots": knots[None]}, starts)


def _factors(roots: np.ndarray) -> list[Array]:
    """Real polynomials in `1/z`, of first or second order."""
    return [np.poly([it, it.conjugate()] if it.imag else [it]).real for it in roots.astype(complex) if it.imag >= 0]
