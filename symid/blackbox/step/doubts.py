"""What the residuals of a step test betray."""

from collections.abc import Sequence

import numpy as np

from symid.analysis.doubts.case import Case, Observed
from symid.analysis.doubts.examination import doubts_of
from symid.arrays import Array
from symid.blackbox.regression import Spread
from symid.blackbox.remedies import BY_FITTING
from symid.blackbox.step.bump import Bump
from symid.blackbox.step.drive import Drive
from symid.blackbox.step.process import Process

_STRUCTURE = "Try --structure best, or another from the table"
_REMEDIES = BY_FITTING | {
    "dynamics": _STRUCTURE,
    "drift": "Fit a sloping baseline with --drift",
    "offset": "Fit the baseline with --drift",
    "feedback": "Use symid arx with --instrument and the set point",
    "input_noise": "Fit to the command that was sent (--column)",
}


def about_residuals(bump: Bump, process: Process, spread: Spread) -> dict[str, str]:
    if spread.is_rounding:
        return {}

    def respond(_: int, inputs: Array) -> Array:
        changes = np.diff(inputs[:, 0] - bump.input, prepend=0.0)
        drive = Drive(bump.clock, changes, bump.clock, bump.drive.spacing)
        return drive.response(lambda since: process.step_response(since)[:1]).T / spread.noise

    def respond_smoothly(k: int, _: Sequence[int]) -> Array:
        return respond(k, np.append((bump.input[1:] + bump.input[:-1]) / 2, bump.input[-1])[:, None])

    it, simulated = bump.experiment, bump.simulate_record(process)[:, None]
    record = Observed(it.time, bump.input[:, None], it.outputs, simulated, it.data.place)
    is_logged = np.array_equal(bump.input, it.inputs[:, 0])
    case = Case(
        *([record], ["u"], ["y"], spread.sandwich, True),
        respond=respond if is_logged else None,
        respond_smoothly=respond_smoothly,
        held={0: False} if is_logged else {},
    )
    found = doubts_of(case, _REMEDIES)
    # After one step, a bend of the response is all that a nonlinearity could show, and a lag explains that as well.
    if bump.is_single_step and found.pop("nonlinearity", "") != "":
        found.setdefault("dynamics", f"The residuals of 'y' follow the response, so it has another shape. {_STRUCTURE}")
    return found
