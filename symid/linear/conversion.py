"""`symid.to_discrete` and `symid.to_continuous`: linear models from one kind of time to the other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symid.arrays import Array, column_sizes
from symid.errors import ModelError, SymidError, finite_number, require_choice
from symid.linear import sampling
from symid.linear.linearisation import Linearisation, linearise
from symid.linear.sampling import Ratio
from symid.results.summary import Result, Summary
from symid.spec.algebra.matrices import linear_matrices
from symid.spec.language import limits
from symid.spec.language.functions import value_of
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

_METHODS = {
    "zoh": "zero-order hold",
    "foh": "first-order hold",
    "tustin": "Tustin's rule",
    "euler": "Euler's forward rule",
    "matched": "pole-zero matching",
}


@dataclass(frozen=True, eq=False)
class Path:
    """From one input to one output. The polynomials have the highest power first; `delay` is a time."""

    output: str
    input: str
    numerator: Array
    denominator: Array
    delay: float


@dataclass(frozen=True, repr=False, eq=False)
class Conversion(Result):
    """Transfer functions in z with a `sample_time`, or else in s. Each output is the sum of its `paths`.

    A model with one path also has `numerator`, `denominator` and `delay`.
    """

    name: str
    method: str
    sample_time: float | None
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    paths: tuple[Path, ...]
    warnings: tuple[str, ...]
    # The source's own `operating_point`, or else the values at which it rests.
    _operating_point: str = field(repr=False)
    _rest: dict[str, float] = field(repr=False)

    @property
    def numerator(self) -> Array:
        return self._only.numerator

    @property
    def denominator(self) -> Array:
        return self._only.denominator

    @property
    def delay(self) -> float:
        return self._only.delay

    @property
    def gain(self) -> float:
        """The static gain; NaN for a model that integrates."""
        at = 0.0 if self.sample_time is None else 1.0
        bottom = np.polyval(self.denominator, at)
        integrates = abs(bottom) <= 1e-14 * at * np.abs(self.denominator).sum()
        return np.nan if integrates else float(np.polyval(self.numerator, at) / bottom)

    @property
    def time_constant(self) -> float:
        """Of a stable continuous model of first order; NaN for any other."""
        is_lag = self.sample_time is None and len(self.denominator) == 2 and self.denominator[1] > 0
        return float(1 / self.denominator[1]) if is_lag else np.nan

    def to_model(self) -> Model:
        """Every coefficient is a parameter, so the model can seed a fit."""
        parameters: dict[str, Any] = {}

        def named(path: Path, letter: str, value: float) -> str:
            own = f"_{self.paths.index(path) + 1}" * (len(self.paths) > 1)
            name = letter + own + "_" * (letter + own in (*self.inputs, *self.outputs))
            parameters[name] = value
            return name

        document: dict[str, Any] = {
            "name": self.name,
            **({"sample_time": self.sample_time} if self.sample_time else {}),
        }
        document |= {"inputs": self.inputs, "outputs": self.outputs, "parameters": parameters}
        document["transfer"] = self._sums(named)
        if self._operating_point != "none":
            document["operating_point"] = self._operating_point
        if self._operating_point == "estimate":
            document["outputs"] = {
                name: {"rest": self._rest[name]} if name in self._rest else {} for name in self.outputs
            }
        return load(document)

    def equations(self) -> list[str]:
        return [f"{output} = {text}" for output, text in self._sums(lambda _, __, value: f"{value:.6g}", 6).items()]

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("method", "sample_time", "warnings")},
            "equations": self.equations(),
            "paths": [vars(path) for path in self.paths],
        }

    def summary(self) -> Summary:
        time = f"discrete time (sample time {self.sample_time:g})" if self.sample_time else "continuous time"
        blocks = ["\n".join(self.equations())]
        if len(self.paths) == 1:
            values = {"Static gain": self.gain, "time constant": self.time_constant, "delay": self.delay or np.nan}
            blocks.append(", ".join(f"{name} {value:.6g}" for name, value in values.items() if np.isfinite(value)))
        return Summary(f"{self.name} in {time}, by {_METHODS[self.method]}", blocks, self.warnings)

    @property
    def _only(self) -> Path:
        if len(self.paths) != 1:
            raise SymidError(f"{self.name} has {len(self.paths)} paths from inputs to outputs; take one from `paths`")
        return self.paths[0]

    def _sums(self, spell: Callable[[Path, str, float], str], digits: int = 17) -> dict[str, str]:
        """Each output as a `[transfer]` entry, with coefficients as `spell` writes them."""
        rest = self._rest if self._operating_point == "none" else {}
        sums = {}
        for output in self.outputs:
            terms = [f"{rest[output]:.{digits}g}"] if output in rest else []
            for path in (it for it in self.paths if it.output == output):
                signal = f"({path.input} - {rest[path.input]:.{digits}g})" if path.input in rest else path.input
                terms.append(f"{self._block(path, spell)} * {signal}")
            text = " + ".join(terms) if any(it.output == output for it in self.paths) else f"0*{self.inputs[0]}"
            sums[output] = text.replace("+ -", "- ").replace("- -", "+ ")
        return sums

    def _block(self, path: Path, spell: Callable[[Path, str, float], str]) -> str:
        variable = "z" if self.sample_time else "s"

        def polynomial(letter: str, values: Array) -> str:
            terms = []
            for power, value in zip(range(len(values) - 1, -1, -1), values.tolist(), strict=True):
                is_lead = letter == "a" and power == len(values) - 1
                factors = [] if is_lead or not value else [spell(path, f"{letter}{power}", value)]
                factors += {0: [], 1: [variable]}.get(power, [f"{variable}^{power}"])
                terms += ["*".join(factors) or "1"] if value else []
            return terms[0] if len(terms) == 1 and letter == "b" else f"({' + '.join(terms)})"

        text = polynomial("b", path.numerator)
        text += f"/{polynomial('a', path.denominator)}" if len(path.denominator) > 1 else ""
        if path.delay and self.sample_time:
            return f"{text}*z^-{round(path.delay / self.sample_time)}"
        return f"{text}*exp(-{spell(path, 'L', path.delay)}*s)" if path.delay else text


def to_discrete(model: ModelLike, sample_time: float, *, method: str = "zoh") -> Conversion:
    """Sample a linear model, at its guesses. `method` is "zoh", "foh", "tustin", "euler" or "matched"."""
    if (h := finite_number("the sample time", sample_time)) <= 0:
        raise SymidError(f"the sample time must be greater than zero, not {h:g}")
    model, linear = _linear(model, method)
    if model.sample_time is not None:
        raise ModelError(f"{model.label}: the model is discrete already; to resample it, use to_continuous first")
    paths, warnings = [], []
    for output, name, ratio in _ratios(model, linear, h):
        if len(ratio.denominator) + ratio.delay > limits.DISCRETE_ORDER:
            raise ModelError(
                f"{model.label}: the delay is {ratio.delay:.4g} samples, which passes the limit of "
                f"{limits.DISCRETE_ORDER} on a discrete model's order; take a longer sample time"
            )
        found = _converted(model, sampling.sampled, ratio, method)
        paths.append(Path(output, name, np.trim_zeros(found.numerator, "f"), found.denominator, found.delay * h))
        if method != "zoh" and abs(found.delay - ratio.delay) > 1e-6:
            warnings.append(
                f"the delay {ratio.delay * h:g} is rounded to {found.delay * h:g}; only zoh keeps fractions"
            )
        if np.roots(ratio.denominator).real.max(initial=-1) < 0 and np.any(abs(np.roots(found.denominator)) > 1 + 1e-9):
            warnings.append("the model is stable, but this discrete one is not; take a shorter sample time or zoh")
    return _conversion(model, linear, method, h, paths, warnings)


def to_continuous(model: ModelLike, *, method: str = "zoh") -> Conversion:
    """The continuous model that `to_discrete` would turn into this one, such as a result of `arx`."""
    model, linear = _linear(model, method)
    if (h := model.sample_time) is None:
        raise ModelError(f"{model.label}: the model is continuous already: it has no sample_time")
    paths = []
    for output, name, ratio in _ratios(model, linear, h):
        found = _converted(model, sampling.unsampled, ratio, method)
        units = h ** -np.arange(len(found.denominator), dtype=float)
        numerator = np.trim_zeros(found.numerator * units, "f")
        paths.append(Path(output, name, numerator, found.denominator * units, found.delay * h))
    return _conversion(model, linear, method, None, paths, [])


def _linear(source: ModelLike, method: str) -> tuple[Model, Linearisation]:
    require_choice("method", method, _METHODS)
    model = load(source)
    if not linear_matrices(model).is_linear or not model.inputs:
        raise ModelError(
            f"{model.label}: only a linear model with inputs can be converted; for a nonlinear one, convert "
            "symid.linearise(model, at=...)"
        )
    linear = linearise(model)
    if any(matrix[:, : len(linear.states)].any() for delay, matrix in linear.terms.items() if delay):
        raise ModelError(f"{model.label}: a delay inside a feedback loop cannot be converted; convert its blocks")
    return model, linear


def _converted(model: Model, convert: Callable[[Ratio, str], Ratio], ratio: Ratio, method: str) -> Ratio:
    try:
        with np.errstate(all="ignore"):
            found = convert(ratio, method)
        if np.isfinite([found.numerator, found.denominator]).all():
            return found
    except SymidError as error:
        raise ModelError(f"{model.label}: {error}") from None
    except np.linalg.LinAlgError:
        pass
    raise ModelError(f"{model.label}: the {method} method gives no finite model at this sample time")


def _ratios(model: Model, linear: Linearisation, h: float) -> Iterator[tuple[str, str, Ratio]]:
    """Each path with time counted in samples, built from only the states that lie on it."""
    order, scale = len(linear.states), h if model.sample_time is None else 1.0
    a, c = linear.a * scale, linear.c
    for delay, matrix in linear.terms.items():
        for o, i in np.ndindex(linear.d.shape):
            b, d = matrix[:order, order + i] * scale, matrix[order + o, order + i]
            driven, seen = b != 0, c[o] != 0
            for _ in range(order):
                driven, seen = driven | ((a != 0) @ driven), seen | (seen @ (a != 0))
            kept = driven & seen
            ratio = sampling.ratio_of(a[kept][:, kept], b[kept, None], c[None, o, kept], np.array(d), delay / h)
            if ratio.numerator.any():
                yield linear.outputs[o], linear.inputs[i], ratio


def _conversion(
    model: Model, linear: Linearisation, method: str, h: float | None, paths: list[Path], warnings: list[str]
) -> Conversion:
    operating_point = model.to_dict().get("operating_point", "none").replace("drifting", "estimate")
    if operating_point == "none":
        rest = _rest(model, linear)
    else:
        levels = [it for it in model.record_parameters if it.name.endswith("(rest)") and it.guess is not None]
        rest = {it.name.removesuffix("(rest)"): it.guess or 0.0 for it in levels}
    names, notes = (linear.inputs, linear.outputs), tuple(dict.fromkeys(warnings))
    return Conversion(model.name, method, h, *names, tuple(paths), notes, operating_point, rest)


def _rest(model: Model, linear: Linearisation) -> dict[str, float]:
    """The inputs and outputs at the equilibrium nearest to the initial state, where they are not zero."""
    values = {**model.knowns, **{it.name: it.guess or 0.0 for it in model.unknowns}, "t": 0.0}
    start = np.array([0.0 if it.initial is None else value_of(it.initial, values) for it in model.states])
    values |= {it.name: float(x) for it, x in zip(model.states, start, strict=True)}
    values |= {it.name: 0.0 for it in model.inputs} | {it.name: float(it.kind == "gate") for it in model.delays}
    is_discrete = model.sample_time is not None
    drift = np.array([value_of(it.equation, values) for it in model.states]) - start * is_discrete
    slopes = linear.a - np.eye(len(start)) * is_discrete
    # Inputs are made cheap, so that the shortest solution moves them rather than the states.
    cheap = 1e5 * (np.linalg.norm(slopes) or 1.0) / column_sizes(linear.b)
    moved, inputs = np.split(
        np.linalg.lstsq(np.hstack([slopes, linear.b * cheap]), -drift, rcond=1e-14)[0], [len(start)]
    )
    inputs = inputs * cheap
    outputs = np.array([value_of(it.equation, values) for it in model.outputs]) + linear.c @ moved + linear.d @ inputs
    levels = zip((*linear.inputs, *linear.outputs), (*inputs, *outputs), strict=True)
    return {name: float(level) for name, level in levels if level}
