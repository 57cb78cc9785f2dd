"""One chunk of a fleet. All records descend side by side, and then each gets as much more as it needs:

1. If nothing but white noise is left, and a quick screen finds nothing to doubt, that is all.
2. If a pattern is left, other starts are tried, side by side again. If they bear the optimum out, or the screen found
   something, the record gets the error bars and the verdict of a single fit.
3. Any other record gets the whole of a single fit, with its search.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from symid.arrays import Array
from symid.batches.workers import stop_if_cancelled
from symid.compiler.compile import guesses
from symid.compiler.layout import Layout
from symid.compiler.records import knowns_of, record_of, start_warnings
from symid.compiler.runner import Runner, recipe_for, step_budget
from symid.compiler.runtime.devices import devices_of
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import Experiment
from symid.errors import SymidError
from symid.estimation.oscillations import has_sines, oscillations_of
from symid.estimation.procedure import Settings, estimate, time_objective
from symid.estimation.starts import RandomStarts, exchangeable, first_start
from symid.estimation.traced.batch import LONGEST_RECORD, Task, fit_all
from symid.estimation.traced.report import Report
from symid.estimation.traced.scheme import Scheme
from symid.fitting.fleet.rows import Row
from symid.fitting.fleet.screening import needing_a_verdict
from symid.fitting.result import Fit
from symid.fitting.structural import SUSPECT_CONDITION
from symid.spec.model import Model

_MOST_ITERATIONS = 60
_OTHER_STARTS = 3
# How much tighter the tolerance is for a record whose noise is near it, and the tightest that can be asked for.
_FINER, _TIGHTEST = 100, 1e-12
# White noise passes the first in about one record of 500. A wrong optimum leaves far more than the second.
_PATTERN, _MISFIT = 3.7, 6.0


@dataclass(frozen=True, eq=False)
class FleetJob:
    """`stepping` is the integrator and the controls of the batches. Without it, each record is fitted by itself."""

    model: Model
    settings: Settings
    stepping: tuple[str, Array] | None
    device: str
    chunk_size: int

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.model, [0])

    @own_settings()
    def run(self, records: Sequence[Sequence[Experiment]]) -> list[Row]:
        """Return a row for each record, which is one experiment unless the model has several conditions."""
        short = {k: it[0] for k, it in enumerate(records) if self.stepping and len(it[0]) <= LONGEST_RECORD}
        optima = dict(zip(short, self._side_by_side(list(short.values())) if short else (), strict=True))
        white = {k: it for k, it in optima.items() if it and not _needs_examining(it) and not self._is_skewed(it)}
        doubted = needing_a_verdict(self.model, [short[k] for k in white], list(white.values()), self._refitted)
        clean = {k for k, is_doubted in zip(white, doubted, strict=True) if not is_doubted}
        rows = (
            Row.of_report(self.model, white[k], it[0]) if k in clean else self._row(it, optima.get(k))
            for k, it in enumerate(records)
        )
        return [
            replace(row, notes=(*row.notes, *start_warnings(self.model, it)))
            for row, it in zip(rows, records, strict=True)
        ]

    def scheme_and_tasks(self, experiments: Sequence[Experiment]) -> tuple[Scheme, list[Task]]:
        assert self.stepping is not None
        model, settings, (integrator, controls) = self.model, self.settings, self.stepping
        recipe = recipe_for(model, integrator, all(it.interval is not None for it in experiments))
        scheme, tasks = Scheme(model, recipe, settings.weights, settings.tolerance, _MOST_ITERATIONS), []
        # Few sizes, so that few programs are compiled.
        longest = max(map(len, experiments))
        grain = max(2 ** math.ceil(math.log2(longest)) // 8, 64)
        for it in experiments:
            record = record_of(model, it, grain * math.ceil(longest / grain))
            with np.errstate(all="ignore"):
                case = scheme.case(knowns_of(model, it), record, it.outputs, np)
            own = np.array([*controls[:2], step_budget(integrator, len(it))])
            tasks.append(Task(first_start(model, self._layout, guesses(model, it)), case, own))
        return scheme, tasks

    def _side_by_side(self, experiments: Sequence[Experiment]) -> list[Report | None]:
        """The optimum of each record for which a search would find no other."""
        (scheme, tasks), devices = self.scheme_and_tasks(experiments), devices_of(self.device)
        reports = fit_all(scheme, tasks, devices, self.chunk_size)
        if unresolved := [k for k, report in enumerate(reports) if report.converged and np.isinf(report.pattern)]:
            # Their errors are too small to tell from the integrator's, so they get a tighter tolerance.
            finer = self._finer()._refitted([experiments[k] for k in unresolved], [reports[k] for k in unresolved])
            for k, report in zip(unresolved, finer, strict=True):
                reports[k] = report._replace(iterations=report.iterations + reports[k].iterations)
        stop_if_cancelled()
        starts = [self._other_starts(*each) for each in zip(experiments, tasks, reports, strict=True)]
        again = [task._replace(start=x) for task, own in zip(tasks, starts, strict=True) for x in own]
        others = iter(fit_all(scheme, again, devices, self.chunk_size))
        return [
            report
            if self._is_borne_out(report, [next(others) for _ in own]) and not self._is_fast(report, it)
            else None
            for report, own, it in zip(reports, starts, experiments, strict=True)
        ]

    def _is_fast(self, report: Report, experiment: Experiment) -> bool:
        """Return whether a sine is above the Nyquist frequency, so that a single fit must look at its aliases."""
        if not has_sines(self.model):
            return False
        found = oscillations_of(time_objective(self.model, [experiment], self.settings)[0])
        return any(it.frequencies(report.values[: len(self._layout)]).max() > it.nyquist for it in found)

    def _finer(self) -> "FleetJob":
        assert self.stepping is not None
        (integrator, controls), tolerance = self.stepping, max(self.settings.tolerance / _FINER, _TIGHTEST)
        stepping = integrator, controls * [tolerance / self.settings.tolerance, 1, 1]
        return replace(self, settings=replace(self.settings, tolerance=tolerance), stepping=stepping)

    def _refitted(self, experiments: Sequence[Experiment], reports: Sequence[Report]) -> list[Report]:
        """Return the optimum of each experiment that is nearest to its report's."""
        scheme, tasks = self.scheme_and_tasks(experiments)
        tasks = [task._replace(start=it.values[: len(self._layout)]) for task, it in zip(tasks, reports, strict=True)]
        return fit_all(scheme, tasks, devices_of(self.device), self.chunk_size)

    def _other_starts(self, experiment: Experiment, task: Task, report: Report) -> list[Array]:
        if not _is_sound(report) or self.settings.starts == 1:
            return []
        layout, x = self._layout, report.values[: len(self._layout)]
        starts = []
        if layout.delays.any() and len(experiment) > 1:
            # The cost has a corner at each whole sample of a delay, and a rival may lie across one.
            shifts = 0.6 * np.median(np.diff(experiment.elapsed)) * np.eye(len(x))[layout.delays]
            starts += [*(x + shifts), *(x - shifts)]
        if _needs_examining(report, _MISFIT) or report.counts.sum() < 100:
            random = RandomStarts(layout, guesses(self.model, experiment), self.settings.seed)
            starts += [random.around(task.start, 0.5 * (1 + k // 2), anywhere=True) for k in range(_OTHER_STARTS)]
        return starts

    def _is_borne_out(self, report: Report, others: Sequence[Report]) -> bool:
        """In deviance, 1 is a variance of the noise."""
        if not _is_sound(report) or not others:
            return _is_sound(report)
        ties = [it for it in others if it.deviance < report.deviance + 0.1]
        with np.errstate(invalid="ignore"):
            reach = np.maximum(10 * report.stderr, 0.02 * np.abs(report.values))
            has_rival = any((np.abs(it.values - report.values) > reach).any() for it in ties)
        is_beaten = any(it.deviance < report.deviance - 0.01 for it in others)
        is_alone = not ties and len(others) > 2 * self._layout.delays.sum()
        return not (is_beaten or is_alone or (has_rival and not exchangeable(self.model)))

    def _is_skewed(self, report: Report) -> bool:
        """A single fit doubts an interval that is about as wide as a positive estimate."""
        is_wide = (3 * report.stderr_corrected > report.values)[: len(self._layout)]
        return bool((is_wide & (self._layout.lower >= 0)).any())

    def _row(self, experiments: Sequence[Experiment], report: Report | None) -> Row:
        size = len(self._layout)
        stop_if_cancelled()
        settings = self.settings if report is None else replace(self.settings, starts=1)
        try:
            model = self.model.under(*(it.condition for it in experiments)) if self.model.conditions else self.model
            objective, start = time_objective(model, experiments, settings)
            start = start if report is None else report.values[:size]
            row = Row.of_fit(estimate(objective, start, settings, None, lambda it: Fit(model, it, settings)))
        except SymidError as error:
            return Row(failure=str(error))
        except (ArithmeticError, ValueError) as error:
            return Row(failure=f"{experiments[0].label}: the fit failed with {type(error).__name__}: {error}")
        return row if report is None else replace(row, iterations=row.iterations + int(report.iterations))


def stepping_for(model: Model, experiment: Experiment, settings: Settings) -> tuple[str, Array] | None:
    """The integrator and the controls that this record calls for at its guess, if it can be simulated there."""
    runner = Runner(model, experiment, integrator=settings.integrator, tolerance=settings.tolerance)
    start = first_start(model, Layout(model, [0]), guesses(model, experiment))
    if not runner.is_exact and not runner.verified(start, runner.run(start))[0].ok:
        return None
    return runner.integrator, runner.controls()


def _is_sound(report: Report) -> bool:
    return bool(report.converged and report.unexplained < (0.3 if report.pattern > _PATTERN else 0.7))


def _needs_examining(report: Report, pattern: float = _PATTERN) -> bool:
    has_bars = np.isfinite(report.stderr).all() and report.freedom > 0
    return not (has_bars and report.pattern <= pattern and report.condition < SUSPECT_CONDITION)
