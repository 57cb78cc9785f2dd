"""`symid.fit_frequency_each`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from symid.errors import SymidError
from symid.estimation.procedure import Progress
from symid.fitting.fit import holding_all_but
from symid.fitting.fleet.result import Fleet
from symid.fitting.fleet.rows import Row
from symid.fitting.fleet.sources import Source, sources_of
from symid.fitting.frequency import PARTS, fit_frequency, measured_path, require_settings, spectra_for
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

if TYPE_CHECKING:
    import pandas as pd


def fit_frequency_each(
    model: ModelLike,
    spectra: Any,
    *,
    by: str | None = None,
    output: str | None = None,
    input: str | None = None,
    weights: str = "amplitude",
    only: Iterable[str] | None = None,
    loss: str = "squares",
    starts: int | None = None,
    ignore_guesses: bool = False,
    seed: int = 0,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Fit a linear model to each frequency response separately.

    Parameters
    ----------
    model
        With conditions, each response is fitted under its own.
    spectra
        A list of responses, a dict of them by name, or with `by` one table whose rows that column tells apart.
    output, input, weights, only, loss, starts, ignore_guesses, seed, progress
        As for `symid.fit_frequency`.

    Returns
    -------
    pandas.DataFrame
        A row for each response, as from `symid.fit_each`. One that cannot be read or fitted has its `reason` there.
    """
    chosen, sources = holding_all_but(load(model), only), sources_of(spectra, by)
    options = {"weights": weights, "loss": loss, "starts": starts, "ignore_guesses": ignore_guesses, "seed": seed}
    return fit_spectra(chosen, sources, output, input, options, progress).to_frame()


def fit_spectra(
    model: Model,
    sources: Sequence[Source],
    output: str | None,
    input: str | None,
    options: dict[str, Any],
    progress: Progress | None = None,
) -> Fleet:
    """Return the fits of all sources. `options` are further arguments of `fit_frequency`."""
    # A slip in these is no fault of a spectrum.
    require_settings(**options)
    path, rows = measured_path(model, output, input), []
    first = None
    for source in sources:
        try:
            found = spectra_for(model, source.read(), path, first)
            first = first or found[0]
            own = model.under(*(it.condition for it in found)) if model.conditions else model
            rows.append(Row.of_fit(fit_frequency(own, found, output=output, input=input, **options)))
        except SymidError as error:
            rows.append(Row(failure=str(error)))
        if progress:
            progress(f"Fitted {len(rows):,} of {len(sources):,} spectra")
    return Fleet(replace(model, outputs=PARTS, record_parameters=()), [it.name for it in sources], rows)
