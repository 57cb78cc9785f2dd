"""How often the 95 % intervals cover the truth in each of `tests/situations.py`, and how often doubts arise.

python benchmarks/intervals.py [RUNS [PART OF A NAME ...]]
"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from situations import FAULTS, HANDLED


class Tally:
    """Each share is that of the worst parameter."""

    def __init__(self, estimate, records, truth):
        rows, self.doubts = [], []
        for record in records:
            result = estimate(record)
            rows.append([(it.value, it.stderr, *it.interval) for it in map(result.parameters.get, truth)])
            self.doubts.append(set(result.doubts))
        (values, stderr, low, high), truth = np.transpose(rows, (2, 0, 1)), list(truth.values())
        covered, doubted = (low <= truth) & (truth <= high), np.array(list(map(bool, self.doubts)))
        self.covered, self.doubted = covered.mean(axis=0).min(), doubted.mean()
        self.textbook = (np.abs(values - truth) <= 1.96 * stderr).mean(axis=0).min()
        self.width = np.max(np.nanmedian(high - low, axis=0) / (3.92 * values.std(axis=0)))
        self.misled = (~covered & ~doubted[:, None]).mean(axis=0).max()


def percent(*shares):
    return " | ".join(f"{100 * share:.0f} %" for share in shares)


def chosen(situations):
    for name, it in situations.items():
        if any(part in name for part in sys.argv[2:] or [""]):
            records = [it.data(np.random.default_rng(seed)) for seed in range(int([*sys.argv, 200][1]))]
            yield name[0].upper() + name[1:], it, records, Tally(it.estimate, records, it.truth)


if __name__ == "__main__":
    print("| Situation | Covered | By 1.96 `stderr` | Doubted | Width over need |\n|---|---|---|---|---|")
    for name, _, _, found in chosen(HANDLED):
        print(f"| {name} | {percent(found.covered, found.textbook, found.doubted)} | {found.width:.1f} |", flush=True)
    print("\n| Fault | Doubt | Covered | Raised | Wrong and believed | Covered after the remedy | Then doubted |")
    print("|---|---|---|---|---|---|---|")
    for name, it, records, found in chosen(FAULTS):
        cured, raised = Tally(it.remedy, records, it.truth), np.mean([it.doubt in each for each in found.doubts])
        shares = percent(found.covered, raised, found.misled, cured.covered, cured.doubted)
        print(f"| {name} | `{it.doubt}` | {shares} |", flush=True)
