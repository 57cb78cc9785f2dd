"""Bias and spread of the step-test methods when the noise has a quarter of the signal's power.

Run: python benchmarks/step_bias.py
"""

import numpy as np

from symid.blackbox.step.step import METHODS, step

RUNS = 200


def main():
    t = 0.01 * np.arange(-200, 801)
    clean = -np.expm1(-np.maximum(t - 1, 0))
    deviation = np.sqrt(0.25 * np.mean(clean[t >= 0] ** 2))
    print(f"{'method':14}median error of K, tau, L (%)   interquartile range (%)   failed   coverage of K, tau, L")
    for method in METHODS:
        found, covered = [], []
        for seed in range(RUNS):
            y = clean + deviation * np.random.default_rng(seed).standard_normal(len(t))
            try:
                result = step(
                    {"t": t, "u": 1.0 * (t >= 0), "y": y}, method=method, structure="first-order", compare=False
                )
            except ValueError:
                continue
            found.append([result.gain, result.time_constant, result.delay])
            covered.append([it.interval[0] <= 1 <= it.interval[1] for it in result.parameters.values()])
        low, middle, high = 100 * (np.percentile(found, [25, 50, 75], axis=0) - 1)
        coverage = np.mean(covered, axis=0).round(3) if method == "optimal" else ""
        print(f"{method:14}{middle.round(1)!s:32}{(high - low).round()!s:26}{RUNS - len(found):<9}{coverage}")


if __name__ == "__main__":
    main()
