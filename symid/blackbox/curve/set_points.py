"""Readings that were repeated at the same x. They share whatever went wrong in reaching it, so they count as one."""

import numpy as np
from scipy.special import fdtrc

from symid.arrays import Array

# Set points are this many times further apart than the readings of any one of them.
_APART = 5
_FEWEST = 4


def set_points(x: Array) -> Array:
    """The number of each row's set point, in the order in which they first appear."""
    values, numbers = np.unique(x, return_inverse=True)
    gaps = np.diff(values)
    ranked = np.sort(gaps)[::-1]
    for k in np.flatnonzero(ranked[:-1] > _APART * ranked[1:])[:20]:
        starts = np.append(True, gaps >= ranked[k])
        widths = values[np.append(starts[1:], True)] - values[starts]
        if _FEWEST <= k + 2 <= len(x) / 2 and ranked[k] > _APART * widths.max():
            numbers = (np.cumsum(starts) - 1)[numbers]
            break
    firsts = np.unique(numbers, return_index=True)[1]
    return np.argsort(np.argsort(firsts))[numbers] if len(firsts) >= _FEWEST else np.arange(len(x))


def means(groups: Array, values: Array) -> Array:
    return np.asarray(np.bincount(groups, values) / np.bincount(groups))


def left_out(groups: Array, errors: Array, basis: Array) -> Array:
    """Each row's error under a fit to the other set points; infinite where those cannot predict it.

    With `Q` the set point's rows of an orthonormal `basis`, that is `e + Q inv(I - Q'Q) Q' e`.
    """
    freedom = 1 - np.sum(basis**2, axis=1)
    found = np.where(freedom > 1e-9, errors / np.maximum(freedom, 1e-9), np.inf)
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    starts = np.cumsum(counts) - counts
    for count in np.unique(counts[counts > 1]):
        rows = order[starts[counts == count, None] + np.arange(count)]
        left, values, _ = np.linalg.svd(basis[rows], full_matrices=False)
        gains = values**2 / np.maximum(1 - values**2, 1e-9)
        more = np.einsum("gij,gj->gi", left, gains * np.einsum("gij,gi->gj", left, errors[rows]))
        found[rows] = np.where(values[:, :1] ** 2 < 1 - 1e-9, errors[rows] + more, np.inf)
    return found


def differ(groups: Array, errors: Array, coefficients: int) -> bool:
    """Whether the set points' mean errors are larger than the scatter within each explains."""
    centres = means(groups, errors)[groups]
    between, within = groups.max() + 1 - coefficients, len(groups) - groups.max() - 1
    if between < 1 or within < 1:
        return False
    ratio = (centres @ centres / between) / (np.sum((errors - centres) ** 2) / within + 1e-300)
    return bool(fdtrc(between, within, ratio) < 0.1)
