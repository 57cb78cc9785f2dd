"""SBML's events as entries of `[events]`."""

import re
from collections import Counter
from typing import Any, Protocol

from symid.exchange.dependence import reached
from symid.exchange.document import blamed
from symid.exchange.formulas import TIME, Expansion, Unsupported, Writer, bare

Entries = dict[str, dict[str, Any]]


class Host(Protocol):
    """The model that the events belong to."""

    label: str
    model: Any
    expansion: Expansion
    tables: Entries
    time_offset: str

    def fresh(self, name: str) -> str: ...

    def name(self, identifier: str) -> str: ...

    def resets(self, event: Any) -> dict[str, str]: ...


def add_events(network: Host) -> None:
    """Fill the table of events, in the order in which those of one instant fire."""
    events = [it for it in network.model.getListOfEvents() if it.getNumEventAssignments()]
    if len(events) > 1:
        events.sort(key=lambda it: -_priority(network.label, it))
    stages: tuple[Entries, Entries, Entries] = ({}, {}, {})
    for number, event in enumerate(events, start=1):
        with blamed(network.label, event):
            _add_event(network, event, network.fresh(event.getId() or f"event_{number}"), stages)
    entries = {name: entry for stage in stages for name, entry in stage.items()}
    _drop_idle_options(entries, network.tables)
    network.tables["events"] = entries


def _priority(label: str, event: Any) -> float:
    if not event.isSetPriority() or (priority := event.getPriority().getMath()) is None:
        return 0.0
    sign, number = (-1, priority.getChild(0)) if priority.isUMinus() else (1, priority)
    with blamed(label, event):
        if not number.isNumber():
            raise Unsupported(f"the priority of the event '{event.getId()}' is not supported, unless it is a number")
    return float(sign * number.getValue())


def _add_event(network: Host, event: Any, name: str, stages: tuple[Entries, Entries, Entries]) -> None:
    """Add the event to the middle stage, and to the others what must happen before and after all of that."""
    if (trigger := event.getTrigger()) is None:
        raise Unsupported("an event without a trigger is not supported")
    writer, (before, middle, after) = Writer(network.name, network.expansion), stages
    at_start = event.getLevel() > 2 and not trigger.getInitialValue()
    persistent = event.getLevel() < 3 or trigger.getPersistent()
    if instant := writer.instant(trigger.getMath()):
        time, provided = instant
        when = f"({network.name(TIME)} >= {time})"
        if at_start and not re.fullmatch(r"\d[\d.e+-]*", time):
            when += f" & ({time} >= 0)"
    else:
        when, provided = writer.condition(trigger.getMath()), ""
    # At infinite time nothing starts anew.
    if at_start and network.name(TIME) != "t":
        when += f" & ({network.time_offset} == 0)"
    entry: dict[str, Any] = {"when": bare(when), "set": network.resets(event), "at_start": at_start}
    entry |= {"persistent": persistent, "from_trigger": event.getUseValuesFromTriggerTime()}
    if provided:
        # An instant cannot be part of a condition that is watched. So one event notes there whether the rest holds.
        due = network.fresh(f"{name}_due")
        network.tables["states"][due] = 0
        before[f"{due}_check"] = entry | {
            "set": {due: f"where({provided}, 1, 0)"},
            "persistent": True,
            "from_trigger": True,
        }
        entry |= {"when": f"{due} > 0.5", "at_start": False}
        if persistent:
            entry["set"] = entry["set"] | {due: "0"}
        else:
            after[f"{due}_over"] = {"when": entry["when"], "set": {due: "0"}}
            entry["when"] += f" & where({provided}, 1, 0) > 0.5"
    middle[name] = entry


def _drop_idle_options(entries: Entries, tables: Entries) -> None:
    """Keep `persistent` and `from_trigger` only where another event changes what the condition or the values read."""
    formulas = tables["definitions"] | {name: it["equation"] for name, it in tables["algebraic"].items()}

    def uses(name: str) -> list[str]:
        # Any algebraic rule may be the one that determines an unknown.
        coupled = tables["algebraic"] if name in tables["algebraic"] else ()
        return [*re.findall(r"\w+", formulas.get(name, "")), *coupled]

    writers = Counter(state for entry in entries.values() for state in entry["set"])
    for entry in entries.values():
        for option, text in (("persistent", entry["when"]), ("from_trigger", " ".join(entry["set"].values()))):
            read = reached(re.findall(r"\w+", text), uses)
            if not any(writers[it] > (it in entry["set"]) for it in read):
                entry.pop(option, None)
        for option in [key for key, value in entry.items() if value is False]:
            del entry[option]
