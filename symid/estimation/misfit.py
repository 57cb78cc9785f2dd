"""The one rule for a poor fit, and the one quick test of white residuals, for numpy's arrays and JAX's.

The share left unexplained is `rms(error) / std(measured)`. Residuals have a pattern if one of their first three
autocorrelations is beyond `3 / sqrt(samples)`.
"""

from typing import Any

import numpy as np

from symid.arrays import Array

# A fit that leaves more than this share unexplained has failed, unless the rest is white noise.
POOR = 0.8
# Past this share, the data's mean would have done better than any noise could excuse.
_WORSE_THAN_NONE = 1.1
# An output is as good as flat if it varies by less than this share of its level.
FLAT = 0.05
# The standard score from which an autocorrelation is taken to be real.
PATTERN = 3.0
# No sensor has less noise than this share of its signal. Smaller errors are those of made-up data.
FINEST_NOISE = 1e-10


def autocorrelation_scores(residuals: Array, counts: Any) -> list[Array]:
    """Return the standard scores of the first three autocorrelations, along the last axis of numpy's or JAX's array."""
    power = (residuals**2).sum(axis=-1) + 1e-300
    lags = range(1, min(4, residuals.shape[-1]))
    return [abs((residuals[..., k:] * residuals[..., :-k]).sum(axis=-1)) / power * counts**0.5 for k in lags]


def has_pattern(residual: Array) -> bool:
    """Return whether any of the first few autocorrelations is beyond what chance gives."""
    residual = residual / (np.abs(residual).max(initial=0.0) or 1.0)
    return any(it > PATTERN for it in autocorrelation_scores(residual, len(residual)))


def leaves_too_much(unexplained: Any, is_patterned: Any, share: float = POOR) -> Any:
    """Return whether more than `share` is left unexplained, and not because the data is all noise."""
    return (unexplained > share) & (is_patterned | (unexplained > _WORSE_THAN_NONE))
