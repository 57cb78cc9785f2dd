"""The one reader."""

from collections.abc import Mapping
from typing import Any

from symid.data.record import Data


def read_data(source: Any) -> Data:
    import pandas as pd

    if isinstance(source, Mapping):
        return Data(source)
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, float_precision="round_trip")
    data = Data({name: frame[name] for name in frame})
    data.label = "data" if frame is source else str(source)
    return data
