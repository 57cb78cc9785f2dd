"""`symid validate`."""

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.output import progress
from symid.cli.reading import Reading
from symid.cli.targets import check_targets


def validate(
    model: options.ModelArgument,
    data: options.OptionalData = None,
    *,
    settings: options.Set = None,
    study: options.Study,
    by: options.By = None,
    weights: options.Weights = "auto",
    initial_samples: options.InitialSamples = None,
    plot: options.Plot = None,
    json: options.Json = False,
    integration: options.Integration,
    reading: Reading,
) -> None:
    """Score a saved fit on fresh data, refitting only unknown initial states."""
    data = options.data_for(model, data)
    check_targets([model, study.conditions, *data], plot=plot)
    loaded, records = options.load_model(model, settings, study), reading.read_all(data, by, to_validate=True)
    with progress("Simulating"):
        from symid.fitting import validate as validation

        rows = options.initial_samples(initial_samples)
        result = validation.validate(loaded, records, weights=weights, initial_samples=rows, **vars(integration))
    with Delivery() as delivery:
        delivery.result(result, json, {"residual_tests": result.residual_tests()})
        if plot:
            from symid.report import fit_plots

            delivery.plot(plot, fit_plots.fit, result)
