"""The one interface to every estimator."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from symid.arrays import Array
from symid.compiler.runtime.process import own_settings, require_64_bits
from symid.compiler.runtime.programs import Program
from symid.compiler.symbolic.terms import Value
from symid.errors import DataError, ModelError, SymidError, did_you_mean, listed, require_choice
from symid.files import PathLike, strict_json
from symid.recursive.laws.gradient import Gradient, IntegralGradient
from symid.recursive.laws.law import Law
from symid.recursive.laws.least_squares import LDDIF, RLS, CovarianceLaw, LeastSquares
from symid.recursive.laws.projection import Constraint
from symid.recursive.laws.settings import MOST_PARAMETERS, require_number
from symid.recursive.structures.physical import Physical
from symid.recursive.structures.polynomials import ARX
from symid.recursive.structures.structure import Structure
from symid.recursive.updating import loops
from symid.recursive.updating.state import TrackerState, load_state, save_state
from symid.recursive.updating.update import Update
from symid.spec.loading import load
from symid.spec.model import Model

if TYPE_CHECKING:
    from symid.spec.loading import ModelLike

ESTIMATORS: dict[str, type[Law]] = {law.name: law for law in (LDDIF, RLS, LeastSquares, Gradient, IntegralGradient)}
Bounds = Mapping[str, tuple[float | None, float | None]]


def _without_conditions(model: Model) -> Model:
    """Return the plain model of the one condition to track under."""
    plain = model._plain()
    if plain._stage:
        raise ModelError(
            f"{model.label}: tracking cannot start from the equilibrium of another condition; "
            'let the states start as "steady"'
        )
    return plain


class Tracker:
    """A model and an estimator. It holds no state: `update` and `run` take one and return the next.

    Args:
        model: A model as for `symid.load`, an `ARX`, or a `Regression`.
        estimator: An estimator, or the name of one with its default settings.
        start: Starting values by name, or all of them in the order of `names`.
        bounds: `(lower, upper)` by name, in place of the model's; None leaves a side open.
        constraint: A smooth convex JAX function of the estimate, which is kept at or below 0.
        dt: The interval between samples that come without a time.
        integrator: For a continuous-time model: `"auto"`, `"exact"`, `"adaptive"` or `"stiff"`.
    """

    @own_settings()
    def __init__(
        self,
        model: "ModelLike | Structure",
        estimator: Law | str = "lddif",
        *,
        start: Mapping[str, float] | Sequence[float] | None = None,
        bounds: Bounds | None = None,
        constraint: Constraint | None = None,
        dt: float | None = None,
        integrator: str = "auto",
    ) -> None:
        if not isinstance(estimator, Law):
            require_choice("estimator", estimator, ESTIMATORS)
            estimator = ESTIMATORS[estimator]()
        if dt is not None:
            require_number("dt", dt)
        if isinstance(model, Structure) and integrator != "auto":
            raise SymidError("an integrator can be chosen only for a model file")
        structure = model if isinstance(model, Structure) else Physical(_without_conditions(load(model)), integrator)
        if not 0 < (count := len(structure.names)) <= MOST_PARAMETERS:
            raise SymidError(f"{structure.title} has {count} parameters; from 1 to {MOST_PARAMETERS} can be tracked")
        if isinstance(estimator, LDDIF) and estimator.correction is None and isinstance(structure, Physical):
            # Physical parameters should not wander between pulses. Growing errors raise the gain instead.
            estimator = dataclasses.replace(estimator, correction=0.0)
        self.estimator, self._structure = estimator, structure
        self.names, self.inputs, self.outputs = structure.names, structure.inputs, structure.outputs
        self._needs_time = structure.needs_time or estimator.needs_time
        # An ARX model needs no times, but sees gaps by them.
        self._clocked = self._needs_time or isinstance(structure, ARX)
        values, lower, upper = self._limited(start, bounds, constraint)
        self._update = Update(
            structure, estimator, values, lower, upper, constraint, dt or structure.sample_time, *self._weighting()
        )
        self._first = jax.tree.map(jax.device_put, self._update.first_state())
        self._one_row: Program | None = None
        self._key = strict_json([self._identity(), values, self._update.dt, self._update.priors])

    def init(self) -> TrackerState:
        """The state before the first sample."""
        return self._first

    def update(self, state: TrackerState, inputs: Any, outputs: Any, time: Any = None) -> TrackerState:
        """The state after one sample. It is a pure function, and works under `jax.jit` and `jax.vmap`.

        `inputs` and `outputs` are in the order of the attributes of those names, with NaN for a missing value.
        """
        self._require_time(time)
        inputs, outputs = self._shaped("inputs", inputs, ()), self._shaped("outputs", outputs, ())
        if (time := _floats("time", math.nan if time is None else time)).ndim:
            raise DataError(f"time must be one number, but has the shape {time.shape}")
        if _is_traced(state, inputs, outputs, time):
            require_64_bits()
            return self._update(state, inputs, outputs, time)
        self._require_started(time[None])
        row = np.concatenate([inputs, outputs, time[None]])
        self._one_row = self._one_row or loops.one_row(self._update, self._key, state, row)
        return self._one_row(state, row, frozen=True)  # type: ignore[no-any-return]

    def run(
        self, state: TrackerState, inputs: Any, outputs: Any, time: Any = None
    ) -> tuple[TrackerState, loops.History]:
        """`update` for each row, as one compiled loop. Returns the last state, and the history of its fields."""
        self._require_time(time)
        outputs = _floats("outputs", outputs)
        rows = outputs.shape[:1] or (1,)
        inputs, outputs = self._shaped("inputs", inputs, rows), self._shaped("outputs", outputs, rows)
        times = np.full(rows, np.nan) if time is None else _floats("time", time)
        if times.shape != rows:
            raise DataError(f"time has the shape {times.shape}, but there are {rows[0]} rows")
        if _is_traced(state, inputs, outputs, times):
            require_64_bits()
            return loops.scanned(self._update, state, inputs, outputs, times)
        self._require_started(times := np.asarray(times))
        if self._clocked and (back := np.diff(times, prepend=np.asarray(state.internal.time)) < 0).any():
            raise DataError(f"row {back.argmax() + 1}: time runs backwards, to {times[back.argmax()]:.12g}")
        return loops.all_rows(self._update, self._key, state, np.asarray(inputs), np.asarray(outputs), times)

    def covariance(self, state: TrackerState) -> Value:
        """The matrix `P` of a least-squares estimator. The outputs of an `ARX` share it."""
        if not isinstance(self.estimator, CovarianceLaw):
            raise SymidError(f"the estimator '{self.estimator.name}' has a fixed gain and no covariance")
        root = state.internal.law.root
        product = root @ jnp.swapaxes(root, -1, -2)
        return (product + jnp.swapaxes(product, -1, -2)) / 2

    def save(self, state: TrackerState, path: PathLike) -> None:
        """Write a state, or a batch of states, as JSON."""
        save_state(state, self._identity(), path)

    @own_settings()
    def load(self, path: PathLike) -> TrackerState:
        """A saved state. One from another model, estimator or setting is refused."""
        return load_state(path, self._identity(), self._first)

    def __getstate__(self) -> dict[str, Any]:
        """Return what is pickled. A compiled program stays in the process that loaded it."""
        return vars(self) | {"_one_row": None}

    def __repr__(self) -> str:
        return f"<Tracker of {self._structure.title}: {self.estimator!r}>"

    def _identity(self) -> dict[str, Any]:
        update = self._update
        estimator = {"estimator": self.estimator.name, **dataclasses.asdict(self.estimator)}
        limits = {"lower": update.lower, "upper": update.upper, "constraint": update.constraint is not None}
        return self._structure.identity() | estimator | limits | {"weighted": update.priors is not None}

    def _limited(self, start: Any, bounds: Bounds | None, constraint: Constraint | None) -> tuple[Array, Array, Array]:
        values, lower, upper = self._structure.guesses()
        for name, pair in (bounds or {}).items():
            index = self._index(name)
            try:
                low, high = pair
                lower[index], upper[index] = -np.inf if low is None else low, np.inf if high is None else high
            except (TypeError, ValueError):
                raise SymidError(f"the bounds of '{name}' must be a pair of numbers, not {pair!r}") from None
            if not lower[index] < upper[index]:
                raise SymidError(f"the lower bound of '{name}' must be below the upper, not {pair!r}")
        values = np.clip(values, lower, upper)
        if start is not None and not isinstance(start, Mapping):
            if (given := np.asarray(_floats("start", start))).shape != values.shape:
                raise SymidError(f"start has the shape {given.shape}, but there are {len(values)} parameters")
            start = dict(zip(self.names, given, strict=True))
        for name, value in (start or {}).items():
            values[index := self._index(name)] = _floats(f"the start of '{name}'", value)
            if not (np.isfinite(values[index]) and lower[index] <= values[index] <= upper[index]):
                raise SymidError(f"the start of '{name}', {value}, is not within {lower[index]:g} to {upper[index]:g}")
        if isinstance(self._structure, Physical):
            self._structure.refuse_missing_guesses(values)
        if constraint is not None and not (jnp.ndim(level := constraint(jnp.asarray(values))) == 0 and level <= 0):
            raise SymidError(f"the constraint must be one number, 0 or less at the start; it is {level}")
        return values, lower, upper

    def _index(self, name: str) -> int:
        if name not in self.names:
            hint = did_you_mean(str(name), self.names) or f"; there are {listed(self.names)}"
            raise SymidError(f"{self._structure.title} has no parameter '{name}'{hint}")
        return self.names.index(name)

    def _weighting(self) -> tuple[Array, Array | None]:
        """The stated noise levels, and the priors if the weights must be found from the errors."""
        structure, law = self._structure, self.estimator
        if not isinstance(structure, Physical) or not isinstance(law, CovarianceLaw):
            return np.zeros(1), None
        model = structure.model
        noise = np.array([it.noise if isinstance(it.noise, float | int) else 0.0 for it in model.outputs], float)
        if any(it.prior and not it.prior.is_plain for it in model.unknowns):
            raise SymidError(f"{model.label}: a tracker takes no prior with a scale or a distribution")
        priors = np.array([it.prior.std if it.prior else 0.0 for it in model.unknowns], float)
        plain = structure.linear and not priors.any() and (len(noise) == 1 or noise.all())
        plain &= not (isinstance(law, LDDIF) and law.forgets and law.correction == 0)
        return noise, None if plain or law.covariance is not None else priors

    def _require_time(self, time: Any) -> None:
        if time is None and self._needs_time and self._update.dt is None:
            raise DataError(f"{self._structure.title} with '{self.estimator.name}' needs each sample's time, or dt")

    def _require_started(self, times: Array) -> None:
        start = self._structure.start_time
        if start is not None and len(times) and times[0] < start and not math.isclose(times[0], start, rel_tol=1e-12):
            raise DataError(
                f"a row is at t = {times[0]:.10g}, before the start_time of {self._structure.title}, {start:.10g}; "
                "leave the earlier rows out"
            )

    def _shaped(self, what: str, values: Any, rows: tuple[int, ...]) -> Value:
        names = getattr(self, what)
        array = _floats(what, values) if names or values is not None else np.zeros((*rows, 0))
        shape = (*rows, len(names))
        if array.shape != shape and not (array.shape == rows and len(names) == 1):
            raise DataError(f"{what} has the shape {array.shape}, but {shape} is needed for {listed(names) or 'none'}")
        array = array.reshape(shape)
        if what == "inputs" and self._structure.impulses:
            xp = np if isinstance(array, np.ndarray) else jnp
            array = xp.where(xp.isnan(array) & np.isin(names, self._structure.impulses), 0.0, array)
        return array


def _is_traced(state: TrackerState, *signals: Value) -> bool:
    """Whether the caller has a `jit` or `vmap` of their own around this call."""
    if not isinstance(state, TrackerState):
        raise SymidError(
            f"the first argument must be a state, from init, update, run or load, not {type(state).__name__}"
        )
    if state.estimate.ndim != 1:
        raise SymidError("the state is a batch of states: call the tracker through jax.vmap")
    # By their types, since asking each leaf would take as long as a whole update.
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree.leaves((state, signals)))))


def _floats(what: str, values: Any) -> Value:
    if isinstance(values, jax.core.Tracer):
        return values.astype(float)  # type: ignore[attr-defined]
    try:
        return np.asarray(values, dtype=float)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{what} must be numbers, not {values!r:.80}") from None
