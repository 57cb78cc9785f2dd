"""Time of the local identifiability test on large models, imports and loading aside.

python benchmarks/identifiability.py [MODEL ...]
"""

import sys
import time
from collections import defaultdict

import symid
from symid.identifiability.check import check
from symid.identifiability.local.directions import local_verdicts
from symid.identifiability.systems.preparation import prepare
from symid.identifiability.systems.work import Work

REPEATS = 3


def phosphorylation(sites):
    """A kinase and a phosphatase that act in sequence on one substrate, by mass action."""
    rates, parameters = defaultdict(list), {}
    for i in range(sites):
        for enzyme, source, product in (("K", f"S{i}", f"S{i + 1}"), ("F", f"S{i + 1}", f"S{i}")):
            bound = enzyme + source
            parameters |= {f"{step}_{bound}": {} for step in ("on", "off", "cat")}
            binding, release = f"(on_{bound}*{enzyme}*{source} - off_{bound}*{bound})", f"cat_{bound}*{bound}"
            rates[source].append(f"- {binding}")
            rates[product].append(f"+ {release}")
            rates[enzyme].append(f"- {binding} + {release}")
            rates[bound].append(f"+ {binding} - {release}")
    return {
        "name": f"phosphorylation, {sites} sites",
        "parameters": parameters,
        "states": dict.fromkeys(rates, "unknown"),
        "dynamics": {state: " ".join(["0", *terms]) for state, terms in rates.items()},
        "outputs": ["S0", f"S{sites}"],
    }


def cascade(name, stages, law, start, gains=False):
    """Each stage is driven by the one before, and only the last is measured."""
    drives = ["u", *(f"x{i}" for i in range(stages - 1))]
    return {
        "name": f"{name}, {stages} stages",
        "inputs": ["u"],
        "parameters": {f"{letter}{i}": {} for letter in ("kg" if gains else "k") for i in range(stages)},
        "states": {f"x{i}": start for i in range(stages)},
        "dynamics": {f"x{i}": f"{f'g{i}*' * gains}{law.format(x)} - k{i}*x{i}" for i, x in enumerate(drives)},
        "outputs": [f"x{stages - 1}"],
    }


MODELS = [
    phosphorylation(3),
    phosphorylation(6),
    cascade("saturating cascade", 20, "{0}/(1 + {0})", "unknown", gains=True),
    cascade("tanh cascade from rest", 10, "tanh({})", 0, gains=True),
    cascade("clipped cascade from rest", 20, "clip({}, -1, 1)", 0),
    cascade("linear cascade from rest", 15, "{}", 0, gains=True),
]


def fastest(function, model):
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        answer = function(model)
        times.append(time.perf_counter() - start)
    return min(times), answer


def local_test(model):
    work = Work(float("inf"))
    return local_verdicts(prepare(model, work), 0, work)


def main():
    print(f"{'model':40} states unknowns unidentifiable  local test  with cures")
    for model in map(symid.load, sys.argv[1:] or MODELS):
        alone, verdicts = fastest(local_test, model)
        with_cures, _ = fastest(lambda model: check(model, time_limit=0), model)
        counts = f"{len(model.states):6} {len(model.unknowns):8} {len(verdicts.unidentifiable):14}"
        print(f"{model.name:40} {counts} {alone:9.2f} s {with_cures:9.2f} s", flush=True)


if __name__ == "__main__":
    main()
