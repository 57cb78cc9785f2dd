"""`symid.compare`: several models fitted to the same data, best first."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from symid.data.experiment import DataLike
from symid.errors import SimulationError, SymidError, listed
from symid.fitting.fit import fit
from symid.fitting.result import Fit
from symid.results.summary import Result, Summary, Table, rounded
from symid.spec.loading import ModelLike, load

if TYPE_CHECKING:
    import pandas as pd

_LIKELIHOOD = "validation likelihood"


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Result):
    """`fits` holds each model's fit under its name, best first."""

    fits: dict[str, Fit]
    criterion: str
    warnings: tuple[str, ...]

    @property
    def best(self) -> Fit:
        return next(iter(self.fits.values()))

    def _rows(self) -> list[dict[str, Any]]:
        return [
            {
                "model": name,
                "unknowns": len(it.names),
                "sse": it.sse,
                "fit_percent": float(np.mean([score.fit_percent for score in it.outputs.values()])),
                "log_likelihood": it.log_likelihood,
                "aic": it.aic,
                "bic": it.bic,
                "validation_fit_percent": _validation_fit(it),
                "validation_log_likelihood": it.validation._comparable_log_likelihood if it.validation else math.nan,
                "converged": it.converged,
                "doubts": list(it.doubts),
            }
            for name, it in self.fits.items()
        ]

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._rows()).set_index("model")

    def to_dict(self) -> dict[str, Any]:
        return {
            "best": next(iter(self.fits)),
            "criterion": self.criterion,
            "models": self._rows(),
            "warnings": self.warnings,
        }

    def summary(self) -> Summary:
        rows = self._rows()
        least = {key: min(row[key] for row in rows) for key in ("aic", "bic")}
        cells = [
            (
                *(row[key] for key in ("model", "unknowns", "sse")),
                *(rounded(x, 4) for x in (row["fit_percent"], row["aic"] - least["aic"], row["bic"] - least["bic"])),
                rounded(row["validation_fit_percent"], 4),
                rounded(row["validation_log_likelihood"], 5) if self.criterion == _LIKELIHOOD else None,
                ", ".join(row["doubts"]).replace("_", " "),
            )
            for row in rows
        ]
        header = (
            *("Model", "Unknowns", "SSE", "Fit %", "AIC above least", "BIC above least"),
            *("Validation fit %", "Its log-likelihood", "Doubts"),
        )
        basis = "Scores are of free simulation. Unknown initial states are estimated, for validation too."
        if predicted := [name for name, it in self.fits.items() if it._objective.is_prediction]:
            basis += f" Those of {listed(predicted)} are of prediction one row ahead, which is easier."
        return Summary(f"Models ranked by {self.criterion}", [Table(header, cells), basis], self.warnings)


def _validation_fit(result: Fit) -> float:
    return (
        float(np.mean([it.fit_percent for it in result.validation.outputs.values()])) if result.validation else math.nan
    )


def compare(
    models: Sequence[ModelLike],
    data: DataLike | Sequence[DataLike],
    *,
    validate: DataLike | Sequence[DataLike] | None = None,
    **options: Any,
) -> Ranking:
    """Rank by BIC, or with `validate` or `split` by the score on fresh data. `options` are those of `symid.fit`.

    That score is the likelihood under a robust loss or a model of the noise, and otherwise the fit percentage.
    """
    loaded = [load(model) for model in models]
    if len(loaded) < 2:
        raise SymidError("give two or more models to compare")
    for model in loaded:
        if {it.name for it in model.outputs} != {it.name for it in loaded[0].outputs}:
            raise SymidError(
                f"{model.label} and {loaded[0].label} have different outputs, so their errors cannot be compared"
            )
    names = [model.name for model in loaded]
    names = [f"{name} ({k})" if names.count(name) > 1 else name for k, name in enumerate(names, start=1)]
    fits, warnings = {}, []
    for name, model in zip(names, loaded, strict=True):
        try:
            fits[name] = fit(model, data, validate=validate, **options)
        except SimulationError as error:
            warnings.append(f"{name} is left out: {error}")
    if not fits:
        raise SimulationError(warnings[0])
    validations = {name: it.validation for name, it in fits.items() if it.validation}
    # All must be scored on the same rows.
    rows = max((it.initial_samples for it in validations.values()), default=0)
    for name, validation in validations.items():
        if validation.initial_samples != rows and (again := fits[name]._validate):
            fits[name].validation = again(rows)
    criterion = "BIC" if not validations else "validation fit"
    if validations and (options.get("loss", "squares") != "squares" or any(it.has_noise_model for it in loaded)):
        criterion = _LIKELIHOOD

    def merit(result: Fit) -> float:
        if result.validation and criterion == _LIKELIHOOD:
            return result.validation._comparable_log_likelihood
        return float(np.nan_to_num(_validation_fit(result)))

    order = sorted(fits, key=lambda name: (-merit(fits[name]), fits[name].bic))
    if not validations and fits[order[0]]._uncertainty.is_coloured:
        warnings.append(
            "the residuals are correlated, so AIC and BIC favour large models too much; rank with --validate"
        )
    if failed := [name for name in order if not fits[name].converged]:
        warnings.append(f"{listed(failed)} did not converge")
    if doubts := [code for code in fits[order[0]].doubts if code != "not_converged"]:
        warnings.append(f"even the best model is in doubt ({listed(doubts)}); `symid fit` gives the evidence")
    return Ranking({name: fits[name] for name in order}, criterion, tuple(warnings))
