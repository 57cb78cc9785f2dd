"""Recursive least squares against padasip's, over a whole record and one sample at a time.

Run with `python benchmarks/recursive.py`. Each time is the best of five, taken in turns, after compiling.
"""

import time

import numpy as np
from padasip.filters import FilterRLS

from symid.recursive import RLS, Regression, Tracker

SAMPLES, LIVE_SAMPLES, REPEATS = 100_000, 2_000, 5
FORGETTING, COVARIANCE = 0.99, 1000.0


def measure(size):
    random = np.random.default_rng(0)
    x = random.normal(size=(SAMPLES, size))
    y = x @ random.normal(size=size) + 0.1 * random.normal(size=SAMPLES)
    tracker = Tracker(Regression(f"x{i}" for i in range(size)), RLS(forgetting=FORGETTING, covariance=COVARIANCE))

    def peer():
        return FilterRLS(size, mu=FORGETTING, eps=1 / COVARIANCE, w="zeros")

    def peer_record():
        # Its history holds the estimate before each sample.
        return peer().run(y, x)[2][1:]

    def record():
        return tracker.run(tracker.init(), x, y)[1].estimate[:-1]

    def peer_live():
        rls = peer()
        for k in range(LIVE_SAMPLES):
            rls.adapt(y[k], x[k])
        return rls.w

    def live():
        state = tracker.init()
        for k in range(LIVE_SAMPLES):
            state = tracker.update(state, x[k], y[k])
            estimate = np.asarray(state.estimate)  # A controller waits for each answer.
        return estimate

    np.testing.assert_allclose(record(), peer_record(), atol=1e-7)
    np.testing.assert_allclose(live(), peer_live(), atol=1e-7)
    runs = {peer_record: SAMPLES, record: SAMPLES, peer_live: LIVE_SAMPLES, live: LIVE_SAMPLES}
    best = dict.fromkeys(runs, np.inf)
    for _ in range(REPEATS):
        for run, count in runs.items():
            begin = time.perf_counter()
            run()
            best[run] = min(best[run], 1e6 * (time.perf_counter() - begin) / count)
    return best.values()


if __name__ == "__main__":
    print("| Parameters | Record, padasip | Record, symid | Ratio | Live update, padasip | Live update, symid |")
    print("|---|---|---|---|---|---|")
    for size in (2, 4, 8):
        theirs, ours, their_live, our_live = measure(size)
        record = f"{theirs:.1f} µs | {ours:.2f} µs | {theirs / ours:.0f}"
        print(f"| {size} | {record} | {their_live:.0f} µs | {our_live:.0f} µs |", flush=True)
