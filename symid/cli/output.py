"""Results to standard output; progress and warnings to standard error."""

import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from time import monotonic
from typing import Any

from symid.errors import InputWarning
from symid.files import strict_json
from symid.results.summary import Result, printable, wrapped

Extras = Mapping[str, Result | Mapping[str, Result]]

PRINTED = "standard output"
# The exit status after Ctrl-C.
INTERRUPTED = 130
_SECONDS_BETWEEN_LOG_LINES = 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr)


def warn(message: str) -> None:
    say(wrapped(f"Warning: {message}"))


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Python's warnings about input appear like all others, once each."""
    others, said = warnings.showwarning, set()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if category is not InputWarning:
            others(message, category, *where, **more)
        elif str(message) not in said:
            said.add(str(message))
            warn(str(message))

    with warnings.catch_warnings(action="always", category=InputWarning):
        warnings.showwarning = show
        yield


def remark(lines: Iterable[str]) -> None:
    for line in dict.fromkeys(lines):
        say(wrapped(line))


def complain(message: str) -> None:
    say(f"Error: {message}")


def emit(result: Result, as_json: bool, extras: Extras | None = None) -> None:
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
        text = strict_json(result.to_dict() | more)
    else:
        text = "\n\n".join(summary.text(with_warnings=False) for summary in summaries)
    try:
        print(text, flush=True)
    finally:
        # They also apply to the files, which are written even if nobody reads the text.
        is_seen = sys.stdout.isatty() and not as_json
        remark(line for summary in summaries for line in summary.remarks(is_seen))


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
