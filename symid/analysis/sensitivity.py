"""`symid.sensitivity`: how well an experiment shows each parameter."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.analysis.measures import Measures, measures, pivoted_order, relative_normed, worth_estimating
from symid.arrays import Array
from symid.compiler.compile import guesses, require_values
from symid.compiler.layout import Layout
from symid.compiler.matching import listed_outputs
from symid.compiler.records import matched, start_warnings
from symid.compiler.runner import DEFAULT_TOLERANCE, Runner, Trace
from symid.compiler.simulate import checked_run
from symid.compiler.studies.runner import StudyRunner, has_one_core
from symid.data.experiment import DataLike
from symid.errors import ModelError, SymidError, listed, require_choice
from symid.results.summary import Result, Summary, Table, rounded
from symid.spec.loading import ModelLike, load

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_THRESHOLD = 0.9
_ENTANGLED = 20


@dataclass(frozen=True)
class ParameterSensitivity:
    """S_i, S_i,min and R_i."""

    s: float
    s_min: float
    ratio: float


@dataclass(frozen=True, repr=False, eq=False)
class Sensitivity(Result):
    """`hessian` is the relative normed Hessian.

    It equals `D C D`, with `s` on the diagonal of D and C the `cosines`.
    """

    parameters: dict[str, ParameterSensitivity]
    s_min: float
    s_max: float
    ratio: float
    determinant: float
    hessian: Array
    cosines: Array
    subset: tuple[str, ...]
    findings: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def of_hessian(
        cls, hessian: Array, names: Sequence[str], threshold: float = DEFAULT_THRESHOLD, warnings: Iterable[str] = ()
    ) -> "Sensitivity":
        if not 0 < threshold <= 1:
            raise SymidError(f"the threshold is a cosine above 0 and up to 1, not {threshold:g}")
        found = measures(hessian := np.array(hessian, dtype=float))
        rows = zip(names, found.s.tolist(), found.s_min_each.tolist(), found.ratio_each.tolist(), strict=True)
        return cls(
            {name: ParameterSensitivity(*row) for name, *row in rows},
            float(found.s_min),
            float(found.s_max),
            float(found.ratio),
            float(found.determinant),
            hessian,
            found.cosines,
            tuple(names[i] for i in worth_estimating(found, threshold)),
            tuple(_findings(found, names)),
            tuple(warnings),
        )

    @property
    def ranking(self) -> tuple[str, ...]:
        """By each parameter's own effect."""
        return tuple(sorted(self.parameters, key=lambda name: -self.parameters[name].s))

    @property
    def ranking_qr(self) -> dict[str, float]:
        """By the effect that is left after those ranked before, with that effect."""
        order, left = pivoted_order(self.hessian)
        return {list(self.parameters)[i]: float(size) for i, size in zip(order, left, strict=True)}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame({name: vars(row) for name, row in self.parameters.items()}).T

    def to_dict(self) -> dict[str, Any]:
        rows = {name: vars(row) for name, row in self.parameters.items()}
        return vars(self) | {"parameters": rows, "ranking": self.ranking, "ranking_qr": self.ranking_qr}

    def summary(self) -> Summary:
        left = self.ranking_qr
        rows = [
            (name, *(rounded(x, 3) for x in (*vars(it).values(), left[name]))) for name, it in self.parameters.items()
        ]
        overall = (
            f"S_min {self.s_min:.4g}, S_max {self.s_max:.4g}, "
            f"ratio R {self.ratio:.4g}, determinant {self.determinant:.3g}"
        )
        ranks = f"By own effect: {', '.join(self.ranking)}\nBy added effect (pivoted QR): {', '.join(left)}"
        subset = f"Worth estimating: {listed(self.subset) or 'nothing'}"
        if 0 < len(self.subset) < len(self.parameters):
            # Initial states are estimated in any case.
            chosen = ",".join(dict.fromkeys(name.partition("[")[0] for name in self.subset if "(" not in name))
            subset += f", if the others, whose effects are alike or tiny, can be fixed (symid fit --only {chosen})"
        table = Table(("Parameter", "S_i", "S_i,min", "R_i", "Added effect"), rows)
        return Summary(
            "Sensitivity: relative change of the outputs for a relative change of a parameter",
            [table, overall, f"{ranks}\n{subset}", "\n".join(self.findings)],
            self.warnings,
        )


def sensitivity(
    model: ModelLike,
    data: DataLike | Sequence[DataLike],
    *,
    parameter_weights: Mapping[str, float] | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    tolerance: float = DEFAULT_TOLERANCE,
    integrator: str = "auto",
) -> Sensitivity:
    """The measures at the model's guesses, for the inputs in `data`, which needs no output columns.

    A parameter's weight multiplies its sensitivity. Two whose effects have a cosine of `threshold` or
    more are not both in the subset.
    """
    model = load(model).holding_noise()
    experiments = matched(model, data, need_outputs=False)
    layout = Layout(model, range(len(experiments)))
    values = [require_values(model, guesses(model, experiment)) for experiment in experiments]
    kind = StudyRunner if has_one_core(model) else Runner
    runners = [kind(model, it, integrator=integrator, tolerance=tolerance) for it in experiments]
    runs = [checked_run(runner, x) for runner, x in zip(runners, values, strict=True)]
    warnings = [*(note for it in experiments for note in it.notes), *(text for _, texts in runs for text in texts)]
    warnings += start_warnings(model, experiments)
    traces, names = [trace for trace, _ in runs], [output.name for output in model.outputs]
    # An output counts where it was measured, or everywhere if it was not measured at all.
    never = np.all([np.isnan(it.outputs).all(axis=0) for it in experiments], axis=0)
    masks = [
        (np.isfinite(it.outputs) | never | np.isnan(it.outputs).all())
        & listed_outputs(model, it)
        & np.isfinite(trace.outputs)
        & (np.arange(len(it)) >= it.lead)[:, None]
        for it, trace in zip(experiments, traces, strict=True)
    ]
    x = layout.gather(values)
    grams, squares = sums_of_products(layout, x, traces, masks, [trace.outputs for trace in traces])
    return assess(layout, x, grams, squares, names, parameter_weights, threshold, warnings)


def sums_of_products(
    layout: Layout, values: Array, traces: Sequence[Trace], masks: Sequence[Array], levels: Sequence[Array]
) -> tuple[Array, Array]:
    """For each output, `J'J` and the sum of the squared `levels`.

    To keep the squares in range, an output is measured in its peak, and an unknown in its value unless that is zero.
    """
    grams, squares = np.zeros((masks[0].shape[1], len(layout), len(layout))), np.zeros(masks[0].shape[1])
    sizes = np.where(values != 0, values, 1.0)
    peaks = np.max(
        [np.abs(level).max(0, where=mask, initial=1e-300) for level, mask in zip(levels, masks, strict=True)], 0
    )
    for columns, trace, mask, level in zip(layout.columns, traces, masks, levels, strict=True):
        for o, rows in enumerate(mask.T):
            if peaks[o] > 1e-300:
                jacobian = trace.jacobian[slice(None) if rows.all() else rows, o] * (sizes[columns] / peaks[o])
                grams[o][columns[:, None], columns] += jacobian.T @ jacobian
                squares[o] += np.sum((level[rows, o] / peaks[o]) ** 2)
    return grams, squares


def assess(
    layout: Layout,
    values: Array,
    grams: Array,
    squares: Array,
    outputs: Sequence[str],
    parameter_weights: Mapping[str, float] | None = None,
    threshold: float = DEFAULT_THRESHOLD,
    warnings: Sequence[str] = (),
) -> Sensitivity:
    if not len(layout):
        raise ModelError("the model has no unknown parameters to be sensitive to")
    for name, weight in (parameter_weights or {}).items():
        require_choice("parameter", name, layout.names)
        if not 0 < weight < np.inf:
            raise SymidError(f"the weight of '{name}' must be above zero, not {weight:g}")
    weights = np.array([(parameter_weights or {}).get(name, 1.0) for name in layout.names])
    notes = list(warnings)
    if silent := [name for name, square in zip(outputs, squares, strict=True) if square == 0]:
        notes.append(f"{listed(silent)} stay(s) at zero and cannot be normed, so the measures leave it out")
    if zero := [name for name, value in zip(layout.names, values, strict=True) if value == 0]:
        notes.append(f"a value of zero has no relative change, so the scale of {listed(zero)} is set to make S_i 1")
    hessian = relative_normed(grams, squares, 1.0 * (values != 0)) * weights * weights[:, None]
    return Sensitivity.of_hessian(hessian, layout.names, threshold, notes)


def _findings(found: Measures, names: Sequence[str]) -> Iterable[str]:
    def phrase(chosen: Array) -> str:
        return listed(name for name, it in zip(names, chosen, strict=True) if it)

    idle, lost = found.s == 0, np.isinf(found.ratio_each)
    weak = ~idle & (found.s < 1e-3 * found.s.max())
    strained = ~lost & (found.ratio_each > _ENTANGLED)
    if idle.any():
        yield f"{phrase(idle)} {'has' if idle.sum() == 1 else 'have'} no effect on the outputs in this experiment."
    for group in _groups(np.abs(found.null) > 1e-6, lost & ~idle):
        yield f"{phrase(group)} act only together: a change in one can be undone by the rest. Fix one, or measure more."
    if weak.any():
        yield f"{phrase(weak)} hardly {'affects' if weak.sum() == 1 else 'affect'} the outputs."
    if strained.any():
        verb = "is" if strained.sum() == 1 else "are"
        yield (
            f"{phrase(strained)} {verb} hard to tell from the others: "
            "most of the effect can be undone. Another input may help."
        )
    if not (idle | lost | weak | strained).any():
        yield (
            f"Every parameter has an effect of its own; {names[int(np.argmin(found.s_min_each))]} is the least visible."
        )


def _groups(linked: Array, members: Array) -> Iterable[Array]:
    """The connected sets among `members`."""
    left = members.copy()
    while left.any():
        group = np.arange(len(left)) == np.argmax(left)
        for _ in left:
            group = left & (group | linked[group].any(axis=0))
        left &= ~group
        yield group
