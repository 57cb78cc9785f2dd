"""Results to standard output; progress and warnings to standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from symid.files import strict_json
from symid.summary import Result, printable, wrapped

_SECONDS_BETWEEN_LOG_LINES = 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def warn(message: str) -> None:
    say(wrapped(f"Warning: {message}"))


def emit(result: Result, as_json: bool) -> None:
    summary = result.summary()
    print(strict_json(result.to_dict()) if as_json else summary.text(with_warnings=False), flush=True)
    for warning in summary.warnings:
        warn(warning)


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
