"""Persistent excitation: the smallest eigenvalue of the mean of `phi phi'` over a sliding window."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg

from symid.arrays import Array
from symid.errors import DataError, listed
from symid.recursive.laws.settings import require_count

MOST_WINDOW = 1_000_000
# Levels at which, with every regressor scaled to size 1, a direction is not excited, or only weakly.
UNEXCITED, WEAK = 1e-9, 1e-3
_ENTRIES_AT_ONCE = 4_000_000
_MOST_NAMED = 3
_ROUNDING = 1e-13

UnexcitedDirection = dict[str, float]


def _used(regressors: Array) -> tuple[Array, Any]:
    """The regressors, which are (samples, equations, size), with zeros for a skipped sample; and which were used."""
    used: Any = np.isfinite(regressors).all(axis=(1, 2))
    return np.where(used[:, None, None], regressors, 0.0), used


def mean_square(regressors: Array) -> Array:
    rows, used = _used(regressors)
    flat = rows.reshape(-1, rows.shape[-1])
    return flat.T @ flat / max(used.sum(), 1)


def level_of(matrices: Array) -> Array:
    """The smallest eigenvalue of each matrix, by way of the inverse, which keeps it exact whatever the units."""
    squares = np.einsum("...ii->...i", matrices)
    sizes = np.sqrt(np.where(squares > 1e-280, squares, 1.0))
    outer = sizes[..., :, None] * sizes[..., None, :]
    regular = np.linalg.eigvalsh(matrices / outer)[..., 0] > _ROUNDING
    inverse = np.linalg.inv(np.where(regular[..., None, None], matrices / outer, np.eye(sizes.shape[-1]))) / outer
    return np.where(regular, 1 / np.linalg.eigvalsh(inverse)[..., -1], 0.0)


def levels(regressors: Array, window: int) -> Array:
    """The level of the window that ends at each sample; NaN until the first is full."""
    rows, used = _used(regressors)
    count, size = len(rows), rows.shape[-1]
    totals = np.concatenate([[0], np.cumsum(used)])
    found = np.full(count, np.nan)
    # Each stretch starts from a fresh sum, so that a loud past leaves no rounding error in a quiet window.
    stretch = max(1, min(window, _ENTRIES_AT_ONCE // size**2))
    for end in range(window, count + 1, stretch):
        flat = rows[end - window : end].reshape(-1, size)
        new = rows[end : end + stretch - 1]
        old = rows[end - window : end - window + len(new)]
        changes = new.transpose(0, 2, 1) @ new - old.transpose(0, 2, 1) @ old
        sums = np.cumsum(np.concatenate([(flat.T @ flat)[None], changes]), axis=0)
        ends = end + np.arange(len(sums))
        found[ends - 1] = level_of(sums) / np.maximum(totals[ends] - totals[ends - window], 1)
    return found


def weak_directions(matrix: Array, squares: Array, names: Iterable[str], level: float) -> list[UnexcitedDirection]:
    """Changes of the parameters that `matrix` all but misses, each in as few parameters as can be.

    `squares` are the regressors' usual squared sizes, which makes the verdict independent of units.
    """
    sizes = np.sqrt(np.maximum(squares, np.diag(matrix)))
    sizes = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    if not (basis := vectors[:, values < level].T).size:
        return []
    pivots = np.sort(scipy.linalg.qr(basis, pivoting=True)[2][: len(basis)])
    found, names = [], list(names)
    for row in np.linalg.solve(basis[:, pivots], basis):
        involved = np.flatnonzero(np.abs(row) > 0.01 * np.abs(row).max())
        change = row[involved] / sizes[involved]
        found.append({names[i]: float(x) for i, x in zip(involved, change / change[0], strict=True)})
    return found


def described(directions: list[UnexcitedDirection]) -> str:
    def one(direction: UnexcitedDirection) -> str:
        steps = ", ".join(f"{step:.3g}" for step in direction.values())
        return f"the direction ({', '.join(direction)}) = ({steps})" if len(direction) > 1 else next(iter(direction))

    more = [f"{len(directions) - _MOST_NAMED} more"] * (len(directions) > _MOST_NAMED)
    return listed([*map(one, directions[:_MOST_NAMED]), *more])


class ExcitationWindow:
    """The excitation of the latest `length` samples, for a live loop. `names` are those of the regressor's entries."""

    def __init__(self, names: Iterable[str], length: int = 200) -> None:
        require_count("the excitation window", length, 1, MOST_WINDOW)
        self.names, self.length = tuple(names), length
        self._ring, self._count, self._used = np.zeros((0, 0, 0)), 0, 0
        self._total = np.zeros((len(self.names),) * 2)

    def add(self, regressor: Any) -> None:
        """Take a regressor, such as `state.regressor`. One with NaN is a skipped sample."""
        rows = np.atleast_2d(np.asarray(regressor, dtype=float))
        if not self._count:
            self._ring = np.full((self.length, len(rows), len(self.names)), np.nan)
        if rows.shape != self._ring.shape[1:]:
            raise DataError(f"the regressor has the shape {rows.shape}, but {self._ring.shape[1:]} is needed")
        self._ring[self._count % self.length] = rows
        self._count += 1
        if np.isfinite(rows).all():
            self._total, self._used = self._total + rows.T @ rows, self._used + 1

    @property
    def level(self) -> float:
        """NaN until the window is full."""
        if self._count < self.length:
            return np.nan
        return float(level_of(mean_square(self._ring)))

    def unexcited(self) -> list[UnexcitedDirection]:
        """Changes of the parameters that would alter no prediction in the window."""
        matrix = mean_square(self._ring) if self._count else self._total
        return weak_directions(matrix, np.diag(self._overall), self.names, UNEXCITED)

    def warning(self) -> str | None:
        directions = self.unexcited()
        return (
            f"the last {min(self._count, self.length)} samples do not excite {described(directions)}"
            if directions
            else None
        )

    @property
    def _overall(self) -> Array:
        return self._total / max(self._used, 1)
