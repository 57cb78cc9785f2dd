"""`symid.fit_each`."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from symid.batches import workers
from symid.compiler.runner import DEFAULT_TOLERANCE, integrators_for, require_tolerance
from symid.compiler.runtime.devices import cores
from symid.compiler.runtime.process import own_settings
from symid.data.experiment import Experiment
from symid.errors import SymidError, whole_number
from symid.estimation.procedure import Progress, Settings
from symid.estimation.traced.scheme import obstacle
from symid.files import PathLike
from symid.fitting.fit import holding_all_but
from symid.fitting.fleet.job import FleetJob, stepping_for
from symid.fitting.fleet.result import Fleet
from symid.fitting.fleet.rows import Row
from symid.fitting.fleet.sources import Source, chunks_of, sources_of
from symid.fitting.fleet.store import FleetStore
from symid.spec.loading import ModelLike, load
from symid.spec.model import Model

if TYPE_CHECKING:
    import pandas as pd

# Fewer are fitted sooner than the batch's program is compiled.
_FEWEST_IN_A_BATCH = 100


def fit_each(
    model: ModelLike,
    records: Any,
    *,
    by: str | None = None,
    weights: str = "auto",
    only: Iterable[str] | None = None,
    loss: str = "squares",
    starts: int | None = None,
    ignore_guesses: bool = False,
    seed: int = 0,
    integrator: str = "auto",
    tolerance: float = DEFAULT_TOLERANCE,
    device: str | None = None,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> "pd.DataFrame":
    """Fit the model to each record separately, and give a row for each. A bad record gets its `reason` there.

    records: a list of data, a dict of data by name, or with `by` one table whose rows that column tells apart.
        With conditions, a record may hold several, which are then fitted together.
    device, store, client, chunk_size: see `symid.sweep`. The other options are those of `symid.fit`.
    """
    settings = Settings(
        weights, "lm", loss, starts, seed, integrator=integrator, tolerance=tolerance, ignore_guesses=ignore_guesses
    )
    chosen = holding_all_but(load(model), only)
    running = {"device": device, "store": store, "client": client, "chunk_size": chunk_size}
    return fit_fleet(chosen, sources_of(records, by), settings, progress=progress, **running).to_frame()


@own_settings()
def fit_fleet(
    model: Model,
    sources: list[Source],
    settings: Settings,
    *,
    device: str | None = None,
    store: PathLike | None = None,
    client: Any = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Fleet:
    model = model if settings.weights == "auto" else model.holding_noise()
    model._require_form_in_time()
    # A slip in these is no fault of a record.
    integrators_for(model._plain(next(iter(model._measured_conditions), "")), settings.integrator)
    require_tolerance(settings.tolerance)
    if not model.unknowns:
        raise SymidError(f"{model.label}: the model has no unknowns to fit")
    job = _job_for(model, sources, settings, workers.platform_for(len(sources), device, client), chunk_size)
    kept = FleetStore(store, model, settings, job.chunk_size) if store else None
    job = replace(job, chunk_size=kept.chunk_size) if kept else job
    rows: dict[int, Row] = {}

    def missing() -> Iterator[tuple[tuple[list[int], Path | None], list[list[Experiment]]]]:
        for chunk in chunks_of(model, sources, job.chunk_size):
            rows.update({k: Row(failure=it) for k, it in chunk.items() if isinstance(it, str)})
            if usable := {k: it for k, it in chunk.items() if not isinstance(it, str)}:
                path = kept.path(usable) if kept else None
                if path and (stored := FleetStore.load(path, len(usable))):
                    rows.update(zip(usable, stored, strict=True))
                else:
                    yield (list(usable), path), list(usable.values())

    for (numbers, path), found in workers.results(job, missing(), client):
        rows.update(zip(numbers, found, strict=True))
        if path:
            FleetStore.save(path, found)
        if progress:
            progress(f"Fitted {len(rows):,} of {len(sources):,} records")
    return Fleet(model, [it.name for it in sources], [rows[k] for k in range(len(sources))])


def _job_for(model: Model, sources: list[Source], settings: Settings, device: str, chunk_size: int | None) -> FleetJob:
    is_plain = (settings.method, settings.max_iterations) == ("lm", None) and settings.starts in (None, 1)
    stepping = None
    if (
        is_plain
        and not settings.ignore_guesses
        and len(model._measured_conditions) <= 1
        and len(sources) >= _FEWEST_IN_A_BATCH
        and not obstacle(model, settings.weights, settings.loss)
    ):
        records = (source.experiments(model) for source in sources[:_FEWEST_IN_A_BATCH])
        usable = (record[0] for record in records if not isinstance(record, str))
        stepping = next(filter(None, (stepping_for(model._plain(), it, settings) for it in usable)), None)
    if chunk_size is not None:
        size = whole_number("the chunk size", chunk_size, 1, 10**6)
    elif stepping is None:
        size = min(math.ceil(len(sources) / (4 * cores())), 16)
    else:
        # Two chunks for every core, so that one is read while another runs. Few sizes make few programs.
        share = len(sources) / (2 * cores()) if device == "cpu" else len(sources)
        size = min(max(2 ** math.ceil(math.log2(share)), 32), 128 if device == "cpu" else 4096)
    return FleetJob(model._plain() if stepping else model, settings, stepping, device, size)
