"""What a model's equations alone say of a fit whose Jacobian is ill-conditioned."""

from typing import Any, NamedTuple

from symid.analysis import propagation
from symid.analysis.uncertainty import Uncertainty
from symid.results.estimates import Estimate
from symid.spec.language.spelling import spell
from symid.spec.model import Model

# A structurally unidentifiable model always has a Jacobian worse than this, so a better one needs no symbolic test.
SUSPECT_CONDITION = 1e4


class Structural(NamedTuple):
    """The unknowns that no data determines, and the expressions of them that some does, by their spelling."""

    undetermined: set[str]
    combinations: dict[str, Any]

    @classmethod
    def of(cls, model: Model, uncertainty: Uncertainty) -> "Structural":
        point, objective = uncertainty.point, uncertainty.point.objective
        # The noise, or another condition, may determine what one response of the plant does not.
        if uncertainty.condition < SUSPECT_CONDITION or objective.is_likelihood or model.conditions or model.networks:
            return cls(set(), {})
        from symid.identifiability.quick import undetermined

        found = undetermined(model)
        # The verdict is for one experiment; more of them, or a prior, may settle what it cannot.
        is_binding = len(point.traces) == 1 and not objective.priors
        return cls(set(found.names if is_binding else ()), {spell(it): it for it in found.combinations})

    def estimates(self, model: Model, uncertainty: Uncertainty) -> dict[str, Estimate]:
        """Return the estimate of each combination that this data determines."""
        known = {it.name for it in uncertainty.point.objective.model.unknowns} | set(model.knowns)
        usable = {text: it for text, it in self.combinations.items() if {s.name for s in it.free_symbols} <= known}
        return {text: it for text, it in propagation.of_expressions(uncertainty, usable).items() if not it.status}
