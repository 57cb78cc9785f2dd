"""A folder of a fleet's finished chunks."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from symid.batches.store import open_store
from symid.compiler.records import signature
from symid.data.experiment import Experiment
from symid.estimation.procedure import Settings
from symid.files import PathLike, strict_json, write_atomically
from symid.fitting.fleet.rows import Row
from symid.spec.model import Model

_FORMAT = 1
# Named, so that a setting of a later symid does not make this one's stores foreign.
_SETTINGS = ("weights", "method", "loss", "starts", "seed", "integrator", "tolerance", "max_iterations")


class FleetStore:
    """`fleet.json` says which model and settings these are. A chunk's name holds a digest of its records' samples, so
    records that have changed are fitted again, and no chunk is ever replaced.
    """

    def __init__(self, folder: PathLike, model: Model, settings: Settings, chunk_size: int) -> None:
        named = (*_SETTINGS, "ignore_guesses") if settings.ignore_guesses else _SETTINGS
        chosen = {key: it for key, it in asdict(settings).items() if key in named}

        def digest(document: Mapping[str, Any]) -> str:
            return hashlib.sha256(json.dumps([document, chosen], sort_keys=True).encode()).hexdigest()

        # Released stores know an SBML model without its unit of time.
        unitless = {key: it for key, it in model.to_dict().items() if key != "time_unit"}
        found = open_store(folder, "fleet", _FORMAT, digest(model.to_dict()), chunk_size, equivalent=digest(unitless))
        self.folder, self.chunk_size = Path(folder), int(found["chunk_size"])

    def path(self, records: Mapping[int, Sequence[Experiment]]) -> Path:
        samples = "".join(signature(it) + it.condition for experiments in records.values() for it in experiments)
        digest = hashlib.sha256(samples.encode()).hexdigest()
        return self.folder / f"chunk-{min(records)}-{digest[:16]}.json"

    @staticmethod
    def load(path: Path, count: int) -> list[Row] | None:
        """The chunk, unless it is missing or damaged and must be computed."""
        try:
            rows = [Row.from_dict(it) for it in json.loads(path.read_text(encoding="utf-8"))]
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            return None
        return rows if len(rows) == count else None

    @staticmethod
    def save(path: Path, rows: Sequence[Row]) -> None:
        write_atomically(path, strict_json([row.to_dict() for row in rows]))
