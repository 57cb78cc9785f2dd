"""`symid.save_fit`: a fit as versioned JSON, which `symid.load` reads as a model."""

import importlib.metadata

from symid import __version__
from symid.assessment.result import Assessed
from symid.compiler.records import signature
from symid.errors import SymidError
from symid.files import PathLike, strict_json, write_atomically
from symid.spec.loading import SAVED_FIT_FORMAT, SAVED_FIT_KIND


def versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "diffrax", "sympy", "numpy", "scipy")
    return {"symid": __version__} | {name: importlib.metadata.version(name) for name in libraries}


def save_fit(result: Assessed, path: PathLike) -> None:
    """Write a result as JSON, which `symid.load` reads as its model.

    The file holds the model's text, all that `to_dict` gives, library versions and a fingerprint of the data.

    Parameters
    ----------
    result : result
        Of `fit`, `fit_frequency`, `step`, `arx`, `curve`, `statespace`, `nonlinear`, `spectrum` or `track`.
    path : path
        The file to write. It is replaced whole or not at all.
    """
    if not isinstance(result, Assessed):
        raise SymidError(f"{path}: only the result of a fit can be saved, not {type(result).__name__}")
    fitted = result.to_model()
    content = {
        "kind": SAVED_FIT_KIND,
        "format": SAVED_FIT_FORMAT,
        "versions": versions(),
        "model": result._first_model.to_toml(),
        "fitted_model": fitted.to_toml(),
        "settings": result._saved_settings,
        "data": [
            {"label": it.label, "rows": len(it) - it.lead, "fingerprint": signature(it)} for it in result._experiments
        ],
        "records": {key: vars(record) for key, record in fitted.fitted_records.items()},
        "result": result.to_dict(),
    }
    write_atomically(path, strict_json(content, indent=1) + "\n")
