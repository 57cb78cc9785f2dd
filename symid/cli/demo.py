"""`symid demo`."""

from symid.cli.fit import Outputs
from symid.cli.output import progress, say


def demo(*, outputs: Outputs) -> None:
    """Fit a bundled model to a measured step test of a distillation column."""
    outputs.check([])
    with outputs.keeping_best(), progress("Loading") as show:
        from symid.data.reading.reader import read_data
        from symid.fitting.fit import fit
        from symid.spec.loading import bundled_folder, load

        model = load(bundled_folder() / "first_order_delay.toml")
        outputs.check_profiles(model)
        data = read_data(bundled_folder() / "distillation_column.csv")
        data.label = "a distillation column (u: reflux in lb/h, y: temperature in degF, t in h)"
        result = fit(model, data, progress=show)
    outputs.deliver(result)
    say("\nNext: `symid models first_order_delay` shows this model's file; `symid fit MODEL DATA` fits your own.")
