"""How often the interval, widened by the model error, holds the truth for each fault in `tests/faulty.py`.

python benchmarks/grades.py [RUNS FOR EACH PLANT [PART OF A NAME ...]]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from faulty import ABSORBED, FAULTS, FOREIGN, PLANTS, Fault, holds, records

import symid


def outcome(plant, fault, seed):
    """Return the figures of one fit, in the order of the table's columns. Each is that of the worst parameter."""
    result = symid.fit(plant.model, records(plant, fault, np.random.default_rng(seed)), starts=1)
    pairs = [(result.parameters[name], truth) for name, truth in plant.truth.items()]
    return (
        set(fault.codes) <= set(result.doubts) if fault.codes else bool(result.doubts),
        result.grade == "unreliable",
        all(it.interval[0] <= truth <= it.interval[1] for it, truth in pairs),
        all(holds(result, plant.truth)),
        max(abs(it.value / truth - 1) for it, truth in pairs),
        max((np.ptp(it.interval) / 2 + it.model_error) / truth for it, truth in pairs),
    )


if __name__ == "__main__":
    print("| Situation | Named | Unreliable | Interval holds | Widened holds | True error | Widened half width |")
    print("|---|---|---|---|---|---|---|")
    for name, fault in ({"no fault": Fault()} | FAULTS | FOREIGN).items():
        if any(part in name for part in sys.argv[2:] or [""]):
            plants = [it for key, it in PLANTS.items() if (key, name) not in ABSORBED]
            found = np.array([outcome(it, fault, 100 + k) for it in plants for k in range(int([*sys.argv, 12][1]))])
            shares = [f"{100 * it:.0f} %" for it in found[:, :4].mean(axis=0)]
            sizes = [f"{100 * it:.1f} %" for it in np.median(found[:, 4:], axis=0)]
            print(f"| {' | '.join([name.capitalize(), *shares, *sizes])} |", flush=True)
