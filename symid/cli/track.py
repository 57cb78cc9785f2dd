"""`symid track`."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli import options
from symid.cli.delivery import Delivery
from symid.cli.keeping import Keeping
from symid.cli.output import progress, remark, warn
from symid.cli.reading import Reading
from symid.cli.targets import check_targets, identity
from symid.errors import SymidError, listed, require_choice
from symid.files import ReaderLeftError, descriptor_of, write_gradually

if TYPE_CHECKING:
    from symid.recursive.laws.law import Law
    from symid.recursive.live import Live
    from symid.recursive.structures.polynomials import ARX
    from symid.recursive.tracker import Tracker
    from symid.recursive.updating.state import TrackerState


def _option(metavar: str, text: str, *flags: str) -> Any:
    return typer.Option(*flags, metavar=metavar, help=text)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclasses.dataclass(frozen=True)
class Polynomials:
    orders: Annotated[str | None, _option("NA,NB,NK", "Track an ARX model with these orders, in place of MODEL.")] = (
        None
    )
    inputs: Annotated[str | None, _option("NAME,...", "Its inputs.  [default: u]")] = None
    outputs: Annotated[str | None, _option("NAME,...", "Its outputs.  [default: y]")] = None
    offset: Annotated[bool, typer.Option("--offset", help="Add a constant, for signals that do not rest at 0.")] = False
    filter_time: Annotated[float | None, _option("T", "Work in continuous time, through a filter this fast.")] = None
    filter_order: Annotated[int | None, _option("N", "The order of that filter.  [default: NA]")] = None
    hold: Annotated[str | None, _option("zero|linear", "What the inputs do between samples, in continuous time.")] = (
        None
    )

    def given(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value is not None and value is not False}

    def model(self) -> "ARX":
        from symid.recursive.structures.polynomials import ARX

        settings = self.given()
        try:
            na, nb, nk = map(int, settings.pop("orders").split(","))
        except ValueError:
            raise SymidError(f"--orders {self.orders}: write three whole numbers, as in 2,2,1") from None
        for key in {"inputs", "outputs"} & settings.keys():
            settings[key] = [name.strip() for name in settings[key].split(",")]
        return ARX(na, nb, nk, **settings)


@dataclasses.dataclass(frozen=True)
class Tuning:
    estimator: Annotated[str, _option("NAME", "lddif, rls, least-squares, gradient or integral-gradient.")] = "lddif"
    forgetting: Annotated[float | None, _option("LAMBDA", "lddif, rls: 1 forgets nothing.  [default: 0.985]")] = None
    correction: Annotated[float | None, _option("DELTA", "lddif: added to the covariance at each sample.")] = None
    covariance: Annotated[str | None, _option("P0,...", "The first covariance: a number, or a diagonal.")] = None
    reset_every: Annotated[int | None, _option("N", "rls: reset the covariance after this many samples.")] = None
    reset_error: Annotated[float | None, _option("E", "rls: reset the covariance at an error above this.")] = None
    gain: Annotated[str | None, _option("GAMMA,...", "Gradient laws: a number, or a diagonal.  [default: 1]")] = None
    forgetting_rate: Annotated[float | None, _option("BETA", "least-squares, integral-gradient: per unit time.")] = None
    normalisation: Annotated[float | None, _option("ALPHA", "Adaptive laws: divide by 1 + ALPHA phi'phi.")] = None

    def law(self) -> "Law":
        from symid.recursive.tracker import ESTIMATORS

        require_choice("estimator", self.estimator, ESTIMATORS)
        kind = ESTIMATORS[self.estimator]
        known = [field.name for field in dataclasses.fields(kind)]
        settings = {key: value for key, value in vars(self).items() if value is not None and key != "estimator"}
        for key, value in settings.items():
            if key not in known:
                raise SymidError(f"{_flag(key)} is not for {self.estimator}, which takes {listed(map(_flag, known))}")
            if isinstance(value, str):
                entries = [options.number(_flag(key), text) for text in value.split(",")]
                settings[key] = entries if len(entries) > 1 else entries[0]
        return kind(**settings)


def track(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="[MODEL] DATA", help="A model, unless --orders is given; a file, or - for live rows."),
    ],
    *,
    polynomials: Polynomials,
    tuning: Tuning,
    settings: options.Set = None,
    study: options.Study,
    bound: Annotated[list[str] | None, _option("NAME=LOW:HIGH", "Keep a parameter within. Repeatable.")] = None,
    integrator: Annotated[str, _option("auto|exact|adaptive|stiff", "How to integrate a model.")] = "auto",
    excitation_window: Annotated[int | None, _option("N", "Judge excitation over this many samples.")] = None,
    resume: Annotated[Path | None, _option("FILE", "Go on from a saved state.")] = None,
    save_state: Annotated[Path | None, _option("FILE", "Save the last state; may be the resumed file.")] = None,
    output: options.Output = None,
    keeping: Keeping,
    reading: Reading,
) -> None:
    """Follow parameters as they change, along a file or live.

    With - for DATA, each row on standard input is answered at once with a row of CSV.
    """
    files = sources[polynomials.orders is None :]
    if not files or (len(files) > 1 and not reading.join):
        raise SymidError("give MODEL DATA, or DATA with --orders NA,NB,NK; one record is tracked at a time")
    if polynomials.orders is None and (given := polynomials.given()):
        raise SymidError(f"{_flag(next(iter(given)))} goes with --orders; a model file says that itself")
    if polynomials.orders is not None and study != options.Study():
        raise SymidError("conditions need a model file, and do not go with --orders")
    kept = resume and not (save_state and identity(resume) == identity(save_state))
    check_targets(
        [*sources, study.conditions, str(resume) if kept else None],
        save_state,
        output,
        *keeping.targets,
        plot=keeping.plot,
    )
    record = None if files == ["-"] else reading.read(files)
    with progress("Tracking"):
        from symid.recursive.tracker import Tracker
        from symid.recursive.whole_record import track_record

        is_file = polynomials.orders is None
        model = options.load_model(sources[0], settings, study) if is_file else polynomials.model()
        start = None if is_file else options.numbers("--set", settings)
        tracker = Tracker(model, tuning.law(), start=start, bounds=_bounds(bound), integrator=integrator)
        state = tracker.load(resume) if resume else tracker.init()
        result = None if record is None else track_record(tracker, state, record, excitation_window)
    with Delivery() as delivery:
        shown = record is not None or keeping.json or output is not None
        if result is None:
            live = _live(tracker, state, reading, excitation_window)
            left = _follow(live, reading, output, keeping.json, delivery)
            if save_state and live.count:
                with delivery.attempt(save_state):
                    tracker.save(live.state, save_state)
            shown = shown and not (left and output and descriptor_of(output) == 1)
            try:
                result = live.result()
            except SymidError:
                # A reader may leave before there is an estimate.
                if left and not (shown or keeping.plot or any(keeping.targets)):
                    return
                raise
        else:
            if output:
                delivery.table(output, result.columns())
            if save_state:
                with delivery.attempt(save_state):
                    result.save_state(save_state)
        if shown:
            delivery.result(result, keeping.json)
        else:
            remark(result.summary().remarks(beside_verdict=False))
        keeping.write(result, delivery)
    if not result.converged:
        raise typer.Exit(1)


def _bounds(words: list[str] | None) -> dict[str, Any]:
    bounds = {}
    for name, text in options.assignments("--bound", words).items():
        if len(ends := text.split(":")) != 2:
            raise SymidError(f"--bound {name}={text}: write it as NAME=LOW:HIGH; either end may be left out")
        bounds[name] = tuple(options.number(f"--bound {name}", end) if end.strip() else None for end in ends)
    return bounds


def _live(tracker: "Tracker", state: "TrackerState", reading: Reading, window: int | None) -> "Live":
    from symid.data.reading.content import STANDARD_INPUT
    from symid.recursive.live import Live

    return Live(tracker, state, STANDARD_INPUT, window, reading.dt or (None if tracker._clocked else 1.0), warn)


def _follow(live: "Live", reading: Reading, output: Path | None, quiet: bool, delivery: Delivery) -> bool:
    """Answer each row of standard input, until it ends or the user stops the command. True if the reader left."""
    lines = _lines(live, reading)
    try:
        with _stoppable():
            if output:
                write_gradually(output, lines)
            else:
                for line in lines:
                    print("" if quiet else line, end="", flush=True)
    except ReaderLeftError:
        return True
    except KeyboardInterrupt:
        if not live.count:
            raise
    except Exception as error:
        if not live.count:
            raise
        # Days of tracking must not be lost with a bad row or a full disk.
        delivery.fail("tracking", error)
    return False


def _lines(live: "Live", reading: Reading) -> Iterator[str]:
    """The table, whose header comes with its first row."""
    from symid.recursive.result import column_names
    from symid.report.tables import csv_line

    for row in _answers(live, reading):
        yield (csv_line(column_names(live.tracker)) if live.count == 1 else "") + csv_line(row)


def _answers(live: "Live", reading: Reading) -> Iterator[list[float]]:
    tracker, structure = live.tracker, live.tracker._structure
    timed = tracker._clocked or reading.dt is not None
    names = ["t"] * timed + [*tracker.inputs, *tracker.outputs]
    for count, row in enumerate(reading.rows(names, [*structure.impulses, *tracker.outputs], structure.optional)):
        yield live.take(row[0] if timed else float(count), row[timed:]).tolist()


@contextlib.contextmanager
def _stoppable() -> Iterator[None]:
    """Let a service manager's request to stop act like Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
