"""Help in which commands and options are grouped by purpose."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from typer.core import TyperCommand, TyperGroup

from symid.cli.reading import Reading

# Each is a module here with a function of the same name.
COMMANDS = {
    "Getting started": ("demo", "models", "data", "convert"),
    "With a model file": ("check", "fit", "frequency", "validate", "compare", "simulate", "linearise"),
    "From data alone": ("step", "curve", "arx", "statespace", "nonlinear", "spectrum"),
    "While it runs": ("track",),
    "Planning an experiment": ("sensitivity", "signal", "sweep", "design"),
}
_OWN = "Options"
_OPTIONS = {
    _OWN: (),
    "Several records": ("each", "by", "conditions", "condition"),
    "Validation": ("validate", "split", "initial_samples", "horizon"),
    "Noise and errors": ("weights", "loss", "noise", "zero_input", "error_filter", "prefilter"),
    "The search": (
        "starts",
        "ignore_guesses",
        "seed",
        "max_iterations",
        "segments",
        "budget",
        "criterion",
        "max_order",
        "max_delay",
    ),
    "Further analysis": ("profile", "bootstrap", "details"),
    "Results": (
        "json",
        "output",
        "save",
        "save_model",
        "save_mended",
        "save_state",
        "report",
        "plot",
        "plot_starts",
        "plot_networks",
        "states",
        "impulse",
    ),
    "Integration and hardware": (
        "integrator",
        "tolerance",
        "device",
        "store",
        "scheduler",
        "chunk_size",
    ),
    "Choosing the data": ("column", "table", "window", "dt", "join", "fill", "resample", "convert_units"),
    "If the file is misread": tuple(it.name for it in fields(Reading)),
}
# Fewer options are easier to read as one list.
_FEW = 10


def _write(formatter: Any, sections: Mapping[str, list[tuple[str, str]]]) -> None:
    for title, rows in sections.items():
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows)


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Arguments", *_OPTIONS)}
        parameters = self.get_params(ctx)
        for it in parameters:
            name = it.opts[0].removeprefix("--").replace("-", "_")
            title = next((title for title, names in _OPTIONS.items() if name in names and len(parameters) > _FEW), _OWN)
            if record := it.get_help_record(ctx):
                sections["Arguments" if it.param_type_name == "argument" else title].append(record)
        _write(formatter, sections)


class Commands(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        def summary(name: str) -> str:
            return (self.commands[name].help or "").partition("\n")[0]

        _write(formatter, {title: [(it, summary(it)) for it in names] for title, names in COMMANDS.items()})
