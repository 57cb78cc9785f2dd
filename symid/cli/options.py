"""Arguments that several commands share, so that they are spelt and explained alike."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.errors import SymidError

if TYPE_CHECKING:
    from symid.spec.model import Model

ModelArgument = Annotated[
    str, typer.Argument(metavar="MODEL", help="A model file, a bundled name, a saved fit, SBML, or a PEtab problem.")
]
DataArgument = Annotated[
    list[str], typer.Argument(metavar="DATA", help="A data file, or - for standard input; several with --join.")
]
ExperimentsArgument = Annotated[list[str], typer.Argument(metavar="DATA...", help="One data file for each experiment.")]
OptionalData = Annotated[
    list[str] | None,
    typer.Argument(metavar="DATA...", help="One data file for each experiment; none for a PEtab problem."),
]
By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Each value in this column is an experiment of its own.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Override a guess or a constant. Repeatable.")
]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a plot: .png, .svg or .pdf.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a self-contained report.")]
Save = Annotated[Path | None, typer.Option(metavar="FILE", help="Save the result as JSON, to use as a MODEL.")]
SaveModel = Annotated[Path | None, typer.Option(metavar="FILE", help="Write the result as a model file.")]
Output = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the table to this file.")]
Only = Annotated[str | None, typer.Option(metavar="A,B,...", help="Estimate these parameters; hold the others.")]
Device = Annotated[
    str | None, typer.Option(metavar="cpu|gpu", help="Where to run; by default, a GPU only for hundreds of members.")
]
Seed = Annotated[int, typer.Option(min=0, help="Seed of all random choices.")]


def assignments(option: str, words: Iterable[str] | None) -> dict[str, str]:
    """The `NAME=VALUE` words of a repeatable option."""
    found: dict[str, str] = {}
    for word in words or ():
        name, equals, value = (part.strip() for part in word.partition("="))
        if not (name and equals and value):
            raise SymidError(f"{option} {word}: write it as NAME=VALUE")
        if name in found:
            raise SymidError(f"{option} {word}: '{name}' is given twice")
        found[name] = value
    return found


def names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def number(option: str, text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise SymidError(f"{option}: '{text}' is not a finite number")
    return value


def numbers(option: str, words: Iterable[str] | None) -> dict[str, float]:
    return {name: number(f"{option} {name}", text) for name, text in assignments(option, words).items()}


@dataclasses.dataclass(frozen=True)
class Study:
    conditions: Annotated[
        str | None, typer.Option(metavar="FILE.csv", help="A table of what differs between the experiments.")
    ] = None
    condition: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Take only this one of the conditions. Repeatable.")
    ] = None


def load_model(source: str, settings: Iterable[str] | None = None, study: Study | None = None) -> "Model":
    from symid.spec.loading import load

    values = numbers("--set", settings)
    model = load(source)
    if study and study.conditions:
        model = model.with_conditions(study.conditions)
    if study and study.condition:
        model = model.under(*study.condition)
    return model.with_values(values) if values else model


def is_problem(source: str) -> bool:
    from symid.exchange.kinds import is_petab

    with suppress(OSError, ValueError):
        if Path(source).is_file():
            with Path(source).open(errors="replace") as stream:
                return is_petab(stream.read(100_000))
    return False


def data_for(model: str, data: list[str] | None) -> list[str]:
    """A PEtab problem brings its own."""
    if not data and not is_problem(model):
        raise SymidError(f"DATA is missing: give a data file after the model {model}")
    return data or [model]


def with_groups_expanded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each argument whose type is a dataclass into that dataclass's fields, as options."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(group := parameter.annotation):
            groups[name] = group
            parameters += [
                inspect.Parameter(field.name, parameter.KEYWORD_ONLY, default=field.default, annotation=field.type)
                for field in dataclasses.fields(group)
            ]
        else:
            parameters.append(parameter.replace(kind=parameter.KEYWORD_ONLY))

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded


@dataclasses.dataclass(frozen=True)
class Integration:
    integrator: Annotated[str, typer.Option(metavar="auto|exact|rk4|adaptive|stiff|bdf", help="How to integrate.")] = (
        "auto"
    )
    tolerance: Annotated[float, typer.Option(help="Integration error, as a share of each signal's size.")] = 1e-6


Weights = Annotated[
    str,
    typer.Option(metavar="auto|rms|none", help="Weight each output by its noise level, by its size, or not at all."),
]
Validate = Annotated[
    list[str] | None, typer.Option(metavar="DATA", help="Fresh data on which to score the result. Repeatable.")
]
Split = Annotated[
    float | None, typer.Option(metavar="SHARE", help="Fit to this share of each record, and validate on the rest.")
]
InitialSamples = Annotated[
    str | None,
    typer.Option(metavar="N|all", help="In validation, fit the initial state to the first N rows, and score the rest."),
]


def initial_samples(text: str | None) -> int | str | None:
    if text is None or text == "all":
        return text
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise SymidError(f"--initial-samples {text}: give a number of rows, or all")
    return int(text)
