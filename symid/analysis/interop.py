"""Linear systems to and from python-control and scipy.signal."""

from typing import Any

import numpy as np

from symid.analysis.linearisation import Linearisation, linearise
from symid.errors import ModelError, SymidError
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model


def _matrices(model: ModelLike | Linearisation, pade: int | None) -> tuple[Linearisation, list[Any]]:
    """Neither library knows delays, so they become Padé approximations if the caller agrees."""
    system = model if isinstance(model, Linearisation) else linearise(model)
    if not system.delays:
        return system, [system.a, system.b, system.c, system.d]
    if system.sample_time is not None or not (pade and 1 <= pade <= 10):
        raise SymidError(f"{system.name}: the model has a delay; in continuous time, pade=1 to 10 approximates it")
    from scipy.linalg import block_diag
    from scipy.signal import tf2ss
    from scipy.special import comb, perm

    k = np.arange(pade, -1, -1)
    coefficients = comb(pade, k) / perm(2 * pade, k)
    a, b, c, d = tf2ss(coefficients * (-1.0) ** k, coefficients)
    order, undelayed = len(system.states), system.terms[0.0].copy()
    lines = [
        (delay, column, matrix[:, column])
        for delay, matrix in system.terms.items()
        if delay
        for column in np.flatnonzero(matrix.any(axis=0))
    ]
    # Each delayed state or input passes through an all-pass filter with states of its own.
    feeds, taps = np.zeros((pade * len(lines), undelayed.shape[1])), np.zeros((len(undelayed), pade * len(lines)))
    for number, (delay, column, gains) in enumerate(lines):
        own = slice(number * pade, (number + 1) * pade)
        feeds[own, column], taps[:, own] = b[:, 0] / delay, np.outer(gains, c)
        undelayed[:, column] += gains * d.item()
    filters = block_diag(*(a / delay for delay, _, _ in lines)) if lines else np.zeros((0, 0))
    return system, [
        np.block([[undelayed[:order, :order], taps[:order]], [feeds[:, :order], filters]]),
        np.vstack([undelayed[:order, order:], feeds[:, order:]]),
        np.hstack([undelayed[order:, :order], taps[order:]]),
        undelayed[order:, order:],
    ]


def to_scipy(model: ModelLike | Linearisation, *, pade: int | None = None) -> Any:
    """A `scipy.signal.StateSpace` of a linear model, fit or linearisation. A delay needs the order `pade`."""
    from scipy.signal import StateSpace

    system, matrices = _matrices(model, pade)
    return StateSpace(*matrices, **({} if system.sample_time is None else {"dt": system.sample_time}))


def to_control(model: ModelLike | Linearisation, *, pade: int | None = None) -> Any:
    """As `to_scipy`, but a `control.StateSpace` with named inputs and outputs."""
    try:
        import control
    except ImportError:
        raise SymidError("this needs python-control; install symid with its control extra") from None
    system, matrices = _matrices(model, pade)
    return control.ss(*matrices, system.sample_time or 0, inputs=list(system.inputs), outputs=list(system.outputs))


def from_system(system: Any, *, name: str = "system") -> Model:
    """A model of a python-control or scipy.signal system, whose coefficients are parameters ready to be fitted.

    A transfer function of one input and output gets `b0, b1, ...` over `1, a1, ...`, highest power first.
    Anything else becomes a state-space model, with a parameter for each entry that is not zero.
    """
    if not hasattr(system, "dt") or not any(hasattr(system, part) for part in ("num", "A", "to_tf")):
        raise ModelError(f"{type(system).__name__} is not a linear system of python-control or scipy.signal")
    if system.dt is True:
        raise ModelError("the system is discrete but has no sample time; give it one")
    tables: dict[str, Any] = {"name": name} | ({"sample_time": float(system.dt)} if system.dt else {})
    if hasattr(system, "A"):
        return load(tables | _state_space(system))
    fraction = system.to_tf() if not hasattr(system, "num") else system
    if (getattr(fraction, "ninputs", 1), getattr(fraction, "noutputs", 1)) == (1, 1) and np.squeeze(
        fraction.num
    ).ndim < 2:
        return load(tables | _transfer({("u", "y"): (fraction.num, fraction.den)}, "z" if system.dt else "s"))
    if hasattr(fraction, "ninputs"):
        inputs, outputs = (
            _labels(system, "input", "u", fraction.ninputs),
            _labels(system, "output", "y", fraction.noutputs),
        )
        paths = {
            (u, y): (fraction.num[o][i], fraction.den[o][i])
            for o, y in enumerate(outputs)
            for i, u in enumerate(inputs)
        }
        return load(tables | _transfer(paths, "z" if system.dt else "s"))
    return load(tables | _state_space(system.to_ss()))


def _labels(system: Any, kind: str, letter: str, count: int) -> list[str]:
    given = getattr(system, f"{kind}_labels", [])
    if given and all(label.isidentifier() for label in given):
        return list(given)
    return [letter] if count == 1 else [f"{letter}{k}" for k in range(1, count + 1)]


def _transfer(paths: dict[tuple[str, str], tuple[Any, Any]], variable: str) -> dict[str, Any]:
    parameters: dict[str, float] = {}
    entries: dict[str, list[str]] = {}
    for (u, y), parts in paths.items():
        numerator, denominator = (np.ravel(np.array(part, float)) for part in parts)
        sides = []
        for letter, coefficients in (("b", numerator), ("a", denominator)):
            terms = []
            for k, value in enumerate(coefficients / denominator[0]):
                name = "1" if (letter, k) == ("a", 0) else f"{letter}{k}" + (f"_{y}_{u}" if len(paths) > 1 else "")
                if value and name != "1":
                    parameters[name] = float(value)
                power = len(coefficients) - 1 - k
                terms += [f"{name}*{variable}^{power}".removeprefix("1*") if power else name] if value else []
            sides.append(" + ".join(terms))
        entries.setdefault(y, []).extend([f"({sides[0]})/({sides[1]}) * {u}"] if sides[0] else [])
    inputs = list(dict.fromkeys(u for u, _ in paths))
    return {
        "inputs": inputs,
        "outputs": list(entries),
        "parameters": parameters,
        "transfer": {y: " + ".join(it) for y, it in entries.items()},
    }


def _state_space(system: Any) -> dict[str, Any]:
    a, b, c, d = (np.atleast_2d(np.array(getattr(system, letter), float)) for letter in "ABCD")
    states = [f"x{k}" for k in range(1, len(a) + 1)] if a.size else []
    inputs, outputs = _labels(system, "input", "u", d.shape[1]), _labels(system, "output", "y", len(d))
    parameters: dict[str, float] = {}

    def line(row: int, letters: str, left: Any, right: Any) -> str:
        terms = []
        for letter, matrix, signals in zip(letters, (left, right), (states, inputs), strict=True):
            for column, signal in enumerate(signals):
                if value := matrix[row, column]:
                    parameters[name := f"{letter}{row + 1}_{column + 1}"] = float(value)
                    terms.append(f"{name}*{signal}")
        return " + ".join(terms) or "0"

    return {
        "inputs": inputs,
        "states": dict.fromkeys(states, 0),
        "updates" if system.dt else "dynamics": {name: line(row, "ab", a, b) for row, name in enumerate(states)},
        "outputs": {name: line(row, "cd", c, d) for row, name in enumerate(outputs)},
        "parameters": parameters,
    }
