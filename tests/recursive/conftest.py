import numpy as np
import pytest


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def plant():
    """Simulate `y(k) + a y(...) = b u(k - nk, ...) + noise`. Each stage is (first sample, a, b)."""

    def simulate(u, *stages, nk=1, noise=None):
        y = np.zeros(len(u))
        for k in range(len(u)):
            _, a, b = [stage for stage in stages if stage[0] <= k][-1]
            y[k] = sum(-x * y[k - 1 - i] for i, x in enumerate(a) if k > i) + (0 if noise is None else noise[k])
            y[k] += sum(x * u[k - nk - i] for i, x in enumerate(b) if k >= nk + i)
        return y

    return simulate
