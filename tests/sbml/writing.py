"""Write small SBML models from a few lines of formulas."""

import libsbml


def _math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))


def fill(
    model,
    *,
    sizes=None,
    species=None,
    parameters=None,
    functions=None,
    starts=None,
    reactions=None,
    rules=(),
    events=(),
):
    """A species is `"S"` for an amount or `"[S]"` for a concentration, in the first compartment.

    A reaction is `"A + 2 B -> C": law`, a rule is `"x = ..."`, `"x' = ..."` or `"0 = ..."`, and an event is a dict.
    """
    sizes = sizes or {"cell": 1}
    for name, size in sizes.items():
        compartment = model.createCompartment()
        compartment.setId(name), compartment.setSize(size), compartment.setConstant(False)
    for name, value in (species or {}).items():
        own = model.createSpecies()
        own.setId(name.strip("[]")), own.setCompartment(next(iter(sizes))), own.setConstant(False)
        own.setBoundaryCondition(False), own.setHasOnlySubstanceUnits(name[0] != "[")
        (own.setInitialConcentration if name[0] == "[" else own.setInitialAmount)(value)
    for name, value in (parameters or {}).items():
        parameter = model.createParameter()
        parameter.setId(name), parameter.setConstant(name.startswith("k"))
        value is None or parameter.setValue(value)
    for name, formula in (functions or {}).items():
        function = model.createFunctionDefinition()
        function.setId(name), _math(function, formula)
    for name, formula in (starts or {}).items():
        assignment = model.createInitialAssignment()
        assignment.setSymbol(name), _math(assignment, formula)
    for number, (equation, law) in enumerate((reactions or {}).items()):
        reaction = model.createReaction()
        reaction.setId(f"r{number}"), reaction.setReversible(False), _math(reaction.createKineticLaw(), law)
        for side, create in zip(equation.split("->"), (reaction.createReactant, reaction.createProduct), strict=True):
            for *count, name in (term.split() for term in side.split("+") if term.strip()):
                reference = create()
                (
                    reference.setSpecies(name),
                    reference.setStoichiometry(float(*count or [1])),
                    reference.setConstant(True),
                )
    for left, formula in (rule.split(" = ", 1) for rule in rules):
        kind = "Algebraic" if left == "0" else "Rate" if left.endswith("'") else "Assignment"
        rule = getattr(model, f"create{kind}Rule")()
        rule.setVariable(left.rstrip("'")), _math(rule, formula)
    for given in events:
        event = model.createEvent()
        trigger = event.createTrigger()
        trigger.setInitialValue(given.get("initial", True)), trigger.setPersistent(given.get("persistent", True))
        event.setUseValuesFromTriggerTime(given.get("early", True)), _math(trigger, given["when"])
        for name in {"delay", "priority"} & given.keys():
            _math(getattr(event, f"create{name.title()}")(), given[name])
        for name, formula in given["then"].items():
            assignment = event.createEventAssignment()
            assignment.setVariable(name), _math(assignment, formula)


def text_of(**parts):
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    model.setId("small")
    fill(model, **parts)
    return libsbml.writeSBMLToString(document)


CHAIN = text_of(
    sizes={"cell": 2},
    species={"[A]": 3, "[B]": 0},
    parameters={"k1": 0.5, "k0": 1.5},
    starts={"A": "2 * k0"},
    reactions={"A -> 2 B": "k1 * A * cell"},
)


def composed(source, reference="small"):
    document = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 2, "comp", 1))
    document.setPackageRequired("comp", True)
    external, model = document.getPlugin("comp").createExternalModelDefinition(), document.createModel()
    external.setId("part"), external.setSource(source), external.setModelRef(reference), model.setId("whole")
    fill(model, parameters={"k": 1})
    submodel = model.getPlugin("comp").createSubmodel()
    submodel.setId("left"), submodel.setModelRef("part")
    return libsbml.writeSBMLToString(document)
