"""Checking the files that a command will write, before it spends time on the work."""

from collections.abc import Iterable
from pathlib import Path

from symid.errors import SymidError
from symid.files import picture_format


def check_targets(sources: Iterable[str | None], *targets: Path | None, plot: Path | None = None) -> None:
    """Refuse a target that cannot be written, or that would overwrite an input or another target."""
    if plot:
        picture_format(plot)
    taken = {Path(source).resolve() for source in sources if source}
    for target in filter(None, (*targets, plot)):
        if target.is_dir() or not target.parent.is_dir():
            raise SymidError(
                f"{target}: cannot be written: {'it is a folder' if target.is_dir() else 'its folder does not exist'}"
            )
        if target.resolve() in taken:
            raise SymidError(f"{target}: this command already uses that file; choose another name")
        taken.add(target.resolve())
