"""Results to standard output; progress and warnings to standard error."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

from symid.files import strict_json, write_atomically
from symid.summary import Result, printable, wrapped

_SECONDS_BETWEEN_LOG_LINES = 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def warn(message: str) -> None:
    say(wrapped(f"Warning: {message}"))


def emit(result: Result, as_json: bool, extras: Mapping[str, Result | Mapping[str, Result]] | None = None) -> None:
    """Print a result, and further results that go with it under their keys."""
    extras = extras or {}
    parts = [part for extra in extras.values() for part in ([extra] if isinstance(extra, Result) else extra.values())]
    summaries = [part.summary() for part in (result, *parts)]
    if as_json:
        more = {
            key: extra.to_dict()
            if isinstance(extra, Result)
            else {name: part.to_dict() for name, part in extra.items()}
            for key, extra in extras.items()
        }
        print(strict_json(result.to_dict() | more), flush=True)
    else:
        print("\n\n".join(summary.text(with_warnings=False) for summary in summaries), flush=True)
    for warning in dict.fromkeys(warning for summary in summaries for warning in summary.warnings):
        warn(warning)


def emit_table(columns: Mapping[str, Any], target: Path | None) -> None:
    """CSV to a file, or to standard output."""
    from symid.report.tables import csv_text

    if target:
        write_atomically(target, csv_text(columns))
    else:
        sys.stdout.write(csv_text(columns))


@contextmanager
def progress(first: str) -> Iterator[Callable[[str], None]]:
    """A function that shows what is going on: a live line on a terminal, and now and then a line in a log."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(Text(first)) as status:
            yield lambda message: status.update(Text(printable(message)))
        return
    last = monotonic()

    def log(message: str) -> None:
        nonlocal last
        if monotonic() - last > _SECONDS_BETWEEN_LOG_LINES:
            last = monotonic()
            say(message)

    yield log
