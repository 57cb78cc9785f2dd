"""How often the 95 % intervals cover the truth, under white noise and under noise that is correlated in time.

python benchmarks/intervals.py [RUNS]
"""

import sys

import numpy as np
from bundled import experiment
from scipy.signal import lfilter

import symid


def coverage(name, correlation, runs):
    """For each parameter, the share covered by the interval, and by 1.96 plain standard errors."""
    model, data = experiment(name)
    inputs = {column: data[column] for column in ["t", *(it.name for it in model.inputs)]}
    clean, random = symid.simulate(model, inputs).outputs, np.random.default_rng(11)
    covered = np.zeros((2, len(model.parameters)))
    for _ in range(runs):
        draws = lfilter(
            [np.sqrt(1 - correlation**2)], [1, -correlation], random.standard_normal((len(clean), len(data) + 200))
        )
        noisy = {key: y + 0.05 * y.std() * noise[200:] for (key, y), noise in zip(clean.items(), draws, strict=True)}
        found = symid.fit(model, inputs | noisy, starts=1).parameters
        pairs = [(found[it.name], it.guess) for it in model.parameters]
        covered[0] += [it.interval[0] <= truth <= it.interval[1] for it, truth in pairs]
        covered[1] += [abs(it.value - truth) <= 1.96 * it.stderr for it, truth in pairs]
    return 100 * covered / runs


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 1000
    print("| Model | Lag-one correlation | 95 % interval | 1.96 standard errors |\n|---|---|---|---|")
    for name in ("dc_motor", "input_dependent_gain", "first_order_delay"):
        for correlation in (0.0, 0.9):
            cells = " | ".join(f"{row.min():.1f} to {row.max():.1f} %" for row in coverage(name, correlation, runs))
            print(f"| {name} | {correlation} | {cells} |", flush=True)
