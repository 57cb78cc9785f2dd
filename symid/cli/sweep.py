"""`symid sweep`."""

from typing import Annotated, Any

import typer

from symid.cli import batches, options
from symid.cli.delivery import Delivery
from symid.cli.output import progress, warn
from symid.cli.reading import Reading
from symid.cli.targets import check_targets
from symid.errors import SymidError


def sweep(
    model: options.ModelArgument,
    data: Annotated[
        list[str] | None, typer.Argument(metavar="[DATA]", help="A file with the inputs, unless --signal is given.")
    ] = None,
    *,
    settings: options.Set = None,
    study: options.Study,
    by: options.By = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES", help=f"A grid over a parameter, constant or signal setting: {batches.VALUES}."
        ),
    ] = None,
    sobol: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LOW:HIGH[:log]", help="A range to sample evenly.")
    ] = None,
    count: Annotated[int, typer.Option(help="The number of Sobol samples.")] = 256,
    signal: Annotated[str | None, typer.Option(metavar="CLASS", help=f"Generate the input: {batches.CLASSES}.")] = None,
    samples: Annotated[
        int | None, typer.Option(help="The signal's number of samples; --dt is its sample time.")
    ] = None,
    signal_settings: batches.Settings = None,
    noise: batches.Noise = None,
    seed: options.Seed = 0,
    output: options.Output = None,
    plot: options.Plot = None,
    json: options.Json = False,
    running: batches.Sweeping,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Compute sensitivity measures for many parameter sets or signals, as CSV."""
    check_targets([model, study.conditions, *(data or ())], output, plot=plot, store=running.store)
    if (not data) == (signal is None):
        raise SymidError("give either a DATA file or --signal")
    loaded = options.load_model(model, settings, study)
    source: Any = (
        reading.read_all(data, by)
        if data
        else batches.make_signal(str(signal), samples, reading.dt, signal_settings, seed)
    )
    own = {*(it.name for it in loaded.unknowns), *loaded.knowns}
    grids, ranges = batches.value_lists("--vary", vary), batches.ranges("--sobol", sobol)
    if both := grids.keys() & ranges.keys():
        raise SymidError(f"'{both.pop()}' is in both --vary and --sobol")
    from symid.sweeps import members

    drawn = members.sobol(ranges, count, seed=seed) if ranges else {}
    groups = []
    for of_model in (True, False):
        # A name that is neither is refused as a parameter, which is the likelier slip.
        chosen = {
            name
            for name in (*grids, *drawn)
            if (name in own or name.rpartition(".")[2] not in getattr(source, "settings", ())) == of_model
        }
        sampled = {name: values for name, values in drawn.items() if name in chosen}
        product = members.grid(
            {name: values for name, values in grids.items() if name in chosen} | ({"": range(count)} if sampled else {})
        )
        picks = product.pop("", None)
        groups.append(
            product | {name: values[picks.astype(int)] for name, values in sampled.items() if picks is not None}
        )
    with progress("Compiling the model") as show, running.keywords() as keywords:
        from symid.sweeps import sweep as sweeping

        levels = options.numbers("--noise", noise) or None
        table = sweeping.sweep(
            loaded,
            source,
            parameters=groups[0],
            settings=groups[1],
            noise=levels,
            progress=show,
            **keywords,
            **vars(integration),
        )
    columns = {str(name): table[name].to_numpy() for name in table}
    with Delivery() as delivery:
        if output or not json:
            delivery.table(output, columns)
        if json:
            delivery.json({"members": len(table), "columns": columns})
        if failed := int((~table["ok"]).sum()):
            warn(f"{failed} of {len(table)} members could not be simulated; their rows have ok = False")
        if plot:
            from symid.report import design_plots

            delivery.plot(plot, design_plots.sweep, table)
