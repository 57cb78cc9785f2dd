"""The correlations of residuals with their own past and with the inputs, for the user to look at."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from symid.analysis.noise.autoregression import autocovariance, lagged_products
from symid.arrays import Array
from symid.results.overlay import Overlay
from symid.results.summary import Result, Summary, Table, rounded

# The normal distribution's two-sided 99 % point.
_BAND = 2.576


@dataclass(frozen=True, eq=False)
class Correlation:
    """White, independent residuals stay within `band` at 99 % of the `lags`."""

    lags: Array
    values: Array
    band: float

    @property
    def passes(self) -> bool:
        outside = np.abs(self.values) > self.band
        return bool(outside.sum() <= 1 + 0.06 * len(outside) and np.all(np.abs(self.values) < 1.6 * self.band))


@dataclass(frozen=True, repr=False, eq=False)
class ResidualTests(Result):
    """`auto[output]`, and `cross[output][input]`, where a positive lag is an earlier input."""

    auto: dict[str, Correlation]
    cross: dict[str, dict[str, Correlation]]

    def to_dict(self) -> dict[str, Any]:
        def plain(tests: dict[str, Correlation]) -> dict[str, Any]:
            return {name: vars(test) | {"passes": test.passes} for name, test in tests.items()}

        return {"auto": plain(self.auto), "cross": {name: plain(tests) for name, tests in self.cross.items()}}

    def summary(self) -> Summary:
        tests = [(y, "their own past", test, "white", "correlated in time") for y, test in self.auto.items()]
        tests += [
            (y, u, test, "independent", "the model misses some of its effect")
            for y, each in self.cross.items()
            for u, test in each.items()
        ]
        rows = [
            (y, other, rounded(np.abs(it.values).max(), 2), rounded(it.band, 2), good if it.passes else bad)
            for y, other, it, good, bad in tests
        ]
        return Summary(
            "Residual tests", [Table(("Residuals of", "Against", "Largest correlation", "99 % band", "Verdict"), rows)]
        )


def residual_tests(
    records: Sequence[Overlay], outputs: Sequence[str], inputs: Sequence[str], lags: int
) -> ResidualTests:
    """Lags count samples, and never reach across two records."""
    lags = max(min(lags, max(len(it.t) for it in records) // 4), 1)

    def centred(parts: list[Array]) -> list[Array]:
        mean = np.nanmean(np.concatenate(parts))
        return [np.nan_to_num(part - mean) for part in parts]

    auto: dict[str, Correlation] = {}
    cross: dict[str, dict[str, Correlation]] = {}
    for o, output in enumerate(outputs):
        if (count := sum(int(np.isfinite(it.measured[:, o]).sum()) for it in records)) < 4:
            continue
        errors = centred([it.errors[:, o] for it in records])
        if not (own := autocovariance(errors, lags))[0] > 0:
            continue
        auto[output], cross[output] = (
            Correlation(np.arange(1, lags + 1), own[1:] / own[0], _BAND / math.sqrt(count)),
            {},
        )
        for i, name in enumerate(inputs):
            signal = centred([it.inputs[:, i] for it in records])
            if np.ptp(np.concatenate(signal)) == 0:
                continue
            theirs = autocovariance(signal, lags)
            pairs = list(zip(signal, errors, strict=True))
            later = np.sum([lagged_products(u, e, lags) for u, e in pairs], axis=0)
            earlier = np.sum([lagged_products(e, u, lags) for u, e in pairs], axis=0)
            values = np.concatenate([earlier[:0:-1], later]) / sum(map(len, errors)) / math.sqrt(own[0] * theirs[0])
            # Bartlett's formula: two slow signals look alike by chance more often.
            spread = max(2 * (own / own[0]) @ (theirs / theirs[0]) - 1, 0.1)
            cross[output][name] = Correlation(np.arange(-lags, lags + 1), values, _BAND * math.sqrt(spread / count))
    return ResidualTests(auto, cross)
