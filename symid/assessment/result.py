"""The base of every method's result. Its doubts, grade and model errors are worked out when they are first read."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from symid.analysis.correlations import ResidualTests, residual_tests
from symid.assessment.catalogue import Method
from symid.assessment.doubts import Inquiry
from symid.assessment.fitted import Subject
from symid.assessment.grading import Grading, about_validation
from symid.data.experiment import Experiment
from symid.data.labelling import about_units
from symid.errors import listed
from symid.estimation.threads import one_blas_thread
from symid.results.estimates import FIXED, Estimate, as_dicts
from symid.results.overlay import Overlay, record_scores, record_table
from symid.results.scores import Score
from symid.results.summary import Result, Table
from symid.results.verdict import Finding, Grade, Verdict

if TYPE_CHECKING:
    import pandas as pd

    from symid.spec.model import Model

E = TypeVar("E", bound=Estimate)


class Assessed(Result):
    """A fitted model with its verdict.

    Attributes
    ----------
    grade : {"sound", "approximate", "unreliable"}
        No doubts; an imperfect model whose harm was measured; or a failure, or harm that nothing bounds.
    doubts : dict
        The evidence and the remedy for each code, the gravest first.
    parameters : dict
        Each estimate, with its interval and its `model_error`.
    records : list
        The measured and the modelled outputs of each fitted record.
    """

    _method: ClassVar[Method] = Method()
    # The module in `report/` and the function that draw it.
    _plot: ClassVar[str]

    if TYPE_CHECKING:
        # What every method supplies, as a field or a property.

        @property
        def converged(self) -> bool: ...

        @property
        def warnings(self) -> tuple[str, ...]: ...

        @property
        def records(self) -> list[Overlay]: ...

        @property
        def _parameters(self) -> Mapping[str, Estimate]:
            """The estimates without their model errors."""

        @property
        def _findings(self) -> Iterable[Finding]:
            """What the method itself has found, apart from its residuals."""

        @property
        def _notes(self) -> Sequence[str]:
            """How the data was read."""

        @property
        def _scores(self) -> Mapping[str, Score]:
            """Of each output, on the `records`."""

        @property
        def _inputs(self) -> Sequence[str]:
            """The names of the inputs of the `records`."""

        @property
        def _experiments(self) -> Sequence[Experiment]:
            """The data that was fitted."""

        def to_model(self) -> "Model": ...

    def _subject(self) -> Subject:
        """Return the residuals to examine, and the plant to try remedies on."""
        raise NotImplementedError

    @property
    def _estimates(self) -> Mapping[str, Estimate]:
        """The parameters and all that is derived from them, without their model errors."""
        return self._parameters

    @property
    def _meaningful(self) -> Iterable[str]:
        """The estimates that mean something by themselves, and so decide the grade."""
        return self._parameters

    @property
    def _first_model(self) -> "Model":
        """The model that the method was given, if it was given one."""
        return self.to_model()

    @property
    def _saved_settings(self) -> dict[str, Any]:
        """What a saved result keeps of the options, beyond its own keys."""
        return {}

    @property
    def _fresh_records(self) -> Sequence[Overlay]:
        return ()

    @property
    def _fresh_scores(self) -> Mapping[str, Score]:
        """Of each output, on rows that were not fitted."""
        return {}

    @property
    def _judged_scores(self) -> tuple[Mapping[str, Score], Mapping[str, Score]]:
        """The scores that the verdict goes by, on the fitted rows and on others."""
        return self._scores, self._fresh_scores

    @property
    def _samples(self) -> float:
        """How many values the estimates rest on."""
        return sum(it.samples for it in self._scores.values())

    @cached_property
    def _grading(self) -> Grading:
        estimates, (fitted, fresh) = self._estimates, self._judged_scores
        findings = [*about_units(self._notes), *self._findings]
        findings += about_validation(fitted, fresh, estimates)
        foremost = [name for name in self._meaningful if self._has_size(name)]
        with one_blas_thread():
            inquiry = Inquiry(self._method, self._subject(), findings, estimates, foremost, self._samples)
            inquiry.model_errors  # noqa: B018
        return Grading(inquiry, fitted, fresh)

    def _has_size(self, name: str) -> bool:
        """Return whether an estimate differs clearly from zero, so that a share of it means something."""
        it = self._estimates[name]
        return not it.status and 0 < abs(it.value) < math.inf and not it.interval[0] < 0 < it.interval[1]

    @property
    def doubts(self) -> dict[str, str]:
        return dict(self._grading.doubts)

    @property
    def grade(self) -> Grade:
        return self._grading.grade

    @property
    def parameters(self) -> dict[str, Estimate]:
        return self._with_model_errors(self._parameters)

    def _with_model_errors(self, estimates: Mapping[str, E]) -> dict[str, E]:
        # These copies are not kept, or the result and its estimates would hold on to each other's memory.
        return {name: it._with_model_error(partial(self._model_error, name)) for name, it in estimates.items()}

    def _model_error(self, name: str) -> float:
        return self._grading.inquiry.model_errors[name]

    @property
    def record_scores(self) -> dict[str, dict[str, Score]]:
        """Each fitted record's own scores, by its label and then by output."""
        return record_scores(self.records, self._scores)

    def residual_tests(self, lags: int = 25) -> ResidualTests:
        """Return the correlations of each output's residuals with their own past and with each input.

        Parameters
        ----------
        lags : int
            How many rows apart, at most.

        Returns
        -------
        ResidualTests
            `auto[output]` and `cross[output][input]`, each with its 99 % band.
        """
        return residual_tests(self.records, list(self._scores), self._inputs, lags)

    def to_frame(self) -> "pd.DataFrame":
        """Return a table with a row for each estimate."""
        import pandas as pd

        rows = self._with_model_errors(self._estimates)
        cells = [
            (it.value, it.stderr, it.stderr_corrected, *it.interval, it.unit, it.status, it.model_error)
            for it in rows.values()
        ]
        columns = ["value", "stderr", "stderr_corrected", "low", "high", "unit", "status", "model_error"]
        return pd.DataFrame(cells, list(rows), columns)

    def _common_keys(self) -> dict[str, Any]:
        fresh = record_scores(self._fresh_records, self._fresh_scores)
        return {key: getattr(self, key) for key in ("converged", "grade", "doubts", "warnings")} | {
            "parameters": as_dicts(self.parameters),
            "record_scores": {label: as_dicts(it) for label, it in self.record_scores.items()},
            "validation_record_scores": {label: as_dicts(it) for label, it in fresh.items()},
        }

    def _record_tables(self) -> tuple[Table | str, Table | str]:
        """Return the tables of each fitted record's scores, and of each fresh record's."""
        fresh = record_scores(self._fresh_records, self._fresh_scores)
        return record_table(self.record_scores, "Each record"), record_table(fresh, "Each validation record")

    @property
    def _if_sound(self) -> str:
        """Without doubts, a result is still believed only as far as it has intervals."""
        estimated = {name: it for name, it in self._parameters.items() if it.status != FIXED}
        bare = [name for name, it in estimated.items() if not math.isfinite(it.stderr_corrected)]
        if bare and len(bare) == len(estimated):
            return "These estimates have no intervals, so nothing says how far off they may be"
        if bare:
            return f"No doubts about the 95 % intervals, but there is none for {listed(bare[:6])}"
        return "No doubts: the checks found nothing against the 95 % intervals"

    def _verdict(self, next_step: str = "") -> Verdict:
        return self._grading.verdict(self._if_sound, next_step)
