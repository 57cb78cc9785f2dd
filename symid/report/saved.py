"""`symid.save_fit`: a fit as versioned JSON, which `symid.load` reads as a model."""

import importlib.metadata

from symid import __version__
from symid.compiler.records import signature
from symid.files import PathLike, strict_json, write_atomically
from symid.fitting.result import Fit
from symid.spec.loading import SAVED_FIT_FORMAT, SAVED_FIT_KIND


def versions() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "diffrax", "sympy", "numpy", "scipy")
    return {"symid": __version__} | {name: importlib.metadata.version(name) for name in libraries}


def save_fit(result: Fit, path: PathLike) -> None:
    """Write the model text, estimates, covariance, settings, versions and a fingerprint of the data."""
    fitted, settings = result.to_model(), result._settings
    content = {
        "kind": SAVED_FIT_KIND,
        "format": SAVED_FIT_FORMAT,
        "versions": versions(),
        "model": result.model.to_toml(),
        "fitted_model": fitted.to_toml(),
        "settings": vars(settings) | {"method": settings.method if isinstance(settings.method, str) else "optax"},
        "data": [
            {"label": it.label, "rows": len(it) - it.lead, "fingerprint": signature(it)}
            for it in result._objective.experiments
        ],
        "records": {key: vars(record) for key, record in fitted.fitted_records.items()},
        "result": result.to_dict(),
    }
    write_atomically(path, strict_json(content, indent=1) + "\n")
