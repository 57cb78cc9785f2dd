"""The one reader."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from symid.data.frames import columns_of
from symid.data.options import Options
from symid.data.record import Data, Provenance
from symid.errors import DataError


def read_data(source: Any, *, columns: Mapping[str, str | int] | None = None, dt: float | None = None) -> Data:
    import pandas as pd

    options = Options(columns=columns or {}, dt=dt)
    if hasattr(source, "items"):
        return Data._of("data", columns_of(list(source.items()), options), Provenance(), options)
    try:
        frame = pd.read_csv(source, float_precision="round_trip")
    except (OSError, ValueError) as error:
        raise DataError(f"{source}: cannot be read: {error}") from None
    provenance = Provenance(np.arange(len(frame)) + 2, "line")
    return Data._of(str(source), columns_of(list(frame.items()), options), provenance, options)
