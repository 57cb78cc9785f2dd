"""A folder of a job's finished chunks, from which it can resume."""

import json
from pathlib import Path
from typing import Any

from symid.errors import SymidError
from symid.files import PathLike, strict_json, write_atomically


def open_store(
    folder: PathLike, job: str, version: int, fingerprint: str, chunk_size: int, equivalent: str = "", **more: Any
) -> dict[str, Any]:
    """Return the store's description, which is written as `JOB.json` if the store is new.

    It must be that of the same job, with this `fingerprint` or the `equivalent` one.
    """
    manifest, kind = Path(folder) / f"{job}.json", f"symid {job}"
    try:
        manifest.parent.mkdir(exist_ok=True)
        if not manifest.exists():
            if any(not path.name.startswith(".") for path in manifest.parent.iterdir()):
                raise SymidError(f"{folder}: this folder holds other files; give a new or empty one for the store")
            content = {"kind": kind, "format": version, "fingerprint": fingerprint, "chunk_size": chunk_size}
            write_atomically(manifest, strict_json(content | more, indent=1))
        found: dict[str, Any] = json.loads(manifest.read_text(encoding="utf-8"))
        is_known = (found["kind"], found["format"]) == (kind, version)
        is_same = found["fingerprint"] in (fingerprint, equivalent or fingerprint)
        found["chunk_size"] = int(found["chunk_size"])
    except OSError as error:
        raise SymidError(f"{folder}: cannot be used as a store: {error.strerror}") from None
    except SymidError:
        raise
    except (ValueError, LookupError, TypeError):
        raise SymidError(f"{manifest}: the store's description is damaged") from None
    if not is_known:
        raise SymidError(
            f"{manifest}: this symid reads {job} stores of format {version}, not {found['format']}; upgrade symid"
        )
    if not is_same or found["chunk_size"] < 1:
        raise SymidError(
            f"{folder}: this store belongs to a different {job} (model, data, members or settings); give another folder"
        )
    return found
