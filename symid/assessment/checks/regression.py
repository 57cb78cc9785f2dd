"""Whether some signals explain one output's residuals by more than its noise would.

The residuals are regressed on the fit's own directions and on all candidates. What is left shows the noise, whose
whitening filter is then applied to every column. A family of `k` columns that lowers the whitened sum of squares by
`gain` has `F = (gain/k) / (what is left / its degrees of freedom)`.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from symid.analysis.noise.autoregression import filtered
from symid.analysis.noise.colour import Colour
from symid.arrays import Array

FITTED = "fitted"
_INDEPENDENT = 1e-11


class Test(NamedTuple):
    chance: float
    # Of the whitened sum of squares, the part that the family explains.
    share: float


class Regression:
    """`families` has, by name, a matrix for each record. Those `apart` have no say in what the noise is.

    Each record's `own` columns are fitted to it alone.
    """

    def __init__(
        self,
        residuals: Sequence[Array],
        families: Mapping[str, Sequence[Array]],
        apart: Iterable[str],
        own: Sequence[Array],
    ) -> None:
        families = {name: parts for name, parts in families.items() if parts[0].shape[1]}
        widths = np.cumsum([0, *(parts[0].shape[1] for parts in families.values())])
        self._columns = {name: np.arange(widths[k], widths[k + 1]) for k, name in enumerate(families)}
        tables = [np.column_stack([*parts, z]) for z, *parts in zip(residuals, *families.values(), strict=True)]
        tables, spans = self._reduce(tables, own)
        self._plain = self._gram
        self._known: dict[tuple[frozenset[str], bool], tuple[float, int]] = {}
        chosen = self._chosen(families.keys() - set(apart))
        root = self._root(chosen)
        bases = [table[:, chosen] @ root for table in tables]
        explained = self._gram[-1, chosen] @ root
        left = [table[:, -1] - basis @ explained for table, basis in zip(tables, bases, strict=True)]
        colour = Colour(left, [np.hstack(both) for both in zip(bases, spans, strict=True)])
        self.is_white = colour.is_white
        if not colour.is_white:
            whitening = colour.whitening()
            self._reduce(*([whitened(it, *whitening) for it in each] for each in (tables, spans)))
            self._count -= len(tables)

    def _reduce(self, tables: Sequence[Array], own: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        """Take each record's own columns out, and keep the sums of what is left. Gives that, and their bases."""
        spans = [orthonormal(it) for it in own]
        left = [table - it @ (it.T @ table) if it.size else table for table, it in zip(tables, spans, strict=True)]
        self._gram: Array = np.sum([table.T @ table for table in left], axis=0)
        # A column that they span is gone, and its rounding errors must not stand in for it.
        kept = np.diag(self._gram) > _INDEPENDENT * sum(np.einsum("ij,ij->j", table, table) for table in tables)
        self._gram *= np.outer(kept, kept)
        self._count = sum(len(it) - it.shape[1] for it in spans)
        return [table * kept for table in left] if not kept.all() else left, spans

    def _chosen(self, names: Iterable[str]) -> Array:
        return np.concatenate([np.zeros(0, int), *(self._columns[name] for name in self._columns if name in names)])

    def _root(self, columns: Array, gram: Array | None = None) -> Array:
        """What turns the columns into an orthonormal basis of their span."""
        return _inverse_root((self._gram if gram is None else gram)[np.ix_(columns, columns)])

    def _left(self, names: Iterable[str], is_plain: bool = False) -> tuple[float, int]:
        """The sum of squares that these families leave, and their rank."""
        if (key := (frozenset(names), is_plain)) not in self._known:
            gram = self._plain if is_plain else self._gram
            root = self._root(columns := self._chosen(key[0]), gram)
            left = float(gram[-1, -1] - np.sum((gram[-1, columns] @ root) ** 2))
            self._known[key] = max(left, 1e-12 * gram[-1, -1]), root.shape[1]
        return self._known[key]

    def test(self, family: str, given: Iterable[str]) -> Test:
        given = {FITTED, *given}
        (before, rank), (after, wider) = self._left(given), self._left({*given, family})
        if wider <= rank or (freedom := self._count - wider) < 3:
            return Test(1.0, 0.0)
        if not after > 0:
            return Test(1.0, 0.0)
        ratio = max(before - after, 0.0) / (wider - rank) / (after / freedom)
        # A spectrum that was estimated is less sure than its count of samples.
        chance = fdtrc(wider - rank, freedom if self.is_white else min(freedom, 10 + freedom / 20), ratio)
        return Test(float(chance), 1 - after / before)

    def share(self, family: str, given: Iterable[str]) -> float:
        """The part of the plain sum of squares that a family explains."""
        given = {FITTED, *given}
        return 1 - self._left({*given, family}, is_plain=True)[0] / self._left(given, is_plain=True)[0]

    def visible(self, family: str, given: Iterable[str]) -> float:
        """Of a family of one column, the share of its squares that the fit cannot absorb."""
        root, own = self._root(columns := self._chosen({FITTED, *given})), int(self._columns[family][0])
        return float(1 - np.sum((self._gram[own, columns] @ root) ** 2) / (self._gram[own, own] + 1e-300))

    def coefficient(self, family: str) -> tuple[float, float]:
        """Of a family of one column, with its standard error."""
        root, own = self._root(columns := self._chosen({FITTED})), int(self._columns[family][0])
        through = self._gram[[own, -1]][:, columns] @ root
        (size, pull), (_, total) = self._gram[[own, -1]][:, [own, -1]] - through @ through.T
        if not size > _INDEPENDENT * self._gram[own, own]:
            return 0.0, np.inf
        noise = max(total - pull**2 / size, 0.0) / max(self._count - root.shape[1] - 1, 1)
        return float(pull / size), float(np.sqrt(noise / size))


def _inverse_root(gram: Array) -> Array:
    norms = np.sqrt(np.diag(gram)) + 1e-150
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return np.asarray(vectors[:, values > _INDEPENDENT] / np.sqrt(values[values > _INDEPENDENT]) / norms[:, None])


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the columns' span."""
    return columns @ _inverse_root(columns.T @ columns) if columns.shape[1] else columns


def whitened(table: Array, numerator: Array, denominator: Array) -> Array:
    """Return the columns through a whitening filter, less the first rows and the fading trace of its unknown start."""
    table = filtered(np.ones(1), denominator, filtered(numerator, np.ones(1), table)[len(numerator) - 1 :])
    if len(denominator) > 1 and len(table):
        trace = (-denominator[1]) ** np.arange(min(len(table), 1 + int(30 / (1 + denominator[1]))))
        table[: len(trace)] -= np.multiply.outer(trace, trace @ table[: len(trace)]) / (trace @ trace)
    return table
