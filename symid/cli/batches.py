"""The options that `signal`, `sweep`, `design` and `fit --each` share."""

import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from symid.cli.options import Device, assignments, number, numbers
from symid.cli.output import say
from symid.errors import SymidError

if TYPE_CHECKING:
    from symid.data.signals.signal import Signal

_SECONDS_TO_CONNECT, _SECONDS_TO_CLOSE = 10, 3
CLASSES = "step, pulse, staircase, sine, square, square-ramp, chirp, multisine, prbs, gbn, multilevel or noise"
VALUES = "NAME=V1,V2,... or NAME=LOW:HIGH:COUNT, with :log for equal ratios"
Settings = Annotated[
    list[str] | None,
    typer.Option("--with", metavar="NAME=VALUE", help="A setting of the signal, such as amplitude. Repeatable."),
]
Noise = Annotated[
    list[str] | None, typer.Option(metavar="OUTPUT=STD", help="A noise level, to predict error bars. Repeatable.")
]


def make_signal(kind: str, samples: int | None, dt: float | None, settings: list[str] | None, seed: int) -> "Signal":
    from symid.data.signals.signal import Signal

    if samples is None or dt is None:
        raise SymidError("a signal needs --samples and --dt")
    values = numbers("--with", settings)
    if taken := {"samples", "dt", "seed", "kind"} & values.keys():
        raise SymidError(f"--with: {taken.pop()} is not a setting of the signal; it has an option of its own")
    return Signal(kind, samples=samples, dt=dt, seed=seed, **values)


def value_lists(option: str, words: Iterable[str] | None) -> dict[str, Any]:
    import numpy as np

    from symid.sweeps.members import require_size

    found: dict[str, Any] = {}
    for name, text in assignments(option, words).items():
        if ":" not in text:
            found[name] = [number(f"{option} {name}", value) for value in text.split(",")]
            continue
        parts = text.removesuffix(":log").split(":")
        if len(parts) != 3 or not parts[2].isdecimal() or len(parts[2]) > 20:
            raise SymidError(f"{option} {name}={text}: write {VALUES}")
        low, high = (number(f"{option} {name}", part) for part in parts[:2])
        require_size(int(parts[2]))
        if text.endswith(":log") and not (low > 0 and high > 0):
            raise SymidError(f"{option} {name}={text}: a range with :log must lie above zero")
        found[name] = (np.geomspace if text.endswith(":log") else np.linspace)(low, high, int(parts[2]))
    return found


def ranges(option: str, words: Iterable[str] | None) -> dict[str, tuple[Any, ...]]:
    found = {}
    for name, text in assignments(option, words).items():
        if len(ends := text.removesuffix(":log").split(":")) != 2:
            raise SymidError(f"{option} {name}={text}: write NAME=LOW:HIGH")
        found[name] = (*(number(f"{option} {name}", end) for end in ends), *["log"] * text.endswith(":log"))
    return found


@dataclass(frozen=True)
class Running:
    device: Device = None
    store: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Keep finished chunks here, and resume from them.")
    ] = None
    chunk_size: Annotated[int | None, typer.Option(min=1, help="Members or records to run at once.")] = None
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None

    @contextmanager
    def keywords(self) -> Iterator[dict[str, Any]]:
        """Yield the arguments of `symid.sweep`, and say how to resume if the job that uses them is cut short."""
        from symid.batches.cluster import ClusterError

        keywords = {key: value for key, value in vars(self).items() if key != "scheduler"}
        try:
            with nullcontext() if self.scheduler is None else _connected(self.scheduler) as client:
                yield keywords | {"client": client}
        except KeyboardInterrupt:
            say(f"Interrupted. {self._how_to_resume()}")
            raise
        except ClusterError as error:
            raise ClusterError(f"{error}. {self._how_to_resume()}") from None

    def _how_to_resume(self) -> str:
        if self.store is None:
            return "Nothing was kept; with --store FOLDER, a job keeps its finished chunks and can resume."
        return f"Finished chunks are kept in {self.store}; run the same command to resume."


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at this address."""
    try:
        from distributed import Client
    except ImportError:
        raise SymidError("--scheduler needs Dask; install symid with its cluster extra") from None
    # Dask logs a traceback for each broken connection, which symid reports in one line.
    disabled = logging.root.manager.disable
    logging.disable()
    try:
        client = _in_time(partial(Client, address, timeout=_SECONDS_TO_CONNECT, set_as_default=False), address)
        try:
            yield client
        finally:
            # A scheduler that is lost cannot confirm the end.
            with suppress(OSError):
                client.close(timeout=_SECONDS_TO_CLOSE)
    finally:
        logging.disable(disabled)


def _in_time(connect: Callable[[], Any], address: str) -> Any:
    """Return the client. Dask's own time limit does not cover a peer that takes the call and then says nothing."""
    outcome: Future[Any] = Future()

    def attempt() -> None:
        try:
            outcome.set_result(connect())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return outcome.result(1.5 * _SECONDS_TO_CONNECT)
    except Exception as error:
        cause = str(error) or "no Dask scheduler answers there"
        raise SymidError(f"--scheduler {address}: cannot connect: {cause}") from None


@dataclass(frozen=True)
class Sweeping(Running):
    dtype: Annotated[str, typer.Option(metavar="float64|float32", help="float32 is faster and less accurate.")] = (
        "float64"
    )
