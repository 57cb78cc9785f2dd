"""`symid.statespace`: a linear model in discrete time, with any number of inputs and outputs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from symid.arrays import Array
from symid.assessment.catalogue import Method
from symid.blackbox.learnt.alignment import Alignment, Delayed
from symid.blackbox.learnt.result import SKIPPED, LearntResult
from symid.blackbox.learnt.scaled import HELD_OUT, Setting
from symid.blackbox.statespace.delays import search_with_delays
from symid.blackbox.statespace.linear import Linear
from symid.blackbox.statespace.search import MOST_ORDER, Fitter, Search, search
from symid.data.experiment import DataLike
from symid.errors import DataError, require_choice, whole_number
from symid.estimation.misfit import POOR
from symid.estimation.threads import one_blas_thread
from symid.results.summary import Summary, Table, rounded
from symid.results.verdict import Finding

_MOST_SHOWN = 12
# The held-out error, as a share of the outputs' spread, below which a model reproduces its records.
_USEFUL = 0.3


@dataclass(frozen=True, repr=False, eq=False)
class StateSpaceResult(LearntResult):
    """`search` has each order's mean held-out error, as a share of the outputs' spread."""

    focus: str
    singular_values: Array
    search: dict[int, float]

    _name = "statespace"
    _method = Method(
        {
            "nonlinearity": "Keep to a smaller range, or try symid nonlinear",
            "dynamics": "Try a higher --order",
            "drift": "Use --focus prediction, whose noise model can follow a drift",
        },
        SKIPPED,
    )

    @property
    def _plant(self) -> Linear:
        return cast(Linear, self._inner)

    @property
    def order(self) -> int:
        """The number of states, apart from those of `delays`."""
        return len(self._plant.sections.b)

    @property
    def poles(self) -> np.ndarray:
        return self._plant.poles

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        """`A`, `B`, `C` and `D`, for deviations from `operating_point` in the signals' own units.

        After the first `order` states come those that hold the inputs for their `delays`.
        """
        a, b, c, d, _ = self._plant.matrices()
        if isinstance(self._learnt, Delayed):
            a, b, c, d = self._learnt.matrices(a, b, c, d)
        down, up = self._setting.inputs.spreads, self._setting.outputs.spreads[:, None]
        return a, b / down, up * c, up * d / down

    @property
    def operating_point(self) -> dict[str, float]:
        """The levels of the inputs and outputs at which the states rest at zero."""
        inputs, outputs = self._setting.inputs, self._setting.outputs
        levels = np.append(inputs.levels, outputs.up(self._plant.matrices()[-1]))
        return dict(zip((*inputs.names, *outputs.names), levels.tolist(), strict=True))

    @property
    def modes(self) -> list[dict[str, float]]:
        """Slowest first. The `frequency` is the natural one, in cycles per unit of time."""
        poles = self.poles[(self.poles.imag >= 0) & (np.abs(self.poles) > 1e-12)]
        rates = sorted(np.log(poles) / self.sample_time, key=abs)
        with np.errstate(all="ignore"):
            return [
                {"frequency": abs(it) / (2 * np.pi), "damping": -it.real / abs(it), "time_constant": -1 / it.real}
                for it in rates
            ]

    @property
    def _is_judged_by_simulation(self) -> bool:
        """Under feedback, or with an unstable plant, a simulation may be far off although the model is right."""
        return self.focus == "simulation" or self.search[self.order] > POOR

    @property
    def _title(self) -> str:
        sampling = self._setting.labels.sampling(self.sample_time)
        return f"State-space model of order {self.order} by {self.focus} error, {sampling}"

    def to_dict(self) -> dict[str, Any]:
        own = {key: getattr(self, key) for key in ("order", "focus", "modes", "singular_values", "operating_point")}
        own |= {"poles": [[it.real, it.imag] for it in self.poles.tolist()]}
        own |= {"search": [{"order": order, "held_out": it} for order, it in self.search.items()]}
        return own | dict(zip("abcd", self.matrices, strict=True)) | dict(self._keys())

    def summary(self) -> Summary:
        time = self._setting.labels.unit("t")
        modes = [tuple(rounded(it, 4) for it in mode.values()) for mode in self.modes]
        orders = sorted(sorted(self.search, key=lambda it: abs(it - self.order))[:_MOST_SHOWN])
        tried = [
            (
                it,
                rounded(self.singular_values[it - 1], 3),
                rounded(100 * self.search[it], 4),
                "chosen" * (it == self.order),
            )
            for it in orders
        ]
        caption = (
            f"Orders, by their {self.focus} of the last {100 * HELD_OUT:g} % of the rows before those were fitted too:"
        )
        return self._summary(
            [
                Table(
                    ("Frequency", "Damping", f"Time constant{time and f' ({time})'}"),
                    modes,
                    f"Modes, in cycles per {time or 'unit of time'}:",
                ),
                Table(("Order", "Singular value", "Error %", "Note"), tried, caption),
            ]
        )


def statespace(
    data: DataLike | Sequence[DataLike],
    order: int | None = None,
    *,
    inputs: str | Sequence[str] = "u",
    outputs: str | Sequence[str] = "y",
    focus: str = "auto",
    max_order: int = 100,
    validate: DataLike | Sequence[DataLike] | None = None,
    split: float | None = None,
    initial_samples: int | str | None = None,
    progress: Callable[[str], None] | None = None,
) -> StateSpaceResult:
    """Fit `x[k + 1] = A x + B u`, `y = C x + D u + offset` to one experiment or a list of them.

    order: the number of states. None chooses it, up to `max_order`.
    focus: "simulation" error, which keeps the model stable; "prediction" error, which is right in a closed loop; or
        "auto", which takes the second if the data shows feedback, unless that gives an unstable plant of no clear
        order where a stable one does well.
    validate, split, initial_samples: as for `symid.fit`.
    """
    require_choice("focus", focus, ("auto", "simulation", "prediction"))
    order = None if order is None else whole_number("the order", order, 1, MOST_ORDER)
    most, setting = (
        whole_number("the highest order", max_order, 1, MOST_ORDER),
        Setting.of(data, inputs, outputs, validate, split, initial_samples),
    )
    records = setting.scaled
    with one_blas_thread():
        alignment = Alignment.of(records)
        looped = alignment.looped
        predicts = focus == "prediction" or (focus == "auto" and looped is not None)
        early = records.held_in()
        if (order or 1) > (room := Fitter(early, predicts, False).most_order):
            enough = f"; they allow {room} at most" * bool(room)
            raise DataError(f"{setting.label}: {records.rows} rows are too few for order {order or 1}{enough}")
        show = progress or (lambda _: None)
        alignment, found = search_with_delays(alignment, predicts, looped is not None, order, most, show)
        records, more = alignment.aligned(), ""
        if focus == "auto" and predicts and found and found.plant.growth > 1 and not _stands_out(found):
            stable = search(records, False, True, order, most, show)
            if stable and min(stable.errors.values()) < _USEFUL:
                more = (
                    f", which finds an unstable plant (a pole of size {found.plant.growth:.3g}) that cannot "
                    "be simulated alone"
                )
                predicts, found = False, stable
        if found is None:
            raise DataError(f"{setting.label}: no model of that order could be fitted; try a lower one")
        plant = alignment.restored(found.plant)
    return StateSpaceResult(
        *(setting, plant, setting.held_out_errors(records, found.partial)),
        (
            *_findings(setting, found, looped, predicts, more),
            *setting.poor_inputs(records.u, len(found.plant.poles)),
            *alignment.findings(),
        ),
        *("prediction" if predicts else "simulation", found.singular_values),
        found.errors,
    )


def _stands_out(found: Search) -> bool:
    """Whether the singular values single out the model's order."""
    order, values = len(found.plant.poles), found.singular_values
    return bool(order < len(values) and values[order - 1] > 3 * values[order])


def _findings(setting: Setting, found: Search, looped: int | None, predicts: bool, more: str) -> Iterator[Finding]:
    if looped is not None:
        evidence = setting.feedback_through(looped)
        if predicts:
            yield Finding(
                f"{evidence}. The model is the plant's; --focus simulation may reproduce this loop's records better"
            )
        else:
            yield Finding(
                f"{evidence}, and its disturbance biases the model",
                "feedback",
                f"The model only describes the plant within this loop. Use --focus prediction{more}",
            )
    if found.is_cramped:
        yield Finding(
            "this order leaves the disturbance too few states, which biases the plant",
            "noise_model",
            "Leave --order out",
        )
    if (growth := found.plant.growth) > 1 + 1e-6:
        yield Finding(f"the model is unstable (a pole of size {growth:.6g}); --focus simulation keeps it stable")
