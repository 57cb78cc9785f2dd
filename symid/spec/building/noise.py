"""What a model file says about noise: on its outputs, and driving its states."""

import copy
from collections.abc import Mapping
from typing import Any

from symid.spec.building.declarations import Declarations


def with_noise_levels(document: Mapping[str, Any], declared: Declarations) -> dict[str, Any] | None:
    """The document with a parameter `noise_y` for each output whose level the likelihood needs; None if none does.

    A Kalman filter weighs each reading against the process noise, and a clipped or rounded reading counts by its
    probability. So neither can leave the level to be found from the residuals afterwards.
    """
    needing = {
        name: output
        for name, output in declared.outputs.items()
        if output.noise in (None, "proportional", "log")
        and (declared.process_noise or output.sensor.is_limited or output.kind != ("linear", "normal"))
    }
    if not needing:
        return None
    completed = copy.deepcopy(dict(document))
    outputs = completed["outputs"]
    outputs = completed["outputs"] = {name: name for name in outputs} if isinstance(outputs, list) else outputs
    for name, output in needing.items():
        if output.noise == "log":
            cause = '"log" cannot go with process noise or a limited sensor; use "proportional", or an expression'
            raise declared.source.error(("outputs", name, "noise"), cause)
        level = f"noise_{name}"
        while level in declared.section_of or level in declared.outputs:
            level += "_"
        entry = outputs[name] if isinstance(outputs[name], dict) else {"equation": outputs[name]}
        unit = (
            {"guess": 0.05} if output.noise or output.kind[0] == "log" else {"unit": output.unit} if output.unit else {}
        )
        completed.setdefault("parameters", {})[level] = {"min": 0, **unit}
        outputs[name] = entry | {"noise": f"{level}*abs({entry.get('equation', name)})" if output.noise else level}
    return completed
