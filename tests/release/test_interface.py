"""The names, arguments, flags and JSON keys of each release may be added to, but not removed or changed."""

import pytest
from release import interface, usage
from release.baselines import FOLDERS, entries, recorded

# The one default that has changed: left out, the highest order of `arx` depends on the criterion.
recorded("0.1.0", "names")["symid.arx"] = [
    it.replace("max_order KEYWORD_ONLY 5", "max_order KEYWORD_ONLY None")
    for it in recorded("0.1.0", "names")["symid.arx"]
]
recorded("0.1.0", "flags")["arx"]["--max-order"] = "value"


def breaks(old, new, place=""):
    """What a user of `old` would miss in `new`. None promises only presence, and a list is a signature."""
    if isinstance(old, dict) and isinstance(new, dict):
        found = [f"{place}/{key} is gone" for key in old if key not in new]
        return found + [it for key in old if key in new for it in breaks(old[key], new[key], f"{place}/{key}")]
    kept = takes_the_same_calls(old, new) if isinstance(old, list) and isinstance(new, list) else old in (None, new)
    return [] if kept else [f"{place} was {old}, and is {new}"]


def takes_the_same_calls(old, new):
    before, now = ([it for it in arguments if "POSITIONAL" in it.split()[1]] for arguments in (old, new))
    added = [it.split() for it in new if it not in old]
    optional = all(default or kind.startswith("VAR_") for _, kind, *default in added)
    return set(old) <= set(new) and now[: len(before)] == before and optional


@pytest.mark.parametrize(
    ("function", "allowed"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=0, *, e=0, c=2, **more: 0, True),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda a, b=1: 0, False),
    ],
)
def test_only_optional_arguments_may_be_added(function, allowed):
    assert (not breaks(interface.signature(lambda a, b=1, *, c=2: 0), interface.signature(function))) == allowed


def test_keys_may_only_be_added():
    old = {"a": {"b": "number", "c": None}}
    assert breaks(old, {"a": {"b": "number", "c": "text", "d": "text"}, "e": "list"}) == []
    assert breaks(old, {"a": {"b": "text"}}) == ["/a/c is gone", "/a/b was number, and is text"]


@pytest.mark.parametrize("release", FOLDERS)
def test_public_names(release):
    assert breaks(recorded(release, "names"), interface.public_names()) == []


@pytest.mark.parametrize(("release", "kind"), entries("attributes"))
def test_attributes(release, kind, folder):
    then, (make, _) = recorded(release, "attributes")[kind], usage.OBJECTS[kind]
    assert breaks(then, interface.attributes(make(), then)) == []


@pytest.mark.parametrize(("release", "command"), entries("flags"))
def test_flags(release, command):
    assert breaks(recorded(release, "flags")[command], interface.flags(*command.split())) == []


@pytest.mark.parametrize(("release", "command"), entries("keys"))
def test_json_keys(release, command, folder):
    assert breaks(recorded(release, "keys")[command], interface.json_keys(command)) == []


@pytest.mark.parametrize("release", FOLDERS)
def test_the_keys_of_every_command_are_held(release):
    assert {command.split()[0] for command in recorded(release, "keys")} == set(recorded(release, "flags")) - {""}
