"""The columns of a sweep's table, from the sums that its experiments give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from symid.analysis.measures import measures, relative_normed
from symid.arrays import Array
from symid.compiler.layout import Layout
from symid.sweeps.operating_point import reduced

_OVERALL = ("s_min", "s_max", "ratio", "determinant")
_EACH = ("s", "s_min", "ratio")
_CRITERIA = ("d_criterion", "a_criterion", "e_criterion")
# Larger sums would overflow in the measures.
_LARGEST_SUM = 1e290


class Sums(NamedTuple):
    """What one experiment shows of each member: for each output `J'J`, `y'y`, and the shift by its operating point."""

    unknowns: Array
    grams: Array
    squares: Array
    shifts: Array


def measure_names(layout: Layout, has_noise: bool) -> list[str]:
    each = (*_EACH, "stderr") if has_noise else _EACH
    return ["ok", *_OVERALL, *_CRITERIA, *(f"{measure}.{name}" for measure in each for name in layout.names)]


@np.errstate(all="ignore")
def measure_columns(
    experiments: Sequence[Sums], layout: Layout, noise: Sequence[Array] | None, precision: float = 1e-14
) -> Array:
    """Return a row of `measure_names` for each member. With noise levels, the criteria are Fisher's."""
    ok = np.all([np.abs(it.grams).sum(axis=(1, 2, 3)) + it.squares.sum(axis=1) < _LARGEST_SUM for it in experiments], 0)
    table = np.full((len(ok), len(measure_names(layout, noise is not None))), np.nan)
    table[:, 0] = ok
    placed = [_placed(Sums(*(it[ok] for it in own)), layout, k) for k, own in enumerate(experiments)]
    values = np.fmax.reduce([it.unknowns for it in placed])
    grams, squares = sum(it.grams for it in placed), sum(it.squares for it in placed)
    found = basis = measures(relative_normed(np.asarray(grams), np.asarray(squares), values), precision)
    stderr = []
    if noise is not None:
        sizes = np.where(values != 0, np.abs(values), 1.0)
        basis = measures(_information(placed, noise, sizes), precision)
        stderr = [sizes / basis.s_min_each]
    criteria = (basis.determinant ** (1 / len(layout)), np.mean(basis.s_min_each**-2.0, axis=1), basis.s_min**2)
    overall = (getattr(found, name) for name in _OVERALL)
    table[ok, 1:] = np.column_stack([*overall, *criteria, found.s, found.s_min_each, found.ratio_each, *stderr])
    return table


def _placed(sums: Sums, layout: Layout, experiment: int) -> Sums:
    """Return the sums by the unknowns of all experiments. The values of the others' own are NaN."""
    columns, size = layout.columns[experiment], len(layout)
    if len(columns) == size:
        return sums
    selection = np.eye(size)[columns]
    values = np.full((len(sums.unknowns), size), np.nan)
    values[:, columns] = sums.unknowns
    return Sums(values, selection.T @ sums.grams @ selection, sums.squares, sums.shifts @ selection)


def _information(experiments: Sequence[Sums], noise: Sequence[Array], sizes: Array) -> Array:
    """Return the Fisher information on the unknowns, each in units of its size."""
    pairs = list(zip(experiments, noise, strict=True))
    information = sum(np.sum(it.grams / levels[:, None, None] ** 2, axis=1) for it, levels in pairs)
    information = information * sizes[:, :, None] * sizes[:, None, :]
    shifts = np.concatenate([it.shifts / levels[:, None] for it, levels in pairs], axis=1)
    return np.asarray(reduced(information, shifts * sizes[:, None]) if shifts.any() else information)
