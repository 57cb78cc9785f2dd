"""The command line: arguments in, results out. Commands import the mathematics only when they run."""

import contextlib
import importlib
import os
import sys
from collections.abc import Sequence

import typer

from symid import __version__
from symid.cli.help import COMMANDS, Command, Commands
from symid.cli.options import with_groups_expanded
from symid.cli.output import INTERRUPTED, PRINTED, complain, plain_warnings
from symid.cli.streams import guarded
from symid.errors import SymidError
from symid.interrupts import interruptible

_COMMANDS = tuple(name for names in COMMANDS.values() for name in names)

app = typer.Typer(cls=Commands, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for _name in _COMMANDS:
    app.command(_name, cls=Command)(with_groups_expanded(getattr(importlib.import_module(f"symid.cli.{_name}"), _name)))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"symid {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(False, "--version", callback=_print_version, is_eager=True, help="Show the version."),
) -> None:
    """Turn measurements into models that engineers can trust. Start with: symid demo

    Exit status: 0 done; 1 ran but did not converge; 2 bad input, or an output could not be written; 130 interrupted.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. Without `arguments`, the command is the whole process."""
    try:
        with interruptible(patient=arguments is not None):
            status = _run(arguments)
    except KeyboardInterrupt:
        status = INTERRUPTED
    if status == INTERRUPTED and arguments is None:
        # XLA may still be compiling, and would crash an orderly end.
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError, ValueError, AttributeError):
                stream.flush()
        os._exit(status)
    return status


def _run(arguments: Sequence[str] | None) -> int:
    # A message that cannot be shown is no reason to give up the work.
    with guarded("stderr", None), plain_warnings():
        try:
            with guarded("stdout", PRINTED):
                app(arguments, prog_name="symid")
        except SymidError as error:
            complain(str(error))
            return 2
        except MemoryError:
            complain("there is not enough memory for this; give fewer rows or columns, or use a larger machine")
            return 2
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    return 0
