"""Refining any structure by its simulation error, within an amount of work, while held-out rows keep gaining."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import block_diag

from symid.arrays import Array
from symid.blackbox.learnt.descent import Products, descend
from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.nonlinear.stress import Stress
from symid.blackbox.nonlinear.structure import Structure
from symid.estimation.problem import Stop

S = TypeVar("S", bound=Structure)
Co = TypeVar("Co", bound=Structure, covariant=True)

EXACT = 1e-6
_ROUND, _PATIENCE = 12, 3
# The share of the error that a round must take away.
_GAIN = 0.004
# A model that runs away on other inputs must be so many times as accurate as one that does not.
_HANDICAP = 3.0


@dataclass(frozen=True)
class Trained(Generic[Co]):
    """`error` is on the held-out rows."""

    model: Co
    error: float
    runs_away: bool

    @property
    def demerit(self) -> float:
        """What models are compared by."""
        return self.error * (_HANDICAP if self.runs_away else 1.0)


class Training:
    """Fits `fitted`, which are the first rows of `records`. `spent` counts work in rough seconds, without a clock."""

    def __init__(self, records: Scaled, fitted: Scaled, stress: Stress, show: Callable[[str], None]) -> None:
        self.records, self.fitted, self.stress, self.show, self.spent = records, fitted, stress, show, 0.0

    def work(self, model: Structure, records: Scaled) -> float:
        """Of one iteration."""
        order, size, outputs = len(model.starts[0]), model.size, records.y[0].shape[1]
        rows = sum(max(len(it), 512) for it in records.u)
        return (
            5e-3
            + rows * (1.5e-6 + 7e-10 * (order + outputs) * (order + 8) * size + 6e-11 * outputs * size**2)
            + 3e-9 * size**3
        )

    def scored(self, model: S) -> Trained[S]:
        error = self.records.errors_after(self.fitted, self.records.simulated_by(model))[0].mean()
        return Trained(model, float(error), self.stress.runs_away(model))

    def trained(self, start: S, seconds: float) -> Trained[S]:
        """The best on the held-out rows."""
        best, model, idle, end = self.scored(start), start, 0, self.spent + seconds
        while (
            idle < _PATIENCE
            and best.error > EXACT
            and (left := int((end - self.spent) / self.work(model, self.fitted))) > 0
        ):
            self.show(f"Fitting {model.description}; held-out error {100 * best.error:.3g} %")
            model, is_done = self.descended(model, self.fitted, min(left, _ROUND))
            latest = self.scored(model)
            idle = _PATIENCE if is_done else 0 if latest.demerit < (1 - _GAIN) * best.demerit else idle + 1
            best = latest if latest.demerit < (1 + _GAIN) * best.demerit else best
        return best

    def on_all_rows(self, model: S, seconds: float) -> Trained[S]:
        """As it is, if fitting them makes it run away for too little gain."""
        iterations = int(np.clip(seconds / self.work(model, self.records), 2, 30))

        def rated(it: S) -> Trained[S]:
            return Trained(it, self.records.error_of(it), self.stress.runs_away(it))

        refitted = rated(self.descended(model, self.records, iterations)[0])
        return min(refitted, rated(model), key=lambda it: it.demerit) if refitted.runs_away else refitted

    def descended(self, model: S, records: Scaled, iterations: int) -> tuple[S, bool]:
        """Also whether it can gain no more."""
        if not np.isfinite(error := records.error_of(model)):
            self.spent += self.work(model, records)
            return model, True
        penalties, order = model.penalties(), len(model.starts[0])
        blocks = [penalties.get(name, np.zeros((it.size, it.size))) for name, it in model.weights.items()]
        # A prior weighs as much as the noise, and so fades on exact data.
        penalty = error**2 * block_diag(*blocks, np.eye(order * len(records.u)) / 9)
        start = np.concatenate([model.flat, *model.starts])
        units = np.ones(len(start))

        def evaluate(z: Array) -> Products[S] | None:
            x = z * units
            moved = model.moved_to(x[: model.size], list(x[model.size :].reshape(len(records.u), order)))
            runs = [moved.run(u, own) for u, own in zip(records.u, moved.starts, strict=True)]
            with np.errstate(all="ignore"):
                cost = (
                    sum(np.sum((own - y)[np.isfinite(y)] ** 2) for (_, own), y in zip(runs, records.y, strict=True))
                    + x @ penalty @ x
                )

            def sums() -> tuple[Array, Array]:
                gram, gradient = products(moved, records, runs)
                return (gram + penalty) * units * units[:, None], (gradient + penalty @ x) * units

            return Products(z, float(cost), moved, sums) if np.isfinite(cost) else None

        if not model.is_scaled and (first := evaluate(start)):
            norms = np.sqrt(first.sums()[0].diagonal() / records.rows)
            units = 0.1 / np.maximum(np.nan_to_num(norms, posinf=1e100), 0.1)
        descent = descend(evaluate, start / units, records.rows * records.y[0].shape[1], iterations)
        self.spent += self.work(model, records) * (1 + (descent.iterations if descent else 0))
        return (descent.point.model, descent.stop is not Stop.ITERATIONS) if descent else (model, True)


def products(model: Structure, records: Scaled, runs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """`J'J` and `J'r`, for the weights and then each record's initial state."""
    order = len(model.starts[0])
    size = model.size + order * len(runs)
    gram, gradient = np.zeros((size, size)), np.zeros(size)
    for k, (u, y, (states, outputs)) in enumerate(zip(records.u, records.y, runs, strict=True)):
        own, errors = np.zeros((model.size + order,) * 2), outputs - y
        columns = np.append(np.arange(model.size), model.size + k * order + np.arange(order))
        with np.errstate(all="ignore"):
            for rows, jacobian in model.jacobians(u, states):
                known = np.isfinite(y[rows])
                part = jacobian.reshape(known.size, -1) if known.all() else jacobian[known]
                own += part.T @ part
                gradient[columns] += errors[rows][known] @ part
        gram[np.ix_(columns, columns)] += own
    return gram, gradient
