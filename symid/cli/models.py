"""`symid models`."""

from typing import Annotated

import typer

from symid.cli import options
from symid.errors import require_choice
from symid.files import strict_json
from symid.results.summary import Summary, Table


def models(
    name: Annotated[str | None, typer.Argument(help="Print this model's file, to start your own from.")] = None,
    json: options.Json = False,
) -> None:
    """List the bundled models, or print one."""
    from symid.spec.loading import bundled_folder, bundled_names, load

    if name is not None:
        require_choice("model", name, bundled_names())
        text = (bundled_folder() / f"{name}.toml").read_text(encoding="utf-8")
        print(strict_json({"name": name, "text": text}) if json else text.rstrip())
        return
    listing = {
        name: {"description": model.description}
        | {group: [part.name for part in getattr(model, group)] for group in ("inputs", "outputs", "parameters")}
        for name in bundled_names()
        for model in [load(bundled_folder() / f"{name}.toml")]
    }
    rows = [
        (name, f"{', '.join(it['inputs'])} -> {', '.join(it['outputs'])}", str(it["description"]))
        for name, it in listing.items()
    ]
    usage = "Use a name wherever MODEL stands. `symid models NAME > mine.toml` gives a copy to edit."
    print(
        strict_json({"models": listing})
        if json
        else Summary("Bundled models", [Table(("Name", "Signals", "Description"), rows), usage]).text()
    )
