"""Small SBML models and PEtab problems, written with libSBML."""

import libsbml
import pandas as pd

_YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def _made(create, math=None, **attributes):
    part = create()
    for name, value in attributes.items():
        getattr(part, f"set{name}")(value)
    if math is not None:
        part.setMath(libsbml.parseL3Formula(math))
    return part


def sbml(species=(), parameters=(), reactions=(), size=1.0, level=(3, 1), **parts):
    """A reaction is (reactants, products, rate, local parameters). `parts` map names to formulas.

    An event is (trigger, assignments), and may have a dict of further settings.
    """
    document = libsbml.SBMLDocument(*level)
    model = _made(document.createModel, Id="network")
    _made(
        model.createCompartment,
        Id="cell",
        Size=size,
        Constant="cell" not in parts.get("rates", ()),
        SpatialDimensions=3,
    )
    for name, given in dict(species).items():
        flags = {"HasOnlySubstanceUnits": False, "BoundaryCondition": False, "Constant": False}
        own = given if isinstance(given, dict) else {"InitialConcentration": given}
        _made(model.createSpecies, Id=name, Compartment="cell", **flags | own)
    for name, value in dict(parameters).items():
        _made(model.createParameter, Id=name, Value=value, Constant=name not in parts.get("free", ()))
    for k, (reactants, products, rate, own) in enumerate(reactions):
        reaction = _made(model.createReaction, Id=f"r{k}", Reversible=False, Fast=parts.get("fast", False))
        for create, side in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
            for name, count in side.items():
                _made(create, Species=name, Stoichiometry=count, Constant=True)
        law = _made(reaction.createKineticLaw, rate)
        for name, value in own.items():
            _made(law.createLocalParameter if level[0] == 3 else law.createParameter, Id=name, Value=value)
    for kind, create, key in (
        ("functions", model.createFunctionDefinition, "Id"),
        ("rules", model.createAssignmentRule, "Variable"),
        ("rates", model.createRateRule, "Variable"),
        ("starts", model.createInitialAssignment, "Symbol"),
    ):
        for name, formula in parts.get(kind, {}).items():
            _made(create, formula, **{key: name})
    for formula in parts.get("algebraic", ()):
        _made(model.createAlgebraicRule, formula)
    for name, (trigger, resets, *more) in parts.get("events", {}).items():
        own = {"early": True, "persistent": True, "initial": False} | (more[0] if more else {})
        event = _made(model.createEvent, Id=name, UseValuesFromTriggerTime=own["early"])
        _made(event.createTrigger, trigger, Persistent=own["persistent"], InitialValue=own["initial"])
        for target, formula in resets.items():
            _made(event.createEventAssignment, formula, Variable=target)
        for key, create in (("delay", event.createDelay), ("priority", event.createPriority)):
            if key in own:
                _made(create, own[key])
    return libsbml.writeSBMLToString(document)


def problem(folder, model, **tables):
    """Each table is a list of rows."""
    (folder / "model.xml").write_text(model)
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    (folder / "problem.yaml").write_text(_YAML)
    return folder / "problem.yaml"
