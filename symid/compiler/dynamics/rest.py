"""When states that are followed in time count as having come to rest.

They are compared over stretches of time that grow geometrically, and must stand still, with their gradients, over two
in a row. The rules take numpy's arrays or JAX's, as `xp` says.
"""

from typing import Any

from symid.compiler.symbolic.terms import Value

GROWTH = 10.0
MOST_STRETCHES = 15
# States that have yet to move may only be slow, until this stretch.
_PATIENCE = 10
# A relative change above this is a real movement, and one below the second is no more than rounding.
MOVED, _ROUNDING = 1e-3, 1e-14
# No integrator holds states stiller than this over a long stretch.
_STILLEST = 1e-9


def relative_change(xp: Any, x: Value, jacobian: Value, unknowns: Value, peaks: Value) -> Value:
    """Return the largest change between two rows of states, as a share of each one's size.

    A state that has died out is measured against its `peaks`. Gradients count a hundredth as much as states.
    """
    sizes = xp.abs(x[1]) + 1e-6 * peaks + 1e-10 * xp.max(peaks) + 1e-290
    effects = jacobian * unknowns
    of_gradients = xp.abs(effects[1] - effects[0]) / (xp.abs(effects[1]) + sizes[:, None])
    return xp.maximum(xp.max(xp.abs(x[1] - x[0]) / sizes), xp.max(of_gradients, initial=0.0) / 100)


def is_still(change: Value, tolerance: Value, has_moved: Value, stretch: Value) -> Value:
    """Return whether a stretch with this relative change shows rest, and not a motion that has hardly begun."""
    is_small = (change <= tolerance) | (change <= _STILLEST)
    return is_small & (has_moved | (change < _ROUNDING) | (stretch >= _PATIENCE))
