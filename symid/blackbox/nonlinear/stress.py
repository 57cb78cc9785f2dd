"""Whether a model stays bounded on other inputs of the same kind: pieces of the recorded ones, in other orders.

A model can follow its own record closely and yet be one unlucky step from an instability that the plant does not have.
"""

from collections.abc import Iterator

import numpy as np

from symid.arrays import Array
from symid.blackbox.learnt.scaled import Learnt, Scaled

_TRIALS, _ROWS = 30, 3072
# Times the largest output of the records, or of the linear model on the same input if that is more.
_FAR = 3.0


class Stress:
    def __init__(self, records: Scaled, linear: Learnt) -> None:
        self._inputs = list(_rearranged(np.vstack(records.u)))
        recorded = np.nanmax(np.abs(np.vstack(records.y)), axis=0)
        self._limits = [_FAR * np.maximum(recorded, it) for it in self._largest(linear)]

    def _largest(self, model: Learnt) -> Iterator[Array]:
        for u in self._inputs:
            with np.errstate(all="ignore"):
                outputs = np.abs(model.simulate(u, model.starts[0]))
            yield np.nan_to_num(outputs, nan=1e300, posinf=1e300).max(axis=0)

    def runs_away(self, model: Learnt) -> bool:
        return any((own > limit).any() for own, limit in zip(self._largest(model), self._limits, strict=True))


def _rearranged(u: Array) -> Iterator[Array]:
    random, rows = np.random.default_rng(0), min(len(u), _ROWS)
    for trial in range(_TRIALS):
        length = max(rows // (8 << trial % 5), 8)
        firsts = random.integers(len(u) - length + 1, size=-(-_ROWS // length))
        yield np.vstack([u[it : it + length][:: random.choice((-1, 1))] for it in firsts])[:_ROWS]
