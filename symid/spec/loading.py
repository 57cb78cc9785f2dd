"""Finding a model: a file, a bundled name, a saved fit, or tables built in Python."""

import json
import numbers
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import sympy as sp

from symid.errors import InputWarning, ModelError, did_you_mean
from symid.exchange.kinds import is_petab, is_sbml
from symid.exchange.reading import petab_problem, sbml_document
from symid.files import PathLike, decode, detect_encoding, read_bytes
from symid.spec.building.source import Source
from symid.spec.language import limits
from symid.spec.language.spelling import spell
from symid.spec.model import FittedRecord, Model, build_model

SAVED_FIT_KIND = "symid fit"
SAVED_FIT_FORMAT = 1
_SAVED_FIT_BYTES = 100_000_000


@runtime_checkable
class HasModel(Protocol):
    """A result that converts to a model."""

    def to_model(self) -> Model: ...


ModelLike = Model | HasModel | Mapping[str, Any] | PathLike


def bundled_folder() -> Path:
    package = Path(__file__).parents[1]
    # In a wheel the folder is inside the package; in a checkout it stands beside it.
    return package / "modelspecs" if (package / "modelspecs").is_dir() else package.parent / "modelspecs"


def bundled_names() -> list[str]:
    return sorted(path.stem for path in bundled_folder().glob("*.toml"))


def load(source: ModelLike) -> Model:
    """A model from a model file, a bundled name, a saved fit, a result, SBML, PEtab, or a dict of the file's tables.

    In a dict, expressions may be text or sympy expressions, and names may be sympy symbols.
    """
    if isinstance(source, Model):
        return source
    if isinstance(source, HasModel):
        return source.to_model()
    if isinstance(source, Mapping):
        return build_model(_as_document(source), Source("model"), "model")
    if not isinstance(source, str | Path) and not hasattr(source, "__fspath__"):
        raise ModelError(f"a model is a path, a bundled name, a dict or a Model, not {type(source).__name__}")
    label, path = str(source), Path(source)
    if label in bundled_names() and not path.is_file():
        path = bundled_folder() / f"{label}.toml"
    elif not path.suffix and len(label) < 200 and not path.exists():
        hint = did_you_mean(label, bundled_names()) or "; `symid models` lists them"
        raise ModelError(f"{label}: there is no such file and no bundled model of that name{hint}")
    text = decode(content := read_bytes(path, _SAVED_FIT_BYTES, ModelError))
    if not detect_encoding(content).startswith("utf") and (foreign := re.search(r"\S{0,15}[^\0-\x7f]\S{0,15}", text)):
        line = text.count("\n", 0, foreign.start()) + 1
        cause = f"the file is not UTF-8, so it is read as Windows-1252. If '{foreign[0]}' looks wrong, save it as UTF-8"
        warnings.warn(f"{label}, line {line}: {cause}", InputWarning, 2)
    if text.lstrip().startswith("{"):
        return _fitted_model(saved_fit(text, label), label)
    if is_sbml(text) or is_petab(text):
        document = sbml_document(text, label) if is_sbml(text) else petab_problem(text, label).document
        return build_model(document, Source(label), path.stem)
    return model_from_text(text, label, path.stem)


def model_from_text(text: str, label: str, default_name: str) -> Model:
    if len(text) > limits.FILE_BYTES:
        raise ModelError(f"{label}: the model is larger than the limit of {limits.FILE_BYTES / 1e6:g} MB")
    source = Source(label, text)
    return build_model(source.document(), source, default_name)


def read_saved_fit(path: PathLike) -> dict[str, Any]:
    return saved_fit(decode(read_bytes(path, _SAVED_FIT_BYTES, ModelError)), str(path))


def saved_fit(text: str, label: str) -> dict[str, Any]:
    """The content of a saved fit, once its kind and format are known to be readable."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{label}: not a saved fit: the JSON is damaged: {error}") from None
    if not isinstance(content, dict) or content.get("kind") != SAVED_FIT_KIND:
        raise ModelError(f"{label}: not a saved fit; write one with `symid fit --save`, not with --json")
    if content.get("format") != SAVED_FIT_FORMAT:
        found = content.get("format")
        raise ModelError(
            f"{label}: this symid reads saved fits of format {SAVED_FIT_FORMAT}, not {found}; upgrade symid"
        )
    if not isinstance(content.get("fitted_model"), str):
        raise ModelError(f"{label}: the saved fit is damaged: 'fitted_model' is missing")
    return content


def _fitted_model(content: dict[str, Any], label: str) -> Model:
    model = model_from_text(content["fitted_model"], label, "model")
    try:
        records = {
            key: FittedRecord(
                [float(x) for x in it["values"]], str(it["integrator"]), [float(x) for x in it["controls"]]
            )
            for key, it in content["records"].items()
        }
        if any(len(it.values) != len(model.unknowns) or len(it.controls) != 3 for it in records.values()):
            raise ValueError
    except (LookupError, TypeError, ValueError, AttributeError):
        raise ModelError(f"{label}: the saved fit is damaged: 'records' does not match the model") from None
    return replace(model, fitted_records=records)


def _as_document(value: Any) -> Any:
    """A copy that holds only what TOML can hold."""
    if isinstance(value, Mapping):
        return {str(key): _as_document(entry) for key, entry in value.items()}
    if isinstance(value, sp.Basic):
        return float(value) if value.is_Number else spell(value)
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_as_document(entry) for entry in value]
    return float(value) if isinstance(value, numbers.Real) and not isinstance(value, int) else value
