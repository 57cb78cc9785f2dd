"""What the readings themselves show of the sensor: clipping, coarse steps, and outliers."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import stdtrit

from symid.arrays import Array, robust_std, root_mean_square
from symid.assessment.checks.suspicion import Suspicion
from symid.assessment.fitted import Case, Observed

_FEWEST_TIES = 4
_NEIGHBOURS = 20
_MOST_JUDGED = 2000
_HARMFUL_SHARE, _WILD = 0.15, 10


def readings(records: Sequence[Observed], output: int) -> tuple[Array, Array]:
    """Return an output's measured values in all the records, and the model's values for them."""
    measured, modelled = (
        np.concatenate([getattr(it, part)[:, output] for it in records]) for part in ("measured", "modelled")
    )
    rows = np.isfinite(measured) & np.isfinite(modelled)
    return measured[rows], modelled[rows]


def clipping(measured: Array, modelled: Array, name: str) -> Suspicion | None:
    """Return the suspicion that many readings share the extreme value, where noise would have spread them."""
    for side, key, limit in ((1, "max", measured.max()), (-1, "min", measured.min())):
        tied = measured == limit
        if tied.sum() < _FEWEST_TIES or (~tied).sum() < _FEWEST_TIES:
            continue
        levels, counts = np.unique(side * measured[~tied], return_counts=True)
        if counts[-5:].max() > 1 and tied[: int(tied.sum())].mean() > 0.7:
            # A sensor that reads in steps, at rest before the test.
            continue
        noise = root_mean_square((modelled - measured)[~tied])
        is_fine = (
            len(levels) > 5 and np.median(np.diff(levels[-10:])) < 1.5 * noise and side * limit - levels[-1] < 3 * noise
        )
        # An exact reading at an exact level, such as zero before a dose, hides nothing.
        if is_fine and tied.sum() > 3 * counts[-5:].max() and np.abs(modelled[tied] - limit).max() > 0.1 * noise:
            found = f"{tied.sum()} readings of '{name}' are exactly {limit:.6g}, its {key}, so the sensor looks clipped"
            return Suspicion("clipped", found, name, sensor=(key, float(limit)))
    return None


def coarseness(measured: Array, modelled: Array, name: str) -> Suspicion | None:
    """Return the suspicion that the steps of a sensor matter. They are noise only if the signal keeps crossing them."""
    if len(measured) < 10 or (repeated := float(np.mean(np.diff(measured) == 0))) < 0.4:
        return None
    if len(gaps := np.diff(np.unique(measured))) < 2:
        return None
    step = float(np.median(gaps[gaps < 1.5 * gaps.min()]))
    on_lattice = np.all(np.abs(gaps / step - np.round(gaps / step)) < 0.1 + 0.01 * gaps / step)
    error = root_mean_square(modelled - measured)
    if not (on_lattice and step > 1e-3 * np.ptp(measured) and error < 0.6 * step):
        return None
    evidence = (
        f"'{name}' moves in steps of {step:.4g}, and {100 * repeated:.0f} % of its readings repeat the one before, "
        "so their rounding errors do not average out"
    )
    # The fit may have absorbed all of a rounding error, which is up to half a step.
    return Suspicion("coarse", evidence, name, (step / 2 / max(error, 1e-3 * step)) ** 2, sensor=("resolution", step))


def outliers(case: Case, output: int) -> Suspicion | None:
    """Return the suspicion of readings far from the model and from their neighbours, by the scatter of both."""
    series = [it for it in case.sandwich.series if it.output == output]
    if (count := sum(len(it.rows) for it in series)) < 10:
        return None
    found, squares = [], 0.0
    for it in (it for it in series if len(it.rows) >= 8):
        sizes = np.abs(it.residuals)
        overall = robust_std(sizes)
        suspects = np.flatnonzero((sizes > threshold(count, count) * overall) & (overall > 0)).tolist()
        for row in sorted(suspects, key=lambda row: -sizes[row])[:_MOST_JUDGED]:
            near = _neighbours(sizes, row, it.level, case.is_dynamic)
            sides = [sizes[max(row - 8, 0) : row], sizes[row + 1 : row + 9]]
            scatter = max(overall, robust_std(near), *(np.median(side) for side in sides if len(side) > 2))
            jump = abs(it.residuals[row] - np.median(it.residuals[max(row - 3, 0) : row + 4]))
            # Where the noise is larger than elsewhere, only the neighbours tell its size.
            least = threshold(len(near) if scatter > 1.3 * overall else count, count)
            if min(sizes[row], 1.5 * jump) > least * scatter:
                found.append((sizes[row] / scatter, it.record, int(it.rows[row])))
                squares += sizes[row] ** 2
    # A few readings in the tail of heavy-tailed noise do no harm.
    if not found or (
        squares < _HARMFUL_SHARE * sum(it.residuals @ it.residuals for it in series) and max(found)[0] < _WILD
    ):
        return None
    size, record, row = max(found)
    many = f"{len(found)}{' or more' * (len(found) >= _MOST_JUDGED)} readings" if len(found) > 1 else "one reading"
    evidence = (
        f"{many} of '{case.outputs[output]}' {'are' if len(found) > 1 else 'is'} far off the model, "
        f"by up to {size:.0f} times the noise ({case.records[record].place(row)})"
    )
    share = squares / sum(it.residuals @ it.residuals for it in series)
    return Suspicion("outliers", evidence, case.outputs[output], share, wild_cells=[cell[1:] for cell in found])


@lru_cache(maxsize=256)
def threshold(samples: int, count: int) -> float:
    """Return what `count` normal values seldom pass, in units of a scatter from the median of so many `samples`."""
    # A median of absolute values is worth about 37 % as many samples as a standard deviation.
    return float(stdtrit(max(0.37 * samples, 4), 1 - 0.002 / count))


def _neighbours(sizes: Array, row: int, level: Array, in_time: bool) -> Array:
    """In a static model, rows may come in any order, and noise may grow with the level."""
    if in_time:
        return sizes[max(row - _NEIGHBOURS, 0) : row + _NEIGHBOURS + 1]
    nearest = np.argpartition(np.abs(level - level[row]), min(2 * _NEIGHBOURS, len(level) - 1))[: 2 * _NEIGHBOURS + 1]
    typical = np.median(np.abs(level[nearest]))
    return np.asarray(sizes[nearest] * (np.clip(abs(level[row]) / typical, 1, 5) if typical else 1))
