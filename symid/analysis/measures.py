"""Knudsen's sensitivity measures of a relative normed Hessian, for one matrix or a batch of them."""

from dataclasses import dataclass

import numpy as np

from symid.arrays import Array


@dataclass(frozen=True)
class Measures:
    """`s`, `s_min_each` and `ratio_each` have a last axis for the parameters. A singular Hessian has `s_min` 0."""

    s: Array
    s_min_each: Array
    ratio_each: Array
    s_min: Array
    s_max: Array
    ratio: Array
    determinant: Array
    cosines: Array
    # The projector onto the directions, in units of `s`, in which the outputs do not change.
    null: Array


def measures(hessian: Array, precision: float = 1e-14) -> Measures:
    """The inverse is taken of the cosines, so that parameters of very different effect cost no digits."""
    s = np.sqrt(np.einsum("...ii->...i", hessian))
    scale = np.where(s > 0, s, 1.0)
    outer = scale[..., :, None] * scale[..., None, :]
    cosines = hessian / outer
    values, vectors = np.linalg.eigh(cosines)
    lost = values <= 10 * precision * np.maximum(values[..., -1:], 1.0)
    inverse = (vectors * np.where(lost, 0.0, 1 / np.where(lost, 1.0, values))[..., None, :]) @ vectors.mT / outer
    null = (vectors * lost[..., None, :]) @ vectors.mT
    singular, tangled = lost.any(axis=-1), np.einsum("...ii->...i", null) > 1e6 * precision**1.5 + 1e-10
    with np.errstate(divide="ignore", invalid="ignore"):
        each = np.where(tangled, 0.0, 1 / np.sqrt(np.einsum("...ii->...i", inverse)))
        s_min = np.where(singular, 0.0, 1 / np.sqrt(np.linalg.eigvalsh(inverse)[..., -1]))
        s_max = np.sqrt(np.linalg.eigvalsh(hessian)[..., -1])
        determinant = np.where(singular, 0.0, np.prod(values * s**2, axis=-1))
        ratio_each, ratio = np.where(tangled, np.inf, s / each), np.where(singular, np.inf, s_max / s_min)
    return Measures(s, each, ratio_each, s_min, s_max, ratio, determinant, cosines, null)


def relative_normed(grams: Array, squares: Array, values: Array) -> Array:
    """The relative normed Hessian from each output's `J'J` (..., outputs, p, p) and sum of squares (..., outputs).

    An output that stays at zero has no size to norm by, and is left out. A parameter at zero has no
    size either; it is measured in the change that would alone move the outputs by their own size.
    """
    active = squares > 0
    normed = np.sum(grams / np.where(active, squares, np.inf)[..., None, None], axis=-3)
    normed /= np.maximum(active.sum(axis=-1), 1)[..., None, None]
    alone = np.sqrt(np.einsum("...ii->...i", normed))
    sizes = np.where(values != 0, values, 1 / np.where(alone > 0, alone, 1.0))
    return normed * sizes[..., :, None] * sizes[..., None, :]


def pivoted_order(hessian: Array) -> tuple[list[int], Array]:
    """The order of pivoted QR, and what is left of each column after those before it."""
    from scipy.linalg import qr

    values, vectors = np.linalg.eigh(hessian)
    triangle, order = qr(np.sqrt(np.maximum(values, 0))[:, None] * vectors.T, mode="r", pivoting=True)
    return order.tolist(), np.abs(np.diag(triangle))


def worth_estimating(found: Measures, threshold: float) -> list[int]:
    """Down the ranking, drop a parameter that has next to no effect, or whose effect the kept ones can mimic."""
    kept: list[int] = []
    for i in np.argsort(-found.s, kind="stable").tolist():
        links = found.cosines[kept, i]
        mimicked = links @ np.linalg.solve(found.cosines[np.ix_(kept, kept)], links) if kept else 0.0
        if (
            found.s[i] > 1e-4 * found.s.max()
            and np.all(np.abs(links) < threshold)
            and mimicked < max(threshold, 0.999) ** 2
        ):
            kept.append(i)
    return kept
