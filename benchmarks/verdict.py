"""What the verdict costs beside the fit, for each fault in `tests/faulty.py`.

python benchmarks/verdict.py [PART OF A NAME ...]
"""

import sys
from pathlib import Path

import numpy as np
from timing import race, seconds

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from faulty import FAULTS, FOREIGN, PLANTS, Fault, records

import symid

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


def fleet_over_fits(plant, rows):
    """Return the time of a record in a fleet of clean ones, over that of its single fit with the verdict."""
    random = np.random.default_rng(0)
    fleet = [records(plant, Fault(), random, rows)[0] for _ in range(FLEET)]
    symid.fit_each(plant.model, fleet)
    ratio = race(
        lambda: [symid.fit(plant.model, it).grade for it in fleet[:64]], lambda: symid.fit_each(plant.model, fleet)
    )
    return ratio[2] * 64 / FLEET


if __name__ == "__main__":
    print("| Situation | Fit | Verdict | Ratio | Largest ratio |\n|---|---|---|---|---|")
    for name, fault in ({"no fault": Fault()} | FAULTS | FOREIGN).items():
        if not any(part in name for part in sys.argv[1:] or [""]):
            continue
        fits, verdicts = np.transpose([costs(plant, fault) for plant in PLANTS.values()])
        times = " | ".join(f"{1e3 * np.median(it):.0f} ms" for it in (fits, verdicts))
        ratios = verdicts / fits
        print(f"| {name.capitalize()} | {times} | {np.median(ratios):.1f} | {ratios.max():.1f} |", flush=True)
    for name, rows in (("lag", 200), ("tank", 1000)):
        print(f"A clean record of '{name}' in a fleet takes {fleet_over_fits(PLANTS[name], rows):.2f} of a single fit.")
