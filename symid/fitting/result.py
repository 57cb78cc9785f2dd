"""The result of a fit. Everything beyond the optimum is computed when it is first asked for."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.analysis import information, networks, propagation
from symid.analysis.accuracy import Accuracy, accuracy
from symid.analysis.bands import Band, bands
from symid.analysis.bootstrap import DEFAULT_REFITS, Bootstrap, bootstrap
from symid.analysis.profile import Profile, profile
from symid.analysis.residuals import (
    by_condition,
    overlays,
    score_tables,
    scores,
    simulation_scores,
)
from symid.analysis.sensitivity import DEFAULT_THRESHOLD, Sensitivity, assess, sums_of_products
from symid.analysis.states import states_of_records
from symid.analysis.uncertainty import LEVEL, Uncertainty
from symid.arrays import Array
from symid.assessment.fitted import Subject
from symid.assessment.result import Assessed
from symid.assessment.validation import InitialSamples
from symid.compiler.dynamics.traits import INTEGRATORS
from symid.compiler.noisy import NoisyRunner
from symid.compiler.records import start_warnings
from symid.compiler.runner import Runner
from symid.data.experiment import DataLike, Experiment
from symid.errors import SymidError, listed, require_choice
from symid.estimation.objective import Objective
from symid.estimation.procedure import Progress, Settings, Solution, estimate, time_objective
from symid.estimation.quality import is_poor
from symid.estimation.scored import Scored
from symid.fitting import findings
from symid.fitting.doubts import FIT, prior_conflict
from symid.fitting.estimated_model import with_estimates
from symid.fitting.mended import with_remedies
from symid.fitting.plant import FitInTime, behind_a_filter
from symid.fitting.structural import Structural
from symid.fitting.validate import Run, Validation, initial_state_in_words
from symid.results.estimates import UNDETERMINED, Estimate, as_dicts, estimate_table
from symid.results.formulas import JUDGED_ROWS, TABLE_DIGITS, digits_needed, to_digits
from symid.results.overlay import Overlay
from symid.results.scores import Score
from symid.results.summary import Summary, Table, rounded
from symid.results.verdict import FRESH_DATA, Finding
from symid.spec.model import Model

if TYPE_CHECKING:
    import pandas as pd

# A ten-thousandth of so many errors, which rounding may cost, is a tenth of one.
_SIZE_IN_ERRORS = 1000


class Fit(Assessed):
    """What `symid.fit` returns. It can stand wherever a model can, with its estimates as the guesses."""

    _kind, _method = "simulation", FIT
    _plot = "fit_plots.fit"
    # Validates again, with other initial samples.
    _validate: Callable[[InitialSamples], Validation] | None = None
    # Of a fit through a filter: the objective without it.
    _unfiltered: Objective | None = None

    def __init__(
        self, model: Model, solution: Solution, settings: Settings, validation: Validation | None = None
    ) -> None:
        self._solution, self._point = solution, solution.point
        # A search may have found that the records need segments.
        self._settings = replace(settings, segments=solution.point.objective.segments)
        self._objective, self._layout = solution.point.objective, solution.point.objective.layout
        self.model = model
        self.validation = validation
        self.iterations = solution.iterations
        self.starts_tried, self.starts_agreed = solution.starts.tried, solution.starts.agreed
        self.integrator = listed(
            dict.fromkeys(trace.replay[0] if trace.replay else "direct" for trace in self._point.traces)
        )

    @cached_property
    def converged(self) -> bool:
        """True only at an optimum that explains a fair part of the data."""
        return self._solution.stop.converged and not is_poor(self._point)

    @property
    def message(self) -> str:
        """Why the fit stopped."""
        stop = self._solution.stop
        return "the best fit found explains little of the data" if stop.converged and not self.converged else stop.value

    @property
    def _optima(self) -> tuple[float, ...]:
        return self._solution.starts.rises

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self._point)

    @cached_property
    def _structural(self) -> Structural:
        return Structural.of(self.model, self._uncertainty)

    @cached_property
    def _parameters(self) -> dict[str, Estimate]:
        return propagation.of_unknowns(self._uncertainty, self._structural.undetermined)

    @property
    def _physical(self) -> dict[str, Estimate]:
        return {name: it for name, it in self._parameters.items() if name not in self.model._weights}

    def _of_first_segments(self, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """Return the estimates without the states at which later segments start."""
        layout, count = self._layout, self._settings.segments
        later = {layout.names[i] for i in np.setdiff1d(layout.columns, layout.columns[::count])}
        kept = {name: it for name, it in estimates.items() if name not in later}
        # A single record's initial state has no number.
        return {name.removesuffix("[1]"): it for name, it in kept.items()} if len(layout.columns) == count else kept

    def network(self, name: str, *arguments: Any) -> tuple[Array, Array]:
        """What a network has learnt, at numbers or arrays: its values, and the half-widths of their 95 % intervals."""
        require_choice("network", name, found := {it.name: it for it in self.model.networks})
        if len(arguments) != len(found[name].ranges):
            raise SymidError(f"the network '{name}' takes {len(found[name].ranges)} argument(s)")
        return networks.with_intervals(found[name], self.model.knowns, self._uncertainty, arguments)

    @cached_property
    def _derived(self) -> dict[str, Estimate]:
        return propagation.of_expressions(self._uncertainty, self.model.derived)

    @property
    def derived(self) -> dict[str, Estimate]:
        return self._with_model_errors(self._derived)

    @cached_property
    def _combinations(self) -> dict[str, Estimate]:
        is_needed = any(it.status == UNDETERMINED for it in self._parameters.values())
        return self._structural.estimates(self.model, self._uncertainty) if is_needed else {}

    @property
    def combinations(self) -> dict[str, Estimate]:
        """What the data does determine of the undetermined parameters."""
        return self._with_model_errors(self._combinations)

    @property
    def _estimates(self) -> dict[str, Estimate]:
        return {**self._parameters, **self._derived, **self._combinations}

    @property
    def _expressions(self) -> dict[str, Any]:
        """Of the derived quantities and the combinations."""
        return {**self.model.derived, **{text: self._structural.combinations[text] for text in self._combinations}}

    @property
    def _meaningful(self) -> list[str]:
        """The plant's own parameters. Initial states belong to one record, and noise levels to no plant."""
        layout, others = self._layout, self.model.noise_only | self.model._weights
        each = zip(layout.names, layout.parameters, layout.of_record, strict=True)
        return [*(name for name, it, of_record in each if not of_record and it.name not in others), *self._combinations]

    def _has_size(self, name: str) -> bool:
        """A rate or a mass that cannot be negative has a size however wide its interval is."""
        it, layout = self._estimates[name], self._layout
        place = layout.names.index(name) if name in layout.names else None
        is_positive = place is not None and layout.lower[place] >= 0 and not layout.delays[place]
        return super()._has_size(name) or bool(is_positive and not it.status and it.value > 0)

    @cached_property
    def outputs(self) -> dict[str, Score]:
        if self._kind != "simulation":
            return scores(self._point, "not needed", self._kind)
        if self._settings.segments > 1:
            return scores(self._point, f"estimated anew for each of {self._settings.segments} segments")
        return scores(self._point, initial_state_in_words(self._objective.model, "estimated"))

    @cached_property
    def simulation(self) -> dict[str, Score]:
        """The scores of the free simulation. They are `outputs`, unless process noise makes those a prediction's."""
        return simulation_scores(self._point, self.outputs)

    @cached_property
    def records(self) -> list[Overlay]:
        return overlays(self._point)

    @property
    def sse(self) -> float:
        """The sum of squared errors, unweighted."""
        return sum(it.sse for it in self.outputs.values())

    @property
    def largest_errors(self) -> dict[str, float]:
        """Of each output, in its own unit."""
        errors = self._point.errors_by_output()
        return {name: float(np.abs(it).max(initial=0.0)) for name, (_, it) in zip(self.outputs, errors, strict=True)}

    @cached_property
    def log_likelihood(self) -> float:
        """The natural logarithm, with its constant, under the model's noise and the loss."""
        return information.log_likelihood(self._point)

    @property
    def aic(self) -> float:
        return 2 * information.parameter_count(self._point) - 2 * information.comparable_log_likelihood(self._point)

    @property
    def bic(self) -> float:
        price = math.log(self._objective.counts.sum())
        return price * information.parameter_count(self._point) - 2 * information.comparable_log_likelihood(self._point)

    @property
    def names(self) -> tuple[str, ...]:
        """The estimated unknowns, in the order of `covariance` and `correlations`."""
        return tuple(self._layout.names)

    @property
    def covariance(self) -> Array:
        """Allowing for correlated residuals. Rows of unknowns that have no error bar are NaN."""
        return self._covariance(1.0)

    def _covariance(self, scales: Array | float) -> Array:
        usable = np.array([not self._parameters[name].status for name in self.names], bool)
        return np.where(usable & usable[:, None], self._uncertainty.covariance(scales), np.nan)

    @property
    def correlations(self) -> Array:
        scaled = self._covariance(self._uncertainty.norms)
        with np.errstate(invalid="ignore"):
            spread = np.sqrt(np.diag(scaled))
            return scaled / spread / spread[:, None]

    @property
    def _scores(self) -> dict[str, Score]:
        return self.outputs

    @property
    def _fresh_scores(self) -> dict[str, Score]:
        return self.validation.outputs if self.validation else {}

    @property
    def _judged_scores(self) -> tuple[dict[str, Score], dict[str, Score]]:
        # The errors behind a filter cannot be compared with plain ones.
        return self.outputs, {} if self._unfiltered else self._fresh_scores

    @property
    def _fresh_records(self) -> list[Overlay]:
        return self.validation.records if self.validation else []

    @property
    def _runs_to_validate_by(self) -> list[Run]:
        """The fitted runs, which show the states that the plant goes through."""
        each = zip(self._objective.responders, self._layout.columns, strict=True)
        return [Run(Scored.after(it, 0), self._point.x[columns]) for it, columns in each if isinstance(it, Runner)]

    @property
    def _first_model(self) -> Model:
        return self.model

    @property
    def _saved_settings(self) -> dict[str, Any]:
        method = self._settings.method
        return vars(self._settings) | {"method": method if isinstance(method, str) else "optax"}

    @property
    def _inputs(self) -> list[str]:
        return [it.name for it in self._objective.model.inputs]

    @property
    def _experiments(self) -> list[Experiment]:
        return self._objective.experiments

    @cached_property
    def _own_findings(self) -> list[Finding]:
        return [
            *([] if self.converged else [Finding(f"the fit did not converge: {self.message}", "not_converged")]),
            *findings.about_data(self._point),
            *findings.about_rest(self._point),
            *findings.about_optimum(self._solution, self._physical),
            *findings.about_estimates(self._physical, list(self._combinations), self._uncertainty),
        ]

    @property
    def _is_examinable(self) -> bool:
        """Whether the residuals are those of an optimum, with noise that could be told from a pattern."""
        return self._solution.stop.converged and self._uncertainty.freedom > 0 and not self._objective.is_minimax

    @cached_property
    def _prior_conflict(self) -> tuple[Finding, Uncertainty] | None:
        return prior_conflict(self._uncertainty, self._settings) if self._is_examinable and self.converged else None

    @property
    def _findings(self) -> list[Finding]:
        return [*self._own_findings, *(self._prior_conflict or ())[:1]]

    def _subject(self) -> Subject:
        # A prior that pulls hard spoils the residuals too, so they are judged without it.
        uncertainty = self._prior_conflict[1] if self._prior_conflict else self._uncertainty
        if not self._is_examinable or uncertainty.is_rounding:
            return Subject()
        return self._subject_at(uncertainty)

    def _subject_at(self, uncertainty: Uncertainty) -> Subject:
        if self._unfiltered is not None:
            return behind_a_filter(self._unfiltered, self._point.x)
        if self._settings.segments > 1:
            # Remedies take each record for an experiment with a start of its own.
            return Subject([FitInTime(uncertainty, {}, ("experiments_differ",)).case])
        fitted = FitInTime(uncertainty, self._expressions)
        return Subject([fitted.case], partial(fitted.plant, any(it.code == "not_at_rest" for it in self._own_findings)))

    def mended(self) -> Model:
        """Return the model with the remedies that were tried and helped.

        Returns
        -------
        Model
            The amended equations, refitted, with those estimates as guesses. If no remedy helped, or none has a place
            in a model file (as leaving out wild readings has not), it is the model that was fitted.

        Examples
        --------
        >>> again = symid.fit(result.mended(), data)  # doctest: +SKIP
        """
        if (amended := with_remedies(self.to_model(), self._grading.inquiry)) is None:
            return self.model
        try:
            return self._refitted(amended).to_model()
        except SymidError:
            # Its guesses are the trial's estimates, and the user's own fit will say what is wrong.
            return amended

    def _refitted(self, model: Model) -> "Fit":
        settings = replace(self._settings, method="lm", starts=1, max_iterations=None, integrator="auto")
        objective, guesses = time_objective(model, self._experiments, settings)
        return estimate(objective, guesses, settings, None, lambda solution: Fit(model, solution, settings))

    @property
    def _notes(self) -> list[str]:
        own = [note for experiment in self._objective.experiments for note in experiment.notes]
        return [*own, *(self.validation._notes if self.validation else ())]

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        everything = [
            # Only the remedies can tell a start that is not at rest from other faults.
            *(it.text for it in self._own_findings if it.code != "not_at_rest" or it.code in self.doubts),
            *findings.about_noise(self._physical, self._uncertainty),
            *self._solution.warnings,
            *start_warnings(self.model, self._objective.experiments if self._kind == "simulation" else ()),
            *self._notes,
            *(self.validation.warnings if self.validation else ()),
        ]
        return tuple(dict.fromkeys(everything))

    def sensitivity(
        self, *, parameter_weights: Mapping[str, float] | None = None, threshold: float = DEFAULT_THRESHOLD
    ) -> Sensitivity:
        traces = self._point.traces
        levels = [trace.outputs for trace in traces]
        sums = sums_of_products(self._layout, self._point.x, traces, self._objective.measured, levels)
        return assess(self._layout, self._point.x, *sums, list(self.outputs), parameter_weights, threshold)

    def accuracy(
        self, *, noise: Mapping[str, float] | float | None = None, zero_input: DataLike | None = None
    ) -> Accuracy:
        """Split the error into noise and undermodelling, by standard deviations or by a record with no input."""
        return accuracy(self._point, self.outputs, noise, zero_input)

    def profile(self, name: str, *, level: float = LEVEL) -> Profile:
        return profile(self._uncertainty, name, _checked(level))

    def bootstrap(
        self, refits: int = DEFAULT_REFITS, *, level: float = LEVEL, seed: int = 0, progress: Progress | None = None
    ) -> Bootstrap:
        """Intervals from refits to made-up records, for short or very nonlinear problems."""
        estimates = self._parameters | self._derived
        return bootstrap(self._uncertainty, self._settings, estimates, refits, _checked(level), seed, progress)

    def states(self, *, smoothed: bool = True) -> list["pd.DataFrame"]:
        """Under process noise, each record's states given all its readings, or else given those up to each row."""
        import pandas as pd

        is_filtered = all(isinstance(it, NoisyRunner) for it in self._objective.responders)
        if not (self._objective.is_prediction and is_filtered):
            raise SymidError(f"{self.model.label}: without [process_noise] the states are those of `simulate`")
        return [pd.DataFrame(it) for it in states_of_records(self._point, smoothed)]

    def bands(self, *, level: float = LEVEL) -> list[Band]:
        """For each of `records`."""
        return bands(self._uncertainty, _checked(level))

    def cost_at(self, values: Mapping[str, float]) -> float:
        """The rise of the cost, in noise variances, with some unknowns moved and the rest left as estimated."""
        for name in values:
            require_choice("unknown", name, self.names)
        point = self._objective.evaluate(
            np.array([values.get(*both) for both in zip(self.names, self._point.x, strict=True)])
        )
        return math.nan if point is None else (point.cost - self._point.cost) / self._uncertainty.cost_scale

    def to_model(self) -> Model:
        """The model with the estimates as guesses; unknowns that differ by experiment take their mean.

        On a record that it was fitted to, it simulates with that record's own values.
        """
        return with_estimates(self.model, self._point, is_whole=self._settings.segments == 1)

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.name,
            **self._common_keys(),
            **{key: getattr(self, key) for key in ("message", "iterations", "integrator", "sse", "aic", "bic")},
            "log_likelihood": self.log_likelihood,
            "largest_errors": self.largest_errors,
            "starts": {"tried": self.starts_tried, "agreed": self.starts_agreed, "optima": self._optima},
            **({"conditions": by_condition(self._point)} if self.model.conditions else {}),
            **{key: as_dicts(getattr(self, key)) for key in ("derived", "combinations", "outputs", "simulation")},
            "operating_points": [it.operating_point for it in self.records],
            "validation": as_dicts(self.validation.outputs) if self.validation else {},
            "covariance": {"names": self.names, "matrix": self.covariance, "correlations": self.correlations},
            "sensitivity": self.sensitivity().to_dict() if self.names else None,
        }

    def _digits(self) -> int:
        """Return the digits that the printed estimates need to give the first record's outputs."""
        x, trace = self._point.x[self._layout.columns[0]], self._point.traces[0]
        outputs, jacobian = trace.outputs[:JUDGED_ROWS], trace.jacobian[:JUDGED_ROWS]
        errors = np.array([it.rmse for it in self.outputs.values()])
        # The allowance grows with the noise here, so that an ordinary fit keeps its short numbers.
        size = np.fmax(np.ptp(outputs, axis=0), _SIZE_IN_ERRORS * errors)
        return digits_needed(lambda digits: outputs + jacobian @ (to_digits(x, digits) - x), size, fewest=TABLE_DIGITS)

    def summary(self) -> Summary:
        labels = list(dict.fromkeys(record.label for record in self.records))
        starts = f"; {self.starts_agreed} of {self.starts_tried} starts agreed" if self.starts_tried > 1 else ""
        ran = listed(INTEGRATORS[name] for name in INTEGRATORS if name in self.integrator)
        status = (
            f"{'Converged' if self.converged else 'NOT CONVERGED'} after {self.iterations} iterations: "
            f"{self.message}{starts}."
        )
        start = next(iter(self.outputs.values())).initial_state
        how = "Kalman filter" if self._objective.is_prediction else "Free simulation"
        caption = f"{how} by {ran}; initial state {start}" if self._objective.model.states else ""
        caption = caption if self._kind == "simulation" else f"The weighted parts of the {self._kind}"
        blocks: list[Table | str] = [
            status,
            estimate_table(
                self._of_first_segments(self._with_model_errors(self._physical)), least_digits=self._digits()
            ),
            *(
                f"The network '{it.name}' has {len(it.weights)} weights; --plot-networks shows what it has learnt."
                for it in self.model.networks
            ),
            *(
                estimate_table(rows, title=title)
                for title, rows in (("Derived", self.derived), ("Combination", self.combinations))
                if rows
            ),
            *score_tables(self.outputs, self.simulation, self.records, caption),
            "" if self.model.conditions else self._record_tables()[0],
            Table(
                ("Condition", "Values", "RMS error / noise"),
                [(name, it["samples"], rounded(it["misfit"], 3)) for name, it in by_condition(self._point).items()],
            ),
            Table(("Output", "Largest error"), list(self.largest_errors.items())) if self._objective.is_minimax else "",
            *(self.validation.summary().blocks if self.validation else ()),
        ]
        data = listed(labels) if len(labels) < 4 else f"{len(labels)} experiments"
        data = f"{len(by_condition(self._point))} condition(s)" if self.model.conditions else data
        is_checked = self.validation or self._kind != "simulation"
        verdict = self._verdict("save it (--save) and use it as a model" if is_checked else FRESH_DATA)
        return Summary(f"Fit of {self.model.name} to {data}", blocks, self.warnings, verdict, self._notes)


def _checked(level: float) -> float:
    if not 0 < level < 1:
        raise SymidError(f"a level lies between 0 and 1, as 0.95 does, not {level:g}")
    return level
