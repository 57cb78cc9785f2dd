"""A frequency response of python-control, such as `control.frd` makes, as a table."""

from typing import Any

import numpy as np

from symid.data.record import Data
from symid.errors import DataError


def is_control_response(source: Any) -> bool:
    return all(hasattr(source, part) for part in ("omega", "input_labels", "output_labels"))


def table_of(response: Any, path: str = ":", place: tuple[int, int] | None = None) -> Data:
    """Return the gains from one input to one output.

    Of several paths, it is the one whose labels are the `INPUT:OUTPUT` of `path`. If they have python-control's own
    labels, it is the one at `place`, which numbers the output and the input.
    """
    gains = np.asarray(response.frdata if hasattr(response, "frdata") else response.fresp)
    source, _, target = path.partition(":")
    sides = zip(("output", "input"), (response.output_labels, response.input_labels), (target, source), strict=True)
    numbers = []
    for side, (what, labels, name) in enumerate(sides):
        is_numbered = labels == [f"{'yu'[side]}[{k}]" for k in range(len(labels))]
        if name in labels or len(labels) == 1:
            numbers.append(labels.index(name) if name in labels else 0)
        elif is_numbered and place and place[side] < len(labels):
            numbers.append(place[side])
        else:
            raise DataError(
                f"{response.name}: the {what}s are {', '.join(labels)}; take one path, as in response[0, 0]"
            )
    gain = gains[numbers[0], numbers[1]]
    columns = {"omega": response.omega, "re": gain.real, "im": gain.imag}
    is_sampled = not isinstance(response.dt, bool) and response.dt
    data = Data(columns | ({"held_for": np.full(len(gain), response.dt)} if is_sampled else {}))
    data.label = str(response.name)
    return data._with_note("it is discrete, so its input is taken as held between samples") if is_sampled else data
