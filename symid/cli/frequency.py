"""`symid frequency`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli import options
from symid.cli.fit import Outputs, Searching
from symid.cli.fleet import Each
from symid.cli.output import progress, say
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError

if TYPE_CHECKING:
    from symid.data.record import Data
    from symid.spec.model import Model


def frequency(
    model: Annotated[
        str, typer.Argument(metavar="MODEL", help="A linear model, or 'auto' for one that is guessed from the data.")
    ],
    data: options.ExperimentsArgument,
    *,
    settings: options.Set = None,
    study: options.Study,
    path: Annotated[
        str, typer.Option(metavar="INPUT:OUTPUT", help="What was measured, if the model has several.")
    ] = ":",
    weights: Annotated[
        str,
        typer.Option(
            metavar="amplitude|relative", help="Weight errors by the input amplitude, or relative to the gain."
        ),
    ] = "amplitude",
    only: options.Only = None,
    outputs: Outputs,
    searching: Searching,
    each: Each,
    reading: Reading,
) -> None:
    """Fit a linear model to measured frequency responses, together or with --each separately.

    DATA has the columns f (or omega), and re and im, or magnitude (or db) and phase in degrees.
    """
    of_one_fit = {f"--{key.replace('_', '-')}": it for key, it in vars(outputs).items() if key not in ("plot", "json")}
    each.refuse_unsuited(None, of_one_fit)
    check_targets([model, study.conditions, *data], each.output)
    outputs.check([model, study.conditions, *data])
    sources = each.sources(data, reading) if each.each else []
    records = [] if each.each else reading.read_all(data, each.by)
    if model == "auto":
        from symid.data.spectrum import of_path

        if study.conditions or study.condition:
            raise SymidError("conditions need a model; fit one spectrum with auto and --save-model, and use that")
        # The guess has one input and one output, whatever the table calls them.
        records = [of_path(it, path) for it in records]
        sources = [it._replace(read=partial(_of_path, it.read, path)) for it in sources]
        loaded, path = _guessed(records[0] if records else sources[0].read(), settings), ":"
        if any(it.name == "K1" for it in loaded.parameters):
            # The modes are fitted already, and other starts would only find them in another order.
            searching = replace(searching, starts=searching.starts or 1)
    else:
        loaded = options.load_model(model, settings, study)
    outputs.check_profiles(loaded, only)
    source, target = (name or None for name in path.partition(":")[::2])
    chosen: dict[str, Any] = {"weights": weights, **vars(searching)}
    with outputs.keeping_best(), progress("Loading") as show:
        from symid.fitting.fit import holding_all_but
        from symid.fitting.fleet.spectra import fit_spectra
        from symid.fitting.frequency import fit_frequency

        loaded = holding_all_but(loaded, options.names(only))
        if each.each:
            fleet = fit_spectra(loaded, sources, target, source, chosen, show)
        else:
            result = fit_frequency(loaded, records, input=source, output=target, progress=show, **chosen)
    if each.each:
        each.deliver(fleet, outputs.plot, outputs.json)
    else:
        outputs.deliver(result)


def _of_path(read: Callable[[], "Data"], path: str) -> "Data":
    from symid.data.spectrum import of_path

    return of_path(read(), path)


def _guessed(record: "Data", settings: list[str] | None) -> "Model":
    """Return the model that the record suggests, and say what it is."""
    from symid.linear.guess import bode_guess
    from symid.linear.linearisation import linearise

    model = bode_guess(record).with_values(options.numbers("--set", settings))
    remark = ", which shows an unstable plant" if (linearise(model).poles.real > 0).any() else ""
    blocks = (f"{name} = {it}" for name, it in model.to_dict()["transfer"].items())
    say("\n  ".join([f"Guessed from the data{remark}:", *blocks]))
    return model
