"""Record a release: `PYTHONPATH=RELEASE python tests/release/record.py FOLDER`, where RELEASE is its checkout.

FOLDER starts with the .csv files, lag.toml, plant.toml and study.toml of the last one. A recorded folder is never
changed.
"""

import json
import os
import sys
from pathlib import Path

import interface
import numpy as np
import usage

import symid


def write(name, content):
    """A line for each entry, which keeps the files short and their differences readable."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    with Path(name).open("x") as stream:
        stream.write("{\n" + ",\n".join(lines) + "\n}\n")


def record_interface():
    write("names.json", interface.public_names())
    write("flags.json", {"": interface.flags()} | {name: interface.flags(name) for name in interface.commands()})
    write("keys.json", {command: interface.json_keys(command) for command in usage.COMMANDS})
    found = {}
    for kind, (make, names) in usage.OBJECTS.items():
        found[kind] = interface.attributes(make(), names.split())
        assert list(found[kind]) == names.split(), (kind, set(names.split()) - set(found[kind]))
    write("attributes.json", found)


def record_files():
    (model := symid.load("plant.toml")).save("model.toml")
    result = symid.fit(model, ["run.csv", "bump.csv"], starts=1)
    symid.save_fit(result, "fit.json")
    content = {
        "model.toml": {"tables": symid.load("model.toml").to_dict(), "run.csv": usage.simulated(model, "run.csv")},
        "fit.json": {"tables": result.to_model().to_dict()}
        | {it.label: np.ravel(it.simulated).tolist() for it in result.records},
    }
    for name, make in usage.TRACKERS.items():
        tracker = make()
        state = usage.tracked(tracker, tracker.init(), slice(usage.SAVED_AFTER))[0]
        tracker.save(state, name)
        content[name] = usage.resumed(tracker, state)
    for name, sweep in usage.SWEEPS.items():
        content[name] = sweep(store=name).to_dict("list")
    content["store-of-fleet"] = usage.fleet(store="store-of-fleet").to_dict("list")
    content["study.toml"] = {"tables": symid.load("study.toml").to_dict()}
    write("contents.json", content)


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    record_interface()
    record_files()
