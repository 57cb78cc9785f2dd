"""Checking the files that a command will write, before it spends time on the work."""

import os
import secrets
from collections.abc import Hashable, Iterable
from pathlib import Path

from symid.cli.delivery import Delivery
from symid.errors import SymidError
from symid.files import is_stream, picture_format, require_writable, writing


def check_targets(
    sources: Iterable[str | None], *targets: Path | None, plot: Path | None = None, store: Path | None = None
) -> None:
    """Refuse every target that cannot be written, or that would overwrite an input or another target."""
    taken = {identity("/dev/stdin" if source == "-" else source) for source in sources if source}
    with Delivery() as trial:
        for target in filter(None, (*targets, plot, store)):
            with trial.attempt(target):
                if target is plot:
                    picture_format(target)
                (_require_store if target is store else require_writable)(target)
                if identity(target) in taken and not is_stream(target):
                    raise SymidError(f"{target}: this command already uses that file; choose another name")
                taken.add(identity(target))


def identity(path: str | Path) -> Hashable:
    """What is the same for all names of one file."""
    try:
        found = Path(path).expanduser().stat()
    except (OSError, RuntimeError):
        return os.path.realpath(path)
    return (found.st_dev, found.st_ino) if found.st_ino else os.path.realpath(path)


def _require_store(folder: Path) -> None:
    if not os.path.lexists(folder):
        require_writable(folder)
        return
    with writing(folder):
        if not folder.is_dir():
            raise OSError("it is not a folder")
        trial = folder / f".{secrets.token_hex(8)}.part"
        try:
            trial.write_bytes(b"\n")
        except OSError as cause:
            raise OSError(f"no file can be made in it: {cause.strerror}") from None
        finally:
            if os.path.lexists(trial):
                trial.unlink()
