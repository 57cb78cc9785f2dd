"""A linear system as second-order sections side by side, refined by its simulation error.

A section has `x1[k + 1] = -a1 x1 - a2 x2 + b1 z` and `x2[k + 1] = x1 + b2 z`. It is stable if its two reflection
coefficients, `a2` and `a1/(1 + a2)`, lie within 1, so the unknowns are their `atanh`. An odd order ends in one of
first order. The output matrices are linear in the errors, so they are solved for at every point, and the products of
the Jacobian cost no more for many outputs than for one. A predictor is the same system with the outputs among `z`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.signal import lfilter

from symid.arrays import Array
from symid.blackbox.learnt.descent import Products, descend

_EDGE = 1 - 1e-7
_CHUNK = 4096


@dataclass(frozen=True, eq=False)
class Sections:
    """`b` is (states, signals). `weights` has a row for each state, each signal that acts at once, and the offset."""

    denominators: Sequence[Array]
    b: Array
    starts: Array
    weights: Array

    @classmethod
    def of(cls, a: Array, b: Array, records: int, stable: bool = True) -> tuple["Sections", Array]:
        """Also the matrix that takes the given states to those of the sections."""
        poles, vectors = np.linalg.eig(a)
        sizes = np.maximum(np.abs(poles), 1e-300)
        moved = poles * np.where(stable & (sizes > 0.9999), np.minimum(1 / sizes, 0.9999) / sizes, 1.0)
        real = sorted(np.flatnonzero(poles.imag == 0), key=lambda k: -poles[k].real)
        # LAPACK lists a complex pole just before its mirror image.
        groups = [[k, k + 1] for k in np.flatnonzero(poles.imag > 0)] + [
            real[k : k + 2] for k in range(0, len(real), 2)
        ]
        inverse = np.linalg.pinv(vectors, 1e-15)
        blocks = [(np.vander(moved[own], len(own)).T @ inverse[own]).real for own in groups]
        change = np.vstack([it / (np.linalg.norm(it @ b) or 1.0) for it in blocks])
        return cls(
            [np.poly(moved[own]).real for own in groups], change @ b, np.zeros((records, len(a))), np.zeros(0)
        ), change

    @property
    def a(self) -> Array:
        return np.asarray(
            block_diag(*(np.vstack([-it[1:], np.eye(len(it) - 2, len(it) - 1)]) for it in self.denominators))
        )

    def states(self, z: Array, start: Array) -> Array:
        drive = np.vstack([start, z[:-1] @ self.b.T])
        x = np.empty_like(drive)
        for k, denominator in enumerate(self.denominators):
            own = slice(2 * k, 2 * k + 2)
            x[:, own] = _mixed(denominator, _lagged(lfilter([1.0], denominator, drive[:, own], axis=0)))
        return x

    def regressors(self, z: Array, start: Array, direct: int) -> Array:
        return np.column_stack([self.states(z, start), z[:, :direct], np.ones(len(z))])

    def outputs(self, z: Array, start: Array) -> Array:
        return np.asarray(self.regressors(z, start, len(self.weights) - len(self.b) - 1) @ self.weights)


def _lagged(filtered: Array) -> tuple[Array, Array]:
    return filtered, np.vstack([np.zeros_like(filtered[:1]), filtered[:-1]])


def _mixed(denominator: Array, signals: tuple[Array, Array]) -> Array:
    """A section's states, from its drives after they have passed its denominator."""
    now, before = signals
    if len(denominator) == 2:
        return now
    return np.column_stack(
        [now[:, 0] - denominator[2] * before[:, 1], before[:, 0] + now[:, 1] + denominator[1] * before[:, 1]]
    )


class Refinement:
    """Of sections from `z` to `y`, in which the first `direct` signals also act at once."""

    def __init__(self, z: Sequence[Array], y: Sequence[Array], direct: int) -> None:
        self.z, self.direct = z, direct
        self.kept = [np.asarray(np.isfinite(it).all(axis=1)) for it in y]
        self.target = np.vstack([it[rows] for it, rows in zip(y, self.kept, strict=True)])

    def work(self, order: int) -> float:
        """Rough seconds for an iteration."""
        size = order * (self.z[0].shape[1] + len(self.z) + 1)
        return 2e-3 + len(self.target) * size * (2e-8 + 1.5e-10 * size) + 1e-9 * size**3

    def refined(
        self, sections: Sections, iterations: int, watch: Callable[[Sections], None] | None = None
    ) -> tuple[Sections, float]:
        """With its cost. `watch` is shown each step."""
        order = len(sections.b)
        reflections = [[it[1]] if len(it) == 2 else [it[1] / (1 + it[2]), it[2]] for it in sections.denominators]
        angles = np.arctanh(np.clip(np.concatenate(reflections), -_EDGE, _EDGE))
        start = np.concatenate([angles, sections.b.ravel(), sections.starts.ravel()])
        if iterations:
            descent = descend(
                lambda x: self._point(x, order),
                start,
                self.target.size,
                iterations,
                lambda it: watch(it.model) if watch else None,
            )
        point = (descent and descent.point) if iterations else self._point(start, order)
        return (point.model, point.cost) if point else (sections, np.inf)

    def weighted(self, sections: Sections) -> Sections:
        return self._solved(sections)[0]

    def _unpacked(self, x: Array, order: int) -> Sections:
        pairs = (np.tanh(x[k : min(k + 2, order)]) for k in range(0, order, 2))
        denominators = [np.array([1.0, it[0]] if len(it) == 1 else [1.0, it[0] * (1 + it[1]), it[1]]) for it in pairs]
        b, starts = np.split(x[order:], [order * self.z[0].shape[1]])
        return Sections(denominators, b.reshape(order, -1), starts.reshape(-1, order), np.zeros(0))

    def _solved(self, sections: Sections) -> tuple[Sections, list[Array], Array, Array]:
        """With the best weights; its regressors; the matrix that makes those orthonormal; and the errors."""
        tables = [sections.regressors(z, start, self.direct) for z, start in zip(self.z, sections.starts, strict=True)]
        table = np.vstack([it[rows] for it, rows in zip(tables, self.kept, strict=True)])
        gram = table.T @ table
        norms = np.sqrt(gram.diagonal()) + 1e-150
        values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
        root = (vectors / np.sqrt(np.abs(values) + 1e-300))[:, values > 1e-14] / norms[:, None]
        weights = root @ (root.T @ (table.T @ self.target))
        # Once more, for the digits that the products have lost.
        weights -= root @ (root.T @ (table.T @ (table @ weights - self.target)))
        return replace(sections, weights=weights), tables, root, table @ weights - self.target

    def _point(self, x: Array, order: int) -> Products[Sections] | None:
        try:
            with np.errstate(all="ignore"):
                sections, tables, root, errors = self._solved(self._unpacked(x, order))
        except np.linalg.LinAlgError:
            return None
        cost = float(np.vdot(errors, errors))
        return (
            Products(x, cost, sections, lambda: self._sums(x, sections, tables, root, errors))
            if np.isfinite(cost)
            else None
        )

    def _sums(
        self, x: Array, sections: Sections, tables: list[Array], root: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Every derivative of a state is a mixture of two columns: a signal through a denominator, now and a
        row ago.
        """
        order, records, signals = len(sections.b), len(self.z), self.z[0].shape[1]
        each = 2 + signals + records
        size = 2 * each * len(sections.denominators)
        gram, along, pull = np.zeros((size, size)), np.zeros((size, root.shape[1])), np.zeros((size, errors.shape[1]))
        own_errors = np.split(errors, np.cumsum([it.sum() for it in self.kept])[:-1])
        for record, (z, table, kept) in enumerate(zip(self.z, tables, self.kept, strict=True)):
            spread = np.zeros((len(z), errors.shape[1]))
            spread[kept] = own_errors[record]
            memory = [np.zeros((len(it) - 1, each)) for it in sections.denominators]
            last = np.zeros(size // 2)
            for first in range(0, len(z), _CHUNK):
                rows = np.arange(first, min(first + _CHUNK, len(z)))
                earlier, begun = np.maximum(rows - 1, 0), (rows > 0)[:, None]
                common = np.hstack([z[earlier] * begun, ~begun * (np.arange(records) == record)])
                parts = []
                for k, denominator in enumerate(sections.denominators):
                    drive = np.hstack([-table[earlier[:, None], [2 * k, min(2 * k + 1, order - 1)]] * begun, common])
                    part, memory[k] = lfilter([1.0], denominator, drive, axis=0, zi=memory[k])
                    parts.append(part)
                now = np.hstack(parts)
                columns, last = np.hstack([now, np.vstack([last, now[:-1]])]) * kept[rows, None], now[-1]
                gram, along, pull = (
                    gram + columns.T @ columns,
                    along + columns.T @ table[rows] @ root,
                    pull + columns.T @ spread[rows],
                )
        gram -= along @ along.T
        places, mixtures, chain = _mixtures(x, sections, signals, records)
        both = (places, places + size // 2)
        jacobian_sums = sum(
            gram[np.ix_(rows, columns)] * (left @ right.T)
            for rows, left in zip(both, mixtures, strict=True)
            for columns, right in zip(both, mixtures, strict=True)
        )
        gradient = sum(np.sum(pull[rows] * own, axis=1) for rows, own in zip(both, mixtures, strict=True))
        return chain.T @ jacobian_sums @ chain, gradient @ chain


def _mixtures(x: Array, sections: Sections, signals: int, records: int) -> tuple[Array, Array, Array]:
    """For each unknown, its column, and its effect on each output now and a row later; and the slopes of `a1` and
    `a2`.
    """
    order, each = len(sections.b), 2 + signals + records
    states, c = np.arange(order), sections.weights[:order]
    effects, chain = np.zeros((2, order, c.shape[1])), np.eye(len(x))
    effects[0], reflections = c, np.tanh(x[:order])
    for k, denominator in enumerate(it for it in sections.denominators if len(it) == 3):
        effects[1, 2 * k], effects[1, 2 * k + 1] = (
            c[2 * k + 1],
            denominator[1] * c[2 * k + 1] - denominator[2] * c[2 * k],
        )
        chain[2 * k, 2 * k : 2 * k + 2] = 1 + reflections[2 * k + 1], reflections[2 * k]
    chain[:, :order] *= 1 - reflections**2
    # The state that each unknown drives, and the signal that it drives it with.
    driven = np.concatenate([states // 2 * 2, np.repeat(states, signals), np.tile(states, records)])
    sources = np.concatenate(
        [states % 2, 2 + np.tile(np.arange(signals), order), 2 + signals + np.repeat(np.arange(records), order)]
    )
    return driven // 2 * each + sources, effects[:, driven], chain
