"""What each release recorded. The folder 0.1.0 is commit e13019f, and the later ones are named by their commits."""

import json
from functools import cache
from pathlib import Path

FOLDERS = {name: Path(__file__).with_name(name) for name in ("0.1.0", "0902267")}


@cache
def recorded(release, name):
    return json.loads((FOLDERS[release] / f"{name}.json").read_text())


def entries(name):
    """Return each release with each key that it recorded under that name."""
    return [(release, key) for release in FOLDERS for key in recorded(release, name)]
