"""`symid.to_discrete` and `symid.to_continuous`: linear models from one kind of time to the other."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from symid.arrays import Array, column_sizes
from symid.errors import ModelError, SymidError, finite_number, require_choice
from symid.linear import sampling
from symid.linear.linearisation import Linearisation, linearise
from symid.linear.roots import Polynomials, Roots, product_at, roots_of, sizes_of
from symid.linear.sampling import Converted
from symid.results.formulas import ALL_DIGITS, digits_needed, to_digits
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
# The shares of the response whose loss to rounding is worth a warning, and a refusal.
_NOTICEABLE, _RUINOUS = 1e-4, 1e-2
# How far the signals move from their levels at rest is not known, so those are printed in full, but for rounding.
_LEVEL_DIGITS = 10


@dataclass(frozen=True, eq=False)
class Path:
    """From one input to one output. The polynomials have the highest power first; `delay` is a time.

    `sections` are pairs of a numerator and a denominator, of second order at most, with the same product.
    """

    output: str
    input: str
    numerator: Array
    denominator: Array
    delay: float
    sections: list[Polynomials]
    _roots: Roots = field(repr=False)

    @classmethod
    def of(cls, output: str, input: str, roots: Roots, delay: float) -> "Path":
        return cls(output, input, *roots.polynomials(), delay, roots.sections(), roots)

    def to_dict(self) -> dict[str, Any]:
        sections = [{"numerator": top, "denominator": bottom} for top, bottom in self.sections]
        return {key: value for key, value in vars(self).items() if key != "_roots"} | {"sections": sections}

    def _digits(self) -> int:
        fractions, points = self._roots.fractions(), self._roots.points

        def response(digits: int) -> Any:
            rounded = [(to_digits(top, digits), to_digits(bottom, digits)) for top, bottom in fractions]
            lag = 1.0 if self._roots.is_discrete else np.exp(-1j * points.imag * to_digits(self.delay, digits))
            return product_at(rounded, points) * lag

        return digits_needed(response, sizes_of(self._roots(points)))


@dataclass(frozen=True, repr=False, eq=False)
class Conversion(Result):
    """Transfer functions in z with a `sample_time`, or else in s. Each output is the sum of its `paths`.

    A model with one path also has `numerator`, `denominator`, `sections` and `delay`.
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
    def sections(self) -> list[Polynomials]:
        return self._only.sections

    @property
    def delay(self) -> float:
        return self._only.delay

    @property
    def gain(self) -> float:
        """The static gain; NaN for a model that integrates."""
        at = 0.0 if self.sample_time is None else 1.0
        roots = self._only._roots
        return np.nan if at in roots.poles else float(roots(at).real)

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
        digits = {path: path._digits() for path in self.paths}
        sums = self._sums(lambda path, _, value: f"{value:.{digits[path]}g}", _LEVEL_DIGITS)
        return [f"{output} = {text}" for output, text in sums.items()]

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("method", "sample_time", "warnings")},
            "equations": self.equations(),
            "paths": [path.to_dict() for path in self.paths],
        }

    def summary(self) -> Summary:
        time = f"discrete time (sample time {self.sample_time:g})" if self.sample_time else "continuous time"
        blocks = ["\n".join(self.equations())]
        if self._operating_point != "none":
            blocks.append("The signals are deviations from the operating point.")
        if len(self.paths) == 1:
            values = {"Static gain": self.gain, "time constant": self.time_constant, "delay": self.delay or np.nan}
            blocks.append(", ".join(f"{name} {value:.6g}" for name, value in values.items() if np.isfinite(value)))
        return Summary(f"{self.name} in {time}, by {_METHODS[self.method]}", blocks, self.warnings)

    @property
    def _only(self) -> Path:
        if len(self.paths) != 1:
            raise SymidError(f"{self.name} has {len(self.paths)} paths from inputs to outputs; take one from `paths`")
        return self.paths[0]

    def _sums(self, spell: Callable[[Path, str, float], str], digits: int = ALL_DIGITS) -> dict[str, str]:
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

        def polynomial(letter: str, values: Array, suffix: str) -> str:
            terms = []
            for power, value in zip(range(len(values) - 1, -1, -1), values.tolist(), strict=True):
                is_lead = power == len(values) - 1 and (letter == "a" or suffix not in ("", "_s1"))
                factors = [] if is_lead or not value else [spell(path, f"{letter}{power}{suffix}", value)]
                factors += {0: [], 1: [variable]}.get(power, [f"{variable}^{power}"])
                terms += ["*".join(factors) or "1"] if value else []
            return terms[0] if len(terms) == 1 and letter == "b" else f"({' + '.join(terms)})"

        def fraction(numerator: Array, denominator: Array, suffix: str) -> str:
            top = polynomial("b", numerator, suffix)
            return f"{top}/{polynomial('a', denominator, suffix)}" if len(denominator) > 1 else top

        fractions = path._roots.fractions()
        suffixes = [f"_s{k + 1}" for k in range(len(fractions))] if len(fractions) > 1 else [""]
        text = " * ".join(fraction(*each, suffix) for each, suffix in zip(fractions, suffixes, strict=True))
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
    paths: list[Path] = []
    warnings: list[str] = []
    for output, name, source in _paths(model, linear, h):
        if len(source.roots.poles) + 1 + source.delay > limits.DISCRETE_ORDER:
            raise ModelError(
                f"{model.label}: the delay is {source.delay:.4g} samples, which passes the limit of "
                f"{limits.DISCRETE_ORDER} on a discrete model's order; take a longer sample time"
            )
        found = _converted(model, sampling.sampled, source, method)
        paths.append(Path.of(output, name, found.roots, found.delay * h))
        warnings += _rounding_warnings(model, found)
        if method != "zoh" and abs(found.delay - source.delay) > 1e-6:
            warnings.append(
                f"the delay {source.delay * h:g} is rounded to {found.delay * h:g}; only zoh keeps fractions"
            )
        if source.roots.poles.real.max(initial=-1) < 0 and np.any(abs(found.roots.poles) > 1 + 1e-9):
            warnings.append("the model is stable, but this discrete one is not; take a shorter sample time or zoh")
    return _conversion(model, linear, method, h, paths, warnings)


def to_continuous(model: ModelLike, *, method: str = "zoh") -> Conversion:
    """The continuous model that `to_discrete` would turn into this one, such as a result of `arx`."""
    model, linear = _linear(model, method)
    if (h := model.sample_time) is None:
        raise ModelError(f"{model.label}: the model is continuous already: it has no sample_time")
    paths: list[Path] = []
    warnings: list[str] = []
    for output, name, source in _paths(model, linear, h):
        found = _converted(model, sampling.unsampled, source, method)
        zeros, poles = found.roots.zeros / h, found.roots.poles / h
        roots = Roots(zeros, poles, found.roots.lead / h ** (len(poles) - len(zeros)), False)
        paths.append(Path.of(output, name, roots, found.delay * h))
        warnings += _rounding_warnings(model, found._replace(roots=roots))
    return _conversion(model, linear, method, None, paths, warnings)


def _linear(source: ModelLike, method: str) -> tuple[Model, Linearisation]:
    require_choice("method", method, _METHODS)
    model = load(source)._plain(equilibrated=False)
    if not linear_matrices(model).is_linear or not model.inputs:
        raise ModelError(
            f"{model.label}: only a linear model with inputs can be converted; for a nonlinear one, convert "
            "symid.linearise(model, at=...)"
        )
    linear = linearise(model)
    if any(matrix[:, : len(linear.states)].any() for delay, matrix in linear.terms.items() if delay):
        raise ModelError(f"{model.label}: a delay inside a feedback loop cannot be converted; convert its blocks")
    return model, linear


def _converted(
    model: Model, convert: Callable[[Roots, float, str], Converted], source: Converted, method: str
) -> Converted:
    try:
        with np.errstate(all="ignore"):
            found = convert(source.roots, source.delay, method)
        if found.roots.lead and np.isfinite([*found.roots.zeros, *found.roots.poles, found.roots.lead]).all():
            return found._replace(error=max(found.error, source.error))
    except SymidError as error:
        raise ModelError(f"{model.label}: {error}") from None
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise ModelError(f"{model.label}: the {method} method gives no finite model at this sample time")


def _rounding_warnings(model: Model, found: Converted) -> Iterator[str]:
    """Yield what the conversion, or a way of writing it, loses to rounding. Refuse it if that is too much."""
    roots = found.roots
    lost = max(found.error, roots.error_of(roots.sections()))
    remedy = "take a longer sample time, or a lower order"
    if lost > _RUINOUS:
        raise ModelError(f"{model.label}: floating point cannot hold this model at this sample time; {remedy}")
    if lost > _NOTICEABLE:
        yield f"rounding changes the response by up to {100 * lost:.2g} %; {remedy}"
    if len(roots.fractions()) > 1:
        yield (
            "the model is written in sections, since rounding spoils it as one fraction; use `sections` or "
            "`to_model()`, not `numerator` and `denominator`"
        )


def _paths(model: Model, linear: Linearisation, h: float) -> Iterator[tuple[str, str, Converted]]:
    """Yield each path with time counted in samples, built from only the states that lie on it."""
    order, scale = len(linear.states), h if model.sample_time is None else 1.0
    a, c = linear.a * scale, linear.c
    for delay, matrix in linear.terms.items():
        for o, i in np.ndindex(linear.d.shape):
            b, d = matrix[:order, order + i] * scale, matrix[order + o, order + i]
            driven, seen = b != 0, c[o] != 0
            for _ in range(order):
                driven, seen = driven | ((a != 0) @ driven), seen | (seen @ (a != 0))
            kept = driven & seen
            system = np.block([[a[np.ix_(kept, kept)], b[kept, None]], [c[o, kept], d]])
            roots, error = roots_of(system, model.sample_time is not None)
            if roots.lead:
                yield linear.outputs[o], linear.inputs[i], Converted(roots, delay / h, error)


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
