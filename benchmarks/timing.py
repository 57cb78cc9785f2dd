"""Alternating runs, and medians of ratios, so that a drift in the machine's speed cancels."""

import time

import numpy as np


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def race(ours, theirs, budget=3.0):
    """Median seconds of each, and the median of their time over ours."""
    once = seconds(ours) + seconds(theirs)
    pairs = np.array([(seconds(ours), seconds(theirs)) for _ in range(int(np.clip(budget / once, 3, 301)))])
    return *np.median(pairs, axis=0), float(np.median(pairs[:, 1] / pairs[:, 0]))


def report(work, peer, ours, theirs, ratio):
    print(f"| {work} | {peer} | {_shown(ours)} | {_shown(theirs)} | {ratio:.3g} |", flush=True)


def _shown(value):
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"
