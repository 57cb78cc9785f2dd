"""The remedies that helped a fit, written into its model's equations."""

import warnings

from symid.assessment.doubts import Inquiry
from symid.assessment.remedies.draft import Draft, NotWritableError
from symid.assessment.remedies.readings import Resolution
from symid.assessment.remedies.remedy import Remedy, Stage
from symid.errors import InputWarning, ModelError
from symid.spec.building.source import Source
from symid.spec.model import Model, build_model


def with_remedies(fitted: Model, inquiry: Inquiry) -> Model | None:
    """Return the model with each remedy that has a place in a model file, or None if there is no such remedy."""
    if (mending := inquiry.mending) is None:
        return None
    final, plant = mending.final, mending.final.amended.plant
    amounts = {it: final.amounts(it) for it in final.remedies if it.is_writable}
    amounts |= {Resolution(plant, it): plant.x[:0] for it in mending.left if it.code == "coarse"}
    if not amounts:
        return None
    values = {name: value for name, (value, _) in final.quantities[0].items()} if final.quantities else {}
    model = first = fitted.with_values({it.name: values[it.name] for it in fitted.parameters if it.name in values})
    for remedy in sorted(amounts, key=_from_the_plant_outwards):
        draft = Draft(model)
        try:
            remedy.write(draft, amounts[remedy])
            model = build_model(draft.tables, Source(fitted.label), fitted.name)
        except (NotWritableError, ModelError):
            cause = f"the remedy for [{remedy.code}] could not be written into these equations; add it by hand"
            warnings.warn(f"{fitted.label}: {cause}", InputWarning, 3)
    return None if model is first else model


def _from_the_plant_outwards(remedy: Remedy) -> tuple[bool, int]:
    """Each remedy is written around those before it. The inputs' come first, as those of the outputs use inputs too."""
    return remedy.stage >= Stage.PLANT, abs(remedy.stage - Stage.PLANT)
