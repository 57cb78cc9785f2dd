"""How each structure is started and grown. Each attempt takes about so many rough seconds of work at most."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

import numpy as np

from symid.blackbox.learnt.scaled import Scaled
from symid.blackbox.nonlinear.blocks import FIRST_KNOTS, Blocks, one_sided, two_sided
from symid.blackbox.nonlinear.network import Network
from symid.blackbox.nonlinear.structure import Structure
from symid.blackbox.nonlinear.terms import selections
from symid.blackbox.nonlinear.training import S, Trained, Training
from symid.blackbox.statespace.linear import Linear
from symid.blackbox.statespace.search import Fitter, Search

Attempt = Callable[[Training, Search, float, int], Trained[Structure] | None]

# Rivals are first compared on at most so many rows.
_HEAT_ROWS = 12_000
_ROWS_FOR_A_WEIGHT = 8


def _brief(records: Scaled) -> Scaled:
    return records.first(min(_HEAT_ROWS / records.rows, 1.0))


def _winner(training: Training, rivals: Iterable[S], seconds: float, most: int) -> S | None:
    """After a few iterations each."""
    rivals, brief, ends = list(rivals), _brief(training.fitted), []
    for k, model in enumerate(rivals):
        training.show(f"Trying {model.description}, start {k + 1} of {len(rivals)}")
        iterations = int(np.clip(seconds / len(rivals) / training.work(model, brief), 2, most))
        ends.append(training.scored(training.descended(model, brief, iterations)[0]))
    return min(ends, key=lambda it: it.demerit).model if ends else None


def _finer(training: Training, start: Blocks, seconds: float) -> Trained[Blocks]:
    """With more knots for as long as they help."""
    end = training.spent + seconds
    best = training.trained(start.with_knots(training.fitted, FIRST_KNOTS), seconds / 3)
    for count in (17, 33):
        if training.fitted.rows >= 20 * count:
            finer = training.trained(
                best.model.with_knots(training.fitted, count), (end - training.spent) / (1 + (count < 33))
            )
            if finer.demerit > 0.99 * best.demerit:
                break
            best = finer
    return best


def _one_sided(side: str, training: Training, linear: Search, seconds: float, seed: int) -> Trained[Structure] | None:
    return _finer(training, one_sided(side, linear.partial, training.fitted), seconds)


def _two_sided(training: Training, linear: Search, seconds: float, seed: int) -> Trained[Structure] | None:
    # Distortion hides weak poles from the choice of a linear order, and each side may need them.
    fitter, order = Fitter(_brief(training.fitted), False, False), len(linear.partial.poles)
    longest = fitter.variants[0]
    higher = [it for it in (order + 1, order + 2) if it <= min(fitter.most_order, len(fitter.subspace(longest).values))]
    linears = [
        linear.partial,
        *(Linear(fitter.refinement.refined(fitter.estimate(longest, it), 30)[0]) for it in higher),
    ]
    start = _winner(training, (it for own in linears for it in two_sided(own, training.fitted, 2)), seconds / 3, 25)
    return _finer(training, start, 2 * seconds / 3) if start else None


def _terms(training: Training, linear: Search, seconds: float, seed: int) -> Trained[Structure] | None:
    training.show("Choosing the terms of a difference equation")
    short = training.fitted.first(min(_HEAT_ROWS / 3 / training.fitted.rows, 1.0))
    errors = {it: short.error_of(it) for it in selections(training.fitted, len(linear.partial.poles))}
    # Of those that simulate about equally well, the shortest.
    ranked = sorted((it for it, error in errors.items() if error < 10), key=lambda it: errors[it] * 1.01**it.count)
    bounded = islice((it for it in ranked if not training.stress.runs_away(it)), 3)
    if (start := _winner(training, dict.fromkeys([*ranked[:3], *bounded]), seconds / 4, 10)) is None:
        return None
    full = training.trained(start, seconds / 2)
    pruned = training.trained(full.model.pruned(training.fitted), seconds / 4)
    return pruned if pruned.demerit <= 1.05 * full.demerit + 1e-6 else full


def _network(training: Training, linear: Search, seconds: float, seed: int) -> Trained[Structure] | None:
    records = training.fitted

    def around(base: Linear, extra: int, seed: int) -> Network:
        each = 2 * len(base.poles) + records.u[0].shape[1] + records.y[0].shape[1] + 3
        hidden = int(np.clip(records.rows * records.y[0].shape[1] / (2 * _ROWS_FOR_A_WEIGHT * each), 3, 20))
        return Network.around(base, records, extra, hidden, seed)

    # Distortion also lends a linear model states that the plant lacks, and a network goes astray in those.
    bases = [linear.lean, linear.lean, linear.partial, linear.lean]
    rivals = [around(base, k % 2, seed + k) for k, base in enumerate(bases)]
    start = _winner(training, rivals, seconds / 3, 40)
    return training.trained(start, 2 * seconds / 3) if start else None


# Simplest first, each with its share of the work.
ATTEMPTS: dict[str, tuple[Attempt, float]] = {
    "hammerstein": (partial(_one_sided, "after"), 1),
    "wiener": (partial(_one_sided, "before"), 1),
    "polynomial": (_terms, 2),
    "wiener_hammerstein": (_two_sided, 5),
    "network": (_network, 8),
}
