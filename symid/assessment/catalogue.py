"""Every doubt once: its code, its usual remedy, and whether its harm can be bounded when no remedy was tried.

A method may reword a remedy, or skip a check for a reason that it states.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Entry(NamedTuple):
    """A fault that `shows_in_residuals` is bounded by the size of what shows. Any other must have its harm measured."""

    remedy: str
    shows_in_residuals: bool = False


_REFIT = "save the model (--save-model)"

# The remedies that name a command are those of a model from data alone; `fit` has its own.
DOUBTS = {
    # The fit itself.
    "not_converged": Entry("Try other guesses, or more with --starts"),
    "poor_fit": Entry("Check the columns, or add the inputs that are missing"),
    "runaway": Entry("Remove that part, or bound its parameter"),
    "local_optimum": Entry("Try more with --starts"),
    "ambiguous": Entry("Rule one out with min or max"),
    "too_few_samples": Entry("Measure more, or fix a parameter"),
    "skewed": Entry("Measure more, or use symid fit --profile"),
    "prior": Entry("Check the prior, and widen or remove it"),
    "overfitted": Entry("Use fewer coefficients"),
    "unstable": Entry("Unless the plant would too, try another --structure, or a longer record"),
    "validation": Entry("Fit to more data, which covers all the conditions of use"),
    # The experiment.
    "units": Entry(""),
    "feedback": Entry("Use symid arx with --instrument and the set point"),
    "no_response": Entry("Check the columns, or repeat the test with a larger step or a longer record"),
    "not_settled": Entry("Record for longer"),
    "slow_sampling": Entry("Sample faster"),
    "noisy": Entry("Use the optimal method"),
    "poor_input": Entry("Use a richer input, as symid signal can make"),
    "weak_instrument": Entry("Move the set point more, or use --structure bj without an instrument"),
    "resolution": Entry("Use a longer record or --segment, or a periodic input"),
    "noise_model": Entry("Give the disturbance a state of its own under [process_noise], with a fitted lag", True),
    "experiments_differ": Entry("Fit each record by itself", True),
    "not_at_rest": Entry("Wait until the plant rests before the test", True),
    # The model's structure.
    "dynamics": Entry("Add a lag, a zero or a delay", True),
    "nonlinearity": Entry(f"Keep to a smaller range, or {_REFIT}, add a nonlinear term, and use symid fit", True),
    "shape": Entry("Add a term", True),
    "offset": Entry("Add a fitted offset to the output", True),
    "drift": Entry(f"Take the drift out of the data, or {_REFIT}, add a term d*t, and use symid fit", True),
    # The sensors and the logging.
    "hold": Entry(f'To allow for that, {_REFIT}, put hold = "smooth" at its top, and use symid fit', True),
    "input_noise": Entry("Fit to the command that was sent (--column)", True),
    "input_outliers": Entry("Blank those cells, and give --fill previous or --fill linear", True),
    "clipped": Entry(f"To allow for that, {_REFIT}, give its output that limit as min or max, and use symid fit", True),
    "coarse": Entry(f"To allow for that, {_REFIT}, give its output that step as resolution, and use symid fit", True),
    "outliers": Entry(f"Blank those cells, or {_REFIT} and use symid fit --loss cauchy", True),
}


@dataclass(frozen=True)
class Method:
    """How a method departs from the catalogue: its own `remedies`, and the checks that it has `skipped` and why.

    `renamed` gives the code under which it reports another. `mends` is the remedy for a fault that its mended model
    no longer has.
    """

    remedies: Mapping[str, str] = field(default_factory=dict)
    skipped: Mapping[str, str] = field(default_factory=dict)
    renamed: Mapping[str, str] = field(default_factory=dict)
    mends: str = ""

    def remedy(self, code: str) -> str:
        return self.remedies.get(code, DOUBTS[code].remedy)
