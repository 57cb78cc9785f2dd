"""The warning for a model that is used outside the range of the data that it was learnt from."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from symid.arrays import Array

# Of the range's width.
_MARGIN = 0.1


def beyond_range(
    signals: Iterable[tuple[str, Array, Sequence[float] | None]], place: Callable[[int], str]
) -> Iterator[str]:
    """Each signal has its name, its values and its range, if it has one."""
    for name, values, ends in signals:
        if ends and (beyond := np.abs(values - sum(ends) / 2) > (0.5 + _MARGIN) * (ends[1] - ends[0])).any():
            row = int(np.argmax(beyond))
            yield (
                f"{place(row)}: '{name}' reaches {values[row]:.4g}, outside the range {ends[0]:.4g} to {ends[1]:.4g} "
                "that the model was fitted on, where it may be far off"
            )
