"""Linear systems to and from python-control and scipy.signal."""

import re
from typing import Any

import numpy as np

from symid.arrays import Array
from symid.errors import ModelError, SymidError
from symid.linear.linearisation import Linearisation, linearise
from symid.linear.roots import Polynomials, Roots
from symid.spec.language.parser import NAME
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

_RESERVED = ("t", "pi", "sample_time", "operating_point")
_LETTERS = {"input": "u", "output": "y", "state": "x"}
# The imaginary share that multiplying out nearly conjugate roots can leave.
_ROUNDING = 1e-10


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
    """As `to_scipy`, but a `control.StateSpace` with named signals."""
    try:
        import control
    except ImportError:
        raise SymidError("this needs python-control; install symid with its control extra") from None
    system, matrices = _matrices(model, pade)
    labels = {"inputs": list(system.inputs), "outputs": list(system.outputs)}
    if len(matrices[0]) == len(system.states) and all(NAME.fullmatch(name) for name in system.states):
        labels["states"] = list(system.states)
    try:
        return control.ss(*matrices, system.sample_time or 0, **labels)
    except control.ControlDimension:
        raise SymidError(
            f"{system.name}: python-control cannot hold a system with no input and one output or state; use to_scipy"
        ) from None


def from_system(system: Any, *, name: str = "system") -> Model:
    """A model of a python-control or scipy.signal system, whose coefficients are parameters ready to be fitted.

    A transfer function gets `b0, b1, ...` over `1, a1, ...`, highest power first, and a state-space system a
    parameter for each entry that is not zero. Zeros and poles that one fraction would lose to rounding become
    sections, with `b0_s1` and so on. Labels become names, changed only if a model cannot use them.
    """
    _require_linear(system)
    tables: dict[str, Any] = {"name": name} | ({"sample_time": float(system.dt)} if system.dt else {})
    if hasattr(system, "A"):
        return load(tables | _state_space(system))
    fractions = _fractions(system)
    has_sections = any(len(path) > 1 for row in fractions for path in row)
    if len(fractions) > 1 and not hasattr(system, "ninputs") and not has_sections:
        # The outputs of a SciPy system share their denominator, and so their states.
        return load(tables | _state_space(system.to_ss()))
    return load(tables | _transfer(system, fractions))


def _require_linear(system: Any) -> None:
    kind = type(system).__name__
    if hasattr(system, "omega") and hasattr(system, "dt"):
        raise ModelError(
            f"{kind} holds gains at some frequencies, and no model; fit one to them with symid.fit_frequency"
        )
    if hasattr(system, "updfcn") and not hasattr(system, "A"):
        raise ModelError(
            f"{kind} is nonlinear, and its equations cannot be read; linearise it with control.linearize, "
            "or write them in a model file"
        )
    if not hasattr(system, "dt") or not any(hasattr(system, part) for part in ("num", "A", "to_tf")):
        raise ModelError(f"{kind} is not a linear system of python-control or scipy.signal")
    if system.dt is True:
        raise ModelError("the system is discrete but has no sample time; give it one")


def _real(what: str, values: Any) -> Array:
    numbers = np.asarray(values, complex)
    if not np.isfinite(numbers).all():
        raise ModelError(f"the system's {what} has a coefficient that is not finite")
    if (np.abs(numbers.imag) > _ROUNDING * np.abs(numbers.real)).any():
        raise ModelError(
            f"the system's {what} has a complex coefficient; a model is real, so complex roots must come in pairs"
        )
    return numbers.real


def _fractions(system: Any) -> list[list[list[Polynomials]]]:
    """Return for each output and each input the fractions whose product leads from the one to the other."""
    if hasattr(system, "ninputs"):
        return [[[each] for each in map(_fraction, *row)] for row in zip(system.num, system.den, strict=True)]
    if hasattr(system, "num"):
        return [[[_fraction(numerator, system.den)]] for numerator in np.atleast_2d(system.num)]
    # SciPy's own conversion drops coefficients below 1e-14.
    rows = np.atleast_2d(system.zeros)
    gains = np.broadcast_to(system.gain, len(rows))
    return [[_factors(zeros, system.poles, gain, bool(system.dt))] for gain, zeros in zip(gains, rows, strict=True)]


def _factors(zeros: Any, poles: Any, gain: Any, is_discrete: bool) -> list[Polynomials]:
    if not (np.isfinite(zeros).all() and np.isfinite(poles).all()):
        raise ModelError("the system has a pole or a zero that is not finite")
    whole = _fraction(gain * np.poly(zeros), np.poly(poles))
    if not len(whole[0]):
        return [whole]
    fractions = Roots(_paired(zeros), _paired(poles), float(np.real(gain)), is_discrete).fractions()
    return fractions if len(fractions) > 1 else [whole]


def _paired(roots: Any) -> np.ndarray:
    """Return nearly conjugate roots as exact pairs, and nearly real ones as real."""
    roots = np.asarray(roots, complex)
    is_real = np.abs(roots.imag) <= _ROUNDING * np.abs(roots)
    upper = roots[~is_real & (roots.imag > 0)]
    return np.concatenate([upper, upper.conj(), roots[is_real].real])


def _fraction(*sides: Any) -> Polynomials:
    """Without leading zeros, and with a monic denominator."""
    numerator, denominator = (
        np.trim_zeros(np.ravel(_real(what, side)), "f")
        for what, side in zip(("numerator", "denominator"), sides, strict=True)
    )
    if not len(denominator):
        raise ModelError("the system's denominator is zero")
    if len(numerator) > len(denominator):
        raise ModelError(
            f"the system is improper: it has more zeros than poles ({len(numerator) - 1} against "
            f"{len(denominator) - 1}), so it cannot be simulated; add a lag"
        )
    return numerator / denominator[0], denominator / denominator[0]


class _Names:
    """The names of a system's signals and parameters. A usable label is kept, and all else gives way to it."""

    def __init__(self, system: Any, counts: dict[str, int], variable: str = "") -> None:
        self._taken = {*_RESERVED, variable}
        self.parameters: dict[str, float] = {}
        self._labels = {kind: _labels(system, kind, count) for kind, count in counts.items()}
        kept: dict[tuple[str, int], str] = {}
        for kind, labels in self._labels.items():
            # An output may show a state under that state's name.
            shared = set(self._labels["output"]) & {*kept.values()} - set(self._labels["input"])
            for k, label in enumerate(labels):
                if NAME.fullmatch(label) and (label not in self._taken or (kind == "state" and label in shared)):
                    kept[kind, k] = label
                    self._taken.add(label)
        self.signals = {
            kind: [kept.get((kind, k)) or self._unique(_spelt(kind, labels, k)) for k in range(len(labels))]
            for kind, labels in self._labels.items()
        }

    def _unique(self, name: str) -> str:
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def parameter(self, name: str, value: float) -> str:
        self.parameters[name := self._unique(name)] = float(value)
        return name

    def tables(self, equations: list[str]) -> dict[str, Any]:
        """With the outputs' equations. A label that had to change is kept as the description."""
        inputs, outputs = (
            {
                name: {"description": label} if label not in ("", name) else {}
                for name, label in zip(self.signals[kind], self._labels[kind], strict=True)
            }
            for kind in ("input", "output")
        )
        outputs = {name: it | {"equation": text} for (name, it), text in zip(outputs.items(), equations, strict=True)}
        return {"inputs": inputs, "outputs": outputs, "parameters": self.parameters}


def _labels(system: Any, kind: str, count: int) -> list[str]:
    """Empty where there is none, or only the one that python-control makes up."""
    given = {place: str(label) for label, place in getattr(system, f"{kind}_index", {}).items()}
    return ["" if given.get(k) == f"{_LETTERS[kind]}[{k}]" else given.get(k, "") for k in range(count)]


def _spelt(kind: str, labels: list[str], place: int) -> str:
    letter = _LETTERS[kind]
    if name := re.sub(r"\W+", "_", labels[place]).strip("_"):
        return name if NAME.fullmatch(name) else f"{letter}_{name}"
    return letter if len(labels) == 1 and kind != "state" else f"{letter}{place + 1}"


def _transfer(system: Any, fractions: list[list[list[Polynomials]]]) -> dict[str, Any]:
    variable = "z" if system.dt else "s"
    names = _Names(system, {"input": len(fractions[0]), "output": len(fractions)}, variable)
    inputs, outputs = names.signals.values()

    def polynomial(letter: str, coefficients: Array, suffix: str, is_monic: bool) -> str:
        terms = []
        for k in np.flatnonzero(coefficients):
            factor = "1" if is_monic and k == 0 else names.parameter(f"{letter}{k}{suffix}", coefficients[k])
            power = len(coefficients) - 1 - k
            terms.append(f"{factor}*{variable}^{power}".removeprefix("1*") if power else factor)
        return " + ".join(terms)

    def block(y: str, u: str, sections: list[Polynomials]) -> str:
        suffix = f"_{y}_{u}" if len(inputs) * len(outputs) > 1 else ""
        factors = []
        for k, (numerator, denominator) in enumerate(sections, start=1):
            own = f"_s{k}{suffix}" if len(sections) > 1 else suffix
            # Only the first section has a gain.
            factors.append(f"({polynomial('b', numerator, own, k > 1)})/({polynomial('a', denominator, own, True)})")
        return " * ".join([*factors, u])

    entries = {
        y: " + ".join(block(y, u, path) for u, path in zip(inputs, row, strict=True) if len(path[0][0]))
        for y, row in zip(outputs, fractions, strict=True)
    }
    transfer = {y: entry for y, entry in entries.items() if entry}
    return names.tables([y if y in transfer else "0" for y in outputs]) | {"transfer": transfer}


def _state_space(system: Any) -> dict[str, Any]:
    a, b, c, d = (np.atleast_2d(_real(f"matrix {letter}", getattr(system, letter))) for letter in "ABCD")
    counts = {"input": d.shape[1], "output": len(d)}
    if hasattr(system, "ninputs"):
        counts = {"input": system.ninputs, "output": system.noutputs}
    if not counts["output"]:
        raise ModelError("the system has no outputs")
    names = _Names(system, counts | {"state": len(a) if a.size else 0})
    inputs, outputs, states = names.signals.values()

    def line(row: int, letters: str, left: Array, right: Array) -> str:
        terms = [
            f"{names.parameter(f'{letter}{row + 1}_{column + 1}', matrix[row, column])}*{signal}"
            for letter, matrix, signals in zip(letters, (left, right), (states, inputs), strict=True)
            for column, signal in enumerate(signals)
            if matrix[row, column]
        ]
        return " + ".join(terms) or "0"

    equations = {name: line(row, "ab", a, b) for row, name in enumerate(states)}
    tables = {"states": dict.fromkeys(states, 0), "updates" if system.dt else "dynamics": equations}
    return names.tables([line(row, "cd", c, d) for row in range(len(outputs))]) | tables
