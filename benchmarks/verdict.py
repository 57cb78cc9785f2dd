"""What the verdict costs beside the fit, for each fault in `tests/faulty.py`, and in a fleet of clean records.

python benchmarks/verdict.py
"""

import sys
from pathlib import Path

import numpy as np
from timing import race, seconds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from faulty import FAULTS, FOREIGN, PLANTS, Fault, records

import symid
from symid.fitting.fleet import job

RUNS, FLEET = 3, 1024


def costs(plant, fault):
    """Return the median seconds of a default fit with its error bars, and of its verdict."""
    found = []
    for seed in range(RUNS + 1):
        data, results = records(plant, fault, np.random.default_rng(seed)), []

        def fit(data=data, results=results):
            results.append(symid.fit(plant.model, data))
            return results[0].parameters

        found.append((seconds(fit), seconds(lambda results=results: results[0].grade)))
    # The first run compiles.
    return np.median(found[1:], axis=0)


def unscreened(model, fleet):
    """Fit a fleet in which every record with white residuals passes unexamined."""
    screen, job.needing_a_verdict = job.needing_a_verdict, lambda _, experiments, *__: [False] * len(experiments)
    symid.fit_each(model, fleet)
    job.needing_a_verdict = screen


if __name__ == "__main__":
    print("| Situation | Fit | Verdict | Ratio | Largest ratio |\n|---|---|---|---|---|")
    for name, fault in ({"no fault": Fault()} | FAULTS | FOREIGN).items():
        fits, verdicts = np.transpose([costs(plant, fault) for plant in PLANTS.values()])
        times = " | ".join(f"{1e3 * np.median(it):.0f} ms" for it in (fits, verdicts))
        ratios = verdicts / fits
        print(f"| {name.capitalize()} | {times} | {np.median(ratios):.1f} | {ratios.max():.1f} |", flush=True)
    for name, rows in (("lag", 200), ("tank", 1000)):
        plant, random = PLANTS[name], np.random.default_rng(0)
        fleet = [records(plant, Fault(), random, rows)[0] for _ in range(FLEET)]
        arguments = (plant.model, fleet)
        symid.fit_each(*arguments)
        ratio = race(lambda it=arguments: unscreened(*it), lambda it=arguments: symid.fit_each(*it), 20)[2]
        print(f"A clean fleet of '{name}', {rows} rows each, takes {ratio:.2f} times as long as without the screen.")
